"""The devices of a scenario, and the limits that the simulator and the optimisers both obey."""

import math
from typing import Annotated, Self, TypeVar

from pydantic import Field, ValidationInfo, field_validator, model_validator

from microgym.data.arrays import Floats
from microgym.data.clock import STEP_MINUTES
from microgym.data.system.contracts import Contract
from microgym.data.system.fields import (
    Bus,
    Efficiency,
    Flag,
    Name,
    NonNegative,
    Positive,
    PowerFactor,
    Price,
    Share,
    Table,
    above,
    at_most,
    key,
)
from microgym.data.system.networks import Tap

_Prices = TypeVar("_Prices", float, Floats)


class Device(Table):
    name: Name = key("Unique among devices and microgrids")
    bus: Bus | None = key("Its bus, if its microgrid has a feeder", default=None)

    @property
    def taps(self) -> tuple[Tap, ...]:
        """Where it meets a feeder."""
        return () if self.bus is None else (Tap(bus=self.bus, kw=1.0),)


class Fallible(Table):
    outage_rate: Annotated[float, Field(strict=True, ge=0, le=0.5)] = key(
        "Long-run share of time in a forced outage, up to 0.5", default=0.0
    )
    repair_minutes: Annotated[float, Field(strict=True, ge=60, le=1e12)] = key(
        "Mean length of an outage, from 60 up", "min", default=240.0
    )

    @property
    def repair_hours(self) -> int:
        return round(self.repair_minutes / 60)


class Regulating(Device):
    regulation_cost: NonNegative = key(
        "Cost of being moved from its set-point by balancing", "per kWh", default=0.0
    )


class Load(Regulating):
    series: str = key("Name of its power series")
    peak_kw: Positive | None = key("Scale the series to this peak", "kW", default=None)
    max_curtail_share: Share = key("Share of the load that may be curtailed", default=0.0)
    curtail_cost: NonNegative = key("Cost of curtailing", "per kWh", default=0.0)
    curtail_cost_quadratic: NonNegative = key(
        "Discomfort, on the curtailed power squared", "per kW² h", default=0.0
    )
    standby_cost: NonNegative = key(
        "Payment for being curtailable, used or not", "per hour", default=0.0
    )
    unserved_cost: Positive | None = key(
        "Cost of losing it, if not the scenario's", "per kWh", default=None
    )
    contract: Contract | None = key(
        "Curtail only what it has reserved; needs `max_curtail_share`", default=None
    )
    power_factor: PowerFactor | None = key("Its lagging power factor at `bus`", default=None)
    spread: tuple[Tap, ...] = key("Its parts at several buses, in place of `bus`", default=())

    @model_validator(mode="after")
    def _has_one_place(self) -> Self:
        if self.spread and (self.bus or self.power_factor):
            raise ValueError("give spread, or bus and power_factor, not both")
        if self.power_factor and not self.bus:
            raise ValueError("power_factor acts only on a feeder; give bus, or remove it")
        if self.contract and not self.max_curtail_share:
            raise ValueError("a contract needs max_curtail_share; 1 lets it take the whole load")
        return self

    @property
    def taps(self) -> tuple[Tap, ...]:
        if self.bus is None:
            return self.spread
        return (Tap(bus=self.bus, kw=1.0, power_factor=self.power_factor),)


class Renewable(Device):
    series: str = key("Name of its series of available power")
    rated_kw: Positive | None = key(
        "Scale the series from its own capacity to this rating", "kW", default=None
    )
    maintenance_cost: NonNegative = key("Maintenance, on what is used", "per kWh", default=0.0)


class Battery(Regulating):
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
        return self.charge_kw or self.power_kw

    @property
    def ramp_kw(self) -> float:
        """Largest change in one step."""
        return (self.ramp_kw_per_min or math.inf) * STEP_MINUTES

    @property
    def min_kwh(self) -> float:
        return self.min_soc * self.capacity_kwh

    @property
    def max_kwh(self) -> float:
        return self.max_soc * self.capacity_kwh

    @property
    def initial_kwh(self) -> float:
        return self.initial_soc * self.capacity_kwh


class Generator(Fallible, Regulating):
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
    min_up_minutes: NonNegative = key("Shortest run", "min", default=0.0)
    min_down_minutes: NonNegative = key("Shortest rest", "min", default=0.0)
    must_run: Flag = key("Always running, with no commitment decision", default=False)
    initial_kw: Annotated[NonNegative, at_most("max_kw")] | None = key(
        "Output before the first step; if given, the unit starts out running", "kW", default=None
    )

    @field_validator("initial_kw")
    @classmethod
    def _starts_above_minimum(cls, power_kw: float | None, info: ValidationInfo) -> float | None:
        if power_kw is not None and power_kw < info.data.get("min_kw", 0.0):
            raise ValueError("must be at least min_kw; leave it out for a unit that starts off")
        return power_kw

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
        )
        return any(differences) and not self.must_run

    @property
    def starts_on(self) -> bool:
        return self.initial_kw is not None or not self.committable

    @property
    def starts_at_kw(self) -> float:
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
        return math.ceil(self.min_up_minutes / 60)

    @property
    def min_down_hours(self) -> int:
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


class Grid(Fallible):
    at: str = key("The microgrid it attaches to")
    buy: Price = key("Price of imports: a number or a series", "per kWh")
    sell: Price = key("Price of exports: a number or a series", "per kWh", default=0.0)
    import_kw: NonNegative = key("Import limit", "kW")
    export_kw: NonNegative = key("Export limit", "kW")
    import_fee: NonNegative = key("Added to `buy`", "per kWh", default=0.0)
    deviation_fee: NonNegative = key(
        "Fee on the distance from the hourly nomination", "per kWh", default=0.0
    )
    deviation_factor: NonNegative = key(
        "Adds this many times the size of the buying price to that fee", default=0.0
    )

    @property
    def charges_deviation(self) -> bool:
        return bool(self.deviation_fee or self.deviation_factor)

    def deviation_price(self, buy_price: _Prices) -> _Prices:
        """The whole fee per kWh, at a buying price that includes `import_fee`."""
        return self.deviation_fee + self.deviation_factor * abs(buy_price)
