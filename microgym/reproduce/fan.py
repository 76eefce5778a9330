"""Section 5 of Fan et al. 2018, on the demand-response systems, with the paper's errors."""

from collections.abc import Iterator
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
from microgym.reproduce.report import Finding, Report, compare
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
# In the paper a call does not pay in the dear hours. At 1.5 times the shipped prices it never does.
_DEARER = 1.5
CONTRACTS = ((0.5, 12), (1.5, 12), (1.0, 4))  # K of eq. 48, and the time limit; its own is (1, 12)

_LARGE_DAYS = 4
_DEAR_HOURS, _NIGHT = [*range(10, 15), 18, 19, 20], [*range(7), 23]
_CASES = {  # Table 2: whether the battery, and the contract, are used after the day starts
    "case 1": (True, True),
    "case 2": (True, False),
    "case 3": (False, True),
    "case 4": (False, False),
}
_TABLE_3 = {  # cases 1 to 4
    "generator_fpar": ("the steps in which generators are adjusted", (51, 51, 282, 282)),
    "generator_aapr_kw": ("the kW by which generators are adjusted", (316, 316, 1708, 1708)),
    "grid_fpar": ("the steps in which the tie line is adjusted", (3, 5, 11, 20)),
    "grid_aapr_kw": ("the kW by which the tie line is adjusted", (211, 320, 311, 589)),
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
    contract |= {name: (_DEARER * factor * by_hour(contract[name])).tolist() for name in _COSTS}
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
    reserved_kw, called_kw = (
        np.asarray((e or {})["load"]) for e in (day.plan.reserved_kw, day.plan.day_call_kw)
    )
    import_kw = np.asarray(day.plan.nomination_kw)
    return {
        "cost": episode.cost,
        "deviation_cost": episode.ledger["deviation"],
        **{name: episode.metrics[name] for name in kept},
        "day_rounds": len(day.losses_kwh) - 1,
        "reserved_kwh": reserved_kw.sum(),
        "day_called_kwh": called_kw.sum(),
        "dear_reserved_kwh": reserved_kw[_DEAR_HOURS].sum(),
        "night_import_kw": import_kw[_NIGHT].mean(),
        "dear_import_kw": import_kw[_DEAR_HOURS].mean(),
        "night_battery_kw": day.battery_kw[0, _NIGHT].mean(),
        "dear_battery_kw": day.battery_kw[0, _DEAR_HOURS].mean(),
        "fuel_cell_hours": day.on[2].sum(),
        "others_hours": day.on[:2].sum(axis=1).max(),
    }


def _findings(days: pd.DataFrame, study: pd.DataFrame, large: list[DayAhead]) -> Iterator[Finding]:
    own, unknown = days.loc["case 1"], "no figure"
    large_rounds = pd.Series([len(e.losses_kwh) - 1 if e.has_settled else np.inf for e in large])
    yield compare(
        "Under one plan a day has losses that do not settle (Fig. 6)",
        "none",
        own.unsettled_plans,
        "<",
        1.0,
    )
    yield compare(
        "A day's losses settle in under 10 rounds (Fig. 6)", "4", own.day_rounds, "<", 10.0, 1
    )
    yield compare(
        "On 33 buses, a day's losses settle in under 10 rounds", "9", large_rounds, "<", 10.0, 1
    )
    yield Finding(
        "A day takes seconds to plan, and an hour less",
        "6.8 s and 0.22 s",
        "Times are benchmarks, not findings",
    )
    for claim, first, second in (
        (
            "The plan imports more kW at night than in the dear hours",
            own.night_import_kw,
            own.dear_import_kw,
        ),
        (
            "The battery plans to give more kW in the dear hours than at night",
            own.dear_battery_kw,
            own.night_battery_kw,
        ),
        (
            "The fuel cell runs for more hours than either other unit",
            own.fuel_cell_hours,
            own.others_hours,
        ),
        (
            "More kWh of load are reserved in the dear hours than in the rest",
            own.dear_reserved_kwh,
            own.reserved_kwh - own.dear_reserved_kwh,
        ),
        (
            "Of the reserved load, more kWh are left than are called a day ahead",
            own.reserved_kwh - own.day_called_kwh,
            own.day_called_kwh,
        ),
    ):
        yield compare(f"{claim} (Fig. 7)", unknown, first, ">", second, 1)
    yield compare(
        "A day's highest voltage is under 1.05 pu (Fig. 10)",
        "it is",
        own.max_voltage_pu,
        "<",
        1.05,
        4,
    )
    yield compare(
        "A day's lowest voltage is over 0.95 pu (Fig. 10)",
        "it is",
        own.min_voltage_pu,
        ">",
        0.95,
        4,
    )
    for name, (words, paper) in _TABLE_3.items():
        cases = days[name].unstack(0)
        for claim, one, other in (
            ("Moving both battery and load in real time, against neither, lowers", 1, 4),
            ("Moving only the battery in real time, against only the load, lowers", 2, 3),
        ):
            if paper[one - 1] < paper[other - 1]:
                figures = f"{paper[one - 1]} against {paper[other - 1]}"
                yield compare(
                    f"{claim} {words} (Table 3)",
                    figures,
                    cases[f"case {one}"],
                    "<",
                    cases[f"case {other}"],
                    0,
                )
    costs = study.cost.unstack(["factor", "hours"])
    claim = "A contract at 0.5 times its prices, against 1.5, lowers the cost (Fig. 11)"
    yield compare(claim, unknown, costs[0.5, 12], "<", costs[1.5, 12])
    claim = "A contract of 12 hours, against 4, lowers the cost (Fig. 11)"
    yield compare(claim, unknown, costs[1.0, 12], "<", costs[1.0, 4])


def _figures(
    episode: Episode, day: DayAhead, large: DayAhead, contracts: pd.Series
) -> dict[str, Figure]:
    steps, plan = episode.steps, day.plan
    units = [unit.name for unit in episode.system.microgrid[0].generator]
    losses, axes = panels("Expected losses by round, on one day", 1, 2)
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
    env = paper_env(SCENARIO, partial(_with_contract, 1.0, 12))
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
    envs = {key: paper_env(SCENARIO, partial(_with_contract, *key)) for key in CONTRACTS}
    rows = {(day, 1.0, 12): _measures(episodes["case 1", day], plans[day]) for day in dates}
    for day in each_day("fan: contracts", dates, on_progress):
        for key, each in envs.items():
            plan = DayAhead.solve(first_view(each, day, seed), PARAMETERS, *drawn[day])
            rows[day, *key] = _measures(rollout(each, _Given(plan), day, seed), plan)
    study = pd.DataFrame(rows).T.rename_axis(["day", "factor", "hours"])
    shown = days.loc["case 1"].cost.sort_values().index[len(dates) // 2]
    large, large_env = [], paper_env(LARGE)
    for day in each_day("fan: 33 buses", spread_days(dates, _LARGE_DAYS), on_progress):
        view = first_view(large_env, day, seed)
        large.append(DayAhead.solve(view, PARAMETERS, *draw_scenarios(view, PARAMETERS)))
    return Report(
        f"Fan 2018 on {SCENARIO}: validation days {len(dates)}, seed {seed}",
        list(_findings(days, study, large)),
        {
            "Table 3: means per day": days[["cost", "deviation_cost", *_TABLE_3]]
            .groupby("case")
            .mean()
        },
        {
            "table3_days.csv": days,
            "contracts.csv": study,
            **_figures(episodes["case 1", shown], plans[shown], large[0], study.cost),
        },
        int(days.fallbacks.sum() + study.fallbacks.sum()),
    )
