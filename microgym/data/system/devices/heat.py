"""A heat store's scenario keys."""

from collections.abc import Iterator
from typing import ClassVar, Self

from pydantic import model_validator

from microgym.data.system.devices.base import Role
from microgym.data.system.devices.store import DailyLoss, DeficitCost, Store, SurplusValue
from microgym.data.system.fields import Positive, Share, Varying, key


class Heat(Store):
    """A pump fills a lossy store, and a demand drains it. All its kWh are thermal."""

    kind, plural, role, size_key = "heat", "heat_stores", Role.STORAGE, "pump_kw"
    series_keys: ClassVar = {"demand": "load", "cop": "cop"}
    only_takes = True
    min_soc: ClassVar[float] = 0.0  # type: ignore[misc]
    max_soc: ClassVar[float] = 1.0  # type: ignore[misc]

    demand: str = key("Name of its series of demand, in thermal kW")
    capacity_kwh: Positive = key("Heat between the lowest and highest usable level", "kWh")
    initial_soc: Share = key(
        "Level when an episode starts, which its thermostat holds", default=0.5
    )
    pump_kw: Positive = key("Limit of the pump's electric power", "kW")
    cop: Varying = key("Heat per kWh of electricity: a number, or the name of a series")
    unmet_cost: Positive = key("Charge for demand that an empty store cannot meet", "per kWh")
    self_discharge: DailyLoss = key(
        "Standing loss: the share of its heat that it loses in a day, up to 0.9", default=0.0
    )
    deficit_cost: DeficitCost = 0.0
    surplus_value: SurplusValue = 0.0

    @model_validator(mode="after")
    def _is_worth_using(self) -> Self:
        if not self.cop:
            raise ValueError("cop must be above zero; 1 is a resistance heater")
        if self.deficit_cost > self.unmet_cost:
            raise ValueError("deficit_cost must be at most unmet_cost; both are per kWh of heat")
        return self

    def doubts(self, dearest_price: float, unit: str) -> Iterator[str]:
        """Unmet demand that is cheaper than the heat."""
        if self.unmet_cost * (1.0 if isinstance(self.cop, str) else self.cop) < dearest_price:
            yield (
                f"the unmet_cost of {self.name!r} is {self.unmet_cost:,g} {unit}, so low that it "
                "may pay to leave its demand unmet"
            )
