"""The arrays that the compiled simulator works on: a static model and a mutable state.

Every adjustable injection is a *port*. Ports come in this order: the grid, the devices by their
role, the exchange's traders (their imports), then each microgrid's unserved load and its dumped
power. A load's port is its curtailment. The balancing rule covers the ports before any that spills.

Microgrids that links join are a *tree*. Each tree is balanced by itself.
"""

from collections import namedtuple
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from microgym.compiled.decorators import Unsigned, record_type
from microgym.data.arrays import Floats, Ints, Records
from microgym.data.clock import STEPS_PER_HOUR
from microgym.data.system.devices import BY_ROLE
from microgym.data.uncertainty.intraday import Corrector

LEDGER = (
    "grid",
    "deviation",
    "fuel",
    "start_stop",
    "maintenance",
    "regulation",
    "wear",
    "demand_response",
    "unserved",
    "spill",
    "network",
    "storage_end",
    "standing",
    "peak",
    "carbon",
    "shortfall",
    "ramp",
)
# Each item's place among a step's costs, as in `ITEM.fuel`.
Item = namedtuple("Item", LEDGER)  # type: ignore[misc]
ITEM: Any = Item._make(range(len(LEDGER)))
# Something for each kind of device, as in `model.devices.generators`.
ByKind = namedtuple("ByKind", [kind.plural for kind in BY_ROLE])  # type: ignore[misc]

GRID_PORT = 0
UP, DOWN = 0, 1


def record(
    floats: str = "",
    ints: str = "",
    places: str = "",
    flags: str = "",
    complexes: str = "",
    hourly: str = "",
) -> np.dtype[Any]:
    """A record type, from the names of its fields of each type.

    `places` are unsigned indices, which compiled code need not test for being negative.
    """
    kinds = [(complexes, "c16"), (floats, "f8"), (hourly, "(24,)f8")]
    kinds += [(ints, "i8"), (places, Unsigned), (flags, "?")]
    return record_type([(name, kind) for names, kind in kinds for name in names.split()])


def fill(dtype: np.dtype[Any], rows: Sequence[object], **columns: Any) -> Records:
    """A record for each row: the given columns, and the rows' attributes for all others."""
    table = np.zeros(len(rows), dtype)
    for field in dtype.names or () if rows else ():
        table[field] = columns[field] if field in columns else [getattr(row, field) for row in rows]
    return table


# Fields named like an attribute of the system or of a device are copied from it.
SYSTEM = record(
    floats="dearest_loss spill_cost carbon_price",
    hourly="trade_price",
    ints="microgrids_seen trade_seen",  # where their entries of an observation start
    places="n_sources n_controlled n_leads decision_steps",
    flags="has_grid has_trade_price charges_regulation",
)
NODE = record(
    floats="limit_kw",
    ints="parent",
    places="root unserved_port dump_port first_load last_load first_port last_port",
)
# A tree owns a run of the nodes, of the turns of the balancing rule, and of `tree_ports`. In the
# last, each group of ports starts at its field, and stops where the next group starts.
GROUPS = ("grid", "storage", "generation", "curtailment", "spill", "traders", "unserved", "dumped")
TREE = record(places=f"first_node last_node first_turn last_turn {' '.join(GROUPS)} end")
CONTRACT = record(
    floats="min_kw max_kw",
    hourly="open_hours capacity_cost day_notice_cost hour_notice_cost no_notice_cost",
    ints="max_hours",
    places="load",
)
PORT = record(floats="regulation_cost", places="node")
TREE_PORT = record(places="port node")
TRADER = record(floats="limit_kw", ints="slot", places="node port bus tree")
# Each circuit owns a run of the buses, lines and taps, from `first_` up to `last_`.
CIRCUIT = record(
    floats="root_pu min_pu max_pu limit_cost drop_cost overload_cost",
    places="node first_bus last_bus first_line last_line first_tap last_tap",
    flags="is_dc",
)
# On a feeder, the line to its parent. On the DC network, all its edges in parallel.
BUS = record(complexes="impedance", places="parent first_tap last_tap")
LINE = record(floats="limit_kva edge_share", places="first second edge")
TAP = record(complexes="conjugate_share", places="port")  # kW - j kvar per kW of the port
# The DC network, eliminated bus by bus; see `elimination.py`.
EDGE = record(floats="share", places="bus other")
TRIANGLE = record(floats="share", places="edge back onward")
# What observations and rewards are measured against; fitted on training days.
SCALES = record(floats="price_centre price_spread fallback_price cost_per_step")
# A microgrid that has loads or plants. Its net load, over its size, is a sum of terms.
OBSERVED = record(floats="per_kw", places="node first_term last_term")
TERM = record(floats="weight", places="column")
LEADS_AT_ONCE = 5  # of the observed forecasts; observation.py spells out all five


class Model(NamedTuple):
    """The static tables of a system, which all its episodes share."""

    system: Records  # (1,) SYSTEM
    nodes: Records  # NODE; a node comes after its parent
    ports: Records  # PORT
    trees: Records  # TREE
    tree_ports: Records  # (ports,) TREE_PORT
    node_ports: Records  # (ports,) TREE_PORT, node by node
    default_rule: Records  # like `State.rule`
    devices: Any  # ByKind: the RECORD of each device
    contracts: Records
    traders: Records  # the exchange's members, then its hub
    circuits: Records  # the DC network, if any, is the last
    buses: Records  # a bus comes after its parent
    lines: Records
    taps: Records
    edges: Records
    triangles: Records
    scales: Records  # (1,) SCALES
    observed: Records
    terms: Records
    leads: Ints  # in steps; the last is repeated up to a multiple of LEADS_AT_ONCE
    other_columns: Ints  # of `layout.other_series`, among the series
    forecasts: Records  # (series,) day_ahead.FORECAST
    corrector: Corrector


CLOCK = record(
    floats="buy_price sell_price deviation_price cost shaped_reward",
    ints="n_steps",
    places="step",
    flags="grid_available keeps_accounts has_tripped",
)
# `low_kw` to `high_kw` is what the device can do in this step, and `set_kw` is the nearest in that
# range to `asked_kw`. `terminal_kw` is what reaches its bus of a feeder.
PORT_STATE = record(floats="power_kw asked_kw set_kw low_kw high_kw terminal_kw")
# A port's part in one stage of balancing; see `sharing.py`.
MOVE = record(
    floats="weight least_kw most_kw level_kw share", places="port node next leader", flags="is_free"
)
# `saving` is its part of the shaped reward, in money, and `credit` its devices' addition to that.
# `flow_kw` goes to the parent. `stuck_kw` is the surplus, or if negative the shortage, that the
# link cannot carry. The fields after these are scratch.
NODE_STATE = record(
    floats="account saving credit load_kw renewable_kw losses_kw metered_kw net_kw flow_kw "
    "stuck_kw room_kw",
    places="first_move last_move",
)
# `able_kw` is as much of the schedule as the member can deliver or use.
TRADE_STATE = record(floats="scheduled_kw able_kw export_kw current")
CIRCUIT_STATE = record(
    floats="losses_kw lowest_pu highest_pu charge_per_hour", flags="diverged started_flat"
)
# A feeder's bus has the current to its parent; `gathered` from its children is zero between sweeps.
# A DC bus has its voltage's rise over the hub's, and the current `given` to it by members and by
# the buses removed before it.
BUS_STATE = record(complexes="voltage current gathered", floats="voltage_pu rise_pu given")
LINE_STATE = record(floats="flow_kw loading_kva")
# The rule lists a tree's ports in the order of their turns.
RESPONSE = record(floats="share band_kw", ints="rank", places="port node")


class State(NamedTuple):
    """All that changes within one episode."""

    clock: Records  # (1,) CLOCK
    costs: Floats  # (LEDGER,) of the last step
    ports: Records  # PORT_STATE
    nodes: Records  # NODE_STATE
    devices: Any  # ByKind: the STATE of each device
    trades: Records  # (traders,) TRADE_STATE
    circuits: Records  # CIRCUIT_STATE
    buses: Records  # BUS_STATE
    lines: Records  # LINE_STATE
    moves: Records  # MOVE, scratch; the first is no move
    edge_currents: Floats  # (edges,) scratch
    ahead: Floats  # (series, leads) scratch
    seen: Floats  # (series, 2) forecast errors so far
    nomination_kw: Floats  # (hours,)
    reserved_kw: Floats  # (contracts, hours)
    day_call_kw: Floats  # (contracts, hours)
    hour_call_kw: Floats  # (contracts, steps)
    peaks_kw: Floats  # (windows of the peak charge,) this month's
    hour_savings: Floats  # (24,) scratch
    held: Floats  # the action of the last decision
    rule: Records  # (UP and DOWN, ports under the rule) RESPONSE


def new_state(model: Model, devices: Any, n_steps: int, n_actions: int) -> State:
    """A zeroed state for an episode of `n_steps`, around the state of its `devices`."""
    n_hours = n_steps // STEPS_PER_HOUR
    most_moves = len(model.ports)
    return State(
        clock=np.zeros(1, CLOCK),
        costs=np.zeros(len(LEDGER)),
        ports=np.zeros(len(model.ports), PORT_STATE),
        nodes=np.zeros(len(model.nodes), NODE_STATE),
        devices=devices,
        trades=np.zeros(len(model.traders), TRADE_STATE),
        circuits=np.zeros(len(model.circuits), CIRCUIT_STATE),
        buses=np.zeros(len(model.buses), BUS_STATE),
        lines=np.zeros(len(model.lines), LINE_STATE),
        moves=np.zeros(1 + most_moves, MOVE),
        edge_currents=np.zeros(len(model.edges)),
        ahead=np.zeros((len(model.forecasts), len(model.leads))),
        seen=np.zeros((len(model.forecasts), 2)),
        nomination_kw=np.zeros(n_hours),
        reserved_kw=np.zeros((len(model.contracts), n_hours)),
        day_call_kw=np.zeros((len(model.contracts), n_hours)),
        hour_call_kw=np.zeros((len(model.contracts), n_steps)),
        peaks_kw=np.zeros(model.devices.grid["n_windows"][0]),
        hour_savings=np.zeros(24),
        held=np.zeros(n_actions),
        rule=model.default_rule.copy(),
    )
