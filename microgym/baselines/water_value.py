"""What stored energy is worth, reckoned as a hydro operator values the water behind a dam."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from microgym.baselines.merit import Block, Offer
from microgym.data.devices import Battery
from microgym.data.layout import Layout

# Worth per stored kWh, and kWh. A battery's layers run from the bottom up.
Layer = tuple[float, float]
_SOONER = 1e-9  # between equal prices, act now: later is less certain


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
    """The worth of stored energy when it is settled."""
    return [
        (battery.deficit_cost, battery.initial_kwh - battery.min_kwh),
        (battery.surplus_value, battery.max_kwh - battery.initial_kwh),
    ]


def layers_before(
    layout: Layout, layers_after: Sequence[Sequence[Layer]], offers: Sequence[Offer], hours: float
) -> list[list[Layer]]:
    """Each battery's layers before a spell of `hours`, in which `offers` cleared without storage.

    A layer is worth the dearest supply that it will displace, unless a cheaper refill comes first.
    Batteries that reach the same offers share them by power.
    """
    roots = [layout.root_of(battery.name) for battery in layout.batteries]
    fleet_kw = dict.fromkeys(roots, 0.0)
    for battery, root in zip(layout.batteries, roots, strict=True):
        fleet_kw[root] += battery.power_kw
    reachable: dict[int, list[Offer]] = defaultdict(list)
    for offer in offers:
        reachable[layout.nodes[offer.node].root].append(offer)
    return [
        _step_back(battery, layers, reachable[root], battery.power_kw / fleet_kw[root], hours)
        for battery, layers, root in zip(layout.batteries, layers_after, roots, strict=True)
    ]


def _step_back(
    battery: Battery, layers: Sequence[Layer], offers: Sequence[Offer], share: float, hours: float
) -> list[Layer]:
    into, out_of, wear = battery.charge_efficiency, battery.discharge_efficiency, battery.wear_cost
    running = ((offer.price, share * offer.taken_kw) for offer in reversed(offers))
    spare = ((offer.price, share * (offer.size_kw - offer.taken_kw)) for offer in offers)
    uses = [
        ((price - wear) * out_of, kw * hours / out_of)
        for price, kw in _between(running, 0, battery.power_kw)
    ]
    refills = [
        ((price + wear) / into, kw * hours * into)
        for price, kw in _between(spare, 0, battery.max_charge_kw)
    ]
    refill_kwh = sum(kwh for _, kwh in refills)
    held = [(worth - battery.holding_cost * hours, kwh) for worth, kwh in layers]
    stack = sorted(held + uses + refills, reverse=True)
    return _between(stack, refill_kwh, refill_kwh + battery.max_kwh - battery.min_kwh)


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
    into, out_of, wear = battery.charge_efficiency, battery.discharge_efficiency, battery.wear_cost
    level_kwh = stored_kwh - battery.min_kwh
    above = _between(layers, level_kwh, level_kwh + battery.max_charge_kw * into * hours)
    below = _between(layers, level_kwh - battery.power_kw / out_of * hours, level_kwh)
    charging = [(worth * into - wear + _SOONER, kwh / into / hours) for worth, kwh in above]
    discharging = [(worth / out_of + wear - _SOONER, kwh * out_of / hours) for worth, kwh in below]
    return -sum(size_kw for _, size_kw in charging), charging + discharging
