"""What the merit order knows of a system, and what it keeps for each episode."""

from typing import NamedTuple

import numpy as np

from microgym.compiled.decorators import record_type
from microgym.data.arrays import Flags, Floats, Ints, Records
from microgym.data.clock import STEPS_PER_DAY
from microgym.data.series.dataset import BUY
from microgym.data.system.circuit import Circuit
from microgym.data.system.networks import EXCHANGE
from microgym.envs.assembly.setup import Setup

# Curves are tabulated at prices that are evenly spaced in p / (|p| + the usual price).
N_LEVELS, LOWEST_LEVEL, HIGHEST_LEVEL = 64, -0.4, 0.99
N_NEAR = 6  # spells that are worked out anew at every step


def _floats(names: str, ints: str = "") -> np.dtype[np.void]:
    return record_type([(n, "f8") for n in names.split()] + [(n, "i8") for n in ints.split()])


SIZES = _floats("price", "first_generator")
# `slot` is that of a member's limit among the price-like actions, or -1.
PLACE = _floats("limit_kw most_kw", "parent slot")
# Its `size_kw` is taken evenly as the price rises from `low` by 1 / `per_price`.
OFFER = _floats("low per_price size_kw", "node port")
NODE = _floats("base_kw net_kw limit_kw price")
STATUS = _floats("", "n_offers hour step n_near")


class Market(NamedTuple):
    sizes: Records  # (1,) SIZES
    places: Records  # PLACE: the nodes of all that can trade, each after its parent
    place_of: Ints  # (nodes of the model,)
    prices: Floats  # (levels,)
    shares: Floats  # (batteries,) its part of the storage that can reach its place
    rise_pu: Floats  # (batteries and generators, buses) of a feeder's voltages per kW injected
    feeds: Ints  # (batteries and generators, 2) its feeder among the circuits or -1, and its bus
    load_error_kw: Floats  # (hours of the day, hours ahead) standard deviation of the net load
    price_error: Floats  # likewise


class Memory(NamedTuple):
    status: Records  # (1,) STATUS
    offers: Records  # OFFER
    nodes: Records  # (places,) NODE
    ports_kw: Floats  # (ports and a spare one,)
    below_kw: Floats  # (places, levels) the net supply of each subtree
    curves_kw: Floats  # (near spells and a spare one, places, levels) all that a place can draw on
    spell_steps: Ints  # (near spells and 1,) where each starts
    storage_kw: Floats  # (levels,) what all batteries would give for an hour
    far_kwh: Floats  # (batteries, levels) the energy at which a kWh has that worth, some hours on
    near_kwh: Floats  # likewise, after this step
    relief: Floats  # (batteries and generators,) what a kWh from each saves in its feeder
    pull: Floats  # (generators,) what a kWh more now is worth for the ramps to come
    wanted: Flags  # (generators,)
    costs: Floats  # (2, hours weighed for commitment) with and without a unit


def new_market(setup: Setup) -> Market:
    model, layout, joined = setup.models[0], setup.layout, setup.layout.joined
    places = np.zeros(len(joined.nodes), PLACE)
    places["parent"] = [node.parent for node in joined.nodes]
    places["limit_kw"] = places["most_kw"] = [min(node.limit_kw, 1e12) for node in joined.nodes]
    places["slot"] = -1
    first_generator = 1 + len(layout.batteries)
    first_limit = first_generator + sum(1 + unit.committable for unit in layout.generators)
    for index, (name, limit_kw) in enumerate(voltage_limits_kw(setup).items()):
        place = places[joined.node_of[name]]
        place["limit_kw"], place["slot"] = min(limit_kw, place["most_kw"]), first_limit + index
    scales = model.scales[0]
    price = max(abs(scales["price_centre"]), scales["price_spread"])
    reach_kw = places["limit_kw"].copy()
    np.add.at(reach_kw, places["parent"].clip(0), places["limit_kw"])
    own_kw = model.batteries["power_kw"]
    reach_kw = reach_kw[[joined.node_of[battery.name] for battery in layout.batteries]]
    levels = np.linspace(LOWEST_LEVEL, HIGHEST_LEVEL, N_LEVELS)
    return Market(
        np.array([(price, first_generator)], SIZES),
        places,
        np.array([joined.node_of[node.name] for node in layout.nodes]),
        price * levels / (1 - np.abs(levels)),
        own_kw / (own_kw + np.minimum(own_kw.sum() - own_kw, 2 * reach_kw)),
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
    row_of = {each.name: row for row, each in enumerate((*layout.batteries, *layout.generators))}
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
    for devices in (model.loads, model.renewables):
        np.add.at(weights, devices["column"], devices["scale"])
    return np.linalg.norm(errors * weights, axis=2), errors[..., BUY].copy()


def new_memory(setup: Setup, market: Market) -> Memory:
    model, n_places = setup.models[0], len(market.places)
    n_batteries, n_generators = len(model.batteries), len(model.generators)
    return Memory(
        np.zeros(1, STATUS),
        np.zeros(3 + 2 * len(model.ports), OFFER),
        np.zeros(n_places, NODE),
        np.zeros(len(model.ports) + 1),
        np.zeros((n_places, N_LEVELS)),
        np.zeros((N_NEAR + 1, n_places, N_LEVELS)),
        np.zeros(N_NEAR + 1, np.int64),
        np.zeros(N_LEVELS),
        np.zeros((n_batteries, N_LEVELS)),
        np.zeros((n_batteries, N_LEVELS)),
        np.zeros(n_batteries + n_generators),
        np.zeros(n_generators),
        np.zeros(n_generators, bool),
        np.zeros((2, 24)),
    )
