"""The frames of `render`. Axes, ticks and legends are slow to draw, so they are kept."""

import math
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from numpy.typing import NDArray

from microgym.data.system.schema import System
from microgym.envs.record.plots import STYLE, add_legend, drawers_of, new_panels


class Film:
    """One environment's frames. Each depends on its steps alone, and not on earlier frames."""

    def __init__(self, n_steps: int) -> None:
        self._n_steps, self._panels = n_steps, list[Axes]()
        self._behind: tuple[Any, Any] = None, None  # what the background shows, and its pixels

    def frame(self, steps: pd.DataFrame, system: System, title: str) -> NDArray[np.uint8]:
        """The steps so far, as an array of (height, width, RGB)."""
        drawers = drawers_of(steps, system)
        with matplotlib.rc_context(STYLE):
            if not self._panels:
                self._set_up(len(drawers))
            for panel, draw in zip(self._panels, drawers, strict=True):
                _empty(panel)
                draw(panel)
                if panel.get_autoscaley_on():
                    panel.set_ylim(_round_limits(*panel.dataLim.intervaly))
            self._restore_background()
            for panel in self._panels:
                for artist in sorted(_data(panel), key=lambda artist: artist.zorder):
                    panel.draw_artist(artist)
            self._title.set_text(title)
            self._figure.draw_artist(self._title)
        return np.array(np.asarray(self._canvas.buffer_rgba())[..., :3], order="C")

    def _set_up(self, n_panels: int) -> None:
        self._figure, self._panels = new_panels(n_panels, self._n_steps)
        height = self._figure.get_figheight()
        self._figure.subplots_adjust(0.1, 0.5 / height, 0.82, 1 - 0.4 / height, hspace=0.12)
        self._title = self._figure.suptitle("", y=1 - 0.1 / height)
        self._canvas: Any = FigureCanvasAgg(self._figure)

    def _restore_background(self) -> None:
        shown = [(panel.get_ylim(), panel.get_legend_handles_labels()[1]) for panel in self._panels]
        if shown == self._behind[0]:
            self._canvas.restore_region(self._behind[1])
            return
        for panel in self._panels:
            panel.legend_ = None
            add_legend(panel)
            for artist in _data(panel):
                artist.set_animated(True)  # and so left out of the background
        self._title.set_text("")
        self._canvas.draw()
        self._behind = shown, self._canvas.copy_from_bbox(self._figure.bbox)


def _data(panel: Axes) -> list[Any]:
    return [*panel.patches, *panel.collections, *panel.lines]


def _empty(panel: Axes) -> None:
    for artist in _data(panel):
        artist.remove()
    panel.relim()
    panel.set_prop_cycle(None)
    panel.set_autoscaley_on(True)


def _round_limits(low: float, high: float) -> tuple[float, float]:
    """Coarse, so that they seldom change from one frame to the next."""
    if not math.isfinite(high - low):
        return 0.0, 1.0
    unit = 2.0 ** math.floor(math.log2(max(high - low, 1e-3 * abs(high), 1e-6)) - 1)
    return (math.floor(low / unit) - 0.1) * unit, (math.ceil(high / unit) + 0.1) * unit
