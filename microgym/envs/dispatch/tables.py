"""What the merit order knows of a system, and what it keeps for each episode."""

from typing import Any, NamedTuple

import numpy as np

from microgym.compiled.decorators import Unsigned, vectorised_part
from microgym.data.arrays import Floats, Ints, Records
from microgym.data.clock import STEPS_PER_DAY
from microgym.data.series.dataset import BUY
from microgym.data.system.circuit import Circuit
from microgym.data.system.networks import EXCHANGE
from microgym.data.uncertainty.traces import Trace
from microgym.envs.assembly.model import port_names
from microgym.envs.assembly.setup import Setup
from microgym.envs.dispatch.schedule.tables import Schedule, ScheduleSettings, new_schedule
from microgym.envs.kernel.tables import Model, State, record

# Curves are tabulated at prices that are evenly spaced in p / (|p| + the usual price).
N_LEVELS, LOWEST_LEVEL, HIGHEST_LEVEL = 64, -0.4, 0.99
N_NEAR = 6  # periods that are worked out anew at every step
FAR, NEAR = 0, 1  # marginal values as they stand some hours on, and after this step
# Part of price actions' version 1. They were chosen with the shipped `charging` and `rye` in view.
SCHEDULE = ScheduleSettings(
    replan_steps=3,
    n_caps=6,
    n_rounds=3,
    tie_share=2e-3,
    raise_hours=1.0,
    now_factor=1.5,
    later_loss_share=0.4,
    now_loss_share=0.6,
    waiting_share=0.9,
    overflow_share=0.12,
)

SIZES = record(floats="price")  # the usual price
# Among the price-like actions, `slot` is a member's limit and `margin_slot` its own margin, or -1.
PLACE = record(floats="limit_kw most_kw", ints="parent slot margin_slot")
# Its `size_kw` is taken evenly as the price rises from `low` by 1 / `per_price`, to `high`.
OFFER = record(floats="low high per_price size_kw", ints="node port")
NODE = record(floats="base_kw net_kw limit_kw price")
# `owed_kw` is as `duty_kw` takes it.
STATUS = record(floats="owed_kw", ints="n_offers hour step n_near")


class Market(NamedTuple):
    """The static tables of the merit order."""

    sizes: Records  # (1,) SIZES
    places: Records  # PLACE: a place is a microgrid or the exchange, and comes after its parent
    place_of: Ints  # (nodes of the model,)
    prices: Floats  # (levels,)
    rise_pu: Floats  # (ports up to the last source, buses) of a feeder's voltages per kW injected
    feeds: Ints  # (ports up to the last source, 2) its feeder among the circuits or -1, and its bus
    load_error_kw: Floats  # (hours of the day, hours ahead) standard deviation of the net load
    price_error: Floats  # likewise


class Memory(NamedTuple):
    """What the merit order keeps for one episode."""

    status: Records  # (1,) STATUS
    offers: Records  # OFFER
    nodes: Records  # (places,) NODE
    ports_kw: Floats  # (ports and a spare one,)
    below_kw: Floats  # (places, levels) the net supply of each subtree
    curves_kw: Floats  # (near periods and a spare one, places, levels) all that a place can draw on
    period_steps: Ints  # (near periods and 1,) where each starts
    storage_kw: Floats  # (levels,) what all storage would give for an hour
    relief: Floats  # (ports up to the last source,) what a kWh from each saves in its feeder
    devices: Any  # ByKind
    schedule: Schedule


class Tables(NamedTuple):
    """All that the merit order reads and writes for one episode."""

    model: Model
    state: State
    trace: Trace
    market: Market
    memory: Memory


@vectorised_part
def read_curve(market: Market, curve: Floats, prices: Floats) -> None:
    """Replace each price by the value there of a curve that is tabulated at the market's levels."""
    usual = market.sizes[0].price
    for at in range(len(prices)):  # apart from the look-up, so that it is vectorised
        level = prices[at] / (abs(prices[at]) + usual)
        place = (level - LOWEST_LEVEL) * ((N_LEVELS - 1) / (HIGHEST_LEVEL - LOWEST_LEVEL))
        prices[at] = min(max(place, 0.0), N_LEVELS - 1.000001)
    for at in range(len(prices)):
        below = Unsigned(prices[at])
        part = prices[at] - below
        prices[at] = curve[below] + part * (curve[Unsigned(below + 1)] - curve[below])


def usual_price(setup: Setup) -> float:
    """The size of the system's prices."""
    scales = setup.models[0].scales[0]
    return float(max(abs(scales["price_centre"]), scales["price_spread"]))


def new_market(setup: Setup, first_limit: int) -> Market:
    """The static tables. `first_limit` is where the limits start among the price-like actions."""
    layout, joined = setup.layout, setup.layout.joined
    places = np.zeros(len(joined.nodes), PLACE)
    places["parent"] = [node.parent for node in joined.nodes]
    places["limit_kw"] = places["most_kw"] = [min(node.limit_kw, 1e12) for node in joined.nodes]
    if setup.system.grid and setup.system.grid.has_meters:  # each trades with the grid alone
        metered = [joined.node_of[node.name] for node in layout.on_grid]
        places["limit_kw"][metered] = places["most_kw"][metered] = 0.0
    places["slot"] = places["margin_slot"] = -1
    for index, (name, limit_kw) in enumerate(voltage_limits_kw(setup).items()):
        place = places[joined.node_of[name]]
        place["limit_kw"], place["slot"] = min(limit_kw, place["most_kw"]), first_limit + index
    price = usual_price(setup)
    levels = np.linspace(LOWEST_LEVEL, HIGHEST_LEVEL, N_LEVELS)
    return Market(
        np.array([(price,)], SIZES),
        places,
        np.array([joined.node_of[node.name] for node in layout.nodes]),
        price * levels / (1 - np.abs(levels)),
        *_feeders(setup),
        *_errors(setup),
    )


def voltage_limits_kw(setup: Setup) -> dict[str, float]:
    """What each member of a DC network may trade, if all do so in the same direction."""
    layout, joined = setup.layout, setup.layout.joined
    if not layout.circuits or (circuit := layout.circuits[-1]).name != EXCHANGE:
        return {}
    drops_pu = circuit.p_share.T @ _rise_pu(circuit).sum(axis=1)
    room_pu = min(circuit.root_pu - circuit.min_pu, circuit.max_pu - circuit.root_pu, 0.1)
    limits_kw = 0.9 * max(room_pu, 0.0) / np.maximum(drops_pu, 1e-12)
    return {
        name: float(limit_kw)
        for name, limit_kw in zip(circuit.terminals, limits_kw, strict=True)
        if joined.nodes[joined.node_of[name]].parent == joined.node_of[EXCHANGE]
    }


def _rise_pu(circuit: Circuit) -> Floats:
    """(buses, terminals) per kW, to first order."""
    ends = np.eye(len(circuit.buses))[circuit.ends]
    lines = ends[:, 0] - ends[:, 1]
    conductance = (lines.T / np.maximum(circuit.r_pu, 1e-12) @ lines)[1:, 1:]
    return np.pad(np.linalg.solve(conductance, circuit.p_share[1:]), ((1, 0), (0, 0)))


def _feeders(setup: Setup) -> tuple[Floats, Ints]:
    model, layout = setup.models[0], setup.layout
    ports = port_names(layout)[: 1 + model.system["n_sources"][0]]
    row_of = {name: port for port, name in enumerate(ports)}
    rise_pu, feeds = np.zeros((len(row_of), len(model.buses))), np.full((len(row_of), 2), -1)
    for index, circuit in enumerate(layout.circuits):
        first, own_pu = int(model.circuits[index]["first_bus"]), _rise_pu(circuit)
        for terminal, name in enumerate(circuit.terminals):
            if name in row_of:
                rise_pu[row_of[name], first : first + len(own_pu)] = own_pu[:, terminal]
                feeds[row_of[name]] = index, first + circuit.p_share[:, terminal].argmax()
    return rise_pu, feeds


def _errors(setup: Setup) -> tuple[Floats, Floats]:
    model, corrector = setup.models[0], setup.uncertainty.corrector
    is_uncertain = (corrector.size != 1).any(axis=0)
    kept = corrector.gain[3:STEPS_PER_DAY:12].sum(axis=2).clip(0, 1)
    errors = (corrector.size[6::12] * is_uncertain)[:, None] * np.sqrt(1 - kept**2)
    weights = np.zeros(len(is_uncertain))
    for devices in (model.devices.loads, model.devices.renewables):
        np.add.at(weights, devices["column"], devices["scale"])
    return np.linalg.norm(errors * weights, axis=2), errors[..., BUY].copy()


def new_memory(setup: Setup, market: Market, devices: Any, n_offers: int) -> Memory:
    """A zeroed memory for one episode, around that of its `devices`."""
    model, n_places = setup.models[0], len(market.places)
    return Memory(
        np.zeros(1, STATUS),
        np.zeros(n_offers, OFFER),
        np.zeros(n_places, NODE),
        np.zeros(len(model.ports) + 1),
        np.zeros((n_places, N_LEVELS)),
        np.zeros((N_NEAR + 1, n_places, N_LEVELS)),
        np.zeros(N_NEAR + 1, np.int64),
        np.zeros(N_LEVELS),
        np.zeros(len(market.feeds)),
        devices,
        new_schedule(setup.system, setup.layout, model, SCHEDULE),
    )
