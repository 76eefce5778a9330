"""Each paper's own measures of its system, which stand beside the score on the paper track."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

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

    def of(self, results: Sequence[Result], episode_days: int) -> float:
        """Its value, from the episodes in which it is defined."""
        values = np.array([self.of_episode(each) for each in results])
        values = values[~np.isnan(values)] / (episode_days if self.is_total else 1)
        return float(self.summary(values)) if len(values) else math.nan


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
    Measure("sd", "SD over days", 2, _cost, True, np.std),
    Measure("cvar", "CVaR 95% over days", 2, _cost, True, lambda costs: cvar(costs, _WANG_TAIL)),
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
