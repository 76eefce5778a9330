"""Stochastic model predictive control: microgym's own best controller."""

from dataclasses import replace

import numpy as np

from microgym.baselines.model.dispatch import Dispatch
from microgym.baselines.model.horizon import Horizon
from microgym.baselines.mpc.branching import Branching
from microgym.baselines.mpc.cheapest_first import as_balancing, ranks_by_cost
from microgym.baselines.mpc.decomposition import Decomposition, first_stage
from microgym.baselines.mpc.optimiser import Optimiser
from microgym.baselines.mpc.parameters import StochasticParameters
from microgym.baselines.mpc.stratified import StratifiedScenarios
from microgym.baselines.solver.form import SolveError
from microgym.data.clock import STEPS_PER_DAY
from microgym.envs.plan import Plan, needs_day_plan
from microgym.envs.view import View

_PLANNING_SLOTS = (2,) * 24
_PLANNING_GAP = 1e-3


class StochasticMpc(Optimiser[StochasticParameters]):
    """Plans each day, and re-solves each step, in several scenarios with shared first decisions."""

    def reset(self) -> None:
        """Forget the last episode, and drop its solvers."""
        super().reset()
        self._branching: Branching | None = None
        self._ranks: dict[str, tuple[int, int]] = {}

    def plan(self, view: View) -> Plan | None:
        """Plan the day at midnight. Later, call demand response and balance cheapest first."""
        if not self._parameters.submits_plans:
            return None
        if view.step % STEPS_PER_DAY == 0 and needs_day_plan(view.system, view.layout):
            return self._plan_day(view)
        branching = self._compiled(view)
        plan = branching.hour_calls(view)
        if setpoints := branching.setpoints(view):
            error_kw = max(branching.stratified.step_error_kw / len(view.layout.roots) ** 0.5, 1e-3)
            values, is_at_peak = branching.marginal_values(), branching.is_at_peak(view)
            ranks = ranks_by_cost(view, setpoints, values, error_kw, is_at_peak)
            if ranks != self._ranks:
                self._ranks, plan = ranks, replace(plan, balancing=as_balancing(ranks))
        return None if plan == Plan() else plan

    def _compiled(self, view: View) -> Branching:
        parameters = self._parameters
        self._branching = self._branching or Branching(
            view,
            parameters.n_futures or (3 if view.layout.circuits else 7),
            parameters.submits_plans,
        )
        return self._branching

    def _setpoints(self, view: View) -> dict[str, float] | None:
        return self._compiled(view).setpoints(view)

    def _plan_day(self, view: View) -> Plan | None:
        """The nomination, reservations, day calls and commitment are the same in all scenarios."""
        scenarios = StratifiedScenarios(view, self._parameters.n_day_futures).around(view)
        dispatch = Dispatch(
            view, Horizon(_PLANNING_SLOTS), view.day_ahead, _PLANNING_GAP, plans=True
        )
        shared = first_stage(dispatch)
        problem = Decomposition(dispatch, [], shared, np.full(len(scenarios), 1 / len(scenarios)))
        for index in problem.scenarios():
            dispatch.update(view, scenarios[index])
        try:
            return dispatch.day_plan(problem.solve(_PLANNING_GAP * dispatch.size_kw * 24))
        except SolveError:
            self._fallbacks += 1
            return None
