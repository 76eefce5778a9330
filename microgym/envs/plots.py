"""Pictures of an episode. They need no display, and leave matplotlib's settings alone."""

import io
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import NDArray

from microgym.data.arrays import Floats
from microgym.data.clock import STEP_HOURS
from microgym.data.layout import Layout
from microgym.data.schema import Microgrid, System
from microgym.envs.episode import Episode

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = {
    "renewables": "#009E73",
    "generators": "#E69F00",
    "batteries": "#0072B2",
    "grid": "#999999",
    "links": "#56B4E9",
    "curtailed": "#CC79A7",
    "unserved": "#D55E00",
    "dumped": "#5D3A00",
}
_MAX_MICROGRIDS = 6  # more than this are drawn as one
_STYLE: dict[Any, Any] = {"text.parse_math": False, "font.size": 9}


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Notebooks show it even if pyplot was never imported."""
        return to_png(self)


def plot_episode(episode: Episode, n_steps: int | None = None) -> Figure:
    """Dispatch by microgrid, state of charge and price, over `n_steps` or the steps run."""
    system, steps = episode.system, episode.steps
    batteries = Layout.of(system).batteries
    groups = {site.name: [site] for site in system.microgrid}
    if len(groups) > _MAX_MICROGRIDS:
        groups = {"all microgrids": list(system.microgrid)}
    n_panels = len(groups) + bool(batteries) + bool(system.grid)
    edges = np.linspace(0, len(steps) * STEP_HOURS, len(steps) + 1)
    with matplotlib.rc_context(_STYLE):
        figure = _Figure(figsize=(10, 0.8 + 1.8 * n_panels), layout="constrained")
        panels = figure.subplots(n_panels, sharex=True, squeeze=False)[:, 0].tolist()
        run = ", ".join(filter(None, [system.name, episode.policy, episode.day]))
        figure.suptitle(f"{run}: cost {episode.cost:,.2f} {system.currency}")
        for panel, (name, sites) in zip(panels, groups.items(), strict=False):
            _dispatch(panel, edges, steps, system, sites)
            panel.set_ylabel(f"{name}\nkW")
        if batteries:
            panel = panels[len(groups)]
            for battery in batteries:
                soc = [battery.initial_soc, *steps[f"{battery.name}.kwh"] / battery.capacity_kwh]
                panel.plot(edges, soc, label=battery.name if len(batteries) <= 8 else None)
            panel.set(ylabel="state of charge", ylim=(-0.02, 1.02))
        if system.grid:
            for side, colour in (("sell", _COLOURS["grid"]), ("buy", "black")):
                prices = steps[f"grid.{side}_price"]
                if side == "buy" or not prices.equals(steps["grid.buy_price"]):
                    _stairs(panels[-1], edges, prices.to_numpy(), color=colour, label=side)
            panels[-1].set_ylabel(f"price\n{system.currency}/kWh")
        for panel in panels:
            panel.grid(alpha=0.25)
            if panel.get_legend_handles_labels()[0]:
                panel.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
        end = (n_steps or len(steps)) * STEP_HOURS
        panels[-1].set(xlabel="hours from midnight", xlim=(0, end), xticks=np.linspace(0, end, 9))
    return figure


def _stairs(panel: Axes, edges: Floats, values: Floats, **style: Any) -> None:
    if len(values):
        style.setdefault("baseline", None)
        panel.stairs(values, edges, **style)


def _dispatch(
    panel: Axes, edges: Floats, steps: pd.DataFrame, system: System, sites: list[Microgrid]
) -> None:
    def total_kw(columns: list[str]) -> Floats:
        return np.asarray(steps[columns].sum(axis=1), np.float64)

    def devices(kind: str, ending: str = "kw") -> Floats:
        return total_kw(
            [f"{device.name}.{ending}" for site in sites for device in getattr(site, kind)]
        )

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
        "links": inflows - outflows,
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
    panel.use_sticky_edges = False


def to_png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110)
    return image.getvalue()


def to_pixels(figure: Figure) -> NDArray[np.uint8]:
    canvas: Any = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba(), np.uint8)[..., :3].copy()
