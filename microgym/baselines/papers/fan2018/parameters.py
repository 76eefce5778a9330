"""The parameters of the method. Reading them loads no solver."""

from typing import Annotated, Literal

from pydantic import Field

from microgym.baselines.search_ranges import Between, OneOf
from microgym.data.system.fields import Flag, NonNegative, Share, Table, key


class FanParameters(Table):
    """The parameters of `three-stage`."""

    n_sampled: Annotated[int, Field(strict=True, ge=1, le=10_000)] = key(
        "Scenarios drawn each day, up to 10,000", default=10_000
    )
    n_kept: Annotated[int, Field(strict=True, ge=1, le=100), Between(2, 12)] = key(
        "The most that are kept of them, up to 100", default=10
    )
    reserve_share: Annotated[Share, Between(0.02, 0.2)] = key(
        "Spinning reserve of eq. 6, as a share of the load", default=0.1
    )
    penalty_factor: Annotated[NonNegative, Between(1.0, 3.0)] = key(
        "The penalty of eq. 27, over the price", default=1.5
    )
    tolerance_kwh: NonNegative = key(
        "ε, the change in losses at which rounds stop", "kWh", default=1e-4
    )
    slots_per_hour: Annotated[Literal[1, 2, 4], OneOf(1, 2, 4)] = key(
        "Extension: the day-ahead stage's slots in each hour, 1, 2 or 4", default=1
    )
    flexible_storage: Flag = key("Batteries may leave the day-ahead plan (Table 2)", default=True)
    flexible_demand: Flag = key(
        "Contracts may be called after the day starts (Table 2)", default=True
    )
