"""The grid's terms in each step, beside its prices: limits, carbon, and the month of the bill."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from microgym.compiled.decorators import kernel_part, record_type
from microgym.data.arrays import Floats, Records
from microgym.data.series.sources import STEP
from microgym.data.system.schema import Scenario

_SERIES = ("import_kw", "export_kw", "carbon_kg_per_kwh")
# `month_left` counts this step and the later ones of its month. `month_share` is the part of that
# month that is covered. In a trace, both count only the episode's steps.
TERM = record_type(
    [*((name, "f8") for name in (*_SERIES, "surcharge", "month_share")), ("month_left", "i8")]
)


def surcharge(scenario: Scenario, series: Mapping[str, Floats]) -> Floats | float:
    """What a fee that varies and the price of carbon add to `buy`. `series` are by key."""
    carbon = series.get("carbon_kg_per_kwh", scenario.grid and scenario.grid.carbon_kg_per_kwh)
    priced = scenario.carbon_price * carbon if scenario.carbon_price and carbon is not None else 0.0  # type: ignore[operator]
    return series.get("import_fee", 0.0) + priced


def term_table(
    scenario: Scenario, series: Mapping[str, Floats], steps: pd.DatetimeIndex
) -> Records:
    """A row for each step, in which `month_share` is that of the one step. It may have none."""
    if not (scenario.grid and scenario.grid.needs_terms):
        return np.zeros(0, TERM)
    table = np.zeros(len(steps), TERM)
    for name in _SERIES:
        table[name] = series.get(name, getattr(scenario.grid, name) or 0.0)
    table["surcharge"] = surcharge(scenario, series)
    first, last = (each.tz_localize(None).to_period("M") for each in steps[[0, -1]])
    firsts = pd.period_range(first, last + 1).to_timestamp()
    firsts = firsts.tz_localize(steps.tz, np.ones(len(firsts), bool), "shift_forward")
    starts, places = ((firsts - steps[0]) // STEP).to_numpy(), np.arange(len(steps))
    month = np.searchsorted(starts, places, "right") - 1
    table["month_share"], table["month_left"] = (
        1 / np.diff(starts)[month],
        starts[month + 1] - places,
    )
    return table


@kernel_part
def draw_terms(terms: Records, start: int, out: Records) -> None:
    """Copy an episode's rows, and count only its own steps of each month."""
    n_steps = 0
    for step in range(len(out)):
        out[step] = terms[start + step]
        own = out[step]
        own.month_left = min(own.month_left, len(out) - step)
        if step == 0 or out[step - 1].month_left == 1:
            n_steps = own.month_left
        own.month_share *= n_steps
