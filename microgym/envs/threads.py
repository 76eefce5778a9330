"""Spread a range of episodes over threads. Compiled code runs without Python's lock."""

import os
import threading
import weakref
from collections.abc import Callable
from itertools import pairwise
from queue import SimpleQueue
from typing import Any

_Job = Callable[[int, int], object]
# A job, its range, and where to report.
_Task = tuple[_Job, int, int, SimpleQueue[BaseException | None]]


def _work(tasks: SimpleQueue[_Task | None]) -> None:
    while task := tasks.get():
        job, first, last, reports = task
        try:
            job(first, last)
            reports.put(None)
        except BaseException as error:
            reports.put(error)
        del task, job  # or the environment would never be freed


def _stop(tasks: SimpleQueue[_Task | None], n_workers: int) -> None:
    for _ in range(n_workers):
        tasks.put(None)


class Threads:
    """The caller is one of them. An executor's futures would cost a fifth of a step."""

    def __init__(self, n_threads: int, n_items: int) -> None:
        self._size = n_threads, n_items = min(n_threads, n_items), n_items
        *self._ranges, self._own = pairwise(n_items * k // n_threads for k in range(n_threads + 1))
        self._process: int | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Threads, self._size

    def _launch(self) -> None:
        self._process = os.getpid()
        self._tasks: SimpleQueue[_Task | None] = SimpleQueue()
        self._stop = weakref.finalize(self, _stop, self._tasks, len(self._ranges))
        for _ in self._ranges:
            threading.Thread(None, _work, "microgym", (self._tasks,), daemon=True).start()

    def run(self, job: _Job) -> None:
        """Call `job(first, last)` for ranges that together cover the items."""
        if not self._ranges:
            job(*self._own)
            return
        if self._process != os.getpid():  # a forked child has none of its parent's threads
            self._launch()
        reports: SimpleQueue[BaseException | None] = SimpleQueue()
        for first, last in self._ranges:
            self._tasks.put((job, first, last, reports))
        try:
            job(*self._own)
        finally:
            errors = [reports.get() for _ in self._ranges]
        for error in filter(None, errors):
            raise error

    def close(self) -> None:
        if self._process is not None:
            self._stop()
            self._process = None
