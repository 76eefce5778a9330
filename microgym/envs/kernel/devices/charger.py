"""A charger in the simulator: the car that is plugged in, and the energy that it still needs."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import pandas as pd

from microgym.compiled.decorators import compiled, kernel_part, record_type, signed
from microgym.data.arrays import Floats, Floats32, Ints, Records
from microgym.data.clock import STEP_HOURS, STEPS_PER_HOUR
from microgym.data.series.dataset import Dataset
from microgym.data.series.sessions import EARLIEST
from microgym.data.system.devices.charger import Charger
from microgym.data.system.schema import System
from microgym.data.uncertainty.traces import Trace
from microgym.envs.kernel.hooks import (
    LAST_RANK,
    Columns,
    Curve,
    History,
    Panel,
    SimulatedKind,
    Span,
    total,
)
from microgym.envs.kernel.ledger import book, book_rate
from microgym.envs.kernel.setpoints import action_entry, set_port
from microgym.envs.kernel.tables import ITEM, Model, State, record

_KEYS = record(
    floats="power_kw min_kw shortfall_cost discharge_kw lend_kwh round_trip_efficiency wear_cost",
    ints="slot",
    places="node port seen",
)
# `arrivals` is as `sessions.arrival_tables` gives it.
RECORD = record_type([("arrivals", "f8", (3, 24, 24)), *((n, _KEYS[n]) for n in _KEYS.names or ())])
# The first fields are as the next step starts, with any new car. The others record the last step.
STATE = record(
    floats="need_kwh most_need_kwh left_kwh shortfall_kwh",
    ints="steps_left",
    flags="is_new was_plugged has_left",
)
COLOUR = "#7B68C8"
_NEED_HOURS, _STAY_HOURS = 4.0, 12.0  # the units of its observations
_SHORT_KWH, _SHORT_KW = 0.01, 0.001  # less is rounding


def columns(chargers: Sequence[Charger], system: System, dataset: Dataset) -> dict[str, Any]:
    """What the cars of the training days took."""
    return {"arrivals": dataset.arrivals}


def actions(charger: Charger) -> dict[str, Span]:
    """Its power. With no control it charges at once, and +1 is its most in the other direction."""
    return {"power": Span(-charger.power_kw, 0.0, charger.power_kw + charger.discharge_kw)}


def observations(charger: Charger) -> list[str]:
    """The car's need, the time until it leaves, and the share of that time that it must charge."""
    return ["need", "stay", "urgency"]


def response(charger: Charger, system: System) -> tuple[int, float]:
    """Cars give way only when nothing else can, in proportion to their power."""
    return LAST_RANK, charger.power_kw


@kernel_part
def owed_kwh(charger: Any, need_kwh: float, n_later: int) -> float:
    """The part of a need that `n_later` steps at full power could not meet."""
    owed: float = need_kwh - charger.power_kw * max(n_later, 0) * STEP_HOURS
    return max(owed, 0.0)


@kernel_part
def range_kw(charger: Any, need_kwh: float, most_need_kwh: float) -> tuple[float, float]:
    """Its lowest and highest power in the coming step. With no car, both needs are zero."""
    lent_kw = (most_need_kwh - need_kwh) * charger.round_trip_efficiency / STEP_HOURS
    return -min(charger.power_kw, need_kwh / STEP_HOURS), min(charger.discharge_kw, lent_kw)


@kernel_part
def later_kwh(charger: Any, kind: int, step: int, hours_ahead: int) -> float:
    """What the cars that plug in after this step are expected to take in one hour."""
    hour, gone = divmod(step, STEPS_PER_HOUR)
    table = charger.arrivals[kind]
    total_kwh: float = table[hour % 24, hours_ahead] * (1 - (gone + 1) / STEPS_PER_HOUR)
    for later in range(1, hours_ahead + 1):
        total_kwh += table[(hour + later) % 24, hours_ahead - later]
    return total_kwh


@compiled
def fill_later(chargers: Records, step: int, out: Floats) -> None:
    """Fill `out` (EARLIEST, LATEST and PLUGGED, chargers, hours from this one) by `later_kwh`."""
    for kind in range(len(out)):
        for index in range(len(chargers)):
            for hour in range(out.shape[2]):
                out[kind, index, hour] = later_kwh(chargers[index], kind, step, hour)


@kernel_part
def reset(model: Model, state: State, trace: Trace) -> None:
    """No car is there until `publish` brings one."""
    for own in state.devices.chargers:
        own.need_kwh, own.most_need_kwh, own.steps_left = 0.0, 0.0, 0


@kernel_part
def publish(model: Model, state: State, trace: Trace) -> None:
    """A car that plugs in tells its need and its departure."""
    for index, own in enumerate(state.devices.chargers):
        car = trace.sessions[state.clock[0].step, index]
        own.is_new = car.n_steps > 0
        if own.is_new:
            own.need_kwh, own.steps_left = car.need_kwh, car.n_steps
            own.most_need_kwh = car.need_kwh + model.devices.chargers[index].lend_kwh


@kernel_part
def expect(model: Model, state: State, day_ahead: Floats, hour: int) -> None:
    """Enter what its cars take in this hour of a usual day, if they charge at once."""
    for charger in model.devices.chargers:
        for earlier in range(24):
            taken_kwh = charger.arrivals[EARLIEST, (hour + 24 - earlier) % 24, earlier]
            state.ports[charger.port].terminal_kw -= taken_kwh


@kernel_part
def set_points(model: Model, state: State, trace: Trace, action: Floats) -> None:
    """Hold the power that is asked for to what the car can take or give."""
    for index, charger in enumerate(model.devices.chargers):
        own, share = state.devices.chargers[index], max(action_entry(action, charger.slot), 0.0)
        low_kw, high_kw = range_kw(charger, own.need_kwh, own.most_need_kwh)
        wanted_kw = share * (charger.power_kw + charger.discharge_kw) - charger.power_kw
        # No control asks for no more than the car takes, so it counts as nothing clipped.
        port, least_kw = state.ports[charger.port], min(charger.min_kw, -low_kw)
        wanted_kw = wanted_kw if share else low_kw
        if least_kw > 0.0:  # the nearer of off and its least power, between which none may go
            is_on = wanted_kw < -least_kw / 2
            low_kw, high_kw = (low_kw, -least_kw) if is_on else (0.0, high_kw)
        set_port(port, wanted_kw, low_kw, high_kw)


@kernel_part
def trip(model: Model, state: State) -> None:
    """Switch off one charger that a shortage has cut below its least power: the least urgent."""
    tripped, least_urgency = -1, math.inf
    for index, charger in enumerate(model.devices.chargers):
        own, port = state.devices.chargers[index], state.ports[charger.port]
        if port.high_kw < 0.0 and port.power_kw > port.high_kw + _SHORT_KW:
            urgency = own.need_kwh / (charger.power_kw * own.steps_left)
            if urgency < least_urgency:
                tripped, least_urgency = signed(charger.port), urgency
    if tripped >= 0:
        set_port(state.ports[tripped], state.ports[tripped].asked_kw, 0.0, 0.0)
        state.clock[0].has_tripped = True


@kernel_part
def book_costs(model: Model, state: State, is_last: bool) -> None:
    """Move each need, and book wear and what is missing when the car or the episode goes.

    The shaped reward credits energy as it is charged, and all that is left of a need at its end.
    """
    price = max(model.scales[0].price_centre, 0.0)
    for index, charger in enumerate(model.devices.chargers):
        own, power_kw = state.devices.chargers[index], state.ports[charger.port].power_kw
        own.was_plugged, own.has_left = own.steps_left > 0, own.steps_left == 1
        own.left_kwh = own.shortfall_kwh = 0.0
        if not own.was_plugged:
            continue
        before_kwh, own.steps_left = own.need_kwh, own.steps_left - 1
        drawn_kw = power_kw / charger.round_trip_efficiency if power_kw > 0 else power_kw
        own.need_kwh = min(max(before_kwh + drawn_kw * STEP_HOURS, 0.0), own.most_need_kwh)
        own.left_kwh = own.need_kwh
        book_rate(state, charger.node, ITEM.wear, charger.wear_cost * max(power_kw, 0.0))
        if own.has_left or is_last:
            own.shortfall_kwh = owed_kwh(charger, own.need_kwh, own.steps_left)
            book(state, charger.node, ITEM.shortfall, charger.shortfall_cost * own.shortfall_kwh)
        if own.has_left:
            own.need_kwh = own.most_need_kwh = 0.0
        state.nodes[charger.node].credit += price * (before_kwh - own.need_kwh * (not is_last))


@kernel_part
def observe(model: Model, state: State, trace: Trace, out: Floats32) -> None:
    """Write the entries that `observations` names. With no car they are zero."""
    for index, charger in enumerate(model.devices.chargers):
        own, at = state.devices.chargers[index], signed(charger.seen)
        hours, stay_hours = own.need_kwh / charger.power_kw, own.steps_left * STEP_HOURS
        out[at], out[at + 1] = hours / _NEED_HOURS, stay_hours / _STAY_HOURS
        out[at + 2] = hours / max(stay_hours, STEP_HOURS)


@dataclass(frozen=True)
class ChargerStates:
    """The cars that are plugged in, between two steps."""

    need_kwh: Annotated[Floats, "chargers"]  # what its car still needs; zero with no car
    most_need_kwh: Annotated[Floats, "chargers"]  # the need at which it may be discharged no more
    steps_to_departure: Annotated[Ints, "chargers"]  # this one included; zero with no car


def view(rows: Records, own: Records, state: State) -> dict[str, Any]:
    """What is known of the cars that are plugged in."""
    return {
        "need_kwh": own["need_kwh"].copy(),
        "most_need_kwh": own["most_need_kwh"].copy(),
        "steps_to_departure": own["steps_left"].copy(),
    }


def energy_columns(histories: Sequence[History]) -> Columns:
    """Whether a car was there, its need at the end of each step, and what it was left short of."""
    for charger, _, own, *_ in histories:
        yield f"{charger.name}.plugged", own["was_plugged"].astype(np.int64)
        yield f"{charger.name}.leaves", own["has_left"].astype(np.int64)
        yield f"{charger.name}.need", own["left_kwh"]
        yield f"{charger.name}.shortfall", own["shortfall_kwh"]


def metrics(chargers: Sequence[Charger], steps: pd.DataFrame) -> Iterator[tuple[str, float]]:
    """The cars, those that were left short, and the energies."""
    for own in (each.name for each in chargers):
        stays = steps[f"{own}.plugged"].iloc[-1:] > steps[f"{own}.leaves"].iloc[-1:]
        yield "cars", steps[f"{own}.leaves"].sum() + stays.sum()
        yield "cars_short", (steps[f"{own}.shortfall"] > _SHORT_KWH).sum()
        yield "charged_kwh", -steps[f"{own}.kw"].sum() * STEP_HOURS
        yield "shortfall_kwh", steps[f"{own}.shortfall"].sum()
        yield (
            "deferred_kwh",
            (stays * (steps[f"{own}.need"] - steps[f"{own}.shortfall"]).iloc[-1:]).sum(),
        )


def curves(chargers: Sequence[Charger], steps: pd.DataFrame, system: System) -> Iterator[Curve]:
    """What the cars that are plugged in still need, and what those that left went without."""
    panel = Panel(2, "cars\nkWh")
    yield panel, total(steps, chargers, "need"), {"color": COLOUR, "label": "still needed"}
    if (short_kwh := total(steps, chargers, "shortfall").cumsum()).max(initial=0) > _SHORT_KWH:
        yield panel, short_kwh, {"color": "#D55E00", "label": "left short"}


KIND = SimulatedKind(
    record=RECORD,
    columns=columns,
    state=STATE,
    actions=actions,
    observations=observations,
    response=response,
    expect=expect,
    reset=reset,
    publish=publish,
    observe=observe,
    set_points=set_points,
    trip=trip,
    book_costs=book_costs,
    view=view,
    energy_columns=energy_columns,
    metrics=metrics,
    colour=COLOUR,
    curves=curves,
    view_fields=ChargerStates,
)
