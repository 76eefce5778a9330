"""Enter what devices offer for one moment, and clear the offers within the links' limits."""

import math
from typing import Any

import numpy as np

from microgym.compiled.decorators import kernel_part, shared_part, signed
from microgym.data.arrays import Floats
from microgym.data.series.dataset import BUY, SELL
from microgym.data.uncertainty.traces import Trace
from microgym.envs.dispatch import hooks
from microgym.envs.dispatch.tables import Market, Memory, Tables
from microgym.envs.kernel.devices.grid import limits_kw, planning_prices
from microgym.envs.kernel.observation import forecast_at
from microgym.envs.kernel.tables import Model, State

_FLAT = 1e-4  # of the usual price: the least that an offer's price rises, so that ties share
_HALVINGS, _MOST_GUESSES = 44, 12


@kernel_part
def this_step(state: State) -> int:
    """The coming step as a signed integer, so that differences with it may be negative."""
    step: Any = np.int64(state.clock[0].step)
    return step  # type: ignore[no-any-return]


@kernel_part
def steps_held(model: Model, state: State) -> int:
    """The steps until the next decision, the coming one included."""
    n_steps: int = signed(model.system[0].decision_steps)
    return n_steps - this_step(state) % n_steps if n_steps > 1 else 1


@shared_part
def offer(
    market: Market, memory: Memory, node: int, port: int, low: float, high: float, size_kw: float
) -> None:
    """Offer `size_kw` more injection at a port, at a price that rises from `low` to `high`."""
    if size_kw > 0.0:
        if memory.status[0].n_offers == len(memory.offers):
            raise IndexError("a kind of device makes more offers than its n_offers declares")
        new = memory.offers[memory.status[0].n_offers]
        memory.status[0].n_offers += 1
        new.node, new.port, new.low, new.size_kw = market.place_of[node], port, low, size_kw
        new.per_price = 1 / max(high - low, _FLAT * market.sizes[0].price)
        new.high = low + 1 / new.per_price


@kernel_part
def start_at(market: Market, memory: Memory, node: int, port: int, power_kw: float) -> None:
    """A device's injection before any of its offers is taken."""
    memory.nodes[market.place_of[node]].base_kw += power_kw
    memory.ports_kw[port] += power_kw


@kernel_part
def buy_price_at(model: Model, state: State, trace: Trace, step: int) -> float:
    """The forecast buying price for `step`, with the import fee."""
    price: float = forecast_at(model, state, trace, step, BUY) + model.devices.grid[0].import_fee
    return price


@kernel_part
def prices_at(model: Model, state: State, trace: Trace, step: int) -> tuple[float, float]:
    """The buying and the selling price to plan `step` with."""
    buy, net_kw = buy_price_at(model, state, trace, step), 0.0
    sell = forecast_at(model, state, trace, step, SELL)
    for site in model.observed[: len(model.observed) * (sell > buy)]:
        for term in model.terms[site.first_term : site.last_term]:
            net_kw += (
                term.weight * forecast_at(model, state, trace, step, term.column) / site.per_kw
            )
    return planning_prices(buy, sell, net_kw < 0 < limits_kw(model, trace, step)[1])


@shared_part
def open_market(tables: Tables, step: int, load_factor: float, plant_factor: float) -> None:
    """Start anew with the loads, plants and grid, as forecast for `step`, and the last losses."""
    model, state, _, market, memory = tables
    memory.status[0].n_offers = 0
    for index, node in enumerate(memory.nodes):
        node.base_kw, node.limit_kw = 0.0, market.places[index].limit_kw
    for port in range(len(memory.ports_kw)):
        memory.ports_kw[port] = 0.0
    spare = len(model.ports)
    for index, circuit in enumerate(model.circuits):
        if not state.circuits[index].diverged:
            start_at(market, memory, circuit.node, spare, -state.circuits[index].losses_kw)
    hooks.offer_forecast(tables, step, load_factor, plant_factor)


@kernel_part
def taken_share(each: Any, price: float) -> float:
    """The share of an offer that is taken at a price."""
    share: float = (price - each.low) * each.per_price
    return min(max(share, 0.0), 1.0)


@shared_part
def _gather(market: Market, memory: Memory, first: int, price: float) -> float:
    """The net supply of the subtree at `first` at one price. Later nodes keep theirs."""
    nodes = memory.nodes
    for index in range(first, len(nodes)):
        nodes[index].net_kw = nodes[index].base_kw
    for at in range(memory.status[0].n_offers):
        each = memory.offers[at]
        if each.node >= first:
            nodes[each.node].net_kw += each.size_kw * taken_share(each, price)
    for index in range(len(nodes) - 1, first, -1):
        node, parent = nodes[index], market.places[index].parent
        if parent >= first:
            nodes[parent].net_kw += min(max(node.net_kw, -node.limit_kw), node.limit_kw)
    net_kw: float = nodes[first].net_kw
    return net_kw


@kernel_part
def _corner_near(memory: Memory, first: int, price: float, low: float, high: float) -> float:
    """Of the prices between `low` and `high` at which an offer starts or ends, the nearest."""
    best, distance = math.nan, math.inf
    for at in range(memory.status[0].n_offers):
        each = memory.offers[at]
        for corner in (each.low, each.high):
            is_open = (each.node >= first) & (low < corner) & (corner < high)
            own = abs(corner - price) if is_open else math.inf
            best, distance = corner if own < distance else best, min(own, distance)
    return best


@shared_part
def _price_of(
    market: Market, memory: Memory, first: int, wanted_kw: float, cheapest: float, dearest: float
) -> float:
    """The price that bisection gives, at which the subtree at `first` supplies `wanted_kw`.

    Supply never falls as the price rises, even in rounding. So a few well-chosen prices on either
    side settle most halvings, and those need no look at the offers.
    """
    tolerance, node = 1e-5 * _FLAT * market.sizes[0].price, memory.nodes[first]
    short, enough, short_kw, enough_kw = -math.inf, math.inf, 0.0, 0.0
    price = _corner_near(memory, first, node.price, short, enough)
    for _ in range(_MOST_GUESSES):
        if math.isnan(price):
            break
        spare_kw = _gather(market, memory, first, price) - wanted_kw
        if spare_kw < 0:
            short, short_kw = price, spare_kw
        else:
            enough, enough_kw = price, spare_kw
        if enough - short < math.inf:
            price = short + (enough - short) * short_kw / (short_kw - enough_kw)
        price = _corner_near(memory, first, price, short, enough)
    if enough - short < math.inf:
        price = short + (enough - short) * short_kw / (short_kw - enough_kw)
        for near in (price - tolerance / 64, price + tolerance / 64):
            if short < near < enough:
                is_short = _gather(market, memory, first, near) < wanted_kw
                short, enough = (near, enough) if is_short else (short, near)
    low, high = cheapest, dearest
    for _ in range(_HALVINGS):
        price = (low + high) / 2
        if high - low < tolerance:
            break
        is_short = price <= short
        if (short < price) & (price < enough):
            is_short = _gather(market, memory, first, price) < wanted_kw
        low, high = price if is_short else low, high if is_short else price
    return price


@shared_part
def clear(market: Market, memory: Memory) -> float:
    """Find each node's price, and add what is taken to `ports_kw`. Returns its cost per hour."""
    cheapest = dearest = 0.0
    for at in range(memory.status[0].n_offers):
        each = memory.offers[at]
        cheapest, dearest = min(cheapest, each.low), max(dearest, each.high)
    for index, node in enumerate(memory.nodes):
        parent, wanted_kw = market.places[index].parent, 0.0
        if parent >= 0:
            node.price = memory.nodes[parent].price
            net_kw = _gather(market, memory, index, node.price)
            wanted_kw = min(max(net_kw, -node.limit_kw), node.limit_kw)
            if wanted_kw == net_kw:
                continue
        node.price = _price_of(market, memory, index, wanted_kw, cheapest, dearest)
    cost = 0.0
    for at in range(memory.status[0].n_offers):
        each = memory.offers[at]
        share = taken_share(each, memory.nodes[each.node].price)
        memory.ports_kw[each.port] += each.size_kw * share
        memory.nodes[each.node].base_kw += each.size_kw * share
        cost += each.size_kw * share * (each.low + share / each.per_price / 2)
    return cost


@kernel_part
def encode(tables: Tables, out: Floats) -> None:
    """Write the simulator's action for what was cleared."""
    model, _, _, market, memory = tables
    hooks.encode(tables, out)
    for member in range(len(model.traders) - 1):
        trader, export_kw = model.traders[member], 0.0
        tree = model.trees[trader.tree]
        for node in range(tree.first_node, tree.last_node):
            export_kw += memory.nodes[market.place_of[node]].base_kw
        out[trader.slot] = min(max(export_kw / trader.limit_kw, -1.0), 1.0)
