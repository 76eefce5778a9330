"""The first half of a step: project the action onto what devices can do, and meet the actuals."""

from typing import Any

from microgym.data.arrays import Floats, kernel_part
from microgym.data.clock import STEP_HOURS, STEPS_PER_HOUR
from microgym.envs.tables import GRID_PORT, Model, State

# An action is a float32, so a set-point misses its aim by up to this share of the unit's size.
ROUNDING = 1e-6


@kernel_part
def _entry(action: Floats, slot: int) -> float:
    if slot < 0:
        return 0.0
    value: float = action[slot]
    return min(max(value, -1.0), 1.0)


@kernel_part
def _place(port: Any, wanted_kw: float, low_kw: float, high_kw: float) -> None:
    port.low_kw, port.high_kw = low_kw, high_kw
    port.set_kw = port.power_kw = min(max(wanted_kw, low_kw), high_kw)


@kernel_part
def _set_batteries(model: Model, state: State, action: Floats) -> None:
    for index, battery in enumerate(model.batteries):
        stored_kwh = state.stored_kwh[index]
        empty_kw = (stored_kwh - battery.min_kwh) * battery.discharge_efficiency / STEP_HOURS
        fill_kw = (battery.max_kwh - stored_kwh) / battery.charge_efficiency / STEP_HOURS
        share = _entry(action, battery.slot)
        _place(
            state.ports[battery.port],
            share * (battery.power_kw if share > 0 else battery.max_charge_kw),
            -min(battery.max_charge_kw, fill_kw),
            min(battery.power_kw, empty_kw),
        )


@kernel_part
def _set_generators(model: Model, state: State, action: Floats) -> None:
    on_the_hour = state.clock[0].step % STEPS_PER_HOUR == 0
    for index, generator in enumerate(model.generators):
        unit, port = state.units[index], state.ports[generator.port]
        wanted = generator.on_slot < 0 or action[generator.on_slot] > 0
        low_kw = max(generator.min_kw, port.power_kw - generator.fall_kw)
        high_kw = min(generator.max_kw, port.power_kw + generator.rise_kw)
        if on_the_hour and unit.locked_steps == 0 and wanted != unit.on:
            if wanted:
                unit.on, unit.locked_steps = True, generator.min_up_hours * STEPS_PER_HOUR
                state.costs[0].start_stop += generator.start_cost
                low_kw, high_kw = generator.min_kw, generator.start_kw
            elif port.power_kw <= generator.stop_kw + ROUNDING * generator.max_kw:
                unit.on, unit.locked_steps = False, generator.min_down_hours * STEPS_PER_HOUR
                state.costs[0].start_stop += generator.stop_cost
        unit.locked_steps = max(unit.locked_steps - 1, 0)
        if not unit.on:
            low_kw = high_kw = 0.0
        elif not wanted:
            # Balancing may not hold up a unit that is on its way down, or it might never stop.
            high_kw = low_kw
        share = (_entry(action, generator.slot) + 1) / 2
        _place(
            port, generator.min_kw + share * (generator.max_kw - generator.min_kw), low_kw, high_kw
        )


@kernel_part
def apply_setpoints(model: Model, state: State, actual: Floats, action: Floats) -> None:
    """Put every port at its set-point, and sum each microgrid's net injection."""
    step, system = state.clock[0].step, model.system[0]
    offset_kw = _entry(action, system.grid_slot) * (system.import_kw + system.export_kw)
    nominated_kw = state.nomination_kw[step // STEPS_PER_HOUR]
    _place(state.ports[GRID_PORT], nominated_kw + offset_kw, -system.export_kw, system.import_kw)
    _set_batteries(model, state, action)
    _set_generators(model, state, action)
    for index, node in enumerate(model.nodes):
        state.nodes[index].load_kw = state.nodes[index].renewable_kw = 0.0
        state.ports[node.unserved_port].power_kw = state.ports[node.dump_port].power_kw = 0.0
    for load in model.loads:
        demand_kw = load.scale * actual[step, load.column]
        state.nodes[load.node].load_kw += demand_kw
        most_kw = load.max_curtail_share * demand_kw
        _place(state.ports[load.port], _entry(action, load.slot) * most_kw, 0.0, most_kw)
    for plant in model.renewables:
        available_kw = plant.scale * actual[step, plant.column]
        state.nodes[plant.node].renewable_kw += available_kw
        kept = 1.0 - _entry(action, plant.slot)
        _place(state.ports[plant.port], kept * available_kw, 0.0, available_kw)
    for node in state.nodes:
        node.net_kw = -node.load_kw
    for index, port in enumerate(model.ports):
        state.nodes[port.node].net_kw += state.ports[index].power_kw
