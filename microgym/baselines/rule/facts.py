"""What the compiled rule reads of a view, and what it writes back.

Devices are numbered as the simulator's ports, with the grid as 0. Nodes are those of the joined
layout.
"""

from typing import Any, NamedTuple

import numpy as np

from microgym.baselines.rule.flows import Circuits, circuits_of
from microgym.data.arrays import Flags, Floats, Ints, Records
from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.envs.kernel.tables import record
from microgym.envs.view import DeviceStates, View, tables_of

MOST_RAMP_HOURS = 3  # the furthest that a slow generator looks ahead

NOW = record(
    floats="spill_cost unserved_cost",
    ints="step n_ahead repair_hours shortage_mark n_shortages",
    flags="has_grid grid_available is_new_hour",
)
NODE = record(floats="limit_kw", ints="parent")


class Facts(NamedTuple):
    """All of it, for one episode."""

    now: Records  # (1,) NOW
    nodes: Records  # NODE
    node_of: Ints  # (ports,)
    devices: Any  # the simulator's rows, by kind
    contracts: Records
    circuits: Circuits
    initial_kwh: Floats
    dearest_first: Ints  # (generators,)
    # As in the view. Series are (steps of a day,), and hold the forecast in the first `n_ahead`.
    stored_kwh: Floats
    battery_kw: Floats
    generator_kw: Floats
    generator_on: Flags
    locked_steps: Ints
    generator_available: Flags
    load_kw: Floats
    renewable_kw: Floats
    buy_price: Floats
    sell_price: Floats
    reserved_kw: Floats
    day_call_kw: Floats
    hour_call_kw: Floats
    nomination_kw: Floats
    # Decided on the hour.
    wanted: Flags  # (generators,) whether it is to run
    shortage_kw: Floats  # (next hours, ports) what must be given then, lest load be lost
    # The last clearing.
    power_kw: Floats  # (without and with lost load, ports)
    losses_kw: Floats  # (circuits,)


_STATES = [name for name in DeviceStates.__annotations__ if name in Facts._fields]


def new_facts(view: View) -> Facts:
    """With all that is static filled in."""
    system, layout, model, joined = view.system, view.layout, tables_of(view), view.layout.joined
    now, n_ports = np.zeros(1, NOW), 1 + len(layout.devices)
    now["spill_cost"], now["unserved_cost"] = system.spill_cost, system.unserved_cost
    if system.grid:
        now["has_grid"], now["repair_hours"] = True, system.grid.repair_hours
    costs = np.array([unit.full_load_cost for unit in layout.generators])
    series = {
        key: np.zeros((*e.shape[:-1], STEPS_PER_DAY)) for key, e in vars(view.forecast).items()
    }
    return Facts(
        now=now,
        nodes=np.array([(node.limit_kw, node.parent) for node in joined.nodes], NODE),
        node_of=np.array([0, *(joined.node_of[device.name] for device in layout.devices)]),
        devices=model.devices,
        contracts=model.contracts,
        circuits=circuits_of(layout),
        initial_kwh=np.array([battery.initial_kwh for battery in layout.batteries], float),
        dearest_first=np.argsort(-costs, kind="stable"),
        **{name: getattr(view.devices, name) for name in _STATES},
        **series,
        reserved_kw=np.zeros((len(layout.contracted), 24)),
        day_call_kw=np.zeros((len(layout.contracted), 24)),
        hour_call_kw=np.zeros((len(layout.contracted), STEPS_PER_HOUR)),
        nomination_kw=np.zeros(24),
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
    for name in _STATES:
        getattr(facts, name)[:] = getattr(view.devices, name)
    for name, values in vars(view.forecast).items():
        getattr(facts, name)[..., :n_ahead] = values
    for name, values in vars(view.calls).items():
        getattr(facts, name)[:] = values
    facts.nomination_kw[:] = view.nomination_kw
