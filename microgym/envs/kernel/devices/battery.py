"""A battery in the simulator."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import pandas as pd
import rainflow

from microgym.compiled.decorators import kernel_part
from microgym.data.arrays import Floats, Floats32, Records
from microgym.data.clock import STEP_HOURS
from microgym.data.system.devices.battery import Battery
from microgym.data.system.schema import System
from microgym.data.uncertainty.traces import Trace
from microgym.envs.kernel.devices.store import FIELDS, LEVELS, curves, kept_kwh, move_level
from microgym.envs.kernel.hooks import Columns, History, SimulatedKind, Span
from microgym.envs.kernel.ledger import book_rate
from microgym.envs.kernel.setpoints import action_entry, set_port
from microgym.envs.kernel.tables import ITEM, Model, State, record

RECORD = record(
    floats=f"{FIELDS} power_kw max_charge_kw charge_efficiency ramp_kw "
    "discharge_efficiency wear_cost wear_cost_quadratic holding_cost",
    ints="slot",
    places="node port seen",
)
STATE = record(floats=LEVELS)
COLOUR = "#0072B2"
# The share of its life that an NMC cell loses in a cycle of some depth (Xu et al. 2018), and the
# share of its capacity that is gone when its life is said to end.
_LIFE_A_CYCLE, _DEPTH_EXPONENT, _FADE_IN_A_LIFE = 5.24e-4, 2.03, 0.2


def actions(battery: Battery) -> dict[str, Span]:
    """Its power, with discharge positive."""
    return {"power": Span(0.0, battery.max_charge_kw, battery.power_kw)}


def observations(battery: Battery) -> list[str]:
    """Its state of charge, and its last power if it has a ramp limit."""
    return ["soc", "power"] if battery.ramp_kw_per_min else ["soc"]


def response(battery: Battery, system: System) -> tuple[int, float]:
    """Batteries balance before generators, in proportion to their power."""
    return int(system.balancing != "battery-first"), battery.power_kw * battery.balances


@kernel_part
def range_kw(battery: Any, stored_kwh: float, last_kw: float) -> tuple[float, float]:
    """Its lowest and highest power in the coming step. The state of charge overrides the ramp."""
    empty_kw = (stored_kwh - battery.min_kwh) * battery.discharge_efficiency / STEP_HOURS
    fill_kw = (battery.max_kwh - stored_kwh) / battery.charge_efficiency / STEP_HOURS
    low_kw, high_kw = -min(battery.max_charge_kw, fill_kw), min(battery.power_kw, empty_kw)
    return (
        min(max(last_kw - battery.ramp_kw, low_kw), high_kw),
        max(min(last_kw + battery.ramp_kw, high_kw), low_kw),
    )


@kernel_part
def reset(model: Model, state: State, trace: Trace) -> None:
    """Fill each battery to its starting energy."""
    for own in state.devices.batteries:
        own.stored_kwh = own.initial_kwh


@kernel_part
def set_points(model: Model, state: State, trace: Trace, action: Floats) -> None:
    """Hold the power that is asked for to what the battery can do."""
    for index, battery in enumerate(model.devices.batteries):
        port, share = state.ports[battery.port], action_entry(action, battery.slot)
        wanted_kw = share * (battery.power_kw if share > 0 else battery.max_charge_kw)
        stored_kwh = state.devices.batteries[index].stored_kwh
        set_port(port, wanted_kw, *range_kw(battery, stored_kwh, port.power_kw))


@kernel_part
def book_costs(model: Model, state: State, is_last: bool) -> None:
    """Move the stored energy, and book wear."""
    for index, battery in enumerate(model.devices.batteries):
        own, power_kw = state.devices.batteries[index], state.ports[battery.port].power_kw
        drawn_kw = max(power_kw, 0.0) / battery.discharge_efficiency
        drawn_kw += min(power_kw, 0.0) * battery.charge_efficiency
        rate = battery.wear_cost * abs(power_kw) + battery.wear_cost_quadratic * power_kw * power_kw
        held_kwh = kept_kwh(battery, own.stored_kwh - drawn_kw * STEP_HOURS)
        book_rate(state, battery.node, ITEM.wear, rate + battery.holding_cost * held_kwh)
        move_level(state, battery, own, held_kwh, is_last)


@kernel_part
def observe(model: Model, state: State, trace: Trace, out: Floats32) -> None:
    """Write the entries that `observations` names."""
    for index, battery in enumerate(model.devices.batteries):
        usable_kwh = state.devices.batteries[index].stored_kwh - battery.min_kwh
        out[battery.seen] = 2 * (usable_kwh / (battery.max_kwh - battery.min_kwh)) - 1
        if battery.ramp_kw < math.inf:
            out[battery.seen + 1] = state.ports[battery.port].power_kw / battery.power_kw


@dataclass(frozen=True)
class BatteryStates:
    """The batteries between two steps."""

    stored_kwh: Annotated[Floats, "batteries"]
    battery_kw: Annotated[Floats, "batteries"]  # in the last step


def view(rows: Records, own: Records, state: State) -> dict[str, Any]:
    """The stored energies and the last step's powers."""
    power_kw = state.ports["power_kw"][rows["port"]]
    return {"stored_kwh": own["stored_kwh"].copy(), "battery_kw": power_kw}


def energy_columns(histories: Sequence[History]) -> Columns:
    """The stored energy at the end of each step."""
    return ((f"{each.device.name}.kwh", each.own["stored_kwh"]) for each in histories)


def metrics(batteries: Sequence[Battery], steps: pd.DataFrame) -> Iterator[tuple[str, float]]:
    """Each one's equivalent full cycles, and the share of its capacity that its cycles cost."""
    for each in batteries:
        stored_kwh = np.append(each.initial_kwh, steps[f"{each.name}.kwh"])
        moved_kwh = np.abs(np.diff(stored_kwh)).sum()
        yield f"{each.name}.cycles", float(moved_kwh) / (2 * each.capacity_kwh)
        cycles = rainflow.count_cycles((stored_kwh / each.capacity_kwh).tolist())
        life = sum(count * _LIFE_A_CYCLE * depth**_DEPTH_EXPONENT for depth, count in cycles)
        yield f"{each.name}.fade", _FADE_IN_A_LIFE * life


KIND = SimulatedKind(
    record=RECORD,
    state=STATE,
    actions=actions,
    observations=observations,
    response=response,
    reset=reset,
    observe=observe,
    set_points=set_points,
    book_costs=book_costs,
    view=view,
    energy_columns=energy_columns,
    metrics=metrics,
    colour=COLOUR,
    curves=curves,
    view_fields=BatteryStates,
)
