"""Section V of Xu et al. 2021, on the DC clusters, with the paper's bounded errors."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from microgym.envs.record.metrics import off_schedule_kw
from microgym.leaderboard.run.env_config import spread_days
from microgym.policies.progress import OnProgress, each_day
from microgym.reproduce.report import Finding, Report
from microgym.reproduce.variants import paper_env
from microgym.reproduce.xu import cases as xu_cases
from microgym.reproduce.xu import figures as xu_figures
from microgym.reproduce.xu.cases import DayAhead, Run
from microgym.reproduce.xu.converters import (
    BUS_V,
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
_CLOSE = 1e-3  # of the central cost
_NOTHING_KW, _NOTHING_KWH = 1e-3, 0.01


def _is_stable(order: Order) -> bool:
    return bool(eigenvalues(order).real.max() < 0)


def _measures(plan: DayAhead, run: Run) -> dict[str, float]:
    metrics, hub = run.episode.metrics, plan.schedules["mg1"]
    orders = [plan.order(_WATCHED, hour) for hour in range(24)]
    is_kept = off_schedule_kw(run.episode.steps) < _NOTHING_KW
    return {
        "planned_cost": plan.cost,
        "gap": abs(plan.cost / plan.central_cost - 1),
        "iterations": len(plan.history),
        "invented_kw": plan.invented_kw,
        "voltage_miss_pu": (run.voltage_pu() - run.planned_pu)[is_kept].abs().max(axis=None),
        "voltage_off_pu": (run.voltage_pu() - 1).abs().max(axis=None),
        "droop_v": run.droop_v.abs().max(axis=None),
        "day_import_kwh": hub.mean_kw[hub.names.index("grid"), 5:18].sum(),
        "mg1_bought_kwh": -plan.export_kw("mg1")[4:].sum(),
        "stable_hours": sum(map(_is_stable, orders)),
        "stable_hours_in_modules": sum(
            _is_stable(e.of_module(modules_for(orders))) for e in orders
        ),
        "cost": run.episode.cost,
        **{name: metrics[name] for name in xu_cases.HARMS},
    }


def _every_day(claim: str, paper: str, ours: str, holds: pd.Series) -> Finding:
    return Finding(claim, paper, ours, bool(holds.all()), holds)


def _plan_findings(days: pd.DataFrame, costs: pd.DataFrame, large: DayAhead) -> list[Finding]:
    large_gap, rises = abs(large.cost / large.central_cost - 1), costs.diff(axis=1).iloc[:, 1:]
    return [
        _every_day(
            "ADMM ends within 0.1% of the central cost (Fig. 4)",
            "177 iterations",
            f"within {days.gap.max():.4%}, in {days.iterations.min():.0f} to "
            f"{days.iterations.max():.0f} iterations",
            days.gap < _CLOSE,
        ),
        Finding(
            "So it does with 30 microgrids (Fig. 11)",
            "21 iterations",
            f"within {large_gap:.4%}, in {len(large.history)} iterations",
            large_gap < _CLOSE,
        ),
        _every_day(
            "The cones are tight, so eq. 33 holds",
            "assumed",
            f"losses within {days.invented_kw.max():.0e} kW, and voltages within "
            f"{days.voltage_miss_pu.max():.0e} pu of the simulator's",
            (days.invented_kw < 1e-2) & (days.voltage_miss_pu < 1e-3),
        ),
        _every_day(
            "The grid gives nothing while it is dearer than the generator (Fig. 5)",
            "0 kWh",
            f"{days.day_import_kwh.mean():.0f} kWh from 05:00 to 18:00",
            days.day_import_kwh < 1,
        ),
        Finding(
            "From 04:00 on, mg1 buys from the others (Fig. 5)",
            "no total given",
            f"{days.mg1_bought_kwh.mean():.0f} kWh",
            bool(days.mg1_bought_kwh.mean() > 0),
            days.mg1_bought_kwh > 0,
        ),
        _every_day(
            "Planned cost rises with the bound of the PV error (Fig. 10)",
            "rises",
            f"{costs.iloc[:, 0].mean():.2f} to {costs.iloc[:, -1].mean():.2f}",
            (rises > 0).all(axis=1),
        ),
    ]


def _run_findings(days: pd.DataFrame, stress: pd.DataFrame) -> list[Finding]:
    def is_safe(runs: pd.DataFrame) -> pd.Series:
        return runs[["unserved_kwh", "off_schedule_kwh"]].max(axis=1) < _NOTHING_KWH

    def harm(runs: pd.DataFrame) -> str:
        lost_kwh, off_kwh = runs.unserved_kwh.mean(), runs.off_schedule_kwh.mean()
        return f"{lost_kwh:.2f} kWh lost, {off_kwh:.2f} kWh off schedule"

    printed = stress.xs("as printed, one plan").query("error != 'flipping'")
    covered = stress.query("form.str.startswith('guaranteed') and slack_hours == 0")
    return [
        _every_day(
            "Voltages stay within 5% (Fig. 7)",
            "within 5%",
            f"{days.voltage_off_pu.max():.2%} on the network, {days.droop_v.max():.1f} V of droop",
            (days.voltage_off_pu < 0.0505) & (days.droop_v < 0.05 * BUS_V),
        ),
        _every_day(
            "Under drawn errors, exchanges stay on schedule (Fig. 9)",
            "on schedule",
            harm(days),
            is_safe(days),
        ),
        _every_day(
            "One plan, as printed, withstands a day-long one-sided error",
            "any error of the set",
            harm(printed),
            is_safe(printed).groupby("day").all(),
        ),
        Finding(
            "The guaranteed forms withstand the set's corners wherever they have no slack",
            "",
            f"{harm(covered)}, in {len(covered)} runs",
            bool(is_safe(covered).all()) if len(covered) else None,
            is_safe(covered).groupby("day").all(),
        ),
    ]


def _converters(plan: DayAhead, days: pd.DataFrame) -> tuple[list[Finding], dict[str, Figure]]:
    loci = {m: eigenvalues(Order(np.full(3, LOAD_KW / 3), np.full(3, m), LOAD_KW)) for m in _GAINS}
    rightmost, own = max(each.real.max() for each in loci.values()), plan.schedules[_WATCHED]
    findings = [
        Finding(
            "At Table III's 30 kW, gains of 0.01 to 0.2 V/kW are stable (Fig. 12)",
            "stable",
            f"real parts up to {rightmost:.2f} per second",
            bool(rightmost < 0),
        ),
        _every_day(
            f"So are {_WATCHED}'s planned gains, at its planned powers",
            "always stable",
            f"in {days.stable_hours.mean():.1f} of 24 hours",
            days.stable_hours == 24,
        ),
        _every_day(
            "The same with converters built of 30 kW modules",
            "",
            f"in {days.stable_hours_in_modules.mean():.1f} of 24 hours",
            days.stable_hours_in_modules == 24,
        ),
    ]
    figures, bound_kw = {"fig12_eigenvalues.png": xu_figures.loci(loci)}, own.band_kw.sum(axis=0)
    for file, title, claim, orders in (
        (
            "fig8_setpoints.png",
            "Three hours' set-points in turn",
            "The converters settle within 1 kW of new set-points (Fig. 8)",
            [plan.order(_WATCHED, hour) for hour in _HOURS],
        ),
        (
            "fig9_fluctuation.png",
            "Errors across one hour's set",
            "They share a fluctuation by their gains, within 1 kW (Fig. 9)",
            [plan.order(_WATCHED, _HOURS[0], size * bound_kw[_HOURS[0]]) for size in _ERRORS],
        ),
    ):
        n_modules = modules_for(orders)
        power_kw, bus_v = run = respond(orders, _HOLD_S, n_modules)
        miss_kw = np.abs(power_kw[:, -1] - [each.resting_kw() for each in orders]).max()
        moved_v = np.abs(bus_v - BUS_V).max()
        ours = f"within {miss_kw:.2f} kW after {_HOLD_S:g} s; the bus moves by {moved_v:.1f} V"
        findings.append(Finding(claim, "they follow", ours, bool(miss_kw < 1)))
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
    costs, stress = pd.DataFrame(swept, index), pd.DataFrame(stressed)
    stress = stress.set_index(["form", "error", "day"])
    shown = days.planned_cost.sort_values().index[len(dates) // 2]
    for day in each_day("xu: 30 microgrids", [shown], on_progress):
        large = DayAhead.solve(paper_env(LARGE), day, seed)
    own = plans[shown].schedules[_WATCHED]
    droop = pd.DataFrame(own.gains.T, pd.RangeIndex(1, 25, name="hour"), own.names)
    converter_findings, converter_figures = _converters(plans[shown], days)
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
                f"Thirty microgrids, {shown}", large
            ),
        },
        int(days.fallbacks.sum() + stress.fallbacks.sum()),
    )
