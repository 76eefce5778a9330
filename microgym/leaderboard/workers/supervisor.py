"""Run episodes in child processes, which can be stopped when a policy hangs or crashes.

Each thread that calls `run_apart`, here or in a Dask worker, has a child of its own.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from typing import Any

from microgym.leaderboard.run.children import start_module

_LOADING_S = 300.0  # allowed for imports, data and compiling

_children: dict[tuple[str, int], "_Child"] = {}  # by run and thread
_stopped_runs: set[str] = set()
_lock = threading.Lock()


class _Child:
    """A worker process, and the pipes to it."""

    def __init__(self) -> None:
        self._process = start_module(
            "microgym.leaderboard.workers.worker",
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
        self._was_late = False

    def run(self, request: tuple[bytes, bytes], limit_s: float) -> tuple[Any, ...]:
        """Send a request, and wait for the answer until the time limit."""
        requests = self._process.stdin
        assert requests is not None
        try:
            pickle.dump(request, requests)
            requests.flush()
            answer = self._read(limit_s + _LOADING_S)
            return self._read(limit_s) if answer == ("started",) else answer
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            self.kill()
            return ("late",) if self._was_late else ("died", self._process.returncode)

    def _read(self, limit_s: float) -> tuple[Any, ...]:
        assert self._process.stdout is not None
        timer = threading.Timer(min(limit_s, threading.TIMEOUT_MAX / 2), self._expire)
        timer.daemon = True
        timer.start()
        try:
            answer: tuple[Any, ...] = pickle.load(self._process.stdout)
            return answer
        finally:
            timer.cancel()

    def _expire(self) -> None:
        self._was_late = True
        self.kill()

    @property
    def is_alive(self) -> bool:
        """Whether the process still runs."""
        return self._process.poll() is None

    def kill(self) -> None:
        """Kill the process, with any that the policy started."""
        if self._process.returncode is None:
            with suppress(OSError):
                if sys.platform == "win32":
                    self._process.kill()
                else:
                    os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()

    def close(self) -> None:
        """Kill the process, and close its pipes."""
        self.kill()
        for pipe in (self._process.stdin, self._process.stdout):
            with suppress(OSError):
                if pipe:
                    pipe.close()


def run_apart(run: str, trial: bytes, policy: bytes, limit_s: float) -> tuple[Any, ...]:
    """A worker's answer, or ("late",), or ("died", exit code)."""
    answer = _child(run).run((trial, policy), limit_s)
    # Something else may have killed it, such as a shortage of memory.
    return _child(run).run((trial, policy), limit_s) if answer[0] == "died" else answer


def _child(run: str) -> _Child:
    key = run, threading.get_ident()
    with _lock:
        if run in _stopped_runs:
            raise RuntimeError("the run was stopped")
        if key in _children and not _children[key].is_alive:
            _children.pop(key).close()
        if key not in _children:
            _children[key] = _Child()
        return _children[key]


def stop_children(run: str) -> None:
    """Kill all worker processes of a run, and start no more for it."""
    with _lock:
        _stopped_runs.add(run)
        own = [_children.pop(key) for key in list(_children) if key[0] == run]
    for child in own:
        child.close()
