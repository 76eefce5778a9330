"""From a price-like action to the simulator's: commit on the hour, and clear this step's offers."""

import math
from typing import Any

from microgym.compiled.blocks import Block
from microgym.compiled.decorators import compiled, kernel_part, shared_part
from microgym.data.arrays import Floats, Floats32
from microgym.data.clock import STEP_HOURS, STEPS_PER_HOUR
from microgym.data.uncertainty.traces import Trace
from microgym.envs.kernel.observation import forecast_at
from microgym.envs.kernel.setpoints import action_entry
from microgym.envs.kernel.tables import GRID_PORT, Model, State
from microgym.envs.merit.offers import (
    clear,
    offer,
    offer_generator,
    open_market,
    start_at,
    this_step,
)
from microgym.envs.merit.tables import Market, Memory
from microgym.envs.merit.values import held_worth, look_ahead, worth_at

# What an action of 1 does.
LOAD_SHARE = 0.05  # more load is expected
WORTH_SHARE = 0.5  # of the usual price: a stored kWh is worth more
OUTPUT_SHARE = (
    0.5  # of it, times the root of the steps that a full ramp takes: output is worth more
)
RUNNING_SHARE = 0.2  # of it, at full load: an hour of running is worth more
LIMIT_SHARE = 1.0  # a member of a DC network may trade more

_WIDENINGS = (0.0, 1.5, 2.0, 3.0)
_COMMIT_HOURS = 4  # how far ahead a start or a stop is weighed
# Commitment weighs the forecast and a bad case: weight, factor on load, factor on renewables.
_CASES = ((0.8, 1.0, 1.0), (0.2, 1.15, 0.6))


@shared_part
def _offer_batteries(
    model: Model, state: State, market: Market, memory: Memory, action: Floats, hours: float
) -> None:
    """Each with what it can hold for `hours`."""
    for index, battery in enumerate(model.batteries):
        into, out_of = battery.charge_efficiency, battery.discharge_efficiency
        stored_kwh, energies_kwh = state.stored_kwh[index], memory.near_kwh[index]
        in_kw = min(battery.max_charge_kw, (battery.max_kwh - stored_kwh) / into / hours)
        out_kw = min(battery.power_kw, (stored_kwh - battery.min_kwh) * out_of / hours)
        if hours <= STEP_HOURS:
            last_kw = state.ports[battery.port].power_kw
            in_kw = min(in_kw, max(battery.ramp_kw - last_kw, 0.0))
            out_kw = min(out_kw, max(battery.ramp_kw + last_kw, 0.0))
        more = WORTH_SHARE * market.sizes[0].price * action_entry(action, 1 + index)
        fullest = more + worth_at(market, energies_kwh, stored_kwh + in_kw * into * hours, False)
        above = more + worth_at(market, energies_kwh, stored_kwh, True)
        below = more + worth_at(market, energies_kwh, stored_kwh, False)
        emptiest = more + worth_at(market, energies_kwh, stored_kwh - out_kw / out_of * hours, True)
        wear, slope = battery.wear_cost, 2 * battery.wear_cost_quadratic
        start_at(market, memory, battery.node, battery.port, -in_kw)
        charging, discharging = -wear - memory.relief[index], wear - memory.relief[index]
        low, high = fullest * into + charging - slope * in_kw, above * into + charging
        offer(market, memory, battery.node, battery.port, low, high, in_kw)
        low, high = below / out_of + discharging, emptiest / out_of + discharging + slope * out_kw
        offer(market, memory, battery.node, battery.port, low, high, out_kw)


@shared_part
def _weigh_hours(
    model: Model,
    state: State,
    trace: Trace,
    market: Market,
    memory: Memory,
    action: Floats,
    costs: Floats,
) -> None:
    """The cost of each coming hour, with the generators that are wanted."""
    for hour in range(_COMMIT_HOURS):
        step, costs[hour] = state.clock[0].step + hour * STEPS_PER_HOUR + STEPS_PER_HOUR // 2, 0.0
        for weight, load_factor, plant_factor in _CASES:
            if step < len(trace.actual):
                open_market(model, state, trace, market, memory, step, load_factor, plant_factor)
                _offer_batteries(model, state, market, memory, action, _COMMIT_HOURS / 2)
                for index, unit in enumerate(model.generators):
                    if memory.wanted[index]:
                        relief = memory.relief[len(model.batteries) + index]
                        offer_generator(market, memory, unit, unit.min_kw, unit.max_kw, -relief)
                        price = unit.fuel_cost + unit.maintenance_cost - relief
                        idling = (price + unit.fuel_cost_quadratic * unit.min_kw) * unit.min_kw
                        costs[hour] += weight * (unit.no_load_cost + idling)
                costs[hour] += weight * clear(market, memory)


@kernel_part
def _pays(unit: Any, memory: Memory, bonus: float, is_on: bool) -> bool:
    """Whether to run in this hour, from what running would save in each of the coming ones."""
    total, least, best, cycle_cost = 0.0, 0.0, -math.inf, unit.start_cost + unit.stop_cost
    is_slow = unit.start_kw + unit.rise_kw * STEPS_PER_HOUR / 2 < unit.max_kw
    is_due = False
    for hour in range(_COMMIT_HOURS):
        total += memory.costs[1, hour] - memory.costs[0, hour] + bonus
        if is_on and total > 0:  # run through a bad spell that is short, or cheaper than a restart
            return bool(hour < max(unit.min_down_hours, 1) or least > -cycle_cost)
        least, is_due = min(least, total), is_due or (total > 0 and hour <= is_slow)
        if hour + 1 >= min(unit.min_up_hours, _COMMIT_HOURS):
            best = max(best, total)
    return bool(not is_on and is_due and best > cycle_cost)


@kernel_part
def _running_slot(model: Model, market: Market, index: int) -> int:
    slot: int = market.sizes[0].first_generator + len(model.generators)
    for earlier in range(index):
        slot += model.generators[earlier].on_slot >= 0
    return slot


@kernel_part
def _commit(
    model: Model, state: State, trace: Trace, market: Market, memory: Memory, action: Floats
) -> None:
    """Start with all that can run, and drop those that do not pay, dearest first."""
    for index, status in enumerate(state.units):
        memory.wanted[index] = status.on or (status.available and status.locked_steps == 0)
    is_weighed = False
    for turn in range(len(model.generators) - 1, -1, -1):
        index = model.generators[turn].by_merit
        unit, status = model.generators[index], state.units[index]
        if unit.on_slot >= 0 and status.available and status.locked_steps == 0:
            if not is_weighed:
                _weigh_hours(model, state, trace, market, memory, action, memory.costs[0])
            memory.wanted[index], is_weighed = False, True
            _weigh_hours(model, state, trace, market, memory, action, memory.costs[1])
            bonus = RUNNING_SHARE * market.sizes[0].price * unit.max_kw
            bonus *= action_entry(action, _running_slot(model, market, index))
            memory.wanted[index] = _pays(unit, memory, bonus, status.on)
            for hour in range(0 if memory.wanted[index] else _COMMIT_HOURS):
                memory.costs[0, hour] = memory.costs[1, hour]


@kernel_part
def _window_kw(state: State, unit: Any, is_on: bool, is_wanted: bool) -> tuple[float, float]:
    last_kw, on_the_hour = (
        state.ports[unit.port].power_kw,
        state.clock[0].step % STEPS_PER_HOUR == 0,
    )
    if not is_on:
        return (unit.min_kw, unit.start_kw) if is_wanted and on_the_hour else (0.0, 0.0)
    low_kw = max(unit.min_kw, last_kw - unit.fall_kw)
    if is_wanted:
        return low_kw, min(unit.max_kw, last_kw + unit.rise_kw)
    return (0.0, 0.0) if on_the_hour and last_kw <= unit.stop_kw else (low_kw, low_kw)


@kernel_part
def _encode(
    model: Model, state: State, trace: Trace, market: Market, memory: Memory, out: Floats
) -> None:
    ports_kw, system, step = memory.ports_kw, model.system[0], this_step(state)
    for battery in model.batteries:
        power_kw = ports_kw[battery.port]
        out[battery.slot] = power_kw / (battery.power_kw if power_kw > 0 else battery.max_charge_kw)
    for index, unit in enumerate(model.generators):
        span_kw = max(unit.max_kw - unit.min_kw, 1e-9)
        out[unit.slot] = max(2 * (ports_kw[unit.port] - unit.min_kw) / span_kw - 1, -1.0)
        if unit.on_slot >= 0:
            out[unit.on_slot] = 1.0 if memory.wanted[index] else -1.0
    for load in model.loads:
        if load.slot >= 0:
            demand_kw = load.scale * forecast_at(model, state, trace, step, load.column)
            out[load.slot] = min(
                ports_kw[load.port] / max(load.max_curtail_share * demand_kw, 1e-9), 1.0
            )
    for plant in model.renewables:
        available_kw = plant.scale * forecast_at(model, state, trace, step, plant.column)
        out[plant.slot] = max(available_kw - ports_kw[plant.port], 0.0) / max(available_kw, 1e-9)
    for member in range(len(model.traders) - 1):
        trader, export_kw = model.traders[member], 0.0
        tree = model.trees[trader.tree]
        for node in range(tree.first_node, tree.last_node):
            export_kw += memory.nodes[market.place_of[node]].base_kw
        out[trader.slot] = min(max(export_kw / trader.limit_kw, -1.0), 1.0)
    if system.grid_slot >= 0:
        offset_kw = ports_kw[GRID_PORT] - state.nomination_kw[step // STEPS_PER_HOUR]
        out[system.grid_slot] = offset_kw / max(system.import_kw + system.export_kw, 1e-9)


@shared_part
def _dispatch(
    model: Model,
    state: State,
    trace: Trace,
    market: Market,
    memory: Memory,
    action: Floats,
    out: Floats,
) -> None:
    step, sizes = this_step(state), market.sizes[0]
    if step % STEPS_PER_HOUR == 0:
        _commit(model, state, trace, market, memory, action)
    load_factor = 1 + LOAD_SHARE * action_entry(action, 0)
    for widening in _WIDENINGS:  # a voltage charge is less than the cost of lost load
        open_market(model, state, trace, market, memory, step, load_factor, 1.0)
        may_widen, kept_kw = False, memory.ports_kw[len(model.ports)]
        for index, place in enumerate(market.places):
            if place.slot >= 0:
                factor = max(1 + LIMIT_SHARE * action_entry(action, place.slot), widening)
                memory.nodes[index].limit_kw = min(factor * place.limit_kw, place.most_kw)
                may_widen = True
        _offer_batteries(model, state, market, memory, action, STEP_HOURS)
        for index, unit in enumerate(model.generators):
            low_kw, high_kw = _window_kw(state, unit, state.units[index].on, memory.wanted[index])
            more = OUTPUT_SHARE * sizes.price * math.sqrt(max(unit.max_kw / unit.rise_kw, 1.0))
            more *= action_entry(action, sizes.first_generator + index)
            more += memory.relief[len(model.batteries) + index]
            offer_generator(market, memory, unit, low_kw, high_kw, -memory.pull[index] - more)
        clear(market, memory)
        if not may_widen or memory.ports_kw[len(model.ports)] <= kept_kw:
            break
    _encode(model, state, trace, market, memory, out)


@kernel_part
def _describe(model: Model, state: State, market: Market, memory: Memory, out: Floats32) -> None:
    price = market.sizes[0].price
    for index in range(len(model.batteries)):
        worth = worth_at(market, memory.near_kwh[index], state.stored_kwh[index], False)
        out[index] = math.asinh(2 * (worth / price - 1))
    for index in range(len(model.generators)):
        out[len(model.batteries) + index] = math.asinh(memory.pull[index] / price) / 2


@compiled
def run(
    models: Block[Model],
    states: Block[State],
    traces: Block[Trace],
    markets: Block[Market],
    memories: Block[Memory],
    actions: Floats,  # (episodes, price-like actions)
    setpoints: Floats,  # out (episodes, actions)
    values: Floats32,  # out (episodes, batteries and generators)
    held: Floats,  # out (episodes,) the worth of the energy gained
    acts: bool,
) -> None:
    """For each running episode, look ahead and fill `values`, or if it `acts` fill `setpoints`."""
    model, market = models[0], markets[0]
    for index in range(len(actions)):
        state, trace, memory = states[index], traces[index], memories[index]
        if state.clock[0].step >= len(trace.actual):
            for at in range(values.shape[1]):
                values[index, at] = 0.0
            held[index] = 0.0
        elif acts:
            _dispatch(model, state, trace, market, memory, actions[index], setpoints[index])
        else:
            look_ahead(model, state, trace, market, memory)
            _describe(model, state, market, memory, values[index])
            held[index] = held_worth(model, state, market, memory)
