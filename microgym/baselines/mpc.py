"""Deterministic model predictive control."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from microgym.baselines.dispatch import Dispatch
from microgym.baselines.horizon import Horizon
from microgym.baselines.program import Program, SolveError
from microgym.baselines.rule import Rule
from microgym.baselines.spill import SpillMargin
from microgym.data.arrays import Floats32
from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.envs.plan import Balancing, Plan, Response
from microgym.envs.view import Policy, View

_SLOTS_PER_HOUR = (12, 12, 6, 4, 4, 2, 2, 2, *[1] * 16)
# Ramps within an hour cost deviation fees, which hourly slots would not show.
_NOMINATION_SLOTS_PER_HOUR = (4,) * 24
_GAP = 1e-4  # of the horizon's typical cost
_MAX_NODES = 20
_FIRST = Balancing(Response(rank=-1), Response(rank=-1))


class Mpc(Policy):
    """Re-solves 24 hours of dispatch on the intraday forecast at every step.

    Commitment can change only on the hour, and is solved for then. In between, that of later
    hours is relaxed. With `submits_plans`, it also nominates each day's grid exchange, and puts
    the batteries ahead of the grid while it plans to trade nothing.
    """

    def __init__(self, submits_plans: bool = True) -> None:
        self._submits_plans = submits_plans
        self.reset()

    def reset(self) -> None:
        # Each episode gets a fresh solver, so that its answers depend on no earlier one.
        self._problem: tuple[Dispatch, Program] | None = None
        self._solved: tuple[int, dict[str, float] | None] = (-1, None)
        self._spill_margin = SpillMargin()
        self._self_sufficient = False
        self._fallbacks = 0

    def plan(self, view: View) -> Plan | None:
        if not (self._submits_plans and view.system.grid):
            return None
        if view.system.grid.deviation_fee:
            return None if view.step % STEPS_PER_DAY else self._nominate(view)
        return self._order_balancing(view)

    def act(self, view: View) -> Floats32:
        if (setpoints := self._setpoints(view)) is None:
            self._fallbacks += 1
            return Rule().act(view)
        return view.encode(self._spill_margin.ease(view, setpoints))

    def metrics(self) -> dict[str, float]:
        return {"fallbacks": self._fallbacks}

    def _nominate(self, view: View) -> Plan | None:
        dispatch, program = _compile(view, _NOMINATION_SLOTS_PER_HOUR)
        dispatch.update(view, view.forecast, closed_nomination_kw=np.empty(0))
        assert dispatch.grid
        try:
            solution = program.solve(_GAP * dispatch.typical_cost, _MAX_NODES)
        except SolveError:
            self._fallbacks += 1
            return None
        return Plan(nomination_kw=solution[dispatch.grid.nomination_kw])

    def _order_balancing(self, view: View) -> Plan | None:
        """With no trade planned, stored energy is worth less than imports and more than exports."""
        self_sufficient = False
        if view.sell_price < view.buy_price and (setpoints := self._setpoints(view)):
            grid_kw = view.nomination_kw[view.hour] + setpoints["grid.power"]
            self_sufficient = abs(grid_kw) < 1e-6 and any(
                abs(setpoints[f"{battery.name}.power"]) > 1e-6 for battery in view.layout.batteries
            )
        if self_sufficient == self._self_sufficient:
            return None
        self._self_sufficient = self_sufficient
        return Plan(
            balancing={battery.name: _FIRST for battery in view.layout.batteries if self_sufficient}
        )

    def _setpoints(self, view: View) -> dict[str, float] | None:
        """This step's, solved at most once. None if the solver fails."""
        if self._solved[0] == view.step:
            return self._solved[1]
        dispatch, program = self._problem = self._problem or _compile(view, _SLOTS_PER_HOUR)
        dispatch.update(view, view.forecast, view.nomination_kw[view.hour :])
        self._solved = view.step, None
        with suppress(SolveError):
            if view.step % STEPS_PER_HOUR:
                solution = program.solve_linear()
            else:
                solution = program.solve(_GAP * dispatch.typical_cost, _MAX_NODES)
            slots = dispatch.setpoints(solution)
            self._solved = view.step, {name: slots[name][dispatch.horizon.now] for name in slots}
        return self._solved[1]


def _compile(view: View, slots_per_hour: Sequence[int]) -> tuple[Dispatch, Program]:
    dispatch = Dispatch(view, Horizon(slots_per_hour), view.day_ahead)
    return dispatch, Program(dispatch.cost, dispatch.constraints)
