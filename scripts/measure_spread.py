"""Measure how far this processor's costs lie from the published ones.

Run it with OPENBLAS_CORETYPE set to SkylakeX, Haswell or Nehalem, and with
NPY_DISABLE_CPU_FEATURES="X86_V3 X86_V4 AVX512_ICL AVX512_SPR", or its last three names alone.
"""

from typing import Annotated

import pandas as pd
import typer

import microgym
from microgym.data.shipped import MAIN_SCENARIOS
from microgym.leaderboard.run.env_config import EnvConfig, spread_days
from microgym.leaderboard.store.journal import read_published
from microgym.leaderboard.store.records import Row
from microgym.leaderboard.store.results import ResultStore
from microgym.policies.catalogue import CAUSAL_BOUND


def points_off(store: ResultStore, row: Row, day: str) -> float:
    """A day's replayed cost less its published one, in points of the task's score."""
    task, name = store.tasks[row.scenario, row.track], row.hashes[-1]
    keywords = row.track, "test", "data", 1.0, 0, task.episode_days
    env = EnvConfig(microgym.load_scenario(row.scenario), *keywords).build()
    room = sum(
        store.result(task, "rule", each).cost - store.result(task, "oracle", each).bound
        for each in task.week_of
    )
    off = microgym.rollout(env, name, day, 0).cost - store.result(task, name, day).cost
    return 100 * off / (room / len(task.week_of))


def main(policies: Annotated[list[str] | None, typer.Argument()] = None, days: int = 2) -> None:
    """Print each policy's largest difference on some days of each main system, in points."""
    store = ResultStore(read_published())
    found = [
        (row.policy, name, abs(points_off(store, row, day)))
        for name in MAIN_SCENARIOS
        for row in store.rows_of(store.tasks[name, "main"])
        if row.policy in (policies or [row.policy]) and row.policy != CAUSAL_BOUND
        for day in spread_days(list(store.tasks[name, "main"].week_of), days)
    ]
    table = pd.DataFrame(found, columns=["policy", "scenario", "points"])
    print(table.pivot_table("points", "policy", "scenario", "max").round(4).to_string())


if __name__ == "__main__":
    typer.run(main)
