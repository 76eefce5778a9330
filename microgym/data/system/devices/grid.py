"""The utility grid's scenario keys."""

from typing import ClassVar, TypeVar

from microgym.data.arrays import Floats
from microgym.data.system.devices.base import Component, Fallible, Role
from microgym.data.system.fields import NonNegative, Price, key

_Prices = TypeVar("_Prices", float, Floats)


class Grid(Fallible, Component):
    """The connection to the utility, with its prices, limits and deviation fee."""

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
