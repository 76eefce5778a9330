"""A battery's scenario keys, and the limits that follow from them."""

import math
from collections.abc import Iterator
from typing import Annotated, ClassVar

from pydantic import Field, ValidationInfo, field_validator

from microgym.data.clock import STEP_MINUTES, STEPS_PER_DAY
from microgym.data.system.devices.base import FAR, Regulating, Role
from microgym.data.system.fields import (
    Efficiency,
    NonNegative,
    Positive,
    Share,
    above,
    at_most,
    key,
)


class Battery(Regulating):
    """An energy store with power limits, losses, wear and a settlement at the episode's end."""

    kind, plural, role, size_key = "battery", "batteries", Role.STORAGE, "power_kw"
    reset_keys: ClassVar = {"initial_soc": ("min_soc", "max_soc")}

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
    self_discharge: Annotated[float, Field(strict=True, ge=0, le=0.9)] = key(
        "Share of the energy above `min_soc` that it loses in a day, up to 0.9", default=0.0
    )
    wear_cost: NonNegative = key("Wear at the terminals, either way", "per kWh", default=0.0)
    wear_cost_quadratic: NonNegative = key("Wear, on power squared", "per kW² h", default=0.0)
    holding_cost: NonNegative = key("Cost of keeping energy stored", "per kWh h", default=0.0)
    deficit_cost: NonNegative = key(
        "Charge for ending below the starting energy", "per kWh", default=0.0
    )
    surplus_value: Annotated[NonNegative, at_most("deficit_cost")] = key(
        "Credit for ending above it; at most `deficit_cost`", "per kWh", default=0.0
    )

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

    @property
    def leak(self) -> float:
        """The share that it loses in one step."""
        return float(1 - (1 - self.self_discharge) ** (1 / STEPS_PER_DAY))

    @property
    def min_kwh(self) -> float:
        """The energy at `min_soc`."""
        return self.min_soc * self.capacity_kwh

    @property
    def max_kwh(self) -> float:
        """The energy at `max_soc`."""
        return self.max_soc * self.capacity_kwh

    @property
    def initial_kwh(self) -> float:
        """The energy at `initial_soc`."""
        return self.initial_soc * self.capacity_kwh

    def ratings(self) -> list[tuple[str, float, float | None]]:
        """Its power limit and its capacity."""
        return [(self.kind, self.power_kw, self.capacity_kwh)]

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
