"""Run policies on the same days and draws, beside the rule and the bound."""

import os
import time
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pandas as pd

from microgym.data import limits
from microgym.data.clock import EpisodeLength
from microgym.data.errors import InputError, check_count, check_seed, is_integer, is_number
from microgym.data.files import keep_copies
from microgym.data.scenario_file import ScenarioLike
from microgym.data.system.schema import Scenario
from microgym.envs.assembly.days import check_length
from microgym.leaderboard.report import files
from microgym.leaderboard.report.scores import COMPLETE, score_table, standings
from microgym.leaderboard.run.planning import TIMEOUT_S, Request, plan_trials
from microgym.leaderboard.run.trials import Trial
from microgym.leaderboard.store import journal, software
from microgym.leaderboard.store.folders import results_folder
from microgym.leaderboard.store.journal import Journal
from microgym.leaderboard.store.records import MAIN, Command, task_title
from microgym.leaderboard.store.results import ResultStore
from microgym.leaderboard.workers.pools import run_all
from microgym.policies.progress import OnProgress

_Folder = str | os.PathLike[str]


def evaluate(
    scenarios: ScenarioLike | Iterable[ScenarioLike],
    policies: Mapping[str, Any] | Iterable[Any],
    n_days: int | None = None,
    *,
    split: str = "test",
    seed: int = 0,
    uncertainty: str = "data",
    error_scale: float = 1.0,
    tracks: str | Iterable[str] = MAIN,
    beside: _Folder | Iterable[_Folder] = (),
    out: _Folder | None = None,
    force: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    timeout_s: float = TIMEOUT_S,
    on_progress: OnProgress | None = None,
    episode_days: EpisodeLength | None = None,
    n_seeds: int | None = None,
    sweep: Mapping[str, Iterable[float]] | None = None,
) -> pd.DataFrame:
    """Score policies against the rule (0) and the bound (100), on the same days and draws.

    A policy that fails gets a warning, and a row with the reason and no score.

    Args:
        scenarios: One scenario or several, each as `load_scenario` takes it. "village/0-3" stands
            for four generated sites, "sites/0-3" for four of each family, and "suite" for the
            test sites, "sites/1000-1003".
        policies: Labels mapped to anything that `rollout` takes, or to a list of one method's
            training runs. A plain list is labelled by its names.
        n_days: How many days, spread evenly over the split; by default all.
        split: "test", or "validation" while you tune.
        seed: The seed of every episode's draws.
        uncertainty: As for `gymnasium.make`.
        error_scale: As for `gymnasium.make`.
        tracks: "main", "paper", "errors", "outages", "spikes", or "stress" for the last three.
        beside: Folders of other leaderboards, or "published", whose rows are added.
        out: A folder for the episodes, tables and page. A later call goes on from it. Without
            one, nothing is stored.
        force: Replace stored results of whatever has changed. The old files are kept under
            replaced/ in `out`.
        jobs: The number of worker processes. Without it, episodes run in this process.
        scheduler: The address of a Dask scheduler, or its .json file, in place of `jobs`.
        timeout_s: The seconds that a policy has for one day.
        on_progress: Called with what is running, the episodes done and the episodes in all.
        episode_days: The days in each episode, or "month"; by default the scenario's. No two
            episodes share a day, and the tables still give costs a day.
        n_seeds: How often each day is drawn, with seeds from `seed` upwards; by default once.
        sweep: One or two keys, such as "battery.capacity_kwh" or "error_scale", each with its
            values. Every combination is run, and gets a column for each key. `out` gets a plot.

    Returns:
        A row for each scenario, track and policy, with its score, interval and costs.

    Raises:
        InputError: If an argument is faulty, a policy fits no scenario, or `out` holds results
            that cannot stand in one table with the new ones.

    Example:
        >>> scores = microgym.evaluate("islanded", ["rule", "idle"], n_days=1, split="validation")
        >>> scores["policy"].tolist(), float(scores["score"][0])
        (['rule', 'idle'], 0.0)
    """
    if isinstance(policies, Iterator):
        policies = list(policies)
    if isinstance(policies, Mapping | list | tuple | set) and not (policies or beside):
        raise InputError('give at least one policy, such as ["mpc"]')
    if not (scenarios := _several(scenarios)):
        raise InputError('give at least one scenario, such as ["community"]')
    keywords = split, seed, uncertainty, error_scale, timeout_s, force
    request = Request(
        scenarios,
        policies,
        n_days,
        _several(tracks),
        _several(beside),
        *keywords,
        episode_days=episode_days,
        n_seeds=n_seeds,
        sweep=sweep,
    )
    folder = None if out is None else Path(out).expanduser()
    return run_request(request, folder, jobs, scheduler, on_progress, "microgym.evaluate")


def _several(given: Any) -> list[Any]:
    is_single = isinstance(given, str | Scenario | Mapping) or not isinstance(given, Iterable)
    return [given] if is_single else list(given)


def run_request(
    request: Request,
    out: Path | None,
    jobs: int | None,
    scheduler: str | None,
    on_progress: OnProgress | None,
    command: str,
    is_last: bool = True,
) -> pd.DataFrame:
    """Add to the leaderboard in `out`, and give all of it.

    Unless it `is_last` of several requests, it leaves the tables and the page to a later one.
    """
    _check(request, jobs, scheduler)
    started_s = time.perf_counter()
    with _opened(out, request.force) as kept:
        store = ResultStore(kept.read())
        before = {key: each for key, each in store.results.items() if not each.failure}
        trials = plan_trials(request, store)
        if out and any(store.results.get(key) != each for key, each in before.items()):
            keep_copies(out, files.FILES)
        record = Command(
            started=datetime.now(UTC).isoformat(timespec="microseconds"),
            command=command,
            versions=software.versions(),
            machine=software.machine(),
        )
        store.add(record)
        kept.replace(store.records())
        if out:
            files.remove(out)  # so that no older table outlives a kill
        n_run: Counter[tuple[str, ...]] = Counter()

        def finish(writes: bool) -> pd.DataFrame:
            seconds = round(time.perf_counter() - started_s, 1)
            store.add(
                ended := record.model_copy(update={"episodes": n_run.total(), "seconds": seconds})
            )
            kept.add(ended)
            return files.write(store, out) if out and writes else score_table(standings(store))

        try:
            _run(trials, store, kept, n_run, jobs, scheduler, on_progress or (lambda *_: None))
        except (KeyboardInterrupt, InputError):
            with suppress(OSError):
                finish(True)
            raise
        table = finish(is_last)
    _warn(table)
    return table


def _check(request: Request, jobs: int | None, scheduler: str | None) -> None:
    if (n_days := request.n_days) is not None and not (is_integer(n_days) and n_days >= 1):
        raise InputError(
            f"n_days must be a whole number from 1 up, or None for all, not {n_days!r}"
        )
    if request.episode_days is not None:
        check_length(request.episode_days)
    check_seed(-1 if request.seed is None else request.seed)
    if request.n_seeds is not None:
        check_count("n_seeds", request.n_seeds, limits.DRAWS)
    if not (is_number(request.timeout_s) and request.timeout_s > 0):
        raise InputError(
            f"the timeout must be a number of seconds above 0, not {request.timeout_s!r}"
        )
    if jobs is not None:
        check_count("jobs", jobs, limits.WORKERS)
        if scheduler:
            raise InputError("give jobs or a scheduler, not both: a cluster has its own workers")


@contextmanager
def _opened(out: Path | None, force: bool) -> Iterator[Journal]:
    if out is None:
        yield Journal(None)
        return
    is_ours = os.path.isfile(out / journal.FILE_NAME)  # noqa: PTH113 - never raises
    with results_folder(out, "", () if is_ours else files.FILES, force, locks=True):
        try:
            yield Journal(out)
        except OSError as error:
            raise InputError(
                f"cannot write to {out}: {error.strerror or error}. The finished episodes are "
                "kept; make room, and the same command goes on from there"
            ) from None


def _run(
    trials: list[Trial],
    store: ResultStore,
    kept: Journal,
    n_run: Counter[tuple[str, ...]],
    jobs: int | None,
    scheduler: str | None,
    show: OnProgress,
) -> None:
    totals = Counter(trial.task.key for trial in trials)
    for key, total in totals.items():
        show(store.tasks[key].title, 0, total)
    if not trials:
        show("nothing to run: every episode is stored", 0, 0)
    with closing(run_all(trials, jobs, scheduler)) as results:
        for result in results:
            kept.add(result)
            store.add(result)
            key = result.scenario, result.track
            n_run[key] += 1
            show(store.tasks[key].title, n_run[key], totals[key])


def _warn(table: pd.DataFrame) -> None:
    for row in table.itertuples():
        where = task_title(row.scenario, row.track)
        if row.status != COMPLETE:
            message = f"{row.policy!r} on {where} is marked {row.status}: {row.reason}"
            warnings.warn(message, RuntimeWarning, stacklevel=4)
        elif row.below_bound:
            message = "That is a bug in microgym, not a result: please report it"
            warnings.warn(
                f"{row.policy!r} is {row.reason} of {where}. {message}",
                RuntimeWarning,
                stacklevel=4,
            )
