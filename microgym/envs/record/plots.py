"""Pictures of episodes and series. They need no display, and leave matplotlib's settings alone."""

import io
from collections.abc import Callable, Mapping
from functools import partial
from itertools import cycle
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from microgym.data.arrays import Flags, Floats
from microgym.data.clock import STEP_HOURS
from microgym.data.system.layout import Layout
from microgym.data.system.schema import Microgrid, System, components
from microgym.envs.kernel.hooks import EXPECTED, Curve, Panel, kinds, total
from microgym.envs.record.metrics import supplies_kw

# Here and for the kinds of device, Okabe and Ito's palette, which colour-blind readers tell apart.
_BLUE, _ORANGE, _GREY = "#0072B2", "#E69F00", "#999999"
_COLOURS = {kind.plural: part.colour for kind, part in kinds().items() if part.colour}
_COLOURS |= {"trade": "#56B4E9", "losses": "#F0E442", "curtailed": "#CC79A7"}
_COLOURS |= {"unserved": "#D55E00", "dumped": "#5D3A00"}
_SHADES = ("#D55E00", "#CC79A7", "#0072B2", "#000000")
_MAX_MICROGRIDS = 6  # more than this are drawn as one
STORED = r"\.kwh$"  # the columns of stored energy
STYLE: dict[Any, Any] = {"text.parse_math": False, "font.size": 9}


class _Figure(Figure):
    """A figure that needs no pyplot."""

    def _repr_png_(self) -> bytes:
        """Notebooks show it even if pyplot was never imported."""
        return to_png(self)


def drawers_of(steps: pd.DataFrame, system: System) -> list[Callable[[Axes], None]]:
    """What fills each panel: one for each thing that the system has."""
    is_used = {system.grid.at} if system.grid else set()
    groups = {
        site.name: [site] for site in system.microgrid if site.devices or site.name in is_used
    }
    if len(groups) > _MAX_MICROGRIDS:
        groups = {"all microgrids": list(system.microgrid)}
    drawers: list[Callable[[Axes, Floats, pd.DataFrame], None]] = [
        partial(draw_dispatch, system=system, name=name, sites=sites)
        for name, sites in groups.items()
    ]
    curves: dict[Panel, list[Curve]] = {}
    for kind, part in kinds().items():
        if part.curves and (own := components(system, kind)):
            for curve in part.curves(own, steps, system):
                curves.setdefault(curve[0], []).append(curve)
    drawers += [partial(_curves, curves=curves[panel]) for panel in sorted(curves)]
    if (layout := Layout.of(system)).circuits:
        drawers.append(partial(_voltages, layout=layout))
    edges = np.linspace(0, len(steps) * STEP_HOURS, len(steps) + 1)
    return [partial(lambda draw, panel: draw(panel, edges, steps), each) for each in drawers]


def new_panels(n_panels: int, n_steps: int, layout: Any = None) -> tuple[Figure, list[Axes]]:
    """An empty figure for an episode."""
    figure = _Figure(figsize=(10, 0.8 + 1.7 * n_panels), layout=layout)
    panels = figure.subplots(n_panels, sharex=True, squeeze=False)[:, 0].tolist()
    for panel in panels:
        panel.grid(alpha=0.25)
    end = n_steps * STEP_HOURS
    panels[-1].set(xlabel="hours from midnight", xlim=(0, end), xticks=np.linspace(0, end, 9))
    return figure, panels


def add_legend(panel: Axes) -> None:
    """To the right of a panel, if anything in it has a label."""
    if panel.get_legend_handles_labels()[0]:
        panel.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, labelspacing=0.25)


def plot_episode(
    steps: pd.DataFrame,
    system: System,
    title: str,
    planned: Mapping[int, pd.DataFrame],
    marginal_values: pd.DataFrame,
) -> Figure:
    """Dispatch by microgrid, the devices' and networks' own panels, and the policy's reasons."""
    drawers = drawers_of(steps, system)
    if any(len(each.filter(regex=STORED).columns) for each in planned.values()):
        drawers.append(partial(draw_stored, steps=steps, planned=planned))
    if len(marginal_values.columns):
        drawers.append(partial(draw_values, values=marginal_values, currency=system.currency))
    with matplotlib.rc_context(STYLE):
        figure, panels = new_panels(len(drawers), len(steps), "constrained")
        figure.suptitle(title)
        for panel, draw in zip(panels, drawers, strict=True):
            draw(panel)
            add_legend(panel)
    return figure


def draw_stored(panel: Axes, steps: pd.DataFrame, planned: Mapping[int, pd.DataFrame]) -> None:
    """All stored energy, and each plan for it."""
    for at, plan in enumerate(planned.values()):
        total_kwh, label = plan.filter(regex=STORED).sum(axis=1), None if at else "as planned"
        panel.plot(plan.index * STEP_HOURS, total_kwh, _BLUE, lw=0.6, alpha=0.5, label=label)
    hours = np.arange(1, 1 + len(steps)) * STEP_HOURS
    panel.plot(hours, steps.filter(regex=STORED).sum(axis=1), "black", lw=1, label="stored")
    panel.set_ylabel("stored\nkWh")


def draw_values(panel: Axes, values: pd.DataFrame, currency: str) -> None:
    """The marginal value of each store's energy."""
    edges = np.arange(1 + len(values), dtype=float) * STEP_HOURS
    for name in values:
        label = name if len(values.columns) <= _MAX_MICROGRIDS else None
        _stairs(panel, edges, values[name].to_numpy(), label=label)
    panel.set_ylabel(f"marginal value\n{currency}/kWh")


def _curves(panel: Axes, edges: Floats, steps: pd.DataFrame, curves: list[Curve]) -> None:
    for _, values, style in curves:
        if len(values) == len(edges):
            panel.plot(edges, values, **style)
        else:
            _stairs(panel, edges, np.asarray(values), **style)
    panel.set_ylabel(curves[0][0].ylabel)
    if curves[0][0].ylim:
        panel.set_ylim(curves[0][0].ylim)


def _voltages(panel: Axes, edges: Floats, steps: pd.DataFrame, layout: Layout) -> None:
    voltages_pu = steps[[name for name in steps if name.endswith(".pu")]]
    low_pu, high_pu = voltages_pu.min(axis=1).to_numpy(), voltages_pu.max(axis=1).to_numpy()
    _stairs(panel, edges, high_pu, color=_ORANGE, label="highest bus")
    _stairs(panel, edges, low_pu, color=_BLUE, label="lowest bus")
    networks = [circuit.network for circuit in layout.circuits]
    limits_pu = {limit for each in networks for limit in (each.min_voltage_pu, each.max_voltage_pu)}
    for index, limit_pu in enumerate(filter(None, limits_pu)):
        panel.axhline(limit_pu, label=None if index else "limit", **EXPECTED)
    diverged = steps[[f"{circuit.name}.diverged" for circuit in layout.circuits]].any(axis=1)
    _shade(panel, edges, diverged.to_numpy(), "diverged", _SHADES[0])
    panel.set_ylabel("voltage\npu")


def _shade(panel: Axes, edges: Floats, is_marked: Flags, label: str, colour: str) -> None:
    changes = np.flatnonzero(np.diff(is_marked, prepend=False, append=False))
    for index, (start, end) in enumerate(edges[changes].reshape(-1, 2)):
        panel.axvspan(
            start, end, color=colour, alpha=0.18, lw=0, zorder=0, label=None if index else label
        )


def _stairs(panel: Axes, edges: Floats, values: Floats, baseline: Any = None, **style: Any) -> None:
    if len(values):
        # Not `panel.stairs`, which takes a hundred times as long to find its own extent.
        corners, values = edges.repeat(2)[1:-1], values.repeat(2)
        if baseline is None:
            style.setdefault("linewidth", 1)
            panel.plot(corners, values, **style)
        else:
            panel.fill_between(corners, baseline.repeat(2), values, linewidth=0, **style)


def draw_dispatch(
    panel: Axes,
    edges: Floats,
    steps: pd.DataFrame,
    system: System,
    name: str,
    sites: list[Microgrid],
) -> None:
    """The stacked powers of these microgrids together."""
    names = [site.name for site in sites]
    members: list[Any] = [device for site in sites for device in site.devices]
    members += [system.grid] if system.grid and system.grid.at in names else []
    inflow_kw, outflow_kw = (
        total(steps, [link for link in system.link if link.between[end] in names], "flow")
        for end in (1, 0)
    )
    areas_kw = supplies_kw(steps, members)
    areas_kw["trade"] = inflow_kw - outflow_kw - total(steps, sites, "export.flow")
    areas_kw["losses"] = total(steps, sites, "losses.kw")
    areas_kw["curtailed"] = total(steps, members, "curtailed")
    areas_kw |= {label: total(steps, sites, f"{label}.kw") for label in ("unserved", "dumped")}
    top_kw, bottom_kw = np.zeros((2, len(steps)))
    for label, power_kw in areas_kw.items():
        if (np.abs(power_kw) > 0.01).any():
            base_kw = np.where(power_kw > 0, top_kw, bottom_kw)
            style = {
                "baseline": base_kw,
                "color": _COLOURS[label],
                "label": label.replace("_", " "),
            }
            _stairs(panel, edges, base_kw + power_kw, **style)
            top_kw, bottom_kw = top_kw + power_kw.clip(min=0), bottom_kw + power_kw.clip(max=0)
    if loads := [each for each in members if f"{each.name}.curtailed" in steps]:
        demand_kw = areas_kw["curtailed"] - total(steps, loads)
        _stairs(panel, edges, demand_kw, color="black", label="demand")
    if ((spilled_kw := total(steps, members, "spilled")) > 0.01).any():
        used_kw = total(steps, [each for each in members if f"{each.name}.spilled" in steps])
        style = {"color": "#00563F", "linestyle": ":", "label": "before spill"}
        _stairs(panel, edges, used_kw + spilled_kw, **style)
    fallible = [each.name for each in members if f"{each.name}.available" in steps]
    for unit, colour in zip(fallible, cycle(_SHADES), strict=False):
        _shade(panel, edges, steps[f"{unit}.available"].to_numpy() == 0, f"{unit} out", colour)
    panel.use_sticky_edges = False
    panel.set_ylabel(f"{name}\nkW")


def plot_series(title: str, series: Mapping[str, tuple[pd.Series, Floats]]) -> Figure:
    """A row for each series: all of it by date, and its (days, steps of a day) by the hour."""
    with matplotlib.rc_context(STYLE):
        figure = _Figure(figsize=(11, 0.8 + 1.8 * max(len(series), 1)), layout="constrained")
        figure.suptitle(title)
        rows = figure.subplots(max(len(series), 1), 2, squeeze=False, width_ratios=(3, 1))
        for (whole, day), (name, (values, days)) in zip(rows, series.items(), strict=False):
            colour, hours = _BLUE, np.arange(days.shape[1]) * STEP_HOURS
            whole.plot(values.index.tz_localize(None), values.to_numpy(), colour, linewidth=0.5)
            whole.xaxis.set_major_formatter(ConciseDateFormatter(whole.xaxis.get_major_locator()))
            whole.set_ylabel(name)
            day.fill_between(hours, *np.quantile(days, [0.1, 0.9], axis=0), color=colour, alpha=0.2)
            day.plot(hours, days.mean(axis=0), colour)
            day.set(xlim=(0, 24), xticks=range(0, 25, 6))
        rows[0, 1].set_title("mean day, and 10 to 90%")
        rows[-1, 1].set_xlabel("hours from midnight")
    return figure


def plot_curve(title: str, curve: pd.DataFrame) -> Figure:
    """A training run's cost on validation days, round by round."""
    with matplotlib.rc_context(STYLE):
        figure = _Figure(figsize=(7, 4), layout="constrained")
        panel = figure.subplots()
        panel.plot(curve["steps"], curve["validation_cost"], color=_GREY)
        for colour, (stage, rows) in zip(_SHADES, curve.groupby("stage", sort=False), strict=False):
            panel.plot(rows["steps"], rows["validation_cost"], "o", color=colour, label=stage)
        panel.set(title=title, xlabel="environment steps", ylabel="cost of a validation day")
        panel.legend(frameon=False)
    return figure


def to_png(figure: Figure) -> bytes:
    """A figure as the contents of a PNG file."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110)
    return image.getvalue()
