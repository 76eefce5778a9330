"""A generator's scenario keys, and the limits that follow from them."""

import math
from collections.abc import Iterator
from typing import Annotated

from pydantic import Field, ValidationInfo, field_validator

from microgym.data.clock import STEP_MINUTES, STEPS_PER_HOUR
from microgym.data.system.devices.base import FAR, Fallible, Regulating, Role
from microgym.data.system.fields import (
    Flag,
    NonNegative,
    Positive,
    at_most,
    key,
)


class Generator(Fallible, Regulating):
    """A dispatchable unit with a fuel curve, ramp limits and, optionally, unit commitment."""

    kind, plural, role = "generator", "generators", Role.GENERATION
    size_key, price_key = "max_kw", "fuel_cost"

    max_kw: Positive = key("Highest output", "kW")
    min_kw: Annotated[NonNegative, at_most("max_kw")] = key(
        "Lowest output while running", "kW", default=0.0
    )
    fuel_cost: NonNegative = key("Linear term of the fuel curve", "per kWh")
    fuel_cost_quadratic: NonNegative = key("Its quadratic term", "per kW² h", default=0.0)
    no_load_cost: NonNegative = key("Its constant term, while running", "per hour", default=0.0)
    maintenance_cost: NonNegative = key("Maintenance", "per kWh", default=0.0)
    start_cost: NonNegative = key("Cost of a start", "per event", default=0.0)
    stop_cost: NonNegative = key("Cost of a stop", "per event", default=0.0)
    ramp_up_kw_per_min: Positive | None = key("Fastest rise", "kW/min", default=None)
    ramp_down_kw_per_min: Positive | None = key("Fastest fall", "kW/min", default=None)
    min_up_minutes: NonNegative = key(
        "Minimum run time. It rounds up to hours, or to steps with `start_minutes`",
        "min",
        default=0.0,
    )
    min_down_minutes: NonNegative = key("Minimum rest, likewise", "min", default=0.0)
    must_run: Flag = key("Always running, with no commitment decision", default=False)
    start_minutes: Annotated[float, Field(strict=True, ge=0, le=240)] | None = key(
        "From an order to power, up to 240. With it, the unit may be started or stopped in any "
        "step, and not only on the hour",
        "min",
        default=None,
    )
    initial_kw: Annotated[NonNegative, at_most("max_kw")] | None = key(
        "Output before the first step; if given, the unit starts out running", "kW", default=None
    )

    carbon_kg_per_kwh: NonNegative | None = key("Its emissions", "kg/kWh", default=None)

    @field_validator("initial_kw")
    @classmethod
    def _starts_above_minimum(cls, power_kw: float | None, info: ValidationInfo) -> float | None:
        if power_kw is not None and power_kw < info.data.get("min_kw", 0.0):
            raise ValueError("must be at least min_kw; leave it out for a unit that starts off")
        return power_kw

    @field_validator("start_minutes")
    @classmethod
    def _may_stop(cls, minutes: float | None, info: ValidationInfo) -> float | None:
        if minutes is not None and info.data.get("must_run"):
            raise ValueError("a unit with must_run is never started; remove one of the two")
        return minutes

    def doubts(self, dearest_price: float, unit: str) -> Iterator[str]:
        """Emissions that look like grams."""
        if (self.carbon_kg_per_kwh or 0.0) > FAR / 10:
            yield f"the carbon_kg_per_kwh of {self.name!r} is very high; give kg, not g"

    def priced(self, carbon_price: float) -> "Generator":
        """The same, with the price of its emissions in its `fuel_cost`."""
        fuel_cost = self.fuel_cost + carbon_price * (self.carbon_kg_per_kwh or 0.0)
        return self.model_copy(update={"fuel_cost": fuel_cost})

    @property
    def committable(self) -> bool:
        """Whether being off differs from running at zero, so that there is a decision to make."""
        differences = (
            self.min_kw,
            self.no_load_cost,
            self.start_cost,
            self.stop_cost,
            self.min_up_minutes,
            self.min_down_minutes,
            self.start_minutes,
        )
        return any(differences) and not self.must_run

    @property
    def is_prompt(self) -> bool:
        """Whether it is started and stopped in any step."""
        return self.committable and self.start_minutes is not None

    @property
    def start_steps(self) -> int:
        """From an order to its first power."""
        return math.ceil((self.start_minutes or 0) / STEP_MINUTES)

    @property
    def min_up_steps(self) -> int:
        """Its shortest run, as the simulator holds it."""
        return self._in_steps(self.min_up_minutes)

    @property
    def min_down_steps(self) -> int:
        """From a stop until it may be ordered again."""
        return self._in_steps(self.min_down_minutes)

    def _in_steps(self, minutes: float) -> int:
        apart = 1 if self.is_prompt else STEPS_PER_HOUR
        return apart * max(math.ceil(minutes / (apart * STEP_MINUTES)), 1) * self.committable

    @property
    def starts_on(self) -> bool:
        """Whether it is running when an episode starts."""
        return self.initial_kw is not None or not self.committable

    @property
    def starts_at_kw(self) -> float:
        """Its output before the first step."""
        return self.min_kw * self.starts_on if self.initial_kw is None else self.initial_kw

    @property
    def rise_kw(self) -> float:
        """Largest rise in one step."""
        return min(self.max_kw, (self.ramp_up_kw_per_min or math.inf) * STEP_MINUTES)

    @property
    def fall_kw(self) -> float:
        """Largest fall in one step."""
        return min(self.max_kw, (self.ramp_down_kw_per_min or math.inf) * STEP_MINUTES)

    @property
    def start_kw(self) -> float:
        """Highest output in the step of a start."""
        return max(self.min_kw, self.rise_kw)

    @property
    def stop_kw(self) -> float:
        """Highest output from which it can stop."""
        return max(self.min_kw, self.fall_kw)

    @property
    def min_up_hours(self) -> int:
        """Its shortest run, rounded up to hours."""
        return math.ceil(self.min_up_minutes / 60)

    @property
    def min_down_hours(self) -> int:
        """Its shortest rest, rounded up to hours."""
        return math.ceil(self.min_down_minutes / 60)

    @property
    def energy_cost(self) -> float:
        """The part of the running cost that is linear in output."""
        return self.fuel_cost + self.maintenance_cost

    @property
    def full_load_cost(self) -> float:
        """Mean cost per kWh at full output: its place in a merit order."""
        curve = self.fuel_cost_quadratic * self.max_kw
        return self.energy_cost + curve + self.no_load_cost / self.max_kw
