"""Enter what devices offer for one moment, and clear the offers within the links' limits."""

from typing import Any

import numpy as np

from microgym.compiled.decorators import kernel_part, shared_part
from microgym.data.clock import STEPS_PER_HOUR
from microgym.data.series.dataset import BUY, SELL
from microgym.data.uncertainty.traces import Trace
from microgym.envs.kernel.devices.load import called_kw
from microgym.envs.kernel.observation import forecast_at
from microgym.envs.kernel.tables import GRID_PORT, Model, State
from microgym.envs.merit.tables import Market, Memory

_FLAT = 1e-4  # of the usual price: the least that an offer's price rises, so that ties share
_HALVINGS = 44


@kernel_part
def this_step(state: State) -> int:
    """Signed, so that differences with it are whole numbers."""
    step: Any = np.int64(state.clock[0].step)
    return step  # type: ignore[no-any-return]


@shared_part
def offer(
    market: Market, memory: Memory, node: int, port: int, low: float, high: float, size_kw: float
) -> None:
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
def offer_generator(
    market: Market, memory: Memory, unit: Any, low_kw: float, high_kw: float, extra: float
) -> None:
    price, slope = unit.fuel_cost + unit.maintenance_cost + extra, 2 * unit.fuel_cost_quadratic
    start_at(market, memory, unit.node, unit.port, low_kw)
    low, high = price + slope * low_kw, price + slope * high_kw
    offer(market, memory, unit.node, unit.port, low, high, high_kw - low_kw)


@kernel_part
def _offer_grid(
    model: Model, state: State, market: Market, memory: Memory, step: int, buy: float, sell: float
) -> None:
    system, nominated_kw = model.system[0], state.nomination_kw[step // STEPS_PER_HOUR]
    fee = system.deviation_fee + system.deviation_factor * abs(buy)
    low_kw, high_kw = min(nominated_kw, 0.0), max(nominated_kw, 0.0)
    between = buy - fee if nominated_kw > 0 else sell + fee
    start_at(market, memory, 0, GRID_PORT, -system.export_kw)
    offer(market, memory, 0, GRID_PORT, sell - fee, sell - fee, low_kw + system.export_kw)
    offer(market, memory, 0, GRID_PORT, between, between, high_kw - low_kw)
    offer(market, memory, 0, GRID_PORT, buy + fee, buy + fee, system.import_kw - high_kw)


@shared_part
def open_market(
    model: Model,
    state: State,
    trace: Trace,
    market: Market,
    memory: Memory,
    step: int,
    load_factor: float,
    plant_factor: float,
) -> None:
    """Start anew with the loads, plants and grid, as forecast for `step`, and the last losses."""
    memory.status[0].n_offers = 0
    for index, node in enumerate(memory.nodes):
        node.base_kw, node.limit_kw = 0.0, market.places[index].limit_kw
    for port in range(len(memory.ports_kw)):
        memory.ports_kw[port] = 0.0
    system, spare, hour = model.system[0], len(model.ports), step // STEPS_PER_HOUR
    for index, circuit in enumerate(model.circuits):
        if not state.circuits[index].diverged:
            start_at(market, memory, circuit.node, spare, -state.circuits[index].losses_kw)
    buy = forecast_at(model, state, trace, step, BUY) + system.import_fee
    if system.grid_slot >= 0 and state.clock[0].grid_available:
        sell = min(forecast_at(model, state, trace, step, SELL), buy)
        _offer_grid(model, state, market, memory, step, buy, sell)
    for plant in model.renewables:
        power_kw = plant_factor * plant.scale * forecast_at(model, state, trace, step, plant.column)
        price = plant.maintenance_cost - system.spill_cost
        offer(market, memory, plant.node, plant.port, price, price, power_kw)
    for load in model.loads:
        demand_kw = load_factor * load.scale * forecast_at(model, state, trace, step, load.column)
        least_kw, most_kw, price = 0.0, load.max_curtail_share * demand_kw, load.curtail_cost
        if load.contract >= 0:
            most_kw = min(most_kw, state.reserved_kw[load.contract, hour])
            least_kw = min(called_kw(state, load.contract, step), most_kw)
            price += model.contracts[load.contract].no_notice_cost[hour % 24]
        start_at(market, memory, load.node, spare, -demand_kw)
        start_at(market, memory, load.node, load.port, least_kw)
        slope, lost = 2 * load.curtail_cost_quadratic, 1.001 * max(load.unserved_cost, buy)
        low, high = price + slope * least_kw, price + slope * most_kw
        offer(market, memory, load.node, load.port, low, high, most_kw - least_kw)
        offer(market, memory, load.node, spare, lost, lost, demand_kw - most_kw)


@kernel_part
def taken_share(each: Any, price: float) -> float:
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
