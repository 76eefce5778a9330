"""Section 5 of Fan et al. 2018, on the demand-response systems, with the paper's errors."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from microgym.baselines.papers.fan2018.parameters import FanParameters
from microgym.baselines.papers.fan2018.policy import ThreeStage
from microgym.baselines.papers.fan2018.stages import DayAhead, draw_scenarios
from microgym.data.system.fields import by_hour
from microgym.envs.record.episode import Episode
from microgym.envs.view import View
from microgym.leaderboard.run.env_config import spread_days
from microgym.policies.progress import OnProgress, each_day
from microgym.policies.rollouts import rollout
from microgym.reproduce.figures import COLOURS, day_figure, panels
from microgym.reproduce.report import Finding, Report, below
from microgym.reproduce.variants import Keys, first_view, paper_env

FILES = (
    "table3_days.csv",
    "contracts.csv",
    "fig6_losses.png",
    "fig7_day_ahead.png",
    "fig8_fig9_real_time.png",
    "fig10_voltages.png",
    "fig11_contracts.png",
)
SCENARIO, LARGE = "demand-response", "demand-response-33"
PARAMETERS = FanParameters()
COST_FACTORS, HOURS = (0.5, 1.0, 1.5), (4, 8, 12)  # K of eq. 48, and the contract's time limit

_CONTRACT_DAYS = 4
_TIE = 1e-3  # figures this close count as equal, as some of Table 3's are
_CASES = {  # Table 2: whether the battery, and the contract, are used after the day starts
    "case 1": (True, True),
    "case 2": (True, False),
    "case 3": (False, True),
    "case 4": (False, False),
}
_TABLE_3 = {  # cases 1 to 4
    "generator_fpar": "51, 51, 282, 282",
    "generator_aapr_kw": "316, 316, 1708, 1708",
    "grid_fpar": "3, 5, 11, 20",
    "grid_aapr_kw": "211, 320, 311, 589",
}
_COSTS = ("capacity_cost", "day_notice_cost", "hour_notice_cost", "no_notice_cost")


class _Given(ThreeStage):
    """The later stages, under a day-ahead plan that was made before."""

    def __init__(self, day: DayAhead, case: str = "case 1") -> None:
        switches = dict(zip(("flexible_storage", "flexible_demand"), _CASES[case], strict=True))
        super().__init__(PARAMETERS.model_copy(update=switches))
        self._given = day

    def _plan_day(self, view: View) -> DayAhead:
        return self._given


def _with_contract(factor: float, hours: int, keys: Keys) -> None:
    contract = keys["microgrid"][0]["load"][0]["contract"]
    contract |= {name: (factor * by_hour(contract[name])).tolist() for name in _COSTS}
    contract["max_hours"] = hours


def _measures(episode: Episode, day: DayAhead) -> dict[str, float]:
    kept = (
        *_TABLE_3,
        "min_voltage_pu",
        "max_voltage_pu",
        "mean_rounds",
        "unsettled_plans",
        "fallbacks",
    )
    return {
        "cost": episode.cost,
        "deviation_cost": episode.ledger["deviation"],
        **{name: episode.metrics[name] for name in kept},
        "network_cost": episode.ledger["network"],
        "day_rounds": len(day.losses_kwh) - 1,
        "reserved_kwh": np.sum((day.plan.reserved_kw or {})["load"]),
        "day_called_kwh": np.sum((day.plan.day_call_kw or {})["load"]),
    }


def _falls(claim: str, costs: pd.DataFrame) -> Finding:
    """That costs (days, settings) never rise from one setting to the next, and end lower."""
    means, rounding = costs.mean(), 1e-6 * costs.abs().max(axis=None)
    holds = (np.diff(means) <= rounding).all() and means.iloc[-1] < means.iloc[0] - rounding
    ours = ", ".join(f"{cost:.2f}" for cost in means)
    return Finding(claim, "falls", ours, bool(holds), costs.iloc[:, -1] < costs.iloc[:, 0])


def _findings(days: pd.DataFrame, study: pd.DataFrame, large: DayAhead) -> list[Finding]:
    first, contracts = days.loc["case 1"], study.cost
    dear = study.xs((max(COST_FACTORS), max(HOURS)), level=["factor", "hours"])
    findings = [
        Finding(
            "The losses settle (Fig. 6)",
            "4 rounds a day ahead, up to 5 an hour ahead",
            f"{first.day_rounds.median():.0f} on the median day, and "
            f"{first.mean_rounds.mean():.1f} an hour ahead on average",
            not first.unsettled_plans.any(),
            first.unsettled_plans == 0,
        ),
        Finding(
            "So they do on 33 buses",
            "9 rounds",
            f"{len(large.losses_kwh) - 1} rounds",
            large.has_settled,
        ),
        below(
            "Under half of the reserved load is called a day ahead (Fig. 7)",
            "little",
            first.day_called_kwh,
            first.reserved_kwh / 2,
        ),
        below(
            f"The same in a variant with {max(COST_FACTORS):g} times the contract's prices",
            "",
            dear.day_called_kwh,
            dear.reserved_kwh / 2,
        ),
        Finding(
            "Voltages and flows stay within their limits (Fig. 10)",
            "0.95 to 1.05 pu",
            f"{first.min_voltage_pu.min():.4f} to {first.max_voltage_pu.max():.4f} pu",
            not first.network_cost.any(),
            first.network_cost == 0,
        ),
    ]
    for name, paper in _TABLE_3.items():
        values = days[name].unstack(0)
        is_ordered = [
            (each["case 1"] <= np.min(each, axis=axis) * (1 + _TIE))
            & (each["case 4"] >= np.max(each, axis=axis) * (1 - _TIE))
            for each, axis in ((values.mean(), 0), (values, 1))
        ]
        ours = ", ".join(f"{mean:.0f}" for mean in values.mean())
        claim = f"{name} is least in case 1 and most in case 4 (Table 3)"
        findings.append(Finding(claim, paper, ours, bool(is_ordered[0]), is_ordered[1]))
    by_factor, by_hours = (
        contracts.groupby(["day", by]).mean().unstack() for by in ("factor", "hours")
    )
    return [
        *findings,
        _falls("Cost falls as the contract gets cheaper (Fig. 11)", by_factor.iloc[:, ::-1]),
        _falls("Cost falls as it allows more hours (Fig. 11)", by_hours),
    ]


def _figures(
    episode: Episode, day: DayAhead, large: DayAhead, contracts: pd.Series
) -> dict[str, Figure]:
    steps, plan = episode.steps, day.plan
    units = [unit.name for unit in episode.system.microgrid[0].generator]
    losses, axes = panels(f"Expected losses by round, {episode.day}", 1, 2)
    for panel, title, each in zip(axes, ("7 buses", "33 buses"), (day, large), strict=True):
        panel.plot(each.losses_kwh, color=COLOURS[0], marker="o")
        panel.set(title=title, xlabel="round", ylabel="kWh")
    study, (panel,) = panels("Cost of a day by contract")
    means = contracts.groupby(["factor", "hours"]).mean().unstack()
    for colour, hours in zip(COLOURS, means, strict=False):
        panel.plot(means[hours], color=colour, marker="o", label=f"{hours} hours")
    panel.set(xlabel="factor on the contract's prices", ylabel="USD")
    panel.legend(frameon=False)
    planned = {
        "powers, kW": {
            "tie line": steps["grid.nomination"],
            "battery": day.battery_kw[0],
            "reserved": (plan.reserved_kw or {})["load"],
            "called": (plan.day_call_kw or {})["load"],
        },
        "commitment, set apart": {
            name: on + 1.5 * at for at, (name, on) in enumerate(zip(units, day.on, strict=True))
        },
    }
    run = {
        name: {"hour ahead": steps[f"{name}.ordered"], "real time": steps[f"{name}.kw"]}
        for name in units
    }
    for name in ("grid", "battery"):
        power_kw = steps[f"{name}.kw"]
        run[name] = {"hour ahead": power_kw - steps[f"{name}.balancing"], "real time": power_kw}
    run["contract"] = {
        "called": steps["load.day_call"] + steps["load.hour_call"],
        "cut": steps["load.curtailed"],
    }
    run["stored energy, kWh"] = {"battery": steps["battery.kwh"]}
    voltages = {"": {f"bus {bus}": steps[f"mg.{bus}.pu"] for bus in (2, 3, 5)}}
    return {
        "fig6_losses.png": losses,
        "fig7_day_ahead.png": day_figure(f"The day-ahead plan, {episode.day}", "", planned),
        "fig8_fig9_real_time.png": day_figure(f"The later stages, {episode.day}", "kW or kWh", run),
        "fig10_voltages.png": day_figure(f"Voltages, {episode.day}", "pu", voltages),
        "fig11_contracts.png": study,
    }


def run(n_days: int, seed: int, on_progress: OnProgress | None = None) -> Report:
    """Run the experiments on `n_days` validation days, and report the findings."""
    env = paper_env(SCENARIO)
    dates, plans, drawn = spread_days(env.dates, n_days), {}, {}
    episodes: dict[tuple[str, str], Episode] = {}
    for day in each_day("fan", dates, on_progress):
        view = first_view(env, day, seed)
        drawn[day] = draw_scenarios(view, PARAMETERS)
        plans[day] = DayAhead.solve(view, PARAMETERS, *drawn[day])
        episodes |= {
            (case, day): rollout(env, _Given(plans[day], case), day, seed) for case in _CASES
        }
    days = pd.DataFrame(
        [_measures(each, plans[day]) for (_, day), each in episodes.items()],
        pd.MultiIndex.from_tuples(episodes, names=["case", "day"]),
    )
    envs = {
        (factor, hours): paper_env(SCENARIO, partial(_with_contract, factor, hours))
        for factor in COST_FACTORS
        for hours in HOURS
    }
    rows = {}
    for day in each_day("fan: contracts", spread_days(dates, _CONTRACT_DAYS), on_progress):
        for key, each in envs.items():
            plan = DayAhead.solve(first_view(each, day, seed), PARAMETERS, *drawn[day])
            rows[day, *key] = _measures(rollout(each, _Given(plan), day, seed), plan)
    study = pd.DataFrame(rows).T.rename_axis(["day", "factor", "hours"])
    shown = days.loc["case 1"].cost.sort_values().index[len(dates) // 2]
    view = first_view(paper_env(LARGE), shown, seed)
    large = DayAhead.solve(view, PARAMETERS, *draw_scenarios(view, PARAMETERS))
    return Report(
        f"Fan 2018 on {SCENARIO}: validation days {len(dates)}, seed {seed}",
        _findings(days, study, large),
        {
            "Table 3: means per day": days[["cost", "deviation_cost", *_TABLE_3]]
            .groupby("case")
            .mean()
        },
        {
            "table3_days.csv": days,
            "contracts.csv": study,
            **_figures(episodes["case 1", shown], plans[shown], large, study.cost),
        },
        int(days.fallbacks.sum() + study.fallbacks.sum()),
    )
