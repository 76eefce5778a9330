"""Give each car its cheapest hours under the caps on imports."""

import math
from typing import Any

from microgym.compiled.decorators import kernel_part, shared_part
from microgym.data.clock import STEP_HOURS, STEPS_PER_HOUR
from microgym.data.series.sessions import LATEST, PLUGGED
from microgym.envs.dispatch.schedule.tables import (
    BASE,
    KNOWN,
    N_HOURS,
    NOTHING,
    Schedule,
    cap_kw_in,
    steps_in,
    tier_price,
)
from microgym.envs.kernel.devices.charger import later_kwh, owed_kwh


@kernel_part
def _draw(schedule: Schedule, row: int, place: int, hour: int, power_kw: float) -> None:
    """Add a load to a place, and to all between it and the grid."""
    while place >= 0:
        schedule.flow_kw[row, place, hour] += power_kw
        place = schedule.places[place].parent


@kernel_part
def _room_kw(schedule: Schedule, place: int, tier: int) -> float:
    """What can still reach a place in a tier."""
    hour, room_kw = tier // 2, math.inf
    while schedule.places[place].parent >= 0:
        room_kw = min(
            room_kw, schedule.places[place].limit_kw - schedule.flow_kw[KNOWN, place, hour]
        )
        place = schedule.places[place].parent
    # Only the first place has the grid. An island's supply is not limited here.
    top_kw = math.inf if place else min(cap_kw_in(schedule, hour), schedule.hours[hour].import_kw)
    left_kw: float = (0.0 if tier % 2 else top_kw) - schedule.flow_kw[KNOWN, place, hour]
    return min(room_kw, left_kw)


@kernel_part
def _spare_kw(devices: Any, schedule: Schedule, index: int, hour: int) -> float:
    """What a known car's charger could still give in an hour, as a mean."""
    hours = steps_in(schedule.status[0], hour, schedule.cars[index].steps_left) * STEP_HOURS
    most_kw: float = devices.chargers[index].power_kw * hours / schedule.hours[hour].hours
    return most_kw - float(schedule.charging_kw[index, hour])


@kernel_part
def _expect_later_cars(charger: Any, schedule: Schedule, index: int) -> None:
    """Cars yet to arrive must take some energy in the horizon; spread it over their stays."""
    status, due_kwh, plugged_kwh = schedule.status[0], 0.0, 0.0
    for hour in range(status.n_hours):
        schedule.later_kw[index, hour] = later_kwh(charger, PLUGGED, status.step, hour)
        plugged_kwh += schedule.later_kw[index, hour]
        due_kwh += later_kwh(charger, LATEST, status.step, hour)
    for hour in range(status.n_hours):
        schedule.later_kw[index, hour] *= (
            due_kwh / max(plugged_kwh, NOTHING) / schedule.hours[hour].hours
        )
        _draw(schedule, BASE, schedule.cars[index].place, hour, schedule.later_kw[index, hour])


@shared_part
def prepare(devices: Any, schedule: Schedule) -> None:
    """Work out all that does not depend on the cap: the BASE flows, and the two orders."""
    status, tiers, order = schedule.status[0], schedule.tiers, schedule.by_departure
    status.n_hours = (status.step % STEPS_PER_HOUR + status.n_ahead - 1) // STEPS_PER_HOUR + 1
    for hour in range(N_HOURS):
        schedule.hours[hour].hours = steps_in(status, hour, status.n_ahead) * STEP_HOURS
        for place in range(len(schedule.places)):
            schedule.flow_kw[BASE, place, hour] = 0.0
        for place in range(len(schedule.places)):
            _draw(schedule, BASE, place, hour, schedule.net_kw[place, hour])
    for index, car in enumerate(schedule.cars):
        car.departure = (status.step + car.steps_left) * (car.steps_left > 0)
        _expect_later_cars(devices.chargers[index], schedule, index)
        at = index  # an insertion sort, as is that of the tiers
        while at and schedule.cars[order[at - 1]].steps_left > car.steps_left:
            order[at], at = order[at - 1], at - 1
        order[at] = index
    for at in range(2 * status.n_hours):
        tier = at + 1 - 2 * (at % 2)  # an hour's surplus comes before its imports
        while at and tier_price(schedule, tiers[at - 1]) > tier_price(schedule, tier) + NOTHING:
            tiers[at], at = tiers[at - 1], at - 1
        tiers[at] = tier


@shared_part
def _place_car(devices: Any, schedule: Schedule, index: int) -> float:
    """Give a car its cheapest hours under the cap, and spread the rest. Returns the cost."""
    status, car, cost = schedule.status[0], schedule.cars[index], 0.0
    # What it can still charge after the horizon is left for then.
    left_kwh = owed_kwh(devices.chargers[index], car.need_kwh, car.steps_left - status.n_ahead)
    for hour in range(status.n_hours):
        schedule.charging_kw[index, hour] = 0.0
    car.last_value = tier_price(schedule, schedule.tiers[0])
    for tier in schedule.tiers[: 2 * status.n_hours]:
        if left_kwh <= NOTHING:
            break
        hours = schedule.hours[tier // 2].hours
        power_kw = min(left_kwh / hours, _spare_kw(devices, schedule, index, tier // 2))
        power_kw = min(power_kw, _room_kw(schedule, car.place, tier)) if power_kw > 0 else 0.0
        if power_kw > NOTHING:
            schedule.charging_kw[index, tier // 2] += power_kw
            _draw(schedule, KNOWN, car.place, tier // 2, power_kw)
            left_kwh, car.last_value = left_kwh - power_kw * hours, tier_price(schedule, tier)
            cost += car.last_value * power_kw * hours
    car.overflows, spare_kwh = left_kwh > NOTHING, NOTHING
    if not car.overflows:
        return cost
    for hour in range(status.n_hours):
        spare_kwh += _spare_kw(devices, schedule, index, hour) * schedule.hours[hour].hours
    for hour in range(status.n_hours):
        power_kw = _spare_kw(devices, schedule, index, hour) * min(left_kwh / spare_kwh, 1.0)
        schedule.charging_kw[index, hour] += power_kw
        _draw(schedule, KNOWN, car.place, hour, power_kw)
        cost += schedule.hours[hour].buy * power_kw * schedule.hours[hour].hours
    return cost


@shared_part
def place_cars(devices: Any, schedule: Schedule) -> float:
    """Schedule all cars, and fill the KNOWN flows. Returns the cost of their energy."""
    cost = 0.0
    for place in range(len(schedule.places)):
        for hour in range(N_HOURS):
            schedule.flow_kw[KNOWN, place, hour] = schedule.flow_kw[BASE, place, hour]
    for index in schedule.by_departure:
        cost += _place_car(devices, schedule, index)
    return cost


@kernel_part
def value_waiting(devices: Any, schedule: Schedule) -> None:
    """Set each car's `next_value`: what a kWh would cost if it were put off to a later hour.

    With no room in any, it would have to break the cap, and so is worth nearly that surcharge.
    No later hour counts as dearer than that.
    """
    status, settings = schedule.status[0], schedule.settings[0]
    for index, car in enumerate(schedule.cars):
        share = settings.waiting_share + settings.overflow_share * car.overflows
        adder = schedule.windows[status.dearest].adder or status.most_now_adder
        car.next_value = schedule.hours[0].buy + adder * share
        if car.steps_left == 0:
            continue
        for tier in schedule.tiers[: 2 * status.n_hours]:
            has_room = _spare_kw(devices, schedule, index, tier // 2) > NOTHING and tier // 2 > 0
            if has_room and _room_kw(schedule, car.place, tier) > NOTHING:
                car.next_value = min(car.next_value, tier_price(schedule, tier))
                break
