"""The marginal value of stored energy, worked out as a hydro operator does a water value."""

import math
from typing import Any

from microgym.baselines.rule.facts import Facts
from microgym.baselines.rule.merit import (
    Block,
    Market,
    clear,
    heat_in,
    in_order,
    offer,
    start_at,
    zeros,
    zone_of,
)
from microgym.compiled.decorators import allocating_part, signed
from microgym.data.arrays import Floats, Ints
from microgym.data.clock import STEP_HOURS
from microgym.envs.kernel.devices.heat import pump_kw

# Marginal value per stored kWh, and kWh. A store's layers run from the bottom up. Heat stores
# come after the batteries, and their bottom is their reserve.
Layer = tuple[float, float]
_SOONER = 1e-9  # between equal prices, act now: later is less certain
_LITTLE_KWH = 1e-3
_MOST_LAYERS, _NEARLY_EQUAL = 20, 0.02
_WEAR_BLOCKS = 6  # into which a quadratic wear cuts the rated power


@allocating_part
def no_blocks() -> list[Block]:
    """An empty list whose type the compiler knows."""
    blocks = [(0.0, 0.0)]
    blocks.pop()
    return blocks


@allocating_part
def _between(blocks: list[Block], start: float, end: float) -> list[Block]:
    """The part of a stack of (price, size) that lies from `start` to `end`."""
    part, level = no_blocks(), 0.0
    for price, size in blocks:
        inside = min(level + size, end) - max(level, start)
        if inside > 0:
            part.append((price, inside))
        level += size
        if level >= end:
            break
    return part


@allocating_part
def _insert(blocks: list[Block], new: Block, sign: float) -> None:
    """Into a list that rises by price and then by size, or falls if `sign` is -1."""
    at = len(blocks)
    blocks.append(new)
    while at and sign * (blocks[at - 1][0] - new[0] or blocks[at - 1][1] - new[1]) > 0:
        blocks[at], at = blocks[at - 1], at - 1
    blocks[at] = new


@allocating_part
def final_layers(facts: Facts) -> list[list[Layer]]:
    """The marginal value of each store's energy when it is settled."""
    layers = [no_blocks()]
    layers.pop()
    for index, battery in enumerate(facts.devices.batteries):
        below = battery.deficit_cost, facts.initial_kwh[index] - battery.min_kwh
        layers.append([below, (battery.surplus_value, battery.max_kwh - facts.initial_kwh[index])])
    for heat in facts.devices.heat_stores:
        initial_kwh = max(facts.initial_kwh[len(layers)], heat.reserve_kwh)
        below = heat.deficit_cost, initial_kwh - heat.reserve_kwh
        layers.append([below, (heat.surplus_value, heat.max_kwh - initial_kwh)])
    return layers


@allocating_part
def step_back(
    facts: Facts, layers: list[list[Layer]], market: Market, first: int, last: int
) -> None:
    """Move all layers to the start of a period of steps ahead, whose `market` holds no storage.

    A layer is worth the dearest supply that it will displace, unless a cheaper refill comes first.
    Batteries that reach the same offers share them by power. A heat store displaces supply by
    turning its pump down, and refills by turning it up.
    """
    for index in range(len(facts.losses_kw)):
        facts.losses_kw[index] = 0.0  # values leave the networks out
    order = in_order(market, zeros(len(facts.node_of)))
    taken_kw, fleet_kw = clear(facts, market, order), zeros(len(facts.nodes))
    zones = [zone_of(facts, market, port) for port in range(len(facts.node_of))]
    for battery in facts.devices.batteries:
        fleet_kw[zones[battery.port]] += battery.power_kw
    zone, (running, spare), hours = -1, (no_blocks(), no_blocks()), (last - first) * STEP_HOURS
    for index, battery in enumerate(facts.devices.batteries):
        if zones[battery.port] != zone:
            zone = zones[battery.port]
            running, spare = _stacks(market, order, taken_kw, zones, zone)
        share = battery.power_kw / fleet_kw[zone]
        layers[index] = _layers_before(
            layers[index],
            _with_wear(battery, _share_of(running, battery.power_kw, share), -1.0),
            _with_wear(battery, _share_of(spare, battery.max_charge_kw, share), 1.0),
            (battery.charge_efficiency, battery.discharge_efficiency),
            (battery.leak, battery.holding_cost, battery.min_kwh, battery.max_kwh),
            hours,
        )
    for index, heat in enumerate(facts.devices.heat_stores):
        running, spare = _stacks(market, order, taken_kw, zones, zones[heat.port])
        demand_kw, cop, load_kw = heat_in(facts, index, first, last)
        running, at = _share_of(running, load_kw, 1.0), len(facts.stored_kwh) + index
        running.append((heat.unmet_cost * cop, demand_kw / cop - load_kw))
        spare = _share_of(spare, heat.pump_kw - load_kw, 1.0)
        keys = heat.leak, 0.0, heat.reserve_kwh, heat.max_kwh
        layers[at] = _layers_before(layers[at], running, spare, (cop, 1 / cop), keys, hours)


@allocating_part
def _stacks(
    market: Market, order: Ints, taken_kw: Floats, zones: list[int], zone: int
) -> tuple[list[Block], list[Block]]:
    """A zone's supply that is running, dearest first, and that which is spare, cheapest first."""
    running, spare = no_blocks(), no_blocks()
    for at in order:
        price, size_kw, port, _ = market.offers[at]
        if zones[port] == zone and taken_kw[at]:
            running.append((price, taken_kw[at]))
        if zones[port] == zone and size_kw - taken_kw[at]:
            spare.append((price, size_kw - taken_kw[at]))
    running.reverse()
    return running, spare


@allocating_part
def _with_wear(battery: Any, blocks: list[Block], sign: float) -> list[Block]:
    """Blocks in order from zero power, with their wear added, or taken off if `sign` is -1."""
    worn, level_kw, top_kw = no_blocks(), 0.0, max(battery.power_kw, battery.max_charge_kw)
    for price, size_kw in blocks:
        n_parts = math.ceil(_WEAR_BLOCKS * size_kw / top_kw) if battery.wear_cost_quadratic else 1
        for part in range(n_parts):
            middle_kw = level_kw + (part + 0.5) * size_kw / n_parts
            wear = battery.wear_cost + 2 * battery.wear_cost_quadratic * middle_kw
            worn.append((price + sign * wear, size_kw / n_parts))
        level_kw += size_kw
    return worn


@allocating_part
def _share_of(blocks: list[Block], limit_kw: float, share: float) -> list[Block]:
    own = _between(blocks, 0.0, limit_kw / share)
    for at, (price, size_kw) in enumerate(own):
        own[at] = price, share * size_kw
    return _merged(own)


@allocating_part
def _layers_before(
    layers: list[Layer],
    displaced: list[Block],
    refills: list[Block],
    efficiencies: tuple[float, float],
    keys: tuple[float, float, float, float],
    hours: float,
) -> list[Layer]:
    (into, out_of), (leak, holding_cost, min_kwh, max_kwh) = efficiencies, keys
    stack, refill_kwh, kept = no_blocks(), 0.0, (1 - leak) ** (hours / STEP_HOURS)
    for value, kwh in layers:
        _insert(stack, (value * kept - holding_cost * hours, kwh), -1.0)
    for price, kw in displaced:
        _insert(stack, (price * out_of, kw * hours / out_of), -1.0)
    for price, kw in refills:
        _insert(stack, (price / into, kw * hours * into), -1.0)
        refill_kwh += kw * hours * into
    return _merged(_between(stack, refill_kwh, refill_kwh + max_kwh - min_kwh))


@allocating_part
def _merged(layers: list[Layer]) -> list[Layer]:
    """Join neighbours of nearly equal value. A large market would else leave hundreds of layers."""
    if len(layers) <= _MOST_LAYERS:
        return layers
    merged, top = no_blocks(), math.inf
    for value, kwh in layers:
        if abs(top - value) < _NEARLY_EQUAL * abs(value):
            last_value, last_kwh = merged[-1]
            merged[-1] = (last_value * last_kwh + value * kwh) / (last_kwh + kwh), last_kwh + kwh
        else:
            merged.append((value, kwh))
            top = value
    return merged


@allocating_part
def _within_ramp(
    battery: Any, last_kw: float, lowest_kw: float, blocks: list[Block]
) -> tuple[float, list[Block]]:
    """The part of an offer that the battery can reach in one step."""
    room_kw, rising = 0.0, no_blocks()
    for block in blocks:
        room_kw += block[1]
        _insert(rising, block, 1.0)
    start_kw = min(max(last_kw - battery.ramp_kw - lowest_kw, 0.0), room_kw)
    end_kw = max(last_kw + battery.ramp_kw - lowest_kw, 0.0)
    return lowest_kw + start_kw, _between(rising, start_kw, end_kw)


@allocating_part
def _highest_bid(facts: Facts, layers: list[list[Layer]], index: int) -> float:
    """A battery may draw on no other, nor fill ahead of one that loses less.

    Each is valued by itself, and a peak charge sets their values so far apart that they would.
    """
    own, highest = facts.devices.batteries[index], math.inf
    for at, other in enumerate(facts.devices.batteries):
        level_kwh, into = facts.stored_kwh[at] - other.min_kwh, other.charge_efficiency
        is_better = (
            into * other.discharge_efficiency > own.charge_efficiency * own.discharge_efficiency
        )
        for value, _ in _between(layers[at], level_kwh - _LITTLE_KWH, level_kwh * (at != index)):
            highest = min(highest, value / other.discharge_efficiency + other.wear_cost)
        for value, _ in _between(layers[at], level_kwh, (level_kwh + _LITTLE_KWH) * is_better):
            highest = min(highest, value * into - other.wear_cost)
    # All still take what would be spilled, the one that loses least first.
    least = _SOONER * own.charge_efficiency * own.discharge_efficiency - facts.now[0].spill_cost
    return float(max(highest - 3 * _SOONER, least) + own.wear_cost)


@allocating_part
def offer_storage(
    facts: Facts, market: Market, layers: list[list[Layer]], hours: float, is_now: bool
) -> None:
    """Enter each battery with what it can hold for `hours`, and if that `is_now`, can reach."""
    for index, battery in enumerate(facts.devices.batteries):
        into, out_of, own = battery.charge_efficiency, battery.discharge_efficiency, layers[index]
        level_kwh, lowest_kw = facts.stored_kwh[index] - battery.min_kwh, 0.0
        above = _between(own, level_kwh, level_kwh + battery.max_charge_kw * into * hours)
        below = _between(own, level_kwh - battery.power_kw / out_of * hours, level_kwh)
        below.reverse()
        highest, lowest, kept = math.inf, -math.inf, 1 - battery.leak
        if is_now and facts.devices.grid[0].peak_cost and not len(facts.meters_kw):
            highest, lowest = (
                _highest_bid(facts, layers, index),
                2 * _SOONER - facts.now[0].spill_cost,
            )
        for at, (value, kwh) in enumerate(above):
            above[at] = min(value * kept * into + _SOONER, highest), kwh / into / hours
            lowest_kw -= above[at][1]
        for at, (value, kwh) in enumerate(below):
            below[at] = max(value * kept / out_of - _SOONER, lowest), kwh * out_of / hours
        blocks = _with_wear(battery, above, -1.0) + _with_wear(battery, below, 1.0)
        if is_now and facts.now[0].n_held == 1:
            lowest_kw, blocks = _within_ramp(battery, facts.battery_kw[index], lowest_kw, blocks)
        start_at(facts, market, signed(battery.port), lowest_kw)
        for price, size_kw in blocks:
            offer(market, signed(battery.port), price, size_kw)


@allocating_part
def offer_pumps(facts: Facts, market: Market, layers: list[list[Layer]]) -> None:
    """In this step, each pump bids for the layers that it can fill, and first for its reserve."""
    for index, heat in enumerate(facts.devices.heat_stores):
        port, hours = signed(heat.port), facts.now[0].n_held * STEP_HOURS
        demand_kw, cop, load_kw = heat_in(facts, index, 0, facts.now[0].n_held)
        level_kwh, per_kw = facts.heat_kwh[index] - heat.reserve_kwh, cop * hours
        taken_kw = pump_kw(heat, -level_kwh, demand_kw, cop)
        offer(market, port, heat.unmet_cost * cop, taken_kw)
        level_kwh, own = level_kwh - demand_kw * hours, layers[len(facts.stored_kwh) + index]
        for value, kwh in _between(own, level_kwh, level_kwh + heat.pump_kw * per_kw):
            offer(market, port, value * (1 - heat.leak) * cop + _SOONER, kwh / per_kw)
            taken_kw += kwh / per_kw
        start_at(facts, market, port, load_kw - taken_kw)
