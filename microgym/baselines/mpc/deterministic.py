"""Deterministic model predictive control."""

import pandas as pd

from microgym.baselines.model.dispatch import Dispatch
from microgym.baselines.model.horizon import Horizon
from microgym.baselines.mpc.controller import Controller
from microgym.baselines.mpc.holding import Holding
from microgym.baselines.mpc.parameters import MpcParameters
from microgym.baselines.mpc.rolling import GAP, PLAN_SLACK, commit
from microgym.baselines.solver.program import Program
from microgym.data.clock import STEPS_PER_HOUR
from microgym.envs.plan import Plan
from microgym.envs.view import View

# Ramps within an hour cost deviation fees, which hourly slots would not show.
_PLANNING_SLOTS = (4,) * 24


class Mpc(Controller[MpcParameters]):
    """Re-solves 24 hours of dispatch on the intraday forecast at every step.

    With `submits_plans`, it also nominates each day's grid exchange, reserves and calls demand
    response, and has the cheapest devices balance first.

    Attributes:
        planned: This episode's plans so far, as `Episode.planned` has them.
    """

    _ranks_under_a_fee = False

    def __init__(self, parameters: MpcParameters | None = None, submits_plans: bool = True) -> None:
        super().__init__(parameters or MpcParameters())
        self._submits_plans = submits_plans

    def reset(self) -> None:
        """Forget the last episode, and its plans."""
        super().reset()
        self.planned: dict[int, pd.DataFrame] = {}

    def _setpoints(self, view: View) -> dict[str, float] | None:
        rolling = self._compiled(view)
        if view.step % STEPS_PER_HOUR == 0 and (solution := rolling.solve(view)):
            dispatch, steps = rolling.dispatch, rolling.dispatch.horizon.steps
            stores = (each for each in dispatch.models if each.carried_kwh is not None)
            columns = {f"{each.name}.kwh": solution[each.level] for each in stores}
            ends = pd.Index(view.step + steps.cumsum(), name="step")
            table = pd.DataFrame(dispatch.setpoints(solution) | columns, ends)
            self.planned[view.step] = table[: ends.searchsorted(view.n_steps, "right")]
        return super()._setpoints(view)

    def _new_rolling(self, view: View) -> Holding:
        return Holding(view, self._submits_plans, self._parameters)

    def _plan_day(self, view: View) -> Plan:
        dispatch = Dispatch(view, Horizon(_PLANNING_SLOTS), view.day_ahead, GAP, plans=True)
        dispatch.update(view, view.forecast)
        program = Program(dispatch.cost, dispatch.constraints)
        return dispatch.midnight_plan(commit(dispatch, program, slack=PLAN_SLACK))
