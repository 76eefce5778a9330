"""The grid's terms in each step, beside its prices: limits, carbon, and the month of the bill."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from microgym.compiled.decorators import kernel_part, record_type
from microgym.data.arrays import Floats, Records
from microgym.data.clock import STEP_MINUTES
from microgym.data.errors import InputError
from microgym.data.series.sources import STEP
from microgym.data.series.timeline import Timeline
from microgym.data.system.devices.grid import Grid
from microgym.data.system.schema import Scenario, components

_SERIES = ("import_kw", "export_kw", "carbon_kg_per_kwh")
HASHED = (*_SERIES, "surcharge", "month_share", "month_left")  # the rest follows from the keys
# `month_left` counts this step and the later ones of its month. `window` is its place among the
# grid's `peak_costs`, and `month_share` the part of that window's month that is covered. In a
# trace, both count only the episode's steps.
TERM = record_type(
    [
        *((name, "f8") for name in (*_SERIES, "surcharge", "peak_cost", "month_share")),
        *((name, "i8") for name in ("month_left", "window")),
    ]
)


def surcharge(scenario: Scenario, series: Mapping[str, Floats]) -> Floats | float:
    """What a fee that varies and the price of carbon add to `buy`. `series` are by key."""
    carbon = series.get("carbon_kg_per_kwh", scenario.grid and scenario.grid.carbon_kg_per_kwh)
    priced = scenario.carbon_price * carbon if scenario.carbon_price and carbon is not None else 0.0  # type: ignore[operator]
    return series.get("import_fee", 0.0) + priced


def term_table(scenario: Scenario, series: Mapping[str, Floats], timeline: Timeline) -> Records:
    """A row for each step, in which `month_share` is that of the one step. It may have none."""
    if not ((grid := scenario.grid) and grid.needs_terms):
        return np.zeros(0, TERM)
    table = np.zeros(len(timeline.steps), TERM)
    for name in (*_SERIES, "peak_cost"):
        table[name] = series.get(name, getattr(grid, name) or 0.0)
    table["surcharge"] = surcharge(scenario, series)
    starts = timeline.months()
    places = np.arange(starts[0], starts[-1])  # of whole months, also beyond the data
    month, window = np.searchsorted(starts, places, "right") - 1, np.zeros_like(places)
    if isinstance(grid.peak_cost, str):
        own, times = scenario.series[grid.peak_cost], timeline.steps[0] + places * STEP
        costs = components(scenario.system(), Grid)[0].peak_costs
        window = np.searchsorted(costs, own.factor * own.values_at(pd.DatetimeIndex(times)))
        if (places[1:][np.diff(window) != 0] % (grid.peak_minutes // STEP_MINUTES)).any():
            raise InputError(
                f"grid: peak_cost: the series {grid.peak_cost!r} changes within a block of "
                f"{grid.peak_minutes} minutes; move its periods' times, or change peak_minutes"
            )
    group, inside = month + len(starts) * window, slice(-starts[0], len(table) - starts[0])
    table["month_share"], table["window"] = 1 / np.bincount(group)[group[inside]], window[inside]
    table["month_left"] = (starts[month + 1] - places)[inside]
    return table


@kernel_part
def draw_terms(terms: Records, start: int, n_steps: int, out: Records) -> None:
    """Copy an episode's rows, and count only its own steps of each month and window."""
    first = n_windows = 0
    for step in range(len(out)):
        out[step] = terms[start + min(step, n_steps - 1)]
        own = out[step]
        own.month_left = min(own.month_left, n_steps - step)
        n_windows = max(n_windows, own.window + 1)
        if own.month_left == 1:
            for window in range(n_windows):
                count = 0
                for each in out[first : step + 1]:
                    count += each.window == window
                for each in out[first : step + 1]:
                    each.month_share *= count if each.window == window else 1
            first = step + 1
