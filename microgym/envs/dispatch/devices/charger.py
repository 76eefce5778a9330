"""A charger in the merit order: it bids by the schedule."""

import math
from collections.abc import Sequence

from microgym.compiled.decorators import kernel_part, shared_part
from microgym.data.arrays import Floats, Floats32
from microgym.data.system.devices.charger import Charger
from microgym.envs.dispatch.hooks import OfferingKind
from microgym.envs.dispatch.offers import offer, start_at, this_step
from microgym.envs.dispatch.schedule.bids import bid_kw, duty_kw, planned_kw
from microgym.envs.dispatch.schedule.tables import EXTRA, N_BIDS, PLANNED, URGENT
from microgym.envs.dispatch.tables import Tables
from microgym.envs.kernel.setpoints import action_entry

VALUE_SHARE = 0.5  # of the usual price: what an action of 1 adds to a car's bids


def action_names(chargers: Sequence[Charger]) -> list[str]:
    """A shift of what a kWh is worth to each one's car. The same names observe those values."""
    return [f"{charger.name}.worth" for charger in chargers]


observation_names = action_names


@kernel_part
def note_state(tables: Tables) -> None:
    """The cars that are plugged in."""
    for index, own in enumerate(tables.state.devices.chargers):
        car = tables.memory.schedule.cars[index]
        car.need_kwh, car.most_need_kwh, car.steps_left = (
            own.need_kwh,
            own.most_need_kwh,
            own.steps_left,
        )


@kernel_part
def offer_forecast(tables: Tables, step: int, load_factor: float, plant_factor: float) -> None:
    """In later steps, the planned charging is a load."""
    model, state, _, market, memory = tables
    for index, charger in enumerate(model.devices.chargers):
        if step > this_step(state):
            power_kw = planned_kw(memory.schedule, index, step - this_step(state))
            start_at(market, memory, charger.node, charger.port, -power_kw)


@shared_part
def offer_bids(tables: Tables, index: int, more: float) -> None:
    """Enter one car's bids for the coming step, each `more` higher."""
    model, _, _, market, memory = tables
    charger, bids = model.devices.chargers[index], memory.schedule.bids[index]
    start_at(market, memory, charger.node, charger.port, -bid_kw(memory.schedule, index))
    for at in range(N_BIDS):
        price = bids[at].price + more * (at != URGENT)
        offer(market, memory, charger.node, charger.port, price, price, bids[at].size_kw)


@kernel_part
def offer_step(tables: Tables, action: Floats) -> None:
    """Enter the cars' bids."""
    model, _, _, market, memory = tables
    for index in range(len(model.devices.chargers)):
        shift = action_entry(action, memory.devices.chargers[0] + index)
        offer_bids(tables, index, VALUE_SHARE * market.sizes[0].price * shift)


@kernel_part
def encode(tables: Tables, out: Floats) -> None:
    """Write each cleared power as its distance from full charging."""
    model, state, _, _, memory = tables
    status = memory.status[0]
    status.owed_kw *= state.clock[0].step > 0
    for index, charger in enumerate(model.devices.chargers):
        car, cleared_kw = state.devices.chargers[index], memory.ports_kw[charger.port]
        power_kw = duty_kw(charger, car.need_kwh, car.steps_left, cleared_kw, status.owed_kw)
        status.owed_kw = max(status.owed_kw + power_kw - cleared_kw, 0.0)
        out[charger.slot] = (power_kw + charger.power_kw) / (
            charger.power_kw + charger.discharge_kw
        )


@kernel_part
def describe(tables: Tables, out: Floats32) -> None:
    """Observe what its planned charging is worth to each car."""
    _, _, _, market, memory = tables
    for index, car in enumerate(memory.schedule.cars):
        value = memory.schedule.bids[index, PLANNED].price / market.sizes[0].price
        out[memory.devices.chargers[1] + index] = math.asinh(2 * (value - 1)) * (car.need_kwh > 0)


@kernel_part
def value_gains(tables: Tables, out: Floats) -> None:
    """What a car still needs counts against it, at what its last kWh would cost."""
    model, state, _, _, memory = tables
    for index, own in enumerate(state.devices.chargers):
        out[model.devices.chargers[index].node] -= (
            memory.schedule.bids[index, EXTRA].price * own.need_kwh
        )


KIND = OfferingKind(
    action_names=action_names,
    observation_names=observation_names,
    note_state=note_state,
    offer_forecast=offer_forecast,
    offer_step=offer_step,
    encode=encode,
    describe=describe,
    value_gains=value_gains,
    n_offers=N_BIDS,
)
