"""Section V of Du et al. 2020, on the islanded system."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from microgym.baselines.papers.du2020.parameters import DuParameters
from microgym.baselines.papers.du2020.policy import HierarchicalMpc
from microgym.data.arrays import Floats, Floats32
from microgym.data.clock import STEP_HOURS, STEPS_PER_HOUR
from microgym.data.system.layout import Layout
from microgym.envs.env import MicrogridEnv
from microgym.envs.record.episode import Episode
from microgym.envs.record.metrics import ordered_ebr_by_hour
from microgym.envs.view import View
from microgym.leaderboard.run.env_config import spread_days
from microgym.policies.progress import OnProgress, each_day
from microgym.policies.rollouts import rollout
from microgym.reproduce.figures import day_figure
from microgym.reproduce.report import Finding, Report

FILES = (
    "days.csv",
    "ebr.csv",
    "fig6_imbalance.png",
    "fig7_batteries.png",
    "fig8_fig10_loads.png",
    "fig9_trades.png",
    "fig11_ebr.png",
)

_WITH, _WITHOUT, _FULL_CUT = "method", "no control", "method, cut_weight=0"
_DEVIATION, _PRICES = "method, weighs_deviation", "method, that and price_rounds"
_NIGHT, _NOON, _DAYTIME = slice(19, 24), slice(11, 14), slice(7, 17)
_MUCH = 0.1  # the gap in EBR that counts as "much lower"; under half of it is "alike"


class _Watched(HierarchicalMpc):
    """Keeps the load that the hourly levels plan to serve, for each step."""

    def reset(self) -> None:
        """Forget the last episode and what was noted of it."""
        super().reset()
        self.history: list[dict[str, float]] = []

    def act(self, view: View) -> Floats32:
        """Act as the method does, and note its hourly plan."""
        action = super().act(view)
        self.history.append(dict(self.served_kw))
        return action


def _hourly(values: pd.Series) -> Floats:
    return np.asarray(values.to_numpy().reshape(-1, STEPS_PER_HOUR).mean(axis=1))


def _forced_kw(steps: pd.DataFrame, load: str) -> pd.Series:
    """What balancing cut beyond the policy's order."""
    return steps[f"{load}.balancing"].clip(lower=0)


def energy_balance_ratio(episode: Episode) -> Floats:
    """Eq. 30 by the hour: supply over the demand that is left after the policy's own cut."""
    return ordered_ebr_by_hour(episode.steps, Layout.of(episode.system))


def _measures(episode: Episode) -> dict[str, float]:
    steps, ebr = episode.steps, energy_balance_ratio(episode)
    forced_kw = sum(_forced_kw(steps, load.name) for load in Layout.of(episode.system).loads)
    return {
        "cost": episode.cost,
        "lowest_ebr": ebr.min(),
        "night_ebr": ebr[_NIGHT].mean(),
        "noon_ebr": ebr[_NOON].mean(),
        "cut_kwh": episode.metrics["curtailed_kwh"],
        "forced_cut_kwh": np.sum(forced_kw) * STEP_HOURS,
        "unserved_kwh": episode.metrics["unserved_kwh"],
        "battery_kw": steps.filter(like="_battery.kw").filter(regex="kw$").abs().max(axis=None),
        "unmatched_kw": steps.filter(like=".export.scheduled").sum(axis=1).abs().max(),
        **{
            f"{name}_day_sold_kwh": _hourly(steps[f"{name}.export.flow"])[_DAYTIME].sum()
            for name in ("mg1", "mg2")
        },
        "fallbacks": episode.metrics["fallbacks"],
    }


def _findings(days: pd.DataFrame) -> list[Finding]:
    method, without, full = (days.loc[case] for case in (_WITH, _WITHOUT, _FULL_CUT))

    def above_90(claim: str, paper: str, lowest: pd.Series) -> Finding:
        ours = f"lowest hour {lowest.median():.1%} on the median day"
        return Finding(claim, paper, ours, bool(lowest.median() > 0.9), lowest > 0.9)

    night_gap, noon_gap = (method[name] - without[name] for name in ("night_ebr", "noon_ebr"))
    sold_kwh, bought_kwh = method.mg1_day_sold_kwh, -method.mg2_day_sold_kwh
    return [
        above_90(
            "The energy balance ratio, EBR, stays above 90% (Fig. 11)",
            "above 90%",
            method.lowest_ebr,
        ),
        above_90("The same if aggregators make the whole planned cut", "", full.lowest_ebr),
        above_90("The same if they weigh only the deviation", "", days.lowest_ebr[_DEVIATION]),
        above_90("The same if prices are exchanged too", "", days.lowest_ebr[_PRICES]),
        Finding(
            "From 19:00 to 24:00, the method raises EBR by over 10 points",
            "far higher",
            f"{without.night_ebr.mean():.1%} to {method.night_ebr.mean():.1%}",
            bool(night_gap.mean() > _MUCH),
            night_gap > _MUCH,
        ),
        Finding(
            "From 11:00 to 14:00, it changes EBR by under 5 points",
            "alike",
            f"{without.noon_ebr.mean():.1%} to {method.noon_ebr.mean():.1%}",
            bool(abs(noon_gap.mean()) < _MUCH / 2),
            noon_gap.abs() < _MUCH / 2,
        ),
        Finding(
            "Purchases equal sales (eq. 20)",
            "equal",
            f"within {method.unmatched_kw.max():.0e} kW",
            bool(method.unmatched_kw.max() < 1e-3),
            method.unmatched_kw < 1e-3,
        ),
        Finding(
            "From 07:00 to 17:00, mg1 sells and mg2 buys (Fig. 9)",
            "no total given",
            f"{sold_kwh.mean():.0f} and {bought_kwh.mean():.0f} kWh",
            bool(min(sold_kwh.mean(), bought_kwh.mean()) > 0),
            (sold_kwh > 0) & (bought_kwh > 0),
        ),
        Finding("Load cut in a day (Fig. 10)", "723 kWh", f"{method.cut_kwh.mean():.0f} kWh"),
        Finding("Peak battery power (Fig. 7)", "25 kW", f"{method.battery_kw.mean():.0f} kW"),
    ]


def _figures(episode: Episode, planned_kw: pd.DataFrame, ebr: pd.DataFrame) -> dict[str, Figure]:
    steps, day = episode.steps, episode.day
    sites = [site for site in episode.system.microgrid if site.load]
    loads, imbalance_kw = {}, {}
    for site in sites:
        name = site.load[0].name
        demand_kw = steps[f"{name}.curtailed"] - steps[f"{name}.kw"]
        columns = [f"{plant.name}.{part}" for plant in site.renewable for part in ("kw", "spilled")]
        imbalance_kw[site.name] = steps[columns].sum(axis=1) - demand_kw
        loads[site.name] = {
            "demand": demand_kw,
            "hourly plan": planned_kw[name],
            "after the aggregator": _forced_kw(steps, name) - steps[f"{name}.kw"],
            "served": -steps[f"{name}.kw"] - steps[f"{name}.shed"],
        }
    batteries = [site.battery[0].name for site in sites]
    by_case = {case: 100 * table.droplevel(0) for case, table in ebr.groupby(level=0, sort=False)}
    return {
        "fig6_imbalance.png": day_figure(
            f"Renewables less demand, {day}", "kW", {"": imbalance_kw}
        ),
        "fig7_batteries.png": day_figure(
            f"Batteries, {day}",
            "kW, charging positive",
            {"": {n: -steps[f"{n}.kw"] for n in batteries}},
        ),
        "fig8_fig10_loads.png": day_figure(f"Load at each level, {day}", "kW", loads),
        "fig9_trades.png": day_figure(
            f"Trade with the operator, {day}",
            "kW, purchases positive",
            {"": {site.name: -steps[f"{site.name}.export.flow"] for site in sites}},
        ),
        "fig11_ebr.png": day_figure(
            "Energy balance ratio",
            "%",
            {
                day: {case: table.loc[day] for case, table in by_case.items()},
                "mean of all days": {case: table.mean() for case, table in by_case.items()},
            },
        ),
    }


def run(n_days: int, seed: int, on_progress: OnProgress | None = None) -> Report:
    """Run the experiments on `n_days` validation days, and report the findings."""
    env = MicrogridEnv("islanded", split="validation")
    dates, watched = spread_days(env.dates, n_days), _Watched(DuParameters())
    policies = {_WITH: watched, _WITHOUT: "idle", _FULL_CUT: "hierarchical-mpc,cut_weight=0"}
    policies[_DEVIATION] = "hierarchical-mpc,weighs_deviation=true"
    policies[_PRICES] = "hierarchical-mpc,weighs_deviation=true,price_rounds=4"
    episodes: dict[tuple[str, str], Episode] = {}
    planned_kw = {}
    for day in each_day("du", dates, on_progress):
        episodes |= {(case, day): rollout(env, each, day, seed) for case, each in policies.items()}
        planned_kw[day] = pd.DataFrame(watched.history)
    index = pd.MultiIndex.from_tuples(episodes, names=["case", "day"])
    days = pd.DataFrame(map(_measures, episodes.values()), index)
    ebr = pd.DataFrame(map(energy_balance_ratio, episodes.values()), index)
    shown = days.loc[_WITH].cut_kwh.sort_values().index[len(dates) // 2]
    summary = days[["cost", "cut_kwh", "forced_cut_kwh", "unserved_kwh"]]
    return Report(
        f"Du 2020 on islanded: validation days {len(dates)}, seed {seed}",
        _findings(days),
        {"Means per day": summary.groupby("case", sort=False).mean()},
        {
            "days.csv": days,
            "ebr.csv": ebr,
            **_figures(episodes[_WITH, shown], planned_kw[shown], ebr),
        },
        int(days.fallbacks.sum()),
    )
