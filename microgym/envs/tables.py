"""The arrays that the compiled simulator works on: a static model and a mutable state.

Every adjustable injection is a *port*. Ports come in this order: the grid, batteries, generators,
loads (their curtailment), renewables, then each microgrid's unserved load and its dumped power.
The balancing rule covers the ports before the renewables.
"""

from typing import Any, NamedTuple

import numpy as np

from microgym.data.arrays import Floats, Records
from microgym.data.intraday import Corrector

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
)

GRID_PORT = 0
UP, DOWN = 0, 1


def _record(floats: str = "", ints: str = "", flags: str = "") -> np.dtype[Any]:
    kinds = ((floats, "f8"), (ints, "i8"), (flags, "?"))
    return np.dtype([(name, kind) for names, kind in kinds for name in names.split()], align=True)


# Fields named like a device's attributes are copied from it. `slot` indexes the action, or is -1.
SYSTEM = _record(
    floats="unserved_cost spill_cost import_kw export_kw import_fee deviation_fee",
    ints="grid_slot",
)
NODE = _record(floats="limit_kw", ints="parent root unserved_port dump_port")
LOAD = _record(
    floats="scale max_curtail_share curtail_cost curtail_cost_quadratic standby_cost",
    ints="node port slot column",
)
RENEWABLE = _record(floats="scale", ints="node port slot column")
BATTERY = _record(
    floats="power_kw max_charge_kw min_kwh max_kwh initial_kwh charge_efficiency "
    "discharge_efficiency wear_cost wear_cost_quadratic holding_cost deficit_cost surplus_value",
    ints="node port slot",
)
GENERATOR = _record(
    floats="min_kw max_kw rise_kw fall_kw start_kw stop_kw starts_at_kw fuel_cost "
    "fuel_cost_quadratic no_load_cost maintenance_cost start_cost stop_cost full_load_cost",
    ints="node port slot on_slot min_up_hours min_down_hours by_merit",
    flags="starts_on",
)
PORT = _record(floats="regulation_cost", ints="node")
# What observations and rewards are measured against; fitted on training days.
SCALES = _record(floats="price_centre price_spread fallback_price cost_per_step")
NODE_SCALE = _record(floats="power_kw", flags="observed")


class Model(NamedTuple):
    system: Records  # (1,) SYSTEM
    nodes: Records  # NODE; a node comes after its parent
    ports: Records  # PORT
    loads: Records
    renewables: Records
    batteries: Records
    generators: Records
    scales: Records  # (1,) SCALES
    node_scales: Records  # (nodes,) NODE_SCALE
    forecasts: Records  # (series,) day_ahead.FORECAST
    corrector: Corrector


CLOCK = _record(floats="buy_price sell_price cost shaped_reward stored_value", ints="step")
COSTS = _record(floats=" ".join(LEDGER))
# `low_kw` to `high_kw` is what the device can do in this step. `room_kw` and `weight` are scratch.
PORT_STATE = _record(floats="power_kw set_kw low_kw high_kw room_kw weight")
# `flow_kw` goes to the parent. `stuck_kw` is the surplus, or if negative the shortage, that the
# link cannot carry. The fields after these are scratch.
NODE_STATE = _record(
    floats="load_kw renewable_kw net_kw flow_kw stuck_kw rate stride forecast_kw", flags="open"
)
UNIT_STATE = _record(ints="locked_steps", flags="on")
RESPONSE = _record(floats="share band_kw", ints="rank")


class State(NamedTuple):
    clock: Records  # (1,) CLOCK
    costs: Records  # (1,) COSTS of the last step
    ports: Records  # PORT_STATE
    nodes: Records  # NODE_STATE
    units: Records  # (generators,) UNIT_STATE
    stored_kwh: Floats  # (batteries,)
    seen: Floats  # (series, 2) forecast errors so far
    nomination_kw: Floats  # (hours,)
    rule: Records  # (ports under the rule, UP and DOWN) RESPONSE


def new_state(model: Model, rule: Records, n_hours: int) -> State:
    return State(
        clock=np.zeros(1, CLOCK),
        costs=np.zeros(1, COSTS),
        ports=np.zeros(len(model.ports), PORT_STATE),
        nodes=np.zeros(len(model.nodes), NODE_STATE),
        units=np.zeros(len(model.generators), UNIT_STATE),
        stored_kwh=np.zeros(len(model.batteries)),
        seen=np.zeros((len(model.forecasts), 2)),
        nomination_kw=np.zeros(n_hours),
        rule=rule.copy(),
    )
