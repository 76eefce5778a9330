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
        self._first: list[str] = []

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
        if grid and not has_fee and (first := self._first_to_balance(view)) != self._first:
            self._first, plan = first, replace(plan, balancing=dict.fromkeys(first, _FIRST))
        return None if plan == Plan() else plan

    def _compiled(self, view: View) -> Rolling:
        self._rolling = self._rolling or Rolling(
            view, self._submits_plans, self._parameters.solve_every, insures_peak=True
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

    def _first_to_balance(self, view: View) -> list[str]:
        """What goes ahead of the default rule.

        With no trade planned, stored energy is worth less than imports and more than exports. With
        some, the grid's price is the marginal one, unless an error would raise the peak.
        """
        if not (setpoints := self._setpoints(view)):
            return []
        grid_kw = view.nomination_kw[view.hour] + setpoints["grid.power"]
        trades, has_spread = abs(grid_kw) >= 1e-6, view.sell_price < view.buy_price
        is_at_peak = self._compiled(view).is_at_peak(view)
        if view.system.balancing == "battery-first":
            return ["grid"] if (trades or not has_spread) and not is_at_peak else []
        batteries = [battery.name for battery in view.layout.batteries]
        are_used = any(abs(setpoints[f"{name}.power"]) > 1e-6 for name in batteries)
        return batteries if is_at_peak or (has_spread and are_used and not trades) else []
