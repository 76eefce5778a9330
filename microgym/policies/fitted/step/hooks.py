"""The interface through which `fitted-value` reaches each kind of device in `devices/`.

Loads, plants and the grid offer as in `envs/dispatch`, and every kind encodes as it does there.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, Generic, TypeVar

from microgym.compiled.decorators import in_turn
from microgym.data.arrays import Floats, Records
from microgym.data.system.devices import Kind, kinds_in
from microgym.data.system.devices.base import Device
from microgym.data.system.schema import System
from microgym.envs.assembly.setup import Setup
from microgym.policies.fitted.step.tables import Curves, Log, StepInputs

_Device = TypeVar("_Device")


@dataclass(frozen=True, kw_only=True)
class Level(Generic[_Device]):
    """A state that has a value, such as stored energy. Its range is cut into cells."""

    knots: Callable[[_Device], Floats]  # the cells' ends. Each cell has one marginal value
    # From the usual price: the usual size of those values, and their value before fitting.
    value_scale: Callable[[_Device, float], tuple[float, float]]
    traits: Callable[
        [_Device, float], dict[str, float]
    ]  # likewise: up to ten ratios that describe it
    # If its values need a tie broken: a factor on them, and their least.
    tie_break: Callable[[_Device, System], tuple[float, float]] | None = None
    # If training may start it anywhere: put these levels into its rows of the state.
    scatter: Callable[[Records, Floats], None] | None = None


@dataclass(frozen=True, kw_only=True)
class FittedKind(Generic[_Device]):
    """What a kind of device provides to `fitted-value`. All but `level` are compiled."""

    level: Level[_Device] | None = None
    read_levels: Callable[[StepInputs], None] | None = (
        None  # fill `level` and `is_valued` of its rows
    )
    # Fill its rows of `values` with those that the merit order has worked out.
    read_priors: Callable[[StepInputs], None] | None = None
    offer_step: Callable[[StepInputs], None] | None = (
        None  # for the coming step, at the fitted values
    )
    offer_held: Callable[[StepInputs], None] | None = (
        None  # what it could keep up through a later hour
    )
    draw: Callable[[StepInputs], None] | None = (
        None  # what it takes from a feeder, whatever is cleared
    )
    call: Callable[[StepInputs], None] | None = None  # decisions with an hour's notice, if it plans
    # Its pathwise values at an episode's end, if not zero; and those moved back over a logged step.
    start_values: Callable[[StepInputs, Curves], None] | None = None
    value_back: Callable[[StepInputs, Log, int, Curves], None] | None = None


@cache
def kinds() -> dict[Kind, FittedKind[Any]]:
    """Each kind's part, if it has one."""
    return kinds_in("microgym.policies.fitted.step.devices", FittedKind)


def levels() -> dict[Kind, Level[Any]]:
    """The kinds that have a level."""
    return {kind: part.level for kind, part in kinds().items() if part.level}


def valued_devices(setup: Setup) -> list[Device]:
    """The devices whose levels have values, in the order of their networks."""
    return [device for device in setup.layout.devices if type(device) in levels()]


def deciding_units(setup: Setup) -> list[int]:
    """The generators that are started and stopped, cheapest first."""
    rows = setup.models[0].devices.generators
    return [int(index) for index in rows["by_merit"] if rows["committable"][index]]


read_priors = in_turn(lambda: [each.read_priors for each in kinds().values()])
read_levels = in_turn(lambda: [each.read_levels for each in kinds().values()])
offer_step = in_turn(lambda: [each.offer_step for each in kinds().values()])
offer_held = in_turn(lambda: [each.offer_held for each in kinds().values()])
draw = in_turn(lambda: [each.draw for each in kinds().values()])
call = in_turn(lambda: [each.call for each in kinds().values()])
start_values = in_turn(lambda: [each.start_values for each in kinds().values()])
value_back = in_turn(lambda: [each.value_back for each in kinds().values()])
