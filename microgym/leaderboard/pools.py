"""Where episodes are played: in this process, in local ones, or on a Dask cluster."""

import math
import secrets
import signal
import sys
import threading
import warnings
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import cloudpickle

from microgym.data.errors import InputError
from microgym.leaderboard.playing import TIMED_OUT, Task, describe, play, warm_up
from microgym.leaderboard.records import Result
from microgym.leaderboard.supervisor import play_apart, stop_children
from microgym.policies.faces import require_extra

Results = Generator[Result, None, None]
_CONNECTING_S = 20


def play_all(tasks: Sequence[Task], jobs: int | None, scheduler: str | None) -> Results:
    """Results as they finish. After a timeout, that policy's other days there are left out."""
    if tasks and (jobs or scheduler):
        yield from _play_apart(tasks, jobs or 1, scheduler)
    else:
        yield from _play_here(tasks)


def _has_hung(result: Result) -> bool:
    return (result.failure or "").startswith(TIMED_OUT)


def _whose(task: Task) -> tuple[str, ...]:
    return (*task.course.key, task.player.hash)


class _Late(BaseException):
    """No `Exception`, so that a policy does not catch it."""


def _play_here(tasks: Sequence[Task]) -> Results:
    arena, hung = None, set()
    for task in tasks:
        if task.arena is not arena:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # they were given as the course was described
                arena, env = task.arena, warm_up(task.arena.build())
        if _whose(task) not in hung:
            try:
                with _alarm(task.limit_s):
                    result = play(task, env)
            except _Late:
                result = task.timed_out()
                hung.add(_whose(task))
            yield result


@contextmanager
def _alarm(limit_s: float) -> Iterator[None]:
    """Only the main thread on Unix can be interrupted, and only while it runs Python."""

    def ring(*_: object) -> None:
        raise _Late

    can_ring = sys.platform != "win32" and threading.current_thread() is threading.main_thread()
    if not can_ring or math.isinf(limit_s) or signal.getitimer(signal.ITIMER_REAL)[0]:
        yield
        return
    handler = signal.signal(signal.SIGALRM, ring)
    signal.setitimer(signal.ITIMER_REAL, min(limit_s, 1e8))
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, handler)


def _play_apart(tasks: Sequence[Task], jobs: int, scheduler: str | None) -> Results:
    run, warned = secrets.token_hex(8), set[str]()
    packed = {
        hash_: _pack(policy)
        for hash_, policy in {t.player.hash: t.player.policy for t in tasks}.items()
    }
    with _cluster(scheduler, run) if scheduler else _processes(jobs, run) as executor:
        task_of: dict[Future[Any], Task] = {}
        for task in tasks:
            # The policy is packed by itself, so that one which does not load fails alone.
            request = task.with_policy(None), packed[task.player.hash], sys.path, Path.cwd()
            task_of[executor.submit(play_apart, run, cloudpickle.dumps(request), task.limit_s)] = (
                task
            )
        hung = set()
        for future in as_completed(list(task_of)):
            task = task_of.pop(future)
            if future.cancelled() and _whose(task) in hung:
                continue
            result, messages = _outcome(task, future)
            for message in sorted(set(messages) - warned):
                warnings.warn(message, stacklevel=2)
            warned.update(messages)
            if _has_hung(result):
                hung.add(_whose(task))
                for other, own in task_of.items():
                    if _whose(own) in hung:
                        other.cancel()
            yield result


def _pack(policy: object) -> bytes:
    try:
        packed: bytes = cloudpickle.dumps(policy)
    except Exception as error:
        raise InputError(
            f"{policy!r:.60} cannot be sent to another process ({describe(error)}); give it as "
            '"module:object", or leave out jobs and scheduler'
        ) from None
    return packed


def _outcome(task: Task, future: Future[Any]) -> tuple[Result, list[str]]:
    try:
        kind, *details = future.result()
    except (CancelledError, OSError) as error:
        raise InputError(
            f"the workers were lost ({describe(error)}); the same command goes on from here"
        ) from None
    except Exception as error:  # Dask gives up on a task after several workers died with it
        return task.result(failure=describe(error)), []
    if kind == "refused":
        raise InputError(
            f"a worker cannot play {task.course.title}: {details[0]}. Workers need this same "
            "installation, and the same files at the same paths, unchanged while they run"
        )
    if kind == "ended":
        return details[0], details[1]
    if kind == "late":
        return task.timed_out(), []
    return task.result(failure=f"its process died twice, with exit code {details[0]}"), []


@contextmanager
def _processes(jobs: int, run: str) -> Iterator[Executor]:
    executor = ThreadPoolExecutor(jobs)
    try:
        yield executor
    finally:
        executor.shutdown(wait=False, cancel_futures=True)
        stop_children(run)
        executor.shutdown()


@contextmanager
def _cluster(address: str, run: str) -> Iterator[Executor]:
    require_extra("--scheduler", "cluster", "distributed")
    from distributed import Client

    where = "scheduler_file" if address.endswith(".json") else "address"
    try:
        client = Client(**{where: address}, timeout=_CONNECTING_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address} ({error}); start one with `dask scheduler`"
        ) from None
    with client:
        if not client.nthreads():
            warnings.warn(f"waiting for the first worker to join {address}", stacklevel=2)
        try:
            yield client.get_executor(pure=False)
        finally:
            with suppress(Exception):  # the cluster may be gone, and its children with it
                client.run(stop_children, run, on_error="ignore")
