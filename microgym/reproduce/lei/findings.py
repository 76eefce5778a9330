"""Section III of Lei et al. 2019, on the reserve system, with the paper's errors."""

from collections.abc import Iterator
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from microgym.envs.record.episode import Episode
from microgym.leaderboard.run.env_config import spread_days
from microgym.policies.progress import OnProgress, each_day
from microgym.reproduce.figures import day_figure
from microgym.reproduce.lei.cases import FIXED, METHOD, SCENARIO, Cases
from microgym.reproduce.report import Finding, Report, compare, half_width

FILES = ("days.csv", "means.csv", "fig5_dispatch.png")

_COSTS = ["cost", "schedule_cost", "tracking_cost", "adjustment_cost", "risk_cost"]
_INDICES = ["fopp", "lnsp", "pnup"]
_TABLES = {
    "Tables 4 and 5; indices in units of 0.0001": ("methods", [*_COSTS, *_INDICES]),
    "The same with no outage": ("calm", ["cost", "exchange_cost", *_INDICES]),
    "Table 6": ("errors", ["up_needed_kwh", "down_needed_kwh", "cost", *_INDICES]),
    "The outage study": ("outages", ["cost", "schedule_cost", "dispatch_cost", "outage_hours"]),
    "Table 7": ("voltage", ["schedule_cost", "drop_v"]),
    "Table 8": ("tracking", ["dispatch_cost", *_COSTS[2:]]),
}
_NAMES = {
    "cost": "the day's cost",
    "fuel_cost": "the cost of fuel and maintenance",
    "exchange_cost": "the cost of trade with the grid",
    "exchanged_kwh": "the kWh exchanged with the grid",
    "schedule_cost": "the schedule's cost",
    "dispatch_cost": "the dispatch's cost",
    "adjustment_cost": "the cost of adjusting units",
    "risk_cost": "the cost of lost load and spill",
    "up_needed_kwh": "the kWh of upward reserve needed",
    "down_needed_kwh": "the kWh of downward reserve needed",
    "drop_v": "the voltage drop in V",
} | {name: name.upper() for name in _INDICES}
# For each study: its last case against its first, and the paper's figures for both, by measure.
_CLAIMS: dict[str, tuple[str, dict[str, Any]]] = {
    "methods": (
        "A fixed reserve, against a sized one, {} (Tables 4 and 5)",
        {"cost": (1947, 1891), "fuel_cost": (962, 1054), "exchange_cost": (781, 625)}
        | {"fopp": (224.1, 43.7), "lnsp": (24.9, 18.5), "pnup": (1.14, 0.08)},
    ),
    "errors": (
        "The largest error, against the least, {} (Table 6)",
        {"up_needed_kwh": (198, 43), "down_needed_kwh": (225, 43), "cost": (2097, 1857)}
        | {"fopp": (384.3, 14.5), "lnsp": (40.3, 5.8), "pnup": (0.51, 0.04)},
    ),
    "outages": (
        "Twice the rate of outages, against none, {} (Fig. 7)",
        {"schedule_cost": (1898, 1745), "dispatch_cost": (97.2, 86.0), "exchanged_kwh": None},
    ),
    "voltage": (
        "A weight on voltage of 2.5, against 0.5, {} (Table 7)",
        {"schedule_cost": (2217, 1800), "drop_v": (9.59, 10.05)},
    ),
    "tracking": (
        "A weight on tracking of 0.25, against 0.05, {} (Table 8)",
        {"dispatch_cost": (190.1, 180.7), "adjustment_cost": (9.4, 16.6), "risk_cost": (0.9, 5.1)},
    ),
}
_SIZES = {"up_needed_kwh": 101.37, "down_needed_kwh": 82.25, "fopp": 43.70, "lnsp": 18.50}
_NEAR_FACTOR = 3


def _findings(days: pd.DataFrame) -> Iterator[Finding]:
    def ends(study: str, name: str) -> tuple[pd.Series, pd.Series]:
        cases = days[name].xs(study).unstack(0).sort_index(axis=1)
        return cases.iloc[:, -1], cases.iloc[:, 0]

    calm, printed = days.xs("calm"), "If a gap beyond the reserve counts as lost, as in eq. 32"
    sized = calm.loc[METHOD]
    changes = {
        "cost": ("With 15% fixed", calm.cost["fixed at 15%"], sized.cost),
        "exchange_cost": (
            "If the fixed reserve is the larger, at 15% against a threshold of 1%",
            calm.exchange_cost["fixed at 15%"],
            calm.exchange_cost["sized, loose"],
        ),
        **{name: (printed, *ends("methods", f"printed_{name}")) for name in ("lnsp", "pnup")},
    }
    for study, (claim, figures) in _CLAIMS.items():
        for name, paper in figures.items():
            rises, (last, first) = not paper or paper[0] > paper[1], ends(study, name)
            yield compare(
                claim.format(f"{'raises' if rises else 'lowers'} {_NAMES[name]}"),
                "{} against {}".format(*paper) if paper else "no figure",
                last,
                ">" if rises else "<",
                first,
                changed=changes.get(name) if study == "methods" else None,
            )
    claim = "With no outage, a sized reserve's FOPP is under 85% of a fixed one's"
    yield compare(claim, "20%, with outages", sized.fopp, "<", 0.85 * calm.fopp[FIXED])
    for name, size in _SIZES.items():
        claim = f"With a sized reserve, {_NAMES[name]} is under {_NEAR_FACTOR} times the paper's"
        words = "With no outage, ten times the storage and a tenth of the thresholds"
        changed = words, calm[name]["sized, large battery, tight"], _NEAR_FACTOR * size
        yield compare(claim, f"{size:g}", ends("methods", name)[1], "<", changed[2], 2, changed)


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
        f"{cases.n_outage_runs} runs with an outage",
        list(_findings(days)),
        {
            title: days.xs(study)[names].groupby("case").mean()
            for title, (study, names) in _TABLES.items()
        },
        {"days.csv": days, "means.csv": means, "fig5_dispatch.png": _dispatch_figure(both)},
        cases.fallbacks,
    )
