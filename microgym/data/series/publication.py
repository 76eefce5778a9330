"""Prices that are forecast until they are published, at some hour of the day before."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from microgym.compiled.decorators import kernel_part, record_type
from microgym.data.arrays import Floats, Records

# For the buying and the selling price in one step. In the data, `price` is the forecast that stands
# before publication, and in a trace the published one. As that step starts, the prices of all
# steps before `until` are published.
PUBLICATION = record_type([("price", "f8", (2,)), ("until", "i8", (2,))])


def publication_table(
    clocks: Sequence[str | None], early: Floats, steps: pd.DatetimeIndex
) -> Records:
    """A row for each step, from each price's hour if it has one, and its `early` forecast."""
    table, local = np.zeros(len(steps), PUBLICATION), steps.tz_localize(None)
    table["price"], table["until"], days = early, len(steps), local.normalize()
    for column, clock in enumerate(clocks):
        if clock:
            last = (local - pd.Timedelta(f"{clock}:00")).normalize() + pd.Timedelta(days=1)
            table["until"][:, column] = days.searchsorted(last, "right")
    return table


@kernel_part
def withhold(
    table: Records, start: int, n_steps: int, day_ahead: Floats, smoothed: Floats, out: Records
) -> None:
    """Move an episode's published prices to `out`, and put their forecasts in their place."""
    for step in range(len(out)):
        row = table[start + min(step, n_steps - 1)]
        for column in range(2):
            out[step].price[column] = day_ahead[step, column]
            out[step].until[column] = min(row.until[column] - start, len(out))
            day_ahead[step, column] = smoothed[step, column] = row.price[column]


@kernel_part
def disclose(rows: Records, now: int, day_ahead: Floats, smoothed: Floats) -> None:
    """Put back the prices that are published as this step starts."""
    for column in range(2 * (len(rows) > 0)):
        for step in range(rows[now - 1].until[column] if now else 0, rows[now].until[column]):
            day_ahead[step, column] = smoothed[step, column] = rows[step].price[column]
