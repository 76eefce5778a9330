"""Time `generalist`, and fine-tuning from it: `python scripts/measure_generalist.py`.

It runs on one generated site of each family that no fit has seen. The table is written into
results/measured/generalist.md. Run it on idle cores.
"""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import gymnasium
from result_tables import RESULTS

import microgym
from microgym.data.files import write_atomically
from microgym.data.sites.names import sites_in
from microgym.leaderboard.report.tables import markdown_table, number
from microgym.policies.rollouts import timed_rollout
from microgym.policies.shipped import GENERALIST_FILE
from microgym.policies.training.fitted import Fitting
from microgym.policies.weights import Weights

HEADERS = ["Site", "Full fit", "Its seconds", "`generalist`", "Fine-tuned", "Its seconds"]
HEADERS += ["Time of a decision"]


def measure(name: str) -> list[str]:
    """The validation cost of a day. A decision's time is over that of the full fit."""
    scenario, general = microgym.load_scenario(name), Weights.load(GENERALIST_FILE)
    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
        full = Fitting(scenario, 0).run(Path(one))
        tuned = Fitting(scenario, 0, start=general).run(Path(other))
    env = gymnasium.make("microgym/Custom-v0", scenario=scenario, split="validation")
    own_s, full_s = (
        min(timed_rollout(env, each, None, 0)[1] for _ in range(5)) for each in (general, full)
    )
    cells = [
        [number(dict(e["curve"])[e["chosen_at_steps"]], 2), number(e["cpu_seconds"], 0)]
        for e in (full.record, tuned.record)
    ]
    start = number(tuned.record["curve"][0][1], 2)
    return [f"`{name}`", *cells[0], start, *cells[1], f"{own_s / full_s:.1f} times"]


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        rows = list(pool.map(measure, sites_in("sites/896")))
    write_atomically(RESULTS / "measured" / "generalist.md", markdown_table(HEADERS, rows).encode())
