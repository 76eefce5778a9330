"""The interface through which the simulator reaches each kind of device in `devices/`."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from microgym.compiled.decorators import in_turn
from microgym.data.arrays import Floats, Floats32, Records
from microgym.data.series.dataset import Dataset
from microgym.data.system.devices import Kind, kinds_in
from microgym.data.system.schema import System
from microgym.data.uncertainty.traces import Trace
from microgym.envs.kernel.tables import Model, State

_Device = TypeVar("_Device")
Columns = Iterator[tuple[str, Any]]  # of the table of steps: each one's name and values
EXPECTED: dict[str, Any] = {"color": "#D55E00", "linestyle": "--", "linewidth": 1}
DAY_AHEAD = {"linestyle": ":", "label": "day ahead"}
LAST_RANK = 1000  # in balancing, of what gives way only when nothing else can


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


@dataclass(frozen=True, kw_only=True)
class SimulatedKind(Generic[_Device]):
    """What a kind of device provides to the simulator. What it leaves out is skipped."""

    # The type of its rows in `model.devices.<plural>`. These fields are filled if it has them:
    # `node` and `port`; `slot` and `seen`, where its actions and observations start, or -1;
    # `column` and `scale` of its key `series`, and `<key>_column` of any other series. Others come
    # from `columns`, or else from the device's attribute of that name.
    record: np.dtype[Any]
    columns: Callable[[Sequence[_Device], System, Dataset], dict[str, Any]] | None = None
    if_absent: Sequence[_Device] = ()  # rows for a system that has none of the kind
    # The type of its rows in `state.devices.<plural>`. A field whose name starts with `initial_`
    # holds that attribute of the device, as the options of `reset` have left it.
    state: np.dtype[Any] | None = None
    actions: Callable[[_Device], dict[str, Span]]
    observations: Callable[[_Device], list[str]] | None = None
    # Its default rank and share in balancing. Every kind has one, unless its role is to spill.
    response: Callable[[_Device, System], tuple[int, float]] | None = None

    # Compiled, each for all devices of the kind, in the order in which an episode calls them.
    # Enter an hour's forecast injection in `terminal_kw`, from (day-ahead series, hour).
    expect: Callable[[Model, State, Floats, int], None] | None = None
    reset: Callable[[Model, State, Trace], None] | None = None
    publish: Callable[[Model, State, Trace], None] | None = None  # what is known before a step
    observe: Callable[[Model, State, Trace, Floats32], None] | None = None
    set_points: Callable[[Model, State, Trace, Floats], None]  # `set_port` for each, from an action
    deliver: Callable[[Model, State], None] | None = None  # after balancing, before the power flow
    # If balancing left one where it cannot be: narrow its port, and set `has_tripped` to redo that.
    trip: Callable[[Model, State], None] | None = None
    # Move its state on by its port's `power_kw`, and `book` its costs. True means the last step.
    book_costs: Callable[[Model, State, bool], None]

    # A frozen dataclass, whose fields join `view.devices`, and their values from (its rows of
    # `record`, its rows of `state`, the whole state). A field with an entry for each device is
    # annotated with the kind's plural.
    view_fields: type | None = None
    view: Callable[[Records, Records, State], dict[str, Any]] | None = None

    # The record of an episode. Metrics of one name add up over devices and kinds.
    injection_kw: Callable[[History], Any] | None = None  # if that is not its port's power
    energy_columns: Callable[[Sequence[History]], Columns] | None = None
    status_columns: Callable[[Sequence[History]], Columns] | None = None
    metrics: Callable[[Sequence[_Device], pd.DataFrame], Iterable[tuple[str, float]]] | None = None
    colour: str | None = None  # in the plot of dispatch. With none, it counts as demand there
    curves: Callable[[Sequence[_Device], pd.DataFrame, System], Iterable[Curve]] | None = None


@cache
def kinds() -> dict[Kind, SimulatedKind[Any]]:
    """Each kind's part."""
    return kinds_in("microgym.envs.kernel.devices", SimulatedKind)


expect = in_turn(lambda: [each.expect for each in kinds().values()])
reset = in_turn(lambda: [each.reset for each in kinds().values()])
publish = in_turn(lambda: [each.publish for each in kinds().values()])
observe = in_turn(lambda: [each.observe for each in kinds().values()])
set_points = in_turn(lambda: [each.set_points for each in kinds().values()])
deliver = in_turn(lambda: [each.deliver for each in kinds().values()])
trip = in_turn(lambda: [each.trip for each in kinds().values()])
book_costs = in_turn(lambda: [each.book_costs for each in kinds().values()])
