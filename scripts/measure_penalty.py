"""The mean penalty of the causal bound along three policies: `python scripts/measure_penalty.py`.

It should be zero. Each draw is a day with news of its own: prices from another `market_seed` on
`community`, and other outages on `reserve`. The table is written into results/measured/penalty.md.
"""

import gymnasium
import pandas as pd
from result_tables import RESULTS, scores_on

import microgym
from microgym.data.files import write_atomically
from microgym.envs.base import simulator_of
from microgym.leaderboard.report.intervals import student_margin
from microgym.leaderboard.report.tables import markdown_table, number
from microgym.policies.causal import shipped_penalty

DRAWS = {
    "community": {"rule": 1400, "mpc": 168, "random": 2800},
    "reserve": {"rule": 224, "mpc": 12, "random": 224},
}
DAYS_A_SEED = 56  # the test days. On a training day, the fitted forecasts have seen the news


def penalties(name: str) -> pd.DataFrame:
    """A row for each draw, in money."""
    keys, rows = microgym.load_scenario(name).model_dump(), []
    for draw in range(max(DRAWS[name].values())):
        if draw % DAYS_A_SEED == 0:
            if name == "community":
                keys["series"]["price"]["market_seed"] = 10_000 + draw
            env = gymnasium.make("microgym/Custom-v0", scenario=keys, split="test")
        day = env.unwrapped.dates[draw % DAYS_A_SEED]
        penalty, row = shipped_penalty(simulator_of(env.unwrapped).twin(draw, {"day": day})), {}
        for policy in (policy for policy, count in DRAWS[name].items() if draw < count):
            steps = microgym.rollout(env, policy, day, draw).steps
            levels = {
                each: steps.get(f"{each}.kwh", steps[f"{each}.kw"]) for each in penalty.prices
            }
            row[policy] = sum(penalty.prices[e] @ levels[e] for e in levels) - penalty.offset
        rows.append(row)
    return pd.DataFrame(rows)


if __name__ == "__main__":
    rooms = scores_on("main").query("policy == 'rule'").set_index("scenario")["above_bound"]
    table = []
    for name in DRAWS:
        points = 100 * penalties(name) / rooms[name]
        drawn = (points[policy].dropna() for policy in points)
        cells = [
            f"{number(e.mean(), 1)} ± {number(student_margin(e), 1)} ({len(e):,})" for e in drawn
        ]
        table.append([f"`{name}`", *cells])
        print(*table[-1], flush=True)
    text = markdown_table(["Points (draws)", "`rule`", "`mpc`", "`random`"], table)
    write_atomically(RESULTS / "measured" / "penalty.md", text.encode())
