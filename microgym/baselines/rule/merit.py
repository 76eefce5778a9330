"""Merit-order dispatch of one moment: take the cheapest offers that the links can deliver.

Every device starts at its lowest injection, and offers the rest in blocks. Between equal prices,
the offer that was entered first is taken first.


It is apart from the market of `envs/dispatch`, which shares ties and finds prices by bisection.
This one takes blocks in order, and the score's zero rests on its rounding.
"""

from typing import Any, NamedTuple

import numpy as np

from microgym.baselines.rule.facts import Facts
from microgym.compiled.decorators import allocating_part, shared_part, signed
from microgym.data.arrays import Floats, Ints
from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.envs.dispatch.schedule.bids import bid_kw, cap_on_imports, planned_kw
from microgym.envs.dispatch.schedule.tables import N_BIDS
from microgym.envs.kernel.devices.grid import deviation_price
from microgym.envs.kernel.devices.heat import pump_kw
from microgym.envs.kernel.tables import GRID_PORT

Block = tuple[float, float]  # price per kWh, and kW
# A block, its device, and whether it is lost load, which no set-point asks for.
Offer = tuple[float, float, int, bool]
_NOTHING_KW = 1e-9
_CURVE_BLOCKS = 6  # into which a quadratic cost is cut


class Market(NamedTuple):
    """The offers of one moment."""

    offers: list[Offer]
    lowest_kw: Floats  # (ports,) before any offer is taken
    base_kw: Floats  # (nodes,) the sum of those
    flow_kw: Floats  # (nodes,) to each one's parent, as last cleared


@shared_part
def _total(values: Floats, first: int, last: int) -> float:
    """A sum of up to 128 values in numpy's order, on which the released numbers rest."""
    total, end = 0.0, last - (last - first) % 8
    if end > first:
        a = b = c = d = e = f = g = h = 0.0
        for at in range(first, end, 8):
            a, b, c, d = a + values[at], b + values[at + 1], c + values[at + 2], d + values[at + 3]
            e, f = e + values[at + 4], f + values[at + 5]
            g, h = g + values[at + 6], h + values[at + 7]
        total = ((a + b) + (c + d)) + ((e + f) + (g + h))
    for at in range(end, last):
        total += values[at]
    return total


@allocating_part
def zeros(count: int) -> Floats:
    """numpy's, compiled once."""
    return np.zeros(count)


@allocating_part
def start_at(facts: Facts, market: Market, port: int, lowest_kw: float) -> None:
    """Enter a device's injection before any of its offers is taken."""
    market.lowest_kw[port] += lowest_kw
    market.base_kw[facts.node_of[port]] += lowest_kw


@allocating_part
def offer(market: Market, port: int, price: float, size_kw: float) -> None:
    """Offer up to `size_kw` more injection, for `price` per kWh."""
    if size_kw > 0:
        market.offers.append((price, size_kw, port, False))


@allocating_part
def _offer_curve(
    market: Market, port: int, linear: float, quadratic: float, low_kw: float, high_kw: float
) -> None:
    n_blocks = _CURVE_BLOCKS if quadratic and high_kw > low_kw else 1
    size_kw = (high_kw - low_kw) / n_blocks
    for block in range(n_blocks):
        offer(market, port, linear + 2 * quadratic * (low_kw + (block + 0.5) * size_kw), size_kw)


@allocating_part
def offer_generator(
    facts: Facts,
    market: Market,
    index: int,
    low_kw: float,
    high_kw: float,
    extra_price: float,
    extra_from_kw: float,
) -> None:
    """Enter a generator, with `extra_price` added to what it gives above `extra_from_kw`."""
    unit = facts.devices.generators[index]
    port, price = signed(unit.port), unit.fuel_cost + unit.maintenance_cost
    edge_kw, quadratic = min(max(extra_from_kw, low_kw), high_kw), unit.fuel_cost_quadratic
    start_at(facts, market, port, low_kw)
    _offer_curve(market, port, price, quadratic, low_kw, edge_kw)
    _offer_curve(market, port, price + extra_price, quadratic, edge_kw, high_kw)


@allocating_part
def _offer_grid(facts: Facts, market: Market, buy: float, first: int, last: int, hour: int) -> None:
    grid, sell = facts.devices.grid[0], _total(facts.sell_price, first, last) / (last - first)
    import_kw, export_kw = grid.import_kw, grid.export_kw
    if facts.now[0].has_limits:
        import_kw = _total(facts.limits_kw[0], first, last) / (last - first)
        export_kw = _total(facts.limits_kw[1], first, last) / (last - first)
    start_at(facts, market, GRID_PORT, -export_kw)
    fee, nominated_kw, low = 0.0, 0.0, -export_kw
    if hour < 24 and grid.charges_deviation:
        fee, nominated_kw = (
            deviation_price(grid, buy),
            min(max(facts.nomination_kw[hour], low), import_kw),
        )
    cap_kw, adder = cap_on_imports(grid, facts.schedule, first, last == facts.now[0].n_held, 1.0)
    cap_kw /= max(len(facts.meters_kw), 1)  # each meter keeps to an equal part of it
    for high in (min(nominated_kw, 0.0), max(nominated_kw, 0.0), import_kw):
        price = (sell if high <= 0 else buy) + (-fee if high <= nominated_kw else fee)
        edge_kw = min(max(cap_kw, low), high)
        offer(market, GRID_PORT, price, edge_kw - low)
        offer(market, GRID_PORT, price + adder, high - edge_kw)
        low = high
    for at, limit_kw in enumerate(facts.meters_kw):
        port = len(facts.node_of) - len(facts.meters_kw) + at
        start_at(facts, market, port, -min(limit_kw, export_kw))
        offer(market, port, sell, min(limit_kw, export_kw))
        edge_kw = min(max(cap_kw, 0.0), limit_kw, import_kw)
        offer(market, port, buy, edge_kw)
        offer(market, port, buy + adder, min(limit_kw, import_kw) - edge_kw)


@allocating_part
def _offer_cars(facts: Facts, market: Market, first: int, last: int) -> None:
    """They bid in this step, and later their planned charging is a load."""
    plan, is_now = facts.schedule, last == facts.now[0].n_held
    for index, charger in enumerate(facts.devices.chargers):
        power_kw = bid_kw(plan, index) if is_now else planned_kw(plan, index, first)
        start_at(facts, market, signed(charger.port), -power_kw)
        for at in range(N_BIDS * is_now):
            offer(
                market,
                signed(charger.port),
                plan.bids[index, at].price,
                plan.bids[index, at].size_kw,
            )


@shared_part
def heat_in(facts: Facts, index: int, first: int, last: int) -> tuple[float, float, float]:
    """A heat store's mean demand and COP over some steps ahead, and the power that covers it."""
    last = min(last, facts.now[0].n_ahead)
    demand_kw = _total(facts.heat[0, index], first, last) / (last - first)
    cop = _total(facts.heat[1, index], first, last) / (last - first)
    return demand_kw, cop, pump_kw(facts.devices.heat_stores[index], 0.0, demand_kw, cop)


@shared_part
def _curtailable(
    facts: Facts, load: Any, demand_kw: float, hour: int
) -> tuple[float, float, float]:
    """What is called already, the most that can be curtailed, and the price of the rest."""
    most_kw, index, step = load.max_curtail_share * demand_kw, load.contract, facts.now[0].step
    if index < 0:
        return 0.0, most_kw, load.curtail_cost
    if hour >= 24:
        return 0.0, 0.0, 0.0
    most_kw, called_kw = (
        min(most_kw, facts.reserved_kw[index, hour]),
        facts.day_call_kw[index, hour],
    )
    if hour == step % STEPS_PER_DAY // STEPS_PER_HOUR:
        called_kw += facts.hour_call_kw[index, step % STEPS_PER_HOUR]
    price = load.curtail_cost + facts.contracts[index].no_notice_cost[hour]
    return min(called_kw, most_kw), most_kw, price


@allocating_part
def open_market(
    facts: Facts, first: int, last: int, load_factor: float, plant_factor: float
) -> Market:
    """Enter all but generators and storage, as forecast for steps `first` to `last` ahead."""
    now, n_nodes, offers = facts.now[0], len(facts.nodes), [(0.0, 0.0, 0, False)]
    offers.pop()  # it only told the compiler their type
    market = Market(offers, zeros(len(facts.node_of)), zeros(n_nodes), zeros(n_nodes))
    last = min(last, now.n_ahead)
    n_steps, step = last - first, now.step % STEPS_PER_DAY
    buy = _total(facts.buy_price, first, last) / n_steps
    for index, plant in enumerate(facts.devices.renewables):
        power_kw = _total(facts.renewable_kw[index], first, last) * (plant_factor / n_steps)
        offer(market, signed(plant.port), plant.maintenance_cost - now.spill_cost, power_kw)
    hour = (step + first) // STEPS_PER_HOUR
    if now.has_grid and (now.grid_available or hour - step // STEPS_PER_HOUR >= now.repair_hours):
        _offer_grid(facts, market, buy, first, last, hour)
    _offer_cars(facts, market, first, last)
    for index, heat in enumerate(facts.devices.heat_stores):
        start_at(facts, market, signed(heat.port), -heat_in(facts, index, first, last)[2])
    for index, load in enumerate(facts.devices.loads):
        demand_kw = _total(facts.load_kw[index], first, last) * (load_factor / n_steps)
        least_kw, most_kw, price = _curtailable(facts, load, demand_kw, hour)
        port = signed(load.port)
        start_at(facts, market, port, least_kw - demand_kw)
        _offer_curve(market, port, price, load.curtail_cost_quadratic, least_kw, most_kw)
        offers.append((max(load.unserved_cost, buy) * 1.001, demand_kw - most_kw, port, True))
    return market


@allocating_part
def in_order(market: Market, adders: Floats) -> Ints:
    """The offers from the cheapest up, with each device's adder on its prices. A merge sort."""
    count, width = len(market.offers), 1
    prices, order, spare = zeros(count), np.empty(count, np.int64), np.empty(count, np.int64)
    for at, (price, _, port, _) in enumerate(market.offers):
        prices[at], order[at] = price + adders[port], at
    while width < count:
        _merge_runs(prices, order, spare, width)
        order, spare, width = spare, order, 2 * width
    return order


@shared_part
def _merge_runs(prices: Floats, order: Ints, out: Ints, width: int) -> None:
    for first in range(0, len(order), 2 * width):
        left, right, last = first, first + width, min(first + 2 * width, len(order))
        for at in range(first, last):
            if right < last and (
                left == first + width or prices[order[right]] < prices[order[left]]
            ):
                out[at], right = order[right], right + 1
            else:
                out[at], left = order[left], left + 1


@allocating_part
def clear(facts: Facts, market: Market, order: Ints) -> Floats:
    """Cover every shortage, `facts.losses_kw` too, in this order. Gives what is taken of each."""
    nodes, flow_kw, taken_kw = facts.nodes, market.flow_kw, zeros(len(order))
    stuck_kw, local_kw, path = zeros(len(nodes)), zeros(len(nodes)), np.empty(len(nodes), np.int64)
    for index in range(len(nodes)):
        stuck_kw[index] = market.base_kw[index]
    for index, circuit in enumerate(facts.circuits.rows):
        stuck_kw[circuit.node] -= facts.losses_kw[index]
    for index in range(len(nodes) - 1, -1, -1):
        flow_kw[index] = min(max(stuck_kw[index], -nodes[index].limit_kw), nodes[index].limit_kw)
        stuck_kw[index] -= flow_kw[index]
        stuck_kw[nodes[index].parent] += flow_kw[index]  # a root has no flow
    short_kw = 0.0
    for index in range(len(nodes)):
        short_kw -= min(stuck_kw[index], 0.0)
    for at in order:
        if short_kw <= _NOTHING_KW:
            break
        _, onward_kw, port, _ = market.offers[at]
        index, depth = facts.node_of[port], 0
        while depth == 0 or onward_kw > _NOTHING_KW:  # towards the root
            path[depth], local_kw[depth] = index, min(onward_kw, max(-stuck_kw[index], 0.0))
            stuck_kw[index] += local_kw[depth]
            onward_kw = min(onward_kw - local_kw[depth], nodes[index].limit_kw - flow_kw[index])
            index, depth = nodes[index].parent, depth + 1
        for back in range(depth - 1, -1, -1):
            flow_kw[path[back]] += taken_kw[at]
            taken_kw[at] += local_kw[back]
        short_kw -= taken_kw[at]
    return taken_kw


@allocating_part
def zone_of(facts: Facts, market: Market, port: int) -> int:
    """The first node that a device reaches without a full link, as last cleared."""
    index: int = facts.node_of[port]
    while abs(market.flow_kw[index]) < facts.nodes[index].limit_kw - _NOTHING_KW:
        index = facts.nodes[index].parent
    return index


@allocating_part
def injections_kw(market: Market, taken_kw: Floats, with_shedding: bool) -> Floats:
    """Each device's injection, if this much is taken of each offer."""
    power_kw = zeros(len(market.lowest_kw))
    for port in range(len(power_kw)):
        power_kw[port] = market.lowest_kw[port]
    for at, (_, _, port, sheds) in enumerate(market.offers):
        power_kw[port] += taken_kw[at] * (with_shedding or not sheds)
    return power_kw
