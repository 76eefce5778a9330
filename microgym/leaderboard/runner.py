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

from microgym.data.errors import InputError, check_count, check_seed, is_number, is_whole
from microgym.data.scenario_file import ScenarioLike
from microgym.data.system.schema import Scenario
from microgym.leaderboard.report import files
from microgym.leaderboard.report.scores import COMPLETE, score_table, standings
from microgym.leaderboard.run.planning import TIMEOUT_S, Request, enter
from microgym.leaderboard.run.trials import Task
from microgym.leaderboard.store import journal, software
from microgym.leaderboard.store.folders import results_folder
from microgym.leaderboard.store.journal import Journal
from microgym.leaderboard.store.records import MAIN, Command, course_title
from microgym.leaderboard.store.results import Board
from microgym.leaderboard.workers.pools import play_all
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
) -> pd.DataFrame:
    """Score policies against the rule (0) and the bound (100): a row per scenario and policy.

    `policies` maps labels to anything that `rollout` takes, or to a list of one method's training
    runs. A plain list is labelled by its names. `n_days` are spread evenly over the split, and the
    default is all of it. The keywords are the options of `microgym leaderboard`, but without
    `jobs` the episodes run in this process, and without `out` nothing is stored.

    A policy that fails gets a warning, and a row with the reason and no score.
    """
    if isinstance(policies, Iterator):
        policies = list(policies)
    if isinstance(policies, Mapping | list | tuple | set) and not (policies or beside):
        raise InputError('give at least one policy, such as ["mpc"]')
    if not (scenarios := _several(scenarios)):
        raise InputError('give at least one scenario, such as ["community"]')
    keywords = split, seed, uncertainty, error_scale, timeout_s, force
    request = Request(scenarios, policies, n_days, _several(tracks), _several(beside), *keywords)
    folder = None if out is None else Path(out).expanduser()
    return compete(request, folder, jobs, scheduler, on_progress, "microgym.evaluate")


def _several(given: Any) -> list[Any]:
    is_single = isinstance(given, str | Scenario | Mapping) or not isinstance(given, Iterable)
    return [given] if is_single else list(given)


def compete(
    request: Request,
    out: Path | None,
    jobs: int | None,
    scheduler: str | None,
    on_progress: OnProgress | None,
    command: str,
) -> pd.DataFrame:
    """Add to the leaderboard in `out`, and give all of it."""
    _check(request, jobs, scheduler)
    started_s = time.perf_counter()
    with _opened(out, request.force) as kept:
        board = Board(kept.read())
        tasks = enter(request, board)
        record = Command(
            started=datetime.now(UTC).isoformat(timespec="microseconds"),
            command=command,
            versions=software.versions(),
            machine=software.machine(),
        )
        board.add(record)
        kept.replace(board.records())
        if out:
            files.remove(out)  # so that no older table outlives a kill
        played: Counter[tuple[str, ...]] = Counter()

        def finish() -> pd.DataFrame:
            seconds = round(time.perf_counter() - started_s, 1)
            board.add(
                ended := record.model_copy(update={"episodes": played.total(), "seconds": seconds})
            )
            kept.add(ended)
            return files.write(board, out) if out else score_table(standings(board))

        try:
            _play(tasks, board, kept, played, jobs, scheduler, on_progress or (lambda *_: None))
        except (KeyboardInterrupt, InputError):
            with suppress(OSError):
                finish()
            raise
        table = finish()
    _warn(table)
    return table


def _check(request: Request, jobs: int | None, scheduler: str | None) -> None:
    if (n_days := request.n_days) is not None and not (is_whole(n_days) and n_days >= 1):
        raise InputError(
            f"n_days must be a whole number from 1 up, or None for all, not {n_days!r}"
        )
    check_seed(-1 if request.seed is None else request.seed)
    if not (is_number(request.timeout_s) and request.timeout_s > 0):
        raise InputError(
            f"the timeout must be a number of seconds above 0, not {request.timeout_s!r}"
        )
    if jobs is not None:
        check_count("jobs", jobs)
        if scheduler:
            raise InputError("give jobs or a scheduler, not both: a cluster has its own workers")


@contextmanager
def _opened(out: Path | None, force: bool) -> Iterator[Journal]:
    if out is None:
        yield Journal(None)
        return
    is_ours = os.path.isfile(out / journal.FILE_NAME)  # noqa: PTH113 - never raises
    with results_folder(out, "", files.FILES, force or is_ours), journal.locked(out):
        try:
            yield Journal(out)
        except OSError as error:
            raise InputError(
                f"cannot write to {out}: {error.strerror or error}. The finished episodes are "
                "kept; make room, and the same command goes on from there"
            ) from None


def _play(
    tasks: list[Task],
    board: Board,
    kept: Journal,
    played: Counter[tuple[str, ...]],
    jobs: int | None,
    scheduler: str | None,
    show: OnProgress,
) -> None:
    totals = Counter(task.course.key for task in tasks)
    for key, total in totals.items():
        show(board.courses[key].title, 0, total)
    if not tasks:
        show("nothing to play: every episode is stored", 0, 0)
    with closing(play_all(tasks, jobs, scheduler)) as results:
        for result in results:
            kept.add(result)
            board.add(result)
            key = result.scenario, result.track
            played[key] += 1
            show(board.courses[key].title, played[key], totals[key])


def _warn(table: pd.DataFrame) -> None:
    for row in table.itertuples():
        where = course_title(row.scenario, row.track)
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
