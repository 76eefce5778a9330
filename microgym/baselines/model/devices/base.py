"""What the cvxpy models of all kinds of device have in common."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, Generic, NamedTuple, TypeVar

import cvxpy as cp
import numpy as np

from microgym.baselines.model.horizon import Horizon
from microgym.baselines.model.squares import Square
from microgym.baselines.solver.form import Curve, Hold, Input, Solution
from microgym.data.arrays import Floats
from microgym.data.system.devices import Kind, kinds_in
from microgym.data.system.schema import System
from microgym.data.uncertainty.traces import Trace
from microgym.envs.plan import Plan
from microgym.envs.view import Profiles, View

_Device = TypeVar("_Device")


class Context(NamedTuple):
    """What a device's model is built for."""

    system: System
    horizon: Horizon
    typical: Profiles  # only sizes tangents and tolerances
    plans: bool  # it starts at midnight, and the day's plan is among its decisions
    trace: Trace | None  # the whole episode, which is known only in hindsight


class Expected(NamedTuple):
    """What one solve assumes. Arrays hold the mean of each slot."""

    profiles: Profiles
    usable: Floats  # (generators and then the grid, slots): 1 where active and in service
    deviation_price: Floats
    may_call: bool  # whether demand response may be called with an hour's notice


class Headroom(NamedTuple):
    """What a device could add to its injection in each slot, if the forecast were wrong."""

    power_kw: cp.Expression
    energy_kwh: cp.Expression | None = None  # that is left for it after the slot, if that limits it


class PartModel:
    """A part of a dispatch problem: what it injects in each slot, its cost and its constraints."""

    injection_kw: cp.Expression

    def __init__(self, horizon: Horizon) -> None:
        self.horizon = horizon
        self.cost: cp.Expression = cp.Constant(0.0)
        self.constraints: list[cp.Constraint] = []
        self.squares: list[Square] = []
        self.curves: list[Curve] = []  # on a conic horizon, in place of `squares`
        self.holds: list[Hold] = []
        self.shed_kw: list[cp.Variable] = []  # load that it loses
        self.wasted_kw: list[cp.Variable] = []  # power that it spills or dumps
        self.traded_kw: list[cp.Variable] = []  # its imports and exports
        self.waiting_kwh: list[cp.Variable] = []  # energy that it has yet to take

    def headroom(self) -> Headroom | None:
        """Its part in a reserve. By default it can stop wasting power."""
        return Headroom(sum(self.wasted_kw[1:], self.wasted_kw[0])) if self.wasted_kw else None

    def _power(self, limit_kw: cp.Expression | float) -> cp.Variable:
        power_kw = cp.Variable(self.horizon.n_slots)
        self.constraints += [power_kw >= 0, power_kw <= limit_kw]
        return power_kw

    def _charge_square(
        self, price: float, power_kw: cp.Expression, top_kw: float, on: cp.Expression | None = None
    ) -> None:
        if price and top_kw and self.horizon.is_conic:
            own_kw = power_kw if isinstance(power_kw, cp.Variable) else cp.Variable(power_kw.size)
            self.constraints += [] if own_kw is power_kw else [own_kw == power_kw]
            self.curves.append(Curve(own_kw, price * self.horizon.hours))
        elif price and top_kw:
            # Only a unit's bands are rows of the problem. Coarser ones elsewhere save little.
            whole = slice(0, self.horizon.n_slots)
            for slots in [whole] if on is None else self.horizon.spans:
                self.squares.append(
                    square := Square(power_kw, top_kw, price, self.horizon, on, slots)
                )
                self.cost += square.cost
                self.constraints += square.constraints


class DeviceModel(PartModel):
    """The model of one device or of the grid.

    A kind sets `injection_kw`, with its limits times `horizon.active`. It overrides `update`,
    `setpoints` and `range_kw`, and the others as needed.
    """

    source_kw: cp.Expression | None = None  # the part of its injection that may be dumped
    level: cp.Expression | None = None  # the state that it carries out of each slot
    carried_kwh: Input | None = None  # if that is stored energy: what enters each slot from outside
    settlement: cp.Expression | float = 0.0  # the part of its cost that the horizon's end causes
    may_rise = may_fall = True  # whether balancing may move it while a schedule is replayed

    def __init__(self, device: Any, index: int, context: Context) -> None:
        """`index` is its place among the devices of its kind, and so in a `View`."""
        super().__init__(context.horizon)
        self.device, self.index, self.name = device, index, device.name
        self.planned: list[cp.Variable] = []  # what is decided before the day, in any scenario

    def update(self, view: View, expected: Expected) -> None:
        """Set its inputs for a solve that starts from `view`."""
        raise NotImplementedError

    def setpoints(self, solution: Solution) -> dict[str, Floats]:
        """Each slot's values of its entries of an action, in the units that `encode` takes."""
        raise NotImplementedError

    def range_kw(self) -> tuple[Floats | float, Floats | float]:
        """The lowest and highest injection at its bus of a feeder, as last updated."""
        raise NotImplementedError

    def news(self, view: View) -> object:
        """What it knows beyond the forecast. When that changes, a standing solution is stale."""
        return None

    def follow(self, injection_kw: Floats) -> None:
        """After `update`: keep to another controller's steps, if a short horizon would misjudge."""

    def day_plan(self, solution: Solution, day: int) -> Plan:
        """Its part of the plan for one day, if it was built to plan."""
        return Plan()

    def hour_calls_kw(self, solution: Solution, hour: int) -> dict[str, Floats]:
        """Its part of `Plan.hour_call_kw` for one hour of the horizon."""
        return {}

    # A model may allow more than the simulator does. The bound uses these three to close that gap.

    def restrict(self, is_strict: bool) -> bool:
        """Allow only what the simulator can follow, or undo that. True if it changes the model."""
        return False

    def repair(self, solution: Solution) -> bool:
        """Rule out what `solution` does and the simulator cannot. True if there was any."""
        return False

    def branch(self) -> list[cp.Constraint]:
        """Undo `repair`, and return integer constraints that leave its choices to a search."""
        return []


@dataclass(frozen=True, kw_only=True)
class ModelledKind(Generic[_Device]):
    """What a kind of device provides to the optimisers and the bound."""

    build: Callable[[_Device, int, Context], DeviceModel]  # the int is its place among its kind
    # For the methods that leave it uncontrolled: what each device of the kind would then take, as
    # (devices, steps of the forecast). With none they expect nothing of it.
    uncontrolled_kw: Callable[[View], Floats] | None = None


@cache
def kinds() -> dict[Kind, ModelledKind[Any]]:
    """Each kind's part."""
    return kinds_in("microgym.baselines.model.devices", ModelledKind)


def share_of(part: Floats, total: Floats) -> Floats:
    """`part` over `total`, held from 0 to 1."""
    return np.minimum(np.maximum(part, 0.0) / np.maximum(total, 1e-12), 1.0)
