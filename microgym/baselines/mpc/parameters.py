"""The parameters of the papers' methods. Reading them loads no solver."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from microgym.data.system.fields import Efficiency, Flag, NonNegative, Positive, Share, Table, key

_Count = Annotated[int, Field(strict=True, ge=1, le=5000)]


class DuParameters(Table):
    battery_weight: NonNegative = key("ξ1, on a battery's power squared", default=0.8)
    discomfort_weight: Positive = key("ξ2, on discomfort and all other costs; above 0", default=0.1)
    trade_weight: NonNegative = key("ξ3, on trade squared", default=0.1)
    trade_base_kw: Positive | None = key(
        "The unit of trade in that square; by default a microgrid's limit", "kW", default=None
    )
    cut_weight: NonNegative = key("η1, on the aggregator's cut squared", default=0.6)
    tracking_weight: NonNegative = key("η2, on its distance from the hour's plan", default=0.4)
    damping: Efficiency = key(
        "w, the weight of each round's new allocation: above 0, up to 1", default=0.8
    )
    tolerance_kw: NonNegative = key("ε, the change at which the rounds stop", "kW", default=0.1)
    max_rounds: _Count = key("The most rounds in an hour", default=20)

    @model_validator(mode="after")
    def _aggregator_has_an_aim(self) -> Self:
        if not self.cut_weight + self.tracking_weight:
            raise ValueError("cut_weight and tracking_weight cannot both be 0")
        return self


class RobustParameters(Table):
    coverage: Share = key("Of the forecast intervals that bound each error", default=0.9)
    replan_hours: Annotated[int, Field(strict=True, ge=1, le=24)] = key(
        "Hours between plans, up to 24; midnight always has one", "h", default=1
    )
    cumulative_energy: Flag = key(
        "A.11 sums the errors of all hours since the last plan", default=False
    )
    step_bands: Flag = key("A.9 holds from each step to the next", default=False)
    ramped_setpoints: Flag = key("Set-points run along a line in each hour", default=True)
    cutoff: Share = key("A smaller participation factor counts as none", default=0.1)
    max_droop_v: Positive = key("ΔVmax of eqs. 26 to 29", "V", default=10.0)
    loss_cost: Positive | None = key(
        "The weight of losses in eq. 34; by default a tenth of the price of energy",
        "per kWh",
        default=None,
    )
    slack_share: Annotated[float, Field(strict=True, gt=0, lt=1)] = key(
        "The price of an uncovered error over that of the cheapest lost load", default=0.1
    )


class AdmmParameters(RobustParameters):
    penalty: Positive | None = key(
        "The first ρ; by default from the price and the limits", "per kW² h", default=None
    )
    tolerance: Positive = key("The relative residuals at which it stops", default=1e-3)
    max_iterations: _Count = key("The most iterations of a solve", default=200)


class FanParameters(Table):
    n_sampled: Annotated[int, Field(strict=True, ge=1, le=10_000)] = key(
        "Scenarios drawn each day, up to 10,000", default=10_000
    )
    n_kept: Annotated[int, Field(strict=True, ge=1, le=100)] = key(
        "The most that are kept of them, up to 100", default=10
    )
    reserve_share: Share = key("Spinning reserve of eq. 6, as a share of the load", default=0.1)
    penalty_factor: NonNegative = key("The penalty of eq. 27, over the price", default=1.5)
    tolerance_kwh: NonNegative = key(
        "ε, the change in losses at which rounds stop", "kWh", default=1e-4
    )
    flexible_storage: Flag = key("Batteries may leave the day-ahead plan (Table 2)", default=True)
    flexible_demand: Flag = key(
        "Contracts may be called after the day starts (Table 2)", default=True
    )


class LeiParameters(Table):
    tracking_weight: Positive = key("β3 of eq. 27", "per kW² h", default=0.05)
    lost_share: Share = key("RTLNS: the expected lost load tolerated, over the load", default=2e-3)
    unused_share: Share = key("RTPNU: likewise unused power, over the renewables", default=2e-3)


class BilayerParameters(LeiParameters):
    n_levels: _Count = key("N of eq. 34, the steps from the lower bound to the upper", default=10)


class FixedReserveParameters(LeiParameters):
    reserve_share: Share = key("The reserve in each direction, over the load", default=0.07)


class _RealTimeParameters(Table):
    holds_commitment: Flag = key("Real time keeps the day-ahead commitment", default=True)


class WangParameters(_RealTimeParameters):
    risk_weight: NonNegative = key("ϖ, the weight of the standard deviation", default=3.6)
    n_sampled: _Count = key("Scenarios drawn each day, up to 5000", default=500)
    n_kept: _Count = key("The most that are kept of them", default=50)


class UncoordinatedParameters(_RealTimeParameters):
    runs_community: Flag = key(
        "Run a community bus's devices too, as one more price taker", default=False
    )


class StochasticParameters(Table):
    n_futures: _Count | None = key(
        "Futures in each step's problem; 7, or 3 with a network", default=None
    )
    n_day_futures: _Count = key("Futures in midnight's plan", default=8)
    submits_plans: Flag = key("False leaves the default plan and balancing rule", default=True)
