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
from microgym.reproduce.report import Finding, Report, compare
from microgym.reproduce.variants import Keys, paper_env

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
_PRICES, _SHIFTS, _SUNNY = "method, own prices", "method, shiftable load", "method, more PV"
_SUNNY_WITHOUT, _EXACT, _EXACT_FULL = (
    "no control, more PV",
    "method, exact",
    "method, exact, cut_weight=0",
)
_NIGHT, _NOON, _DAYTIME = slice(19, 24), slice(11, 14), slice(7, 17)
_MUCH = 10.0  # the points of EBR that count as "much lower"; under half of them is "alike"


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


def _with_shiftable_load(keys: Keys) -> None:
    """Load that is put off or brought forward acts as a store with no losses.

    Each is as large as its microgrid's battery. What is not made up by midnight costs as a cut.
    """
    for site in filter(lambda site: site["load"], keys["microgrid"]):
        size = {name: site["battery"][0][name] for name in ("capacity_kwh", "power_kw")}
        shift = {"name": f"{site['name']}_shift", "initial_soc": 0.5, "deficit_cost": 0.6}
        shift |= {"charge_efficiency": 1, "discharge_efficiency": 1}
        site["battery"] = [*site["battery"], shift | size]


def _with_more_pv(keys: Keys) -> None:
    """As much as eq. 10 allows, so that each microgrid supplies itself at noon."""
    for site in filter(lambda site: site["load"], keys["microgrid"]):
        site["renewable"][0]["rated_kw"] = 100


def _hourly(values: pd.Series) -> Floats:
    return np.asarray(values.to_numpy().reshape(-1, STEPS_PER_HOUR).mean(axis=1))


def _forced_kw(steps: pd.DataFrame, load: str) -> pd.Series:
    """What balancing cut beyond the policy's order."""
    return steps[f"{load}.balancing"].clip(lower=0)


def energy_balance_ratio(episode: Episode) -> Floats:
    """Eq. 30 by the hour: supply over the demand that is left after the policy's own cut."""
    return ordered_ebr_by_hour(episode.steps, Layout.of(episode.system))


def _measures(episode: Episode) -> dict[str, float]:
    steps, ebr = episode.steps, 100 * energy_balance_ratio(episode)
    forced_kw = sum(_forced_kw(steps, load.name) for load in Layout.of(episode.system).loads)
    cut_kw = _hourly(steps.filter(like=".curtailed").sum(axis=1))
    return {
        "cost": episode.cost,
        "lowest_ebr": ebr.min(),
        "night_ebr": ebr[_NIGHT].mean(),
        "noon_ebr": ebr[_NOON].mean(),
        "cut_kwh": episode.metrics["curtailed_kwh"],
        "forced_cut_kwh": np.sum(forced_kw) * STEP_HOURS,
        "night_cut_kw": cut_kw[_NIGHT].mean(),
        "noon_cut_kw": cut_kw[_NOON].mean(),
        "unsettled_hours": episode.metrics.get("unsettled_hours", np.nan),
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
    noon_gap, sunny_gap = (
        (days.noon_ebr[one] - days.noon_ebr[other]).abs()
        for one, other in ((_WITH, _WITHOUT), (_SUNNY, _SUNNY_WITHOUT))
    )
    ratio, unknown = "the energy balance ratio", "no figure"
    return [
        compare(
            f"On exact forecasts, {ratio} is above 90% in a day's lowest hour (Fig. 11)",
            "above 90",
            days.lowest_ebr[_EXACT],
            ">",
            90.0,
            1,
            ("If the aggregators make the whole planned cut", days.lowest_ebr[_EXACT_FULL], 90.0),
        ),
        compare(
            f"From 19:00 to 24:00, the method raises {ratio} by over 10 points (Fig. 11)",
            "far higher",
            method.night_ebr - without.night_ebr,
            ">",
            _MUCH,
            1,
            (
                "If the aggregators make the whole planned cut",
                full.night_ebr - without.night_ebr,
                _MUCH,
            ),
        ),
        compare(
            f"From 11:00 to 14:00, the method moves {ratio} by under 5 points (Fig. 11)",
            "alike",
            noon_gap,
            "<",
            _MUCH / 2,
            1,
            ("With 100 kW of PV in each microgrid", sunny_gap, _MUCH / 2),
        ),
        compare(
            "Purchases equal sales, within 0.001 kW (eq. 20)",
            "equal",
            method.unmatched_kw,
            "<",
            1e-3,
            3,
        ),
        compare(
            "From 07:00 to 17:00, mg1 is a net seller, in kWh (Fig. 9)",
            unknown,
            method.mg1_day_sold_kwh,
            ">",
            0.0,
            0,
        ),
        compare(
            "From 07:00 to 17:00, mg2 is a net buyer, in kWh (Fig. 9)",
            unknown,
            -method.mg2_day_sold_kwh,
            ">",
            0.0,
            0,
        ),
        compare(
            "More kW of load are put off from 19:00 to 24:00 than at noon (Fig. 8)",
            unknown,
            method.night_cut_kw,
            ">",
            method.noon_cut_kw,
            1,
        ),
        compare(
            "The rounds fail to settle in under one hour a day (Theorems 1 to 3)",
            "never",
            method.unsettled_hours,
            "<",
            1.0,
        ),
        compare("Batteries stay within ±25 kW (Fig. 7)", "25", method.battery_kw, "<", 25.0, 1),
        Finding(
            "A day's cut is 723 kWh (Fig. 10)",
            "723",
            f"{method.cut_kwh.mean():.0f}. The loads' sizes are assumed, so this tests nothing",
        ),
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
    shifting, sunny = (
        paper_env("islanded", e, "data") for e in (_with_shiftable_load, _with_more_pv)
    )
    exact = MicrogridEnv("islanded", split="validation", error_scale=0)  # as in the paper
    cases = {
        _WITH: (env, watched),
        _WITHOUT: (env, "idle"),
        _FULL_CUT: (env, "hierarchical-mpc,cut_weight=0"),
        _EXACT: (exact, "hierarchical-mpc"),
        _EXACT_FULL: (exact, "hierarchical-mpc,cut_weight=0"),
        _PRICES: (env, "hierarchical-mpc,price_factors=0.5/1/2/1"),
        _SHIFTS: (shifting, "hierarchical-mpc"),
        _SUNNY: (sunny, "hierarchical-mpc"),
        _SUNNY_WITHOUT: (sunny, "idle"),
    }
    episodes: dict[tuple[str, str], Episode] = {}
    planned_kw = {}
    for day in each_day("du", dates, on_progress):
        episodes |= {(case, day): rollout(*each, day, seed) for case, each in cases.items()}
        planned_kw[day] = pd.DataFrame(watched.history)
    index = pd.MultiIndex.from_tuples(episodes, names=["case", "day"])
    days = pd.DataFrame(map(_measures, episodes.values()), index)
    ebr = pd.DataFrame(map(energy_balance_ratio, episodes.values()), index)
    shown = days.loc[_WITH].cut_kwh.sort_values().index[len(dates) // 2]
    summary = days[["cost", "cut_kwh", "forced_cut_kwh", "lowest_ebr", "night_ebr", "noon_ebr"]]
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
