"""Seconds from the start of a new process to the end of its first step."""

import os
import statistics
import subprocess
import sys
import tempfile
import time

from reference import REFERENCE, reference_speed

from microgym.data.shipped import BUNDLED

PROGRAM = (
    "import gymnasium, microgym; env = gymnasium.make({!r}); env.reset(); "
    "env.step(env.action_space.sample())"
)


def seconds(env_id: str, cache: str, **variables: str) -> float:
    started_s = time.perf_counter()
    command = [sys.executable, "-P", "-c", PROGRAM.format(env_id)]
    subprocess.run(command, check=True, env=os.environ | {"NUMBA_CACHE_DIR": cache} | variables)
    return time.perf_counter() - started_s


def main() -> None:
    with tempfile.TemporaryDirectory() as cache:
        print(f"{'first compile':32}{seconds(BUNDLED['community'], cache):6.2f} s")
        for env_id in (*BUNDLED.values(), REFERENCE):
            print(
                f"{env_id:32}{statistics.median(seconds(env_id, cache) for _ in range(5)):6.2f} s"
            )
    print(f"{REFERENCE} made {reference_speed():,.0f} steps a second")
