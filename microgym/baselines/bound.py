"""The lower bound on an episode's cost, and the oracle that replays its schedule."""

import math
from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np

from microgym.baselines.dispatch import Dispatch
from microgym.baselines.horizon import Horizon
from microgym.baselines.program import Program, Solution
from microgym.data.arrays import Floats, Floats32
from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.envs.env import unwrap
from microgym.envs.plan import Balancing, Plan, Response
from microgym.envs.view import Policy, View

_GAP = 4e-6  # of the episode's typical cost
_ROUNDING = 1e-6  # likewise
# Of each search: the first is over commitment, and the others also over batteries' directions.
_MAX_NODES = (1000, 200, 200)
_MAX_ROUNDS = 2  # of tangents
_NARROWINGS = 3
_HELD = Balancing(Response(band_kw=0.0), Response(band_kw=0.0))
# Enough for the grid to take up the rounding of actions, and too little to undo a schedule.
_NEARLY_HELD = Balancing(Response(band_kw=0.01), Response(band_kw=0.01))


@dataclass(frozen=True)
class Hindsight:
    """The best that could have been done, had the episode been known in advance."""

    bound: float
    tolerance: float  # how far the solver's and the actions' rounding may reach below it
    setpoints: dict[str, Floats]  # (steps,) by action name
    nomination_kw: Floats | None  # (hours,)


def solve_hindsight(env: gymnasium.Env[Any, Any], day: str | None, seed: int) -> Hindsight:
    """Solve a relaxation that holds every trajectory the simulator can produce."""
    twin = unwrap(env)._twin()
    twin.reset(seed=seed, options={"day": day})
    view, future = twin.view(), twin._future()
    horizon = Horizon([STEPS_PER_HOUR] * (view.n_steps // STEPS_PER_HOUR))
    dispatch = Dispatch(view, horizon, future)
    dispatch.update(view, future, closed_nomination_kw=np.empty(0))
    bound, solution = _solve(dispatch)
    nomination_kw = solution[dispatch.grid.nomination_kw] if dispatch.grid else None
    return Hindsight(
        bound, _ROUNDING * dispatch.typical_cost, dispatch.setpoints(solution), nomination_kw
    )


def _solve(dispatch: Dispatch) -> tuple[float, Solution]:
    """The highest bound and the cheapest playable schedule of a few ever tighter relaxations."""
    bounds, schedules, constraints = [], [], list(dispatch.constraints)
    for max_nodes in _MAX_NODES:
        program = Program(dispatch.cost, constraints)
        bound, relaxed = _bound(dispatch, program, max_nodes)
        bounds.append(bound)
        schedules.append(_playable(dispatch, program, relaxed))
        if min(each.cost for each in schedules) - relaxed.cost <= 3 * _GAP * dispatch.typical_cost:
            break
        constraints += [each for battery in dispatch.batteries for each in battery.search_ways()]
    return max(bounds), min(schedules, key=lambda each: each.cost)


def _bound(dispatch: Dispatch, program: Program, max_nodes: int) -> tuple[float, Solution]:
    """Every set of tangents lies under the true costs, so every round's dual bound holds."""
    bound, gap, best = -math.inf, _GAP * dispatch.typical_cost, None
    for _ in range(_MAX_ROUNDS):
        solution = program.solve(gap, max_nodes)
        bound = max(bound, solution.bound)
        is_rough = sum(square.shortfall(solution) for square in dispatch.squares) > gap
        for narrowing in range(_NARROWINGS if is_rough else 0):
            for square in dispatch.squares:
                square.focus(solution, narrowing)
            solution = program.solve_linear(solution)
        # A later round may pick a commitment only because its tangents are still rough.
        best = solution if best is None or solution.cost < best.cost else best
        if not is_rough or best.cost - bound <= 2 * gap:
            break
    assert best is not None
    return bound, best


def _playable(dispatch: Dispatch, program: Program, solution: Solution) -> Solution:
    """The nearest schedule in which no battery charges and discharges at once."""
    while any(len(battery.shared_slots(solution)) for battery in dispatch.batteries):
        for battery in dispatch.batteries:
            battery.choose_ways(solution)
        solution = program.solve_linear(solution)
    return solution


def lower_bound(
    env: gymnasium.Env[Any, Any], day: str | None = None, seed: int | None = None
) -> float:
    """A cost that no policy can beat on this day and seed. The environment is left untouched.

    `day` and `seed` pick the episode as they do for `rollout`.
    """
    return solve_hindsight(env, *unwrap(env)._episode_key(day, seed)).bound


class Oracle(Policy):
    """Replays the hindsight schedule in the simulator, which shows how tight the bound is."""

    def __init__(self, hindsight: Hindsight) -> None:
        self._hindsight = hindsight

    def plan(self, view: View) -> Plan | None:
        if view.step % STEPS_PER_DAY:
            return None
        layout, nomination_kw = view.layout, self._hindsight.nomination_kw
        rule = {
            device.name: _HELD for device in (*layout.batteries, *layout.generators, *layout.loads)
        }
        if nomination_kw is not None:
            rule["grid"] = _NEARLY_HELD
            nomination_kw = nomination_kw[view.step // STEPS_PER_HOUR :][:24]
        return Plan(nomination_kw, rule)

    def act(self, view: View) -> Floats32:
        return view.encode(
            {name: steps[view.step] for name, steps in self._hindsight.setpoints.items()}
        )
