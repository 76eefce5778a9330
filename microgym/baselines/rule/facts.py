"""What the compiled rule reads of a view, and what it writes back.

Devices are numbered as the simulator's ports, with the grid as 0. Nodes are those of the joined
layout. The meters of microgrids other than the grid's own, if they have any, are further ports.
"""

from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from microgym.data.arrays import Flags, Floats, Ints, Records
from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.envs.dispatch.schedule.tables import N_HOURS, Schedule, ScheduleSettings, new_schedule
from microgym.envs.kernel.devices.heat import outlooks
from microgym.envs.kernel.tables import record
from microgym.envs.networks.batch_flow import Circuits, circuits_of
from microgym.envs.view import DeviceStates, Profiles, View, for_planning, tables_of

MOST_RAMP_HOURS = 3  # the furthest that a slow generator looks ahead
# Part of the rule's version 1, and so never retuned.
SCHEDULE = ScheduleSettings(
    replan_steps=3,
    n_caps=6,
    n_rounds=3,
    tie_share=2e-3,
    raise_hours=1.0,
    now_factor=1.5,
    later_loss_share=0.4,
    now_loss_share=0.6,
    waiting_share=0.9,
    overflow_share=0.12,
)

NOW = record(
    floats="spill_cost unserved_cost",
    ints="step n_ahead n_held repair_hours shortage_mark n_shortages",
    flags="has_grid has_prompt_units has_limits grid_available is_new_hour",
)
NODE = record(floats="limit_kw", ints="parent")


class Facts(NamedTuple):
    """All of it, for one episode."""

    now: Records  # (1,) NOW
    nodes: Records  # NODE
    node_of: Ints  # (ports,)
    meters_kw: Floats  # (the last ports,) the limit of each one's link
    devices: Any  # the simulator's rows, by kind
    contracts: Records
    circuits: Circuits
    initial_kwh: Floats  # (batteries and then heat stores,)
    dearest_first: Ints  # (generators,)
    # As in the view. Series are (steps of a day,), and hold the forecast in the first `n_ahead`.
    stored_kwh: Floats
    battery_kw: Floats
    heat_kwh: Floats
    generator_kw: Floats
    generator_on: Flags
    locked_steps: Ints
    generator_starting: Flags
    generator_available: Flags
    load_kw: Floats
    renewable_kw: Floats
    buy_price: Floats
    sell_price: Floats
    heat: Floats  # (demand and COP, heat stores, steps of a day)
    reserved_kw: Floats
    day_call_kw: Floats
    hour_call_kw: Floats
    nomination_kw: Floats
    limits_kw: Floats  # (import and export, steps of a day) if they vary
    schedule: Schedule
    # Decided on the hour.
    wanted: Flags  # (generators,) whether it is to run
    shortage_kw: Floats  # (next hours, ports) what must be given then, lest load be lost
    # The last clearing.
    power_kw: Floats  # (without and with lost load, ports)
    losses_kw: Floats  # (circuits,)


_STATES = [each.name for each in fields(DeviceStates) if each.name in Facts._fields]
_SERIES = [each.name for each in fields(Profiles) if each.name in Facts._fields]


def new_facts(view: View) -> Facts:
    """With all that is static filled in."""
    system, layout, model, joined = view.system, view.layout, tables_of(view), view.layout.joined
    meters = layout.on_grid[1:] if system.grid and system.grid.has_meters else ()
    now, n_ports = np.zeros(1, NOW), 1 + len(layout.devices) + len(meters)
    now["n_held"] = system.decision_steps
    now["spill_cost"], now["unserved_cost"] = system.spill_cost, system.unserved_cost
    now["has_prompt_units"] = any(unit.is_prompt for unit in layout.generators)
    if system.grid:
        now["has_grid"], now["repair_hours"] = True, system.grid.repair_hours
    costs = np.array([unit.full_load_cost for unit in layout.generators])
    shapes = {name: getattr(view.forecast, name).shape[:-1] for name in _SERIES}
    series = {name: np.zeros((*shape, STEPS_PER_DAY)) for name, shape in shapes.items()}
    return Facts(
        now=now,
        nodes=np.array([(node.limit_kw, node.parent) for node in joined.nodes], NODE),
        node_of=np.array([0, *(joined.node_of[each.name] for each in (*layout.devices, *meters))]),  # type: ignore[attr-defined]
        meters_kw=np.array([node.limit_kw for node in meters], float),
        devices=model.devices,
        contracts=model.contracts,
        circuits=circuits_of(layout),
        initial_kwh=np.array(
            [e.initial_kwh for e in (*layout.batteries, *layout.heat_stores)], float
        ),
        dearest_first=np.argsort(-costs, kind="stable"),
        **{name: getattr(view.devices, name) for name in _STATES},
        **series,
        heat=np.zeros((2, len(layout.heat_stores), STEPS_PER_DAY)),
        reserved_kw=np.zeros((len(layout.contracted), 24)),
        day_call_kw=np.zeros((len(layout.contracted), 24)),
        hour_call_kw=np.zeros((len(layout.contracted), STEPS_PER_HOUR)),
        nomination_kw=np.zeros(24),
        limits_kw=np.zeros((2, STEPS_PER_DAY)),
        schedule=new_schedule(system, layout, model, SCHEDULE),
        wanted=np.zeros(len(layout.generators), bool),
        shortage_kw=np.zeros((MOST_RAMP_HOURS, n_ports)),
        power_kw=np.zeros((2, n_ports)),
        losses_kw=np.zeros(len(layout.circuits)),
    )


def note(facts: Facts, view: View, is_new_hour: bool) -> None:
    """Copy in what changes from step to step."""
    now, n_ahead = facts.now[0], len(view.forecast.buy_price)
    now["step"], now["n_ahead"], now["is_new_hour"] = view.step, n_ahead, is_new_hour
    now["grid_available"] = view.devices.grid_available
    if n_meters := len(facts.meters_kw):  # neighbours trade only in an outage
        is_out = not view.devices.grid_available
        facts.nodes["limit_kw"][facts.node_of[-n_meters:]] = facts.meters_kw * is_out
    for name in _STATES:
        getattr(facts, name)[:] = getattr(view.devices, name)
    forecast = for_planning(view.forecast, view.system)
    for name in _SERIES:
        getattr(facts, name)[..., :n_ahead] = getattr(forecast, name)
    if view.layout.heat_stores:
        facts.heat[..., :n_ahead] = outlooks(view.layout, forecast.other)
    for name, values in vars(view.calls).items():
        getattr(facts, name)[:] = values
    facts.nomination_kw[:] = view.nomination_kw
    if terms := view.terms:
        now["has_limits"], facts.limits_kw[:, :n_ahead] = True, (terms.import_kw, terms.export_kw)
    if len(facts.schedule.hours):
        _note_for_plan(facts.schedule, view)


def _note_for_plan(plan: Schedule, view: View) -> None:
    status, states, terms = plan.status, view.devices, view.terms
    forecast = for_planning(view.forecast, view.system)
    n_ahead, n_left, grid = len(forecast.buy_price), view.n_steps - view.step, view.system.grid
    status["step"], status["n_ahead"], status["is_end"] = view.step, n_ahead, n_ahead == n_left
    plan.windows["peak_kw"], status["block_kwh"] = states.peaks_kw, states.block_kwh
    status["month_left"] = terms.month_steps_left[0] if terms else n_left
    plan.cars["need_kwh"], plan.cars["most_need_kwh"] = states.need_kwh, states.most_need_kwh
    plan.cars["steps_left"], plan.stored_kwh[:] = states.steps_to_departure, states.stored_kwh
    hour = (view.step % STEPS_PER_HOUR + np.arange(n_ahead)) // STEPS_PER_HOUR
    means = np.eye(N_HOURS)[hour] / np.bincount(hour)[hour, None]
    if terms:
        status["peak_price"], status["window"] = terms.peak_price[0], terms.peak_window[0]
        # The last to be written is the dearest window that an hour touches.
        order = np.argsort(terms.peak_window, kind="stable")
        plan.hours["window"][hour[order]] = terms.peak_window[order]
        plan.hours["peak_price"][hour[order]] = terms.peak_price[order]
    plan.hours["sell"] = forecast.sell_price @ means
    plan.hours["buy"] = (
        forecast.buy_price @ means if grid else tables_of(view).scales["fallback_price"]
    )
    plan.hours["import_kw"] = (
        terms.import_kw @ means if terms else grid.import_kw if grid else np.inf
    )
    places = [
        view.layout.joined.node_of[e.name] for e in (*view.layout.loads, *view.layout.renewables)
    ]
    plan.net_kw[:] = 0.0
    np.add.at(plan.net_kw, places, np.vstack([forecast.load_kw, -forecast.renewable_kw]) @ means)
    for heat, demand_kw, cop in zip(
        view.layout.heat_stores, *outlooks(view.layout, forecast.other), strict=True
    ):
        place = view.layout.joined.node_of[heat.name]
        plan.net_kw[place] += np.minimum(demand_kw / cop, heat.pump_kw) @ means
