"""Find sizes that look wrong by a factor of a thousand: W for kW, or per MWh for per kWh."""

from collections.abc import Iterator

import numpy as np

from microgym.data.series.dataset import BUY, SELL, Dataset
from microgym.data.system.devices import KINDS
from microgym.data.system.devices.base import FAR
from microgym.data.system.layout import Layout
from microgym.data.system.schema import Scenario, System, components

_DIRTIEST = 3.0  # kg per kWh: twice that of lignite
_LARGE_CURRENCIES = ("EUR", "USD", "GBP", "CHF", "AUD", "CAD", "NZD", "€", "$", "£")


def size_warnings(scenario: Scenario, dataset: Dataset) -> list[str]:
    """A warning for each power or price that looks wrong by a factor of 1,000."""
    layout = Layout.of(system := dataset.system_of(scenario))
    return [*_powers(system, layout, dataset), *_prices(system, layout, dataset)]


def _apart(one: tuple[str, float], other: tuple[str, float], unit: str, cure: str) -> Iterator[str]:
    small, large = sorted((one[1], other[1]))
    if small > 0 and large > FAR * small:
        yield (
            f"{one[0]} is {one[1]:,.4g} {unit} and {other[0]} is {other[1]:,.4g} {unit}, "
            f"{large / small:,.0f} times apart. One may be wrong by a factor of 1,000; {cure}"
        )


def _powers(system: System, layout: Layout, dataset: Dataset) -> Iterator[str]:
    def peak_kw(names: list[str]) -> float:
        peaks_kw = np.nanmax(dataset.actual, axis=0)
        return float(sum(peaks_kw[dataset.column_of[at]] * dataset.scale_of[at] for at in names))

    cure = "check the series' unit, and that keys are in kW"
    load = "the peak load", peak_kw([load.name for load in layout.loads])
    others = {"the renewables' peak": peak_kw([plant.name for plant in layout.renewables])}
    for kind in (kind for kind in KINDS if kind.size_key):
        size_kw = sum(each.size_kw for each in components(system, kind))
        others[f"the {kind.plural}' {kind.size_key}"] = size_kw
    # A very large limit may stand for none, so it counts only if nothing else can be compared.
    if (grid := system.grid) and (grid.import_kw < load[1] or not any(others.values())):
        others["the grid's import_kw"] = grid.import_kw
    for other in others.items():
        yield from _apart(load, other, "kW", cure)


def _prices(system: System, layout: Layout, dataset: Dataset) -> Iterator[str]:
    priced = (device for device in layout.devices if device.price_key)
    prices = {f"the {e.price_key} of {e.name!r}": getattr(e, e.price_key) for e in priced}
    if grid := system.grid:
        typical = np.nanmedian(np.abs(dataset.actual[:, [BUY, SELL]]), axis=0)
        prices = {"the usual buy price": typical[0], "the usual sell price": typical[1]} | prices
        prices["the import_fee"] = abs(grid.import_fee)
    prices = {name: float(price) for name, price in prices.items() if price}
    unit, cure = f"{system.currency}/kWh", "prices and costs are per kWh, not per MWh"
    for name, price in prices.items():
        is_known = system.currency.upper() in _LARGE_CURRENCIES
        is_low = price < 0.001 and name != "the import_fee"
        if price > system.unserved_cost or (is_known and (price > 5 or is_low)):
            yield (
                f"{name} is {price:,.4g} {unit}, beside an unserved_cost of "
                f"{system.unserved_cost:,g}. It may be wrong by a factor of 1,000; {cure}"
            )
        elif not is_known and name != "the import_fee":
            yield from _apart(next(iter(prices.items())), (name, price), unit, cure)
    if grid and (grid.carbon_kg_per_kwh or 0) > _DIRTIEST:
        yield f"the grid's carbon_kg_per_kwh reaches {grid.carbon_kg_per_kwh:,g}; give kg, not g"
    if system.carbon_price > _DIRTIEST * max(prices.values(), default=system.unserved_cost) * 10:
        yield f"the carbon_price is {system.carbon_price:,g}; give it per kg, not per tonne"
    dearest = max(prices.values(), default=system.unserved_cost)
    for device in layout.devices:
        yield from device.doubts(dearest, unit)
