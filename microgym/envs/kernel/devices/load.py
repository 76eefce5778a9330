"""A load in the simulator: its demand, curtailment, contract and shedding."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from microgym.compiled.decorators import Unsigned, kernel_part
from microgym.data.arrays import Floats, Floats32
from microgym.data.clock import STEP_HOURS, STEPS_PER_HOUR
from microgym.data.series.dataset import Dataset
from microgym.data.series.day_ahead import mean_of_hour
from microgym.data.system.devices.load import Load
from microgym.data.system.schema import System
from microgym.data.uncertainty.traces import Trace
from microgym.envs.kernel.hooks import (
    DAY_AHEAD,
    FORECASTS,
    Columns,
    Curve,
    History,
    SimulatedKind,
    Span,
    total,
)
from microgym.envs.kernel.ledger import book_rate
from microgym.envs.kernel.setpoints import action_entry, set_port
from microgym.envs.kernel.tables import ITEM, Model, State, record

RECORD = record(
    floats="scale max_curtail_share curtail_cost curtail_cost_quadratic standby_cost unserved_cost",
    ints="slot seen contract",
    places="node port column",
)
STATE = record(floats="demand_kw shed_kw")


def actions(load: Load) -> dict[str, Span]:
    """The share to curtail, if any may be."""
    span = Span(0.0, 0.0, load.max_curtail_share, is_share=True)
    return {"curtail": span} if load.max_curtail_share else {}


def observations(load: Load) -> list[str]:
    """What stands under its contract. Its demand is observed as part of its microgrid's."""
    return ["reserved", "called"] if load.contract else []


def response(load: Load, system: System) -> tuple[int, float]:
    """Loads balance after all sources, in equal shares."""
    return 3, 1.0


def columns(loads: Sequence[Load], system: System, dataset: Dataset) -> dict[str, Any]:
    """The cost of losing each, and its row among the contracts or -1."""
    is_contracted = np.array([bool(load.contract) for load in loads], int)
    return {
        "unserved_cost": [system.cost_of_losing(load) for load in loads],
        "contract": is_contracted * is_contracted.cumsum() - 1,
    }


@kernel_part
def called_kw(state: State, contract: int, step: int) -> float:
    """What was called with notice, as far as it is reserved."""
    hour = step // STEPS_PER_HOUR
    asked_kw: float = state.day_call_kw[contract, hour] + state.hour_call_kw[contract, step]
    reserved_kw: float = state.reserved_kw[contract, hour]
    return min(asked_kw, reserved_kw)


@kernel_part
def _contract_payment(model: Model, state: State, index: int, cut_kw: float) -> float:
    """Per hour. What is delivered counts first towards the call with the longest notice."""
    contract, step = model.contracts[index], state.clock[0].step
    hour = step // STEPS_PER_HOUR
    day_kw = min(cut_kw, state.day_call_kw[index, hour])
    hour_kw = min(cut_kw - day_kw, state.hour_call_kw[index, step])
    payment: float = (
        contract.capacity_cost[hour % 24] * state.reserved_kw[index, hour]
        + contract.day_notice_cost[hour % 24] * day_kw
        + contract.hour_notice_cost[hour % 24] * hour_kw
        + contract.no_notice_cost[hour % 24] * (cut_kw - day_kw - hour_kw)
    )
    return payment


@kernel_part
def curtailable_kw(state: State, load: Any, step: int, demand_kw: float) -> tuple[float, float]:
    """The least and the most that can be curtailed of this demand in a step."""
    most_kw = load.max_curtail_share * demand_kw
    if load.contract < 0:
        return 0.0, most_kw
    most_kw = min(most_kw, state.reserved_kw[load.contract, step // STEPS_PER_HOUR])
    return min(called_kw(state, load.contract, step), most_kw), most_kw


@kernel_part
def reset(model: Model, state: State, trace: Trace) -> None:
    """Nothing has been measured yet, so the forecast stands in for the last step's demand."""
    for load in model.devices.loads:
        state.nodes[load.node].load_kw += load.scale * trace.smoothed[0, load.column]


@kernel_part
def expect(model: Model, state: State, day_ahead: Floats, hour: int) -> None:
    """Enter the hour's forecast demand, less its day call."""
    for load in model.devices.loads:
        demand_kw = load.scale * mean_of_hour(day_ahead, hour, load.column)
        if load.contract >= 0:
            demand_kw -= state.day_call_kw[load.contract, hour]
        state.ports[load.port].terminal_kw = -demand_kw


@kernel_part
def set_points(model: Model, state: State, trace: Trace, action: Floats) -> None:
    """Take the actual demand, and hold curtailment to what is allowed and called."""
    step = state.clock[0].step
    for index, load in enumerate(model.devices.loads):
        demand_kw = load.scale * trace.actual[step, load.column]
        state.devices.loads[index].demand_kw = demand_kw
        state.nodes[load.node].load_kw += demand_kw
        wanted_kw = max(action_entry(action, load.slot), 0.0) * (load.max_curtail_share * demand_kw)
        set_port(state.ports[load.port], wanted_kw, *curtailable_kw(state, load, step, demand_kw))


@kernel_part
def deliver(model: Model, state: State) -> None:
    """Shed each microgrid's unserved power: the cheapest loads first, and equal ones pro rata."""
    loads, states = model.devices.loads, state.devices.loads
    for index, load in enumerate(loads):
        own, port, site = states[index], state.ports[load.port], model.nodes[load.node]
        own.shed_kw, unserved_kw = 0.0, state.ports[site.unserved_port].power_kw
        if unserved_kw > 0.0:
            equal_kw = 0.0
            for at in range(site.first_load, site.last_load):
                served_kw = states[at].demand_kw - state.ports[loads[at].port].power_kw
                unserved_kw -= served_kw * (loads[at].unserved_cost < load.unserved_cost)
                equal_kw += served_kw * (loads[at].unserved_cost == load.unserved_cost)
            if unserved_kw > 0.0 and equal_kw > 0.0:
                own.shed_kw = min(unserved_kw / equal_kw, 1.0) * (own.demand_kw - port.power_kw)
        port.terminal_kw = port.power_kw + own.shed_kw - own.demand_kw


@kernel_part
def book_costs(model: Model, state: State, is_last: bool) -> None:
    """Book curtailment and lost load. The shaped reward leaves out the fixed standby payment."""
    for index, load in enumerate(model.devices.loads):
        cut_kw = state.ports[load.port].power_kw
        payment = (load.curtail_cost + load.curtail_cost_quadratic * cut_kw) * cut_kw
        if load.contract >= 0:
            payment += _contract_payment(model, state, load.contract, cut_kw)
        book_rate(state, load.node, ITEM.demand_response, load.standby_cost + payment)
        state.nodes[load.node].credit += load.standby_cost * STEP_HOURS
        # Shedding may not be a cheap way around the market.
        price = max(load.unserved_cost, state.clock[0].buy_price)
        book_rate(state, load.node, ITEM.unserved, price * state.devices.loads[index].shed_kw)


@kernel_part
def observe(model: Model, state: State, trace: Trace, out: Floats32) -> None:
    """Write the entries that `observations` names."""
    step = min(state.clock[0].step, Unsigned(state.clock[0].n_steps - 1))
    for index, contract in enumerate(model.contracts):
        seen = model.devices.loads[contract.load].seen
        out[seen] = state.reserved_kw[index, step // STEPS_PER_HOUR] / contract.max_kw
        out[seen + 1] = called_kw(state, index, step) / contract.max_kw


def injection_kw(history: History) -> Any:
    """What a load draws after curtailment and before shedding, as a negative injection."""
    return history.port["power_kw"] - history.own["demand_kw"]


def energy_columns(histories: Sequence[History]) -> Columns:
    """What was curtailed, shed and forecast, and then what stood under each contract."""
    for load, row, own, port, *_, trace in histories:
        yield f"{load.name}.curtailed", port["power_kw"]
        yield f"{load.name}.shed", own["shed_kw"]
        yield f"{load.name}.forecast", trace.day_ahead[:, row["column"]] * row["scale"]
    for index, each in enumerate(each for each in histories if each.device.contract):
        name, state = each.device.name, each.state
        yield f"{name}.reserved", state.reserved_kw[index].repeat(STEPS_PER_HOUR)
        yield f"{name}.day_call", state.day_call_kw[index].repeat(STEPS_PER_HOUR)
        yield f"{name}.hour_call", state.hour_call_kw[index]


def curves(loads: Sequence[Load], steps: pd.DataFrame, system: System) -> Iterator[Curve]:
    """The total demand against its forecast."""
    demand_kw = total(steps, loads, "curtailed") - total(steps, loads)
    yield FORECASTS, demand_kw, {"color": "black", "label": "load"}
    yield FORECASTS, total(steps, loads, "forecast"), {"color": "black", **DAY_AHEAD}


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
    deliver=deliver,
    book_costs=book_costs,
    injection_kw=injection_kw,
    energy_columns=energy_columns,
    curves=curves,
)
