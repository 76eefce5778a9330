"""The parameters of the method. Reading them loads no solver."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from microgym.baselines.search_ranges import EITHER, Between, OneOf
from microgym.data.system.fields import Count, Flag, Positive, Share, Table, key


class RobustParameters(Table):
    """The parameters of `robust-central`."""

    error_share: Annotated[Share, Between(0.05, 0.3, unless="coverage")] = key(
        "ξmax of eqs. 19 and 20: each error's bound, over its forecast", default=0.1
    )
    coverage: Annotated[Share | None, OneOf(None, 0.5, 0.7, 0.9)] = key(
        "If given, forecast intervals of this coverage are the bounds instead", default=None
    )
    replan_hours: Annotated[int, Field(strict=True, ge=1, le=24)] = key(
        "Hours between plans, up to 24; midnight always has one", "h", default=1
    )
    cumulative_energy: Flag = key(
        "A.11 sums the errors of all hours since the last plan", default=False
    )
    shared_ramps: Annotated[Flag, EITHER] = key(
        "A.9 fits a change of set-point and both hours' errors into one ramp", default=False
    )
    step_bands: Flag = key("That holds from each step to the next too", default=False)
    ramped_setpoints: Annotated[Flag, EITHER] = key(
        "Set-points run along a line in each hour", default=True
    )
    cutoff: Annotated[Share, Between(0.0, 0.3)] = key(
        "A smaller participation factor counts as none", default=0.1
    )
    max_droop_v: Positive = key("ΔVmax of eqs. 26 to 29", "V", default=10.0)
    loss_cost: Positive | None = key(
        "The weight of losses in eq. 34; by default a tenth of the price of trade",
        "per kWh",
        default=None,
    )
    slack_share: Annotated[
        float, Field(strict=True, gt=0, lt=1), Between(0.1, 0.5, is_log=True)
    ] = key("The price of an uncovered error over that of the cheapest lost load", default=0.1)

    @model_validator(mode="after")
    def _has_one_error_set(self) -> Self:
        if self.coverage is not None and "error_share" in self.model_fields_set:
            raise ValueError("error_share and coverage each set the bounds; give one of them")
        return self


class AdmmParameters(RobustParameters):
    """The parameters of `robust-admm`."""

    penalty: Positive | None = key(
        "The first ρ; by default from the price and the limits", "per kW² h", default=None
    )
    tolerance: Positive = key("The relative residuals at which it stops", default=1e-3)
    max_iterations: Count = key("The most iterations of a solve", default=200)
