"""Put what a command asks for on a board, and find the episodes that are still to play."""

import math
import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from microgym.data.errors import DataWarning, InputError
from microgym.data.scenario_file import ScenarioLike, load_scenario
from microgym.data.shipped import MAIN_SCENARIOS
from microgym.data.uncertainty.stress import applies
from microgym.envs.env import MicrogridEnv
from microgym.leaderboard.run.alarm import Late, alarm
from microgym.leaderboard.run.beside import Beside
from microgym.leaderboard.run.env_config import Arena, expand_tracks, spread_days
from microgym.leaderboard.run.policies import Player, Policies, entrants, player
from microgym.leaderboard.run.trials import Task
from microgym.leaderboard.store.records import MAIN, RULE, Course, Row
from microgym.leaderboard.store.results import Board
from microgym.policies.catalogue import NAMED, ORACLE, is_oracle, resolve
from microgym.policies.imported import Reference

TIMEOUT_S = 600.0


@dataclass(frozen=True)
class Request:
    """The arguments of `evaluate` and of the command. What is empty takes its default."""

    scenarios: Sequence[ScenarioLike] = ()
    policies: Policies = ()
    n_days: int | None = None
    tracks: Sequence[str] = ()
    beside: Sequence[str | os.PathLike[str]] = ()
    split: str = "test"
    seed: int = 0
    uncertainty: str = "data"
    error_scale: float = 1.0
    timeout_s: float = TIMEOUT_S
    force: bool = False


@dataclass
class _Heat:
    """A course, with the policies that fit it."""

    arena: Arena
    course: Course
    players: dict[str, list[Player]] = field(default_factory=dict)


def enter(request: Request, board: Board) -> list[Task]:
    """Any fault is found here, before an episode is played."""
    others, players = [Beside(source) for source in request.beside], entrants(request.policies)
    if others and not (players or request.scenarios or request.tracks or request.n_days):
        for other in others:
            for course in other.courses.values():
                board.set_course(course, request.force)
                other.copy(course, board, [], request.force)
        return []
    is_chosen = bool(players or others)
    heats = _heats(request, players if is_chosen else entrants(list(NAMED)), others, is_chosen)
    for other in others:
        if not any(heat.course.key in other.courses for heat in heats):
            titles = "; ".join(course.title for course in other.courses.values())
            raise InputError(f"{other.name!r} has no results for what was asked, only for {titles}")
    for heat in heats:
        course = heat.course
        board.set_course(course, request.force)
        own = [_row(course, name, runs) for name, runs in heat.players.items()]
        for other in others:
            if course.key in other.courses:
                other.copy(course, board, own, request.force)
        for row in own:
            old = board.rows.get(row.key)
            board.set_row(old if old and old.hashes == row.hashes else row, request.force)
            board.check_files(row, request.force)
    return [task for heat in heats for task in _tasks(heat, board, request.timeout_s)]


def _heats(
    request: Request, players: dict[str, list[Player]], others: list[Beside], is_chosen: bool
) -> list[_Heat]:
    heats: list[_Heat] = []
    misfits: dict[tuple[str, str], list[str]] = {}
    for arena in _arenas(request):
        env = arena.build()
        heats.append(heat := _Heat(arena, _course(arena, env, request.n_days, others)))
        for name, runs in players.items():
            faults = [_misfit(run, env, request.timeout_s) for run in runs]
            if fitting := [run for run, fault in zip(runs, faults, strict=True) if not fault]:
                heat.players[name] = fitting
            for run, fault in zip(runs, faults, strict=True):
                misfits.setdefault((name, run.hash), []).append(fault)
    for (name, _), faults in misfits.items():
        if is_chosen and all(faults):
            raise InputError(faults[0] if len(players) == 1 else f"{name}: {faults[0]}")
    if players and not request.scenarios:
        return [heat for heat in heats if heat.players]
    for heat in heats:
        if is_chosen and (left := [name for name in players if name not in heat.players]):
            message = f"{', '.join(left)} was made for another scenario, and is left out"
            warnings.warn(f"{heat.course.title}: {message}", stacklevel=2)
    return heats


def _arenas(request: Request) -> list[Arena]:
    scenarios = [load_scenario(each) for each in request.scenarios or MAIN_SCENARIOS]
    if len(set(names := [each.name for each in scenarios])) < len(names):
        raise InputError(f"give each scenario once, and a name of its own, not {names}")
    tracks = expand_tracks(request.tracks or [MAIN])
    pairs = [(scenario, track) for track in tracks for scenario in scenarios]
    # An island has no outages or prices. If that leaves nothing, building it says so.
    pairs = [(scenario, track) for scenario, track in pairs if applies(track, scenario)] or pairs
    keywords = request.split, request.uncertainty, request.error_scale, request.seed
    return [Arena(scenario, track, *keywords) for scenario, track in pairs]


def _course(arena: Arena, env: MicrogridEnv, n_days: int | None, others: list[Beside]) -> Course:
    """On the days of the results that it stands beside, if there are any."""
    if env.splits_share_days:
        message = "the data has under six days, so the test days are also the training days"
        warnings.warn(f"{env.scenario.name}: {message}", DataWarning, stacklevel=2)
    course = arena.course(env, spread_days(env.dates, n_days))
    for other in reversed(others):
        if known := other.courses.get(course.key):
            other.check_fits(course, env)
            course = arena.course(env, spread_days(list(known.week_of), n_days))
            course = course.model_copy(update={"shown_day": known.shown_day})
    return course


def _misfit(run: Player, env: MicrogridEnv, timeout_s: float) -> str:
    try:
        if not is_oracle(run.policy):
            with alarm(timeout_s if isinstance(run.policy, Reference) else math.inf):
                resolve(run.policy, env)
    except InputError as error:
        return str(error)
    except (Exception, SystemExit, Late):
        pass  # a fault of the policy's own, which its row will show
    return ""


def _row(course: Course, name: str, runs: list[Player]) -> Row:
    return Row(
        scenario=course.scenario,
        track=course.track,
        policy=name,
        hashes=tuple(run.hash for run in runs),
        uses_solver=runs[0].uses_solver if len({run.uses_solver for run in runs}) == 1 else None,
    )


def _tasks(heat: _Heat, board: Board, timeout_s: float) -> Iterator[Task]:
    course, runs = heat.course, [run for own in heat.players.values() for run in own]
    days = sorted({*course.week_of, course.shown_day})
    for run in {run.hash: run for run in (player(RULE), player(ORACLE), *runs)}.values():
        for day in days:
            if not board.has_played(course, run.hash, day):
                yield Task(heat.arena, course, run, day, timeout_s)
