"""What one device would have earned in a logged step, at any power, from all the others' offers."""

import math
from typing import Any

from microgym.compiled.decorators import kernel_part, vectorised_part
from microgym.data.clock import STEPS_PER_HOUR
from microgym.policies.fitted.step.tables import Curves, Log, StepInputs

POWER, PRICE, EARNED = range(3)  # the rows of `Curves.residual`


@kernel_part
def _sort_corners(log: Log, step: int, curves: Curves, floor: float) -> int:
    """Shell's sort, which needs no memory."""
    prices, count = curves.prices, 1 + 2 * log.n_offers[step]
    prices[0] = floor
    for at in range(log.n_offers[step]):
        prices[1 + 2 * at], prices[2 + 2 * at] = log.offers[step, at].low, log.offers[step, at].high
    for gap in (132, 57, 23, 10, 4, 1):
        for at in range(gap, count):
            price, place = prices[at], at
            while place >= gap and prices[place - gap] > price:
                prices[place], place = prices[place - gap], place - gap
            prices[place] = price
    n_kept = 1
    for at in range(1, count):
        prices[n_kept] = prices[at]
        n_kept += prices[at] > prices[n_kept - 1]
    return n_kept


@vectorised_part
def _add(curves: Curves, each: Any, sign: float, supply_kw: Any) -> None:
    prices, low, per_price, size_kw = curves.prices, each.low, each.per_price, sign * each.size_kw
    for at in range(curves.counts[0]):
        supply_kw[at] += size_kw * min(max((prices[at] - low) * per_price, 0.0), 1.0)


@vectorised_part
def tabulate(inputs: StepInputs, log: Log, step: int, curves: Curves) -> None:
    """The net supply at each corner price, as far as the links bring it to each place."""
    places, nodes, below_kw = inputs.tables.market.places, log.nodes[step], curves.below_kw
    floor = -inputs.tables.model.system[0].spill_cost
    count = curves.counts[0] = _sort_corners(log, step, curves, floor)
    for index, node in enumerate(nodes):
        own_kw, base_kw = below_kw[index], node.base_kw
        for at in range(count):
            own_kw[at] = base_kw
    for each in log.offers[step, : log.n_offers[step]]:
        _add(curves, each, 1.0, below_kw[each.node])
    for index in range(len(nodes) - 1, 0, -1):
        own_kw, parent_kw = below_kw[index], below_kw[places[index].parent]
        low_kw, high_kw = nodes[index].low_kw, nodes[index].high_kw
        if places[index].parent >= 0:
            for at in range(count):
                parent_kw[at] += min(max(own_kw[at], low_kw), high_kw)
    for index, node in enumerate(nodes):
        own_kw, parent_kw = below_kw[index], curves.reach_kw[max(places[index].parent, 0)]
        reach_kw, low_kw, high_kw = curves.reach_kw[index], node.low_kw, node.high_kw
        for at in range(count):
            others_kw = parent_kw[at] - min(max(own_kw[at], low_kw), high_kw)
            reach_kw[at] = own_kw[at] + min(max(others_kw, -high_kw), -low_kw)


@vectorised_part
def find_residual(
    inputs: StepInputs, log: Log, step: int, curves: Curves, row: int, low_kw: float, high_kw: float
) -> None:
    """One device's curve from `low_kw` to `high_kw`, after `tabulate`."""
    device, others_kw, count = inputs.fit.valued[row], curves.below_kw[0], curves.counts[0]
    reach_kw, start_kw = curves.reach_kw[device.place], log.start_kw[step, row]
    for at in range(count):
        others_kw[at] = reach_kw[at] - start_kw
    for each in log.offers[step, : log.n_offers[step]]:
        if each.port == device.port:
            _add(curves, each, -1.0, others_kw)
    out, shift, n_points = curves.residual, log.shifts[step, row], 1
    last_kw, last_price = -1e12, curves.prices[count - 1]
    out[POWER, 0], out[PRICE, 0], out[EARNED, 0] = low_kw, last_price - shift, 0.0
    for at in range(count - 1, -2, -1):
        if last_kw >= high_kw:
            break
        power_kw, price = -others_kw[at] if at >= 0 else 1e12, curves.prices[max(at, 0)]
        first_kw, end_kw = max(last_kw, low_kw), min(power_kw, high_kw)
        if end_kw > first_kw + 1e-7:
            slope = (price - last_price) / (power_kw - last_kw)
            first, end = price + slope * (first_kw - power_kw), price + slope * (end_kw - power_kw)
            before = out[EARNED, n_points - 1]
            if n_points == 1 or abs(first - shift - out[PRICE, n_points - 1]) > 1e-9:
                n_points += n_points > 1
                out[POWER, n_points - 1], out[PRICE, n_points - 1] = first_kw, first - shift
                out[EARNED, n_points - 1] = before
            out[POWER, n_points], out[PRICE, n_points] = end_kw, end - shift
            out[EARNED, n_points] = before + ((first + end) / 2 - shift) * (end_kw - first_kw)
            n_points += 1
        last_kw, last_price = power_kw, price
    curves.counts[1] = n_points


@kernel_part
def cleared_kw(curves: Curves, price: float, slope: float) -> float:
    """The power at which the residual curve meets an offer of `price + slope * power`."""
    out, last = curves.residual, 0.0
    for at in range(curves.counts[1]):
        gain = out[PRICE, at] - price - slope * out[POWER, at]
        if gain <= 0:
            width_kw = out[POWER, at] - out[POWER, max(at - 1, 0)]
            found_kw: float = out[POWER, at] + width_kw * gain / max(last - gain, 1e-300)
            return found_kw
        last = gain
    return float(out[POWER, curves.counts[1] - 1])


@kernel_part
def earned(curves: Curves, power_kw: float) -> float:
    """What the device earns in an hour at this power, beyond what it does at its lowest."""
    out, at, beyond = curves.residual, 0, curves.counts[1] - 1
    while beyond - at > 1:
        middle = (at + beyond) // 2
        at, beyond = (middle, beyond) if out[POWER, middle] < power_kw else (at, middle)
    following, more_kw = min(at + 1, curves.counts[1] - 1), power_kw - out[POWER, at]
    width_kw = max(out[POWER, following] - out[POWER, at], 1e-9)
    price = out[PRICE, at] + (out[PRICE, following] - out[PRICE, at]) * more_kw / (2 * width_kw)
    total: float = out[EARNED, at] + price * more_kw
    return total


@kernel_part
def start_price(inputs: StepInputs, log: Log, step: int) -> float:
    """What a kWh would have cost from a unit that stood still, if it could start in this step.

    The curves hold the logged commitment. From a lower level, a device would lose load under it,
    where the policy would have started a unit. So this price limits the value of its level.
    """
    price, fit = math.inf, inputs.fit
    for unit in fit.units:
        own = inputs.tables.model.devices.generators[unit.generator]
        if own.is_prompt or step % STEPS_PER_HOUR == 0:
            row = fit.row_of[own.port]
            is_in_service = inputs.tables.trace.in_service[step, unit.generator]
            if is_in_service and not log.levels[step, row].is_valued:
                price = min(price, unit.start_price)
    return price
