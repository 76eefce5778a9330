"""Deterministic model predictive control."""

from dataclasses import replace

from microgym.baselines.model.dispatch import Dispatch
from microgym.baselines.model.horizon import Horizon
from microgym.baselines.mpc.optimiser import Optimiser
from microgym.baselines.mpc.parameters import MpcParameters
from microgym.baselines.mpc.rolling import GAP, Rolling, commit
from microgym.baselines.solver.form import SolveError
from microgym.baselines.solver.program import Program
from microgym.data.clock import STEPS_PER_DAY
from microgym.envs.plan import Balancing, Plan, Response, needs_day_plan
from microgym.envs.view import View

# Ramps within an hour cost deviation fees, which hourly slots would not show.
_PLANNING_SLOTS = (4,) * 24
_FIRST = Balancing(Response(rank=-1), Response(rank=-1))


class Mpc(Optimiser[MpcParameters]):
    """Re-solves 24 hours of dispatch on the intraday forecast at every step.

    With `submits_plans`, it also nominates each day's grid exchange, reserves and calls demand
    response, and puts the batteries ahead of the grid while it plans to trade nothing.
    """

    def __init__(self, parameters: MpcParameters | None = None, submits_plans: bool = True) -> None:
        super().__init__(parameters or MpcParameters())
        self._submits_plans = submits_plans

    def reset(self) -> None:
        """Forget the last episode, and drop its solvers."""
        super().reset()
        self._rolling: Rolling | None = None
        self._self_sufficient = False

    def plan(self, view: View) -> Plan | None:
        """Plan the day at midnight, call demand response on the hour, and order the balancing."""
        if not self._submits_plans:
            return None
        plan, grid = Plan(), view.system.grid
        has_fee, rolling = bool(grid and grid.charges_deviation), self._compiled(view)
        if view.step % STEPS_PER_DAY == 0 and needs_day_plan(view.system, view.layout):
            if planned := self._plan_day(view):
                return planned
        else:
            plan = rolling.hour_calls(view)
        if grid and not has_fee and self._changes_order(view):
            first = view.layout.batteries if self._self_sufficient else ()
            plan = replace(plan, balancing={battery.name: _FIRST for battery in first})
        return None if plan == Plan() else plan

    def _compiled(self, view: View) -> Rolling:
        self._rolling = self._rolling or Rolling(
            view, self._submits_plans, self._parameters.solve_every
        )
        return self._rolling

    def _setpoints(self, view: View) -> dict[str, float] | None:
        return self._compiled(view).setpoints(view)

    def _plan_day(self, view: View) -> Plan | None:
        dispatch = Dispatch(view, Horizon(_PLANNING_SLOTS), view.day_ahead, GAP, plans=True)
        dispatch.update(view, view.forecast)
        try:
            solution = commit(dispatch, Program(dispatch.cost, dispatch.constraints))
        except SolveError:
            self._fallbacks += 1
            return None
        return dispatch.midnight_plan(solution)

    def _changes_order(self, view: View) -> bool:
        """With no trade planned, stored energy is worth less than imports and more than exports."""
        was_self_sufficient, self._self_sufficient = self._self_sufficient, False
        if view.sell_price < view.buy_price and (setpoints := self._setpoints(view)):
            grid_kw = view.nomination_kw[view.hour] + setpoints["grid.power"]
            self._self_sufficient = abs(grid_kw) < 1e-6 and any(
                abs(setpoints[f"{battery.name}.power"]) > 1e-6 for battery in view.layout.batteries
            )
        return self._self_sufficient != was_self_sufficient
