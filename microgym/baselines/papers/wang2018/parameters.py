"""The parameters of the method. Reading them loads no solver."""

from typing import Annotated

from microgym.baselines.search_ranges import Between, OneOf
from microgym.data.system.fields import Count, Flag, NonNegative, Table, key


class _RealTimeParameters(Table):
    """The parameter that both of Wang's cases share."""

    holds_commitment: Flag = key("Real time keeps the day-ahead commitment", default=True)


class WangParameters(_RealTimeParameters):
    """The parameters of `mean-variance`."""

    risk_weight: Annotated[NonNegative, Between(0.1, 4.0, is_log=True)] = key(
        "ϖ, the weight of the standard deviation", default=3.6
    )
    n_sampled: Count = key("Scenarios drawn each day, up to 5000", default=500)
    n_kept: Annotated[Count | None, OneOf(None, 10, 25)] = key(
        "The most that are kept of them; 50, or 10 with a feeder", default=None
    )
    dispatch_by_scenario: Flag = key(
        "Variant: each scenario has its own dispatch, and ϖ has no effect", default=False
    )
    samples_lower_level: Flag = key(
        "Variant: the lower level commits for all scenarios of the price too", default=False
    )


class UncoordinatedParameters(_RealTimeParameters):
    """The parameters of `uncoordinated`."""

    runs_community: Flag = key(
        "Run a community bus's devices too, as one more price taker", default=False
    )
