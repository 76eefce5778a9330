"""What `mpc` and `stochastic-mpc` share."""

from abc import abstractmethod
from dataclasses import replace
from typing import TypeVar

from microgym.baselines.mpc.cheapest_first import as_balancing
from microgym.baselines.mpc.holding import Holding
from microgym.baselines.mpc.optimiser import Optimiser
from microgym.baselines.solver.form import SolveError
from microgym.data.arrays import Floats32
from microgym.data.clock import STEPS_PER_DAY
from microgym.envs.plan import Plan, needs_day_plan
from microgym.envs.view import View

_Parameters = TypeVar("_Parameters")


class Controller(Optimiser[_Parameters]):
    """Re-solves a rolling dispatch at every step, and submits the plans that go with it."""

    _submits_plans: bool
    _ranks_under_a_fee: bool  # where the default rule already puts the grid last

    def reset(self) -> None:
        """Forget the last episode, and drop its solvers."""
        super().reset()
        self._rolling: Holding | None = None
        self._ranks: dict[str, tuple[int, int]] = {}

    def plan(self, view: View) -> Plan | None:
        """Plan the day at midnight, call demand response on the hour, and order the balancing."""
        if not (self._submits_plans and view.decides):
            return None
        plan, rolling = Plan(), self._compiled(view)
        if view.step % STEPS_PER_DAY == 0 and needs_day_plan(view.system, view.layout):
            try:
                return self._plan_day(view)
            except SolveError:
                self._fallbacks += 1
        else:
            plan = rolling.hour_calls(view)
        has_fee = view.system.grid and view.system.grid.charges_deviation
        is_due = self._ranks_under_a_fee or not has_fee
        if is_due and (ranks := rolling.ranks(view)) and ranks != self._ranks:
            self._ranks, plan = ranks, replace(plan, balancing=as_balancing(ranks))
        return None if plan == Plan() else plan

    def act(self, view: View) -> Floats32:
        """Solve only where the action counts."""
        return super().act(view) if view.decides else view.encode({})

    def _compiled(self, view: View) -> Holding:
        if self._rolling is None:
            self._rolling = self._new_rolling(view)
            feeders = (site.feeder for site in view.system.microgrid)
            self._eases_spill = not any(each and each.max_voltage_pu for each in feeders)
        return self._rolling

    def _setpoints(self, view: View) -> dict[str, float] | None:
        return self._compiled(view).setpoints(view)

    @abstractmethod
    def _new_rolling(self, view: View) -> Holding:
        """For the episode that `view` starts."""

    @abstractmethod
    def _plan_day(self, view: View) -> Plan:
        """Or raise `SolveError`."""
