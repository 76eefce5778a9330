"""A generator in the merit order: its offers, its commitment, and the value of ramping early."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from microgym.compiled.decorators import kernel_part, shared_part
from microgym.data.arrays import Flags, Floats, Floats32, Ints
from microgym.data.clock import STEPS_PER_HOUR
from microgym.data.system.devices.generator import Generator
from microgym.envs.assembly.setup import Setup
from microgym.envs.dispatch import hooks
from microgym.envs.dispatch.commitment import is_awaited, leads, pays_to_run
from microgym.envs.dispatch.hooks import OfferingKind
from microgym.envs.dispatch.offers import clear, offer, open_market, start_at, this_step
from microgym.envs.dispatch.tables import N_LEVELS, Market, Memory, Tables
from microgym.envs.kernel.devices.generator import can_switch, next_step
from microgym.envs.kernel.setpoints import action_entry
from microgym.envs.kernel.tables import State

# What an action of 1 adds, as a share of the usual price: to the value of output, times the root of
# the steps that a full ramp takes; and to the value of an hour of running, for each kW of its size.
OUTPUT_SHARE, RUNNING_SHARE = 0.5, 0.2
_COMMIT_HOURS = 4  # how far ahead a start or a stop is weighed
_MIDDLE = STEPS_PER_HOUR // 2  # the step that stands for an hour
# Commitment weighs the forecast and a bad case: weight, factor on load, factor on renewables.
CASES = ((0.8, 1.0, 1.0), (0.2, 1.15, 0.6))
_RISK = 1.58  # three cases this far apart, weighted 1:3:1, have a standard deviation of 1


class Values(NamedTuple):
    """What the merit order keeps of the generators."""

    slots: Ints
    running_slots: Ints  # (generators,) of its action on running, if it has one
    ramp_value: Floats  # (generators,) the marginal value of output now, for the ramps to come
    wanted: Flags  # (generators,) whether it is to run in this hour
    costs: Floats  # (with and without a unit, hours weighed for commitment)


def action_names(units: Sequence[Generator]) -> list[str]:
    """A shift of the value of each one's output, and then of running, where that is a decision."""
    running = [f"{unit.name}.running" for unit in units if unit.committable]
    return [f"{unit.name}.output" for unit in units] + running


def observation_names(units: Sequence[Generator]) -> list[str]:
    """The marginal value of each one's output."""
    return [f"{unit.name}.pull" for unit in units]


def new_memory(setup: Setup, market: Market, slots: Ints) -> Values:
    """No unit is wanted until the first commitment."""
    count = len(is_free := setup.models[0].devices.generators["committable"])
    running_slots, costs = slots[0] + count + is_free.cumsum() - 1, np.zeros((2, _COMMIT_HOURS))
    return Values(slots, running_slots, np.zeros(count), np.zeros(count, bool), costs)


@kernel_part
def _offer(
    market: Market, memory: Memory, unit: Any, low_kw: float, high_kw: float, extra: float
) -> None:
    price, slope = unit.fuel_cost + unit.maintenance_cost + extra, 2 * unit.fuel_cost_quadratic
    start_at(market, memory, unit.node, unit.port, low_kw)
    low, high = price + slope * low_kw, price + slope * high_kw
    offer(market, memory, unit.node, unit.port, low, high, high_kw - low_kw)


@kernel_part
def offer_step(tables: Tables, action: Floats) -> None:
    """Offer the output that each unit can reach in this step."""
    model, state, _, market, memory = tables
    own = memory.devices.generators
    for index, unit in enumerate(model.devices.generators):
        last_kw, status = state.ports[unit.port].power_kw, state.devices.generators[index]
        is_free = can_switch(
            unit, this_step(state), status.on, status.starting, status.locked_steps
        )
        _, low_kw, high_kw = next_step(unit, last_kw, status.on, own.wanted[index], is_free, 0.0)
        more = (
            OUTPUT_SHARE * market.sizes[0].price * math.sqrt(max(unit.max_kw / unit.rise_kw, 1.0))
        )
        more = more * action_entry(action, own.slots[0] + index) + memory.relief[unit.port]
        _offer(market, memory, unit, low_kw, high_kw, -own.ramp_value[index] - more)


@kernel_part
def offer_period(tables: Tables, step: int) -> None:
    """Offer each unit as it is committed in this hour, and at its full-load cost in later ones."""
    model, state, _, market, memory = tables
    is_soon = step // STEPS_PER_HOUR == state.clock[0].step // STEPS_PER_HOUR
    for index, unit in enumerate(model.devices.generators):
        status, relief = state.devices.generators[index], memory.relief[unit.port]
        if status.available and (is_soon or not unit.committable):
            _offer(market, memory, unit, unit.min_kw * status.on, unit.max_kw * status.on, -relief)
        elif status.available:
            _offer(market, memory, unit, 0.0, unit.max_kw, unit.no_load_cost / unit.max_kw - relief)


@shared_part
def _weigh_hours(tables: Tables, action: Floats, lead: int, costs: Floats) -> None:
    """The cost of each hour from the step `lead` ahead, with the generators that are wanted."""
    model, state, _, market, memory = tables
    for hour in range(_COMMIT_HOURS):
        step, costs[hour] = this_step(state) + hour * STEPS_PER_HOUR + lead, 0.0
        for weight, load_factor, plant_factor in CASES:
            if step < state.clock[0].n_steps:
                open_market(tables, step, load_factor, plant_factor)
                hooks.offer_held(tables, action, _COMMIT_HOURS / 2)
                for index, unit in enumerate(model.devices.generators):
                    if memory.devices.generators.wanted[index]:
                        relief = memory.relief[unit.port]
                        _offer(market, memory, unit, unit.min_kw, unit.max_kw, -relief)
                        price = unit.fuel_cost + unit.maintenance_cost - relief
                        idling = (price + unit.fuel_cost_quadratic * unit.min_kw) * unit.min_kw
                        costs[hour] += weight * (unit.no_load_cost + idling)
                costs[hour] += weight * clear(market, memory)


@shared_part
def _commit(tables: Tables, action: Floats, is_new_hour: bool) -> None:
    model, state, _, market, memory = tables
    own, units, statuses = (
        memory.devices.generators,
        model.devices.generators,
        state.devices.generators,
    )
    for index, status in enumerate(statuses):
        if is_new_hour or units[index].is_prompt:
            is_free = status.available and status.locked_steps == 0
            own.wanted[index] = status.on or status.starting or is_free
    is_weighed = False
    for turn in range(len(units) - 1, -1, -1):
        index = units[turn].by_merit
        unit, status = units[index], statuses[index]
        is_free = unit.committable and status.available and status.locked_steps == 0
        if status.starting or not (is_free and (is_new_hour or unit.is_prompt)):
            continue
        bonus = RUNNING_SHARE * market.sizes[0].price * unit.max_kw
        bonus *= action_entry(action, own.running_slots[index])
        pays = False
        for lead in leads(unit, status.on) if unit.is_prompt else range(_MIDDLE, _MIDDLE + 1, 1):
            if not pays:
                own.wanted[index] = True
                if unit.is_prompt or not is_weighed:
                    _weigh_hours(tables, action, lead, own.costs[0])
                own.wanted[index] = False
                _weigh_hours(tables, action, lead, own.costs[1])
                pays = pays_to_run(unit, own.costs[0], own.costs[1], bonus, status.on)
        own.wanted[index], is_weighed = pays, not unit.is_prompt
        for hour in range(_COMMIT_HOURS * (not pays)):
            own.costs[0, hour] = own.costs[1, hour]
    if is_awaited(units, statuses["on"], own.wanted):
        for index, status in enumerate(statuses):
            own.wanted[index] |= status.on and units[index].is_prompt


@kernel_part
def commit(tables: Tables, action: Floats) -> None:
    """Start with all that can run, and drop those that do not pay, dearest first."""
    is_due = is_new_hour = this_step(tables.state) % STEPS_PER_HOUR == 0
    for unit in tables.model.devices.generators:
        is_due |= unit.is_prompt
    if is_due:
        _commit(tables, action, is_new_hour)


@kernel_part
def encode(tables: Tables, out: Floats) -> None:
    """Write each unit's cleared output, and whether it is to run."""
    model, _, _, _, memory = tables
    for index, unit in enumerate(model.devices.generators):
        span_kw = max(unit.max_kw - unit.min_kw, 1e-9)
        out[unit.slot] = max(2 * (memory.ports_kw[unit.port] - unit.min_kw) / span_kw - 1, -1.0)
        if unit.committable:
            out[unit.slot + 1] = 1.0 if memory.devices.generators.wanted[index] else -1.0


@kernel_part
def _left_kw(
    market: Market, memory: Memory, curve_kw: Floats, unit: Any, extra: float, level: int
) -> float:
    """The net supply of all but one generator."""
    over = market.prices[level] - unit.fuel_cost - unit.maintenance_cost - extra
    own_kw = over / max(2 * unit.fuel_cost_quadratic, 1e-12)
    own_kw = min(max(own_kw, 0.0 if unit.committable else unit.min_kw), unit.max_kw)
    left_kw: float = curve_kw[level] + memory.storage_kw[level] - own_kw
    return left_kw


@shared_part
def _margin(
    market: Market,
    memory: Memory,
    curve_kw: Floats,
    unit: Any,
    extra: float,
    power_kw: float,
    more_kw: float,
) -> float:
    """What a generator's next kWh would save in a period, less its cost."""
    low, high = 0, N_LEVELS - 1
    while high - low > 1:
        middle = (low + high) // 2
        is_short = _left_kw(market, memory, curve_kw, unit, extra, middle) + power_kw < more_kw
        low, high = (middle, high) if is_short else (low, middle)
    below_kw = _left_kw(market, memory, curve_kw, unit, extra, low)
    rise_kw = _left_kw(market, memory, curve_kw, unit, extra, high) - below_kw
    part = min(max((more_kw - power_kw - below_kw) / max(rise_kw, 1e-9), 0.0), 1.0)
    price = market.prices[low] + part * (market.prices[high] - market.prices[low])
    over = price - unit.fuel_cost - unit.maintenance_cost
    margin: float = over - 2 * unit.fuel_cost_quadratic * power_kw
    return margin


@kernel_part
def _ramp_value(
    state: State, market: Market, memory: Memory, unit: Any, relief: float, sign: float
) -> float:
    """The most that a kWh's head start would save, if it ramped one way at full speed from now."""
    now, place = state.clock[0].step, market.place_of[unit.node]
    ramp_kw, best, total = unit.rise_kw if sign > 0 else -unit.fall_kw, 0.0, 0.0
    last_kw = state.ports[unit.port].power_kw
    n_steps = ((unit.max_kw if sign > 0 else unit.min_kw) - last_kw) / ramp_kw
    for period in range(memory.status[0].n_near):
        first = memory.period_steps[period] - now
        last = min(memory.period_steps[period + 1] - now, n_steps)
        if last <= first:
            break
        middle = (memory.period_steps[period] + memory.period_steps[period + 1] - 1) // 2
        is_later = unit.committable and middle // STEPS_PER_HOUR > now // STEPS_PER_HOUR
        extra = unit.no_load_cost / unit.max_kw * is_later
        power_kw = last_kw + ramp_kw * (first + last - 1) / 2
        curve_kw = memory.curves_kw[period, place]
        lead = (middle - now) // STEPS_PER_HOUR
        error_kw = _RISK * market.load_error_kw[middle // STEPS_PER_HOUR % 24, lead]
        for weight, more_kw in ((0.2, -error_kw), (0.6, 0.0), (0.2, error_kw)):
            margin = relief + _margin(
                market, memory, curve_kw, unit, extra - relief, power_kw, more_kw
            )
            total += sign * (last - first) * weight * margin
        best = max(best, total)
    return best


@kernel_part
def finish_values(tables: Tables) -> None:
    """Value a head start for each running unit: that of ramping up, less that of ramping down."""
    model, state, _, market, memory = tables
    for index, unit in enumerate(model.devices.generators):
        value, relief = 0.0, memory.relief[unit.port]
        for sign in (1.0, -1.0):
            if state.devices.generators[index].on:
                value += sign * _ramp_value(state, market, memory, unit, relief, sign)
        memory.devices.generators.ramp_value[index] = value


@kernel_part
def describe(tables: Tables, out: Floats32) -> None:
    """Observe the marginal value of each unit's output."""
    _, _, _, market, memory = tables
    own = memory.devices.generators
    for index, value in enumerate(own.ramp_value):
        out[own.slots[1] + index] = math.asinh(value / market.sizes[0].price) / 2


KIND = OfferingKind(
    action_names=action_names,
    observation_names=observation_names,
    new_memory=new_memory,
    commit=commit,
    offer_step=offer_step,
    encode=encode,
    offer_period=offer_period,
    finish_values=finish_values,
    describe=describe,
    n_offers=1,
)
