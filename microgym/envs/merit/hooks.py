"""The hooks through which the merit order reaches each kind of device in `devices/`.

A kind's module defines `encode`, and whichever of these it needs:

- `action_names(devices)` and `observation_names(devices)`: its price-like actions, and what it adds
  to the observation.
- `new_memory(setup, market, slots)`: its part of `memory.devices`. `slots` are the places of its
  first action and of its first added observation.
- The other compiled hooks below. All but `encode` work on `memory` alone.
"""

from collections.abc import Callable, Sequence
from typing import Any

from microgym.compiled.decorators import in_turn
from microgym.data.system.devices import BY_ROLE, Kind, parts


def by_kind(name: str, kinds: Sequence[Kind] = BY_ROLE) -> dict[Kind, Any]:
    """By kind, what its module in `devices/` defines under this name."""
    return parts("microgym.envs.merit.devices", name, kinds)


def _compiled(name: str, kinds: Sequence[Kind] = BY_ROLE) -> Callable[..., None]:
    return in_turn(lambda: by_kind(name, kinds).values())


# Each takes `Tables`, and then the arguments beside it.
# Offers that rest on the forecast alone. They are summed in this order, which is released.
offer_forecast = _compiled("offer_forecast", BY_ROLE[::-1])  # step, load_factor, plant_factor
offer_held = _compiled("offer_held")  # action, hours: what it can sustain for that long from now
offer_step = _compiled("offer_step")  # action: any other offers for the coming step
offer_period = _compiled("offer_period")  # step: offers while stored energy is being valued
note_state = _compiled("note_state")  # what the load plan must know of it now
note_action = _compiled("note_action")  # action: before the offers of a step
commit = _compiled("commit")  # action: decisions on the hour
encode = _compiled("encode")  # out: its entries of the simulator's action, from `memory.ports_kw`
# Marginal values are worked out backwards in time: for the FAR hours, and from those the NEAR.
start_values = _compiled("start_values")  # span
step_values_back = _compiled("step_values_back")  # span, period, curves_kw
finish_values = _compiled("finish_values")
describe = _compiled("describe")  # out: its added observations
value_gains = _compiled("value_gains")  # out: by node, what its state has gained since the start
