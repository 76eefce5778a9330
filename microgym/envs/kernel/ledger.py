"""The second half of a step: move stored energy, and charge for what really happened."""

from microgym.compiled.decorators import kernel_part
from microgym.data.clock import STEP_HOURS, STEPS_PER_HOUR
from microgym.data.system.circuit import COLLAPSE_FACTOR, HIGHEST_PU, LOWEST_PU
from microgym.envs.kernel.devices.load import contract_payment
from microgym.envs.kernel.power_flow import voltage_charge
from microgym.envs.kernel.tables import GRID_PORT, Model, State


@kernel_part
def clear_costs(state: State) -> None:
    """`charge` sets every other item."""
    state.costs[0].start_stop = state.costs[0].storage_end = 0.0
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
    costs, wear = state.costs[0], 0.0
    for index, battery in enumerate(model.batteries):
        power_kw = state.ports[battery.port].power_kw
        drawn_kw = max(power_kw, 0.0) / battery.discharge_efficiency
        drawn_kw += min(power_kw, 0.0) * battery.charge_efficiency
        stored_kwh = state.stored_kwh[index] - drawn_kw * STEP_HOURS
        stored_kwh = min(max(stored_kwh, battery.min_kwh), battery.max_kwh)
        state.stored_kwh[index] = stored_kwh
        rate = battery.wear_cost * abs(power_kw) + battery.wear_cost_quadratic * power_kw * power_kw
        wear += _book_rate(state, battery.node, rate + battery.holding_cost * stored_kwh)
        if is_last:
            lack_kwh = battery.initial_kwh - stored_kwh
            price = battery.deficit_cost if lack_kwh > 0 else battery.surplus_value
            costs.storage_end += book(state, battery.node, price * lack_kwh)
    costs.wear = wear


@kernel_part
def _charge_plants(model: Model, state: State, dump_price: float) -> None:
    costs, spill_cost = state.costs[0], model.system[0].spill_cost
    fuel = maintenance = spill = 0.0
    for index, unit in enumerate(model.generators):
        power_kw = state.ports[unit.port].power_kw
        burnt = (unit.fuel_cost + unit.fuel_cost_quadratic * power_kw) * power_kw
        burnt += unit.no_load_cost * state.units[index].on
        upkeep = unit.maintenance_cost * power_kw
        _book_rate(state, unit.node, burnt + upkeep)
        fuel, maintenance = fuel + burnt, maintenance + upkeep
    for plant in model.renewables:
        port = state.ports[plant.port]
        spilt = spill_cost * (port.high_kw - port.power_kw)
        upkeep = plant.maintenance_cost * port.power_kw
        _book_rate(state, plant.node, spilt + upkeep)
        spill, maintenance = spill + spilt, maintenance + upkeep
    for index, node in enumerate(model.nodes):
        dumped = -dump_price * state.ports[node.dump_port].power_kw
        _book_rate(state, index, dumped)
        spill += dumped
    costs.fuel, costs.maintenance = fuel * STEP_HOURS, maintenance * STEP_HOURS
    costs.spill = spill * STEP_HOURS


@kernel_part
def _charge_loads(model: Model, state: State) -> None:
    costs, payments, losses = state.costs[0], 0.0, 0.0
    for index, load in enumerate(model.loads):
        cut_kw = state.ports[load.port].power_kw
        payment = (
            load.standby_cost + (load.curtail_cost + load.curtail_cost_quadratic * cut_kw) * cut_kw
        )
        if load.contract >= 0:
            payment += contract_payment(model, state, load.contract, cut_kw)
        # Shedding may not be a cheap way around the market.
        loss = max(load.unserved_cost, state.clock[0].buy_price) * state.loads[index].shed_kw
        _book_rate(state, load.node, payment + loss)
        payments, losses = payments + payment, losses + loss
    costs.demand_response, costs.unserved = payments * STEP_HOURS, losses * STEP_HOURS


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
def _trade_rate(state: State, grid_kw: float) -> float:
    clock = state.clock[0]
    rate: float = clock.buy_price * max(grid_kw, 0.0) + clock.sell_price * min(grid_kw, 0.0)
    return rate


@kernel_part
def charge(model: Model, state: State, is_last: bool) -> None:
    """Fill in the step's ledger, its total, and each microgrid's own costs."""
    system, clock, costs = model.system[0], state.clock[0], state.costs[0]
    grid_kw = state.ports[GRID_PORT].power_kw
    costs.grid = _book_rate(state, 0, _trade_rate(state, grid_kw))
    off_plan_kw = abs(grid_kw - state.nomination_kw[clock.step // STEPS_PER_HOUR])
    fee = system.deviation_fee + system.deviation_factor * abs(clock.buy_price)
    fee *= clock.grid_available
    costs.deviation = _book_rate(state, 0, fee * off_plan_kw)
    _charge_batteries(model, state, is_last)
    _charge_loads(model, state)
    # Dumping may not be a cheap way around the market.
    _charge_plants(model, state, max(system.spill_cost, fee - clock.sell_price))
    costs.regulation = costs.network = 0.0
    for index in range(state.rule.shape[1] if system.charges_regulation else 0):
        port, moved_kw = model.ports[index], state.ports[index].power_kw - state.ports[index].set_kw
        costs.regulation += _book_rate(state, port.node, port.regulation_cost * abs(moved_kw))
    for index, circuit in enumerate(model.circuits):
        status = state.circuits[index]
        rate = _collapse_charge(model, state, index) if status.diverged else status.charge_per_hour
        costs.network += _book_rate(state, circuit.node, rate)
    clock.cost = (
        (costs.grid + costs.deviation + costs.fuel + costs.start_stop + costs.maintenance)
        + (costs.regulation + costs.wear + costs.demand_response + costs.unserved + costs.spill)
        + (costs.network + costs.storage_end)
    )


@kernel_part
def reference_rate(model: Model, state: State, net_load_kw: float) -> float:
    """What the net load would cost in an hour with no control."""
    grid_kw = min(max(net_load_kw, state.ports[GRID_PORT].low_kw), state.ports[GRID_PORT].high_kw)
    fallback_price: float = model.scales[0].fallback_price
    return _trade_rate(state, grid_kw) + fallback_price * max(net_load_kw - grid_kw, 0.0)


@kernel_part
def stored_value(model: Model, state: State, index: int) -> float:
    """Of the energy that a battery has gained since the start."""
    battery = model.batteries[index]
    worth: float = (battery.deficit_cost + battery.surplus_value) / 2
    gain_kwh: float = state.stored_kwh[index] - battery.initial_kwh
    return worth * gain_kwh


@kernel_part
def shape_reward(model: Model, state: State, is_last: bool) -> None:
    """The step's saving over a reference that no action changes, in units of a typical cost.

    Stored energy counts as it goes in, and the count is undone at the last step. So the return is
    a falling straight line in the episode's cost.
    """
    clock, net_load_kw, standby, value = state.clock[0], 0.0, 0.0, 0.0
    for node in state.nodes:
        net_load_kw += node.load_kw - node.renewable_kw
    for load in model.loads:
        standby += load.standby_cost
    for index in range(0 if is_last else len(model.batteries)):
        value += stored_value(model, state, index)
    saving = (reference_rate(model, state, net_load_kw) + standby) * STEP_HOURS - clock.cost
    clock.shaped_reward = (saving + value - clock.stored_value) / model.scales[0].cost_per_step
    clock.stored_value = value
