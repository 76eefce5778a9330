"""Section V of Xu et al. 2021, on the DC clusters, with the paper's bounded errors."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from microgym.envs.record.metrics import off_schedule_kw
from microgym.leaderboard.run.env_config import spread_days
from microgym.policies.progress import OnProgress, each_day
from microgym.reproduce.report import Finding, Report, compare
from microgym.reproduce.variants import paper_env
from microgym.reproduce.xu import cases as xu_cases
from microgym.reproduce.xu import figures as xu_figures
from microgym.reproduce.xu.cases import DayAhead, Run
from microgym.reproduce.xu.converters import (
    LOAD_KW,
    Order,
    eigenvalues,
    modules_for,
    respond,
)

FILES = (
    "days.csv",
    "stress.csv",
    "costs_by_pv_bound.csv",
    "table2_droop.csv",
    "fig4_convergence.png",
    "fig5_schedules.png",
    "fig6_participation.png",
    "fig7_voltages.png",
    "fig8_setpoints.png",
    "fig9_fluctuation.png",
    "fig10_cost.png",
    "fig11_convergence_30.png",
    "fig12_eigenvalues.png",
)
LARGE = "dc-cluster-30"

_WATCHED, _HOURS, _HOLD_S = "mg2", (8, 9, 10), 10.0  # the paper's 9h to 11h count from 1
_ERRORS = (0.0, 1.0, -0.5, 0.5, -1.0, 0.0)  # of the hour's bound
_GAINS = np.arange(1, 21) / 100
_CLOSE = 0.1  # per cent of the central cost
_NOTHING_KW, _NOTHING_KWH = 1e-3, 1.0
_FEW_DAYS = 4  # for 30 microgrids, and for the converters in time


def _is_stable(order: Order) -> bool:
    return bool(eigenvalues(order).real.max() < 0)


def _measures(plan: DayAhead, run: Run) -> dict[str, float]:
    metrics, hub = run.episode.metrics, plan.schedules["mg1"]
    orders = [plan.order(_WATCHED, hour) for hour in range(24)]
    is_kept = off_schedule_kw(run.episode.steps) < _NOTHING_KW
    return {
        "planned_cost": plan.cost,
        "gap": plan.gap,
        "iterations": len(plan.history),
        "invented_kw": plan.invented_kw,
        "voltage_miss_pu": (run.voltage_pu() - run.planned_pu)[is_kept].abs().max(axis=None),
        "voltage_off_pu": (run.voltage_pu() - 1).abs().max(axis=None),
        "droop_v": run.droop_v.abs().max(axis=None),
        "day_import_kwh": plan.day_import_kwh,
        "day_grid_factor": hub.factors[hub.names.index("grid"), 5:18].mean(),
        "mg1_bought_kwh": -plan.export_kw("mg1")[4:].sum(),
        "stable_hours": sum(map(_is_stable, orders)),
        "stable_hours_in_modules": sum(
            _is_stable(e.of_module(modules_for(orders))) for e in orders
        ),
        "cost": run.episode.cost,
        **{name: metrics[name] for name in xu_cases.HARMS},
    }


def _plan_findings(days: pd.DataFrame, costs: pd.DataFrame, large: list[DayAhead]) -> list[Finding]:
    large_gaps, unknown = pd.Series([each.gap for each in large]), "no figure"
    dearer = "From 05:00 to 18:00, when it is dearer than the generator, the grid"
    return [
        compare(
            "ADMM ends within 0.1% of the central cost (Fig. 4)",
            "it converges",
            days.gap,
            "<",
            _CLOSE,
            4,
        ),
        compare(
            "ADMM takes fewer iterations than the paper's (Fig. 4)",
            "177",
            days.iterations,
            "<",
            177.0,
            0,
        ),
        compare(
            "With 30 microgrids, ADMM ends within 0.1% of the central cost (Fig. 11)",
            "it converges",
            large_gaps,
            "<",
            _CLOSE,
            4,
        ),
        Finding(
            "A plan takes far less than its hour",
            "25.5 s and 63.4 s",
            "Times are benchmarks, not findings",
        ),
        compare(
            "The relaxed eq. 33 invents under 0.01 kW of losses",
            "assumed",
            days.invented_kw,
            "<",
            0.01,
            3,
        ),
        compare(
            f"{dearer} gives under 1 kWh (Fig. 5)",
            "0",
            days.day_import_kwh,
            "<",
            _NOTHING_KWH,
            1,
            (
                "If the generator is never at its size or its ramp",
                days.free_import_kwh,
                _NOTHING_KWH,
            ),
        ),
        compare(
            f"{dearer} takes under 0.1 of an error (Fig. 6)", "0", days.day_grid_factor, "<", 0.1
        ),
        compare(
            "From 04:00 on, mg1 is a net buyer, in kWh (Fig. 5)",
            unknown,
            days.mg1_bought_kwh,
            ">",
            0.0,
            0,
        ),
        compare(
            "A bound on the PV error of 40%, against 0, raises the planned cost (Fig. 10)",
            unknown,
            costs.iloc[:, -1],
            ">",
            costs.iloc[:, 0],
        ),
    ]


def _run_findings(days: pd.DataFrame, stress: pd.DataFrame) -> list[Finding]:
    def harm_kwh(runs: pd.DataFrame) -> pd.Series:
        return (runs.unserved_kwh + runs.off_schedule_kwh).groupby("day").mean()

    lasting, harm = stress.query("error != 'flipping'"), "under 1 kWh a day is lost or off schedule"
    return [
        compare(
            "Voltages stay within 5%, to a tenth of a point (Fig. 7)",
            "within 5%",
            100 * days.voltage_off_pu,
            "<",
            5.1,
        ),
        compare(f"Under drawn errors, {harm} (Fig. 9)", "none", harm_kwh(days), "<", _NOTHING_KWH),
        compare(
            f"With one plan and a day-long error at the bound, {harm} (section III)",
            "none",
            harm_kwh(lasting.xs("as printed, one plan")),
            "<",
            _NOTHING_KWH,
            2,
            ("With a new plan each hour", harm_kwh(lasting.xs("as printed, hourly")), _NOTHING_KWH),
        ),
    ]


def _converters(
    plans: list[DayAhead], days: pd.DataFrame
) -> tuple[list[Finding], dict[str, Figure]]:
    """The figures are of the last plan."""
    loci = {m: eigenvalues(Order(np.full(3, LOAD_KW / 3), np.full(3, m), LOAD_KW)) for m in _GAINS}
    findings = [
        compare(
            "At 30 kW and gains of 0.01 to 0.2 V/kW, no eigenvalue is unstable (Fig. 12)",
            "stable",
            max(each.real.max() for each in loci.values()),
            "<",
            0.0,
        ),
        compare(
            f"At its planned gains and powers, {_WATCHED} is unstable in under one hour a day",
            "always stable",
            24 - days.stable_hours,
            "<",
            1.0,
            1,
            ("With converters built of 30 kW modules", 24 - days.stable_hours_in_modules, 1.0),
        ),
    ]
    figures = {"fig12_eigenvalues.png": xu_figures.loci(loci)}
    for file, title, claim, hours, sizes in (
        (
            "fig8_setpoints.png",
            "Three hours' set-points in turn",
            "new set-points (Fig. 8)",
            _HOURS,
            (0.0,),
        ),
        (
            "fig9_fluctuation.png",
            "Errors across one hour's set",
            "their shares of an error (Fig. 9)",
            _HOURS[:1],
            _ERRORS,
        ),
    ):
        misses_kw = []
        for plan in plans:
            own = plan.schedules[_WATCHED]
            orders = [
                plan.order(_WATCHED, at, size * own.band_kw[:, at].sum())
                for at in hours
                for size in sizes
            ]
            n_modules = modules_for(orders)
            run = respond(orders, _HOLD_S, n_modules)
            misses_kw.append(np.abs(run[0][:, -1] - [each.resting_kw() for each in orders]).max())
        claim = f"In {_HOLD_S:g} s, converters of 30 kW modules come within 1 kW of {claim}"
        findings.append(compare(claim, "they follow", pd.Series(misses_kw), "<", 1.0))
        title = f"{title}: {_WATCHED}, {n_modules} modules to a converter"
        figures[file] = xu_figures.response(title, own.names, orders, run, _HOLD_S)
    return findings, figures


def run(n_days: int, seed: int, on_progress: OnProgress | None = None) -> Report:
    """Run the experiments on `n_days` validation days, and report the findings."""
    env = paper_env(xu_cases.SCENARIO)
    dates, by_bound = spread_days(env.dates, n_days), xu_cases.envs_by_pv_bound()
    stresses, plans, runs, swept, stressed = xu_cases.Stresses(), {}, {}, [], []
    for day in each_day("xu", dates, on_progress):
        plans[day], runs[day] = DayAhead.solve(env, day, seed), Run.of(env, day, seed)
        swept.append({at: xu_cases.central_cost(each, day, seed) for at, each in by_bound.items()})
        stressed += stresses.run(day, seed)
    index = pd.Index(dates, name="day")
    days = pd.DataFrame([_measures(plans[day], runs[day]) for day in dates], index)
    free = paper_env(xu_cases.SCENARIO, xu_cases.with_free_generator)
    days["free_import_kwh"] = [DayAhead.solve(free, day, seed).day_import_kwh for day in dates]
    costs, stress = pd.DataFrame(swept, index), pd.DataFrame(stressed)
    stress = stress.set_index(["form", "error", "day"])
    shown = days.planned_cost.sort_values().index[len(dates) // 2]
    few, large_env = spread_days(dates, _FEW_DAYS), paper_env(LARGE)
    large = [
        DayAhead.solve(large_env, e, seed) for e in each_day("xu: 30 microgrids", few, on_progress)
    ]
    own = plans[shown].schedules[_WATCHED]
    droop = pd.DataFrame(own.gains.T, pd.RangeIndex(1, 25, name="hour"), own.names)
    converter_findings, converter_figures = _converters([plans[day] for day in few], days)
    summary = stress.drop(columns="fallbacks").groupby(["form", "error"], sort=False).mean()
    return Report(
        f"Xu 2021 on {xu_cases.SCENARIO}: validation days {len(dates)}, seed {seed}",
        [*_plan_findings(days, costs, large), *_run_findings(days, stress), *converter_findings],
        {"Days at the corners of the error set: means": summary},
        {
            "days.csv": days,
            "stress.csv": stress,
            "costs_by_pv_bound.csv": costs,
            "table2_droop.csv": droop,
            **xu_figures.of_day(shown, plans[shown], runs[shown]),
            **converter_figures,
            "fig10_cost.png": xu_figures.cost_by_bound(costs),
            "fig11_convergence_30.png": xu_figures.convergence(
                f"Thirty microgrids, {few[0]}", large[0]
            ),
        },
        int(days.fallbacks.sum() + stress.fallbacks.sum()),
    )
