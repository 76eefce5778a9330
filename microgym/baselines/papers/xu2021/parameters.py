"""The parameters of the method. Reading them loads no solver."""

from typing import Annotated

from pydantic import Field

from microgym.baselines.search_ranges import EITHER, Between
from microgym.data.system.fields import Count, Flag, Positive, Share, Table, key


class RobustParameters(Table):
    """The parameters of `robust-central`."""

    coverage: Annotated[Share, Between(0.0, 1.0)] = key(
        "Of the forecast intervals that bound each error", default=0.9
    )
    replan_hours: Annotated[int, Field(strict=True, ge=1, le=24)] = key(
        "Hours between plans, up to 24; midnight always has one", "h", default=1
    )
    cumulative_energy: Annotated[Flag, EITHER] = key(
        "A.11 sums the errors of all hours since the last plan", default=False
    )
    step_bands: Flag = key("A.9 holds from each step to the next", default=False)
    ramped_setpoints: Annotated[Flag, EITHER] = key(
        "Set-points run along a line in each hour", default=True
    )
    cutoff: Annotated[Share, Between(0.0, 0.3)] = key(
        "A smaller participation factor counts as none", default=0.1
    )
    max_droop_v: Positive = key("ΔVmax of eqs. 26 to 29", "V", default=10.0)
    loss_cost: Positive | None = key(
        "The weight of losses in eq. 34; by default a tenth of the price of energy",
        "per kWh",
        default=None,
    )
    slack_share: Annotated[
        float, Field(strict=True, gt=0, lt=1), Between(0.01, 0.5, is_log=True)
    ] = key("The price of an uncovered error over that of the cheapest lost load", default=0.1)


class AdmmParameters(RobustParameters):
    """The parameters of `robust-admm`."""

    penalty: Positive | None = key(
        "The first ρ; by default from the price and the limits", "per kW² h", default=None
    )
    tolerance: Positive = key("The relative residuals at which it stops", default=1e-3)
    max_iterations: Count = key("The most iterations of a solve", default=200)
