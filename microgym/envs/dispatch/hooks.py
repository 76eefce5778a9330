"""The interface through which the market reaches each kind of device in `devices/`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, Generic, TypeVar

import numpy as np

from microgym.compiled.decorators import in_turn
from microgym.data.arrays import Floats, Floats32, Ints
from microgym.data.system.devices import BY_ROLE, Kind, kinds_in
from microgym.data.system.schema import components
from microgym.envs.assembly.setup import Setup
from microgym.envs.dispatch.tables import (
    Market,
    Memory,
    Tables,
    new_market,
    new_memory,
    voltage_limits_kw,
)
from microgym.envs.kernel.tables import ByKind
from microgym.envs.scope import Scope

_Device = TypeVar("_Device")


@dataclass(frozen=True, kw_only=True)
class OfferingKind(Generic[_Device]):
    """What a kind of device provides to the market. A kind with none is left uncontrolled."""

    n_offers: int  # the most that one device makes for one clearing
    action_names: Callable[[Sequence[_Device]], list[str]] | None = None  # its price actions
    observation_names: Callable[[Sequence[_Device]], list[str]] | None = None  # that it adds
    # Its part of `memory.devices`, from the places of its first action and first added observation.
    # By default it is those two places.
    new_memory: Callable[[Setup, Market, Ints], Any] | None = None

    # The rest are compiled, each for all devices of the kind. Floats are the price action.
    note_state: Callable[[Tables], None] | None = None  # what the schedule must know of it now
    # For the schedule, add (a step, a share) of what it will take to the net load of each place.
    add_loads: Callable[[Tables, int, float, Floats], None] | None = None
    commit: Callable[[Tables, Floats], None] | None = None  # decisions before any offer
    note_action: Callable[[Tables, Floats], None] | None = None  # before the offers of a step
    # Offers that rest on the forecast alone, at (step, factor on loads, factor on plants).
    offer_forecast: Callable[[Tables, int, float, float], None] | None = None
    # Offers that it can sustain for a number of hours from now.
    offer_held: Callable[[Tables, Floats, float], None] | None = None
    offer_step: Callable[[Tables, Floats], None] | None = None  # any others for the coming step
    # Write its entries of the simulator's action, from the cleared `memory.ports_kw`.
    encode: Callable[[Tables, Floats], None]

    # Marginal values are worked out backwards in time, over the span FAR and from there over NEAR.
    start_values: Callable[[Tables, int], None] | None = None
    offer_period: Callable[[Tables, int], None] | None = None  # its offers at a step of that work
    # From (span, a period's first and last step, the period's supply curves).
    step_values_back: Callable[[Tables, int, tuple[int, int], Floats], None] | None = None
    finish_values: Callable[[Tables], None] | None = None
    describe: Callable[[Tables, Floats32], None] | None = None  # write its added observations
    # Add, by node, what its state has gained in value since the start.
    value_gains: Callable[[Tables, Floats], None] | None = None


@cache
def kinds() -> dict[Kind, OfferingKind[Any]]:
    """Each kind's part, if it has one."""
    return kinds_in("microgym.envs.dispatch.devices", OfferingKind)


def new_tables(setup: Setup) -> tuple[Market, Memory, list[str], list[str]]:
    """The market, one episode's memory, and the names of the actions and the added observations."""
    Scope("the merit order", [kind.kind for kind in kinds()], ["grid.ramp_cost"]).warn(setup.system)
    actions, added, grid = ["load.margin"], list[str](), setup.system.grid
    n_offers = 3 * len(setup.layout.on_grid) if grid and grid.has_meters else 0
    memories = {kind: np.zeros(2, np.int64) for kind in BY_ROLE}
    for kind, part in kinds().items():
        devices, memories[kind][:] = components(setup.system, kind), (len(actions), len(added))
        actions += part.action_names(devices) if part.action_names else []
        added += part.observation_names(devices) if part.observation_names else []
        n_offers += part.n_offers * len(devices)
    market = new_market(setup, len(actions))
    actions += [f"{name}.limit" for name in voltage_limits_kw(setup)]
    for kind, part in kinds().items():
        if part.new_memory:
            memories[kind] = part.new_memory(setup, market, memories[kind])
    memory = new_memory(setup, market, ByKind._make(memories.values()), n_offers)
    return market, memory, actions, added


# These offers are summed from the last role to the first, on which the released numbers rest.
offer_forecast = in_turn(lambda: [each.offer_forecast for each in reversed(kinds().values())])
note_state = in_turn(lambda: [each.note_state for each in kinds().values()])
add_loads = in_turn(lambda: [each.add_loads for each in kinds().values()])
commit = in_turn(lambda: [each.commit for each in kinds().values()])
note_action = in_turn(lambda: [each.note_action for each in kinds().values()])
offer_held = in_turn(lambda: [each.offer_held for each in kinds().values()])
offer_step = in_turn(lambda: [each.offer_step for each in kinds().values()])
encode = in_turn(lambda: [each.encode for each in kinds().values()])
start_values = in_turn(lambda: [each.start_values for each in kinds().values()])
offer_period = in_turn(lambda: [each.offer_period for each in kinds().values()])
step_values_back = in_turn(lambda: [each.step_values_back for each in kinds().values()])
finish_values = in_turn(lambda: [each.finish_values for each in kinds().values()])
describe = in_turn(lambda: [each.describe for each in kinds().values()])
value_gains = in_turn(lambda: [each.value_gains for each in kinds().values()])
