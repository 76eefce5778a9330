"""What stored energy and a generator's output are worth for the hours to come.

Both come from each spell's supply curve: how much more than its load the system would give at each
of a fixed set of prices.
"""

import math
from typing import Any

from microgym.compiled.decorators import kernel_part, shared_part
from microgym.data.arrays import Floats
from microgym.data.clock import STEP_HOURS, STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.data.uncertainty.traces import Trace
from microgym.envs.kernel.tables import Model, State
from microgym.envs.merit.offers import offer_generator, open_market, this_step
from microgym.envs.merit.tables import (
    HIGHEST_LEVEL,
    LOWEST_LEVEL,
    N_LEVELS,
    N_NEAR,
    Market,
    Memory,
)

_NEAR_HOURS = 3
_NEAR_STEPS = (2, 3, 4, 6, 9, 36)  # the lengths of the near spells
_RISK = 1.58  # likewise three cases of which the middle one is three times as likely
_EVERY = 3  # steps between looks at the near hours
_NEARLY_PU, _RELIEF_STEPS = 0.01, 8
_SPREAD = 1.22  # three equally likely cases this far apart have a standard deviation of 1


@kernel_part
def _read(market: Market, curve: Floats, price: float) -> float:
    level = price / (abs(price) + market.sizes[0].price)
    place = (level - LOWEST_LEVEL) * ((N_LEVELS - 1) / (HIGHEST_LEVEL - LOWEST_LEVEL))
    place = min(max(place, 0.0), N_LEVELS - 1.000001)
    at = int(place)
    value: float = curve[at] + (place - at) * (curve[at + 1] - curve[at])
    return value


@shared_part
def worth_at(market: Market, energies_kwh: Floats, stored_kwh: float, is_next: bool) -> float:
    """Of the last kWh in a battery, or if `is_next` of the next."""
    stored_kwh += 1e-6 if is_next else -1e-6
    low, high = 0, N_LEVELS - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if energies_kwh[middle] > stored_kwh else (low, middle)
    part = (energies_kwh[low] - stored_kwh) / max(energies_kwh[low] - energies_kwh[high], 1e-9)
    prices = market.prices
    worth: float = prices[low] + min(max(part, 0.0), 1.0) * (prices[high] - prices[low])
    return worth


@kernel_part
def held_worth(model: Model, state: State, market: Market, memory: Memory) -> float:
    """Of the energy that the batteries have gained since the start."""
    total, prices = 0.0, market.prices
    for index, battery in enumerate(model.batteries):
        stored_kwh, energies_kwh = state.stored_kwh[index], memory.near_kwh[index]
        total += prices[0] * (stored_kwh - battery.initial_kwh)
        for level in range(1, N_LEVELS):
            top_kwh = (energies_kwh[level - 1] + energies_kwh[level]) / 2
            gained_kwh = min(stored_kwh, top_kwh) - min(battery.initial_kwh, top_kwh)
            total += (prices[level] - prices[level - 1]) * gained_kwh
    return total


@kernel_part
def _relief(model: Model, state: State, market: Market, device: int) -> float:
    """What a kWh from a battery or generator saves in its feeder, at the last step's voltages."""
    index, own = market.feeds[device, 0], market.feeds[device, 1]
    if index < 0 or state.circuits[index].diverged:
        return 0.0
    circuit, buses, weight, rise_pu = model.circuits[index], state.buses, 0.0, 0.0
    lowest_pu = state.circuits[index].lowest_pu
    for bus in range(circuit.first_bus, circuit.last_bus):
        # Any bus that is nearly the lowest may be so after this step.
        nearness = math.exp((lowest_pu - buses[bus].voltage_pu) / _NEARLY_PU)
        weight, rise_pu = weight + nearness, rise_pu + nearness * market.rise_pu[device, bus]
    losses = 2 * (circuit.root_pu - buses[own].voltage_pu) * state.clock[0].buy_price
    relief: float = circuit.drop_cost * (lowest_pu < 1) * rise_pu / weight + losses
    return relief


@shared_part
def _tabulate(market: Market, memory: Memory, curves_kw: Floats) -> None:
    """The offers' net supply at each level, as far as links bring it to each place."""
    below_kw, prices = memory.below_kw, market.prices
    for index, node in enumerate(memory.nodes):
        for level in range(N_LEVELS):
            below_kw[index, level] = node.base_kw
    for at in range(memory.status[0].n_offers):
        each = memory.offers[at]
        own_kw, low, per_price, size_kw = (
            below_kw[each.node],
            each.low,
            each.per_price,
            each.size_kw,
        )
        for level in range(N_LEVELS):
            own_kw[level] += size_kw * min(max((prices[level] - low) * per_price, 0.0), 1.0)
    for index in range(len(memory.nodes) - 1, 0, -1):
        parent, limit_kw = market.places[index].parent, market.places[index].limit_kw
        for level in range(N_LEVELS if parent >= 0 else 0):
            below_kw[parent, level] += min(max(below_kw[index, level], -limit_kw), limit_kw)
    for index, place in enumerate(market.places):
        parent, limit_kw = max(place.parent, 0), place.limit_kw
        for level in range(N_LEVELS):
            own = below_kw[index, level]
            others_kw = curves_kw[parent, level] - min(max(own, -limit_kw), limit_kw)
            curves_kw[index, level] = own + min(max(others_kw, -limit_kw), limit_kw)


@shared_part
def _step_back(
    model: Model,
    state: State,
    trace: Trace,
    market: Market,
    memory: Memory,
    spell: tuple[int, int],
    curves_kw: Floats,
    energies_kwh: Floats,
) -> None:
    """Move the batteries' worth from the end of a spell of steps to its start."""
    middle, now = (spell[0] + spell[1] - 1) // 2, state.clock[0].step
    open_market(model, state, trace, market, memory, middle, 1.0, 1.0)
    for index, unit in enumerate(model.generators):
        if state.units[index].available:
            relief = memory.relief[len(model.batteries) + index]
            if unit.on_slot < 0 or middle // STEPS_PER_HOUR == now // STEPS_PER_HOUR:
                is_on = state.units[index].on
                offer_generator(
                    market, memory, unit, unit.min_kw * is_on, unit.max_kw * is_on, -relief
                )
            else:
                offer_generator(
                    market, memory, unit, 0.0, unit.max_kw, unit.no_load_cost / unit.max_kw - relief
                )
    _tabulate(market, memory, curves_kw)
    hour, lead = middle // STEPS_PER_HOUR % 24, (middle - now) // STEPS_PER_HOUR
    hours = (spell[1] - spell[0]) * STEP_HOURS
    error_kw = _SPREAD * market.load_error_kw[hour, lead]
    price_error = _SPREAD * market.price_error[hour, lead]
    for index, battery in enumerate(model.batteries):
        curve_kw, share = curves_kw[market.place_of[battery.node]], market.shares[index]
        into, out_of = battery.charge_efficiency, battery.discharge_efficiency
        wear = battery.wear_cost + battery.wear_cost_quadratic * battery.power_kw / 2
        for level in range(N_LEVELS):
            worth, drawn_kw = market.prices[level], 0.0
            for case in (-1.0, 0.0, 1.0):
                shift, more_kw = case * price_error + memory.relief[index], case * error_kw
                lack_kw = more_kw - _read(market, curve_kw, worth / out_of + wear - shift)
                spare_kw = _read(market, curve_kw, worth * into - wear - shift) - more_kw
                drawn_kw += min(max(share * lack_kw, 0.0), battery.power_kw) / out_of
                drawn_kw -= min(max(share * spare_kw, 0.0), battery.max_charge_kw) * into
            energy_kwh = energies_kwh[index, level] + drawn_kw * hours / 3
            energies_kwh[index, level] = min(max(energy_kwh, battery.min_kwh), battery.max_kwh)


@kernel_part
def _settle(model: Model, market: Market, energies_kwh: Floats) -> None:
    for index, battery in enumerate(model.batteries):
        for level in range(N_LEVELS):
            worth = market.prices[level]
            held_kwh = battery.initial_kwh if worth < battery.deficit_cost else battery.min_kwh
            energies_kwh[index, level] = (
                battery.max_kwh if worth < battery.surplus_value else held_kwh
            )


@kernel_part
def _tabulate_storage(model: Model, state: State, market: Market, memory: Memory) -> None:
    for level in range(N_LEVELS):
        memory.storage_kw[level] = 0.0
    for index, battery in enumerate(model.batteries):
        into, out_of = battery.charge_efficiency, battery.discharge_efficiency
        stored_kwh, energies_kwh = state.stored_kwh[index], memory.near_kwh[index]
        for level in range(N_LEVELS):
            price = market.prices[level]
            out_kwh = stored_kwh - _read(market, energies_kwh, (price - battery.wear_cost) * out_of)
            in_kwh = _read(market, energies_kwh, (price + battery.wear_cost) / into) - stored_kwh
            memory.storage_kw[level] += min(max(out_kwh * out_of, 0.0), battery.power_kw)
            memory.storage_kw[level] -= min(max(in_kwh / into, 0.0), battery.max_charge_kw)


@kernel_part
def _left_kw(
    market: Market, memory: Memory, curve_kw: Floats, unit: Any, extra: float, level: int
) -> float:
    """The net supply of all but one generator."""
    over = market.prices[level] - unit.fuel_cost - unit.maintenance_cost - extra
    own_kw = over / max(2 * unit.fuel_cost_quadratic, 1e-12)
    own_kw = min(max(own_kw, 0.0 if unit.on_slot >= 0 else unit.min_kw), unit.max_kw)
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
    """What a generator's next kWh would save in a spell, less its cost."""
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
def _pull(
    state: State, market: Market, memory: Memory, unit: Any, relief: float, sign: float
) -> float:
    """The most that a kWh's head start would save, if it ramped one way at full speed from now."""
    now, place = state.clock[0].step, market.place_of[unit.node]
    ramp_kw, best, total = unit.rise_kw if sign > 0 else -unit.fall_kw, 0.0, 0.0
    last_kw = state.ports[unit.port].power_kw
    n_steps = ((unit.max_kw if sign > 0 else unit.min_kw) - last_kw) / ramp_kw
    for spell in range(memory.status[0].n_near):
        first = memory.spell_steps[spell] - now
        last = min(memory.spell_steps[spell + 1] - now, n_steps)
        if last <= first:
            break
        middle = (memory.spell_steps[spell] + memory.spell_steps[spell + 1] - 1) // 2
        is_later = unit.on_slot >= 0 and middle // STEPS_PER_HOUR > now // STEPS_PER_HOUR
        extra = unit.no_load_cost / unit.max_kw * is_later
        power_kw = last_kw + ramp_kw * (first + last - 1) / 2
        curve_kw = memory.curves_kw[spell, place]
        lead = (middle - now) // STEPS_PER_HOUR
        error_kw = _RISK * market.load_error_kw[middle // STEPS_PER_HOUR % 24, lead]
        for weight, more_kw in ((0.2, -error_kw), (0.6, 0.0), (0.2, error_kw)):
            margin = relief + _margin(
                market, memory, curve_kw, unit, extra - relief, power_kw, more_kw
            )
            total += sign * (last - first) * weight * margin
        best = max(best, total)
    return best


@shared_part
def look_ahead(model: Model, state: State, trace: Trace, market: Market, memory: Memory) -> None:
    """Work back from the end of the horizon: on the hour, and for the near hours at every step."""
    now, status = this_step(state), memory.status[0]
    mark = now - now % STEPS_PER_HOUR
    end = min(mark + STEPS_PER_DAY, len(trace.actual))
    far = min(mark + _NEAR_HOURS * STEPS_PER_HOUR, end)
    is_new, status.step = now == 0 or status.step != now, now
    for device in range(len(memory.relief) if is_new else 0):
        # A running mean, or the lowest bus and the devices that serve it would chase each other.
        latest, last = _relief(model, state, market, device), memory.relief[device]
        memory.relief[device] = last + (latest - last) / min(now + 1, _RELIEF_STEPS)
    if now % _EVERY and status.hour == mark and now < end - STEPS_PER_HOUR:
        return
    if now == mark or status.hour != mark:
        status.hour = mark
        _settle(model, market, memory.far_kwh)
        for first in range(end - STEPS_PER_HOUR, far - 1, -STEPS_PER_HOUR):
            spell, curves_kw = (first, first + STEPS_PER_HOUR), memory.curves_kw[N_NEAR]
            _step_back(model, state, trace, market, memory, spell, curves_kw, memory.far_kwh)
    starts, status.n_near = memory.spell_steps, 0
    starts[0] = now + 1
    while starts[status.n_near] < far:
        first = starts[status.n_near]
        # Tariffs and nominations change on the hour, so a spell does not cross one.
        last = min(
            first + _NEAR_STEPS[status.n_near], first - first % STEPS_PER_HOUR + STEPS_PER_HOUR
        )
        status.n_near += 1
        starts[status.n_near] = far if status.n_near == N_NEAR else last
    for index in range(len(model.batteries)):
        for level in range(N_LEVELS):
            memory.near_kwh[index, level] = memory.far_kwh[index, level]
    for at in range(status.n_near - 1, -1, -1):
        spell, curves_kw = (starts[at], starts[at + 1]), memory.curves_kw[at]
        _step_back(model, state, trace, market, memory, spell, curves_kw, memory.near_kwh)
    _tabulate_storage(model, state, market, memory)
    for index, unit in enumerate(model.generators):
        memory.pull[index] = 0.0
        if state.units[index].on:
            relief = memory.relief[len(model.batteries) + index]
            up, down = (
                _pull(state, market, memory, unit, relief, 1.0),
                _pull(state, market, memory, unit, relief, -1.0),
            )
            memory.pull[index] = up - down
