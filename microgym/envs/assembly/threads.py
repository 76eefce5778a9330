"""Spread a range of episodes over threads. Compiled code runs without Python's lock."""

import os
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from itertools import pairwise
from queue import SimpleQueue
from typing import Any

_Tasks = SimpleQueue[Callable[[], object] | None]


def _work(tasks: _Tasks) -> None:
    while task := tasks.get():
        task()
        del task  # or the environment would never be freed


def _stop(queues: list[_Tasks]) -> None:
    for tasks in queues:
        tasks.put(None)


def _report(job: Callable[[int, int], object], first: int, last: int, future: Future[None]) -> None:
    try:
        job(first, last)
        future.set_result(None)
    except BaseException as error:
        future.set_exception(error)


class Threads:
    """The caller is thread 0. Unlike an executor, this survives a fork and a copy."""

    def __init__(self, n_threads: int, n_items: int) -> None:
        self._size = n_threads, n_items
        self._own, *self._ranges = pairwise(n_items * k // n_threads for k in range(n_threads + 1))
        self._process: int | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Threads, self._size

    def _launch(self) -> None:
        if self._process == os.getpid():  # a forked child has none of its parent's threads
            return
        self._process, self._idle = os.getpid(), list(range(len(self._ranges)))
        self._queues: list[_Tasks] = [SimpleQueue() for _ in self._ranges]
        self._stop = weakref.finalize(self, _stop, self._queues)
        for tasks in self._queues:
            threading.Thread(None, _work, "microgym", (tasks,), daemon=True).start()

    def run(self, job: Callable[[int, int], object]) -> None:
        """Call `job(first, last)` for ranges that together cover the items."""
        self._launch()
        futures: list[Future[None]] = [Future() for _ in self._ranges]
        for tasks, (first, last), future in zip(self._queues, self._ranges, futures, strict=True):
            tasks.put(partial(_report, job, first, last, future))
        try:
            job(*self._own)
        finally:
            for future in futures:
                future.result()

    def rouse(self, job: Callable[[int], object]) -> None:
        """Start `job(thread)` in each other thread that has left it, and do not wait."""
        if self._ranges:
            self._launch()
            while self._idle:
                worker = self._idle.pop()
                self._queues[worker].put(partial(self._help, job, worker, self._idle))

    @staticmethod
    def _help(job: Callable[[int], object], worker: int, idle: list[int]) -> None:
        job(worker + 1)
        idle.append(worker)

    def close(self) -> None:
        """Stop the other threads. They start again when they are needed."""
        if self._process is not None:
            self._stop()
            self._process = None
