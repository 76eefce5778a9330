"""The record of an episode."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from microgym.data.clock import STEP_HOURS, STEPS_PER_HOUR
from microgym.data.layout import Layout
from microgym.data.schema import System
from microgym.envs.model import port_names
from microgym.envs.tables import LEDGER, State
from microgym.envs.view import Profiles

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
        """Dispatch by microgrid, state of charge and price."""
        from microgym.envs.plots import plot_episode

        return plot_episode(self)


class Recorder:
    """Keeps the simulator's state after each step."""

    def __init__(self, state: State, n_steps: int) -> None:
        self._count = 0
        self._history = {
            name: np.zeros((n_steps, *getattr(state, name).shape), getattr(state, name).dtype)
            for name in ("costs", "ports", "nodes", "units", "stored_kwh")
        }

    def record(self, state: State) -> None:
        for name, history in self._history.items():
            history[self._count] = getattr(state, name)
        self._count += 1

    def steps(
        self,
        system: System,
        layout: Layout,
        state: State,
        actual: Profiles,
        times: pd.DatetimeIndex,
    ) -> pd.DataFrame:
        """The table of the steps so far."""
        costs, ports, nodes, units, stored_kwh = (
            history[: self._count].T for history in self._history.values()
        )
        port = dict(zip(port_names(layout), ports, strict=True))
        columns = {"time": times[: self._count]}
        details = {}
        for load, demand_kw in zip(layout.loads, actual.load_kw[:, : self._count], strict=True):
            columns[f"{load.name}.kw"] = port[load.name]["power_kw"] - demand_kw
            details[f"{load.name}.curtailed"] = port[load.name]["power_kw"]
        for name in [
            device.name for device in (*layout.renewables, *layout.batteries, *layout.generators)
        ]:
            columns[f"{name}.kw"] = port[name]["power_kw"]
        for plant in layout.renewables:
            details[f"{plant.name}.spilled"] = (
                port[plant.name]["high_kw"] - port[plant.name]["power_kw"]
            )
        for device in (*layout.loads, *layout.batteries, *layout.generators):
            details[f"{device.name}.balancing"] = (
                port[device.name]["power_kw"] - port[device.name]["set_kw"]
            )
        for unit, history in zip(layout.generators, units, strict=True):
            details[f"{unit.name}.on"] = history["on"].astype(np.int64)
        if system.grid:
            columns["grid.kw"] = port["grid"]["power_kw"]
            details["grid.nomination"] = state.nomination_kw.repeat(STEPS_PER_HOUR)[: self._count]
            details["grid.buy_price"] = actual.buy_price[: self._count]
            details["grid.sell_price"] = actual.sell_price[: self._count]
        for site in system.microgrid:
            for loss in ("unserved", "dumped"):
                columns[f"{site.name}.{loss}.kw"] = port[f"{site.name}.{loss}"]["power_kw"]
        for node, history in zip(layout.nodes, nodes, strict=True):
            if node.link:
                direction = 1.0 if node.link.between[0] == node.name else -1.0
                columns[f"{node.link.name}.flow"] = direction * history["flow_kw"]
        for battery, history in zip(layout.batteries, stored_kwh, strict=True):
            columns[f"{battery.name}.kwh"] = history
        ledger = {f"cost.{item}": costs[0][item] for item in LEDGER}
        return pd.DataFrame(columns | details | ledger).rename_axis("step")


def summarise(
    policy: str, day: str, seed: int, steps: pd.DataFrame, system: System, layout: Layout
) -> Episode:
    def energy_kwh(ending: str) -> float:
        chosen = [name for name in steps if name.endswith(ending)]
        return abs(float(steps[chosen].to_numpy().sum())) * STEP_HOURS

    served_kw = steps[[f"{load.name}.kw" for load in layout.loads]].to_numpy()
    grid_kw = steps["grid.kw"].to_numpy() if system.grid else np.zeros(1)
    ledger = {item: float(steps[f"cost.{item}"].sum()) for item in LEDGER}
    metrics = {
        "demand_kwh": energy_kwh(".curtailed") - float(served_kw.sum()) * STEP_HOURS,
        "curtailed_kwh": energy_kwh(".curtailed"),
        "unserved_kwh": energy_kwh(".unserved.kw"),
        "spilled_kwh": energy_kwh(".spilled"),
        "dumped_kwh": energy_kwh(".dumped.kw"),
        "import_kwh": float(np.maximum(grid_kw, 0).sum()) * STEP_HOURS,
        "export_kwh": float(np.maximum(-grid_kw, 0).sum()) * STEP_HOURS,
        "fallbacks": 0,
    }
    return Episode(policy, day, seed, sum(ledger.values()), ledger, metrics, steps, system)
