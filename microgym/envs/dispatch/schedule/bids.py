"""The schedule as prices and powers, for a controller's market."""

import math
from typing import Any

from microgym.compiled.decorators import kernel_part, shared_part
from microgym.data.clock import STEP_HOURS
from microgym.envs.dispatch.schedule.tables import (
    EXTRA,
    LENT,
    NOTHING,
    PLANNED,
    URGENT,
    Schedule,
    hour_of,
    tier_price,
)
from microgym.envs.kernel.devices.charger import owed_kwh, range_kw


@shared_part
def make_bids(devices: Any, schedule: Schedule) -> None:
    """What each car would pay for charging in this step, in blocks from the cheapest up.

    - EXTRA, beyond the schedule: the price of the dearest scheduled hour, which it would replace.
      A car that overflows bids half way from this hour's price to that of waiting. One whose need
      can all wait beyond the horizon bids the horizon's lowest price.
    - PLANNED: the price of making that energy up in a later hour.
    - URGENT, which full power in all later steps could not make up: the cost of a shortfall.
    - LENT is an offer to discharge, at the cost of charging that energy again.
    """
    status = schedule.status[0]
    for index, car in enumerate(schedule.cars):
        charger, bids = devices.chargers[index], schedule.bids[index]
        low_kw, high_kw = range_kw(charger, car.need_kwh, car.most_need_kwh)
        n_after_horizon = car.steps_left - status.n_ahead
        due_kwh = owed_kwh(charger, car.need_kwh, n_after_horizon)
        most_kw = min(-low_kw, due_kwh / STEP_HOURS) if due_kwh > NOTHING else -low_kw
        urgent_kw = min(owed_kwh(charger, car.need_kwh, car.steps_left - 1) / STEP_HOURS, most_kw)
        planned_kw = min(max(schedule.charging_kw[index, 0], urgent_kw), most_kw)

        extra_value = car.last_value
        if car.overflows:
            extra_value = (schedule.hours[0].buy + car.next_value) / 2
        elif due_kwh <= NOTHING:  # all of its need can wait until after the horizon
            extra_value = (
                0.0 if status.is_end else max(tier_price(schedule, schedule.tiers[0]), 0.0)
            )
        planned_value = max(car.next_value, extra_value) if due_kwh > NOTHING else extra_value
        # Between equal prices, a car charges now, and the more urgent one first.
        urgency = car.need_kwh / (charger.power_kw * max(car.steps_left, 1) * STEP_HOURS)
        tie = schedule.settings[0].tie_share * status.price * (1 + urgency)
        bids[EXTRA].price = min(extra_value + tie, charger.shortfall_cost)
        bids[EXTRA].size_kw = most_kw - planned_kw
        bids[PLANNED].price = min(planned_value + 2 * tie, charger.shortfall_cost)
        bids[PLANNED].size_kw = planned_kw - urgent_kw
        bids[URGENT].price, bids[URGENT].size_kw = charger.shortfall_cost, urgent_kw

        kept = charger.round_trip_efficiency
        slack_kwh = charger.power_kw * (car.steps_left - 1) * STEP_HOURS - car.need_kwh
        lent_kw = min(high_kw, max(slack_kwh, 0.0) * kept / STEP_HOURS)
        need_kwh = car.need_kwh + lent_kw * STEP_HOURS / kept
        is_due_back = owed_kwh(charger, need_kwh, n_after_horizon) > 0
        refill = (max(planned_value, car.next_value * is_due_back) + 3 * tie) / kept
        bids[LENT].price = max(refill + charger.wear_cost, bids[PLANNED].price)
        bids[LENT].size_kw = lent_kw


@kernel_part
def bid_kw(schedule: Schedule, index: int) -> float:
    """All that a car bids to take in this step."""
    bids = schedule.bids[index]
    total_kw: float = bids[EXTRA].size_kw + bids[PLANNED].size_kw + bids[URGENT].size_kw
    return total_kw


@kernel_part
def planned_kw(schedule: Schedule, index: int, lead: int) -> float:
    """What a charger is expected to take `lead` steps from now."""
    hour = hour_of(schedule, lead)
    power_kw: float = schedule.charging_kw[index, hour] + schedule.later_kw[index, hour]
    return power_kw


@kernel_part
def cap_on_imports(
    grid: Any, schedule: Schedule, lead: int, is_now: bool, factor: float
) -> tuple[float, float]:
    """The import that stays under `factor` times the cap, and what a kWh beyond it costs more.

    In this step, the earlier ones of its block count.
    """
    status = schedule.status[0]
    if not grid.peak_cost:
        return math.inf, 0.0
    own = schedule.windows[
        status.window if is_now else schedule.hours[hour_of(schedule, lead)].window
    ]
    cap_kw: float = max(factor * own.cap_kw, own.peak_kw)
    if not is_now:
        return cap_kw, own.adder
    left_kwh = cap_kw * grid.block_steps * STEP_HOURS - status.block_kwh
    n_left = grid.block_steps - status.step % grid.block_steps
    return max(left_kwh, 0.0) / (n_left * STEP_HOURS), own.now_adder


@kernel_part
def duty_kw(charger: Any, need_kwh: float, n_left: int, power_kw: float, owed_kw: float) -> float:
    """A charger's power as it can be, if less than `min_kw` is wanted: that or nothing, in turns.

    `owed_kw` is what rounding has withheld so far, from this car and from the others.
    """
    least_kw: float = min(charger.min_kw, need_kwh / STEP_HOURS)
    if not NOTHING < -power_kw < least_kw:
        return power_kw
    is_urgent = owed_kwh(charger, need_kwh, n_left - 1) > NOTHING
    return -least_kw if is_urgent or owed_kw - power_kw >= least_kw else 0.0
