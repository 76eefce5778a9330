"""Stochastic model predictive control, over a few scenarios of load, plants and prices."""

import numpy as np

from microgym.baselines.model.dispatch import Dispatch
from microgym.baselines.model.horizon import Horizon
from microgym.baselines.mpc.branching import Branching
from microgym.baselines.mpc.controller import Controller
from microgym.baselines.mpc.decomposition import Decomposition, first_stage
from microgym.baselines.mpc.parameters import StochasticParameters
from microgym.baselines.mpc.rolling import PLAN_SLACK
from microgym.baselines.mpc.stratified import StratifiedScenarios
from microgym.envs.plan import Plan
from microgym.envs.view import View

_PLANNING_SLOTS = (2,) * 24
_PLANNING_GAP = 1e-3


class StochasticMpc(Controller[StochasticParameters]):
    """Plans each day, and re-solves each step, in several scenarios with shared first decisions."""

    _ranks_under_a_fee = True

    def __init__(self, parameters: StochasticParameters) -> None:
        super().__init__(parameters)
        self._submits_plans = parameters.submits_plans

    def _new_rolling(self, view: View) -> Branching:
        n_scenarios = self._parameters.n_futures or (3 if view.layout.circuits else 7)
        return Branching(view, n_scenarios, self._submits_plans, self._parameters.reserve)

    def _plan_day(self, view: View) -> Plan:
        """The nomination, reservations, day calls and commitment are the same in all scenarios."""
        scenarios = StratifiedScenarios(view, self._parameters.n_day_futures).around(view)
        dispatch = Dispatch(
            view, Horizon(_PLANNING_SLOTS), view.day_ahead, _PLANNING_GAP, plans=True
        )
        shared = first_stage(dispatch)
        problem = Decomposition(dispatch, [], shared, np.full(len(scenarios), 1 / len(scenarios)))
        for index in problem.scenarios():
            dispatch.update(view, scenarios[index])
        return dispatch.day_plan(problem.solve(_PLANNING_GAP * dispatch.size_kw * 24, PLAN_SLACK))
