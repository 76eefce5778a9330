"""Add what a command asks for to the stored results, and find the episodes still to run."""

import math
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import product

from microgym.data.clock import MONTH, EpisodeLength
from microgym.data.errors import DataWarning, InputError
from microgym.data.scenario_file import ScenarioLike, load_scenarios
from microgym.data.shipped import MAIN_SCENARIOS
from microgym.data.system.schema import Scenario
from microgym.data.uncertainty.news import has_news
from microgym.data.uncertainty.stress import applies
from microgym.envs.assembly.days import apart, n_days
from microgym.envs.base import simulator_of
from microgym.envs.env import MicrogridEnv
from microgym.leaderboard.run.alarm import Late, alarm
from microgym.leaderboard.run.beside import Beside
from microgym.leaderboard.run.compiling import compile_for
from microgym.leaderboard.run.env_config import EnvConfig, expand_tracks, spread_days
from microgym.leaderboard.run.policies import Policies, PolicySpec, policy_specs, spec_of
from microgym.leaderboard.run.sweep import Sweep, points_of
from microgym.leaderboard.run.trials import Trial
from microgym.leaderboard.store.records import MAIN, RULE, SELF_CONSUMPTION, Row, Task
from microgym.leaderboard.store.results import ResultStore
from microgym.policies.catalogue import (
    CAUSAL_BOUND,
    NAMED,
    ORACLE,
    is_bound,
    load,
    name_in,
    version_of,
)
from microgym.policies.controllers import resolve
from microgym.policies.imported import Reference
from microgym.policies.shipped import FittedValue, Shipped
from microgym.policies.weights import Weights, unfair_use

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
    remove: Sequence[str] = ()  # labels
    episode_days: EpisodeLength | None = None
    n_seeds: int | None = None
    sweep: Sweep | None = None


@dataclass
class _Entry:
    """A task, with the policies that fit it."""

    config: EnvConfig
    task: Task
    specs: dict[str, list[PolicySpec]] = field(default_factory=dict)
    caveats: dict[str, str] = field(default_factory=dict)  # by label


def plan_trials(request: Request, store: ResultStore) -> list[Trial]:
    """Add a request's tasks and rows to `store`, and list the episodes that it lacks.

    Any fault is found here, before an episode is run.
    """
    others = [Beside(source, request.remove) for source in request.beside]
    specs, held = policy_specs(request.policies), {key[2] for key in store.rows}
    for name in request.remove:
        if name in held or not any(name in other.labels for other in others):
            store.remove_rows(name)
    is_asked = specs or request.scenarios or request.tracks or request.n_days or request.n_seeds
    if request.remove and is_asked and not (specs or others):
        raise InputError("--remove takes a policy out of every table; give it only --out")
    if (others or request.remove) and not is_asked:
        for other in others:
            for task in other.tasks.values():
                store.set_task(task, request.force)
                other.copy(task, store, [], request.force)
        return []
    is_chosen = bool(specs or others)
    entries = _entries(
        request, specs if is_chosen else policy_specs(list(NAMED)), others, is_chosen
    )
    for other in others:
        if not any(entry.task.key in other.tasks for entry in entries):
            titles = "; ".join(task.title for task in other.tasks.values())
            raise InputError(f"{other.name!r} has no results for what was asked, only for {titles}")
    for entry in entries:
        task = entry.task
        store.set_task(task, request.force)
        own = [
            _row(task, name, runs, entry.caveats.get(name, ""))
            for name, runs in entry.specs.items()
        ]
        for other in others:
            if task.key in other.tasks:
                other.copy(task, store, own, request.force)
        for row in own:
            old = store.rows.get(row.key)
            store.set_row(
                old.model_copy(update={"origins": row.origins})
                if old and old.hashes == row.hashes
                else row,
                request.force,
            )
            store.check_files(row, request.force)
    return [trial for entry in entries for trial in _trials(entry, store, request.timeout_s)]


def _entries(
    request: Request, specs: dict[str, list[PolicySpec]], others: list[Beside], is_chosen: bool
) -> list[_Entry]:
    entries: list[_Entry] = []
    misfits: dict[tuple[str, str], list[str]] = {}
    left_out = []
    if request.sweep and others:
        raise InputError("a sweep runs every policy itself; leave --beside out")
    for base, point in product(_configs(request), points_of(request.sweep)):
        config = base.at(point)
        stored = [other.tasks.get((config.scenario.name, config.track)) for other in others]
        is_a_copy = len(stored) == 1 and not (specs or request.n_days or request.n_seeds)
        if is_a_copy and stored[0] and config.needs_no_data_for(stored[0]):
            entries.append(_Entry(config, stored[0]))
            continue
        compile_for(run.policy for runs in specs.values() for run in runs)
        env = config.build()
        entries.append(entry := _Entry(config, _task(config, env, request, others)))
        for name, given in specs.items():
            if not is_chosen and not _runs_unasked(name, config.scenario):
                continue
            runs = [with_weights_of(base, run) for run in given] if point else given
            faults = [_misfit(run, env, request.timeout_s) for run in runs]
            if fitting := [run for run, fault in zip(runs, faults, strict=True) if not fault]:
                entry.specs[name] = fitting
                entry.caveats[name] = next(filter(None, (_caveat(run, env) for run in fitting)), "")
            elif is_chosen:
                left_out.append(f"{entry.task.title}: {name} is left out, since {faults[0]}")
            for run, fault in zip(runs, faults, strict=True):
                misfits.setdefault((name, run.hash), []).append(fault)
    for (name, _), faults in misfits.items():
        if is_chosen and all(faults):
            raise InputError(faults[0] if len(specs) == 1 else f"{name}: {faults[0]}")
    if specs and not request.scenarios:
        return [entry for entry in entries if entry.specs]
    for message in left_out:
        warnings.warn(message, stacklevel=2)
    return entries


def _runs_unasked(name: str, scenario: Scenario) -> bool:
    """Outages alone hardly tighten the causal bound, and it takes as long as the other."""
    if name == CAUSAL_BOUND:
        return any(each.market_seed is not None for each in scenario.series.values())
    return NAMED[name].tuned_on in ("", scenario.name)


def _configs(request: Request) -> list[EnvConfig]:
    scenarios = list(load_scenarios(request.scenarios or MAIN_SCENARIOS))
    if len(set(names := [each.name for each in scenarios])) < len(names):
        raise InputError(f"give each scenario once, and a name of its own, not {names}")
    tracks = expand_tracks(request.tracks or [MAIN])
    pairs = [(scenario, track) for track in tracks for scenario in scenarios]
    # An island has no outages or prices. If that leaves nothing, building it says so.
    pairs = [(scenario, track) for scenario, track in pairs if applies(track, scenario)] or pairs
    keywords = request.split, request.uncertainty, request.error_scale, request.seed
    length: EpisodeLength = (
        MONTH if request.episode_days == MONTH else int(request.episode_days or 0)
    )
    return [
        EnvConfig(scenario, track, *keywords, length or scenario.episode_days)
        for scenario, track in pairs
    ]


def _task(config: EnvConfig, env: MicrogridEnv, request: Request, others: list[Beside]) -> Task:
    """On the days and draws of the results that it stands beside, if there are any."""
    if env.splits_share_days:
        message = "the data has under six days, so the test days are also the training days"
        warnings.warn(f"{env.scenario.name}: {message}", DataWarning, stacklevel=2)
    n_episodes = request.n_days and -(-request.n_days // n_days(env.dates[0], config.episode_days))
    n_seeds = request.n_seeds
    task = config.task(env, spread_days(apart(env.dates, config.episode_days), n_episodes))
    for other in reversed(others):
        if known := other.tasks.get(task.key):
            other.check_fits(task, env)
            task = config.task(env, spread_days(list(known.week_of), n_episodes))
            task = task.model_copy(update={"shown_day": known.shown_day})
            if (n_seeds := request.n_seeds or known.n_seeds) > known.n_seeds:
                raise InputError(
                    f"{other.name!r} has {known.n_seeds} of the {n_seeds} draws of each day on "
                    f"{task.title}; lower --seeds, or leave --beside out"
                )
    return task.model_copy(update={"n_seeds": int(n_seeds or 1)})


def with_weights_of(base: EnvConfig, run: PolicySpec) -> PolicySpec:
    """A shipped policy meets a sweep with the weights of the scenario that it starts from."""
    if (
        name_in(run.policy)
        and not is_bound(run.policy)
        and isinstance(own := load(run.policy), Shipped)
    ):
        with suppress(InputError):  # `_misfit` then says why
            own.keep_weights_of(base.build())
            return replace(run, policy=own)
    return run


def _misfit(run: PolicySpec, env: MicrogridEnv, timeout_s: float) -> str:
    setup = simulator_of(env).setup
    if run.hash == CAUSAL_BOUND and not has_news(
        setup.scenario, setup.system, setup.keywords.uncertainty
    ):
        return "no market price or outage is generated here, so the causal bound is a score of 100"
    try:
        if not is_bound(run.policy):
            with alarm(timeout_s if isinstance(run.policy, Reference) else math.inf):
                resolve(run.policy, env)
    except InputError as error:
        return str(error)
    except (Exception, SystemExit, Late):
        pass  # a fault of the policy's own, which its row will show
    return ""


def _caveat(run: PolicySpec, env: MicrogridEnv) -> str:
    weights = run.policy.weights_for(env) if isinstance(run.policy, FittedValue) else run.policy
    return unfair_use(weights, simulator_of(env).setup) if isinstance(weights, Weights) else ""


def _row(task: Task, name: str, runs: list[PolicySpec], caveat: str) -> Row:
    return Row(
        scenario=task.scenario,
        track=task.track,
        policy=name,
        version=version_of(runs[0].hash),
        caveat=caveat,
        hashes=tuple(run.hash for run in runs),
        origins=tuple(run.origin for run in runs) * any(run.origin for run in runs),
        uses_solver=runs[0].uses_solver if len({run.uses_solver for run in runs}) == 1 else None,
    )


def _trials(entry: _Entry, store: ResultStore, timeout_s: float) -> Iterator[Trial]:
    task, runs = entry.task, [run for own in entry.specs.values() for run in own]
    references = [RULE, ORACLE, *[SELF_CONSUMPTION] * task.is_own_site]
    episodes = sorted({*task.episodes, (task.shown_day, 0)})
    for run in {run.hash: run for run in (*map(spec_of, references), *runs)}.values():
        for day, draw in episodes:
            if not store.is_done(task, run.hash, day, draw):
                yield Trial(entry.config, task, run, day, timeout_s, draw)
