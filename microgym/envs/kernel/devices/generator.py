"""A generator in the simulator: ramps, unit commitment and outages."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import pandas as pd

from microgym.compiled.decorators import kernel_part
from microgym.data.arrays import Flags, Floats, Floats32, Ints, Records
from microgym.data.clock import STEP_HOURS, STEPS_PER_HOUR
from microgym.data.series.dataset import Dataset
from microgym.data.system.devices.generator import Generator
from microgym.data.system.schema import System
from microgym.data.uncertainty.traces import Trace
from microgym.envs.kernel.hooks import Columns, History, SimulatedKind, Span
from microgym.envs.kernel.ledger import book, book_rate
from microgym.envs.kernel.setpoints import ROUNDING, action_entry, set_port
from microgym.envs.kernel.tables import ITEM, Model, State, record

# `by_merit` is the index of the generator that is this row's place in the order of cost.
RECORD = record(
    floats="min_kw max_kw rise_kw fall_kw start_kw stop_kw starts_at_kw fuel_cost outage_rate "
    "fuel_cost_quadratic no_load_cost maintenance_cost start_cost stop_cost full_load_cost "
    "carbon_cost",
    ints="slot min_up_hours min_down_hours min_up_steps min_down_steps start_steps",
    places="node port seen by_merit",
    flags="starts_on committable is_prompt",
)
# `available` is as the next step starts: a repair is known at once, and a failure when it comes.
STATE = record(ints="locked_steps", flags="on available starting")
COLOUR = "#E69F00"


def actions(unit: Generator) -> dict[str, Span]:
    """Its power, and then whether it runs, if that is a decision."""
    half_kw = (unit.max_kw - unit.min_kw) / 2
    power = {"power": Span(unit.min_kw + half_kw, half_kw, half_kw, idle=-1.0)}
    return power | ({"on": Span(0.5, 0.5, 0.5, idle=-1.0)} if unit.committable else {})


def observations(unit: Generator) -> list[str]:
    """Its last power, its commitment if it has one, and its availability if it can fail."""
    names = ["power"] + ["on", "locked"] * unit.committable + ["available"] * bool(unit.outage_rate)
    return names + ["starting"] * bool(unit.start_steps)


def response(unit: Generator, system: System) -> tuple[int, float]:
    """Generators balance after storage, or with it under droop, in proportion to their size."""
    return 1 if system.balancing == "droop" else 2, unit.max_kw


def columns(units: Sequence[Generator], system: System, dataset: Dataset) -> dict[str, Any]:
    """The merit order, and the part of each `fuel_cost` that is the price of carbon."""
    return {
        "by_merit": np.argsort([unit.full_load_cost for unit in units], kind="stable"),
        "carbon_cost": [system.carbon_price * (unit.carbon_kg_per_kwh or 0.0) for unit in units],
    }


@kernel_part
def can_switch(unit: Any, step: int, is_on: bool, is_starting: bool, locked_steps: int) -> bool:
    """Whether it could come on, or go off, in this very step."""
    is_free = locked_steps == 0 and (unit.is_prompt or step % STEPS_PER_HOUR == 0)
    return bool(is_free and (is_on or is_starting or unit.start_steps == 0))


@kernel_part
def next_step(
    unit: Any, last_kw: float, is_on: bool, runs: bool, may_switch: bool, rounding: float
) -> tuple[bool, float, float]:
    """Whether a unit is on in the coming step, and its lowest and highest output in kW.

    It is told whether it `runs`, and starts or stops only if it `may_switch`. It can stop from up
    to the share `rounding` of its size above `stop_kw`.
    """
    if not is_on:
        return (True, unit.min_kw, unit.start_kw) if runs and may_switch else (False, 0.0, 0.0)
    low_kw = max(unit.min_kw, last_kw - unit.fall_kw)
    if runs:
        return True, low_kw, min(unit.max_kw, last_kw + unit.rise_kw)
    if may_switch and last_kw <= unit.stop_kw + rounding * unit.max_kw:
        return False, 0.0, 0.0
    # Balancing may not hold up a unit that is on its way down, or it might never stop.
    return True, low_kw, low_kw


@kernel_part
def reset(model: Model, state: State, trace: Trace) -> None:
    """Put each unit at its starting output, unless it starts in an outage."""
    for index, unit in enumerate(model.devices.generators):
        own = state.devices.generators[index]
        own.on, own.locked_steps = unit.starts_on and trace.in_service[0, index], 0
        own.starting = False
        state.ports[unit.port].power_kw = unit.starts_at_kw * own.on


@kernel_part
def publish(model: Model, state: State, trace: Trace) -> None:
    """Make repairs known, but not the coming step's failures."""
    now = state.clock[0].step
    for index, own in enumerate(state.devices.generators):
        own.available = trace.in_service[max(now - 1, 0), index] or trace.in_service[now, index]


@kernel_part
def set_points(model: Model, state: State, trace: Trace, action: Floats) -> None:
    """Start or stop units, book that, and hold their power to their ramps."""
    step = state.clock[0].step
    for index, unit in enumerate(model.devices.generators):
        own, port = state.devices.generators[index], state.ports[unit.port]
        runs = not unit.committable or own.starting or action[unit.slot + 1] > 0
        may_switch = can_switch(unit, step, own.on, own.starting, own.locked_steps)
        is_on, low_kw, high_kw = next_step(unit, port.power_kw, own.on, runs, may_switch, ROUNDING)
        if not trace.in_service[step, index]:
            is_on, own.starting, own.locked_steps, low_kw, high_kw = False, False, 0, 0.0, 0.0
        elif is_on != own.on and unit.committable:  # any other is only back from a repair
            own.starting = False
            if (unit.min_up_hours if is_on else unit.min_down_hours) > 0:
                own.locked_steps = unit.min_up_steps if is_on else unit.min_down_steps
            book(state, unit.node, ITEM.start_stop, unit.start_cost if is_on else unit.stop_cost)
        elif unit.start_steps and runs and not (is_on or own.starting or own.locked_steps):
            own.starting, own.locked_steps = True, unit.start_steps
        own.on, own.locked_steps = is_on, max(own.locked_steps - 1, 0)
        share = (action_entry(action, unit.slot) + 1) / 2
        set_port(port, runs * (unit.min_kw + share * (unit.max_kw - unit.min_kw)), low_kw, high_kw)


@kernel_part
def book_costs(model: Model, state: State, is_last: bool) -> None:
    """Book fuel and maintenance."""
    for index, unit in enumerate(model.devices.generators):
        power_kw = state.ports[unit.port].power_kw
        fuel = (unit.fuel_cost + unit.fuel_cost_quadratic * power_kw) * power_kw
        fuel += unit.no_load_cost * state.devices.generators[index].on
        if unit.carbon_cost:  # which its fuel_cost holds
            book_rate(state, unit.node, ITEM.carbon, unit.carbon_cost * power_kw)
            fuel -= unit.carbon_cost * power_kw
        book_rate(state, unit.node, ITEM.fuel, fuel)
        book_rate(state, unit.node, ITEM.maintenance, unit.maintenance_cost * power_kw)


@kernel_part
def observe(model: Model, state: State, trace: Trace, out: Floats32) -> None:
    """Write the entries that `observations` names."""
    for index, unit in enumerate(model.devices.generators):
        own = state.devices.generators[index]
        out[unit.seen] = state.ports[unit.port].power_kw / unit.max_kw
        if unit.committable:
            longest = STEPS_PER_HOUR * max(unit.min_up_hours, unit.min_down_hours, 1)
            out[unit.seen + 1] = 1.0 if own.on else -1.0
            out[unit.seen + 2] = own.locked_steps / longest
        if unit.outage_rate > 0.0:
            out[unit.seen + (3 if unit.committable else 1)] = 1.0 if own.available else -1.0
        if unit.start_steps:
            out[unit.seen + 3 + (unit.outage_rate > 0.0)] = 1.0 if own.starting else -1.0


@dataclass(frozen=True)
class GeneratorStates:
    """The generators between two steps."""

    generator_kw: Annotated[Floats, "generators"]  # in the last step
    generator_on: Annotated[Flags, "generators"]
    locked_steps: Annotated[Ints, "generators"]  # left of a minimum up or down time, or of a start
    generator_starting: Annotated[Flags, "generators"]  # ordered, and on once those steps are gone
    generator_available: Annotated[Flags, "generators"]  # False in an outage that is already known


def view(rows: Records, own: Records, state: State) -> dict[str, Any]:
    """The last step's outputs, and the state of commitment and of outages."""
    return {
        "generator_kw": state.ports["power_kw"][rows["port"]],
        "generator_on": own["on"].copy(),
        "locked_steps": own["locked_steps"].copy(),
        "generator_starting": own["starting"].copy(),
        "generator_available": own["available"].copy(),
    }


def status_columns(histories: Sequence[History]) -> Columns:
    """What each unit was asked for, whether it ran, and whether it was in service."""
    for index, each in enumerate(histories):
        unit, on, share = each.device, each.own["on"], (each.action.clip(-1, 1) + 1) / 2
        yield f"{unit.name}.ordered", on * (unit.min_kw + share * (unit.max_kw - unit.min_kw))
        yield f"{unit.name}.on", on.astype(np.int64)
        if unit.outage_rate:
            yield f"{unit.name}.available", each.trace.in_service[:, index].astype(np.int64)


def metrics(units: Sequence[Generator], steps: pd.DataFrame) -> Iterator[tuple[str, float]]:
    """The emissions of those that state any."""
    for unit in units:
        if unit.carbon_kg_per_kwh is not None:
            yield "carbon_kg", unit.carbon_kg_per_kwh * steps[f"{unit.name}.kw"].sum() * STEP_HOURS


KIND = SimulatedKind(
    record=RECORD,
    columns=columns,
    state=STATE,
    actions=actions,
    observations=observations,
    response=response,
    reset=reset,
    publish=publish,
    observe=observe,
    set_points=set_points,
    book_costs=book_costs,
    view=view,
    status_columns=status_columns,
    metrics=metrics,
    colour=COLOUR,
    view_fields=GeneratorStates,
)
