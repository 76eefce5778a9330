"""The second half of a step: move stored energy, and charge for what really happened."""

from microgym.data.arrays import kernel_part
from microgym.data.circuit import COLLAPSE_FACTOR, HIGHEST_PU, LOWEST_PU
from microgym.data.clock import STEP_HOURS, STEPS_PER_HOUR
from microgym.envs.demand_response import contract_payment
from microgym.envs.power_flow import voltage_charge
from microgym.envs.tables import GRID_PORT, Model, State


@kernel_part
def clear_costs(state: State) -> None:
    costs = state.costs[0]
    costs.grid = costs.deviation = costs.fuel = costs.start_stop = costs.maintenance = 0.0
    costs.regulation = costs.wear = costs.demand_response = costs.unserved = costs.spill = 0.0
    costs.network = costs.storage_end = 0.0
    for node in state.nodes:
        node.account = 0.0


@kernel_part
def book(state: State, node: int, cost: float) -> float:
    """Enter a cost in a microgrid's own account, and pass it on to its item of the ledger."""
    state.nodes[node].account += cost
    return cost


@kernel_part
def _book_rate(state: State, node: int, cost_per_hour: float) -> float:
    return book(state, node, cost_per_hour * STEP_HOURS)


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
        costs.wear += _book_rate(state, battery.node, wear + battery.holding_cost * stored_kwh)
        if is_last:
            lack_kwh = battery.initial_kwh - stored_kwh
            price = battery.deficit_cost if lack_kwh > 0 else battery.surplus_value
            costs.storage_end += book(state, battery.node, price * lack_kwh)


@kernel_part
def _charge_plants(model: Model, state: State) -> None:
    costs, spill_cost = state.costs[0], model.system[0].spill_cost
    for index, unit in enumerate(model.generators):
        if state.units[index].on:
            power_kw = state.ports[unit.port].power_kw
            fuel = (unit.fuel_cost + unit.fuel_cost_quadratic * power_kw) * power_kw
            costs.fuel += _book_rate(state, unit.node, unit.no_load_cost + fuel)
            costs.maintenance += _book_rate(state, unit.node, unit.maintenance_cost * power_kw)
    for plant in model.renewables:
        port = state.ports[plant.port]
        costs.spill += _book_rate(state, plant.node, spill_cost * (port.high_kw - port.power_kw))
        costs.maintenance += _book_rate(state, plant.node, plant.maintenance_cost * port.power_kw)


@kernel_part
def _charge_loads(model: Model, state: State) -> None:
    costs = state.costs[0]
    for index, load in enumerate(model.loads):
        cut_kw = state.ports[load.port].power_kw
        payment = (load.curtail_cost + load.curtail_cost_quadratic * cut_kw) * cut_kw
        if load.contract >= 0:
            payment += contract_payment(model, state, load.contract, cut_kw)
        costs.demand_response += _book_rate(state, load.node, load.standby_cost + payment)
        # Shedding may not be a cheap way around the market.
        price = max(load.unserved_cost, state.clock[0].buy_price)
        costs.unserved += _book_rate(state, load.node, price * state.loads[index].shed_kw)


@kernel_part
def _collapse_charge(model: Model, state: State, index: int) -> float:
    """The worst voltage charge, and a price on all that the circuit was asked to carry."""
    circuit, asked_kw = model.circuits[index], 0.0
    for member in range(len(model.traders) - 1 if circuit.is_dc else 0):
        asked_kw += abs(state.trades[member].export_kw)
    for at in range(circuit.first_tap, circuit.last_tap):
        tap = model.taps[at]
        asked_kw += abs(tap.conjugate_share.real * state.ports[tap.port].terminal_kw)
    price: float = COLLAPSE_FACTOR * max(model.system[0].dearest_loss, state.clock[0].buy_price)
    return price * asked_kw + voltage_charge(circuit, LOWEST_PU, HIGHEST_PU)


@kernel_part
def _settle_trades(model: Model, state: State) -> None:
    """Payments between microgrids, which cancel in the total."""
    system, clock = model.system[0], state.clock[0]
    price = (clock.buy_price + clock.sell_price) / 2
    if system.has_trade_price:
        price = system.trade_price[clock.step // STEPS_PER_HOUR % 24]
    for index, node in enumerate(model.nodes):
        if node.parent >= 0:
            _book_rate(state, node.parent, price * state.nodes[index].flow_kw)
            _book_rate(state, index, -price * state.nodes[index].flow_kw)
    for member in range(len(model.traders) - 1):
        _book_rate(state, model.traders[-1].node, price * state.trades[member].export_kw)
        _book_rate(state, model.traders[member].node, -price * state.trades[member].export_kw)


@kernel_part
def _trade_rate(state: State, grid_kw: float) -> float:
    clock = state.clock[0]
    price: float = clock.buy_price if grid_kw > 0 else clock.sell_price
    return price * grid_kw


@kernel_part
def charge(model: Model, state: State, is_last: bool) -> None:
    """Fill in the step's ledger, its total, and the microgrids' accounts."""
    system, clock, costs = model.system[0], state.clock[0], state.costs[0]
    grid_kw = state.ports[GRID_PORT].power_kw
    costs.grid = _book_rate(state, 0, _trade_rate(state, grid_kw))
    off_plan_kw = abs(grid_kw - state.nomination_kw[clock.step // STEPS_PER_HOUR])
    fee = system.deviation_fee + system.deviation_factor * abs(clock.buy_price)
    fee *= clock.grid_available
    costs.deviation = _book_rate(state, 0, fee * off_plan_kw)
    _charge_batteries(model, state, is_last)
    _charge_plants(model, state)
    _charge_loads(model, state)
    for index in range(state.rule.shape[1]):
        port, moved_kw = model.ports[index], state.ports[index].power_kw - state.ports[index].set_kw
        costs.regulation += _book_rate(state, port.node, port.regulation_cost * abs(moved_kw))
    # Nor may dumping.
    dump_price = max(system.spill_cost, fee - clock.sell_price)
    for index, node in enumerate(model.nodes):
        costs.spill += _book_rate(state, index, -dump_price * state.ports[node.dump_port].power_kw)
    for index, circuit in enumerate(model.circuits):
        status = state.circuits[index]
        rate = _collapse_charge(model, state, index) if status.diverged else status.charge_per_hour
        costs.network += _book_rate(state, circuit.node, rate)
    _settle_trades(model, state)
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
    scales, clock, grid = model.scales[0], state.clock[0], state.ports[GRID_PORT]
    net_load_kw = 0.0
    for node in state.nodes:
        net_load_kw += node.load_kw - node.renewable_kw
    grid_kw = min(max(net_load_kw, grid.low_kw), grid.high_kw)
    reference = _trade_rate(state, grid_kw)
    reference += scales.fallback_price * max(net_load_kw - grid_kw, 0.0)
    # Each microgrid's part of it is its own net load at the same mean price.
    price = reference / net_load_kw if net_load_kw else clock.buy_price
    for node in state.nodes:
        own_reference = price * (node.load_kw - node.renewable_kw) * STEP_HOURS
        node.saving, node.stored_value = own_reference - node.account - node.stored_value, 0.0
    for load in model.loads:
        state.nodes[load.node].saving += load.standby_cost * STEP_HOURS
    for index in range(0 if is_last else len(model.batteries)):
        battery = model.batteries[index]
        worth = (battery.deficit_cost + battery.surplus_value) / 2
        gain_kwh = state.stored_kwh[index] - battery.initial_kwh
        state.nodes[battery.node].stored_value += worth * gain_kwh
    saving = 0.0
    for node in state.nodes:
        node.saving += node.stored_value
        saving += node.saving
    clock.shaped_reward = saving / scales.cost_per_step
