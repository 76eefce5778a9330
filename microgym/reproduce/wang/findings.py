"""Section 5 of Wang et al. 2018, on the community system under the paper's error distributions."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from microgym.envs.env import MicrogridEnv
from microgym.leaderboard.run.env_config import spread_days
from microgym.policies.progress import OnProgress, each_day
from microgym.reproduce.figures import COLOURS, day_figure, panels
from microgym.reproduce.report import Finding, Report, below
from microgym.reproduce.wang.cases import (
    ALL_DEVICES,
    CASE_1,
    CASE_2,
    COMPONENTS,
    NEUTRAL,
    ONE_SCHEDULE,
    Day,
    tail_risk,
)

FILES = (
    "days.csv",
    "tables_3_and_4.csv",
    "frontier.csv",
    "fig4_exchanges.png",
    "fig5_distributions.png",
    "fig6_schedules.png",
    "fig7_grid.png",
    "frontier.png",
)

_MEMBERS = ["mg1", "mg2", "mg3"]
_SOLVER_SHARE = 1e-3  # of the SD, within which two plans' count as equal
# The paper's Tables 3 and 4, in the order of `COMPONENTS` and then the total.
_PAPER = {
    CASE_1: [[-96.37, -90.17, -47.04, -233.58], [2.53, 4.41, 14.77, 21.71]],
    CASE_2: [[-164.91, -98.84, -89.66, -353.41], [4.30, 1.14, 16.41, 21.85]],
}


def _findings(days: pd.DataFrame, tables: pd.DataFrame, frontier: pd.DataFrame) -> list[Finding]:
    one, two, same, neutral = (days.loc[case] for case in (CASE_1, CASE_2, ALL_DEVICES, NEUTRAL))
    sds = frontier.planned_sd.unstack()
    falls = (sds.diff(axis=1).max(axis=1) <= _SOLVER_SHARE * sds.max(axis=1)).to_numpy()
    imbalance = tables.total.unstack()["imbalance"].unstack(0)
    return [
        below(
            "Case 2 has the lower mean cost", "-347.92 against -226.70", two["mean"], one["mean"]
        ),
        below("It has the lower SD", "93.35 against 97.14", two.sd, one.sd),
        Finding(
            "Its mean and SD by eqs. 27 and 28, where cheap scenarios throw money away",
            "-347.92 and 93.35",
            f"{two.planned_mean.mean():z.2f} and {two.planned_sd.mean():z.2f}",
        ),
        below("It has the lower VaR at 95%", "-184.33 against -52.63", two["var"], one["var"]),
        below("It has the lower CVaR at 95%", "not given", two.cvar, one.cvar),
        below("It has the lower net cost", "-331.56 against -211.87", two.net, one.net),
        below("Its mean is lower if case 1 has all devices", "", two["mean"], same["mean"]),
        below("Its SD is lower if case 1 has all devices", "", two.sd, same.sd),
        below("The same with one schedule for all scenarios", "", days.sd[ONE_SCHEDULE], same.sd),
        Finding(
            "Real time adds to the expected cost (Tables 3, 4)",
            "21.71 and 21.85",
            f"{imbalance[CASE_1].mean():z.2f} and {imbalance[CASE_2].mean():z.2f}",
            bool((imbalance[[CASE_1, CASE_2]].mean() > 0).all()),
            (imbalance[[CASE_1, CASE_2]] > 0).all(axis=1),
        ),
        *(
            below(claim, "no figure", low, high, "z,.0f")
            for claim, low, high in (
                (
                    "Microgrids sell fewer kWh in case 1 (Fig. 4)",
                    one.members_sold_kwh,
                    two.members_sold_kwh,
                ),
                ("Case 1 generates fewer kWh (Fig. 6)", one.generated_kwh, two.generated_kwh),
                ("Case 1 curtails fewer kWh (Fig. 6)", one.curtailed_kwh, two.curtailed_kwh),
                (
                    "Risk control sells fewer kWh (Fig. 7)",
                    two.planned_sold_kwh,
                    neutral.planned_sold_kwh,
                ),
            )
        ),
        Finding(
            "Planned SD falls as the risk weight rises (eq. 26)",
            "no figure",
            f"{sds.mean().iloc[0]:.2f} to {sds.mean().iloc[-1]:.2f}",
            bool(falls.all() and sds.mean().iloc[-1] < sds.mean().iloc[0]),
            falls,
        ),
    ]


def _beside_the_paper(tables: pd.DataFrame) -> pd.DataFrame:
    """Tables 3 and 4: means over the days."""
    means, columns, parts = tables.groupby(["case", "cost"]).mean(), [*COMPONENTS, "total"], {}
    for case, (expected, imbalance) in _PAPER.items():
        rows = [expected, imbalance, np.add(expected, imbalance)]
        parts[case, "paper"] = pd.DataFrame(rows, ["expected", "imbalance", "net"], columns)
        parts[case, "ours"] = means.loc[case, columns]
    return pd.concat(parts, names=["case", "from", "cost"])


def _distributions(date: str, day: Day) -> Figure:
    figure, axes = panels(f"Day-ahead cost in fresh scenarios, {date}", 2)
    edges = np.histogram_bin_edges([day.costs[CASE_1], day.costs[CASE_2]], 60).tolist()
    for panel, case in zip(axes, (CASE_1, CASE_2), strict=True):
        costs = day.costs[case]
        panel.hist(costs, edges, color="#999999")
        marks = zip(
            ("mean", "VaR", "CVaR"), (costs.mean(), *tail_risk(costs)), COLOURS, strict=False
        )
        for label, cost, colour in marks:
            panel.axvline(cost, color=colour, label=f"{label} {cost:,.2f}")
        panel.set_title(f"{case}: SD {costs.std():,.2f}", loc="left", fontsize=10)
        panel.set(ylabel="scenarios")
        panel.legend(frameon=False)
    axes[-1].set_xlabel("AUD")
    return figure


def _frontier(frontier: pd.DataFrame, days: pd.DataFrame) -> Figure:
    figure, (panel,) = panels("Mean against SD by risk weight, in the mean over days")
    figure.set_figheight(5)
    for kind, colour in zip(("planned", "fresh"), COLOURS, strict=False):
        points = frontier[[f"{kind}_sd", f"{kind}_mean"]]
        panel.plot(*points.to_numpy().T, "o-", color=colour, label=f"case 2, {kind} scenarios")
    for weight, row in frontier.iterrows():
        panel.annotate(
            f"{weight:g}", (row.fresh_sd, row.fresh_mean), (6, 4), textcoords="offset points"
        )
    for case, colour in zip((CASE_1, ALL_DEVICES), COLOURS[2:], strict=False):
        panel.plot(*days.loc[case, ["sd", "mean"]].mean(), "s", color=colour, label=case)
    panel.set(xlabel="SD of a day's cost, AUD", ylabel="mean, AUD")
    panel.legend(frameon=False)
    return figure


def _day_figures(date: str, day: Day) -> dict[str, Figure]:
    cases, plans = (CASE_1, CASE_2), day.plans
    schedules = {
        f"{case}, three microgrids": {
            part: day.planned_kw(case, part, _MEMBERS) for part in COMPONENTS
        }
        for case in cases
    }
    schedules[f"{CASE_2}, community"] = {
        part: day.planned_kw(CASE_2, part, ["community"]) for part in ("generators", "batteries")
    }
    sold_kw = {
        case: {
            "day ahead": -plans[case].import_kw,
            "real time": -day.episodes[case].steps["grid.kw"],
        }
        for case in cases
    }
    sold_kw[CASE_2]["day ahead, risk-neutral"] = -plans[NEUTRAL].import_kw
    stored_kwh = day.episodes[CASE_2].steps["community_battery.kwh"]
    grid = day_figure(
        f"Sales to the utility, {date}",
        "kW",
        {**sold_kw, f"{CASE_2}, community battery": {"real time": stored_kwh}},
    )
    grid.axes[-1].set_ylabel("kWh")
    return {
        "fig4_exchanges.png": day_figure(
            f"Day-ahead exchanges, {date}",
            "kW, sales positive",
            {case: {n: plans[case].schedules[n].sold_kw for n in _MEMBERS} for case in cases},
        ),
        "fig5_distributions.png": _distributions(date, day),
        "fig6_schedules.png": day_figure(f"Day-ahead schedules, {date}", "kW", schedules),
        "fig7_grid.png": grid,
    }


def run(n_days: int, seed: int, on_progress: OnProgress | None = None) -> Report:
    """Run the experiments on `n_days` validation days, and report the findings."""
    env = MicrogridEnv("community", split="validation", uncertainty="paper")
    dates = spread_days(env.dates, n_days)
    runs = {date: Day.run(env, date, seed) for date in each_day("wang", dates, on_progress)}
    keys = [(case, date) for case in runs[dates[0]].plans for date in dates]
    index = pd.MultiIndex.from_tuples(keys, names=["case", "day"])
    days = pd.DataFrame([runs[date].measures(case) for case, date in keys], index)
    tables = pd.concat({key: runs[key[1]].components(key[0]) for key in keys}, names=index.names)
    frontier = pd.concat({date: day.frontier for date, day in runs.items()}, names=["day"])
    mean_frontier = frontier.groupby("risk_weight").mean()
    shown = days.loc[CASE_2, "mean"].sort_values().index[len(dates) // 2]
    costs = days[["mean", "sd", "var", "cvar", "net"]].groupby("case", sort=False).mean()
    return Report(
        f"Wang 2018 on community: validation days {len(dates)}, seed {seed}",
        _findings(days, tables, frontier),
        {
            "A day's cost in fresh scenarios, and net after real time": costs,
            "Tables 3 and 4: own cost less the market value of the power": _beside_the_paper(
                tables
            ),
            "The frontier": mean_frontier,
        },
        {
            "days.csv": days,
            "tables_3_and_4.csv": tables,
            "frontier.csv": frontier,
            **_day_figures(shown, runs[shown]),
            "frontier.png": _frontier(mean_frontier, days),
        },
        int(days.fallbacks.sum()),
    )
