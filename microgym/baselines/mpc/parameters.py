"""The parameters of MPC. Reading them loads no solver."""

from functools import partial
from typing import Annotated, Literal

from pydantic import Field

from microgym.data.system.fields import Count, Flag, Table, key

_Reserve = Annotated[float, Field(ge=0, le=10)]
_reserve = partial(
    key,
    "Factor on the errors and outages that it holds reserve for; 0 is the textbook method",
    default=1.0,
)


class MpcParameters(Table):
    """The parameters of `mpc` and `mpc-no-plan`."""

    solve_every: Literal[1, 2, 3, 4, 6, 12] = key(
        "Steps between solves: 1, 2, 3, 4, 6 or 12. An outage, a repair, or a car that comes or "
        "goes also causes one",
        default=1,
    )
    horizon_hours: Annotated[int, Field(strict=True, ge=2, le=24)] = key(
        "How far it looks ahead, from 2 to 24, with this hour as the first", default=24
    )
    reserve: _Reserve = _reserve()


class StochasticParameters(Table):
    """The parameters of `stochastic-mpc`."""

    n_futures: Count | None = key(
        "Sampled scenarios in each step's problem; 7, or 3 with a network", default=None
    )
    n_day_futures: Count = key("Sampled scenarios in midnight's plan", default=8)
    submits_plans: Flag = key("False leaves the default plan and balancing rule", default=True)
    reserve: _Reserve = _reserve()
