"""Seconds for a new process to start and do a little work: from an empty cache, and later."""

import os
import statistics
import subprocess
import sys
import tempfile
import time

from output import print_table
from reference import REFERENCE, print_reference

from microgym.data.shipped import BUNDLED

STEP = "env = gymnasium.make({!r}); env.reset(); env.step(env.action_space.sample())"
DAY = "microgym.rollout(gymnasium.make('microgym/Community-v0'), {!r}, seed=0)"
CASES = {
    "One step of `community`": STEP.format(BUNDLED["community"]),
    "One step of `dc-cluster-30`": STEP.format(BUNDLED["dc-cluster-30"]),
    "A day of `rule`": DAY.format("rule"),
    "A day of `fitted-value`": DAY.format("fitted-value"),
    f"One step of {REFERENCE}": STEP.format(REFERENCE),
}


def seconds(work: str, cache: str, **variables: str) -> float:
    started_s = time.perf_counter()
    command = [sys.executable, "-P", "-c", f"import gymnasium, microgym; {work}"]
    subprocess.run(
        command,
        check=True,
        env=os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": ""} | variables,
    )
    return time.perf_counter() - started_s


def row(name: str, cache: str) -> list[str]:
    first_s, *later_s = (seconds(CASES[name], cache) for _ in range(4))
    return [name, f"{first_s:.1f}", f"{statistics.median(later_s):.1f}"]


def main() -> None:
    with tempfile.TemporaryDirectory() as cache:
        rows = (row(name, cache) for name in CASES)
        print_table(["Seconds for a new process", "The first time", "Later"], rows)
    print_reference()
