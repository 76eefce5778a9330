"""Processor seconds for one day of each paper's method on its own system, and of ours on all.

A day is a whole rollout, from building the models on. The time of all threads is added up.
"""

import statistics
import time

import gymnasium
from reference import REFERENCE, reference_speed

import microgym
from microgym.data.shipped import BUNDLED

CASES = (
    ("islanded", "hierarchical-mpc"),
    ("dc-cluster", "robust-admm"),
    ("dc-cluster", "robust-central"),
    ("reserve", "bilayer-reserve"),
    ("reserve", "fixed-reserve"),
    ("demand-response", "three-stage"),
    ("community", "mean-variance"),
    ("community", "uncoordinated"),
    *((name, "stochastic-mpc") for name in ("community", "islanded", "dc-cluster", "reserve")),
    ("demand-response", "stochastic-mpc"),
)
DAYS = slice(4, None, 8)  # seven validation days


def seconds(env: gymnasium.Env, policy: str, day: str) -> float:
    started_s = time.process_time()
    microgym.rollout(env, policy, day, seed=0)
    return time.process_time() - started_s


def main() -> None:
    for scenario, policy in CASES:
        env = gymnasium.make(BUNDLED[scenario], split="validation")
        dates = env.unwrapped.dates
        seconds(env, policy, dates[0])  # imports, and the fit of the error model
        # Taking turns lets the ratio follow any change in the machine's load.
        runs = [(seconds(env, policy, day), reference_speed()) for day in dates[DAYS]]
        mean_s, most_s = statistics.mean(s for s, _ in runs), max(s for s, _ in runs)
        n_steps = statistics.mean(s * speed for s, speed in runs)
        print(
            f"{policy:17} {scenario:10} {mean_s:5.2f} s a day, at most {most_s:5.2f}: "
            f"{n_steps:8,.0f} steps of {REFERENCE}, at {n_steps / mean_s:,.0f} a second"
        )
