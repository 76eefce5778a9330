"""The schedule's settings, inputs and results."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from microgym.compiled.decorators import kernel_part
from microgym.data.arrays import Floats, Ints, Records
from microgym.data.clock import STEPS_PER_HOUR
from microgym.data.system.layout import Layout
from microgym.data.system.schema import System
from microgym.envs.kernel.tables import Model, fill, record

N_HOURS = 24
NOTHING = 1e-9  # kW, kWh or money that is only rounding
BASE, KNOWN = 0, 1  # rows of `Schedule.flow_kw`: without and with the cars that are plugged in
N_BIDS = 4
EXTRA, PLANNED, URGENT, LENT = range(N_BIDS)  # see `make_bids`


@dataclass(frozen=True)
class ScheduleSettings:
    """Each controller has its own, so that retuning one moves no other."""

    replan_steps: int  # between schedules, unless a car comes or goes
    n_caps: int  # parts into which each round of the search cuts its range of caps
    n_rounds: int  # of that search
    tie_share: float  # of the usual price, added to bids: between equal prices, cars charge now
    # The next four set `adder` and `now_adder`: the surcharges per kWh on imports above the cap, in
    # later steps and in this one.
    raise_hours: float  # of use, over which `adder` spreads the price of a higher peak
    now_factor: float  # `now_adder` over that: this step's import is certain, and not forecast
    later_loss_share: float  # of the cheapest loss of load: the most that `adder` may be
    now_loss_share: float  # likewise for `now_adder`
    waiting_share: float  # of `adder`: what a car with no room later would pay on top to charge
    overflow_share: float  # and this much more if it overflows, which puts it before the others


SETTINGS = record(
    floats="tie_share raise_hours now_factor waiting_share overflow_share",
    ints="replan_steps n_caps n_rounds",
)
# `price` is the usual one. `n_ahead` and `month_left` are in steps, and `is_end` is whether the
# horizon reaches the episode's end. `window` and `peak_price` are those of this step, and `dearest`
# is the window whose peak costs most.
STATUS = record(
    floats="price most_adder peak_price block_kwh most_now_adder",
    ints="step n_ahead month_left planned_at n_hours window dearest",
    flags="is_used is_end",
)
# `hours` is how much of it is ahead. Its `window` is the dearest that it touches.
HOUR = record(floats="buy sell import_kw hours peak_price", ints="window")
# The times that share one peak. An import above `cap_kw` is taken to cost `adder` more per kWh in
# later steps, and `now_adder` more in this one.
WINDOW = record(floats="price peak_kw cap_kw adder now_adder")
# `last_value` is the price of the dearest hour that it takes, and `next_value` that of the cheapest
# later hour that it could still take. It `overflows` if its need does not fit under the cap.
CAR = record(
    floats="need_kwh most_need_kwh last_value next_value",
    ints="steps_left place departure",
    flags="overflows",
)
PLACE = record(floats="limit_kw", ints="parent")  # a microgrid, with its link towards the grid
BID = record(floats="price size_kw")


class Schedule(NamedTuple):
    """One episode's schedule, with its inputs. Hours count from this one.

    An hour has two *tiers* of energy: tier 2h is its imports, at the buying price, and tier 2h + 1
    is its surplus of sun and wind, at the selling price that it would otherwise earn.
    """

    settings: Records  # (1,) SETTINGS
    status: Records  # (1,) STATUS
    hours: Records  # HOUR
    windows: Records  # WINDOW
    cars: Records  # (chargers,) CAR
    places: Records  # PLACE, each after its parent. The grid is at the first
    stored_kwh: Floats  # (batteries,)
    net_kw: Floats  # (places, hours) forecast load less renewables
    later_kw: Floats  # (chargers, hours) for the cars yet to come
    charging_kw: Floats  # (chargers, hours) for those that are plugged in
    flow_kw: Floats  # (BASE and KNOWN, places, hours) what a place and all below it draw
    tiers: Ints  # the cheapest first
    by_departure: Ints  # the cars
    bids: Records  # (chargers, N_BIDS) BID


def needs_schedule(system: System, layout: Layout) -> bool:
    """Whether there is a car to charge, or a peak to pay for."""
    return bool(layout.chargers or (system.grid and system.grid.peak_cost))


def new_schedule(
    system: System, layout: Layout, model: Model, settings: ScheduleSettings
) -> Schedule:
    """With all that is static filled in. It is empty if there is nothing to schedule."""
    status, scales, joined = np.zeros(1, STATUS), model.scales[0], layout.joined
    status["is_used"] = needs_schedule(system, layout)
    status["price"] = max(abs(scales["price_centre"]), scales["price_spread"])
    losses = [
        system.unserved_cost,
        *model.devices.loads["unserved_cost"],
        *model.devices.chargers["shortfall_cost"],
    ]
    status["most_now_adder"] = settings.now_loss_share * min(losses)
    status["most_adder"] = min(settings.later_loss_share * min(losses), status["price"][0])
    n_hours, cars = N_HOURS * int(status["is_used"][0]), np.zeros(len(layout.chargers), CAR)
    cars["place"] = [joined.node_of[each.name] for each in layout.chargers]
    return Schedule(
        fill(SETTINGS, [settings]),
        status,
        np.zeros(n_hours, HOUR),
        np.zeros(model.devices.grid["n_windows"][0], WINDOW),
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
def is_due(schedule: Schedule) -> bool:
    """Whether this step needs a new schedule."""
    status, every = schedule.status[0], schedule.settings[0].replan_steps
    due: bool = status.step % every == 0 or status.step // every != status.planned_at // every
    for car in schedule.cars:
        due |= car.departure != (status.step + car.steps_left) * (car.steps_left > 0)
    return due


@kernel_part
def steps_in(status: Any, hour: int, n_steps: int) -> int:
    """How many of the coming `n_steps` lie in an hour."""
    first = hour * STEPS_PER_HOUR - status.step % STEPS_PER_HOUR
    inside: int = min(first + STEPS_PER_HOUR, n_steps, status.n_ahead) - max(first, 0)
    return max(inside, 0)


@kernel_part
def tier_price(schedule: Schedule, tier: int) -> float:
    """What a kWh of one tier costs."""
    hour = schedule.hours[tier // 2]
    price: float = hour.sell if tier % 2 else hour.buy
    return price


@kernel_part
def hour_of(schedule: Schedule, lead: int) -> int:
    """The hour that holds the step `lead` from now, or else the last."""
    status = schedule.status[0]
    hour: int = min((status.step % STEPS_PER_HOUR + lead) // STEPS_PER_HOUR, status.n_hours - 1)
    return hour


@kernel_part
def cap_kw_in(schedule: Schedule, hour: int) -> float:
    """The cap on an hour's imports."""
    cap_kw: float = schedule.windows[schedule.hours[hour].window].cap_kw
    return cap_kw
