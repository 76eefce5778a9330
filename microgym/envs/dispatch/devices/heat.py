"""A heat pump in the merit order.

In later steps it is a load that covers its demand. Its store is valued as a battery on top of that,
which discharges by turning the pump down, and charges by turning it up.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from microgym.compiled.decorators import kernel_part, shared_part
from microgym.data.arrays import Floats, Floats32, Ints
from microgym.data.clock import STEP_HOURS
from microgym.data.system.devices.heat import Heat
from microgym.envs.assembly.setup import Setup
from microgym.envs.dispatch.devices.store import (
    VALUE_SHARE,
    gained_value,
    move_back,
    start_span,
    value_at,
)
from microgym.envs.dispatch.hooks import OfferingKind
from microgym.envs.dispatch.offers import offer, start_at, this_step
from microgym.envs.dispatch.tables import N_LEVELS, NEAR, Market, Tables
from microgym.envs.kernel.devices.heat import outlook, pump_kw
from microgym.envs.kernel.setpoints import action_entry


class Values(NamedTuple):
    """What the merit order keeps of the heat stores."""

    slots: Ints
    energies_kwh: Floats  # (heat stores, FAR and NEAR, levels)
    readings: Floats  # scratch for `move_back`


def action_names(stores: Sequence[Heat]) -> list[str]:
    """A shift of what a kWh for each pump is worth. The same names observe those values."""
    return [f"{heat.name}.worth" for heat in stores]


def new_memory(setup: Setup, market: Market, slots: Ints) -> Values:
    """With no values yet."""
    energies_kwh = np.zeros((len(setup.layout.heat_stores), 2, N_LEVELS))
    return Values(slots, energies_kwh, np.zeros((3, 2 * N_LEVELS)))


@kernel_part
def _load_kw(tables: Tables, heat: Any, step: int) -> float:
    return pump_kw(heat, 0.0, *outlook(tables.model, tables.state, tables.trace, heat, step))


@kernel_part
def add_loads(tables: Tables, step: int, share: float, out_kw: Floats) -> None:
    """Add a share of what each pump needs for its demand."""
    for heat in tables.model.devices.heat_stores:
        out_kw[tables.market.place_of[heat.node]] += share * _load_kw(tables, heat, step)


@kernel_part
def offer_forecast(tables: Tables, step: int, load_factor: float, plant_factor: float) -> None:
    """Enter what each pump needs for its demand."""
    for heat in tables.model.devices.heat_stores:
        start_at(tables.market, tables.memory, heat.node, heat.port, -_load_kw(tables, heat, step))


@shared_part
def open_step(tables: Tables, index: int) -> tuple[float, float, float, float]:
    """Start a pump at the most that it can take in this step, in place of its forecast load.

    Returns that power, the least that keeps the reserve, the level with no pumping, and the COP.
    """
    model, state, trace, market, memory = tables
    heat, stored_kwh = model.devices.heat_stores[index], state.devices.heat_stores[index].stored_kwh
    demand_kw, cop = outlook(model, state, trace, heat, this_step(state))
    most_kw = pump_kw(heat, heat.max_kwh - stored_kwh, demand_kw, cop)
    start_at(market, memory, heat.node, heat.port, pump_kw(heat, 0.0, demand_kw, cop) - most_kw)
    least_kw = pump_kw(heat, heat.reserve_kwh - stored_kwh, demand_kw, cop)
    return most_kw, least_kw, stored_kwh - demand_kw * STEP_HOURS, cop


@kernel_part
def offer_reserve(tables: Tables, heat: Any, least_kw: float, cop: float) -> None:
    """What keeps the reserve is worth as much as the demand."""
    price = heat.unmet_cost * cop
    offer(tables.market, tables.memory, heat.node, heat.port, price, price, least_kw)


@shared_part
def offer_step(tables: Tables, action: Floats) -> None:
    """Offer to pump less, at the value of the heat that is then not stored."""
    model, _, _, market, memory = tables
    own = memory.devices.heat_stores
    for index, heat in enumerate(model.devices.heat_stores):
        most_kw, least_kw, idle_kwh, cop = open_step(tables, index)
        more = VALUE_SHARE * market.sizes[0].price * action_entry(action, own.slots[0] + index)
        energies_kwh, per_kw = own.energies_kwh[index, NEAR], cop * STEP_HOURS
        low = more + cop * value_at(market, energies_kwh, idle_kwh + per_kw * most_kw, False)
        high = more + cop * value_at(market, energies_kwh, idle_kwh + per_kw * least_kw, True)
        offer(market, memory, heat.node, heat.port, low, high, most_kw - least_kw)
        offer_reserve(tables, heat, least_kw, cop)


@kernel_part
def encode(tables: Tables, out: Floats) -> None:
    """Write each cleared power as its distance from full power, and aim at a full store."""
    for heat in tables.model.devices.heat_stores:
        out[heat.slot] = 1 + tables.memory.ports_kw[heat.port] / heat.pump_kw
        out[heat.slot + 1] = 1.0


@shared_part
def start_values(tables: Tables, span: int) -> None:
    """Start a span of each one's values."""
    model, state, _, market, memory = tables
    for index, heat in enumerate(model.devices.heat_stores):
        spans_kwh = memory.devices.heat_stores.energies_kwh[index]
        start_span(market, heat, state.devices.heat_stores[index].initial_kwh, spans_kwh, span)


@kernel_part
def step_values_back(tables: Tables, span: int, period: tuple[int, int], curves_kw: Floats) -> None:
    """Move each one's values to the start of a period. Demand beyond the pump drains the store."""
    model, state, trace, market, memory = tables
    own = memory.devices.heat_stores
    for index, heat in enumerate(model.devices.heat_stores):
        demand_kw, cop = outlook(model, state, trace, heat, (period[0] + period[1] - 1) // 2)
        load_kw, energies_kwh = pump_kw(heat, 0.0, demand_kw, cop), own.energies_kwh[index, span]
        drained_kwh = (demand_kw - cop * load_kw) * (period[1] - period[0]) * STEP_HOURS
        for level in range(N_LEVELS):
            energies_kwh[level] += drained_kwh * (market.prices[level] < heat.unmet_cost)
        move_back(
            tables,
            energies_kwh,
            own.readings,
            period,
            curves_kw[market.place_of[heat.node]],
            (1.0, load_kw, heat.pump_kw - load_kw, 1 / cop, cop),
            (0.0, 0.0, heat.leak),
            (heat.reserve_kwh, heat.max_kwh),
        )


@kernel_part
def describe(tables: Tables, out: Floats32) -> None:
    """Observe what a kWh for each pump is worth."""
    model, state, trace, market, memory = tables
    own = memory.devices.heat_stores
    for index, heat in enumerate(model.devices.heat_stores):
        stored_kwh = state.devices.heat_stores[index].stored_kwh
        value = value_at(market, own.energies_kwh[index, NEAR], stored_kwh, True)
        value *= outlook(model, state, trace, heat, this_step(state))[1]
        out[own.slots[1] + index] = math.asinh(2 * (value / market.sizes[0].price - 1))


@kernel_part
def value_gains(tables: Tables, out: Floats) -> None:
    """Add what each level has gained in value."""
    model, state, _, market, memory = tables
    for index, own in enumerate(state.devices.heat_stores):
        heat = model.devices.heat_stores[index]
        energies_kwh = memory.devices.heat_stores.energies_kwh[index, NEAR]
        levels_kwh = max(own.initial_kwh, heat.reserve_kwh), max(own.stored_kwh, heat.reserve_kwh)
        out[heat.node] += gained_value(market, energies_kwh, *levels_kwh)


KIND = OfferingKind(
    action_names=action_names,
    observation_names=action_names,
    new_memory=new_memory,
    add_loads=add_loads,
    offer_forecast=offer_forecast,
    offer_step=offer_step,
    encode=encode,
    start_values=start_values,
    step_values_back=step_values_back,
    describe=describe,
    value_gains=value_gains,
    n_offers=2,
)
