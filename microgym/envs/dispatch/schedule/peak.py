"""Choose the cap on imports, and make the schedule under it."""

import math
from typing import Any

from microgym.compiled.decorators import kernel_part, shared_part
from microgym.envs.dispatch.schedule.charging import place_cars, prepare, value_waiting
from microgym.envs.dispatch.schedule.tables import (
    KNOWN,
    NOTHING,
    Schedule,
    cap_kw_in,
    steps_in,
)


@shared_part
def _shave(devices: Any, schedule: Schedule) -> float:
    """Cover imports beyond the cap from storage, and then by generators. Returns the extra cost."""
    import_kw, cost = schedule.flow_kw[KNOWN, 0], 0.0
    for index, store in enumerate(devices.batteries):
        stored_kwh, charge_eff, discharge_eff = (
            schedule.stored_kwh[index],
            store.charge_efficiency,
            store.discharge_efficiency,
        )
        for at, hour in enumerate(schedule.hours[: schedule.status[0].n_hours]):
            over_kw = import_kw[at] - min(cap_kw_in(schedule, at), hour.import_kw)
            out_kw = min(
                max(over_kw, 0.0),
                store.power_kw,
                (stored_kwh - store.min_kwh) * discharge_eff / hour.hours,
            )
            in_kw = min(
                max(-over_kw, 0.0),
                store.max_charge_kw,
                (store.max_kwh - stored_kwh) / charge_eff / hour.hours,
            )
            stored_kwh += (in_kw * charge_eff - out_kw / discharge_eff) * hour.hours
            import_kw[at] += in_kw - out_kw
            # What it gives is bought again, or else is missing at the end.
            refill = min(max(hour.buy, 0.0) / charge_eff + store.wear_cost, store.deficit_cost)
            cost += (
                max(refill / discharge_eff + store.wear_cost - hour.buy, 0.0) * out_kw * hour.hours
            )
    for rank in devices.generators:
        unit = devices.generators[rank.by_merit]
        for at, hour in enumerate(schedule.hours[: schedule.status[0].n_hours]):
            given_kw = min(max(import_kw[at] - cap_kw_in(schedule, at), 0.0), unit.max_kw)
            import_kw[at] -= given_kw
            cost += max(unit.full_load_cost - hour.buy, 0.0) * given_kw * hour.hours
    return cost


@kernel_part
def _highest_kw(schedule: Schedule, window: int) -> float:
    """This month's peak in a window, after the planned hours."""
    status, highest_kw = schedule.status[0], schedule.windows[window].peak_kw
    for at, hour in enumerate(schedule.hours[: status.n_hours]):
        if hour.window == window and steps_in(status, at, status.month_left):
            highest_kw = max(highest_kw, min(schedule.flow_kw[KNOWN, 0, at], hour.import_kw))
    return float(highest_kw)


@kernel_part
def _best_cap_kw(devices: Any, schedule: Schedule, window: int) -> float:
    """Search between the peak so far and that with no cap. A broken cap counts as raised."""
    status, settings, own = schedule.status[0], schedule.settings[0], schedule.windows[window]
    price = own.price * min(status.n_ahead / status.month_left, 1.0)
    place_cars(devices, schedule)
    low_kw, high_kw = own.peak_kw, _highest_kw(schedule, window)
    best_kw, least = high_kw, math.inf
    if high_kw <= low_kw:
        return float(high_kw)
    for _ in range(settings.n_rounds):
        apart_kw = (high_kw - low_kw) / settings.n_caps
        for level in range(settings.n_caps + 1):
            own.cap_kw = high_kw - level * apart_kw
            cost = place_cars(devices, schedule) + _shave(devices, schedule)
            cap_kw = max(own.cap_kw, _highest_kw(schedule, window))
            cost += price * cap_kw
            for other in range(window + 1, len(schedule.windows)):  # whose caps are chosen
                cost += (
                    schedule.windows[other].price / own.price * price * _highest_kw(schedule, other)
                )
            if cost < least - NOTHING:
                best_kw, least = cap_kw, cost
        low_kw, high_kw = max(best_kw - apart_kw, own.peak_kw), best_kw + apart_kw
    return float(best_kw)


@shared_part
def make_schedule(devices: Any, schedule: Schedule) -> None:
    """Choose each window's cap, the dearest first, and place the cars under them."""
    status, settings, windows = schedule.status[0], schedule.settings[0], schedule.windows
    prepare(devices, schedule)
    for own in windows:
        own.price, own.cap_kw = 0.0, math.inf
    for hour in schedule.hours[: status.n_hours][::-1]:
        windows[hour.window].price = hour.peak_price
    windows[status.window].price = status.peak_price
    status.planned_at, status.dearest = status.step, 0
    for window in range(len(windows) - 1, -1, -1):
        own = windows[window]
        own.adder = min(own.price / settings.raise_hours, status.most_adder)
        now_adder = settings.now_factor * own.price / settings.raise_hours
        own.now_adder = min(now_adder, status.most_now_adder)
        if own.price > 0:
            own.cap_kw = _best_cap_kw(devices, schedule, window)
            status.dearest = max(status.dearest, window)
    place_cars(devices, schedule)
    value_waiting(devices, schedule)
