"""Solve a dispatch with its commitment and networks, once or at every step."""

from contextlib import suppress
from functools import cached_property

from microgym.baselines.model.devices.generator import GeneratorModel
from microgym.baselines.model.dispatch import Dispatch
from microgym.baselines.model.horizon import Horizon
from microgym.baselines.model.network import EVERY_SLOT
from microgym.baselines.solver.form import Solution, SolveError
from microgym.baselines.solver.program import Program
from microgym.data.clock import STEPS_PER_HOUR
from microgym.envs.plan import Plan
from microgym.envs.view import View

GAP = 1e-4  # of the horizon's typical cost
FIRM_HOURS = 4  # later commitment is relaxed; it is decided again before it is due
# Likewise. Where a brief search proves a day's plan this close, a full one takes twice as long. On
# shipped and generated sites it then gains 0.02% of that cost, before any forecast error.
PLAN_SLACK = 0.02
HOURLY_SLOTS = (1,) * 24
_MAX_NODES = 20
_MOST_CUT_ROUNDS = 20
_CUT_SLOTS = 3  # that are corrected between hour marks
_SHORTAGE_CHANCE = 0.01  # that a unit planned to be off is needed in full, in an hour


def commit(
    dispatch: Dispatch, program: Program, most_searches: int = 1, slack: float = 0.0
) -> Solution:
    """Solve with integer commitment. `slack` is a share of the typical cost, for `Program.solve`.

    A search knows a network only by its cuts so far. If its answer then proves dearer, another
    search may find a better one.
    """
    gap, found = GAP * dispatch.typical_cost, []
    if not dispatch.networks:
        return program.solve(gap, _MAX_NODES, slack * dispatch.typical_cost)
    for network in dispatch.networks:
        network.trust()
    program.drop_slack_cuts(program.solve_linear())
    with_networks(dispatch, program, None)
    for _ in range(most_searches):
        searched = program.solve(gap, _MAX_NODES, slack * dispatch.typical_cost)
        found.append(with_networks(dispatch, program, searched))
        if min(each.cost for each in found) <= searched.cost + 2 * gap:
            break
    return min(found, key=lambda each: each.cost)


def with_networks(
    dispatch: Dispatch, program: Program, integers_from: Solution | None, only_now: bool = False
) -> Solution:
    """Solve until losses and charges are right. If `only_now`, later cuts serve the next step."""
    now = dispatch.horizon.now
    slots = slice(now, now + _CUT_SLOTS) if only_now else EVERY_SLOT
    for _ in range(_MOST_CUT_ROUNDS):
        solution = program.solve_linear(integers_from)
        if not dispatch.networks:
            break
        understated = dispatch.correct(program, solution, True, slots)
        is_close = only_now or understated.sum() <= GAP * dispatch.typical_cost
        if is_close and not understated[now]:
            break
    return solution


class Rolling:
    """A dispatch that is solved anew at each step of one episode.

    Commitment is solved for whenever it can change, which is on the hour unless a unit is prompt.
    In between it is relaxed.
    """

    _slots: tuple[int, ...] = (12, 6, 3, 2, 2, *[1] * 19)  # in each hour
    _n_firm_hours = 2
    _every = _n_meter_errors = 1
    _present: list[object]  # the news, as last solved

    def __init__(self, view: View, may_call: bool = True, every: int = 1) -> None:
        """It follows a solution for `every` steps, which must divide an hour."""
        self._every = every
        horizon = Horizon(self._slots, self._n_firm_hours, is_rolling=True)
        self.dispatch = Dispatch(
            view, horizon, view.day_ahead, GAP, n_meter_errors=self._n_meter_errors
        )
        self._may_call = may_call
        self._solved: tuple[int, Solution | None] = (-1, None)

    def solve(self, view: View) -> Solution | None:
        """This step's problem, solved at most once. None if the solver fails."""
        present, (step, solution) = self._news_of(view), self._solved
        is_fresh = solution and step // self._every == view.step // self._every
        if step != view.step and not (is_fresh and present == self._present):
            self._update(view)
            self._solved, self._present = (view.step, None), present
            with suppress(SolveError):
                self._solved = view.step, self._solve(view)
        return self._solved[1]

    def hour_calls(self, view: View) -> Plan:
        """What it calls with an hour's notice, if this step starts an hour."""
        is_due = view.layout.contracted and view.step % STEPS_PER_HOUR == 0
        if is_due and (solution := self.solve(view)):
            return Plan(hour_call_kw=self.dispatch.hour_calls_kw(solution))
        return Plan()

    def setpoints(self, view: View) -> dict[str, float] | None:
        """This step's set-points, or None if the solver failed."""
        if (solution := self.solve(view)) is None:
            return None
        dispatch, now = self.dispatch, self._slot_of(view)
        n_slots = view.system.decision_steps // int(dispatch.horizon.steps[0])
        setpoints = {
            name: slots[now : now + n_slots].mean() if n_slots > 1 else slots[now]
            for name, slots in dispatch.setpoints(solution).items()
        }
        # Balancing could hold up a unit on its way down, and so cost another hour of running.
        # Telling it to stop prevents that, where the hour costs more than its reserve is worth.
        for model in dispatch.of(GeneratorModel) if view.step % STEPS_PER_HOUR else ():
            reserve_value = _SHORTAGE_CHANCE * view.system.unserved_cost * model.unit.max_kw
            if model.unit.no_load_cost > reserve_value and model.must_descend(solution):
                setpoints[f"{model.name}.on"] = 0.0
        return setpoints

    def _news_of(self, view: View) -> list[object]:
        """The outages, and the models' news."""
        devices = view.devices
        outages = [devices.grid_available, *devices.generator_available.tolist()]
        return [*outages, *self.dispatch.news(view)]

    def _slot_of(self, view: View) -> int:
        """The view's step among the slots of the last solution."""
        horizon = self.dispatch.horizon
        return horizon.now + (view.step - self._solved[0]) // int(horizon.steps[0])

    @cached_property
    def _program(self) -> Program:
        return self._compile()

    def _compile(self) -> Program:
        return Program(self.dispatch.cost, self.dispatch.constraints, drifts=True)

    def _update(self, view: View) -> None:
        self.dispatch.update(view, view.forecast, self._may_call)

    def _commits(self, view: View) -> bool:
        has_prompt_units = any(each.is_prompt for each in view.layout.generators)
        return has_prompt_units or view.step % STEPS_PER_HOUR == 0

    def _solve(self, view: View) -> Solution:
        if not self._commits(view):
            return with_networks(self.dispatch, self._program, None, only_now=True)
        return self._commit(view)

    def _commit(self, view: View) -> Solution:
        return commit(self.dispatch, self._program)
