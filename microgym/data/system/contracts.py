"""A contract for interruptible load."""

from typing import Annotated

import numpy as np
from pydantic import AfterValidator, Field

from microgym.data.arrays import Flags
from microgym.data.system.fields import HourlyCost, NonNegative, Positive, Table, at_most, key

_Hour = Annotated[int, Field(strict=True, ge=0, le=24)]


def _check_window(window: tuple[int, int]) -> tuple[int, int]:
    if window[0] == window[1] or window == (24, 0):
        raise ValueError("holds no hour; write [0, 24] for the whole day")
    return window


class Contract(Table):
    """The terms on which a load may be reserved and interrupted."""

    max_kw: Positive = key("Most that may be reserved in an hour", "kW")
    min_kw: Annotated[NonNegative, at_most("max_kw")] = key(
        "Least that may be reserved, if any is", "kW", default=0.0
    )
    window: Annotated[tuple[_Hour, _Hour], AfterValidator(_check_window)] = key(
        "From which hour of the day until which; it may span midnight", "h", default=(0, 24)
    )
    max_hours: _Hour = key("Most hours of a day with a reservation", "h", default=24)
    capacity_cost: HourlyCost = key("Payment for what is reserved", "per kW and hour")
    day_notice_cost: HourlyCost = key("Payment for what was called before the day", "per kWh")
    hour_notice_cost: HourlyCost = key("For what was called before the hour", "per kWh")
    no_notice_cost: HourlyCost = key("For what the action or balancing takes", "per kWh")

    def cost_now(self, hour: int) -> float:
        """The payment for a kWh that is taken without notice in this hour of the day."""
        cost = self.no_notice_cost
        return cost[hour] if isinstance(cost, tuple) else cost

    @property
    def open_hours(self) -> Flags:
        """Whether each of the day's 24 hours lies within the window."""
        hours, (first, end) = np.arange(24), self.window
        return (hours >= first) & (hours < end) if first < end else (hours >= first) | (hours < end)
