"""A heat pump and its store in the simulator."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import pandas as pd

from microgym.compiled.decorators import kernel_part, shared_part, signed
from microgym.data.arrays import Floats, Floats32, Records
from microgym.data.clock import STEP_HOURS, STEPS_PER_HOUR
from microgym.data.series.dataset import Dataset
from microgym.data.series.day_ahead import mean_of_hour
from microgym.data.system.devices.heat import Heat
from microgym.data.system.layout import Layout
from microgym.data.system.schema import System
from microgym.data.uncertainty.traces import Trace
from microgym.envs.kernel.devices import store
from microgym.envs.kernel.devices.store import FIELDS, LEVELS, kept_kwh, move_level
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
from microgym.envs.kernel.ledger import book_rate
from microgym.envs.kernel.observation import forecast_at
from microgym.envs.kernel.setpoints import action_entry, set_port
from microgym.envs.kernel.tables import ITEM, Model, State, record

# `cop` is zero if it follows a series. `reserve_kwh` is for policies; see `_reserve_kwh`.
RECORD = record(
    floats=f"{FIELDS} pump_kw cop unmet_cost reserve_kwh",
    ints="slot cop_column",
    places="node port seen demand_column",
)
STATE = record(floats=f"{LEVELS} demand_kw cop unmet_kw")  # the last three of the last step
COLOUR = "#B2472F"
_LEAST_COP = 1e-3  # a series or its forecast may reach zero
_LEAD_HOURS = (0, 1, 3, 6, 12)
_FORESEEN_STEPS = 3 * STEPS_PER_HOUR  # a forecast is taken to know the mean over so many
_UNMET_KW = 0.01  # less is rounding


def columns(stores: Sequence[Heat], system: System, dataset: Dataset) -> dict[str, Any]:
    """Each one's fixed COP, and its reserve."""
    return {
        "cop": [0.0 if isinstance(each.cop, str) else each.cop for each in stores],
        "reserve_kwh": [_reserve_kwh(each, dataset) for each in stores],
    }


def _reserve_kwh(heat: Heat, dataset: Dataset) -> float:
    """The level that would have carried the training days through every sudden demand.

    The pump answers one step late, and then at full power. What lasts for hours is left to
    forecasts. It is no more than the thermostat holds.
    """
    days, column_of = dataset.typical.T, dataset.column_of
    demand_kw = days[column_of[f"{heat.name}.demand"]]
    cop = days[column_of[f"{heat.name}.cop"]] if isinstance(heat.cop, str) else heat.cop
    lasting = pd.DataFrame(demand_kw).rolling(_FORESEEN_STEPS, min_periods=1, center=True).mean()
    beyond_kw = (demand_kw - np.maximum(heat.pump_kw * cop, lasting.to_numpy())).cumsum(axis=0)
    later_kw = np.maximum.accumulate(beyond_kw[::-1])[::-1] - beyond_kw
    return min(float((demand_kw + later_kw).max()) * STEP_HOURS, heat.initial_kwh)


def actions(heat: Heat) -> dict[str, Span]:
    """The most that the pump may take, and the level that it heats to.

    At -1, 0 and +1, that `aim` is empty, the starting level and full. So zeros are a thermostat.
    """
    return {"power": Span(-heat.pump_kw, 0.0, heat.pump_kw), "aim": Span(0.0, 1.0, 1.0)}


def observations(heat: Heat) -> list[str]:
    """Its level, its COP, and forecasts of the share of the pump that the demand will take."""
    return ["soc", "cop", *(f"demand_{hours}h" for hours in _LEAD_HOURS)]


def response(heat: Heat, system: System) -> tuple[int, float]:
    """Pumps give way only when nothing else can, in proportion to their power."""
    return LAST_RANK, heat.pump_kw


@kernel_part
def actuals(trace: Trace, heat: Any, step: int) -> tuple[float, float]:
    """Its demand and its COP in a step."""
    cop = heat.cop or trace.actual[step, heat.cop_column]
    return trace.actual[step, heat.demand_column], max(cop, _LEAST_COP)


@shared_part
def outlook(model: Model, state: State, trace: Trace, heat: Any, step: int) -> tuple[float, float]:
    """The forecast of its demand and its COP in a step."""
    cop = heat.cop or forecast_at(model, state, trace, step, heat.cop_column)
    return forecast_at(model, state, trace, step, signed(heat.demand_column)), max(cop, _LEAST_COP)


def outlooks(layout: Layout, other: Floats) -> tuple[Floats, Floats]:
    """All demands and COPs, each as (heat stores, steps), from `Profiles.other`."""
    rows = dict(zip(layout.other_series, other, strict=True))
    demand_kw, cop = np.zeros((2, len(layout.heat_stores), other.shape[-1]))
    for index, heat in enumerate(layout.heat_stores):
        demand_kw[index] = rows[f"{heat.name}.demand"]
        cop[index] = rows.get(f"{heat.name}.cop", heat.cop)
    return demand_kw, cop.clip(_LEAST_COP)


@kernel_part
def pump_kw(heat: Any, gain_kwh: float, demand_kw: float, cop: float) -> float:
    """The power that comes nearest to raising the level by this much in a step, before its loss."""
    power_kw: float = min(max((gain_kwh / STEP_HOURS + demand_kw) / cop, 0.0), heat.pump_kw)
    return power_kw


@kernel_part
def expect(model: Model, state: State, day_ahead: Floats, hour: int) -> None:
    """Enter what covers the hour's forecast demand."""
    for heat in model.devices.heat_stores:
        cop = max(heat.cop or mean_of_hour(day_ahead, hour, heat.cop_column), _LEAST_COP)
        demand_kw = mean_of_hour(day_ahead, hour, heat.demand_column)
        state.ports[heat.port].terminal_kw = -pump_kw(heat, 0.0, demand_kw, cop)


@kernel_part
def reset(model: Model, state: State, trace: Trace) -> None:
    """Fill each store to its starting level."""
    for own in state.devices.heat_stores:
        own.stored_kwh = own.initial_kwh


@kernel_part
def set_points(model: Model, state: State, trace: Trace, action: Floats) -> None:
    """Take the actual demand and COP. Neither a set-point nor balancing heats beyond the aim."""
    for index, heat in enumerate(model.devices.heat_stores):
        own, aim = state.devices.heat_stores[index], action_entry(action, heat.slot + 1)
        own.demand_kw, own.cop = actuals(trace, heat, state.clock[0].step)
        span_kwh = heat.max_kwh - own.initial_kwh if aim > 0 else own.initial_kwh
        gain_kwh = own.initial_kwh + aim * span_kwh - own.stored_kwh
        most_kw = pump_kw(heat, gain_kwh, own.demand_kw, own.cop)
        allowed_kw = heat.pump_kw * (1 - max(action_entry(action, heat.slot), 0.0))
        set_port(state.ports[heat.port], -min(allowed_kw, most_kw), -most_kw, 0.0)


@kernel_part
def book_costs(model: Model, state: State, is_last: bool) -> None:
    """Move each level, and book the demand that it could not meet."""
    for index, heat in enumerate(model.devices.heat_stores):
        own = state.devices.heat_stores[index]
        drawn_kw = own.demand_kw + own.cop * state.ports[heat.port].power_kw
        stored_kwh = own.stored_kwh - drawn_kw * STEP_HOURS
        own.unmet_kw = max(-stored_kwh, 0.0) / STEP_HOURS
        book_rate(state, heat.node, ITEM.shortfall, heat.unmet_cost * own.unmet_kw)
        move_level(state, heat, own, kept_kwh(heat, stored_kwh), is_last)


@kernel_part
def observe(model: Model, state: State, trace: Trace, out: Floats32) -> None:
    """Write the entries that `observations` names."""
    clock = state.clock[0]
    for index, heat in enumerate(model.devices.heat_stores):
        at = signed(heat.seen)
        out[at] = 2 * state.devices.heat_stores[index].stored_kwh / heat.max_kwh - 1
        for lead, hours in enumerate(_LEAD_HOURS):
            step = min(signed(clock.step) + hours * STEPS_PER_HOUR, clock.n_steps - 1)
            demand_kw, cop = outlook(model, state, trace, heat, step)
            out[at + 2 + lead] = 2 * demand_kw / cop / heat.pump_kw
            if not hours:
                out[at + 1] = cop - 3


@dataclass(frozen=True)
class HeatStates:
    """The heat stores between two steps."""

    heat_kwh: Annotated[Floats, "heat_stores"]


def view(rows: Records, own: Records, state: State) -> dict[str, Any]:
    """The levels."""
    return {"heat_kwh": own["stored_kwh"].copy()}


def energy_columns(histories: Sequence[History]) -> Columns:
    """The level at the end of each step, and the step's demand, unmet demand and COP."""
    fields = {"kwh": "stored_kwh", "demand": "demand_kw", "unmet": "unmet_kw", "cop": "cop"}
    return (
        (f"{e.device.name}.{name}", e.own[own]) for e in histories for name, own in fields.items()
    )


def metrics(stores: Sequence[Heat], steps: pd.DataFrame) -> Iterator[tuple[str, float]]:
    """The heat that was asked for and that was not given, and the pumps' electricity."""
    yield "heat_demand_kwh", total(steps, stores, "demand").sum() * STEP_HOURS
    yield "heat_unmet_kwh", total(steps, stores, "unmet").sum() * STEP_HOURS
    yield "pump_kwh", -total(steps, stores).sum() * STEP_HOURS


def curves(stores: Sequence[Heat], steps: pd.DataFrame, system: System) -> Iterator[Curve]:
    """The levels, and the heat that is made against that which is used."""
    yield from store.curves(stores, steps, system)
    panel = Panel(3, "heat\nkW")
    made_kw = -sum(steps[f"{each.name}.kw"] * steps[f"{each.name}.cop"] for each in stores)
    yield panel, total(steps, stores, "demand"), {"color": "black", "label": "demand"}
    yield panel, made_kw, {"color": COLOUR, "label": "from pumps"}
    if (unmet_kw := total(steps, stores, "unmet")).max(initial=0) > _UNMET_KW:
        yield panel, unmet_kw, {"color": "#CC79A7", "label": "unmet"}


KIND = SimulatedKind(
    record=RECORD,
    columns=columns,
    state=STATE,
    actions=actions,
    observations=observations,
    response=response,
    expect=expect,
    reset=reset,
    observe=observe,
    set_points=set_points,
    book_costs=book_costs,
    view=view,
    energy_columns=energy_columns,
    metrics=metrics,
    colour=COLOUR,
    curves=curves,
    view_fields=HeatStates,
)
