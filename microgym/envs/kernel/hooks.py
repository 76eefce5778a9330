"""The hooks through which the simulator reaches each kind of device in `devices/`.

A kind's module defines `RECORD`, the type of its rows in `model.devices`, and whichever of these it
needs:

- `STATE`: the type of its rows in `state.devices`. A field whose name starts with `initial_` holds
  that attribute of the device, as the options of `reset` have left it.
- `actions(device)` and `observations(device)`: its entries. Their first places are a row's `slot`
  and `seen`, or -1.
- `response(device, system)`: its default rank and share in balancing, unless its role is to spill.
- `columns(devices, system)`: the fields of its rows that are not attributes of the device.
- `view(rows, own, state)`: its fields of `DeviceStates`.
- `injection_kw(history)`, `energy_columns(histories)`, `status_columns(histories)`: the record.
- `metrics(devices, steps)`: its part of an episode's metrics. Kinds that name the same one add up.
- `COLOUR` and `curves(devices, steps, system)`: its look in the dispatch plot, and its own panels.
- The compiled hooks at the end of this module.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from microgym.compiled.decorators import in_turn
from microgym.data.arrays import Floats, Records
from microgym.data.system.devices import BY_ROLE, Kind, parts
from microgym.data.uncertainty.traces import Trace
from microgym.envs.kernel.tables import State

Columns = Iterator[tuple[str, Any]]  # of the table of steps: each one's name and values
EXPECTED: dict[str, Any] = {"color": "#D55E00", "linestyle": "--", "linewidth": 1}
DAY_AHEAD = {"linestyle": ":", "label": "day ahead"}


class Span(NamedTuple):
    """The physical meaning of one entry of an action."""

    centre: float  # the value at 0
    down: float  # how far below that it is at -1
    up: float  # how far above it at +1
    idle: float = 0.0  # the entry that means no control
    is_share: bool = False


class History(NamedTuple):
    """What was recorded of one device. Arrays have an entry for each step of the episode."""

    device: Any
    row: np.void  # its RECORD
    own: Records  # its STATE
    port: Records  # its PORT_STATE
    action: Floats  # its first entry
    state: State  # as it is now, with the plans of the whole episode
    trace: Trace


class Panel(NamedTuple):
    """A panel of an episode's plot. The lowest `order` is at the top."""

    order: int
    ylabel: str
    ylim: tuple[float, float] | None = None


# Its panel, a value for each step or for each edge between steps, and matplotlib's keywords.
Curve = tuple[Panel, Any, dict[str, Any]]
FORECASTS = Panel(4, "forecast and\nactual, kW")


def total(steps: pd.DataFrame, owners: Iterable[Any], ending: str = "kw") -> Floats:
    """The sum of the columns `<name>.<ending>` of those `owners` that have one."""
    names = [name for each in owners if (name := f"{each.name}.{ending}") in steps]
    return sum((steps[name].to_numpy(float) for name in names), np.zeros(len(steps)))


@cache
def by_kind(name: str, kinds: Sequence[Kind] = BY_ROLE) -> dict[Kind, Any]:
    """By kind, what its module in `devices/` defines under this name."""
    return parts("microgym.envs.kernel.devices", name, kinds)


def _compiled(name: str) -> Callable[..., None]:
    return in_turn(lambda: by_kind(name).values())


reset = _compiled("reset")  # (model, state, trace): start an episode
publish = _compiled("publish")  # (model, state, trace): what becomes known before a step
expect = _compiled("expect")  # (model, state, day_ahead, hour): forecast `terminal_kw`
set_points = _compiled("set_points")  # (model, state, trace, action): `place` each port
deliver = _compiled("deliver")  # (model, state): after balancing, before the power flow
charge = _compiled("charge")  # (model, state, is_last): move its state on, and `book` its costs
observe = _compiled("observe")  # (model, state, trace, out)
