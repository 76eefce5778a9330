"""What `release.py` times, through the public API alone. It reads names, and prints seconds."""

import sys
import time
from functools import partial

import gymnasium
import numpy as np
from reference import steps_per_second
from steps import N_ENVS, batched_speed

import microgym

SCENARIOS = {
    spec.kwargs["scenario"]: env_id
    for env_id, spec in gymnasium.registry.items()
    if spec.namespace == microgym.__name__ and "scenario" in spec.kwargs
}


def single_step(scenario: str):
    env = gymnasium.make(SCENARIOS[scenario])
    return lambda: 1 / steps_per_second(env)


def batched_step(scenario: str):
    env = gymnasium.make_vec(SCENARIOS[scenario], N_ENVS)
    env.reset(seed=0)
    actions = np.random.default_rng(0).uniform(-1, 1, (289, *env.action_space.shape))
    return lambda: 1 / batched_speed(env.step, actions.astype(np.float32))


def rebuild(scenario: str):
    keys = microgym.load_scenario(scenario).model_dump()

    def measure() -> float:
        for site in keys["microgrid"]:
            for device in site["battery"]:
                device["capacity_kwh"] *= 1.01
        keys["unserved_cost"] *= 1.01
        started_s = time.perf_counter()
        gymnasium.make("microgym/Custom-v0", scenario=keys).reset(seed=0)
        return time.perf_counter() - started_s

    return measure


# By name: what prepares a function that gives the seconds, and how many rounds to take.
WORKLOADS = {
    f"{what}, {scenario}": (partial(prepare, scenario), n_rounds)
    for what, prepare, n_rounds in (
        ("step", single_step, 21),
        ("batched step", batched_step, 15),
        ("rebuild", rebuild, 9),
    )
    for scenario in SCENARIOS
}

if __name__ == "__main__":
    last = None
    for name in map(str.strip, sys.stdin):
        if name != last:
            last, measure = name, WORKLOADS[name][0]()
        print(measure(), flush=True)
