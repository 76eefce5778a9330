"""What all kinds of device have in common."""

from collections.abc import Iterable
from enum import IntEnum
from typing import Annotated, ClassVar

from pydantic import Field

from microgym.data.system.fields import Bus, Name, NonNegative, Table, key
from microgym.data.system.networks import Tap

# Real systems stay within this ratio, and a slip of a thousand takes nearly all of them past it.
FAR = 100


class Role(IntEnum):
    """How balancing treats a kind of device. Actions and observations follow this order."""

    STORAGE = 1  # may draw or supply; in a shortage, what it draws is cut before any load is shed
    GENERATION = 2
    CURTAILMENT = 3
    SPILL = 4  # not under the balancing rule
    GRID = 5


SOURCES = (Role.STORAGE, Role.GENERATION)  # whose output can be dumped


class Component(Table):
    """A device or the grid: anything that is one of the registered kinds."""

    kind: ClassVar[str]  # its key in a scenario file, and the name of its module in each layer
    plural: ClassVar[str]
    role: ClassVar[Role]
    size_key: ClassVar[str] = ""  # the key that rates it in kW, unless a series does
    price_key: ClassVar[str] = ""  # a cost per kWh that should be near the price of energy

    # Its keys that may name a series, each with how that is read and forecast: as a "load", a
    # "renewable" or a "cop". A key that holds a number names none.
    series_keys: ClassVar[dict[str, str]] = {}
    scale_key: ClassVar[str] = ""  # of a load or a plant: the kW to which its series is scaled
    only_takes: ClassVar[bool] = False  # whether it needs a supply from other devices

    # Keys that `reset` takes as options, each with the keys of its lowest and highest value.
    reset_keys: ClassVar[dict[str, tuple[str, str]]] = {}

    @property
    def size_kw(self) -> float:
        """The value of its `size_key`, or zero if it has none."""
        return float(getattr(self, self.size_key, 0.0))

    def ratings(self) -> list[tuple[str, float, float | None]]:
        """Its rows in `microgym check`: a label, a power in kW, and an energy in kWh or None."""
        return [(self.kind, self.size_kw, None)]

    def doubts(self, dearest_price: float, unit: str) -> Iterable[str]:
        """Warnings about values that look wrong by a factor of 1,000."""
        return ()


class Device(Component):
    """A component that belongs to a microgrid."""

    name: Name = key("Unique among devices and microgrids")
    bus: Bus | None = key("Its bus, if its microgrid has a feeder", default=None)

    @property
    def series_uses(self) -> dict[str, tuple[str, str]]:
        """The name and the role of each series that it takes.

        The use of the key `series` goes by the device's name, and any other by "<name>.<key>".
        """
        return {
            self.name if key == "series" else f"{self.name}.{key}": (series, role)
            for key, role in self.series_keys.items()
            if isinstance(series := getattr(self, key), str)
        }

    @property
    def taps(self) -> tuple[Tap, ...]:
        """Where it meets a feeder."""
        return () if self.bus is None else (Tap(bus=self.bus, kw=1.0),)


class Fallible(Table):
    """The keys of a component that can have forced outages."""

    outage_rate: Annotated[float, Field(strict=True, ge=0, le=0.5)] = key(
        "Long-run share of time in a forced outage, up to 0.5", default=0.0
    )
    repair_minutes: Annotated[float, Field(strict=True, ge=60, le=1e12)] = key(
        "Mean length of an outage, from 60 up", "min", default=240.0
    )

    @property
    def repair_hours(self) -> int:
        """The mean length of an outage, to the nearest hour."""
        return round(self.repair_minutes / 60)


class Regulating(Device):
    """A device that the balancing rule may move from its set-point."""

    regulation_cost: NonNegative = key(
        "Cost of being moved from its set-point by balancing", "per kWh", default=0.0
    )
