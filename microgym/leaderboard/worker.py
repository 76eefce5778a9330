"""The program of a worker process: read tasks from a pipe, and answer each on another."""

import os
import pickle
import signal
import sys
import threading
import warnings
from contextlib import suppress
from queue import SimpleQueue
from typing import IO, TYPE_CHECKING

if TYPE_CHECKING:
    from microgym.envs.env import MicrogridEnv
    from microgym.leaderboard.playing import Task


def main() -> None:
    # A policy may print, or ask for input, and must not touch the pipes.
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    waiting: SimpleQueue[bytes] = SimpleQueue()
    threading.Thread(target=_listen, args=(requests, waiting), daemon=True).start()

    from microgym.data.errors import InputError
    from microgym.leaderboard.playing import describe, play
    from microgym.policies.catalogue import is_oracle, resolve

    def answer(*message: object) -> None:
        sys.stdout.flush()
        pickle.dump(message, answers)
        answers.flush()

    course, env = None, None
    while True:
        task, policy, paths, folder = pickle.loads(waiting.get())
        sys.path += [path for path in paths if path not in sys.path]
        with suppress(OSError):
            os.chdir(folder)
        try:
            if env is None or task.course != course:
                course, env = task.course, _checked_env(task)
        except InputError as error:
            course = None
            answer("refused", str(error))
            continue
        with warnings.catch_warnings(record=True) as caught:
            try:
                task = task.with_policy(pickle.loads(policy))
                if not is_oracle(task.player.policy):
                    resolve(task.player.policy, env)  # imports and compiles, outside the time limit
            except (Exception, SystemExit) as error:
                result = task.result(failure=describe(error))
            else:
                answer("started")
                result = play(task, env)
        answer("ended", result, [str(each.message) for each in caught])


def _listen(requests: IO[bytes], waiting: SimpleQueue[bytes]) -> None:
    """The pipe closes however the parent ends, and then so does this process."""
    with suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            waiting.put(pickle.load(requests))
    os._exit(0)


def _checked_env(task: "Task") -> "MicrogridEnv":
    from microgym.data.errors import InputError
    from microgym.leaderboard.board import difference
    from microgym.leaderboard.playing import warm_up

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the parent gave them as it built its own
        env = task.arena.build()
    if what := difference(task.course, task.arena.course(env, [task.day])):
        raise InputError(f"it has another {what}")
    return warm_up(env)


if __name__ == "__main__":
    main()
