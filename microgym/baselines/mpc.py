"""Deterministic model predictive control."""

import numpy as np

from microgym.baselines.dispatch import Dispatch
from microgym.baselines.horizon import Horizon
from microgym.baselines.program import Program, SolveError
from microgym.baselines.rule import Rule, without_needless_spill
from microgym.data.arrays import Floats32
from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.envs.plan import Plan
from microgym.envs.view import Policy, View

_SLOTS_PER_HOUR = (12, 12, 6, 4, 4, 2, 2, 2, *[1] * 16)
_GAP = 1e-4  # of the horizon's typical cost
_MAX_NODES = 20


class Mpc(Policy):
    """Re-solves 24 hours of dispatch on the intraday forecast at every step.

    Commitment can change only on the hour, and is solved for then. In between, that of later
    hours is relaxed. With `submits_plans`, it also nominates each day's grid exchange.
    """

    def __init__(self, submits_plans: bool = True) -> None:
        self._submits_plans = submits_plans
        self.reset()

    def reset(self) -> None:
        # Each episode gets a fresh solver, so that its answers depend on no earlier one.
        self._problem: tuple[Dispatch, Program] | None = None
        self._fallbacks = 0

    def plan(self, view: View) -> Plan | None:
        grid = view.system.grid
        if not (self._submits_plans and grid and grid.deviation_fee) or view.step % STEPS_PER_DAY:
            return None
        dispatch, program = self._updated(view, nominating=True)
        assert dispatch.grid
        try:
            solution = program.solve(_GAP * dispatch.typical_cost, _MAX_NODES)
        except SolveError:
            self._fallbacks += 1
            return None
        return Plan(nomination_kw=solution[dispatch.grid.nomination_kw])

    def act(self, view: View) -> Floats32:
        dispatch, program = self._updated(view)
        try:
            if view.step % STEPS_PER_HOUR:
                solution = program.solve_linear()
            else:
                solution = program.solve(_GAP * dispatch.typical_cost, _MAX_NODES)
        except SolveError:
            self._fallbacks += 1
            return Rule().act(view)
        now = dispatch.horizon.now
        setpoints = {name: slots[now] for name, slots in dispatch.setpoints(solution).items()}
        return view.encode(without_needless_spill(view, setpoints))

    def metrics(self) -> dict[str, float]:
        return {"fallbacks": self._fallbacks}

    def _updated(self, view: View, nominating: bool = False) -> tuple[Dispatch, Program]:
        if self._problem is None:
            dispatch = Dispatch(view, Horizon(_SLOTS_PER_HOUR), view.day_ahead)
            self._problem = dispatch, Program(dispatch.cost, dispatch.constraints)
        hour = view.step % STEPS_PER_DAY // STEPS_PER_HOUR
        self._problem[0].update(
            view, view.forecast, np.empty(0) if nominating else view.nomination_kw[hour:]
        )
        return self._problem
