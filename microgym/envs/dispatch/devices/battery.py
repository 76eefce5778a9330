"""A battery in the merit order: the marginal value of its stored energy, and its offers."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from microgym.compiled.decorators import kernel_part, shared_part, vectorised_part
from microgym.data.arrays import Floats, Floats32, Ints
from microgym.data.clock import STEP_HOURS
from microgym.data.system.devices.battery import Battery
from microgym.envs.assembly.setup import Setup
from microgym.envs.dispatch.devices.store import (
    VALUE_SHARE,
    gained_value,
    move_back,
    start_span,
    value_at,
)
from microgym.envs.dispatch.hooks import OfferingKind
from microgym.envs.dispatch.offers import offer, start_at
from microgym.envs.dispatch.tables import N_LEVELS, NEAR, Market, Tables, read_curve
from microgym.envs.kernel.setpoints import action_entry


class Values(NamedTuple):
    """What the merit order keeps of the batteries."""

    slots: Ints
    shares: Floats  # (batteries,) its part of the storage that can reach its place
    energies_kwh: Floats  # (batteries, FAR and NEAR, levels) at which a kWh has each level's value
    readings: Floats  # scratch for `move_back`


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
    energies_kwh, readings = np.zeros((len(rows), 2, N_LEVELS)), np.zeros((3, 2 * N_LEVELS))
    return Values(slots, own_kw / (own_kw + others_kw), energies_kwh, readings)


@shared_part
def offer_held(tables: Tables, action: Floats, hours: float) -> None:
    """Offer the charging and discharging that each battery can sustain for `hours`."""
    model, state, _, market, memory = tables
    own = memory.devices.batteries
    for index, battery in enumerate(model.devices.batteries):
        into, out_of = battery.charge_efficiency, battery.discharge_efficiency
        stored_kwh = state.devices.batteries[index].stored_kwh
        energies_kwh = own.energies_kwh[index, NEAR]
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
    """Start a span of each one's values."""
    model, state, _, market, memory = tables
    for index, battery in enumerate(model.devices.batteries):
        spans_kwh = memory.devices.batteries.energies_kwh[index]
        start_span(market, battery, state.devices.batteries[index].initial_kwh, spans_kwh, span)


@kernel_part
def step_values_back(tables: Tables, span: int, period: tuple[int, int], curves_kw: Floats) -> None:
    """Move each one's values to the start of a period."""
    model, _, _, market, memory = tables
    own = memory.devices.batteries
    for index, battery in enumerate(model.devices.batteries):
        wear = battery.wear_cost + battery.wear_cost_quadratic * battery.power_kw / 2
        powers_kw = battery.power_kw, battery.max_charge_kw
        move_back(
            tables,
            own.energies_kwh[index, span],
            own.readings,
            period,
            curves_kw[market.place_of[battery.node]],
            (
                own.shares[index],
                *powers_kw,
                battery.discharge_efficiency,
                battery.charge_efficiency,
            ),
            (wear, memory.relief[battery.port], battery.leak),
            (battery.min_kwh, battery.max_kwh),
        )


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
        read_curve(market, own.energies_kwh[index, NEAR], held_kwh)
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
        value = value_at(market, own.energies_kwh[index, NEAR], battery.stored_kwh, False)
        out[own.slots[1] + index] = math.asinh(2 * (value / market.sizes[0].price - 1))


@kernel_part
def value_gains(tables: Tables, out: Floats) -> None:
    """Integrate each marginal value from the starting energy to the present one."""
    model, state, _, market, memory = tables
    for index, own in enumerate(state.devices.batteries):
        energies_kwh = memory.devices.batteries.energies_kwh[index, NEAR]
        gain = gained_value(market, energies_kwh, own.initial_kwh, own.stored_kwh)
        out[model.devices.batteries[index].node] += gain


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
