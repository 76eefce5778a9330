"""Enter what devices offer for one moment, and clear the offers within the links' limits."""

from typing import Any

import numpy as np

from microgym.compiled.decorators import kernel_part, shared_part
from microgym.data.series.dataset import BUY
from microgym.data.uncertainty.traces import Trace
from microgym.envs.kernel.observation import forecast_at
from microgym.envs.kernel.tables import Model, State
from microgym.envs.merit import hooks
from microgym.envs.merit.tables import Market, Memory, Tables

_FLAT = 1e-4  # of the usual price: the least that an offer's price rises, so that ties share
_HALVINGS = 44


@kernel_part
def this_step(state: State) -> int:
    """The coming step as a signed integer, so that differences with it may be negative."""
    step: Any = np.int64(state.clock[0].step)
    return step  # type: ignore[no-any-return]


@shared_part
def offer(
    market: Market, memory: Memory, node: int, port: int, low: float, high: float, size_kw: float
) -> None:
    """Offer `size_kw` more injection at a port, at a price that rises from `low` to `high`."""
    if size_kw > 0.0:
        new = memory.offers[memory.status[0].n_offers]
        memory.status[0].n_offers += 1
        new.node, new.port, new.low, new.size_kw = market.place_of[node], port, low, size_kw
        new.per_price = 1 / max(high - low, _FLAT * market.sizes[0].price)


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


@shared_part
def clear(market: Market, memory: Memory) -> float:
    """Find each node's price, and add what is taken to `ports_kw`. Returns its cost per hour."""
    cheapest, dearest, usual = 0.0, 0.0, market.sizes[0].price
    for at in range(memory.status[0].n_offers):
        each = memory.offers[at]
        cheapest, dearest = min(cheapest, each.low), max(dearest, each.low + 1 / each.per_price)
    for index, node in enumerate(memory.nodes):
        parent, wanted_kw = market.places[index].parent, 0.0
        if parent >= 0:
            node.price = memory.nodes[parent].price
            net_kw = _gather(market, memory, index, node.price)
            wanted_kw = min(max(net_kw, -node.limit_kw), node.limit_kw)
            if wanted_kw == net_kw:
                continue
        low, high = cheapest, dearest
        for _ in range(_HALVINGS):
            node.price = (low + high) / 2
            if high - low < 1e-5 * _FLAT * usual:
                break
            if _gather(market, memory, index, node.price) < wanted_kw:
                low = node.price
            else:
                high = node.price
    cost = 0.0
    for at in range(memory.status[0].n_offers):
        each = memory.offers[at]
        share = taken_share(each, memory.nodes[each.node].price)
        memory.ports_kw[each.port] += each.size_kw * share
        memory.nodes[each.node].base_kw += each.size_kw * share
        cost += each.size_kw * share * (each.low + share / each.per_price / 2)
    return cost
