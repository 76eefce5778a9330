"""The lower bound on an episode's cost, and the oracle that replays its schedule."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import gymnasium
from threadpoolctl import threadpool_limits

from microgym.baselines.bound.cover import cover_cuts
from microgym.baselines.model.dispatch import Dispatch
from microgym.baselines.model.horizon import Horizon
from microgym.baselines.solver.form import Input, Solution, SolveError
from microgym.baselines.solver.program import Program
from microgym.data.arrays import Floats, Floats32
from microgym.data.clock import STEPS_PER_HOUR
from microgym.data.series.dataset import BUY, SELL
from microgym.data.system.devices.base import Role
from microgym.data.uncertainty.traces import Trace
from microgym.envs.assembly.simulator import Simulator
from microgym.envs.base import simulator_of
from microgym.envs.env import unwrap
from microgym.envs.plan import Balancing, Plan, Response
from microgym.envs.view import Policy, View

# Shares of the episode's typical cost. Networks are held by cuts, which close in more slowly.
# They and contracts make a search over commitment slower still.
_GAP, _NETWORK_GAP, _SLOW_SEARCH_GAP = 4e-6, 3e-5, 1e-4
_ROUNDING = 1e-6
# Of each search: the first is over commitment, and the others also over the models' own branches.
_MAX_NODES = (1000, 200, 200)
_INVERTED_NODES = 3000  # where exports pay more than imports cost, each such step is a choice
_MAX_ROUNDS = 2  # of tangents
_MOST_CUT_ROUNDS = 40
_NARROWINGS = 3
_ROUNDING_KW = 0.01  # enough to take up the rounding of actions, and too little to undo a schedule


@dataclass(frozen=True)
class Hindsight:
    """The best that could have been done, had the episode been known in advance."""

    bound: float
    tolerance: float  # how far the solver's and the actions' rounding may reach below it
    setpoints: dict[str, Floats]  # (steps,) by action name
    plans: dict[int, Plan]  # by step


def solve_hindsight(env: gymnasium.Env[Any, Any], day: str | None, seed: int | None) -> Hindsight:
    """Solve a relaxation that holds every trajectory the simulator can produce."""
    simulator = simulator_of(unwrap(env))
    view, dispatch = _problem(simulator.twin(*simulator.episode_key(day, seed)), _slot_steps)
    horizon = dispatch.horizon
    with threadpool_limits(1):  # so that sums are added in one order on any number of cores
        bound, solution = _Search(dispatch).run()
    setpoints, n_held = dispatch.setpoints(solution), view.system.decision_steps
    for name, by_slot in setpoints.items() if n_held > 1 else ():
        setpoints[name] = by_slot.repeat(horizon.steps).reshape(-1, n_held).mean(1).repeat(n_held)
    plans = _plans(view, dispatch, solution)
    return Hindsight(bound, _ROUNDING * dispatch.typical_cost, setpoints, plans)


def penalised_bound(started: Simulator, prices: Mapping[str, Floats]) -> float:
    """A bound on a started episode's cost plus these prices on devices' levels after each step."""
    dispatch = _problem(started, lambda *_: 1)[1]
    for model in (model for model in dispatch.models if model.name in prices):
        # As inputs, so that the next episode need not be compiled again.
        (own := Input(dispatch.horizon.n_slots)).set(prices[model.name])
        dispatch.cost += own @ model.level
    with threadpool_limits(1):
        return _Search(dispatch).first_bound()


def _problem(started: Simulator, slot_steps: Callable[[View, Trace], int]) -> tuple[View, Dispatch]:
    future, terms = started.hindsight(0)
    view = replace(started.view(0), terms=terms)
    n_slots = STEPS_PER_HOUR // slot_steps(view, trace := started.trace(0))
    horizon = Horizon([n_slots] * (view.n_steps // STEPS_PER_HOUR))
    dispatch = Dispatch(view, horizon, future, _accuracy(view), plans=True, trace=trace)
    dispatch.update(view, future)
    return view, dispatch


def _slot_steps(view: View, trace: Trace) -> int:
    """A whole decision, where that is proved to lose nothing, and else one step.

    If nothing changes within a decision and all costs are convex, a trajectory's means over each
    decision are feasible too, and cost no more.
    """
    layout, n_held = view.layout, view.system.decision_steps
    plain = [e for e in layout.batteries if not (e.balances or e.leak or e.holding_cost)]
    known = [*layout.renewables, *layout.loads, *(e for e in plain if not e.ramp_kw_per_min)]
    if n_held == 1 or layout.circuits or layout.contracted or len(known) < len(layout.devices):
        return 1
    series = [trace.actual, trace.in_service]
    series += [trace.terms[name] for name in ("import_kw", "export_kw", "window")]
    is_steady = all((each == each[::n_held].repeat(n_held, axis=0)).all() for each in series)
    return n_held if is_steady and (trace.actual[:, SELL] <= trace.actual[:, BUY]).all() else 1


def _accuracy(view: View) -> float:
    layout = view.layout
    if (layout.circuits or layout.contracted) and any(
        unit.committable for unit in layout.generators
    ):
        return _SLOW_SEARCH_GAP
    return _NETWORK_GAP if layout.circuits else _GAP


def _plans(view: View, dispatch: Dispatch, solution: Solution) -> dict[int, Plan]:
    """The schedule's plans, under a balancing rule that corrects no more than its errors."""
    band_kw = _ROUNDING_KW + sum(network.mismatch_kw(solution) for network in dispatch.networks)
    rule = {}
    for model in (model for model in dispatch.models if model.device.role != Role.SPILL):
        own_kw = band_kw if dispatch.networks or model is dispatch.grid else 0.0
        bands_kw = own_kw * model.may_rise, own_kw * model.may_fall
        rule[model.name] = Balancing(*(Response(band_kw=kw) for kw in bands_kw))
    # Held set-points cannot follow a schedule of single steps, so there balancing must do more.
    rule = rule if dispatch.horizon.steps[0] == view.system.decision_steps else {}
    plans = {}
    for hour in range(0, dispatch.horizon.n_hours, 1 if view.layout.contracted else 24):
        plan = (
            Plan()
            if hour % 24
            else replace(dispatch.day_plan(solution, hour // 24), balancing=rule)
        )
        calls_kw = dispatch.hour_calls_kw(solution, hour)
        plans[hour * STEPS_PER_HOUR] = replace(plan, hour_call_kw=calls_kw)
    return plans


class _Search:
    """Solves ever tighter relaxations. Each lies under the true costs, so each bound holds."""

    def __init__(self, dispatch: Dispatch) -> None:
        self._dispatch, self._gap = dispatch, dispatch.accuracy * dispatch.typical_cost
        self._n_days = dispatch.horizon.n_hours // 24

    def first_bound(self) -> float:
        """That of the search over commitment, with no schedule to replay."""
        dispatch = self._dispatch
        program = Program(
            dispatch.cost, dispatch.constraints + cover_cuts(dispatch), n_days=self._n_days
        )
        return self._bound(program, _MAX_NODES[0])[0]

    def run(self) -> tuple[float, Solution]:
        """The highest bound, and the cheapest schedule that the simulator can follow."""
        dispatch = self._dispatch
        bounds, schedules, constraints = [], [], dispatch.constraints + cover_cuts(dispatch)
        least_nodes = 0
        for max_nodes in _MAX_NODES:
            program = Program(dispatch.cost, constraints, n_days=self._n_days)
            bound, relaxed = self._bound(program, max(max_nodes, least_nodes))
            bounds.append(bound)
            schedules.append(self._feasible(program, relaxed))
            # Under a ramp cost, burning energy pays a little in too many slots for a search.
            if dispatch.grid and dispatch.grid.ramps:
                break
            branches = [each for model in dispatch.models for each in model.branch()]
            if not branches or min(each.cost for each in schedules) - relaxed.cost <= 3 * self._gap:
                break
            constraints += branches
            least_nodes = _INVERTED_NODES * bool(dispatch.grid and dispatch.grid.is_inverted)
        return max(bounds), min(schedules, key=lambda each: each.cost)

    def _solve_linear(
        self, program: Program, integers_from: Solution | None, deter: bool = False
    ) -> Solution:
        """With cuts until losses and charges are right."""
        last_cost = -math.inf
        for _ in range(_MOST_CUT_ROUNDS):
            solution = program.solve_linear(integers_from)
            error = self._dispatch.correct(program, solution, deter).sum()
            if error <= self._gap / 8 or self._has_stalled(
                program, solution.cost - last_cost, error
            ):
                break
            last_cost = solution.cost
        return solution

    def _has_stalled(self, program: Program, lift: float, error: float) -> bool:
        """Among equally cheap answers, cuts chase the error about and lift the cost no more.

        A search is better for exact cuts, and takes far longer than they do.
        """
        return lift < self._gap / 4 and error <= self._gap * (4 if program.is_linear else 1)

    def _bound_linear(self, program: Program) -> tuple[float, Solution]:
        """With no search, every solve is a bound, and one solve can serve cuts and tangents."""
        dispatch, gap, bound, narrowing = self._dispatch, self._gap, -math.inf, 0
        for n_rounds in range(_MOST_CUT_ROUNDS):
            solution = program.solve_linear()
            lift, bound = solution.cost - bound, max(bound, solution.cost)
            error = dispatch.correct(program, solution, False).sum()
            shortfall = sum(square.shortfall(solution) for square in dispatch.squares)
            if shortfall <= gap / 2 or narrowing == _NARROWINGS:
                if error <= gap / 4 or self._has_stalled(program, lift, error):
                    break
            elif n_rounds:  # the first solution knows of no losses
                for square in dispatch.squares:
                    square.focus(solution, narrowing)
                narrowing += 1
        return bound, solution

    def _bound(self, program: Program, max_nodes: int) -> tuple[float, Solution]:
        dispatch, gap, bound, best = self._dispatch, self._gap, -math.inf, None
        if dispatch.networks and program.is_linear:
            return self._bound_linear(program)
        if dispatch.networks:
            relaxed = self._solve_linear(program, None)
            # Cuts near an integer commitment often spare a second search.
            with suppress(SolveError):
                self._solve_linear(program, relaxed)
        for _ in range(_MAX_ROUNDS):
            solution = program.solve(gap, max_nodes)
            bound = max(bound, solution.bound)
            if dispatch.networks:
                solution = self._solve_linear(program, solution)
            is_rough = sum(square.shortfall(solution) for square in dispatch.squares) > gap
            if is_rough:
                for narrowing in range(_NARROWINGS):
                    for square in dispatch.squares:
                        square.focus(solution, narrowing)
                    solution = self._solve_linear(program, solution)
            # A later round may pick a commitment only because its tangents are still rough.
            best = solution if best is None or solution.cost < best.cost else best
            n_gaps = 5 if dispatch.accuracy == _SLOW_SEARCH_GAP else 2
            if not (is_rough or dispatch.networks) or best.cost - bound <= n_gaps * gap:
                break
        assert best is not None
        return bound, best

    def _feasible(self, program: Program, solution: Solution) -> Solution:
        """The nearest schedule that the simulator can follow, with true losses."""
        models, networks = self._dispatch.models, self._dispatch.networks
        if sum(model.restrict(True) for model in models) or networks:
            solution = self._solve_linear(program, solution, deter=True)
        while sum(model.repair(solution) for model in models):
            solution = self._solve_linear(program, solution, deter=True)
        for model in models:
            model.restrict(False)
        for network in networks:
            network.trust()
        return solution


def lower_bound(
    env: gymnasium.Env[Any, Any], day: str | None = None, seed: int | None = None
) -> float:
    """A cost that no policy can beat in one episode, from a relaxation with perfect foresight.

    Args:
        env: A microgym environment. It is left untouched.
        day: Picks the episode, with `seed`, as it does for `rollout`.
        seed: The seed of the episode's draws.

    Returns:
        The bound, in the scenario's currency.

    Raises:
        InputError: If `env` is not microgym's, or the day or the seed is faulty.

    Example:
        >>> env = gymnasium.make("microgym/Islanded-v0")
        >>> microgym.lower_bound(env, seed=0) < microgym.rollout(env, "idle", seed=0).cost
        True
    """
    return solve_hindsight(env, day, seed).bound


class Oracle(Policy):
    """Replays the hindsight schedule in the simulator, which shows how tight the bound is."""

    def __init__(self, hindsight: Hindsight) -> None:
        self._hindsight = hindsight

    def plan(self, view: View) -> Plan | None:
        """Submit the schedule's plan for this step, if it has one."""
        return self._hindsight.plans.get(view.step)

    def act(self, view: View) -> Floats32:
        """Follow the schedule's set-points."""
        return view.encode(
            {name: steps[view.step] for name, steps in self._hindsight.setpoints.items()}
        )
