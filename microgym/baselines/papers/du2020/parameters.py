"""The parameters of the method. Reading them loads no solver."""

from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from microgym.baselines.search_ranges import Between
from microgym.data.system.fields import Count, Efficiency, Flag, NonNegative, Positive, Table, key


def _listed(given: object) -> object:
    if isinstance(given, str):
        return tuple(map(float, given.split("/")))
    return tuple(given) if isinstance(given, list) else given


class DuParameters(Table):
    """The parameters of `hierarchical-mpc`."""

    battery_weight: Annotated[NonNegative, Between(0.01, 1.0, is_log=True)] = key(
        "ξ1, on a battery's power squared", default=0.8
    )
    discomfort_weight: Positive = key("ξ2, on discomfort and all other costs; above 0", default=0.1)
    trade_weight: Annotated[NonNegative, Between(0.001, 0.3, is_log=True)] = key(
        "ξ3, on trade squared", default=0.1
    )
    trade_base_kw: Positive | None = key(
        "The unit of trade in that square; by default a microgrid's limit", "kW", default=None
    )
    price_factors: Annotated[tuple[Positive, ...] | None, BeforeValidator(_listed)] = key(
        "Each microgrid's λ over the common one, in their order, the hub too: 0.5/1/2/1",
        default=None,
    )
    cut_weight: Annotated[NonNegative, Between(0.01, 1.0, is_log=True)] = key(
        "η1, on the aggregator's cut squared", default=0.6
    )
    tracking_weight: NonNegative = key("η2, on its distance from the hour's plan", default=0.4)
    damping: Efficiency = key(
        "w, the weight of each round's new allocation: above 0, up to 1", default=0.8
    )
    tolerance_kw: NonNegative = key("ε, the change at which the rounds stop", "kW", default=0.1)
    max_rounds: Count = key("The most rounds in an hour", default=20)
    weighs_deviation: Flag = key(
        "Variant: η1 weighs only the cut's distance from the planned cut", default=False
    )
    price_rounds: Annotated[int, Field(strict=True, ge=0, le=5000)] = key(
        "Variant: rounds in each hour in which the operator exchanges prices", default=0
    )

    @model_validator(mode="after")
    def _aggregator_has_an_aim(self) -> Self:
        if not self.cut_weight + self.tracking_weight:
            raise ValueError("cut_weight and tracking_weight cannot both be 0")
        return self
