"""What a battery and a heat store have in common: a level that leaks and is settled at the end."""

from typing import TYPE_CHECKING, Annotated, ClassVar

from pydantic import Field

from microgym.data.clock import STEPS_PER_DAY
from microgym.data.system.devices.base import Regulating
from microgym.data.system.fields import NonNegative, at_most, key

DailyLoss = Annotated[float, Field(strict=True, ge=0, le=0.9)]
DeficitCost = Annotated[NonNegative, key("Charge for ending below the starting energy", "per kWh")]
SurplusValue = Annotated[
    NonNegative,
    at_most("deficit_cost"),
    key("Credit for ending above it; at most `deficit_cost`", "per kWh"),
]


class Store(Regulating):
    """Each kind declares the keys below itself, since their order is that of its table."""

    reset_keys: ClassVar = {"initial_soc": ("min_soc", "max_soc")}

    if TYPE_CHECKING:
        capacity_kwh: float
        min_soc: float
        max_soc: float
        initial_soc: float
        self_discharge: float
        deficit_cost: float
        surplus_value: float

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
        return [(self.kind, self.size_kw, self.capacity_kwh)]
