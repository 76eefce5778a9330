"""Pictures of episodes and series. They need no display, and leave matplotlib's settings alone."""

import io
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from itertools import cycle
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from numpy.typing import NDArray

from microgym.data.arrays import Flags, Floats
from microgym.data.clock import STEP_HOURS
from microgym.data.system.devices.battery import Device
from microgym.data.system.layout import Layout
from microgym.data.system.schema import Microgrid, System
from microgym.envs.record.episode import Episode

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = {
    "renewables": "#009E73",
    "generators": "#E69F00",
    "batteries": "#0072B2",
    "grid": "#999999",
    "trade": "#56B4E9",
    "curtailed": "#CC79A7",
    "unserved": "#D55E00",
    "dumped": "#5D3A00",
    "losses": "#F0E442",
}
_SHADES = ("#D55E00", "#CC79A7", "#0072B2", "#000000")
_EXPECTED: dict[str, Any] = {"color": "#D55E00", "linestyle": "--", "linewidth": 1}
_MAX_MICROGRIDS = 6  # more than this are drawn as one
_STYLE: dict[Any, Any] = {"text.parse_math": False, "font.size": 9}


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Notebooks show it even if pyplot was never imported."""
        return to_png(self)


def plot_episode(episode: Episode, n_steps: int | None = None) -> Figure:
    """One panel for each thing that the system has, over `n_steps` or the steps run."""
    system, steps, layout = episode.system, episode.steps, Layout.of(episode.system)
    is_used = {system.grid.at} if system.grid else set()
    groups = {
        site.name: [site] for site in system.microgrid if site.devices or site.name in is_used
    }
    if len(groups) > _MAX_MICROGRIDS:
        groups = {"all microgrids": list(system.microgrid)}
    drawers: list[Callable[[Axes, Floats, pd.DataFrame], None]] = [
        partial(_dispatch, system=system, name=name, sites=sites) for name, sites in groups.items()
    ]
    for drawer, is_wanted in (
        (_tie_line, system.grid and system.grid.charges_deviation),
        (_storage, layout.batteries),
        (_prices, system.grid),
        (_forecasts, layout.loads or layout.renewables),
        (_voltages, layout.circuits),
    ):
        drawers += [partial(drawer, system=system, layout=layout)] * bool(is_wanted)
    edges = np.linspace(0, len(steps) * STEP_HOURS, len(steps) + 1)
    with matplotlib.rc_context(_STYLE):
        figure = _Figure(figsize=(10, 0.8 + 1.7 * len(drawers)), layout="constrained")
        panels = figure.subplots(len(drawers), sharex=True, squeeze=False)[:, 0].tolist()
        run = ", ".join(filter(None, [system.name, episode.policy, episode.day]))
        figure.suptitle(f"{run}: cost {episode.cost:,.2f} {system.currency}")
        for panel, draw in zip(panels, drawers, strict=True):
            draw(panel, edges, steps)
            panel.grid(alpha=0.25)
            if panel.get_legend_handles_labels()[0]:
                panel.legend(
                    loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, labelspacing=0.25
                )
        end = (n_steps or len(steps)) * STEP_HOURS
        panels[-1].set(xlabel="hours from midnight", xlim=(0, end), xticks=np.linspace(0, end, 9))
    return figure


def _total(steps: pd.DataFrame, devices: Iterable[Device], ending: str = "kw") -> Floats:
    return np.asarray(steps[[f"{each.name}.{ending}" for each in devices]].sum(axis=1), np.float64)


def _tie_line(
    panel: Axes, edges: Floats, steps: pd.DataFrame, system: System, layout: Layout
) -> None:
    _stairs(panel, edges, steps["grid.kw"].to_numpy(), color="black", label="metered")
    _stairs(panel, edges, steps["grid.nomination"].to_numpy(), label="nominated", **_EXPECTED)
    panel.set_ylabel("grid import\nkW")


def _storage(
    panel: Axes, edges: Floats, steps: pd.DataFrame, system: System, layout: Layout
) -> None:
    for battery in layout.batteries:
        soc = [battery.initial_soc, *steps[f"{battery.name}.kwh"] / battery.capacity_kwh]
        panel.plot(edges, soc, label=battery.name if len(layout.batteries) <= 8 else None)
    panel.set(ylabel="state of charge", ylim=(-0.02, 1.02))


def _prices(
    panel: Axes, edges: Floats, steps: pd.DataFrame, system: System, layout: Layout
) -> None:
    buy = steps["grid.buy_price"]
    for column, style in (
        ("grid.sell_price", {"color": _COLOURS["grid"], "label": "sell"}),
        ("grid.buy_forecast", {"label": "day ahead", **_EXPECTED}),
    ):
        is_moot = column == "grid.sell_price" and system.grid and not system.grid.export_kw
        if not (is_moot or steps[column].equals(buy)):
            _stairs(panel, edges, steps[column].to_numpy(), **style)
    _stairs(panel, edges, buy.to_numpy(), color="black", label="buy")
    panel.set_ylabel(f"price\n{system.currency}/kWh")


def _forecasts(
    panel: Axes, edges: Floats, steps: pd.DataFrame, system: System, layout: Layout
) -> None:
    loads, plants = layout.loads, layout.renewables
    for label, devices, colour, actual_kw in (
        ("load", loads, "black", _total(steps, loads, "curtailed") - _total(steps, loads)),
        (
            "renewables",
            plants,
            _COLOURS["renewables"],
            _total(steps, plants, "spilled") + _total(steps, plants),
        ),
    ):
        if devices:
            _stairs(panel, edges, actual_kw, color=colour, label=label)
            forecast_kw = _total(steps, devices, "forecast")
            _stairs(panel, edges, forecast_kw, color=colour, linestyle=":", label="day ahead")
    panel.set_ylabel("forecast and\nactual, kW")


def _voltages(
    panel: Axes, edges: Floats, steps: pd.DataFrame, system: System, layout: Layout
) -> None:
    voltages_pu = steps[[name for name in steps if name.endswith(".pu")]]
    low_pu, high_pu = voltages_pu.min(axis=1).to_numpy(), voltages_pu.max(axis=1).to_numpy()
    _stairs(panel, edges, high_pu, color=_COLOURS["generators"], label="highest bus")
    _stairs(panel, edges, low_pu, color=_COLOURS["batteries"], label="lowest bus")
    networks = [circuit.network for circuit in layout.circuits]
    limits_pu = {limit for each in networks for limit in (each.min_voltage_pu, each.max_voltage_pu)}
    for index, limit_pu in enumerate(filter(None, limits_pu)):
        panel.axhline(limit_pu, label=None if index else "limit", **_EXPECTED)
    diverged = steps[[f"{circuit.name}.diverged" for circuit in layout.circuits]].any(axis=1)
    _shade(panel, edges, diverged.to_numpy(), "diverged", _SHADES[0])
    panel.set_ylabel("voltage\npu")


def _shade(panel: Axes, edges: Floats, is_marked: Flags, label: str, colour: str) -> None:
    changes = np.flatnonzero(np.diff(is_marked, prepend=False, append=False))
    for index, (start, end) in enumerate(edges[changes].reshape(-1, 2)):
        panel.axvspan(
            start, end, color=colour, alpha=0.18, lw=0, zorder=0, label=None if index else label
        )


def _stairs(panel: Axes, edges: Floats, values: Floats, **style: Any) -> None:
    if len(values):
        style.setdefault("baseline", None)
        panel.stairs(values, edges, **style)


def _dispatch(
    panel: Axes,
    edges: Floats,
    steps: pd.DataFrame,
    system: System,
    name: str,
    sites: list[Microgrid],
) -> None:
    def total_kw(columns: list[str]) -> Floats:
        return np.asarray(steps[[each for each in columns if each in steps]].sum(axis=1), float)

    def devices(kind: str, ending: str = "kw") -> Floats:
        return _total(steps, [device for site in sites for device in getattr(site, kind)], ending)

    names = [site.name for site in sites]
    inflows, outflows = (
        total_kw([f"{link.name}.flow" for link in system.link if link.between[end] in names])
        for end in (1, 0)
    )
    supplies_kw = {
        "renewables": devices("renewable"),
        "generators": devices("generator"),
        "batteries": devices("battery"),
        "grid": total_kw(["grid.kw"] if system.grid and system.grid.at in names else []),
        "trade": inflows - outflows - total_kw([f"{name}.export.flow" for name in names]),
        "losses": total_kw([f"{name}.losses.kw" for name in names]),
        "curtailed": devices("load", "curtailed"),
        "unserved": total_kw([f"{name}.unserved.kw" for name in names]),
        "dumped": total_kw([f"{name}.dumped.kw" for name in names]),
    }
    top_kw, bottom_kw = np.zeros((2, len(steps)))
    for label, power_kw in supplies_kw.items():
        if (np.abs(power_kw) > 0.01).any():
            base_kw = np.where(power_kw > 0, top_kw, bottom_kw)
            _stairs(
                panel,
                edges,
                base_kw + power_kw,
                baseline=base_kw,
                fill=True,
                color=_COLOURS[label],
                label=label,
            )
            top_kw, bottom_kw = (
                top_kw + np.maximum(power_kw, 0),
                bottom_kw + np.minimum(power_kw, 0),
            )
    if any(site.load for site in sites):
        _stairs(
            panel,
            edges,
            devices("load", "curtailed") - devices("load"),
            color="black",
            label="demand",
        )
    if (devices("renewable", "spilled") > 0.01).any():
        available_kw = devices("renewable") + devices("renewable", "spilled")
        _stairs(panel, edges, available_kw, color="#00563F", linestyle=":", label="before spill")
    units = [unit.name for site in sites for unit in site.generator]
    units += ["grid"] if system.grid and system.grid.at in names else []
    for unit, colour in zip(units, cycle(_SHADES), strict=False):
        if f"{unit}.available" in steps:
            _shade(panel, edges, steps[f"{unit}.available"].to_numpy() == 0, f"{unit} out", colour)
    panel.use_sticky_edges = False
    panel.set_ylabel(f"{name}\nkW")


def plot_series(title: str, series: Mapping[str, tuple[pd.Series, Floats]]) -> Figure:
    """A row for each series: all of it by date, and its (days, steps of a day) by the hour."""
    with matplotlib.rc_context(_STYLE):
        figure = _Figure(figsize=(11, 0.8 + 1.8 * max(len(series), 1)), layout="constrained")
        figure.suptitle(title)
        rows = figure.subplots(max(len(series), 1), 2, squeeze=False, width_ratios=(3, 1))
        for (whole, day), (name, (values, days)) in zip(rows, series.items(), strict=False):
            colour, hours = _COLOURS["batteries"], np.arange(days.shape[1]) * STEP_HOURS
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
    with matplotlib.rc_context(_STYLE):
        figure = _Figure(figsize=(7, 4), layout="constrained")
        panel = figure.subplots()
        panel.plot(curve["steps"], curve["validation_cost"], color=_COLOURS["grid"])
        for colour, (stage, rows) in zip(_SHADES, curve.groupby("stage", sort=False), strict=False):
            panel.plot(rows["steps"], rows["validation_cost"], "o", color=colour, label=stage)
        panel.set(title=title, xlabel="environment steps", ylabel="cost of a validation day")
        panel.legend(frameon=False)
    return figure


def to_png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110)
    return image.getvalue()


def to_pixels(figure: Figure) -> NDArray[np.uint8]:
    canvas: Any = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba(), np.uint8)[..., :3].copy()
