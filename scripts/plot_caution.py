"""Draw what caution buys in each paper's method: `python scripts/plot_caution.py [METHOD ...]`.

Each point is a mean over the same validation days and draws.
"""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Annotated, NamedTuple

import matplotlib
import pandas as pd
import typer
from matplotlib.figure import Figure

import microgym
from microgym.envs.env import MicrogridEnv
from microgym.envs.record.plots import STYLE, to_png
from microgym.leaderboard.run.env_config import spread_days
from microgym.reproduce.figures import COLOURS

FOLDER = Path(__file__).parents[1] / "results" / "reproductions"
MARKED, N_DAYS = ("rule", "mpc"), 8


class Sweep(NamedTuple):
    scenario: str
    parameter: str
    values: tuple[float, ...]
    risk: str
    of_episodes: Callable[[pd.DataFrame], float]


SWEEPS = {
    "hierarchical-mpc": Sweep(
        "islanded",
        "cut_weight",
        (0, 0.05, 0.15, 0.3, 0.6),
        "100 less the energy balance ratio, %",
        lambda episodes: 100 * (1 - episodes["ordered_ebr"].mean()),
    ),
    "robust-admm": Sweep(
        "dc-cluster",
        "error_share",
        (0, 0.05, 0.1, 0.2, 0.3),
        "exchange off its schedule, kWh a day",
        lambda episodes: episodes["off_schedule_kwh"].mean(),
    ),
    "bilayer-reserve": Sweep(
        "reserve",
        "lost_share",
        (0.1, 0.03, 0.01, 0.002, 0.0002),
        "FOPP, in units of 0.0001",
        lambda episodes: 1e4 * episodes["fopp"].mean(),
    ),
    "three-stage": Sweep(
        "demand-response",
        "reserve_share",
        (0, 0.05, 0.1, 0.2, 0.3),
        "tie line's adjustments (AAPR), kW a day",
        lambda episodes: episodes["grid_aapr_kw"].mean(),
    ),
}


def episodes_of(method: str, policy: str) -> pd.DataFrame:
    sweep = SWEEPS[method]
    env = MicrogridEnv(sweep.scenario, split="validation")
    runs = [microgym.rollout(env, policy, day, 0) for day in spread_days(env.dates, N_DAYS)]
    return pd.DataFrame([{"day": each.day, "cost": each.cost, **each.metrics} for each in runs])


def draw(method: str, pool: ProcessPoolExecutor) -> Figure:
    sweep = SWEEPS[method]
    policies = [*MARKED, *(f"{method},{sweep.parameter}={v}" for v in sweep.values)]
    points = [
        (sweep.of_episodes(each), each["cost"].mean())
        for each in pool.map(partial(episodes_of, method), policies)
    ]
    for policy, (risk, cost) in zip(policies, points, strict=True):
        print(f"{policy:40}{risk:12.2f}{cost:12.2f}", flush=True)
    figure = Figure((6.5, 3.8), layout="constrained")
    axes = figure.subplots()
    label = f"{method}, by {sweep.parameter}"
    axes.plot(*zip(*points[len(MARKED) :], strict=True), "o-", color=COLOURS[0], label=label)
    for value, point in zip(sweep.values, points[len(MARKED) :], strict=True):
        axes.annotate(f"{value:g}", point, (5, 5), textcoords="offset points")
    for name, point, colour in zip(MARKED, points, COLOURS[1:], strict=False):
        axes.plot(*point, "s", color=colour, label=name)
    currency = microgym.load_scenario(sweep.scenario).currency
    axes.set(xlabel=sweep.risk, ylabel=f"mean cost, {currency} a day", title=sweep.scenario)
    axes.legend()
    return figure


def main(methods: Annotated[list[str] | None, typer.Argument()] = None) -> None:
    with ProcessPoolExecutor() as pool, matplotlib.rc_context(STYLE):
        for method in methods or SWEEPS:
            picture = to_png(draw(method, pool))
            (FOLDER / f"{method}.png").write_bytes(picture)


if __name__ == "__main__":
    typer.run(main)
