"""Keep the simulator's state after each step, and turn it into a table."""

from typing import Any

import numpy as np
import pandas as pd

from microgym.data.arrays import Floats
from microgym.data.system.devices import KINDS, Kind
from microgym.data.system.devices.base import Regulating
from microgym.data.system.layout import Layout
from microgym.data.system.schema import System, components
from microgym.data.uncertainty.traces import Trace
from microgym.envs.kernel.hooks import Columns, History, kinds
from microgym.envs.kernel.tables import LEDGER, Model, State

_KEPT = ("costs", "ports", "nodes", "trades", "circuits", "buses", "lines")


def _tables(state: State, action: Floats) -> dict[str, Any]:
    kept = {name: getattr(state, name) for name in _KEPT}
    return kept | {"action": action, **state.devices._asdict()}


class Recorder:
    """The steps of one episode, as far as it has run."""

    def __init__(
        self, system: System, layout: Layout, model: Model, state: State, action: Floats
    ) -> None:
        self._system, self._layout, self._model, self._count = system, layout, model, 0
        n_steps, tables = state.hour_call_kw.shape[1], _tables(state, action).items()
        self._history = {name: np.zeros((n_steps, len(now)), now.dtype) for name, now in tables}

    def record(self, state: State, action: Floats) -> None:
        """Keep the step that has just run."""
        for name, now in _tables(state, action).items():
            if now.nbytes:  # as bytes, because numpy copies records field by field
                self._history[name].view(np.uint8)[self._count] = now.view(np.uint8)
        self._count += 1

    def steps(self, state: State, trace: Trace, times: pd.DatetimeIndex) -> pd.DataFrame:
        """The table of the steps so far."""
        histories = {kind: self._histories(kind, state, trace) for kind in KINDS}
        columns = [
            ("time", times),
            *self._injections([each for own in histories.values() for each in own]),
            *self._flows(),
            *self._devices(histories),
            *self._circuits(),
            *self._money(),
        ]
        table = pd.DataFrame({name: values[: self._count] for name, values in columns})
        return table.rename_axis("step")

    def _histories(self, kind: Kind, state: State, trace: Trace) -> list[History]:
        ports, actions = self._history["ports"].T, self._history["action"].T
        rows, states = getattr(self._model.devices, kind.plural), self._history[kind.plural].T
        return [
            History(device, row, own, ports[row["port"]], actions[row["slot"]], state, trace)
            for device, row, own in zip(components(self._system, kind), rows, states, strict=False)
        ]

    def _injections(self, histories: list[History]) -> Columns:
        for each in histories:
            own = kinds()[type(each.device)].injection_kw
            yield f"{each.device.name}.kw", own(each) if own else each.port["power_kw"]
        power_kw = self._history["ports"]["power_kw"].T
        for site in self._system.microgrid:
            node = self._model.nodes[self._layout.node_of[site.name]]
            yield f"{site.name}.unserved.kw", power_kw[node["unserved_port"]]
            yield f"{site.name}.dumped.kw", power_kw[node["dump_port"]]
        for circuit, own in zip(self._layout.circuits, self._history["circuits"].T, strict=True):
            yield f"{circuit.name}.losses.kw", -own["losses_kw"]

    def _flows(self) -> Columns:
        layout = self._layout
        for node, own in zip(layout.nodes, self._history["nodes"].T, strict=True):
            if node.link:
                direction = 1.0 if node.link.between[0] == node.name else -1.0
                yield f"{node.link.name}.flow", direction * own["flow_kw"]
        if self._system.grid and self._system.grid.has_meters:
            for node, own in zip(layout.on_grid, self._history["nodes"].T, strict=False):
                yield f"{node.name}.metered", own["metered_kw"]
        for site, own in zip(layout.traders, self._history["trades"].T, strict=True):
            yield f"{site.name}.export.flow", own["export_kw"]
            if site is not layout.hub:
                yield f"{site.name}.export.scheduled", own["scheduled_kw"]

    def _devices(self, histories: dict[Kind, list[History]]) -> Columns:
        for kind, part in kinds().items():
            yield from part.energy_columns(histories[kind]) if part.energy_columns else ()
        for kind in (kind for kind in KINDS if issubclass(kind, Regulating)):
            for each in histories[kind]:
                yield f"{each.device.name}.balancing", each.port["power_kw"] - each.port["set_kw"]
        for kind, part in kinds().items():
            yield from part.status_columns(histories[kind]) if part.status_columns else ()

    def _circuits(self) -> Columns:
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

    def _money(self) -> Columns:
        for site in self._system.microgrid:
            node = self._layout.node_of[site.name]
            yield f"{site.name}.account", self._history["nodes"]["account"][:, node]
        yield from zip((f"cost.{item}" for item in LEDGER), self._history["costs"].T, strict=True)
