"""The networks of a scenario: an AC feeder inside a microgrid, and the exchange between them."""

import math
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from microgym.data.system.fields import (
    Bus,
    NonNegative,
    Number,
    PerUnit,
    Positive,
    PowerFactor,
    Table,
    key,
)

EXCHANGE = "exchange"  # its name in tables and plots


def _in_volts(lowest_v: float) -> AfterValidator:
    def check(voltage_v: float) -> float:
        if voltage_v < lowest_v:
            raise ValueError(f"is in volts; for {voltage_v:g} kV write {1000 * voltage_v:g}")
        return voltage_v

    return AfterValidator(check)


class Line(Table):
    """A line of a feeder or of the DC network."""

    between: tuple[Bus, Bus] = key("Its two buses; flow is positive from first to second")
    r_ohm: Positive = key("Resistance: of one phase, or of both DC conductors", "ohm")
    x_ohm: NonNegative = key("Reactance of one phase; feeders only", "ohm", default=0.0)
    limit_kva: Positive | None = key(
        "Rating, at the end that carries more; kW on a DC line", "kVA", default=None
    )

    @property
    def name(self) -> str:
        """Its two buses, as its columns in the record name them."""
        return ">".join(self.between)


class Tap(Table):
    """The part of a load that one bus draws."""

    bus: Bus = key("A bus of the feeder")
    kw: Positive = key("Its weight among the load's buses", "kW")
    kvar: Number | None = key("Reactive power drawn with `kw`", "kvar", default=None)
    power_factor: PowerFactor | None = key("Or its lagging power factor", default=None)

    @model_validator(mode="after")
    def _is_stated_once(self) -> Self:
        if self.kvar is not None and self.power_factor is not None:
            raise ValueError("give kvar or power_factor, not both")
        return self

    @property
    def drawn_kvar(self) -> float:
        """The reactive power that is drawn with `kw`."""
        return self.kvar or self.kw * math.tan(math.acos(self.power_factor or 1.0))


class Network(Table):
    """What feeders and DC networks share. Their limits are priced, not enforced."""

    line: tuple[Line, ...] = key("Its lines", default=())
    voltage_v: Annotated[Positive, _in_volts(10)] | None = key(
        "Nominal voltage; lines need it", "V", default=None
    )
    root_voltage_pu: PerUnit = key("Voltage held at the root or hub", "pu", default=1.0)
    min_voltage_pu: PerUnit | None = key("Lower voltage limit", "pu", default=None)
    max_voltage_pu: PerUnit | None = key("Upper voltage limit", "pu", default=None)
    voltage_cost: NonNegative | None = key(
        "Charge on the worst bus beyond each limit", "per V h", default=None
    )
    voltage_drop_cost: NonNegative = key(
        "Charge on the lowest bus's drop below nominal", "per V h", default=0.0
    )
    overload_cost: NonNegative | None = key(
        "Charge on each line's load beyond its rating", "per kVA h", default=None
    )

    @model_validator(mode="after")
    def _limits_have_prices(self) -> Self:
        low_pu, high_pu = self.min_voltage_pu or 0.0, self.max_voltage_pu or math.inf
        has_limits = bool(self.min_voltage_pu or self.max_voltage_pu)
        checks = {
            "voltage_v is missing; lines need it": self.line and self.voltage_v is None,
            "line is missing; without lines there are no voltages": not self.line
            and (self.voltage_v or has_limits or self.voltage_drop_cost),
            "voltage_cost is missing; voltage limits act only through it": has_limits
            and self.voltage_cost is None,
            "voltage_cost needs min_voltage_pu or max_voltage_pu": self.voltage_cost
            and not has_limits,
            "overload_cost is missing; line ratings act only through it": self.overload_cost is None
            and any(line.limit_kva for line in self.line),
            "root_voltage_pu must lie within the voltage limits": not (
                low_pu <= self.root_voltage_pu <= high_pu
            ),
        }
        if faults := [fault for fault, is_found in checks.items() if is_found]:
            raise ValueError(". ".join(faults))
        return self


class Feeder(Network):
    """A radial, balanced AC feeder within one microgrid."""

    line: Annotated[tuple[Line, ...], Field(min_length=1)] = key("Its lines, without loops")
    voltage_v: Annotated[Positive, _in_volts(100)] = key("Nominal voltage, line to line", "V")
    root: Bus = key("The bus where the grid, links and exchange attach")


class Exchange(Network):
    """Scheduled trade between microgrids, over DC lines or without losses."""

    line: tuple[Line, ...] = key("DC lines, loops allowed; with none it is lossless", default=())
    hub: str = key("The microgrid that takes up the difference and the losses")
