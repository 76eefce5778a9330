"""The simulator's one entry from Python: a job on many episodes, by one thread or several.

Threads share a step through shared counters. A sleeping thread takes as long to wake as a
step takes, so helpers watch them for a moment after each step, and nobody waits for one that
sleeps. Each thread claims chunks of its own episodes first, which are still in its cache.
"""

import math

import numpy as np

from microgym.compiled.blocks import Block
from microgym.compiled.decorators import compiled, kernel_part, shared_part
from microgym.compiled.intrinsics import atomic_add, atomic_load, atomic_replace, prefetch
from microgym.data.arrays import Floats, Floats32, Ints, Records
from microgym.data.uncertainty.traces import Trace
from microgym.envs.kernel.observation import observe
from microgym.envs.kernel.step import reset, step
from microgym.envs.kernel.tables import Model, State

# Start the episodes whose traces were just drawn; step those that have not ended; only observe;
# step all, with any helpers; help as thread number `first`.
START, STEP, OBSERVE, LEAD, HELP = range(5)

CALLED_AWAY = 1  # the counter that tells helpers to stop watching, as other work waits for them
_CHUNKS = 16  # for each thread
_LINE = 16  # counters apart, so that no two share a cache line
_PATIENCE = 400_000  # looks at the counters, about a third of a millisecond


def new_counters(n_threads: int) -> Ints:
    """The chunks that are not finished, and then each thread's that are not claimed."""
    return np.zeros(_LINE * (1 + n_threads), np.int64)


@kernel_part
def _prefetch_series(model: Model, trace: Trace, now: int) -> None:
    """A batch's series outgrow the cache. A step reads these rows for the first time."""
    n_series = trace.actual.shape[1]
    for column in range(0, n_series, 8):
        prefetch(trace.actual, (now + 1) * n_series + 7 - column)
        for lead in model.leads:
            prefetch(trace.smoothed, (now + 2 + lead) * n_series - 1 - column)
    prefetch(trace.in_service, now * trace.in_service.shape[1])


@shared_part
def _do(
    model: Model,
    states: Block[State],
    traces: Block[Trace],
    draws: Records,
    actions: Floats,
    observations: Floats32,
    outcomes: Floats,
    job: int,
    first: int,
    last: int,
) -> None:
    for index in range(max(first, 0), last):
        state, trace = states[index], traces[index]
        clock = state.clock[0]
        if job == START:
            if not draws[index].is_due:
                continue
            draws[index].is_due, clock.n_steps = False, draws[index].n_steps
            reset(model, state, trace)
        elif job == STEP:
            if clock.step >= clock.n_steps:
                outcomes[0, index] = outcomes[1, index] = outcomes[2, index] = 0.0
                continue
            if index + 1 < len(draws):  # episodes mostly keep in step
                _prefetch_series(model, traces[index + 1], clock.step)
            step(model, state, trace, actions[index])
            outcomes[0, index], outcomes[1, index] = clock.cost, clock.shaped_reward
            outcomes[2, index] = clock.n_steps - clock.step
        observe(model, state, trace, observations[index])


@kernel_part
def _claim(counters: Ints, thread: int) -> int:
    """The number of a chunk that is now this thread's to step, or -1."""
    n_threads = len(counters) // _LINE - 1
    for turn in range(thread, thread + n_threads):
        owner = turn if turn < n_threads else turn - n_threads
        n_left: int = atomic_load(counters, _LINE * (1 + owner))
        if n_left > 0 and atomic_replace(counters, _LINE * (1 + owner), n_left, n_left - 1):
            return (owner + 1) * _CHUNKS - n_left
    return -1


@compiled
def run(
    models: Block[Model],
    states: Block[State],
    traces: Block[Trace],
    draws: Records,  # (episodes,) traces.DRAW
    actions: Floats,  # (episodes, entries)
    observations: Floats32,  # out (episodes, entries)
    outcomes: Floats,  # out (3, episodes) a step's cost and shaped reward, and the steps left
    counters: Ints,
    job: int,
    first: int,
    last: int,
) -> bool:
    """Do `job` on the episodes `first` up to `last`, and observe them.

    False if a step was to run with an action that is not finite; then none has run.
    """
    n_wrong, entries = 0, actions.flat
    if job in (STEP, LEAD):
        for at in range(actions.size):
            n_wrong += not abs(entries[at]) < math.inf
    if n_wrong:
        return False
    batch = (models[0], states, traces, draws, actions, observations, outcomes)
    if job not in (LEAD, HELP):
        _do(*batch, job, first, last)
        return True
    n_threads, n_looks = len(counters) // _LINE - 1, 0
    n_chunks = n_threads * _CHUNKS
    if job == LEAD:
        atomic_add(counters, 0, n_chunks)
        for thread in range(n_threads):
            atomic_add(counters, _LINE * (1 + thread), _CHUNKS)
    while atomic_load(counters, 0) > 0 if job == LEAD else n_looks < _PATIENCE:
        if job == HELP and atomic_load(counters, CALLED_AWAY):
            break
        chunk, n_looks = _claim(counters, first), n_looks + 1
        if chunk >= 0:
            _do(*batch, STEP, len(draws) * chunk // n_chunks, len(draws) * (chunk + 1) // n_chunks)
            atomic_add(counters, 0, -1)
            n_looks = 0
    return True
