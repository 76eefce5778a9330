"""Find what can run but looks wrong: W for kW, per MWh for per kWh, or a net meter as a load."""

from collections.abc import Iterable, Iterator

import numpy as np

from microgym.data.arrays import Floats
from microgym.data.clock import STEPS_PER_DAY
from microgym.data.series.dataset import BUY, SELL, Dataset
from microgym.data.system.devices import KINDS
from microgym.data.system.devices.base import FAR, Device
from microgym.data.system.layout import Layout
from microgym.data.system.schema import System, components

_DIRTIEST = 3.0  # kg per kWh: twice that of lignite
_LARGE_CURRENCIES = ("EUR", "USD", "GBP", "CHF", "AUD", "CAD", "NZD", "€", "$", "£")


def doubts(system: System, dataset: Dataset) -> list[str]:
    """A warning for each power, price or load that looks wrong."""
    layout = Layout.of(system)
    return [
        *_net_meters(system, dataset),
        *_same_columns(layout, dataset),
        *_powers(system, layout, dataset),
        *_prices(system, layout, dataset),
    ]


def total_kw(dataset: Dataset, devices: Iterable[Device]) -> Floats:
    """What these loads take, or these plants can give, as (whole days, steps of a day)."""
    steps = dataset.day_start[:, None] + np.arange(STEPS_PER_DAY)
    own = (
        dataset.actual[steps, dataset.column_of[e.name]] * dataset.scale_of[e.name] for e in devices
    )
    return sum(own, np.zeros(steps.shape))


def _net_meters(system: System, dataset: Dataset) -> Iterator[str]:
    """Loads that are zero at high output far more often than at low output."""
    for site in system.microgrid:
        if not (site.renewable and any(load.series in dataset.sources for load in site.load)):
            continue
        load_kw, output_kw = total_kw(dataset, site.load), total_kw(dataset, site.renewable)
        is_high = output_kw > output_kw.max() / 2
        if is_high.all() or not is_high.any():
            continue
        share, usual = ((load_kw[steps] <= 0).mean() for steps in (is_high, ~is_high))
        if share > max(0.05, 2 * usual):
            yield (
                f"the load of {site.name!r} is zero in {share:.0%} of the steps in which its "
                "plants produce most, so it may be a meter's imports; a load must be gross "
                "consumption, which is imports less exports plus generation"
            )


def _same_columns(layout: Layout, dataset: Dataset) -> Iterator[str]:
    """Loads and plants that read the same numbers from a file."""
    if not layout.renewables:
        return
    loads, plants = (
        {
            hash(source.reading.values.to_numpy().tobytes()): each.name
            for each in devices
            if (source := dataset.sources.get(each.series)) and source.reading
        }
        for devices in (layout.loads, layout.renewables)
    )
    for same in (key for key in loads if key in plants):
        yield (
            f"the load {loads[same]!r} and the plant {plants[same]!r} have the same values; check "
            "the column of each one's series"
        )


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
    if (grid := system.grid) and grid.import_kw < load[1]:  # a large limit may stand for none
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
    unit = f"{system.currency}/kWh"
    cure = "prices and costs are per kWh, not per MWh, and not in cents"
    for name, price in prices.items():
        is_known = system.currency.upper() in _LARGE_CURRENCIES
        is_low = price < 0.001 and name != "the import_fee"
        if price > system.unserved_cost or (is_known and (price > 5 or is_low)):
            yield (
                f"{name} is {price:,.4g} {unit}, beside an unserved_cost of "
                f"{system.unserved_cost:,g}. It may be wrong by a factor of 1,000 or 100; {cure}"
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
