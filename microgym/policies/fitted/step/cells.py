"""A device's marginal values, cell by cell: as offers, and as the decisions that they lead to."""

from typing import Any

from microgym.compiled.decorators import kernel_part, shared_part
from microgym.data.arrays import Floats
from microgym.envs.dispatch.offers import offer
from microgym.policies.fitted.step import networks
from microgym.policies.fitted.step.settings import N_CELLS, PER_CELL
from microgym.policies.fitted.step.tables import StepInputs


@kernel_part
def stretched(output: Any) -> Any:
    """A network's output as a value. It grows as a cube, as lost load dwarfs all usual prices."""
    return output + output * output * output / 6


@shared_part
def predict_values(inputs: StepInputs) -> None:
    """Run the network of each device whose level matters in this step."""
    _, fit, work = inputs
    for row, device in enumerate(fit.valued):
        is_run = work.levels[row].is_valued and not device.is_mute
        if is_run:
            networks.run(fit.values, row, work.features, work.scratch)
        for cell in range(N_CELLS):
            output = 1.0 * work.scratch[1, cell] if is_run else 0.0
            if fit.sizes[0].is_general:  # its first inputs are the priors
                output += work.features[fit.values.inputs[row, cell]]
            value = max(device.scale * stretched(output), device.least)
            work.values[row, cell] = value if work.levels[row].is_valued else 0.0


@shared_part
def offer_through(
    inputs: StepInputs,
    device: Any,
    first: int,
    powers_kw: tuple[float, float],
    level_at: tuple[float, float],
    price_at: tuple[float, float],
    hours: float,
) -> None:
    """Offer a range of power, at its running cost less the value of the level that it leads to.

    The level and the cost per kWh are each a number at zero power and a slope. The device's offers
    start at `first`. Where its prices would fall, neighbours share their mean.
    """
    (_, _, _, market, memory), fit, work = inputs
    row, (level, per_kw), (price, slope) = fit.row_of[device.port], level_at, price_at
    knots, status, (power_kw, high_kw) = fit.knots[row], memory.status[0], powers_kw
    for turn in range(N_CELLS):
        cell = turn if per_kw > 0 else N_CELLS - 1 - turn
        edge_kw = (knots[cell + (per_kw > 0)] - level) / per_kw
        edge_kw = high_kw if turn == N_CELLS - 1 else min(edge_kw, high_kw)
        size_kw = edge_kw - power_kw
        if size_kw > 1e-9:
            low = price + slope * power_kw - work.values[row, cell] * per_kw / hours
            mean, power_kw = low + slope * size_kw / 2, edge_kw
            while status.n_offers > first:
                last = memory.offers[status.n_offers - 1]
                if last.low + slope * last.size_kw <= mean - slope * size_kw / 2 + 1e-12:
                    break
                total = mean * size_kw + (last.low + slope * last.size_kw / 2) * last.size_kw
                size_kw, status.n_offers = size_kw + last.size_kw, status.n_offers - 1
                mean = total / size_kw
            half = slope * size_kw / 2
            offer(market, memory, device.node, device.port, mean - half, mean + half, size_kw)


@kernel_part
def point_level(knots: Floats, point: int) -> tuple[int, float]:
    """The cell and the level of one of the points at which pathwise values are kept."""
    cell = min(point // PER_CELL, N_CELLS - 1)
    return cell, knots[cell] + (knots[cell + 1] - knots[cell]) * (point / PER_CELL - cell)


@kernel_part
def climb(
    knots: Floats, cell: int, start: float, aims: Floats, low: float, high: float
) -> tuple[int, float]:
    """The cell and level that a device moves to, if each cell's value aims it at `start + aims`."""
    level = min(max(start + aims[cell], low), high)
    if level > knots[cell + 1]:
        while cell < N_CELLS - 1 and level > knots[cell + 1]:
            cell += 1
            level = min(max(start + aims[cell], knots[cell], low), high)
    else:
        while cell > 0 and level < knots[cell]:
            cell -= 1
            level = min(max(min(start + aims[cell], knots[cell + 1]), low), high)
    return cell, level


@kernel_part
def path_value(knots: Floats, path: Floats, cell: int, level: float) -> float:
    """The pathwise value of a level within a cell."""
    place = PER_CELL * (level - knots[cell]) / (knots[cell + 1] - knots[cell])
    part = min(max(int(place), 0), PER_CELL - 1)
    point = PER_CELL * cell + part
    value: float = path[point] + (place - part) * (path[point + 1] - path[point])
    return value
