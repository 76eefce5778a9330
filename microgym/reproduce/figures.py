"""The look that the reproductions' figures share."""

from collections.abc import Mapping
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7")  # of Okabe and Ito's palette


def panels(title: str, n_rows: int = 1, n_columns: int = 1) -> tuple[Figure, list[Axes]]:
    """A titled figure, and its panels row by row."""
    figure = Figure(figsize=(10, 1.2 + 2.4 * n_rows), layout="constrained")
    figure.suptitle(title)
    axes = figure.subplots(n_rows, n_columns, squeeze=False).ravel().tolist()
    for panel in axes:
        panel.grid(alpha=0.25)
    return figure, axes


def day_figure(title: str, unit: str, curves: Mapping[str, Mapping[str, ArrayLike]]) -> Figure:
    """A panel for each group of curves. A curve's values split the day evenly."""
    figure, axes = panels(title, len(curves))
    for panel, (heading, group) in zip(axes, curves.items(), strict=True):
        for colour, (label, values) in zip(cycle(COLOURS), group.items()):
            heights = np.asarray(values, float)
            edges = np.linspace(0, 24, len(heights) + 1)
            panel.stairs(heights, edges, baseline=None, label=label, color=colour, linewidth=1.3)
        panel.set(ylabel=unit, xlim=(0, 24), xticks=range(0, 25, 3))
        panel.set_title(heading, loc="left", fontsize=10)
        panel.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    axes[-1].set_xlabel("hours from midnight")
    return figure
