"""The marginal value of stored energy, worked out as a hydro operator does a water value."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

from microgym.baselines.rule.merit import Block, Market, Offer
from microgym.data.system.devices.battery import Battery
from microgym.data.system.layout import Layout

# Marginal value per stored kWh, and kWh. A battery's layers run from the bottom up.
Layer = tuple[float, float]
_SOONER = 1e-9  # between equal prices, act now: later is less certain
_MOST_LAYERS, _NEARLY_EQUAL = 20, 0.02
_WEAR_BLOCKS = 6  # into which a quadratic wear cuts the rated power


def _between(
    blocks: Iterable[tuple[float, float]], start: float, end: float
) -> list[tuple[float, float]]:
    """The part of a stack of (price, size) that lies from `start` to `end`."""
    part, level = [], 0.0
    for price, size in blocks:
        if (inside := min(level + size, end) - max(level, start)) > 0:
            part.append((price, inside))
        level += size
        if level >= end:
            break
    return part


def final_layers(battery: Battery) -> list[Layer]:
    """The marginal value of stored energy when it is settled."""
    return [
        (battery.deficit_cost, battery.initial_kwh - battery.min_kwh),
        (battery.surplus_value, battery.max_kwh - battery.initial_kwh),
    ]


def layers_before(
    layout: Layout, layers_after: Sequence[Sequence[Layer]], market: Market, hours: float
) -> list[list[Layer]]:
    """Each battery's layers before a spell of `hours`, whose `market` holds no storage.

    A layer is worth the dearest supply that it will displace, unless a cheaper refill comes first.
    Batteries that reach the same offers share them by power.
    """
    reachable: dict[int, list[Offer]] = defaultdict(list)
    offers, zone_of = market.clear(), market.zones()
    for offer in offers:
        reachable[zone_of[offer.node]].append(offer)
    zones = [zone_of[layout.node_of[battery.name]] for battery in layout.batteries]
    # Dearest first, and cheapest first.
    running = {
        zone: [(each.price, each.taken_kw) for each in reachable[zone][::-1] if each.taken_kw]
        for zone in set(zones)
    }
    spare = {
        zone: [(each.price, kw) for each in reachable[zone] if (kw := each.size_kw - each.taken_kw)]
        for zone in set(zones)
    }
    fleet_kw = dict.fromkeys(zones, 0.0)
    for battery, zone in zip(layout.batteries, zones, strict=True):
        fleet_kw[zone] += battery.power_kw
    return [
        _step_back(
            battery, layers, running[zone], spare[zone], battery.power_kw / fleet_kw[zone], hours
        )
        for battery, layers, zone in zip(layout.batteries, layers_after, zones, strict=True)
    ]


def _with_wear(battery: Battery, blocks: list[Block], sign: float) -> list[Block]:
    """Blocks in order from zero power, with their wear added, or taken off if `sign` is -1."""
    if not battery.wear_cost_quadratic:
        return [(price + sign * battery.wear_cost, size_kw) for price, size_kw in blocks]
    worn, level_kw = [], 0.0
    for price, size_kw in blocks:
        n_parts = math.ceil(_WEAR_BLOCKS * size_kw / max(battery.power_kw, battery.max_charge_kw))
        for part in range(n_parts):
            middle_kw = level_kw + (part + 0.5) * size_kw / n_parts
            wear = battery.wear_cost + 2 * battery.wear_cost_quadratic * middle_kw
            worn.append((price + sign * wear, size_kw / n_parts))
        level_kw += size_kw
    return worn


def _step_back(
    battery: Battery,
    layers: Sequence[Layer],
    running: list[Block],
    spare: list[Block],
    share: float,
    hours: float,
) -> list[Layer]:
    into, out_of = battery.charge_efficiency, battery.discharge_efficiency
    displaced, bought = (
        _merged([(price, share * kw) for price, kw in _between(blocks, 0, limit_kw / share)])
        for blocks, limit_kw in ((running, battery.power_kw), (spare, battery.max_charge_kw))
    )
    uses = [
        (price * out_of, kw * hours / out_of) for price, kw in _with_wear(battery, displaced, -1)
    ]
    refills = [(price / into, kw * hours * into) for price, kw in _with_wear(battery, bought, 1)]
    refill_kwh = sum(kwh for _, kwh in refills)
    held = [(value - battery.holding_cost * hours, kwh) for value, kwh in layers]
    stack = sorted(held + uses + refills, reverse=True)
    return _merged(_between(stack, refill_kwh, refill_kwh + battery.max_kwh - battery.min_kwh))


def _merged(layers: list[Layer]) -> list[Layer]:
    """Join neighbours of nearly equal value. A large market would else leave hundreds of layers."""
    merged: list[Layer] = []
    top = math.inf
    for value, kwh in layers:
        if len(layers) > _MOST_LAYERS and abs(top - value) < _NEARLY_EQUAL * abs(value):
            last_value, last_kwh = merged[-1]
            merged[-1] = (last_value * last_kwh + value * kwh) / (last_kwh + kwh), last_kwh + kwh
        else:
            merged.append((value, kwh))
            top = value
    return merged


def within_ramp(
    battery: Battery, last_kw: float, lowest_kw: float, blocks: Sequence[Block]
) -> tuple[float, list[Block]]:
    """The part of an offer that the battery can reach in one step."""
    room_kw = sum(size_kw for _, size_kw in blocks)
    start_kw = min(max(last_kw - battery.ramp_kw - lowest_kw, 0.0), room_kw)
    end_kw = max(last_kw + battery.ramp_kw - lowest_kw, 0.0)
    return lowest_kw + start_kw, _between(sorted(blocks), start_kw, end_kw)


def battery_offer(
    battery: Battery, layers: Sequence[Layer], stored_kwh: float, hours: float
) -> tuple[float, list[Block]]:
    """The lowest injection that can be held for `hours`, and the blocks above it."""
    into, out_of = battery.charge_efficiency, battery.discharge_efficiency
    level_kwh = stored_kwh - battery.min_kwh
    above = _between(layers, level_kwh, level_kwh + battery.max_charge_kw * into * hours)
    below = _between(layers, level_kwh - battery.power_kw / out_of * hours, level_kwh)
    charging = [(value * into + _SOONER, kwh / into / hours) for value, kwh in above]
    discharging = [(value / out_of - _SOONER, kwh * out_of / hours) for value, kwh in below[::-1]]
    blocks = _with_wear(battery, charging, -1) + _with_wear(battery, discharging, 1)
    return -sum(size_kw for _, size_kw in charging), blocks
