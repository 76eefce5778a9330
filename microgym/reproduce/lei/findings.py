"""Section III of Lei et al. 2019, on the reserve system, with the paper's errors."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from microgym.envs.record.episode import Episode
from microgym.leaderboard.run.env_config import spread_days
from microgym.policies.progress import OnProgress, each_day
from microgym.reproduce.figures import day_figure
from microgym.reproduce.lei.cases import METHOD, SCENARIO, Cases
from microgym.reproduce.report import Finding, Report

FILES = ("days.csv", "means.csv", "fig5_dispatch.png")

_COSTS = ["cost", "schedule_cost", "tracking_cost", "adjustment_cost", "risk_cost"]
_INDICES = ["fopp", "lnsp", "pnup"]
_TABLES = {
    "Tables 4 and 5; indices in units of 0.0001": ("methods", [*_COSTS, *_INDICES]),
    "What sets the method's FOPP, with no outage": ("fopp", ["fopp"]),
    "Table 6": ("errors", ["up_needed_kwh", "down_needed_kwh", "cost", *_INDICES]),
    "The outage study": ("outages", ["cost", "schedule_cost", "dispatch_cost", "outage_hours"]),
    "Table 7": ("voltage", ["schedule_cost", "drop_v"]),
    "Table 8": ("tracking", ["dispatch_cost", *_COSTS[2:]]),
}
# The study, its measure, +1 if that rises from its first case to its last, the claim, the paper's.
_CLAIMS = (
    ("methods", "cost", 1, "The fixed reserve costs more (Table 4)", "1891 to 1947"),
    ("methods", "fopp", 1, "It has the higher FOPP (Table 5)", "43.7 to 224.1"),
    ("methods", "lnsp", 1, "It has the higher LNSP", "18.5 to 24.9"),
    ("methods", "pnup", 1, "It has the higher PNUP", "0.08 to 1.14"),
    ("errors", "up_needed_kwh", 1, "Larger errors need more reserve up (Table 6)", "43 to 198"),
    ("errors", "down_needed_kwh", 1, "They need more reserve down", "43 to 225"),
    ("errors", "cost", 1, "They cost more", "1857 to 2097"),
    ("errors", "fopp", 1, "They raise FOPP", "14.5 to 384.3"),
    ("errors", "lnsp", 1, "They raise LNSP", "5.8 to 40.3"),
    ("errors", "pnup", 1, "They raise PNUP", "0.04 to 0.51"),
    ("outages", "schedule_cost", 1, "More outages make the schedule dearer", "1745 to 1898"),
    ("outages", "dispatch_cost", 1, "They make the dispatch dearer", "86.0 to 97.2"),
    (
        "voltage",
        "schedule_cost",
        1,
        "A higher β1 makes the schedule dearer (Table 7)",
        "1800 to 2217",
    ),
    ("voltage", "drop_v", -1, "It lessens the voltage drop", "10.05 to 9.59"),
    (
        "tracking",
        "dispatch_cost",
        1,
        "A higher β3 makes the dispatch dearer (Table 8)",
        "180.7 to 190.1",
    ),
    ("tracking", "adjustment_cost", -1, "It lessens the adjustment cost", "16.6 to 9.4"),
    ("tracking", "risk_cost", -1, "It lessens the risk cost", "5.1 to 0.9"),
)
# The method's own figures: a measure, its name, and the paper's value.
_SIZES = (
    ("up_needed_kwh", "The reserve needed up", 101.37),
    ("down_needed_kwh", "That needed down", 82.25),
    ("fopp", "FOPP", 43.70),
    ("lnsp", "LNSP", 18.50),
)
_NEAR_FACTOR = 3


def half_width(values: pd.Series) -> float:
    """Half the width of the 95% interval of their mean, by Student's t. One value has none."""
    return float(stats.t.ppf(0.975, len(values) - 1) * values.sem()) if len(values) > 1 else np.inf


def change(claim: str, paper: str, values: pd.DataFrame, sign: int) -> Finding:
    """That `values` (days, cases) move this way from the first case to the last, beyond doubt."""
    first, last = values.iloc[:, 0], values.iloc[:, -1]
    mean, doubt = (last - first).mean(), half_width(last - first)
    ours = f"{first.mean():z.2f} to {last.mean():z.2f}: {mean:+z.2f} ± {doubt:.2f}"
    return Finding(claim, paper, ours, bool(sign * mean > doubt), sign * (last - first) > 0)


def _near(measure: str, name: str, paper: float, days: pd.DataFrame) -> Finding:
    is_near = [
        (paper / _NEAR_FACTOR <= each) & (each <= paper * _NEAR_FACTOR)
        for each in (days[measure].mean(), days[measure])
    ]
    claim = f"{name} is within a factor of {_NEAR_FACTOR} of the paper's"
    return Finding(claim, f"{paper:g}", f"{days[measure].mean():.1f}", bool(is_near[0]), is_near[1])


def _dispatch_figure(episodes: dict[str, Episode]) -> Figure:
    names, day = ("diesel", "turbine", "battery", "grid"), episodes[METHOD].day
    curves = {
        policy: {name: each.steps[f"{name}.kw"] for name in names}
        | {"grid, as scheduled": each.steps["grid.nomination"]}
        for policy, each in episodes.items()
    }
    return day_figure(f"Dispatch with no outage, {day}", "kW", curves)


def run(n_days: int, seed: int, on_progress: OnProgress | None = None) -> Report:
    """Run the experiments on `n_days` validation days, and report the findings."""
    cases = Cases()
    dates = spread_days(cases.dates, n_days)
    rows = {
        (*key, day): row
        for day in each_day("lei", dates, on_progress)
        for key, row in cases.day(day, seed).items()
    }
    days = pd.DataFrame(
        rows.values(), pd.MultiIndex.from_tuples(rows, names=["study", "case", "day"])
    )
    days = days.sort_index()
    means = days.groupby(["study", "case"]).agg(["mean", half_width])
    shown = days.xs(("methods", METHOD)).cost.sort_values().index[len(dates) // 2]
    both = {policy: each for (policy, day), each in cases.episodes.items() if day == shown}
    return Report(
        f"Lei 2019 on {SCENARIO}: validation days {len(dates)}, seeds from {seed}, "
        f"{cases.n_outage_runs} runs with an outage; changes with their 95% intervals",
        [
            *(
                change(claim, paper, days[name].xs(study).unstack(0).sort_index(axis=1), sign)
                for study, name, sign, claim, paper in _CLAIMS
            ),
            *(_near(*each, days.xs(("methods", METHOD))) for each in _SIZES),
        ],
        {
            title: days.xs(study)[names].groupby("case").mean()
            for title, (study, names) in _TABLES.items()
        },
        {"days.csv": days, "means.csv": means, "fig5_dispatch.png": _dispatch_figure(both)},
        cases.fallbacks,
    )
