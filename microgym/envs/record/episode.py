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
    """One run of one policy, as `rollout` returns it.

    Attributes:
        policy: The policy's label.
        day: The first day, as an ISO date.
        seed: The seed of its draws.
        cost: The total cost, in the scenario's currency.
        ledger: The cost breakdown, by item.
        metrics: Energies, the papers' indices, and the policy's own figures.
        steps: A row for each step. The columns that end in ".kw" are signed injections, and sum
            to zero in each row.
        system: The static parameters of the scenario.
        planned: What `mpc` planned on each hour, by that step. Each table has a row for each
            period ahead, under the step at which it ends, with set-points and each store's ".kwh".
        marginal_values: What a further stored kWh was worth to `fitted-value` or `generalist`,
            with a row for each step and a column for each store.
        own_metrics: The names of those metrics that the policy gave.

    Example:
        >>> episode = microgym.rollout(gymnasium.make("microgym/Community-v0"), "idle")
        >>> len(episode.steps), episode.cost == sum(episode.ledger.values())
        (288, True)
    """

    policy: str
    day: str
    seed: int
    cost: float
    ledger: dict[str, float]
    metrics: dict[str, float]
    steps: pd.DataFrame = field(repr=False)
    system: System = field(repr=False)
    planned: dict[int, pd.DataFrame] = field(default_factory=dict, repr=False)
    marginal_values: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    own_metrics: tuple[str, ...] = field(default=(), repr=False)

    def plot(self) -> "Figure":
        """Dispatch by microgrid, state of charge, price, forecasts against actuals, voltages.

        Any `planned` trajectories and `marginal_values` come last.
        """
        from microgym.envs.record.plots import plot_episode  # matplotlib is slow to import

        title = title_of(self.system, self.policy, self.day, self.cost)
        return plot_episode(self.steps, self.system, title, self.planned, self.marginal_values)


def title_of(system: System, policy: str, day: str, cost: float) -> str:
    """The title of an episode's picture."""
    run = ", ".join(filter(None, [system.name, policy, day]))
    return f"{run}: cost {cost:,.2f} {system.currency}"


def summarise(
    policy: str, day: str, seed: int, steps: pd.DataFrame, system: System, layout: Layout
) -> Episode:
    """Add up a table of steps into an episode's ledger and metrics."""
    ledger = {item: float(steps[f"cost.{item}"].sum()) for item in LEDGER}
    metrics = episode_metrics(steps, system, layout) | {"fallbacks": 0}
    return Episode(policy, day, seed, sum(ledger.values()), ledger, metrics, steps, system)
