"""Section 5 of Wang et al. 2018, on the community system under the paper's error distributions."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from microgym.leaderboard.run.env_config import spread_days
from microgym.policies.progress import OnProgress, each_day
from microgym.policies.rollouts import rollout
from microgym.reproduce.figures import COLOURS, day_figure, panels
from microgym.reproduce.report import Finding, Report, compare
from microgym.reproduce.wang.cases import (
    ALL_DEVICES,
    CASE_1,
    CASE_2,
    COMPONENTS,
    NEUTRAL,
    POLICIES,
    Day,
    contract_env,
    imbalance_cost,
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
# The paper's Tables 3 and 4, in the order of `COMPONENTS` and then the total.
_PAPER = {
    CASE_1: [[-96.37, -90.17, -47.04, -233.58], [2.53, 4.41, 14.77, 21.71]],
    CASE_2: [[-164.91, -98.84, -89.66, -353.41], [4.30, 1.14, 16.41, 21.85]],
}


def _findings(days: pd.DataFrame, frontier: pd.DataFrame, fees: pd.DataFrame) -> Iterator[Finding]:
    one, two, same, neutral = (days.loc[case] for case in (CASE_1, CASE_2, ALL_DEVICES, NEUTRAL))
    equipped = "If case 1 runs the community's devices too"
    for name, words, paper in (
        ("mean", "mean cost (Fig. 5)", "-347.92 against -226.70"),
        ("sd", "standard deviation of cost (Fig. 5)", "93.35 against 97.14"),
        ("var", "value at risk at 95% (Fig. 5)", "-184.33 against -52.63"),
        ("net", "cost after real time (Tables 3 and 4)", "-331.56 against -211.87"),
    ):
        changed = equipped, two[name], same[name]
        yield compare(
            f"Coordination lowers the {words}", paper, two[name], "<", one[name], 2, changed
        )
    for name, words in (
        ("members_sold_kwh", "the microgrids plan to sell more kWh (Fig. 4)"),
        ("generated_kwh", "the plan generates more kWh (Fig. 6)"),
        ("curtailed_kwh", "the plan curtails more kWh (Fig. 6)"),
        ("planned_sold_kwh", "the whole system plans to sell more kWh (Fig. 7)"),
    ):
        yield compare(f"With coordination, {words}", "no figure", two[name], ">", one[name], 0)
    for case, name, paper in ((CASE_1, "Without", "21.71"), (CASE_2, "With", "21.85")):
        own, changed = days.loc[case], ("With a deviation fee of twice the price", fees[case], 0.0)
        claim = f"{name} coordination, real time has an imbalance cost (Tables 3 and 4)"
        yield compare(claim, paper, own.imbalance_cost, ">", 0.0, 2, changed)
        claim = f"{name} coordination, batteries plan to buy low and sell high, in AUD (Fig. 6)"
        yield compare(claim, "no figure", own.storage_gain, ">", 0.0)
    claim = "A plan with a weight on risk sells fewer kWh than one without (Fig. 7)"
    yield compare(claim, "no figure", two.planned_sold_kwh, "<", neutral.planned_sold_kwh, 0)
    sds = frontier.fresh_sd.unstack()
    claim = "A weight on risk of 3.6, against 0, lowers the standard deviation of cost (eq. 26)"
    yield compare(claim, "no figure", sds[3.6], "<", sds[0.0])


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
    env, with_fee = contract_env(), contract_env(deviation_factor=2.0)
    dates = spread_days(env.dates, n_days)
    runs = {date: Day.run(env, date, seed) for date in each_day("wang", dates, on_progress)}
    fees = pd.DataFrame(
        {
            case: {
                date: imbalance_cost(rollout(with_fee, POLICIES[case], date, seed))
                for date in dates
            }
            for case in (CASE_1, CASE_2)
        }
    )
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
        list(_findings(days, frontier, fees)),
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
