"""All of a scenario's series on one timeline, with their forecasts and splits."""

import hashlib
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
from cachetools import LRUCache, cached

from microgym.data import limits
from microgym.data.arrays import Floats, Ints, Records
from microgym.data.clock import STEPS_PER_HOUR, parse_timezone
from microgym.data.errors import DataWarning, InputError, fault_report
from microgym.data.files import matching_files, read_hashed, reading_once
from microgym.data.series import day_ahead, splits
from microgym.data.series.history_forecast import from_history
from microgym.data.series.market import market_prices, mean_market_day
from microgym.data.series.sources import Source, read_source
from microgym.data.series.timeline import Timeline
from microgym.data.system.layout import Layout
from microgym.data.system.schema import ErrorDistribution, Scenario, Series

# The first two columns of every table of series. Power series follow.
BUY, SELL = 0, 1
N_PRICES = 2


@dataclass(frozen=True)
class Dataset:
    """A scenario's series on one timeline: the two prices, and then the powers."""

    steps: pd.DatetimeIndex
    actual: Floats  # (steps, series) kW, or currency per kWh before fees
    centre: Floats  # (steps, series) day-ahead forecast before any generated error
    forecasts: Records  # (series,) day_ahead.FORECAST
    names: tuple[str, ...]  # (series,) both prices may be one series
    roles: tuple[str, ...]  # (series,) "price", "load" or "renewable"
    generated: tuple[bool, ...]  # (series,) whether its forecast is made from its actuals
    from_history: tuple[bool, ...]  # (series,) whether it has `forecast = "history"`
    known: tuple[bool, ...]  # (series,) whether its forecast is exact by definition
    distributions: tuple[ErrorDistribution | None, ...]  # (series,)
    dates: tuple[str, ...]  # the days that every series covers
    day_start: Ints  # (dates,) index into steps
    splits: dict[str, Ints]  # positions in dates
    ranks: Ints  # (dates,) as `splits.ranks` gives them
    column_of: dict[str, int]  # by load or renewable
    sizes_kw: tuple[float, ...]  # (series,) a plant's rating, or else the highest value
    gaps_before: Ints  # (steps + 1,) how many earlier steps lack a value
    peaks: Floats  # (series,) the highest values of `typical`
    typical: Floats  # (days, steps of a day, series) all that scales may be fitted on
    notes: tuple[str, ...]
    sources: dict[str, Source]  # of the series that have dates of their own
    key: str  # the same for all scenarios with these series, whatever their devices' numbers
    # By load or renewable: its power per unit of its series.
    scale_of: dict[str, float] = field(default_factory=dict)

    @property
    def shares_days(self) -> bool:
        """Whether it has too few days to hold any out."""
        return not self.ranks.any()


@dataclass(frozen=True)
class _Column:
    """One series on the timeline, with how it is forecast."""

    role: str
    actual: Floats
    centre: Floats
    generated: bool = False  # the centre is the actuals' hourly mean, and needs an error
    capacity_kw: float | None = None
    finer_than_hourly: bool = False
    from_earlier: Callable[[Floats], Floats] | None = (
        None  # what makes the centre, if the past does
    )
    is_from_history: bool = False


def load_dataset(scenario: Scenario) -> Dataset:
    """Read a scenario's series, or reuse them if neither their keys nor their files differ."""
    layout = Layout.of(scenario.system())
    with reading_once():
        dataset: Dataset = _build(scenario, layout, _key(scenario, layout))
    scale_of = {}
    for (device, _), target_kw in _targets_kw(layout).items():
        size_kw = dataset.sizes_kw[dataset.column_of[device]]
        scale_of[device] = target_kw / size_kw if target_kw and size_kw else 1.0
    notes = (*dataset.notes, *_stranded(scenario, layout))
    for note in notes:
        warnings.warn(f"{scenario.name}: {note}", DataWarning, stacklevel=2)
    return replace(dataset, scale_of=scale_of, notes=notes)


def _prices(scenario: Scenario) -> tuple[str | float, str | float]:
    return (scenario.grid.buy, scenario.grid.sell) if scenario.grid else (0.0, 0.0)


def _key(scenario: Scenario, layout: Layout) -> str:
    """A hash of all that `_build` reads."""
    read = {"series", "splits", "timezone", "align", "currency", "folder"}
    keys = scenario.model_dump_json(include=read)
    uses = [(*names, target_kw is None) for names, target_kw in _targets_kw(layout).items()]
    digest = hashlib.sha256(repr((keys, _prices(scenario), len(layout.loads), uses)).encode())
    files = [series.file for series in scenario.series.values()]
    for pattern in sorted({file for file in files if isinstance(file, str)}):
        with suppress(InputError):  # reported with the other faults, if the series is used
            for path in matching_files(pattern, scenario.folder):
                digest.update(bytes(path))
                digest.update(read_hashed(path)[1])
    return digest.hexdigest()


@cached(LRUCache(8), key=lambda scenario, layout, key: key, lock=threading.Lock())
def _build(scenario: Scenario, layout: Layout, key: str) -> Dataset:
    prices = _prices(scenario)
    powers = {load.series: "load" for load in layout.loads}
    powers |= {plant.series: "renewable" for plant in layout.renewables}
    roles = {price: "price" for price in prices if isinstance(price, str)} | powers
    sources = _read_sources(scenario, layout, roles)
    first = min(
        sources,
        key=lambda name: (sources[name].is_typical_year, not scenario.series[name].has_file),
        default=None,
    )
    zone = parse_timezone(scenario.timezone)
    timeline = Timeline.over(None if first is None else sources[first].actual, zone)
    n_values, cure = len(timeline.steps) * len(roles), "shorten the first series with a file"
    what = f"Scenario {scenario.name!r}"
    limits.check_limit(what, n_values, limits.SERIES_VALUES, "5-minute values in its series", cure)

    def column(name: str | float) -> _Column:
        if not isinstance(name, str):
            constant = np.full(len(timeline.steps), name)
            return _Column("price", constant, constant)
        source = sources.get(name)
        is_aligned = scenario.align == "day-of-year" or bool(source and source.is_typical_year)
        return _place(
            scenario.series[name], source, roles[name], timeline, is_aligned and name != first
        )

    columns = [column(name) for name in (*prices, *powers)]
    actual = np.column_stack([each.actual for each in columns])
    centre = np.column_stack([each.centre for each in columns])
    whole = np.flatnonzero(timeline.days_of(np.isfinite(actual + centre)).all(axis=(1, 2)))
    if not len(whole):
        raise fault_report(f"Scenario {scenario.name!r}", [_no_day_fault(scenario, sources)])
    dates = [timeline.dates[day] for day in whole]
    dealt = splits.by_date(dates, scenario.splits) if scenario.splits else splits.deal(whole)
    ranks = splits.ranks(dealt, scenario.splits is not None)
    if not scenario.splits:  # there, all held-out days are later ones
        _hide_held_out(columns, centre, timeline, whole, ranks)
    # With no days held out, fitting on actuals would show the agent its own future.
    if not ranks.any():
        typical = timeline.days_of(centre)[whole[:1]]
    else:
        typical = timeline.days_of(actual)[whole[dealt["train"]]]
    column_of = {name: N_PRICES + index for index, name in enumerate(powers)}
    return Dataset(
        steps=timeline.steps,
        actual=actual,
        centre=centre,
        forecasts=_forecasts(columns, typical),
        names=tuple(map(str, (*prices, *powers))),
        roles=tuple(each.role for each in columns),
        generated=tuple(each.generated for each in columns),
        from_history=tuple(each.is_from_history for each in columns),
        known=tuple(each.centre is each.actual for each in columns),
        distributions=tuple(
            scenario.series[name].error if isinstance(name, str) else None
            for name in (*prices, *powers)
        ),
        dates=tuple(day.isoformat() for day in dates),
        day_start=timeline.day_start[whole],
        splits=dealt,
        ranks=ranks,
        column_of={device: column_of[series] for device, series in _targets_kw(layout)},
        sizes_kw=tuple(
            (each.role == "renewable" and each.capacity_kw) or float(np.nanmax(each.actual))
            for each in columns
        ),
        gaps_before=np.append(0, np.isnan(actual + centre).any(axis=1).cumsum()),
        peaks=typical.max(axis=(0, 1)),
        typical=typical,
        notes=tuple(_notes(scenario, sources, timeline, whole)),
        sources=sources,
        key=key,
    )


def _hide_held_out(
    columns: list[_Column], centre: Floats, timeline: Timeline, whole: Ints, ranks: Ints
) -> None:
    """Else a test week's values would reach training, through the next week's forecast."""
    steps = timeline.days_of(np.arange(len(centre)))[whole]
    for index, each in enumerate(columns):
        # Only `history` hides test days from validation days too; the others' numbers are released.
        for rank in range(1 + each.is_from_history) if each.from_earlier else ():
            seen, allowed = np.full(len(centre), np.nan), steps[ranks <= rank].ravel()
            seen[allowed] = each.actual[allowed]
            if each.from_earlier is not day_ahead.from_earlier_prices:
                seen[: allowed[0]] = each.actual[: allowed[0]]
            own = steps[ranks == rank].ravel()
            centre[own, index] = each.from_earlier(seen)[own]  # type: ignore[misc]


def _targets_kw(layout: Layout) -> dict[tuple[str, str], float | None]:
    """The size asked for, by the names of a device and its series."""
    return {(load.name, load.series): load.peak_kw for load in layout.loads} | {
        (plant.name, plant.series): plant.rated_kw for plant in layout.renewables
    }


def _read_sources(scenario: Scenario, layout: Layout, roles: dict[str, str]) -> dict[str, Source]:
    sources, faults = {}, []
    zone = parse_timezone(scenario.timezone)
    for name in filter(roles.__contains__, scenario.series):
        try:
            series = scenario.series[name]
            if source := read_source(series, roles[name], scenario.folder, zone, scenario.currency):
                sources[name] = source
        except InputError as error:
            faults.append(f"series {name!r}: {error}")
    for (device, name), target_kw in _targets_kw(layout).items():
        if target_kw is None and name in sources and sources[name].per_unit:
            field = "peak_kw" if roles[name] == "load" else "rated_kw"
            faults.append(f"{roles[name]} {device!r}: {field}: missing; its series is per unit")
    if faults:
        raise fault_report(f"Scenario {scenario.name!r}", faults)
    return sources


def _place(
    series: Series, source: Source | None, role: str, timeline: Timeline, by_day_of_year: bool
) -> _Column:
    if series.hourly is not None:
        actual = np.array(series.hourly)[timeline.step_of_day // STEPS_PER_HOUR]
        return _Column(role, actual, actual)
    if source is None:
        actual = market_prices(series.market_seed or 0, timeline.step_of_day)
        return _Column(
            role, actual, actual if series.known else mean_market_day()[timeline.step_of_day]
        )
    place = timeline.by_day_of_year if by_day_of_year else timeline.by_date
    actual = place(source.actual)
    if series.known or np.isnan(actual).all():
        return _Column(role, actual, actual, capacity_kw=source.capacity_kw)
    if series.forecast == "history":
        made = partial(from_history, steps=timeline.steps, role=role)
        return _Column(role, actual, made(actual), False, source.capacity_kw, False, made, True)
    generated = source.forecast is None
    if generated and (role == "price" or series.forecast == "persistence"):
        is_persistent = series.forecast == "persistence"
        earlier = day_ahead.from_the_day_before if is_persistent else day_ahead.from_earlier_prices
        # Never smoothed: that would reach into an hour that is forecast from one not yet seen.
        return _Column(role, actual, earlier(actual), False, source.capacity_kw, False, earlier)
    centre = day_ahead.hourly_mean(actual) if generated else place(source.forecast)
    return _Column(role, actual, centre, generated, source.capacity_kw, source.finer_than_hourly)


def _forecasts(columns: list[_Column], typical: Floats) -> Records:
    forecasts = np.zeros(len(columns), day_ahead.FORECAST)
    for index, (column, forecast) in enumerate(zip(columns, forecasts, strict=True)):
        forecast["ceiling"] = np.inf
        if column.role == "price":
            forecast["floor"] = -np.inf
            continue
        forecast["smooth"] = column.finer_than_hourly and day_ahead.is_hourly(column.centre)
        days_kw = typical[..., index]
        if column.role == "renewable":
            # A real meter shows a little on some nights. Other forecasts' numbers are released.
            judged_kw = days_kw.mean(axis=0)[None] if column.is_from_history else days_kw
            forecast["solar"] = day_ahead.is_solar(judged_kw)
            forecast["ceiling"] = column.capacity_kw or np.inf
        if column.generated:
            capacity_kw = column.capacity_kw or float(days_kw.max())
            day_ahead.set_generated_error(forecast, column.role, days_kw, capacity_kw)
    return forecasts


def _notes(
    scenario: Scenario, sources: dict[str, Source], timeline: Timeline, whole: Ints
) -> Iterator[str]:
    """What was repaired or looks wrong, though the scenario can run."""
    for name, source in sources.items():
        yield from (f"series {name!r}: {note}" for note in source.notes)
    if gaps := sorted(set(range(whole[0], whole[-1])) - set(whole)):
        shown = ", ".join(str(timeline.dates[day]) for day in gaps[:5]) + ", ..." * (len(gaps) > 5)
        yield f"days with a gap of over an hour are left out, {len(gaps)} in all: {shown}"
    for (device, name), target_kw in _targets_kw(Layout.of(scenario.system())).items():
        if target_kw is None and scenario.series[name].rts:
            peak_kw = sources[name].actual.max()
            yield (
                f"{device!r} takes an RTS-GMLC series at its own size, {peak_kw:,.0f} "
                "kW at most; set its peak_kw or rated_kw"
            )
    is_aligned = any(source.is_typical_year for source in sources.values())
    if (is_aligned or scenario.align == "day-of-year") and len(timeline.dates) > 366:
        yield "the data spans over a year, so aligned series may repeat a training day for testing"


def _stranded(scenario: Scenario, layout: Layout) -> Iterator[str]:
    connected = {name for link in scenario.link for name in link.between}
    connected |= {scenario.grid.at} if scenario.grid else set()
    connected |= {site.name for site in layout.traders}
    for site in scenario.microgrid:
        if site.load and site.name not in connected and site.devices == site.load:
            yield f"microgrid {site.name!r} has load and no supply; is a [[link]] missing?"


def _no_day_fault(scenario: Scenario, sources: dict[str, Source]) -> str:
    spans = "; ".join(
        f"{name!r} runs from {source.actual.index[0]:%Y-%m-%d %H:%M} to "
        f"{source.actual.index[-1]:%Y-%m-%d %H:%M}"
        + f", with {source.actual.isna().mean():.0%} missing"
        * source.actual.hasnans
        for name, source in sources.items()
    )
    return (
        f"series: no day in {scenario.timezone} is covered from midnight to midnight by them all "
        f"({spans}). Check timezone and stamps; set "
        'blank = "zero" where a blank means none, and '
        'align = "day-of-year" to combine different years'
        + "; a forecast from history or persistence needs a day before"
        * any(each.forecast in ("history", "persistence") for each in scenario.series.values())
    )
