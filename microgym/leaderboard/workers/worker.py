"""The program of a worker process: read trials from a pipe, and answer each on another."""

import os
import pickle
import signal
import sys
import threading
import warnings
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import IO, NoReturn

_IDLE_S = 600
_Request = tuple[bytes, bytes]  # a trial and its policy, each pickled


def main() -> None:
    """Answer requests until the pipe closes."""
    # A policy may print, or ask for input, and must not touch the pipes.
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    waiting: SimpleQueue[_Request] = SimpleQueue()
    threading.Thread(target=_listen, args=(requests, waiting), daemon=True).start()

    from microgym.data.errors import InputError
    from microgym.leaderboard.run.trials import checked_env, describe, run_trial
    from microgym.policies.catalogue import is_bound
    from microgym.policies.controllers import resolve

    def answer(*message: object) -> None:
        sys.stdout.flush()
        pickle.dump(message, answers)
        answers.flush()

    task, env = None, None
    while True:
        request, policy = _next(waiting)
        trial, paths, folder = pickle.loads(request)
        sys.path += [path for path in paths if path not in sys.path]
        with suppress(OSError):
            os.chdir(folder)
        try:
            if env is None or trial.task != task:
                task, env = trial.task, checked_env(trial)
        except InputError as error:
            task = None
            answer("refused", str(error))
            continue
        with warnings.catch_warnings(record=True) as caught:
            try:
                trial = trial.with_policy(pickle.loads(policy))
                if not is_bound(trial.spec.policy):
                    resolve(trial.spec.policy, env)  # imports and compiles, outside the time limit
            except (Exception, SystemExit) as error:
                result = trial.result(failure=describe(error))
            else:
                answer("started")
                result = run_trial(trial, env)
        answer("ended", result, [str(each.message) for each in caught])


def _listen(requests: IO[bytes], waiting: SimpleQueue[_Request]) -> None:
    """The pipe closes however the parent ends."""
    with suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            waiting.put(pickle.load(requests))
    _end()


def _next(waiting: SimpleQueue[_Request]) -> _Request:
    """A Dask worker outlives a command that was killed, and never closes the pipe."""
    try:
        return waiting.get(timeout=_IDLE_S)
    except Empty:
        _end()


def _end() -> NoReturn:
    """With any processes that a policy started."""
    if sys.platform != "win32" and os.getpgrp() == os.getpid():
        os.killpg(0, signal.SIGKILL)
    os._exit(0)


if __name__ == "__main__":
    main()
