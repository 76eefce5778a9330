"""The hooks through which `fitted-value` reaches each kind of device in `devices/`.

Every kind offers and encodes through the merit order's hooks. A kind whose state has a value, its
*level*, also has a module here that defines:

- `knots(device)`: the levels that part its cells. Each cell has a marginal value.
- `value_scale(device, price)`: the usual size of those values, and their value before fitting.
- `lean(device, system)`, if its values need a tie broken: a factor on them, and their least.
- `scatter(own, levels)`, if training may start it at any level.
- `read_levels`, `offer_step`, `offer_held` and `value_back`, below.
"""

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

from microgym.compiled.decorators import in_turn
from microgym.data.system.devices import BY_ROLE, Kind, parts

_PACKAGE = "microgym.policies.fitted.step.devices"


def by_kind(name: str) -> dict[Kind, Any]:
    """By kind, what its module in `devices/` defines under this name."""
    return parts(_PACKAGE, name, [kind for kind in BY_ROLE if find_spec(f"{_PACKAGE}.{kind.kind}")])


def _compiled(name: str) -> Callable[..., None]:
    return in_turn(lambda: by_kind(name).values())


# Each takes a `Scene`, and then the arguments beside it.
read_levels = _compiled("read_levels")  # fills `level` and `is_valued` of its rows
offer_step = _compiled("offer_step")  # offers for the coming step, at the fitted values
offer_held = _compiled("offer_held")  # offers that it could keep up through a later hour
draw = _compiled("draw")  # enters what it takes from a feeder whatever is cleared
call = _compiled("call")  # decisions with an hour's notice, for a policy that plans
start_values = _compiled("start_values")  # curves: its pathwise values at the end, if not zero
value_back = _compiled("value_back")  # log, step, curves: moves them back over a step
