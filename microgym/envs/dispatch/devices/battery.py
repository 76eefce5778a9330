"""A battery in the merit order: the marginal value of its stored energy, and its offers."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from microgym.compiled.decorators import kernel_part, shared_part, vectorised_part
from microgym.data.arrays import Floats, Floats32, Ints
from microgym.data.clock import STEP_HOURS, STEPS_PER_HOUR
from microgym.data.system.devices.battery import Battery
from microgym.envs.assembly.setup import Setup
from microgym.envs.dispatch.hooks import OfferingKind
from microgym.envs.dispatch.offers import offer, start_at
from microgym.envs.dispatch.tables import FAR, N_LEVELS, NEAR, Market, Tables, read_curve
from microgym.envs.kernel.setpoints import action_entry

VALUE_SHARE = 0.5  # of the usual price: what an action of 1 adds to a stored kWh's value
_SPREAD = 1.22  # three equally likely cases this far apart have a standard deviation of 1


class Values(NamedTuple):
    """What the merit order keeps of the batteries."""

    slots: Ints
    shares: Floats  # (batteries,) its part of the storage that can reach its place
    energies_kwh: Floats  # (FAR and NEAR, batteries, levels) at which a kWh has each level's value
    readings: Floats  # (3 cases, giving and then taking at each level) scratch


def action_names(batteries: Sequence[Battery]) -> list[str]:
    """A shift of each one's marginal value. The same names observe those values."""
    return [f"{battery.name}.worth" for battery in batteries]


observation_names = action_names


def new_memory(setup: Setup, market: Market, slots: Ints) -> Values:
    """Batteries share the market's offers by power, as far as links let them compete."""
    rows, limit_kw = setup.models[0].devices.batteries, market.places["limit_kw"]
    own_kw, reach_kw = rows["power_kw"], limit_kw.copy()
    np.add.at(reach_kw, market.places["parent"].clip(0), limit_kw)
    others_kw = np.minimum(own_kw.sum() - own_kw, 2 * reach_kw[market.place_of[rows["node"]]])
    energies_kwh, readings = np.zeros((2, len(rows), N_LEVELS)), np.zeros((3, 2 * N_LEVELS))
    return Values(slots, own_kw / (own_kw + others_kw), energies_kwh, readings)


@shared_part
def value_at(market: Market, energies_kwh: Floats, stored_kwh: float, is_next: bool) -> float:
    """The marginal value of the last kWh in a battery, or if `is_next` of the next."""
    stored_kwh += 1e-6 if is_next else -1e-6
    low, high = 0, N_LEVELS - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if energies_kwh[middle] > stored_kwh else (low, middle)
    part = (energies_kwh[low] - stored_kwh) / max(energies_kwh[low] - energies_kwh[high], 1e-9)
    prices = market.prices
    value: float = prices[low] + min(max(part, 0.0), 1.0) * (prices[high] - prices[low])
    return value


@shared_part
def offer_held(tables: Tables, action: Floats, hours: float) -> None:
    """Offer the charging and discharging that each battery can sustain for `hours`."""
    model, state, _, market, memory = tables
    own = memory.devices.batteries
    for index, battery in enumerate(model.devices.batteries):
        into, out_of = battery.charge_efficiency, battery.discharge_efficiency
        stored_kwh = state.devices.batteries[index].stored_kwh
        energies_kwh = own.energies_kwh[NEAR, index]
        in_kw = min(battery.max_charge_kw, (battery.max_kwh - stored_kwh) / into / hours)
        out_kw = min(battery.power_kw, (stored_kwh - battery.min_kwh) * out_of / hours)
        if hours <= STEP_HOURS:
            last_kw = state.ports[battery.port].power_kw
            in_kw = min(in_kw, max(battery.ramp_kw - last_kw, 0.0))
            out_kw = min(out_kw, max(battery.ramp_kw + last_kw, 0.0))
        more = VALUE_SHARE * market.sizes[0].price * action_entry(action, own.slots[0] + index)
        fullest = more + value_at(market, energies_kwh, stored_kwh + in_kw * into * hours, False)
        above = more + value_at(market, energies_kwh, stored_kwh, True)
        below = more + value_at(market, energies_kwh, stored_kwh, False)
        emptiest = more + value_at(market, energies_kwh, stored_kwh - out_kw / out_of * hours, True)
        wear, slope = battery.wear_cost, 2 * battery.wear_cost_quadratic
        start_at(market, memory, battery.node, battery.port, -in_kw)
        relief = memory.relief[battery.port]
        charging, discharging = -wear - relief, wear - relief
        low, high = fullest * into + charging - slope * in_kw, above * into + charging
        offer(market, memory, battery.node, battery.port, low, high, in_kw)
        low, high = below / out_of + discharging, emptiest / out_of + discharging + slope * out_kw
        offer(market, memory, battery.node, battery.port, low, high, out_kw)


@kernel_part
def note_state(tables: Tables) -> None:
    """The stored energies."""
    for index, own in enumerate(tables.state.devices.batteries):
        tables.memory.schedule.stored_kwh[index] = own.stored_kwh


@kernel_part
def encode(tables: Tables, out: Floats) -> None:
    """Write each battery's cleared power as a share of its limit."""
    model, _, _, _, memory = tables
    for battery in model.devices.batteries:
        power_kw = memory.ports_kw[battery.port]
        out[battery.slot] = power_kw / (battery.power_kw if power_kw > 0 else battery.max_charge_kw)


@shared_part
def start_values(tables: Tables, span: int) -> None:
    """The far hours start from the final settlement, and the near hours from the far ones."""
    model, state, _, market, memory = tables
    energies_kwh = memory.devices.batteries.energies_kwh
    for index, battery in enumerate(model.devices.batteries):
        initial_kwh = state.devices.batteries[index].initial_kwh
        for level in range(N_LEVELS):
            value = market.prices[level]
            held_kwh = initial_kwh if value < battery.deficit_cost else battery.min_kwh
            held_kwh = battery.max_kwh if value < battery.surplus_value else held_kwh
            energies_kwh[span, index, level] = energies_kwh[FAR, index, level] if span else held_kwh


@vectorised_part
def step_values_back(tables: Tables, span: int, period: tuple[int, int], curves_kw: Floats) -> None:
    """Move the values from the end of a period of steps to its start, against its supply curves."""
    model, state, _, market, memory = tables
    own, prices = memory.devices.batteries, market.prices
    middle = (period[0] + period[1] - 1) // 2
    now = state.clock[0].step
    hour, lead = middle // STEPS_PER_HOUR % 24, (middle - now) // STEPS_PER_HOUR
    hours = (period[1] - period[0]) * STEP_HOURS
    error_kw = _SPREAD * market.load_error_kw[hour, lead]
    price_error = _SPREAD * market.price_error[hour, lead]
    for index, battery in enumerate(model.devices.batteries):
        curve_kw, share = curves_kw[market.place_of[battery.node]], own.shares[index]
        into, out_of = battery.charge_efficiency, battery.discharge_efficiency
        wear = battery.wear_cost + battery.wear_cost_quadratic * battery.power_kw / 2
        energies_kwh, relief = own.energies_kwh[span, index], memory.relief[battery.port]
        if battery.leak:  # a kWh is worth less before the period, as less of it will be left
            for level in range(N_LEVELS):
                own.readings[0, level] = prices[level] / (1 - battery.leak) ** (hours / STEP_HOURS)
            read_curve(market, energies_kwh, own.readings[0, :N_LEVELS])
            for level in range(N_LEVELS):
                energies_kwh[level] = own.readings[0, level]
        for case in range(3 if price_error else 1):
            shift, asked = (case - 1.0) * price_error + relief, own.readings[case]
            for level in range(N_LEVELS):
                asked[level] = prices[level] / out_of + wear - shift
            for level in range(N_LEVELS):
                asked[N_LEVELS + level] = prices[level] * into - wear - shift
            read_curve(market, curve_kw, asked)
        apart = 1 if price_error else 0
        low, middle_kw, high = own.readings[0], own.readings[apart], own.readings[2 * apart]
        out_kw, in_kw = battery.power_kw, battery.max_charge_kw
        min_kwh, max_kwh = battery.min_kwh, battery.max_kwh
        for level in range(N_LEVELS):
            limits, other = (share, out_kw, in_kw, out_of, into), N_LEVELS + level
            drawn_kw = _drawn(0.0, low[level], low[other], -error_kw, *limits)
            drawn_kw = _drawn(drawn_kw, middle_kw[level], middle_kw[other], 0.0, *limits)
            drawn_kw = _drawn(drawn_kw, high[level], high[other], error_kw, *limits)
            energy_kwh = energies_kwh[level] + drawn_kw * hours / 3
            energies_kwh[level] = min(max(energy_kwh, min_kwh), max_kwh)


@kernel_part
def _drawn(
    total_kw: float,
    giving_kw: float,
    taking_kw: float,
    more_kw: float,
    share: float,
    out_kw: float,
    in_kw: float,
    out_of: float,
    into: float,
) -> float:
    """Add what one case draws from store, from the net supply at its two prices."""
    total_kw += min(max(share * (more_kw - giving_kw), 0.0), out_kw) / out_of
    return total_kw - min(max(share * (taking_kw - more_kw), 0.0), in_kw) * into


@vectorised_part
def finish_values(tables: Tables) -> None:
    """Tabulate what the batteries would give for an hour at each price."""
    model, state, _, market, memory = tables
    own, prices, storage_kw = memory.devices.batteries, market.prices, memory.storage_kw
    held_kwh = own.readings[0]
    for index, battery in enumerate(model.devices.batteries):
        into, out_of = battery.charge_efficiency, battery.discharge_efficiency
        stored_kwh = state.devices.batteries[index].stored_kwh
        wear, out_kw, in_kw = battery.wear_cost, battery.power_kw, battery.max_charge_kw
        for level in range(N_LEVELS):
            held_kwh[level] = (prices[level] - wear) * out_of
        for level in range(N_LEVELS):
            held_kwh[N_LEVELS + level] = (prices[level] + wear) / into
        read_curve(market, own.energies_kwh[NEAR, index], held_kwh)
        for level in range(N_LEVELS):
            out_kwh, in_kwh = stored_kwh - held_kwh[level], held_kwh[N_LEVELS + level] - stored_kwh
            total_kw = storage_kw[level] + min(max(out_kwh * out_of, 0.0), out_kw)
            storage_kw[level] = total_kw - min(max(in_kwh / into, 0.0), in_kw)


@kernel_part
def describe(tables: Tables, out: Floats32) -> None:
    """Observe each marginal value."""
    _, state, _, market, memory = tables
    own = memory.devices.batteries
    for index, battery in enumerate(state.devices.batteries):
        value = value_at(market, own.energies_kwh[NEAR, index], battery.stored_kwh, False)
        out[own.slots[1] + index] = math.asinh(2 * (value / market.sizes[0].price - 1))


@kernel_part
def value_gains(tables: Tables, out: Floats) -> None:
    """Integrate each marginal value from the starting energy to the present one."""
    model, state, _, market, memory = tables
    own, prices = memory.devices.batteries, market.prices
    for index, battery in enumerate(state.devices.batteries):
        stored_kwh, initial_kwh = battery.stored_kwh, battery.initial_kwh
        energies_kwh, total = own.energies_kwh[NEAR, index], prices[0] * (stored_kwh - initial_kwh)
        for level in range(1, N_LEVELS):
            top_kwh = (energies_kwh[level - 1] + energies_kwh[level]) / 2
            gained_kwh = min(stored_kwh, top_kwh) - min(initial_kwh, top_kwh)
            total += (prices[level] - prices[level - 1]) * gained_kwh
        out[model.devices.batteries[index].node] += total


KIND = OfferingKind(
    action_names=action_names,
    observation_names=observation_names,
    new_memory=new_memory,
    note_state=note_state,
    offer_held=offer_held,
    encode=encode,
    start_values=start_values,
    step_values_back=step_values_back,
    finish_values=finish_values,
    describe=describe,
    value_gains=value_gains,
    n_offers=2,
)
