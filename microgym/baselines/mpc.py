"""Deterministic model predictive control."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from microgym.baselines.dispatch import Dispatch
from microgym.baselines.horizon import Horizon
from microgym.baselines.program import Program, Solution, SolveError
from microgym.baselines.rule import Rule
from microgym.baselines.spill import SpillMargin
from microgym.data.arrays import Floats32
from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.envs.plan import Balancing, Plan, Response
from microgym.envs.view import Policy, View

_SLOTS_PER_HOUR = (12, 12, 6, 4, 4, 2, 2, 2, *[1] * 16)
# Ramps within an hour cost deviation fees, which hourly slots would not show.
_PLANNING_SLOTS_PER_HOUR = (4,) * 24
_FIRM_HOURS = 4  # later commitment is relaxed; it is decided again before it is due
_GAP = 1e-4  # of the horizon's typical cost
_MAX_NODES = 20
_SHORTAGE_CHANCE = 0.01  # that a unit planned to be off is needed in full, in an hour
_MOST_CUT_ROUNDS = 20
_FIRST = Balancing(Response(rank=-1), Response(rank=-1))


class Mpc(Policy):
    """Re-solves 24 hours of dispatch on the intraday forecast at every step.

    Commitment can change only on the hour, and is solved for then. In between it is relaxed. With
    `submits_plans`, it also nominates each day's grid exchange, reserves and calls demand response,
    and puts the batteries ahead of the grid while it plans to trade nothing.
    """

    def __init__(self, submits_plans: bool = True) -> None:
        self._submits_plans = submits_plans
        self.reset()

    def reset(self) -> None:
        # Each episode gets a fresh solver, so that its answers depend on no earlier one.
        self._problem: tuple[Dispatch, Program] | None = None
        self._solved: tuple[int, Solution | None] = (-1, None)
        self._spill_margin = SpillMargin()
        self._self_sufficient = False
        self._fallbacks = 0

    def plan(self, view: View) -> Plan | None:
        if not self._submits_plans:
            return None
        plan, grid, has_contracts = Plan(), view.system.grid, bool(view.layout.contracted)
        has_fee = bool(grid and grid.charges_deviation)
        if view.step % STEPS_PER_DAY == 0 and (has_fee or has_contracts):
            if planned := self._plan_day(view):
                return planned
        elif has_contracts and view.step % STEPS_PER_HOUR == 0 and (found := self._solve(view)):
            plan = Plan(hour_call_kw=found[0].hour_calls_kw(found[1]))
        if grid and not has_fee and self._changes_order(view):
            first = view.layout.batteries if self._self_sufficient else ()
            plan = replace(plan, balancing={battery.name: _FIRST for battery in first})
        return None if plan == Plan() else plan

    def act(self, view: View) -> Floats32:
        if (setpoints := self._setpoints(view)) is None:
            self._fallbacks += 1
            return Rule().act(view)
        return view.encode(self._spill_margin.ease(view, setpoints))

    def metrics(self) -> dict[str, float]:
        return {"fallbacks": self._fallbacks}

    def _plan_day(self, view: View) -> Plan | None:
        dispatch, program = _compile(view, _PLANNING_SLOTS_PER_HOUR, plans=True)
        dispatch.update(view, view.forecast)
        try:
            solution = _commit(dispatch, program)
        except SolveError:
            self._fallbacks += 1
            return None
        return replace(dispatch.day_plan(solution), hour_call_kw=dispatch.hour_calls_kw(solution))

    def _changes_order(self, view: View) -> bool:
        """With no trade planned, stored energy is worth less than imports and more than exports."""
        was_self_sufficient, self._self_sufficient = self._self_sufficient, False
        if view.sell_price < view.buy_price and (setpoints := self._setpoints(view)):
            grid_kw = view.nomination_kw[view.hour] + setpoints["grid.power"]
            self._self_sufficient = abs(grid_kw) < 1e-6 and any(
                abs(setpoints[f"{battery.name}.power"]) > 1e-6 for battery in view.layout.batteries
            )
        return self._self_sufficient != was_self_sufficient

    def _setpoints(self, view: View) -> dict[str, float] | None:
        if (found := self._solve(view)) is None:
            return None
        dispatch, solution = found
        now = dispatch.horizon.now
        setpoints = {name: slots[now] for name, slots in dispatch.setpoints(solution).items()}
        # Balancing could hold up a unit on its way down, and so cost another hour of running.
        # Telling it to stop prevents that, where the hour costs more than its reserve is worth.
        for model in dispatch.generators if view.step % STEPS_PER_HOUR else ():
            reserve_worth = _SHORTAGE_CHANCE * view.system.unserved_cost * model.unit.max_kw
            if model.unit.no_load_cost > reserve_worth and model.must_descend(solution):
                setpoints[f"{model.unit.name}.on"] = 0.0
        return setpoints

    def _solve(self, view: View) -> tuple[Dispatch, Solution] | None:
        """This step's problem, solved at most once. None if the solver fails."""
        dispatch, program = self._problem = self._problem or _compile(view, _SLOTS_PER_HOUR)
        if self._solved[0] != view.step:
            dispatch.update(view, view.forecast, may_call=self._submits_plans)
            self._solved = view.step, None
            with suppress(SolveError):
                if view.step % STEPS_PER_HOUR:
                    self._solved = view.step, _with_networks(dispatch, program, None, only_now=True)
                else:
                    self._solved = view.step, _commit(dispatch, program)
        return None if self._solved[1] is None else (dispatch, self._solved[1])


def _compile(
    view: View, slots_per_hour: Sequence[int], plans: bool = False
) -> tuple[Dispatch, Program]:
    dispatch = Dispatch(
        view, Horizon(slots_per_hour, None if plans else _FIRM_HOURS), view.day_ahead, _GAP, plans
    )
    return dispatch, Program(dispatch.cost, dispatch.constraints)


def _commit(dispatch: Dispatch, program: Program) -> Solution:
    if dispatch.networks:
        for network in dispatch.networks:
            network.trust()
        program.drop_slack_cuts(program.solve_linear())
        _with_networks(dispatch, program, None)
    solution = program.solve(_GAP * dispatch.typical_cost, _MAX_NODES)
    return _with_networks(dispatch, program, solution) if dispatch.networks else solution


def _with_networks(
    dispatch: Dispatch, program: Program, integers_from: Solution | None, only_now: bool = False
) -> Solution:
    """Solve until losses and charges are right. Cuts for other slots serve the next step."""
    for _ in range(_MOST_CUT_ROUNDS):
        solution = program.solve_linear(integers_from)
        if not dispatch.networks:
            break
        understated = dispatch.correct(program, solution, deter=True)
        is_close = only_now or understated.sum() <= _GAP * dispatch.typical_cost
        if is_close and not understated[dispatch.horizon.now]:
            break
    return solution
