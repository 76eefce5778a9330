"""Where episodes are run: in this process, in local ones, or on a Dask cluster."""

import secrets
import sys
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

import cloudpickle

from microgym.data.errors import InputError, require_extra
from microgym.leaderboard.run.alarm import Late, alarm
from microgym.leaderboard.run.trials import TIMED_OUT, Trial, checked_env, describe, run_trial
from microgym.leaderboard.store.records import OBJECT, Result
from microgym.leaderboard.workers.supervisor import run_apart, stop_children
from microgym.policies.agent import fresh_copy

Outcomes = Generator[Result, None, None]
_Pool = tuple[Executor, Callable[[bytes], Any]]  # and what makes data an argument of many tasks
_CONNECTING_S = 20


def run_all(trials: Sequence[Trial], jobs: int | None, scheduler: str | None) -> Outcomes:
    """Outcomes as they finish. After a timeout, that policy's other days there are left out."""
    if trials and (jobs or scheduler):
        yield from _run_apart(trials, jobs or 1, scheduler)
    else:
        yield from _run_here(trials)


def _has_hung(result: Result) -> bool:
    return (result.failure or "").startswith(TIMED_OUT)


def _whose(trial: Trial) -> tuple[str, ...]:
    return (*trial.task.key, trial.spec.hash)


def _run_here(trials: Sequence[Trial]) -> Outcomes:
    task, hung = None, set()
    for trial in trials:
        if trial.task is not task:
            task, env = trial.task, checked_env(trial)
        if _whose(trial) not in hung:
            try:
                with alarm(trial.limit_s):
                    result = run_trial(_with_own_copy(trial), env)
            except Late:
                result = trial.timed_out()
                hung.add(_whose(trial))
            yield result


def _with_own_copy(trial: Trial) -> Trial:
    """As in a worker, so that no episode depends on those before it."""
    if not trial.spec.hash.startswith(OBJECT):
        return trial  # it is made anew in any case
    if (policy := fresh_copy(trial.spec.policy)) is None:
        warnings.warn(
            f"{trial.spec.policy!r:.60} cannot be copied, so all its days share any memory that "
            'it has; to start each afresh, give its class as "module:object"',
            stacklevel=2,
        )
        return trial
    return trial.with_policy(policy)


def _run_apart(trials: Sequence[Trial], jobs: int, scheduler: str | None) -> Outcomes:
    run, warned = secrets.token_hex(8), set[str]()
    policies = {trial.spec.hash: trial.spec.policy for trial in trials}
    packed = {key: _pack(policy) for key, policy in policies.items()}
    with _cluster(scheduler, run) if scheduler else _processes(jobs, run) as (executor, share):
        # Each is held once, however many days it runs on.
        shared = {key: share(policy) for key, policy in packed.items()}
        trial_of: dict[Future[Any], Trial] = {}
        for trial in trials:
            # The policy is packed by itself, so that one which does not load fails alone.
            request = cloudpickle.dumps((trial.with_policy(None), sys.path, Path.cwd()))
            future = executor.submit(
                run_apart, run, request, shared[trial.spec.hash], trial.limit_s
            )
            trial_of[future] = trial
        finished: SimpleQueue[Future[Any]] = SimpleQueue()
        for future in trial_of:
            future.add_done_callback(finished.put)
        while trial_of:
            if (future := _next(finished)) not in trial_of:
                continue
            trial = trial_of.pop(future)
            result, messages = _outcome(trial, future)
            for message in sorted(set(messages) - warned):
                warnings.warn(message, stacklevel=2)
            warned.update(messages)
            if _has_hung(result):
                for other in [
                    each for each, own in trial_of.items() if _whose(own) == _whose(trial)
                ]:
                    other.cancel()
                    del trial_of[other]
            yield result


def _next(finished: SimpleQueue[Future[Any]]) -> Future[Any]:
    while True:
        with suppress(Empty):
            return finished.get(timeout=0.5)  # else Ctrl-C may go unnoticed


def _pack(policy: object) -> bytes:
    try:
        packed: bytes = cloudpickle.dumps(policy)
    except Exception as error:
        raise InputError(
            f"{policy!r:.60} cannot be sent to another process ({describe(error)}); give it as "
            '"module:object", or leave out jobs and scheduler'
        ) from None
    return packed


def _outcome(trial: Trial, future: Future[Any]) -> tuple[Result, list[str]]:
    try:
        kind, *details = future.result()
    except (CancelledError, OSError) as error:
        raise InputError(
            f"the workers were lost ({describe(error)}); the same command goes on from here"
        ) from None
    except Exception as error:  # Dask gives up on a trial after several workers died with it
        return trial.result(failure=describe(error)), []
    if kind == "refused":
        raise InputError(
            f"a worker cannot run the episode: {details[0]}. Workers need this same "
            "installation, and the same files at the same paths, unchanged while they run"
        )
    if kind == "ended":
        return details[0], details[1]
    if kind == "late":
        return trial.timed_out(), []
    return trial.result(failure=f"its process died twice, with exit code {details[0]}"), []


@contextmanager
def _processes(jobs: int, run: str) -> Iterator[_Pool]:
    executor = ThreadPoolExecutor(jobs)
    try:
        yield executor, bytes
    finally:
        executor.shutdown(wait=False, cancel_futures=True)
        stop_children(run)
        executor.shutdown()


@contextmanager
def _cluster(address: str, run: str) -> Iterator[_Pool]:
    require_extra("--scheduler", "cluster", "distributed")
    from distributed import Client

    where = "address"
    try:
        if address.endswith(".json"):
            where, address = "scheduler_file", str(_await_file(Path(address).expanduser()))
        client = Client(**{where: address}, timeout=_CONNECTING_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address} ({error}); start one with `dask scheduler`"
        ) from None
    with client:
        if not client.nthreads():
            warnings.warn(f"waiting for the first worker to join {address}", stacklevel=2)
        try:
            yield client.get_executor(pure=False), partial(_on_cluster, client)
        finally:
            with suppress(Exception):  # the cluster may be gone, and its children with it
                client.run(stop_children, run, on_error="ignore")


def _on_cluster(client: Any, data: bytes) -> Any:
    """As a task: scattered data needs a worker now, and is lost with it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(bytes, data, pure=False)


def _await_file(path: Path) -> Path:
    """Dask itself would wait for ever."""
    end_s = time.monotonic() + _CONNECTING_S
    while not path.exists() and time.monotonic() < end_s:
        time.sleep(0.1)
    return path.resolve(strict=True)
