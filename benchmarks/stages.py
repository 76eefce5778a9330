"""Processor seconds and peak memory of the stages of `three-stage`, on its own system."""

import resource
import statistics
import sys
import time

import gymnasium
from reference import REFERENCE, reference_speed

import microgym
from microgym.data.clock import STEPS_PER_HOUR
from microgym.data.shipped import BUNDLED

DAYS = slice(4, None, 8)  # seven validation days


def timed(function, seconds: list[float]):
    def run(view):
        started_s = time.process_time()
        result = function(view)
        seconds.append(time.process_time() - started_s)
        return result

    return run


def main() -> None:
    env = gymnasium.make(BUNDLED["demand-response"], split="validation")
    env.reset(seed=0)
    env.unwrapped.view().sample(1, STEPS_PER_HOUR)  # fits the error model
    policy, day_s, hour_s, speeds = microgym.make_policy("three-stage"), [], [], []
    policy._plan_day = timed(policy._plan_day, day_s)
    policy._plan_hour = timed(policy._plan_hour, hour_s)
    for day in env.unwrapped.dates[DAYS]:
        microgym.rollout(env, policy, day, seed=0)
        speeds.append(reference_speed())
    for name, values in {
        "day ahead, with sampling, selection and building": day_s,
        "hour ahead, the first of a day, with building": hour_s[::24],
        "hour ahead, the others": [each for at, each in enumerate(hour_s) if at % 24],
    }.items():
        print(f"{name:50} median {statistics.median(values):6.3f} s, at most {max(values):6.3f}")
    unit_bytes = 1 if sys.platform == "darwin" else 1024
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit_bytes / 1e6
    print(f"peak memory of the process {peak_mb:.0f} MB")
    print(f"{REFERENCE} made {statistics.median(speeds):,.0f} steps a second")
