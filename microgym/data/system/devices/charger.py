"""A charger's scenario keys."""

from collections.abc import Iterator
from typing import Annotated, Self

from pydantic import model_validator

from microgym.data.system.devices.base import Regulating, Role
from microgym.data.system.fields import Efficiency, NonNegative, Positive, at_most, key


class Charger(Regulating):
    """A charge point for one car at a time, or any load that needs its energy by a deadline."""

    kind, plural, role, size_key = "charger", "chargers", Role.STORAGE, "power_kw"
    only_takes = True

    sessions: str = key("Name of its `[sessions]` table")
    power_kw: Positive = key("Charging limit", "kW")
    min_kw: Annotated[NonNegative, at_most("power_kw")] = key(
        "Least charging power, unless it is off or the car needs less", "kW", default=0.0
    )
    shortfall_cost: Positive = key("Charge for energy that is missing at departure", "per kWh")
    discharge_kw: NonNegative = key("Limit of discharging to the site", "kW", default=0.0)
    lend_kwh: NonNegative = key(
        "How far a car may be discharged below what it came with", "kWh", default=0.0
    )
    round_trip_efficiency: Efficiency = key(
        "Energy discharged per kWh that must then be charged again", default=1.0
    )
    wear_cost: NonNegative = key("Wear, on what is discharged", "per kWh", default=0.0)

    @model_validator(mode="after")
    def _discharges_if_it_lends(self) -> Self:
        if not self.discharge_kw and (
            self.lend_kwh or self.round_trip_efficiency < 1 or self.wear_cost
        ):
            raise ValueError(
                "lend_kwh, round_trip_efficiency and wear_cost act only on discharging; give "
                "discharge_kw, or remove them"
            )
        return self

    def doubts(self, dearest_price: float, unit: str) -> Iterator[str]:
        """A shortfall that is cheaper than the energy."""
        if self.shortfall_cost < dearest_price:
            yield (
                f"the shortfall_cost of {self.name!r} is {self.shortfall_cost:,g} {unit}, below "
                "the price of energy, so it pays to leave its cars short"
            )
