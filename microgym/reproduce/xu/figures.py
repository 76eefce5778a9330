"""The figures of Xu et al. 2021, section V."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import NDArray

from microgym.data.arrays import Floats
from microgym.reproduce.figures import COLOURS, day_figure, panels
from microgym.reproduce.xu.cases import DayAhead, Run
from microgym.reproduce.xu.converters import BUS_V, Order


def convergence(title: str, plan: DayAhead) -> Figure:
    """ADMM's cost against the central solve's, and its residuals."""
    figure, (costs, residuals) = panels(title, 1, 2)
    costs.plot(plan.history.cost, color=COLOURS[0], label="ADMM")
    costs.axhline(plan.central_cost, color=COLOURS[3], linestyle=":", label="central")
    for colour, name in zip(COLOURS, ("primal", "dual"), strict=False):
        residuals.semilogy(plan.history[f"{name}_residual"], color=colour, label=name)
    for panel, label in ((costs, "planned cost, USD"), (residuals, "relative residual")):
        panel.set(xlabel="iteration", ylabel=label)
        panel.legend(frameon=False)
    return figure


def of_day(day: str, plan: DayAhead, run: Run) -> dict[str, Figure]:
    """The figures of one day's plan and run, by file name."""
    powers_kw, factors = {}, {}
    for name, own in plan.schedules.items():
        powers_kw[name] = dict(zip(own.names, own.mean_kw, strict=True))
        powers_kw[name]["export"] = plan.export_kw(name)
        factors[name] = dict(zip(own.names, own.factors, strict=True))
    voltages = {
        "on the network, as planned at midnight": plan.voltage_pu,
        "on the network, as run with hourly plans": run.voltage_pu(),
        "inside each microgrid, from its droop": 1
        + run.droop_v.reindex(run.planned_pu.index) / BUS_V,
    }
    return {
        "fig4_convergence.png": convergence(f"Three microgrids, {day}", plan),
        "fig5_schedules.png": day_figure(f"Set-points, {day}", "kW", powers_kw),
        "fig6_participation.png": day_figure(f"Participation factors, {day}", "share", factors),
        "fig7_voltages.png": day_figure(f"Voltages, {day}", "pu", voltages),
    }


def response(
    title: str,
    names: Sequence[str],
    orders: Sequence[Order],
    run: tuple[Floats, Floats],
    hold_s: float,
) -> Figure:
    """The converters' response in time."""
    figure, (powers, voltage) = panels(title, 2)
    power_kw, bus_v = run[0].reshape(-1, len(names)), run[1].ravel()
    times_s = np.arange(1, len(bus_v) + 1) * hold_s / run[1].shape[1]
    edges_s = hold_s * np.arange(len(orders) + 1)
    for index, (colour, name) in enumerate(zip(COLOURS, names, strict=False)):
        powers.plot(times_s, power_kw[:, index], color=colour, label=name)
        set_kw = [each.set_kw[index] for each in orders]
        powers.stairs(set_kw, edges_s, baseline=None, color=colour, linestyle=":")
    powers.set(ylabel="kW; set-points dotted")
    powers.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    voltage.plot(times_s, bus_v, color=COLOURS[3])
    voltage.set(xlabel="seconds", ylabel="bus voltage, V")
    return figure


def cost_by_bound(costs: pd.DataFrame) -> Figure:
    """How the planned cost rises with the bound on the PV error."""
    figure, (panel,) = panels("Planned cost above that with no PV error")
    rises = costs.sub(costs.iloc[:, 0], axis=0)
    panel.plot(rises.T, color=COLOURS[0], alpha=0.25)
    panel.plot(rises.mean(), color=COLOURS[3], marker="o", label="mean of the days")
    panel.set(xlabel="bound of the PV error, as a share of its forecast", ylabel="USD")
    panel.legend(frameon=False)
    return figure


def loci(by_gain: Mapping[float, NDArray[np.complex128]]) -> Figure:
    """The eigenvalues as all droop gains rise together."""
    figure, (plane, paths) = panels("Eigenvalues as all droop gains rise together", 1, 2)
    values = np.array([*by_gain.values()]).ravel()
    gains, top = np.repeat([*by_gain], len(values) // len(by_gain)), np.abs(values.imag).max() + 1
    for panel, heights in ((plane, values.imag), (paths, gains)):
        panel.scatter(values.real, heights, s=10, c=gains)
        panel.axvline(0, color=COLOURS[3], linewidth=0.8)
        panel.set_xscale("symlog", linthresh=0.1)
        panel.set(xlabel="real part, 1/s", xlim=(None, max(2 * values.real.max(), 0.05)))
    plane.set(ylabel="imaginary part, 1/s", ylim=(-top, top))
    paths.set(ylabel="gain, V/kW")
    return figure
