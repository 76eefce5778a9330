"""Where the time of a whole `microgym train` goes."""

import tempfile
import time
from collections import Counter
from pathlib import Path

import microgym
from microgym.envs.merit.coder import PriceCoder
from microgym.policies.deep.episodes import Episodes
from microgym.policies.training.run import Training

PARTS = {
    "environment": (Episodes, ("reset", "step")),
    "of it, merit order": (PriceCoder, ("look_ahead", "decode")),
}


def main(scenario: str = "community") -> None:
    spent_s = Counter()

    def timed(part, method):
        def run(*arguments, **keywords):
            started_s = time.perf_counter()
            outcome = method(*arguments, **keywords)
            spent_s[part] += time.perf_counter() - started_s
            return outcome

        return run

    microgym.sb3_env(scenario, price_actions=True).reset()  # compiles
    for part, (owner, names) in PARTS.items():
        for name in names:
            setattr(owner, name, timed(part, getattr(owner, name)))
    started_s = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        record = (
            Training(microgym.load_scenario(scenario), "ppo", 0, steps=1_000_000)
            .run(Path(folder))
            .record
        )
    total_s = time.perf_counter() - started_s
    spent_s["learner and the rest"] = total_s - spent_s["environment"]
    print(f"ppo on {scenario}, {record['steps']:,} steps: {total_s:.0f} s")
    for part, seconds in spent_s.items():
        print(f"  {part:22}{seconds:6.1f} s {seconds / total_s:5.0%}")
