"""The record of an episode."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import pandas as pd

from microgym.data.system.layout import Layout
from microgym.data.system.schema import System
from microgym.envs.kernel.tables import LEDGER
from microgym.envs.record.metrics import episode_metrics

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Episode:
    """One run of one policy.

    `steps` has a row per step. Its columns that end in ".kw" are signed injections, and sum to
    zero in each row.
    """

    policy: str
    day: str
    seed: int
    cost: float
    ledger: dict[str, float]
    metrics: dict[str, float]
    steps: pd.DataFrame = field(repr=False)
    system: System = field(repr=False)

    def plot(self) -> "Figure":
        """Dispatch by microgrid, state of charge, price, forecasts against actuals, voltages."""
        from microgym.envs.record.plots import plot_episode

        return plot_episode(self)


def summarise(
    policy: str, day: str, seed: int, steps: pd.DataFrame, system: System, layout: Layout
) -> Episode:
    ledger = {item: float(steps[f"cost.{item}"].sum()) for item in LEDGER}
    metrics = episode_metrics(steps, system, layout) | {"fallbacks": 0}
    return Episode(policy, day, seed, sum(ledger.values()), ledger, metrics, steps, system)
