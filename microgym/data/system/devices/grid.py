"""The utility grid's scenario keys."""

from collections.abc import Collection, Mapping
from typing import ClassVar, Literal, TypeVar

from pydantic import PrivateAttr

from microgym.data.arrays import Floats
from microgym.data.system.devices.base import Component, Fallible, Role
from microgym.data.system.fields import NonNegative, Price, Varying, key

# A limit of this many times a site's own powers is never met. A larger one, which stands for no
# limit, would drown those powers in rounding.
BEYOND_REACH = 100
# The keys that may name a series, with its role.
SERIES_KEYS = {"buy": "price", "sell": "price"}
TERM_KEYS = {"import_kw": "limit", "export_kw": "limit", "import_fee": "price"}
TERM_KEYS |= {"carbon_kg_per_kwh": "carbon", "peak_cost": "peak charge"}
SERIES_KEYS |= TERM_KEYS
_Prices = TypeVar("_Prices", float, Floats)


class Grid(Fallible, Component):
    """The connection to the utility, as policies know it.

    A limit, an intensity or a peak charge that follows a series is its highest value here. A fee
    that does is zero, since the buying price holds it.
    """

    kind, plural, role = "grid", "grid", Role.GRID
    name: ClassVar[str] = "grid"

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

    standing_cost: NonNegative = key("Fixed charge", "per day", default=0.0)
    peak_cost: NonNegative = key(
        "Demand charge on each calendar month's highest mean import in a block",
        "per kW",
        default=0.0,
    )
    peak_minutes: Literal[5, 10, 15, 20, 30, 60] = key(
        "Length of those blocks, which follow the clock", "min", default=15
    )
    paid_peak_kw: NonNegative = key(
        "Peak that is paid for already, in every month", "kW", default=0.0
    )
    carbon_kg_per_kwh: NonNegative | None = key("Emissions of imports", "kg/kWh", default=None)
    ramp_cost: NonNegative = key(
        "Charge on each change of the mean net import from one hour to the next",
        "per kW",
        default=0.0,
    )
    meter: Literal["connection", "microgrid"] = key(
        'Where energy and carbon are billed: at the "connection", or at each linked "microgrid"',
        default="connection",
    )
    _varying: tuple[str, ...] = PrivateAttr(())
    _peak_costs: tuple[float, ...] = PrivateAttr(())

    @classmethod
    def of(
        cls, keys: "GridKeys", highest: Mapping[str, float], peak_costs: Collection[float] = ()
    ) -> "Grid":
        """With each series' `highest` value for its name. A series that it lacks has no limit."""
        numbers = {name: highest.get(series, 1e12) for name, series in keys.terms.items()}
        numbers |= dict.fromkeys(numbers.keys() & {"import_fee"}, 0.0)
        grid = cls.model_validate(
            dict(keys) | numbers | ({"peak_cost": max(peak_costs)} if peak_costs else {})
        )
        grid._varying, grid._peak_costs = tuple(numbers), tuple(sorted(peak_costs))  # noqa: SLF001
        return grid

    @property
    def peak_costs(self) -> tuple[float, ...]:
        """The distinct values of `peak_cost`, rising. The times of each are a *window*."""
        varies = self.peak_cost and self.varies("peak_cost")
        return self._peak_costs if varies else (self.peak_cost,)

    def varies(self, name: str) -> bool:
        """Whether one of its keys follows a series."""
        return name in self._varying

    @property
    def has_meters(self) -> bool:
        """Whether each microgrid in its tree is billed on its own imports and exports."""
        return self.meter == "microgrid"

    @property
    def charges_deviation(self) -> bool:
        """Whether it costs anything to deviate from the nomination."""
        return bool(self.deviation_fee or self.deviation_factor)

    def deviation_price(self, buy_price: _Prices) -> _Prices:
        """The whole fee per kWh, at a buying price that includes `import_fee`."""
        return self.deviation_fee + self.deviation_factor * abs(buy_price)

    def ratings(self) -> list[tuple[str, float, float | None]]:
        """Its two limits."""
        return [("import", self.import_kw, None), ("export", self.export_kw, None)]


class GridKeys(Grid):
    """The connection as a scenario gives it, where more keys may name a series."""

    import_kw: Varying = key("Import limit: a number or a series", "kW")  # type: ignore[assignment]
    export_kw: Varying = key("Export limit: a number or a series", "kW")  # type: ignore[assignment]
    import_fee: Varying = key(  # type: ignore[assignment]
        "Added to `buy`: a number or a series", "per kWh", default=0.0
    )
    peak_cost: Varying = key(  # type: ignore[assignment]
        "Demand charge on each calendar month's highest mean import in a block. In a series of "
        "periods, each distinct value has its own peak",
        "per kW",
        default=0.0,
    )
    carbon_kg_per_kwh: Varying | None = key(  # type: ignore[assignment]
        "Emissions of imports: a number or a series", "kg/kWh", default=None
    )

    @property
    def needs_terms(self) -> bool:
        """Whether an episode must know more of each step than its two prices."""
        return bool(self.terms or self.peak_cost) or self.carbon_kg_per_kwh is not None

    @property
    def terms(self) -> dict[str, str]:
        """By key, the series that it names beside the two prices."""
        return {name: own for name, own in self if name in TERM_KEYS and isinstance(own, str)}
