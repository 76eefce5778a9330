"""Keep the simulator's state after each step, and turn it into a table."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from microgym.data.arrays import Flags, Floats, Ints
from microgym.data.clock import STEPS_PER_HOUR
from microgym.data.system.layout import Layout
from microgym.data.system.schema import System
from microgym.envs.assembly.model import port_names
from microgym.envs.kernel.tables import LEDGER, State
from microgym.envs.view import Profiles

_Columns = Iterator[tuple[str, Any]]
_KEPT = ("costs", "ports", "nodes", "units", "stored_kwh", "loads", "trades")
_KEPT_OF_CIRCUITS = ("circuits", "buses", "lines")


class Recorder:
    def __init__(
        self, system: System, layout: Layout, state: State, n_steps: int, slots: Ints
    ) -> None:
        """`slots` are the action's entries for the generators' power."""
        self._slots, self._orders = slots, np.zeros((n_steps, len(slots)))
        self._system, self._layout, self._count = system, layout, 0
        self._history = {
            name: np.zeros((n_steps, *getattr(state, name).shape), getattr(state, name).dtype)
            for name in (*_KEPT, *_KEPT_OF_CIRCUITS)
        }
        self._changing = [name for name, history in self._history.items() if history.size]

    def record(self, state: State, action: Floats) -> None:
        for name in self._changing:  # as bytes, because numpy copies records field by field
            self._history[name].view(np.uint8)[self._count] = getattr(state, name).view(np.uint8)
        self._orders[self._count] = action[self._slots]
        self._count += 1

    def steps(
        self,
        state: State,
        actual: Profiles,
        day_ahead: Profiles,
        in_service: Flags,
        times: pd.DatetimeIndex,
    ) -> pd.DataFrame:
        """The table of the steps so far."""
        columns = [
            ("time", times),
            *self._injections(),
            *self._flows(),
            *self._devices(state, day_ahead, in_service),
            *self._grid(state, actual, day_ahead, in_service),
            *self._circuits(),
            *self._money(),
        ]
        table = pd.DataFrame({name: values[: self._count] for name, values in columns})
        return table.rename_axis("step")

    def _named(self, table: str, names: list[str]) -> _Columns:
        return zip(names, self._history[table].T, strict=True)

    def _ports(self) -> dict[str, Any]:
        return dict(self._named("ports", port_names(self._layout)))

    def _injections(self) -> _Columns:
        layout, port = self._layout, self._ports()
        for name, own in self._named("loads", [load.name for load in layout.loads]):
            yield f"{name}.kw", port[name]["power_kw"] - own["demand_kw"]
        for device in (*layout.renewables, *layout.batteries, *layout.generators):
            yield f"{device.name}.kw", port[device.name]["power_kw"]
        if self._system.grid:
            yield "grid.kw", port["grid"]["power_kw"]
        for site in self._system.microgrid:
            for loss in ("unserved", "dumped"):
                yield f"{site.name}.{loss}.kw", port[f"{site.name}.{loss}"]["power_kw"]
        for name, own in self._named("circuits", [each.name for each in layout.circuits]):
            yield f"{name}.losses.kw", -own["losses_kw"]

    def _flows(self) -> _Columns:
        layout = self._layout
        for node, own in zip(layout.nodes, self._history["nodes"].T, strict=True):
            if node.link:
                direction = 1.0 if node.link.between[0] == node.name else -1.0
                yield f"{node.link.name}.flow", direction * own["flow_kw"]
        for site, own in zip(layout.traders, self._history["trades"].T, strict=True):
            yield f"{site.name}.export.flow", own["export_kw"]
            if site is not layout.hub:
                yield f"{site.name}.export.scheduled", own["scheduled_kw"]

    def _devices(self, state: State, day_ahead: Profiles, in_service: Flags) -> _Columns:
        layout, port = self._layout, self._ports()
        yield from self._named("stored_kwh", [f"{each.name}.kwh" for each in layout.batteries])
        for index, load in enumerate(layout.loads):
            yield f"{load.name}.curtailed", port[load.name]["power_kw"]
            yield f"{load.name}.shed", self._history["loads"]["shed_kw"][:, index]
            yield f"{load.name}.forecast", day_ahead.load_kw[index]
        for index, load in enumerate(layout.contracted):
            yield f"{load.name}.reserved", state.reserved_kw[index].repeat(STEPS_PER_HOUR)
            yield f"{load.name}.day_call", state.day_call_kw[index].repeat(STEPS_PER_HOUR)
            yield f"{load.name}.hour_call", state.hour_call_kw[index]
        for plant, forecast_kw in zip(layout.renewables, day_ahead.renewable_kw, strict=True):
            own = port[plant.name]
            yield f"{plant.name}.spilled", own["high_kw"] - own["power_kw"]
            yield f"{plant.name}.forecast", forecast_kw
        for device in (*layout.loads, *layout.batteries, *layout.generators):
            own = port[device.name]
            yield f"{device.name}.balancing", own["power_kw"] - own["set_kw"]
        for index, unit in enumerate(layout.generators):
            on, share = (
                self._history["units"]["on"][:, index],
                (self._orders[:, index].clip(-1, 1) + 1) / 2,
            )
            yield f"{unit.name}.ordered", on * (unit.min_kw + share * (unit.max_kw - unit.min_kw))
            yield f"{unit.name}.on", on.astype(np.int64)
            if unit.outage_rate:
                yield f"{unit.name}.available", in_service[:, index].astype(np.int64)

    def _grid(
        self, state: State, actual: Profiles, day_ahead: Profiles, in_service: Flags
    ) -> _Columns:
        if grid := self._system.grid:
            port = self._ports()["grid"]
            yield "grid.balancing", port["power_kw"] - port["set_kw"]
            yield "grid.nomination", state.nomination_kw.repeat(STEPS_PER_HOUR)
            yield "grid.buy_price", actual.buy_price
            yield "grid.sell_price", actual.sell_price
            yield "grid.buy_forecast", day_ahead.buy_price
            yield "grid.sell_forecast", day_ahead.sell_price
            if grid.outage_rate:
                yield "grid.available", in_service[:, -1].astype(np.int64)

    def _circuits(self) -> _Columns:
        buses, lines = iter(self._history["buses"].T), iter(self._history["lines"].T)
        for circuit, own in zip(self._layout.circuits, self._history["circuits"].T, strict=True):
            yield f"{circuit.name}.diverged", own["diverged"].astype(np.int64)
            unknown = np.where(own["diverged"], np.nan, 0.0)
            for bus in circuit.buses:
                yield f"{circuit.name}.{bus}.pu", next(buses)["voltage_pu"] + unknown
            for line, flow in zip(circuit.network.line, lines, strict=False):
                yield f"{circuit.name}.{line.name}.flow", flow["flow_kw"] + unknown
                if line.limit_kva:
                    yield f"{circuit.name}.{line.name}.kva", flow["loading_kva"] + unknown

    def _money(self) -> _Columns:
        for site in self._system.microgrid:
            node = self._layout.node_of[site.name]
            yield f"{site.name}.account", self._history["nodes"]["account"][:, node]
        for item in LEDGER:
            yield f"cost.{item}", self._history["costs"][item][:, 0]
