"""A time limit on code that runs in this process."""

import math
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class Late(BaseException):
    """The time limit has passed. It is no `Exception`, so that a policy does not catch it."""


@contextmanager
def alarm(limit_s: float) -> Iterator[None]:
    """Raise `Late` within the block once `limit_s` has passed.

    Only the main thread on Unix can be interrupted, and only while it runs Python.
    """

    def ring(*_: object) -> None:
        raise Late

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
