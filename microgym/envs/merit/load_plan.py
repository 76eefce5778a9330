"""When to charge the cars, and which peak to stay under: a plan by the hour, with no solver.

For a given cap on imports, each car takes its cheapest hours, in the order of departure. What does
not fit is spread over its stay, and storage and generators cover that as far as they can. The cap
is the one under which all this costs least. The merit orders then price imports beyond it higher,
and take the cars' bids.

The caller fills `status` and `cars` in each step, and the forecasts whenever the plan `is_due`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from microgym.compiled.decorators import kernel_part, shared_part
from microgym.data.arrays import Floats, Ints, Records
from microgym.data.clock import STEP_HOURS, STEPS_PER_HOUR
from microgym.data.series.sessions import LATEST, PLUGGED
from microgym.data.system.layout import Layout
from microgym.data.system.schema import System
from microgym.envs.kernel.devices.charger import later_kwh, owed_kwh, range_kw
from microgym.envs.kernel.tables import Model, record

N_HOURS, N_BIDS = 24, 4
_EVERY = 3  # steps between plans, unless a car comes or goes
_LEVELS, _ROUNDS = 6, 3  # caps that are tried in each round of the search
_NOTHING = 1e-9
_NUDGE = 2e-3  # of the usual price: between equal prices, cars charge now
_RAISE_HOURS = 1.0  # an import beyond the cap is taken to use the higher peak for this long
_NOW_FACTOR = 1.5  # on its price in this step, where it is certain and no longer forecast
# That price stays under these shares of the cheapest loss, in later steps and now.
_LATER_SHARE, _NOW_SHARE = 0.4, 0.6

# `price` is the usual one. `adder` is what an import beyond `cap_kw` is taken to cost more.
STATUS = record(
    floats="price most_adder peak_price peak_kw block_kwh cap_kw adder now_adder most_now_adder",
    ints="step n_ahead month_left planned_at n_hours",
    flags="is_used is_end",
)
HOUR = record(floats="buy sell import_kw hours")  # `hours` is how much of it is ahead
# `last_value` is the price of the dearest later hour that it takes, and `next_value` that of the
# cheapest that it could still take.
CAR = record(
    floats="need_kwh most_need_kwh last_value next_value",
    ints="steps_left place departure",
    flags="overflows",
)
PLACE = record(floats="limit_kw", ints="parent")
BID = record(floats="price size_kw")


class LoadPlan(NamedTuple):
    """One episode's plan, with its inputs. Hours count from this one."""

    status: Records  # (1,) STATUS
    hours: Records  # HOUR
    cars: Records  # (chargers,) CAR
    places: Records  # PLACE: the nodes of all that can trade. The grid is at the first
    stored_kwh: Floats
    net_kw: Floats  # (places, hours) forecast load less renewables
    later_kw: Floats  # (chargers, hours) for the cars yet to come
    charging_kw: Floats  # (chargers, hours) for the known ones
    flow_kw: Floats  # (without and with known cars, places, hours) what each subtree draws
    tiers: Ints  # twice an hour for its imports, and one more for its surplus; the cheapest first
    turns: Ints  # the cars, by departure
    bids: Records  # (chargers, N_BIDS) BID: offers to charge less, the cheapest first


def needs_load_plan(system: System, layout: Layout) -> bool:
    """Whether there is a car to charge, or a peak to pay for."""
    return bool(layout.chargers or (system.grid and system.grid.peak_cost))


def new_load_plan(system: System, layout: Layout, model: Model) -> LoadPlan:
    """With all that is static filled in. It is empty if there is nothing to plan."""
    status, scales, joined = np.zeros(1, STATUS), model.scales[0], layout.joined
    status["is_used"] = needs_load_plan(system, layout)
    status["price"] = max(abs(scales["price_centre"]), scales["price_spread"])
    losses = [
        system.unserved_cost,
        *model.devices.loads["unserved_cost"],
        *model.devices.chargers["shortfall_cost"],
    ]
    status["most_now_adder"] = _NOW_SHARE * min(losses)
    status["most_adder"] = min(_LATER_SHARE * min(losses), status["price"][0])
    n_hours, cars = N_HOURS * int(status["is_used"][0]), np.zeros(len(layout.chargers), CAR)
    cars["place"] = [joined.node_of[each.name] for each in layout.chargers]
    return LoadPlan(
        status,
        np.zeros(n_hours, HOUR),
        cars,
        np.array([(node.limit_kw, node.parent) for node in joined.nodes], PLACE),
        np.zeros(len(layout.batteries)),
        np.zeros((len(joined.nodes), n_hours)),
        np.zeros((len(cars), n_hours)),
        np.zeros((len(cars), n_hours)),
        np.zeros((2, len(joined.nodes), n_hours)),
        np.zeros(2 * n_hours, np.int64),
        np.arange(len(cars)),
        np.zeros((len(cars), N_BIDS), BID),
    )


@kernel_part
def is_due(plan: LoadPlan) -> bool:
    """Whether this step needs a new plan."""
    status = plan.status[0]
    due: bool = status.step % _EVERY == 0 or status.step // _EVERY != status.planned_at // _EVERY
    for car in plan.cars:
        due |= car.departure != (status.step + car.steps_left) * (car.steps_left > 0)
    return due


@kernel_part
def _steps_in(status: Any, hour: int, n_steps: int) -> int:
    """How many of the coming `n_steps` lie in an hour."""
    first = hour * STEPS_PER_HOUR - status.step % STEPS_PER_HOUR
    inside: int = min(first + STEPS_PER_HOUR, n_steps, status.n_ahead) - max(first, 0)
    return max(inside, 0)


@kernel_part
def _tier_price(plan: LoadPlan, tier: int) -> float:
    hour = plan.hours[tier // 2]
    price: float = hour.sell if tier % 2 else hour.buy
    return price


@kernel_part
def _draw(plan: LoadPlan, row: int, place: int, hour: int, power_kw: float) -> None:
    while place >= 0:
        plan.flow_kw[row, place, hour] += power_kw
        place = plan.places[place].parent


@kernel_part
def _room_kw(plan: LoadPlan, place: int, tier: int, cap_kw: float) -> float:
    """What can still reach a place in a tier."""
    hour, room_kw = tier // 2, math.inf
    while plan.places[place].parent >= 0:
        room_kw = min(room_kw, plan.places[place].limit_kw - plan.flow_kw[1, place, hour])
        place = plan.places[place].parent
    top_kw = math.inf if place else min(cap_kw, plan.hours[hour].import_kw)
    left_kw: float = (0.0 if tier % 2 else top_kw) - plan.flow_kw[1, place, hour]
    return min(room_kw, left_kw)


@kernel_part
def _spare_kw(devices: Any, plan: LoadPlan, index: int, hour: int) -> float:
    """What a known car's charger could still give in an hour, as a mean."""
    hours = _steps_in(plan.status[0], hour, plan.cars[index].steps_left) * STEP_HOURS
    most_kw: float = devices.chargers[index].power_kw * hours / plan.hours[hour].hours
    return most_kw - float(plan.charging_kw[index, hour])


@shared_part
def _prepare(devices: Any, plan: LoadPlan) -> None:
    """All that does not depend on the cap."""
    status, tiers, turns = plan.status[0], plan.tiers, plan.turns
    status.n_hours = (status.step % STEPS_PER_HOUR + status.n_ahead - 1) // STEPS_PER_HOUR + 1
    for hour in range(N_HOURS):
        plan.hours[hour].hours = _steps_in(status, hour, status.n_ahead) * STEP_HOURS
        for place in range(len(plan.places)):
            plan.flow_kw[0, place, hour] = 0.0
        for place in range(len(plan.places)):
            _draw(plan, 0, place, hour, plan.net_kw[place, hour])
    for index, car in enumerate(plan.cars):
        car.departure = (status.step + car.steps_left) * (car.steps_left > 0)
        # Later cars are taken to charge evenly what they must within the horizon.
        due_kwh = plugged_kwh = 0.0
        for hour in range(status.n_hours):
            plan.later_kw[index, hour] = later_kwh(
                devices.chargers[index], PLUGGED, status.step, hour
            )
            plugged_kwh += plan.later_kw[index, hour]
            due_kwh += later_kwh(devices.chargers[index], LATEST, status.step, hour)
        for hour in range(status.n_hours):
            plan.later_kw[index, hour] *= (
                due_kwh / max(plugged_kwh, _NOTHING) / plan.hours[hour].hours
            )
            _draw(plan, 0, car.place, hour, plan.later_kw[index, hour])
        at = index
        while at and plan.cars[turns[at - 1]].steps_left > car.steps_left:
            turns[at], at = turns[at - 1], at - 1
        turns[at] = index
    for at in range(2 * status.n_hours):
        tier = at + 1 - 2 * (at % 2)  # an hour's surplus comes before its imports
        while at and _tier_price(plan, tiers[at - 1]) > _tier_price(plan, tier) + _NOTHING:
            tiers[at], at = tiers[at - 1], at - 1
        tiers[at] = tier


@shared_part
def _place_car(devices: Any, plan: LoadPlan, index: int, cap_kw: float) -> float:
    """Give a car its cheapest hours under the cap, and spread the rest. Returns the cost."""
    status, car, cost = plan.status[0], plan.cars[index], 0.0
    left_kwh = owed_kwh(devices.chargers[index], car.need_kwh, car.steps_left - status.n_ahead)
    for hour in range(status.n_hours):
        plan.charging_kw[index, hour] = 0.0
    car.last_value = _tier_price(plan, plan.tiers[0])
    for tier in plan.tiers[: 2 * status.n_hours]:
        if left_kwh <= _NOTHING:
            break
        hours = plan.hours[tier // 2].hours
        power_kw = min(left_kwh / hours, _spare_kw(devices, plan, index, tier // 2))
        power_kw = min(power_kw, _room_kw(plan, car.place, tier, cap_kw)) if power_kw > 0 else 0.0
        if power_kw > _NOTHING:
            plan.charging_kw[index, tier // 2] += power_kw
            _draw(plan, 1, car.place, tier // 2, power_kw)
            left_kwh, car.last_value = left_kwh - power_kw * hours, _tier_price(plan, tier)
            cost += car.last_value * power_kw * hours
    car.overflows, spare_kwh = left_kwh > _NOTHING, _NOTHING
    for hour in range(status.n_hours * car.overflows):
        spare_kwh += _spare_kw(devices, plan, index, hour) * plan.hours[hour].hours
    for hour in range(status.n_hours * car.overflows):
        power_kw = _spare_kw(devices, plan, index, hour) * min(left_kwh / spare_kwh, 1.0)
        plan.charging_kw[index, hour] += power_kw
        _draw(plan, 1, car.place, hour, power_kw)
        cost += plan.hours[hour].buy * power_kw * plan.hours[hour].hours
    return cost


@shared_part
def _shave(devices: Any, plan: LoadPlan, cap_kw: float) -> float:
    """Cover imports beyond the cap from storage, and then by generators. Returns the extra cost."""
    import_kw, cost = plan.flow_kw[1, 0], 0.0
    for index, store in enumerate(devices.batteries):
        stored_kwh, into, out_of = (
            plan.stored_kwh[index],
            store.charge_efficiency,
            store.discharge_efficiency,
        )
        for at, hour in enumerate(plan.hours[: plan.status[0].n_hours]):
            over_kw = import_kw[at] - min(cap_kw, hour.import_kw)
            out_kw = min(
                max(over_kw, 0.0),
                store.power_kw,
                (stored_kwh - store.min_kwh) * out_of / hour.hours,
            )
            in_kw = min(
                max(-over_kw, 0.0),
                store.max_charge_kw,
                (store.max_kwh - stored_kwh) / into / hour.hours,
            )
            stored_kwh += (in_kw * into - out_kw / out_of) * hour.hours
            import_kw[at] += in_kw - out_kw
            # What it gives is bought again, or else is missing at the end.
            refill = min(max(hour.buy, 0.0) / into + store.wear_cost, store.deficit_cost)
            cost += max(refill / out_of + store.wear_cost - hour.buy, 0.0) * out_kw * hour.hours
    for place in devices.generators:
        unit = devices.generators[place.by_merit]
        for at, hour in enumerate(plan.hours[: plan.status[0].n_hours]):
            given_kw = min(max(import_kw[at] - cap_kw, 0.0), unit.max_kw)
            import_kw[at] -= given_kw
            cost += max(unit.full_load_cost - hour.buy, 0.0) * given_kw * hour.hours
    return cost


@shared_part
def _place_cars(devices: Any, plan: LoadPlan, cap_kw: float) -> float:
    cost = 0.0
    for place in range(len(plan.places)):
        for hour in range(N_HOURS):
            plan.flow_kw[1, place, hour] = plan.flow_kw[0, place, hour]
    for index in plan.turns:
        cost += _place_car(devices, plan, index, cap_kw)
    return cost


@kernel_part
def _highest_kw(plan: LoadPlan) -> float:
    """This month's peak, after the planned hours."""
    status, highest_kw = plan.status[0], plan.status[0].peak_kw
    for hour in range(status.n_hours):
        if _steps_in(status, hour, status.month_left):
            highest_kw = max(highest_kw, min(plan.flow_kw[1, 0, hour], plan.hours[hour].import_kw))
    return float(highest_kw)


@kernel_part
def _best_cap_kw(devices: Any, plan: LoadPlan) -> float:
    """A rise serves the days beyond the horizon too, so the horizon bears only its share."""
    status = plan.status[0]
    price = status.peak_price * min(status.n_ahead / status.month_left, 1.0)
    _place_cars(devices, plan, math.inf)
    low_kw, high_kw = status.peak_kw, _highest_kw(plan)
    best_kw, least = high_kw, math.inf
    for _ in range(_ROUNDS if high_kw > low_kw else 0):
        apart_kw = (high_kw - low_kw) / _LEVELS
        for level in range(_LEVELS + 1):
            cap_kw = high_kw - level * apart_kw
            cost = _place_cars(devices, plan, cap_kw) + _shave(devices, plan, cap_kw)
            cap_kw = max(cap_kw, _highest_kw(plan))
            if cost + price * cap_kw < least - _NOTHING:
                best_kw, least = cap_kw, cost + price * cap_kw
        low_kw, high_kw = max(best_kw - apart_kw, status.peak_kw), best_kw + apart_kw
    return float(best_kw)


@shared_part
def make_plan(devices: Any, plan: LoadPlan) -> None:
    """Choose the cap, and place the cars under it."""
    status = plan.status[0]
    _prepare(devices, plan)
    status.planned_at, status.cap_kw = status.step, math.inf
    status.adder = min(status.peak_price / _RAISE_HOURS, status.most_adder)
    status.now_adder = min(_NOW_FACTOR * status.peak_price / _RAISE_HOURS, status.most_now_adder)
    if status.peak_price > 0:
        status.cap_kw = _best_cap_kw(devices, plan)
    _place_cars(devices, plan, status.cap_kw)
    for index, car in enumerate(plan.cars):
        car.next_value = plan.hours[0].buy + (status.adder or status.most_now_adder) * (
            0.9 + 0.12 * car.overflows
        )
        for tier in plan.tiers[: 2 * status.n_hours * (car.steps_left > 0)]:
            has_room = _spare_kw(devices, plan, index, tier // 2) > _NOTHING and tier // 2 > 0
            if has_room and _room_kw(plan, car.place, tier, status.cap_kw) > _NOTHING:
                car.next_value = min(car.next_value, _tier_price(plan, tier))
                break


@shared_part
def make_bids(devices: Any, plan: LoadPlan) -> None:
    """What each car would pay in this step, in the order of `LoadPlan.bids`.

    The bids are for more than is planned, for what is planned, and for what can be put off no
    longer. Last comes the price at which it would discharge.
    """
    status = plan.status[0]
    for index, car in enumerate(plan.cars):
        charger, bids = devices.chargers[index], plan.bids[index]
        low_kw, high_kw = range_kw(charger, car.need_kwh, car.most_need_kwh)
        owed = owed_kwh(charger, car.need_kwh, car.steps_left - status.n_ahead)
        must_kwh = owed_kwh(charger, car.need_kwh, car.steps_left - 1)
        most_kw = min(-low_kw, owed / STEP_HOURS) if owed > _NOTHING else -low_kw
        must_kw = min(must_kwh / STEP_HOURS, most_kw)
        planned_kw = min(max(plan.charging_kw[index, 0], must_kw), most_kw)
        urgency = car.need_kwh / (charger.power_kw * max(car.steps_left, 1) * STEP_HOURS)
        nudge, more = _NUDGE * status.price * (1 + urgency), car.last_value
        if car.overflows:
            more = (plan.hours[0].buy + car.next_value) / 2
        elif owed <= _NOTHING:  # the rest is for after the horizon
            more = 0.0 if status.is_end else max(_tier_price(plan, plan.tiers[0]), 0.0)
        value = max(car.next_value, more) if owed > _NOTHING else more
        slack_kwh = charger.power_kw * (car.steps_left - 1) * STEP_HOURS - car.need_kwh
        lent_kw = min(high_kw, max(slack_kwh, 0.0) * charger.round_trip_efficiency / STEP_HOURS)
        lent_kwh = lent_kw * STEP_HOURS / charger.round_trip_efficiency
        is_due_back = (
            owed_kwh(charger, car.need_kwh + lent_kwh, car.steps_left - status.n_ahead) > 0
        )
        refill = (
            max(value, car.next_value * is_due_back) + 3 * nudge
        ) / charger.round_trip_efficiency + charger.wear_cost
        bids[0].price, bids[0].size_kw = (
            min(more + nudge, charger.shortfall_cost),
            most_kw - planned_kw,
        )
        bids[1].price, bids[1].size_kw = (
            min(value + 2 * nudge, charger.shortfall_cost),
            planned_kw - must_kw,
        )
        bids[2].price, bids[2].size_kw = charger.shortfall_cost, must_kw
        bids[3].price, bids[3].size_kw = max(refill, bids[1].price), lent_kw


@kernel_part
def bid_kw(plan: LoadPlan, index: int) -> float:
    """All that a car bids to take in this step."""
    bids = plan.bids[index]
    total_kw: float = bids[0].size_kw + bids[1].size_kw + bids[2].size_kw
    return total_kw


@kernel_part
def planned_kw(plan: LoadPlan, index: int, lead: int) -> float:
    """What a charger is expected to take `lead` steps from now."""
    status = plan.status[0]
    hour = min((status.step % STEPS_PER_HOUR + lead) // STEPS_PER_HOUR, status.n_hours - 1)
    power_kw: float = plan.charging_kw[index, hour] + plan.later_kw[index, hour]
    return power_kw


@kernel_part
def free_kw(grid: Any, plan: LoadPlan, is_now: bool, factor: float) -> float:
    """The import that stays under `factor` times the cap. Now, its block's earlier steps count."""
    status = plan.status[0]
    if not grid.peak_cost:
        return math.inf
    cap_kw: float = max(factor * status.cap_kw, status.peak_kw)
    if not is_now:
        return cap_kw
    left_kwh = cap_kw * grid.block_steps * STEP_HOURS - status.block_kwh
    return float(
        max(left_kwh, 0.0) / ((grid.block_steps - status.step % grid.block_steps) * STEP_HOURS)
    )


@kernel_part
def cap_adder(plan: LoadPlan, is_now: bool) -> float:
    """What an import beyond `free_kw` is taken to cost more, per kWh."""
    adder: float = plan.status[0].now_adder if is_now else plan.status[0].adder
    return adder
