"""The first half of a step: project the action onto what devices can do, and meet the actuals."""

from typing import Any

from microgym.compiled.decorators import kernel_part
from microgym.data.arrays import Floats
from microgym.data.clock import STEP_HOURS, STEPS_PER_HOUR
from microgym.data.uncertainty.traces import Trace
from microgym.envs.kernel.devices.load import called_kw
from microgym.envs.kernel.ledger import book
from microgym.envs.kernel.tables import GRID_PORT, Model, State

# An action is a float32, so a set-point misses its aim by up to this share of the unit's size.
ROUNDING = 1e-6


@kernel_part
def action_entry(action: Floats, slot: int) -> float:
    if slot < 0:
        return 0.0
    value: float = action[slot]
    return min(max(value, -1.0), 1.0)


@kernel_part
def _place(port: Any, wanted_kw: float, low_kw: float, high_kw: float) -> None:
    port.low_kw, port.high_kw = low_kw, high_kw
    port.set_kw = min(max(wanted_kw, low_kw), high_kw)


@kernel_part
def _set_batteries(model: Model, state: State, action: Floats) -> None:
    for index, battery in enumerate(model.batteries):
        stored_kwh = state.stored_kwh[index]
        empty_kw = (stored_kwh - battery.min_kwh) * battery.discharge_efficiency / STEP_HOURS
        fill_kw = (battery.max_kwh - stored_kwh) / battery.charge_efficiency / STEP_HOURS
        share = action_entry(action, battery.slot)
        port = state.ports[battery.port]
        low_kw, high_kw = -min(battery.max_charge_kw, fill_kw), min(battery.power_kw, empty_kw)
        # The state of charge overrides the ramp.
        _place(
            port,
            share * (battery.power_kw if share > 0 else battery.max_charge_kw),
            min(max(port.power_kw - battery.ramp_kw, low_kw), high_kw),
            max(min(port.power_kw + battery.ramp_kw, high_kw), low_kw),
        )


@kernel_part
def _set_generators(model: Model, state: State, trace: Trace, action: Floats) -> None:
    step = state.clock[0].step
    for index, generator in enumerate(model.generators):
        unit, port = state.units[index], state.ports[generator.port]
        wanted = generator.on_slot < 0 or action[generator.on_slot] > 0
        low_kw = max(generator.min_kw, port.power_kw - generator.fall_kw)
        high_kw = min(generator.max_kw, port.power_kw + generator.rise_kw)
        if not trace.in_service[step, index]:
            unit.on, unit.locked_steps = False, 0
        elif step % STEPS_PER_HOUR == 0 and unit.locked_steps == 0 and wanted != unit.on:
            if wanted:
                unit.on, low_kw, high_kw = True, generator.min_kw, generator.start_kw
                if generator.on_slot >= 0:  # any other is only back from a repair
                    unit.locked_steps = generator.min_up_hours * STEPS_PER_HOUR
                    state.costs[0].start_stop += book(state, generator.node, generator.start_cost)
            elif port.power_kw <= generator.stop_kw + ROUNDING * generator.max_kw:
                unit.on, unit.locked_steps = False, generator.min_down_hours * STEPS_PER_HOUR
                state.costs[0].start_stop += book(state, generator.node, generator.stop_cost)
        unit.locked_steps = max(unit.locked_steps - 1, 0)
        if not unit.on:
            low_kw = high_kw = 0.0
        elif not wanted:
            # Balancing may not hold up a unit that is on its way down, or it might never stop.
            high_kw = low_kw
        share = (action_entry(action, generator.slot) + 1) / 2
        _place(
            port, generator.min_kw + share * (generator.max_kw - generator.min_kw), low_kw, high_kw
        )


@kernel_part
def _set_loads(model: Model, state: State, actual: Floats, action: Floats) -> None:
    step = state.clock[0].step
    for index, load in enumerate(model.loads):
        demand_kw = state.loads[index].demand_kw = load.scale * actual[step, load.column]
        state.nodes[load.node].load_kw += demand_kw
        least_kw, most_kw = 0.0, load.max_curtail_share * demand_kw
        wanted_kw = action_entry(action, load.slot) * most_kw
        if load.contract >= 0:
            most_kw = min(most_kw, state.reserved_kw[load.contract, step // STEPS_PER_HOUR])
            least_kw = min(called_kw(state, load.contract, step), most_kw)
        _place(state.ports[load.port], wanted_kw, least_kw, most_kw)


@kernel_part
def apply_setpoints(model: Model, state: State, trace: Trace, action: Floats) -> None:
    """Give every port its set-point and its limits for this step."""
    clock, system = state.clock[0], model.system[0]
    offset_kw = action_entry(action, system.grid_slot) * (system.import_kw + system.export_kw)
    is_up = clock.grid_available = trace.in_service[clock.step, len(model.generators)]
    _place(
        state.ports[GRID_PORT],
        state.nomination_kw[clock.step // STEPS_PER_HOUR] + offset_kw,
        -system.export_kw * is_up,
        system.import_kw * is_up,
    )
    _set_batteries(model, state, action)
    _set_generators(model, state, trace, action)
    for node in state.nodes:
        node.load_kw = node.renewable_kw = 0.0
    _set_loads(model, state, trace.actual, action)
    for plant in model.renewables:
        available_kw = plant.scale * trace.actual[clock.step, plant.column]
        state.nodes[plant.node].renewable_kw += available_kw
        kept = 1.0 - action_entry(action, plant.slot)
        _place(state.ports[plant.port], kept * available_kw, 0.0, available_kw)
    for member in range(len(model.traders) - 1):
        trader = model.traders[member]
        state.trades[member].scheduled_kw = action_entry(action, trader.slot) * trader.limit_kw
