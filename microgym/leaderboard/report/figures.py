"""Figures for a paper, at the width of a journal's column. Each is saved with its numbers."""

import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from microgym.data.clock import STEP_HOURS
from microgym.data.files import write_atomically
from microgym.envs.record import plots
from microgym.envs.record.episode import Episode
from microgym.leaderboard.report.tables import to_csv

FORMATS = ("pdf", "svg")
_COLUMN_INCHES, _PAGE_INCHES = 3.5, 7.16  # of IEEE's two-column journals
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
# Publishers refuse Type 3 fonts. The salt makes equal figures equal files.
_STYLE: dict[Any, Any] = plots.STYLE | {"font.size": 7, "pdf.fonttype": 42, "svg.hashsalt": "0"}
_styled = matplotlib.rc_context(_STYLE)


def _panels(
    n_rows: int, row_inches: float, n_columns: int = 1, **shared: Any
) -> tuple[Figure, Any]:
    size = _COLUMN_INCHES if n_columns == 1 else _PAGE_INCHES, 0.4 + n_rows * row_inches
    figure = Figure(size, layout="constrained")
    panels = figure.subplots(n_rows, n_columns, squeeze=False, **shared)
    for panel in panels.flat:
        panel.grid(alpha=0.25)
        panel.set_axisbelow(True)
    return figure, panels


@_styled
def save(
    folder: Path, name: str, numbers: pd.DataFrame, figure: Figure, formats: Iterable[str]
) -> None:
    """Write a figure, and its numbers as CSV."""
    write_atomically(folder / f"{name}.csv", to_csv(numbers))
    for ending in formats:
        undated = {"CreationDate" if ending == "pdf" else "Date": None}
        figure.savefig(contents := io.BytesIO(), format=ending, metadata=undated)
        write_atomically(folder / f"{name}.{ending}", contents.getvalue())


@_styled
def differences(table: pd.DataFrame, title: str, unit: str) -> Figure:
    """A bar for each row, with any interval. The table's first column names them."""
    names, values, key = table.iloc[:, 0], table["difference"], table.columns[0]
    figure, ((panel,),) = _panels(1, 1.7)
    places, margins = np.arange(len(table)), table.get("high", values) - values
    colours = [_COLOURS[value > 0] for value in values.tolist()]
    panel.bar(
        places,
        values,
        color=colours,
        yerr=margins if "high" in table else None,
        error_kw={"lw": 0.7},
    )
    every = 1 if key == "item" else -(-len(table) // 8)
    slanted: dict[str, Any] = (
        {} if key == "hour" else {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    )
    panel.set_xticks(places[::every], names[::every].astype(str), **slanted)
    panel.axhline(0, color="black", lw=0.5)
    panel.set(title=title, ylabel=unit, xlabel="hour of the day" * (key == "hour"))
    return figure


@_styled
def side_by_side(episodes: Sequence[Episode]) -> Figure:
    """Each one's dispatch and stored energy, with what its policy planned or valued."""
    steps, system = episodes[0].steps, episodes[0].system
    rows = ["dispatch"] + ["stored"] * bool(len(steps.filter(regex=plots.STORED).columns))
    rows += ["values"] * any(len(each.marginal_values.columns) for each in episodes)
    rows += ["price"] * ("grid.buy_price" in steps)
    figure, panels = _panels(len(rows), 1.15, len(episodes), sharex=True, sharey="row")
    edges = np.arange(1 + len(steps), dtype=float) * STEP_HOURS
    for column, each in zip(panels.T, episodes, strict=True):
        own: dict[str, Axes] = dict(zip(rows, column, strict=True))
        sites = list(system.microgrid)
        plots.draw_dispatch(own["dispatch"], edges, each.steps, system, "power", sites)
        if "stored" in own:
            plots.draw_stored(own["stored"], each.steps, each.planned)
        if "values" in own:
            plots.draw_values(own["values"], each.marginal_values, system.currency)
        if "price" in own:
            own["price"].stairs(each.steps["grid.buy_price"], edges, baseline=None, color="black")
            own["price"].set_ylabel(f"buying price\n{system.currency}/kWh")
        column[0].set_title(f"{each.policy}, {each.day}: {each.cost:,.2f} {system.currency}")
        column[-1].set(
            xlabel="hours from midnight", xlim=edges[[0, -1]], xticks=np.linspace(0, edges[-1], 5)
        )
    for row in panels:
        row[-1].set_ylabel("")
        found = {
            name: mark
            for e in row
            for mark, name in zip(*e.get_legend_handles_labels(), strict=True)
        }
        if found:
            row[-1].legend(
                found.values(),
                found,
                loc="center left",
                bbox_to_anchor=(1, 0.5),
                frameon=False,
                labelspacing=0.2,
            )
    return figure


@_styled
def sweep(table: pd.DataFrame) -> Figure:
    """A panel for each curve. A band is the interval of the change from the first value."""
    curves, policies = table.groupby(["curve", "key"], sort=False), [*table["policy"].unique()]
    figure, panels = _panels(
        curves.ngroups, 1.9, sharey=table["curve"].str.partition(" [")[0].nunique() == 1
    )
    for panel, ((curve, key), rows) in zip(panels[:, 0], curves, strict=True):
        lines = {}
        for policy, own in rows.sort_values("value").groupby("policy"):
            colour = _COLOURS[policies.index(policy) % len(_COLOURS)]
            lines[policy] = panel.plot(own["value"], own["cost"], "o-", c=colour, lw=1, ms=2.5)[0]
            ends = (own["cost"] + own[end] - own["change"] for end in ("change_low", "change_high"))
            panel.fill_between(own["value"], *ends, color=colour, alpha=0.15, lw=0)
        panel.set(title=curve, xlabel=key, ylabel=f"{rows['currency'].iloc[0]} a day")
        panel.legend(lines.values(), lines, frameon=False)
    return figure
