"""Fill the simulator's static tables from a scenario."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from microgym.data.arrays import Records
from microgym.data.clock import STEP_HOURS
from microgym.data.dataset import BUY, Dataset
from microgym.data.devices import Device
from microgym.data.layout import Layout
from microgym.data.schema import System
from microgym.data.uncertainty import Uncertainty
from microgym.envs import tables
from microgym.envs.actions import ActionCoder


def port_names(layout: Layout) -> list[str]:
    devices = (*layout.batteries, *layout.generators, *layout.loads, *layout.renewables)
    return [
        "grid",
        *(device.name for device in devices),
        *(f"{node.name}.unserved" for node in layout.nodes),
        *(f"{node.name}.dumped" for node in layout.nodes),
    ]


def _table(dtype: np.dtype[Any], rows: Sequence[object], **columns: Any) -> Records:
    """A record for each row: the given columns, and the rows' attributes for all others."""
    table = np.zeros(len(rows), dtype)
    for field in dtype.names or ():
        table[field] = columns[field] if field in columns else [getattr(row, field) for row in rows]
    return table


def build_model(
    system: System, layout: Layout, coder: ActionCoder, dataset: Dataset, uncertainty: Uncertainty
) -> tables.Model:
    port_of = {name: port for port, name in enumerate(port_names(layout))}

    def slots(devices: Sequence[Device], entry: str) -> list[int]:
        return [coder.slot_of.get(f"{device.name}.{entry}", -1) for device in devices]

    def device_table(
        dtype: np.dtype[Any], devices: Sequence[Device], entry: str, **columns: Any
    ) -> Records:
        names = [device.name for device in devices]
        return _table(
            dtype,
            devices,
            node=[layout.node_of[name] for name in names],
            port=[port_of[name] for name in names],
            slot=slots(devices, entry),
            column=[dataset.column_of.get(name) for name in names],
            scale=[dataset.scale_of.get(name) for name in names],
            **columns,
        )

    grid_fields = ("import_kw", "export_kw", "import_fee", "deviation_fee")
    grid = {field: getattr(system.grid, field, 0.0) for field in grid_fields}
    ports = np.zeros(len(port_of), tables.PORT)
    ports["node"] = [layout.node_of.get(name.partition(".")[0], 0) for name in port_of]
    for device in (*layout.batteries, *layout.generators, *layout.loads):
        ports["regulation_cost"][port_of[device.name]] = device.regulation_cost
    model = tables.Model(
        system=_table(
            tables.SYSTEM, [system], grid_slot=coder.slot_of.get("grid.power", -1), **grid
        ),
        nodes=_table(
            tables.NODE,
            layout.nodes,
            unserved_port=[port_of[f"{node.name}.unserved"] for node in layout.nodes],
            dump_port=[port_of[f"{node.name}.dumped"] for node in layout.nodes],
        ),
        ports=ports,
        loads=device_table(tables.LOAD, layout.loads, "curtail"),
        renewables=device_table(tables.RENEWABLE, layout.renewables, "spill"),
        batteries=device_table(tables.BATTERY, layout.batteries, "power"),
        generators=device_table(
            tables.GENERATOR,
            layout.generators,
            "power",
            on_slot=slots(layout.generators, "on"),
            by_merit=np.argsort([unit.full_load_cost for unit in layout.generators], kind="stable"),
        ),
        scales=np.zeros(1, tables.SCALES),
        node_scales=np.zeros(len(layout.nodes), tables.NODE_SCALE),
        forecasts=uncertainty.forecasts,
        corrector=uncertainty.corrector,
    )
    _fit_scales(model, system, dataset)
    return model


def _fit_scales(model: tables.Model, system: System, dataset: Dataset) -> None:
    peaks = dataset.typical.max(axis=(0, 1))
    sizes_kw = np.zeros((2, len(model.nodes)))
    for size_kw, devices in zip(sizes_kw, (model.loads, model.renewables), strict=True):
        np.add.at(size_kw, devices["node"], devices["scale"] * peaks[devices["column"]])
        model.node_scales["observed"][devices["node"]] = True
    model.node_scales["power_kw"] = np.where(sizes_kw.any(axis=0), sizes_kw.max(axis=0), 1.0)

    costs = model.generators["full_load_cost"]
    fallback_price = costs.mean() if costs.any() else system.unserved_cost / 20
    centre, spread = fallback_price, 0.0
    if system.grid:
        prices = dataset.typical[..., BUY] + system.grid.import_fee
        low, centre, high = np.quantile(prices, [0.1, 0.5, 0.9])
        spread = (high - low) / 2
    spread = max(spread, abs(centre) / 2) or fallback_price
    flexible_kw = model.batteries["power_kw"].sum() + model.generators["max_kw"].sum()
    scales = model.scales[0]
    scales["price_centre"], scales["price_spread"] = centre, spread
    scales["fallback_price"] = fallback_price
    # So that a step's reward is near 1 when all that is flexible answers an unusual price.
    scales["cost_per_step"] = spread * (flexible_kw or sizes_kw.sum() or 1.0) * STEP_HOURS
