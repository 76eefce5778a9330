"""Each paper's own measures of its system, which stand beside the score on the paper track."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from microgym.data.arrays import Floats
from microgym.leaderboard.report.intervals import cvar
from microgym.leaderboard.store.records import PAPER, Result

_EQ_47_ITEMS = ("start_stop", "fuel", "maintenance", "grid", "wear", "demand_response")
_WANG_TAIL = 0.05


class Measure(NamedTuple):
    """One figure of a policy's episodes."""

    column: str
    header: str
    decimals: int
    of_episode: Callable[[Result], float]
    is_total: bool = False  # over the episode, and so given a day
    summary: Callable[[Floats], float] = np.mean
    is_within_days: bool = False  # it then needs several draws of each day

    def of(self, results: Sequence[Result], episode_days: float) -> float:
        """Its value, from the episodes in which it is defined."""
        values = np.array([self.of_episode(each) for each in results])
        values = _without_seasons(values, results) if self.is_within_days else values
        values = values[~np.isnan(values)] / (episode_days if self.is_total else 1)
        return float(self.summary(values)) if len(values) else math.nan


def _without_seasons(values: Floats, results: Sequence[Result]) -> Floats:
    """The overall mean, plus each draw's distance from the mean of its own day and training run."""
    days = pd.Series(values).groupby([f"{each.hash} {each.day}" for each in results])
    n_draws = days.transform("size").to_numpy()
    # A day's own mean lies nearer to its draws than the true one does: Bessel's correction.
    factor = np.sqrt(n_draws / np.where(n_draws > 1, n_draws - 1, np.nan))
    moved: Floats = values.mean() + factor * (values - days.transform("mean").to_numpy())
    return moved


def _metric(name: str, factor: float = 1.0) -> Callable[[Result], float]:
    return lambda result: factor * result.metrics.get(name, math.nan)


def _cost(result: Result) -> float:
    return math.nan if result.cost is None else result.cost


def _eq_47(result: Result) -> float:
    return sum(result.ledger.get(item, 0.0) for item in _EQ_47_ITEMS)


def _voltage_percent(result: Result) -> float:
    ends_pu = [result.metrics.get(f"{end}_voltage_pu", math.nan) for end in ("min", "max")]
    return float(100 * np.abs(np.array(ends_pu) - 1).max())


_WANG = (  # the mean is the table's cost
    Measure("sd", "SD within a day", 2, _cost, True, np.std, True),
    Measure("cvar", "CVaR 95% within a day", 2, _cost, True, partial(cvar, share=_WANG_TAIL), True),
)
_DU = (
    Measure("ebr_percent", "EBR %", 1, _metric("ordered_ebr", 100)),
    Measure(
        "lowest_ebr_percent", "lowest hour", 1, _metric("lowest_ordered_ebr", 100), summary=np.min
    ),
)
_XU = (
    Measure("off_schedule_kwh", "off schedule kWh", 2, _metric("off_schedule_kwh"), True),
    Measure("voltage_percent", "voltage off %", 2, _voltage_percent, summary=np.max),
)
_LEI = tuple(
    Measure(name, f"{name.upper()} in 0.0001", decimals, _metric(name, 1e4))
    for name, decimals in (("fopp", 0), ("lnsp", 1), ("pnup", 2))
)
_FAN = (
    Measure("cost", "eq. 47", 2, _eq_47, True),
    Measure("generator_fpar", "unit FPAR", 0, _metric("generator_fpar"), True),
    Measure("generator_aapr_kw", "unit AAPR", 0, _metric("generator_aapr_kw"), True),
    Measure("grid_fpar", "tie FPAR", 0, _metric("grid_fpar"), True),
    Measure("grid_aapr_kw", "tie AAPR", 0, _metric("grid_aapr_kw"), True),
)
_OF_SCENARIO = {
    "community": _WANG,
    "islanded": _DU,
    "dc-cluster": _XU,
    "dc-cluster-30": _XU,
    "reserve": _LEI,
    "demand-response": _FAN,
    "demand-response-33": _FAN,
}


def measures_of(scenario: str, track: str) -> dict[str, Measure]:
    """The measures that a task shows, by their column in the table of scores."""
    own = _OF_SCENARIO.get(scenario, ()) if track == PAPER else ()
    return {f"paper_{each.column}": each for each in own}
