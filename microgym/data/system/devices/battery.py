"""A battery's scenario keys, and the limits that follow from them."""

import math
from collections.abc import Iterator
from typing import Annotated

from pydantic import ValidationInfo, field_validator

from microgym.data.clock import STEP_MINUTES
from microgym.data.system.devices.base import FAR, Role
from microgym.data.system.devices.store import DailyLoss, DeficitCost, Store, SurplusValue
from microgym.data.system.fields import (
    Efficiency,
    Flag,
    NonNegative,
    Positive,
    Share,
    above,
    at_most,
    key,
)


class Battery(Store):
    """An energy store with power limits, losses, wear and a settlement at the episode's end."""

    kind, plural, role, size_key = "battery", "batteries", Role.STORAGE, "power_kw"

    capacity_kwh: Positive = key("Energy at a state of charge of 1", "kWh")
    power_kw: Positive = key("Power limit at the terminals", "kW")
    charge_kw: Positive | None = key("Charging limit, if not `power_kw`", "kW", default=None)
    ramp_kw_per_min: Positive | None = key("Fastest change of power", "kW/min", default=None)
    min_soc: Share = key("Lowest state of charge", default=0.0)
    max_soc: Annotated[Share, above("min_soc")] = key("Highest state of charge", default=1.0)
    initial_soc: Annotated[Share, at_most("max_soc")] = key(
        "State of charge when an episode starts", default=0.5
    )
    charge_efficiency: Efficiency = key("Energy stored per kWh taken in", default=1.0)
    discharge_efficiency: Efficiency = key("Energy given out per kWh drawn down", default=1.0)
    self_discharge: DailyLoss = key(
        "Share of the energy above `min_soc` that it loses in a day, up to 0.9", default=0.0
    )
    wear_cost: NonNegative = key("Wear at the terminals, either way", "per kWh", default=0.0)
    wear_cost_quadratic: NonNegative = key("Wear, on power squared", "per kW² h", default=0.0)
    holding_cost: NonNegative = key("Cost of keeping energy stored", "per kWh h", default=0.0)
    balances: Flag = key("False if balancing may not move it from its set-point", default=True)
    deficit_cost: DeficitCost = 0.0
    surplus_value: SurplusValue = 0.0

    @field_validator("initial_soc")
    @classmethod
    def _starts_above_floor(cls, soc: float, info: ValidationInfo) -> float:
        if soc < info.data.get("min_soc", 0.0):
            raise ValueError(f"{soc:g} must be at least min_soc, which is {info.data['min_soc']:g}")
        return soc

    @property
    def max_charge_kw(self) -> float:
        """The charging limit."""
        return self.charge_kw or self.power_kw

    @property
    def ramp_kw(self) -> float:
        """Largest change in one step."""
        return (self.ramp_kw_per_min or math.inf) * STEP_MINUTES

    def doubts(self, dearest_price: float, unit: str) -> Iterator[str]:
        """An implausible time to fill, or costs far above any price."""
        if not 1 / 30 < (hours := self.capacity_kwh / self.power_kw) < 2 * FAR:
            yield (
                f"battery {self.name!r} fills in {hours:,.3g} hours. Its capacity_kwh or its "
                "power_kw may be wrong by a factor of 1,000"
            )
        for name in ("wear_cost", "deficit_cost"):
            if (cost := getattr(self, name)) > FAR / 2 * dearest_price:
                yield (
                    f"the {name} of {self.name!r} is {cost:,g} {unit}, far above any price. It may "
                    "be wrong by a factor of 1,000; prices and costs are per kWh, not per MWh"
                )
