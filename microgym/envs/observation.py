"""What an agent sees before it acts. `observation_names` and `observe` keep the same order."""

import math

from microgym.data.arrays import Floats, Floats32, compiled, kernel_part
from microgym.data.blocks import Block
from microgym.data.circuit import HIGHEST_PU, LOWEST_PU
from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.data.dataset import BUY, N_PRICES, SELL
from microgym.data.intraday import corrected
from microgym.data.layout import Layout
from microgym.data.traces import Trace
from microgym.envs.demand_response import called_kw
from microgym.envs.tables import GRID_PORT, Model, State

LIMIT = 10.0
_LINEAR_UP_TO = 4.0
_LEAD_HOURS = (0, 1, 2, 4, 8)
_VOLTAGE_UNIT_PU = 0.05


def observation_names(layout: Layout, model: Model) -> tuple[str, ...]:
    names = ["time.sin", "time.cos", "time.in_hour", "time.left"]
    if (system := model.system[0])["grid_slot"] >= 0:
        names += ["grid.power", "grid.nomination"]
        names += ["grid.nomination_1h"] * int(system["charges_deviation"])
        names += ["grid.available"] * int(system["grid_can_fail"])
        names += [f"grid.{side}_{hours}h" for hours in _LEAD_HOURS for side in ("buy", "sell")]
    observed = [
        node.name
        for node, scale in zip(layout.nodes, model.node_scales, strict=True)
        if scale["observed"]
    ]
    names += [f"{name}.{entry}" for name in observed for entry in ("load", "renewable")]
    names += [f"{name}.net_load_{hours}h" for hours in _LEAD_HOURS for name in observed]
    for battery in layout.batteries:
        entries = ["soc", "power"] if battery.ramp_kw_per_min else ["soc"]
        names += [f"{battery.name}.{entry}" for entry in entries]
    for unit in layout.generators:
        entries = ["power", "on", "locked"] if unit.committable else ["power"]
        entries += ["available"] * bool(unit.outage_rate)
        names += [f"{unit.name}.{entry}" for entry in entries]
    for load in layout.contracted:
        names += [f"{load.name}.reserved", f"{load.name}.called"]
    names += [f"{site.name}.export" for site in layout.members]
    for circuit in layout.circuits:
        names += [f"{circuit.name}.min_voltage", f"{circuit.name}.max_voltage"]
    return tuple(names)


@kernel_part
def _forecast(model: Model, state: State, trace: Trace, step: int, column: int) -> float:
    lag = step - state.clock[0].step
    if column >= N_PRICES:
        lag += 1  # this step's price is known, and its power is not
    elif lag == 0:
        price: float = trace.actual[step, column]
        return price
    return corrected(
        model.corrector, model.forecasts, state.seen, trace.smoothed, step, column, lag
    )


@compiled
def fill_forecast(
    models: Block[Model], states: Block[State], traces: Block[Trace], index: int, out: Floats
) -> None:
    """Fill `out` (steps from now, series) with one episode's intraday forecast."""
    model, state, trace = models[0], states[index], traces[index]
    for lead in range(len(out)):
        for column in range(len(model.forecasts)):
            out[lead, column] = _forecast(model, state, trace, state.clock[0].step + lead, column)


@kernel_part
def _put(out: Floats32, at: int, value: float) -> int:
    """Write one entry. Large values grow only as their logarithm, so that spikes stay in order."""
    size = abs(value)
    if size > _LINEAR_UP_TO:
        value = math.copysign(min(_LINEAR_UP_TO + math.log1p(size - _LINEAR_UP_TO), LIMIT), value)
    out[at] = value
    return at + 1


@kernel_part
def _observe_grid(model: Model, state: State, trace: Trace, out: Floats32, at: int) -> int:
    system, scales, step = model.system[0], model.scales[0], state.clock[0].step
    last = len(trace.actual) - 1
    size_kw = max(system.import_kw, system.export_kw, 1e-9)
    at = _put(out, at, state.ports[GRID_PORT].power_kw / size_kw)
    at = _put(out, at, state.nomination_kw[min(step, last) // STEPS_PER_HOUR] / size_kw)
    if system.charges_deviation:
        next_hour = min(step + STEPS_PER_HOUR, last) // STEPS_PER_HOUR
        at = _put(out, at, state.nomination_kw[next_hour] / size_kw)
    if system.grid_can_fail:
        at = _put(out, at, 1.0 if state.clock[0].grid_available else -1.0)
    for hours in _LEAD_HOURS:
        buy, sell = state.clock[0].buy_price, state.clock[0].sell_price
        if hours > 0 and step < last:
            ahead = min(step + hours * STEPS_PER_HOUR, last)
            buy = _forecast(model, state, trace, ahead, BUY) + system.import_fee
            sell = min(_forecast(model, state, trace, ahead, SELL), buy)
        at = _put(out, at, (buy - scales.price_centre) / scales.price_spread)
        at = _put(out, at, (sell - scales.price_centre) / scales.price_spread)
    return at


@kernel_part
def _observe_microgrids(model: Model, state: State, trace: Trace, out: Floats32, at: int) -> int:
    for index, scale in enumerate(model.node_scales):
        if scale.observed:
            at = _put(out, at, state.nodes[index].load_kw / scale.power_kw)
            at = _put(out, at, state.nodes[index].renewable_kw / scale.power_kw)
    for hours in _LEAD_HOURS:
        ahead = min(state.clock[0].step + hours * STEPS_PER_HOUR, len(trace.actual) - 1)
        lag = ahead - state.clock[0].step + 1
        for column in range(N_PRICES, len(model.forecasts)):
            state.ahead[column] = corrected(
                model.corrector, model.forecasts, state.seen, trace.smoothed, ahead, column, lag
            )
        for node in state.nodes:
            node.sum_kw = 0.0
        for load in model.loads:
            state.nodes[load.node].sum_kw += load.scale * state.ahead[load.column]
        for plant in model.renewables:
            state.nodes[plant.node].sum_kw -= plant.scale * state.ahead[plant.column]
        for index, scale in enumerate(model.node_scales):
            if scale.observed:
                at = _put(out, at, state.nodes[index].sum_kw / scale.power_kw)
    return at


@kernel_part
def _observe_trade(model: Model, state: State, step: int, out: Floats32, at: int) -> None:
    for index, contract in enumerate(model.contracts):
        at = _put(out, at, state.reserved_kw[index, step // STEPS_PER_HOUR] / contract.max_kw)
        at = _put(out, at, called_kw(state, index, step) / contract.max_kw)
    for member in range(len(model.traders) - 1):
        at = _put(out, at, state.trades[member].export_kw / model.traders[member].limit_kw)
    for circuit in state.circuits:
        lowest_pu = LOWEST_PU if circuit.diverged else circuit.lowest_pu
        highest_pu = HIGHEST_PU if circuit.diverged else circuit.highest_pu
        at = _put(out, at, (lowest_pu - 1) / _VOLTAGE_UNIT_PU)
        at = _put(out, at, (highest_pu - 1) / _VOLTAGE_UNIT_PU)


@kernel_part
def observe(model: Model, state: State, trace: Trace, out: Floats32) -> None:
    step = state.clock[0].step
    angle = 2 * math.pi * (step % STEPS_PER_DAY) / STEPS_PER_DAY
    out[0], out[1] = math.sin(angle), math.cos(angle)
    out[2] = step % STEPS_PER_HOUR / STEPS_PER_HOUR
    out[3] = 1 - step / len(trace.actual)
    at = 4
    if model.system[0].grid_slot >= 0:
        at = _observe_grid(model, state, trace, out, at)
    at = _observe_microgrids(model, state, trace, out, at)
    for index, battery in enumerate(model.batteries):
        filled = (state.stored_kwh[index] - battery.min_kwh) / (battery.max_kwh - battery.min_kwh)
        at = _put(out, at, 2 * filled - 1)
        if battery.ramp_kw < math.inf:
            at = _put(out, at, state.ports[battery.port].power_kw / battery.power_kw)
    for index, generator in enumerate(model.generators):
        at = _put(out, at, state.ports[generator.port].power_kw / generator.max_kw)
        if generator.on_slot >= 0:
            unit = state.units[index]
            longest = STEPS_PER_HOUR * max(generator.min_up_hours, generator.min_down_hours, 1)
            at = _put(out, at, 1.0 if unit.on else -1.0)
            at = _put(out, at, unit.locked_steps / longest)
        if generator.outage_rate > 0.0:
            at = _put(out, at, 1.0 if state.units[index].available else -1.0)
    _observe_trade(model, state, min(step, len(trace.actual) - 1), out, at)
