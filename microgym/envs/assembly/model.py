"""Fill the simulator's static tables from a scenario."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from microgym.data.arrays import Ints, Records
from microgym.data.series.dataset import Dataset
from microgym.data.system.devices.battery import Device
from microgym.data.system.fields import by_hour
from microgym.data.system.layout import Layout
from microgym.data.system.schema import System
from microgym.data.uncertainty.sampler import Uncertainty
from microgym.envs.assembly.actions import ActionCoder
from microgym.envs.assembly.circuit_tables import circuit_tables
from microgym.envs.assembly.scales import with_scales
from microgym.envs.kernel import tables
from microgym.envs.plan import BalancingRules


def port_names(layout: Layout) -> list[str]:
    devices = (*layout.batteries, *layout.generators, *layout.loads, *layout.renewables)
    return [
        "grid",
        *(device.name for device in devices),
        *(f"{site.name}.export" for site in layout.traders),
        *(f"{node.name}.unserved" for node in layout.nodes),
        *(f"{node.name}.dumped" for node in layout.nodes),
    ]


def build_model(
    system: System,
    layout: Layout,
    coder: ActionCoder,
    rules: BalancingRules,
    dataset: Dataset,
    uncertainty: Uncertainty,
) -> tables.Model:
    port_of = {name: port for port, name in enumerate(port_names(layout))}

    def slots(devices: Sequence[Device], entry: str) -> list[int]:
        return [coder.slot_of.get(f"{device.name}.{entry}", -1) for device in devices]

    def device_table(
        dtype: np.dtype[Any], devices: Sequence[Device], entry: str, **columns: Any
    ) -> Records:
        names = [device.name for device in devices]
        return tables.fill(
            dtype,
            devices,
            node=[layout.node_of[name] for name in names],
            port=[port_of[name] for name in names],
            slot=slots(devices, entry),
            column=[dataset.column_of.get(name) for name in names],
            scale=[dataset.scale_of.get(name) for name in names],
            **columns,
        )

    contract_of = {load.name: index for index, load in enumerate(layout.contracted)}
    ports = np.zeros(len(port_of), tables.PORT)
    ports["node"] = [layout.node_of.get(name.partition(".")[0], 0) for name in port_of]
    for device in (*layout.batteries, *layout.generators, *layout.loads):
        ports["regulation_cost"][port_of[device.name]] = device.regulation_cost
    # A microgrid's loads are next to each other.
    own_loads: list[list[int]] = [[] for _ in layout.nodes]
    for index, load in enumerate(layout.loads):
        own_loads[layout.node_of[load.name]].append(index)
    node_ports = np.zeros(len(ports), tables.TREE_PORT)
    node_ports["port"] = order = np.argsort(ports["node"], kind="stable")
    node_ports["node"] = ports["node"][order]
    first_port = np.searchsorted(node_ports["node"], range(len(layout.nodes) + 1))
    model = tables.Model(
        system=_system_table(system, coder, ports),
        nodes=tables.fill(
            tables.NODE,
            layout.nodes,
            unserved_port=[port_of[f"{node.name}.unserved"] for node in layout.nodes],
            dump_port=[port_of[f"{node.name}.dumped"] for node in layout.nodes],
            first_load=[own[0] if own else 0 for own in own_loads],
            last_load=[own[-1] + 1 if own else 0 for own in own_loads],
            first_port=first_port[:-1],
            last_port=first_port[1:],
        ),
        ports=ports,
        node_ports=node_ports,
        **_tree_tables(layout, ports["node"]),
        default_rule=rules.table({}),
        loads=device_table(
            tables.LOAD,
            layout.loads,
            "curtail",
            unserved_cost=[system.cost_of_losing(load) for load in layout.loads],
            contract=[contract_of.get(load.name, -1) for load in layout.loads],
        ),
        contracts=_contract_table(layout),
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
        observed=np.zeros(0, tables.OBSERVED),
        terms=np.zeros(0, tables.TERM),
        forecasts=uncertainty.forecasts,
        corrector=uncertainty.corrector,
        **circuit_tables(layout, coder, port_of),
    )
    return with_scales(model, system, dataset)


def _tree_tables(layout: Layout, node_of_port: Ints) -> dict[str, Records]:
    adjustable = len(layout.generators) + len(layout.loads)
    counts = [1, len(layout.batteries), adjustable, len(layout.renewables), len(layout.traders)]
    kind = np.repeat(np.arange(len(tables.KINDS)), [*counts, *[len(layout.nodes)] * 2])
    roots = np.array([node.root for node in layout.nodes])
    place = roots[node_of_port] * len(tables.KINDS) + kind
    order = np.argsort(place, kind="stable")
    tree_ports = np.zeros(len(order), tables.TREE_PORT)
    tree_ports["port"], tree_ports["node"] = order, node_of_port[order]
    trees = np.zeros(len(layout.roots), tables.TREE)
    trees["first_node"], trees["last_node"] = layout.roots, [*layout.roots[1:], len(roots)]
    for offset, name in enumerate((*tables.KINDS, "end")):
        first = np.array(layout.roots) * len(tables.KINDS) + offset
        trees[name] = np.searchsorted(place[order], first)
    n_turns = trees["renewables"] - trees["grid"]
    trees["first_turn"], trees["last_turn"] = n_turns.cumsum() - n_turns, n_turns.cumsum()
    return {"trees": trees, "tree_ports": tree_ports}


def _system_table(system: System, coder: ActionCoder, ports: Records) -> Records:
    grid_fields = "import_kw export_kw import_fee deviation_fee deviation_factor charges_deviation"
    return tables.fill(
        tables.SYSTEM,
        [system],
        grid_slot=coder.slot_of.get("grid.power", -1),
        grid_can_fail=bool(system.grid and system.grid.outage_rate),
        charges_regulation=ports["regulation_cost"].any(),
        has_trade_price=system.trade_price is not None,
        trade_price=by_hour(system.trade_price or 0.0),
        **{field: getattr(system.grid, field, 0.0) for field in grid_fields.split()},
    )


def _contract_table(layout: Layout) -> Records:
    contracts = [load.contract for load in layout.contracted]
    costs = ("capacity_cost", "day_notice_cost", "hour_notice_cost", "no_notice_cost")
    return tables.fill(
        tables.CONTRACT,
        contracts,
        load=[index for index, load in enumerate(layout.loads) if load.contract],
        **{cost: [by_hour(getattr(each, cost)) for each in contracts] for cost in costs},
    )
