"""This checkout's speed over the last release's, measured in turns by a process for each."""

import io
import math
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Annotated

import typer
from start import STEP, seconds
from workloads import WORKLOADS

RELEASE = "7d6375c"
STARTS = ("first ranking, on an empty cache", "first step of a later process")
RANKING = "microgym.evaluate('community', ['rule', 'fitted-value'], 2, jobs=2)"
ROOT = Path(__file__).parents[1]


def unpack_release(folder: Path) -> Path:
    archive = subprocess.check_output(["git", "archive", RELEASE, "microgym"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def report(name: str, rounds: list[list[float]]) -> None:
    old_s, new_s = map(statistics.median, zip(*rounds, strict=True))
    if math.isnan(old_s):
        return
    ratio = statistics.median(old / new for old, new in rounds)
    print(f"{name:52}{1e3 * old_s:12.4g} ms, now {1e3 * new_s:10.4g} ms {ratio:7.2f} x as fast")


def start_seconds(source: Path) -> list[float]:
    """For each of STARTS, in a new process."""
    with tempfile.TemporaryDirectory() as cache:
        run = partial(seconds, cache=cache, PYTHONPATH=str(source), MICROGYM_CACHE="")
        first_s = run(RANKING)
        return [first_s, min(run(STEP.format("microgym/Community-v0")) for _ in range(5))]


def timed(worker: subprocess.Popen, name: str) -> float:
    print(name, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def main(starts: Annotated[list[str] | None, typer.Argument()] = None) -> None:
    """Only the workloads whose names have one of these starts, if any is given."""
    wanted = tuple(starts or ())
    with ExitStack() as stack:
        sources = unpack_release(Path(stack.enter_context(tempfile.TemporaryDirectory()))), ROOT
        if "first".startswith(wanted or ""):
            rounds = [[*map(start_seconds, sources)] for _ in range(3)]
            for at, name in enumerate(STARTS):
                report(name, [[own[at] for own in each] for each in rounds])
        command = [sys.executable, str(Path(__file__).with_name("workloads.py"))]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        variables = os.environ | {"MICROGYM_CACHE": "", "PYTHONDONTWRITEBYTECODE": ""}
        workers = [
            stack.enter_context(
                subprocess.Popen(command, env=variables | {"PYTHONPATH": str(source)}, **pipes)
            )
            for source in sources
        ]
        for name, (_, n_rounds) in WORKLOADS.items():
            if name.startswith(wanted or ""):
                report(name, [[timed(each, name) for each in workers] for _ in range(n_rounds)])


if __name__ == "__main__":
    typer.run(main)
