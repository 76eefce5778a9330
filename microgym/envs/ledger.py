"""The second half of a step: move stored energy, and charge for what really happened."""

from microgym.data.arrays import kernel_part
from microgym.data.clock import STEP_HOURS, STEPS_PER_HOUR
from microgym.envs.tables import GRID_PORT, Model, State


@kernel_part
def clear_costs(state: State) -> None:
    costs = state.costs[0]
    costs.grid = costs.deviation = costs.fuel = costs.start_stop = costs.maintenance = 0.0
    costs.regulation = costs.wear = costs.demand_response = costs.unserved = costs.spill = 0.0
    costs.network = costs.storage_end = 0.0


@kernel_part
def _charge_batteries(model: Model, state: State, is_last: bool) -> None:
    costs = state.costs[0]
    for index, battery in enumerate(model.batteries):
        power_kw = state.ports[battery.port].power_kw
        gain = 1 / battery.discharge_efficiency if power_kw > 0 else battery.charge_efficiency
        stored_kwh = state.stored_kwh[index] - gain * power_kw * STEP_HOURS
        stored_kwh = state.stored_kwh[index] = min(
            max(stored_kwh, battery.min_kwh), battery.max_kwh
        )
        wear = battery.wear_cost * abs(power_kw) + battery.wear_cost_quadratic * power_kw**2
        costs.wear += (wear + battery.holding_cost * stored_kwh) * STEP_HOURS
        if is_last:
            lack_kwh = battery.initial_kwh - stored_kwh
            price = battery.deficit_cost if lack_kwh > 0 else battery.surplus_value
            costs.storage_end += price * lack_kwh


@kernel_part
def _trade_cost(state: State, grid_kw: float) -> float:
    clock = state.clock[0]
    price: float = clock.buy_price if grid_kw > 0 else clock.sell_price
    return price * grid_kw * STEP_HOURS


@kernel_part
def charge(model: Model, state: State, is_last: bool) -> None:
    """Fill in the step's ledger and its total."""
    system, clock, costs = model.system[0], state.clock[0], state.costs[0]
    grid_kw = state.ports[GRID_PORT].power_kw
    costs.grid = _trade_cost(state, grid_kw)
    off_plan_kw = abs(grid_kw - state.nomination_kw[clock.step // STEPS_PER_HOUR])
    costs.deviation = system.deviation_fee * off_plan_kw * STEP_HOURS
    _charge_batteries(model, state, is_last)
    for index, unit in enumerate(model.generators):
        if state.units[index].on:
            power_kw = state.ports[unit.port].power_kw
            fuel = (
                unit.no_load_cost
                + (unit.fuel_cost + unit.fuel_cost_quadratic * power_kw) * power_kw
            )
            costs.fuel += fuel * STEP_HOURS
            costs.maintenance += unit.maintenance_cost * power_kw * STEP_HOURS
    for load in model.loads:
        cut_kw = state.ports[load.port].power_kw
        discomfort = (load.curtail_cost + load.curtail_cost_quadratic * cut_kw) * cut_kw
        costs.demand_response += (load.standby_cost + discomfort) * STEP_HOURS
    for index in range(len(state.rule)):
        moved_kw = abs(state.ports[index].power_kw - state.ports[index].set_kw)
        costs.regulation += model.ports[index].regulation_cost * moved_kw * STEP_HOURS
    for plant in model.renewables:
        port = state.ports[plant.port]
        costs.spill += system.spill_cost * (port.high_kw - port.power_kw) * STEP_HOURS
    # Neither shedding nor dumping may be a cheap way around the market.
    unserved_price = max(system.unserved_cost, clock.buy_price)
    dump_price = max(system.spill_cost, system.deviation_fee - clock.sell_price)
    for node in model.nodes:
        costs.unserved += unserved_price * state.ports[node.unserved_port].power_kw * STEP_HOURS
        costs.spill -= dump_price * state.ports[node.dump_port].power_kw * STEP_HOURS
    clock.cost = (
        (costs.grid + costs.deviation + costs.fuel + costs.start_stop + costs.maintenance)
        + (costs.regulation + costs.wear + costs.demand_response + costs.unserved + costs.spill)
        + (costs.network + costs.storage_end)
    )


@kernel_part
def shape_reward(model: Model, state: State, is_last: bool) -> None:
    """The step's saving over a reference that no action changes, in units of a typical cost.

    Stored energy counts as it goes in, and the count is undone at the last step. So the return is
    a falling straight line in the episode's cost.
    """
    system, scales, clock = model.system[0], model.scales[0], state.clock[0]
    net_load_kw = 0.0
    for node in state.nodes:
        net_load_kw += node.load_kw - node.renewable_kw
    grid_kw = min(max(net_load_kw, -system.export_kw), system.import_kw)
    reference = _trade_cost(state, grid_kw)
    reference += scales.fallback_price * max(net_load_kw - grid_kw, 0.0) * STEP_HOURS
    for load in model.loads:
        reference += load.standby_cost * STEP_HOURS
    stored_value = 0.0
    if not is_last:
        for index, battery in enumerate(model.batteries):
            price = (battery.deficit_cost + battery.surplus_value) / 2
            stored_value += price * (state.stored_kwh[index] - battery.initial_kwh)
    saving = reference - clock.cost + stored_value - clock.stored_value
    clock.stored_value, clock.shaped_reward = stored_value, saving / scales.cost_per_step
