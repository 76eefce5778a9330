"""What `details=True` adds to the info of a step."""

from typing import Any

import numpy as np

from microgym.data.arrays import Floats
from microgym.data.clock import STEP_HOURS
from microgym.data.system.circuit import HIGHEST_PU, LOWEST_PU
from microgym.envs.kernel.tables import LEDGER, Model, State

KEYS = ("unserved_kwh", "voltage_violation_pu", "line_overload_kva", "clipped_kw", "clipped_action")


def step_details(model: Model, states: State, actions: Floats) -> Floats:
    """(episodes, LEDGER and then KEYS) of the last step. `states` has a first axis of episodes."""
    ports, circuits, limits = states.ports, states.circuits, model.circuits
    table = np.zeros((len(actions), len(LEDGER) + len(KEYS)))
    table[:, : len(LEDGER)] = states.costs
    unserved, voltage, overload, clipped_kw, clipped_action = table.T[len(LEDGER) :]
    unserved[:] = ports["power_kw"][:, model.nodes["unserved_port"]].sum(axis=1) * STEP_HOURS
    if len(limits):
        # A power flow that diverged is charged for the worst voltages, and has no line flows.
        lowest_pu = np.where(circuits["diverged"], LOWEST_PU, circuits["lowest_pu"])
        highest_pu = np.where(circuits["diverged"], HIGHEST_PU, circuits["highest_pu"])
        beyond_pu = np.maximum([limits["min_pu"] - lowest_pu, highest_pu - limits["max_pu"]], 0.0)
        voltage[:] = beyond_pu.sum(axis=(0, 2))
        is_solved = ~circuits["diverged"].repeat(limits["last_line"] - limits["first_line"], axis=1)
        over_kva = np.maximum(states.lines["loading_kva"] - model.lines["limit_kva"], 0.0)
        overload[:] = over_kva.sum(axis=1, where=is_solved)
    controlled = ports[:, : model.system["n_controlled"][0]]
    clipped_kw[:] = np.abs(controlled["asked_kw"] - controlled["set_kw"]).sum(axis=1)
    clipped_action[:] = np.maximum(np.abs(actions) - 1, 0.0).sum(axis=1)
    return table


def as_info(values: list[Any]) -> dict[str, Any]:
    """A value for each of LEDGER and KEYS, as the keys of an info."""
    ledger = dict(zip(LEDGER, values, strict=False))
    return {"ledger": ledger, **dict(zip(KEYS, values[len(LEDGER) :], strict=True))}
