"""Steps a second through each interface, with random actions and resets, beside CartPole-v1."""

import statistics
import time
from functools import partial
from importlib.util import find_spec

import gymnasium
import numpy as np
from output import print_table
from reference import REFERENCE, print_reference, reference_speed, steps_per_second

import microgym
from microgym.data.shipped import BUNDLED

N_ROUNDS, N_ENVS = 9, 256
BATCHED = f"batched {REFERENCE}"


def batched_speed(step, actions: np.ndarray) -> float:
    """Over one day of each episode, and the reset after it."""
    started_s = time.perf_counter()
    for action in actions:
        step(action)
    return N_ENVS * 288 / (time.perf_counter() - started_s)


def parallel_speed(env, actions: list) -> float:
    started_s = time.perf_counter()
    for _ in range(10):
        env.reset()
        for action in actions:
            env.step(action)
    return 10 * len(actions) / (time.perf_counter() - started_s)


def interfaces(scenario: str) -> dict:
    """A function that measures each interface."""
    single = gymnasium.make(BUNDLED[scenario])
    shape = (289, N_ENVS, *single.action_space.shape)
    actions = np.random.default_rng(0).uniform(-1, 1, shape).astype(np.float32)
    measures = {"`make`": partial(steps_per_second, single)}
    for name, n_threads in (("`make_vec`", 1), ("With two threads", 2)):
        env = gymnasium.make_vec(BUNDLED[scenario], N_ENVS, n_threads=n_threads)
        env.reset(seed=0)
        measures[name] = partial(batched_speed, env.step, actions)
    if find_spec("stable_baselines3"):
        env = microgym.sb3_env(scenario, N_ENVS)
        env.reset()
        measures["`sb3_env`"] = partial(batched_speed, env.step, actions[:288])
    if find_spec("pettingzoo"):
        env = microgym.parallel_env(scenario)
        own = [env.local_actions(action) for action in actions[:288, 0]]
        measures["`parallel_env`"] = partial(parallel_speed, env, own)
    return measures


def batched_reference():
    """Gymnasium's own vector form of the reference, which steps all its environments in numpy."""
    env = gymnasium.make_vec(REFERENCE, N_ENVS, vectorization_mode="vector_entry_point")
    env.reset(seed=0)
    return partial(
        batched_speed, env.step, np.random.default_rng(0).integers(2, size=(288, N_ENVS))
    )


def cell(name: str, rounds: list[dict[str, float]]) -> str:
    """Thousands of steps a second, and the ratio to the reference: a batch's to the batched one."""
    reference = REFERENCE if name in ("`make`", "`parallel_env`") else BATCHED
    speed = statistics.median(speeds[name] for speeds in rounds)
    ratio = statistics.median(speeds[name] / speeds[reference] for speeds in rounds)
    return f"{speed / 1e3:,.0f} ({ratio:.2f})"


def main() -> None:
    rows, references = [], []
    for scenario in BUNDLED:
        measures = (own := interfaces(scenario)) | {
            REFERENCE: reference_speed,
            BATCHED: batched_reference(),
        }
        # Taking turns spreads any change in the machine's load over all interfaces alike.
        rounds = [{name: measure() for name, measure in measures.items()} for _ in range(N_ROUNDS)]
        rows.append([f"`{scenario}`", *(cell(name, rounds) for name in own)])
        references += rounds
    print_table(["Scenario", *own], rows)
    print_reference([speeds[REFERENCE] for speeds in references])
    batched = statistics.median(speeds[BATCHED] for speeds in references)
    print(f"In a batch of {N_ENVS} it made {round(batched, -3):,.0f}.")
