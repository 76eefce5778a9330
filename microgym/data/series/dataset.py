"""All of a scenario's series on one timeline, with their forecasts and splits."""

import hashlib
import threading
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from cachetools import LRUCache, cached

from microgym.data import limits
from microgym.data.arrays import Floats, Ints, Records
from microgym.data.clock import MONTH, STEPS_PER_HOUR, parse_timezone
from microgym.data.errors import DataWarning, InputError, fault_report
from microgym.data.files import matching_files, read_hashed, reading_once
from microgym.data.series import splits
from microgym.data.series.columns import Column, forecast_table, hide_held_out, place
from microgym.data.series.publication import PUBLICATION, publication_table
from microgym.data.series.sessions import (
    arrival_tables,
    dated_sessions,
    place_sessions,
    session_uses,
)
from microgym.data.series.sources import Source, read_source
from microgym.data.series.terms import surcharge, term_table
from microgym.data.series.timeline import Timeline
from microgym.data.system.devices import KINDS
from microgym.data.system.devices.grid import TERM_KEYS
from microgym.data.system.layout import Layout
from microgym.data.system.schema import ErrorDistribution, Scenario, System

# The first two columns of every table of series. Power series follow.
BUY, SELL = 0, 1
N_PRICES = 2


@dataclass(frozen=True)
class Dataset:
    """A scenario's series on one timeline: the two prices, and then the powers."""

    steps: pd.DatetimeIndex
    actual: Floats  # (steps, series) kW, or currency per kWh before a fixed import fee
    centre: Floats  # (steps, series) day-ahead forecast before any generated error
    forecasts: Records  # (series,) day_ahead.FORECAST
    names: tuple[str, ...]  # (series,) both prices may be one series
    roles: tuple[str, ...]  # (series,) "price", "load", "renewable" or "cop"
    generated: tuple[bool, ...]  # (series,) whether its forecast is made from its actuals
    from_history: tuple[bool, ...]  # (series,) whether it has `forecast = "history"`
    known: tuple[bool, ...]  # (series,) whether its forecast is exact by definition
    distributions: tuple[ErrorDistribution | None, ...]  # (series,)
    dates: tuple[str, ...]  # the days that every series covers
    day_start: Ints  # (dates,) index into steps
    months: Ints  # (the calendar months that every series covers, first step and end)
    splits: dict[str, Ints]  # positions in dates
    ranks: Ints  # (dates,) as `splits.ranks` gives them
    column_of: dict[str, int]  # by each use of a series, as `Device.series_uses` names it
    sizes_kw: tuple[float, ...]  # (series,) a plant's rating, or else the highest value
    gaps_before: Ints  # (steps + 1,) how many earlier steps lack a value
    peaks: Floats  # (series,) the highest values of `typical`
    typical: Floats  # (days, steps of a day, series) all that scales may be fitted on
    notes: tuple[str, ...]
    sources: dict[str, Source]  # of the series that have dates of their own
    columns: dict[str, Column]  # all series that are used, each by itself
    terms: Records  # (steps, or none if the grid needs none) terms.TERM
    publication: Records  # (steps, or none if no price is withheld) publication.PUBLICATION
    sessions: Records  # sessions.SESSION, in the order of arrival
    arrivals: Floats  # as `sessions.arrival_tables` gives them
    key: str  # the same for all scenarios with these series, whatever their devices' numbers
    # By each such use: the device's power per unit of its series.
    scale_of: dict[str, float] = field(default_factory=dict)

    @property
    def shares_days(self) -> bool:
        """Whether it has too few days to hold any out."""
        return not self.ranks.any()

    def system_of(self, scenario: Scenario) -> System:
        """Its scenario's system, with the highest value of each limit that follows a series."""
        names = scenario.grid.terms.values() if scenario.grid else ()
        return scenario.system(
            {name: float(np.nanmax(self.columns[name].actual)) for name in names}
        )


def load_dataset(scenario: Scenario) -> Dataset:
    """Read a scenario's series, or reuse them if neither their keys nor their files differ."""
    layout = Layout.of(scenario.system())
    with reading_once():
        dataset: Dataset = _build(scenario, layout, _key(scenario, layout))
    scale_of = {}
    for use in _uses(layout):
        size_kw = dataset.sizes_kw[dataset.column_of[use.name]]
        scale_of[use.name] = use.target_kw / size_kw if use.target_kw and size_kw else 1.0
    notes = (*dataset.notes, *_stranded(scenario, layout))
    for note in notes:
        warnings.warn(f"{scenario.name}: {note}", DataWarning, stacklevel=2)
    return replace(dataset, scale_of=scale_of, notes=notes)


def _prices(scenario: Scenario) -> tuple[str | float, str | float]:
    return (scenario.grid.buy, scenario.grid.sell) if scenario.grid else (0.0, 0.0)


def _key(scenario: Scenario, layout: Layout) -> str:
    """A hash of all that `_build` reads."""
    read = {"series", "sessions", "splits", "timezone", "align", "currency", "folder"}
    keys, grid = scenario.model_dump_json(include={*read, "carbon_price"}), scenario.grid
    uses = [(use.name, use.series, use.role, use.target_kw is None) for use in _uses(layout)]
    terms = grid and grid.needs_terms and grid.model_dump(include={*TERM_KEYS, "peak_minutes"})
    by_month = scenario.episode_days == MONTH
    about = keys, _prices(scenario), uses, session_uses(layout), terms, by_month
    digest = hashlib.sha256(repr(about).encode())
    for pattern in sorted({file for file in scenario.files if isinstance(file, str)}):
        with suppress(InputError):  # reported with the other faults, if the series is used
            for path in matching_files(pattern, scenario.folder):
                digest.update(bytes(path))
                digest.update(read_hashed(path)[1])
    return digest.hexdigest()


@cached(LRUCache(8), key=lambda scenario, layout, key: key, lock=threading.Lock())
def _build(scenario: Scenario, layout: Layout, key: str) -> Dataset:
    prices = _prices(scenario)
    powers = {use.series: use.role for use in _uses(layout)}
    terms = scenario.grid.terms if scenario.grid else {}
    roles = {price: "price" for price in prices if isinstance(price, str)} | powers
    roles |= {name: TERM_KEYS[term] for term, name in terms.items()}
    notes: list[str] = []
    sources, dated = _read_sources(scenario, layout, roles), dated_sessions(scenario, layout, notes)
    spans = {f"series {n!r}": source.actual for n, source in sources.items()}
    spans |= {f"sessions {n!r}": own.span for n, own in dated.items()}
    ranked = {
        f"series {n!r}": (source.is_typical_year, not scenario.series[n].has_file)
        for n, source in sources.items()
    }
    first = min(spans, key=lambda name: ranked.get(name, (False, False)), default=None)
    by_month = scenario.episode_days == MONTH  # whose last day may have 25 hours
    timeline = Timeline.over(spans.get(first or ""), parse_timezone(scenario.timezone), by_month)
    n_values, cure = len(timeline.steps) * len(roles), "shorten the first series with a file"
    what = f"Scenario {scenario.name!r}"
    limits.check_limit(what, n_values, limits.SERIES_VALUES, "5-minute values in its series", cure)

    def column(name: str | float, is_early: bool = False) -> Column:
        if not isinstance(name, str):
            constant = np.full(len(timeline.steps), name)
            return Column("price", constant, constant)
        source = sources.get(name)
        is_aligned = scenario.align == "day-of-year" or bool(source and source.is_typical_year)
        is_aligned &= f"series {name!r}" != first
        series = scenario.series[name]
        if is_early and series.published:
            series = series.model_copy(update={"known": False})
        return place(series, source, roles[name], timeline, is_aligned)

    names, n_series = (*prices, *powers, *terms.values()), N_PRICES + len(powers)
    every = [column(name) for name in names]
    actual = np.column_stack([each.actual for each in every])
    centre = np.column_stack([each.centre for each in every])
    sessions, is_covered = place_sessions(scenario, layout, dated, timeline, notes)
    is_covered &= np.isfinite(actual + centre).all(axis=1)
    whole = np.flatnonzero(timeline.days_of(is_covered).all(axis=1))
    if not len(whole):
        raise fault_report(f"Scenario {scenario.name!r}", [_no_day_fault(scenario, spans)])
    dates = [timeline.dates[day] for day in whole]
    gaps_before = np.append(0, (~is_covered).cumsum())
    months = _whole_months(timeline, gaps_before)
    dealt = splits.by_date(dates, scenario.splits) if scenario.splits else splits.deal(whole)
    if by_month and len(months) >= splits.FEWEST_MONTHS and not scenario.splits:
        dealt = splits.deal_months(timeline.day_start[whole], months)
    ranks = splits.ranks(dealt, scenario.splits is not None)
    clocks = [scenario.series[e].published if isinstance(e, str) else None for e in prices]
    unpublished = [column(name, True) for name in prices if any(clocks)]
    early = np.array([each.centre for each in unpublished]).T
    if not scenario.splits:  # there, all held-out days are later ones
        hide_held_out(every, centre, timeline, whole, ranks)
        hide_held_out(unpublished, early, timeline, whole, ranks)
    actual_terms, centre_terms = (
        dict(zip(terms, e.T[n_series:], strict=True)) for e in (actual, centre)
    )
    columns, actual, centre = (
        every[:n_series],
        actual[:, :n_series].copy(),
        centre[:, :n_series].copy(),
    )
    actual[:, BUY] += surcharge(scenario, actual_terms)
    centre[:, BUY] += surcharge(scenario, centre_terms)
    publication = np.zeros(0, PUBLICATION)
    if unpublished:
        early[:, BUY] += surcharge(scenario, centre_terms)
        publication = publication_table(clocks, early, timeline.steps)
    is_known = [each.is_known for each in columns]
    is_known[BUY] &= np.array_equal(actual[:, BUY], centre[:, BUY], equal_nan=True)
    training = timeline.day_start[whole[dealt["train"] if ranks.any() else []]]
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
        forecasts=forecast_table(columns, typical),
        names=tuple(map(str, (*prices, *powers))),
        roles=tuple(each.role for each in columns),
        generated=tuple(each.generated for each in columns),
        from_history=tuple(each.is_from_history for each in columns),
        known=tuple(is_known),
        distributions=tuple(
            scenario.series[name].error if isinstance(name, str) else None
            for name in (*prices, *powers)
        ),
        dates=tuple(day.isoformat() for day in dates),
        day_start=timeline.day_start[whole],
        months=months,
        splits=dealt,
        ranks=ranks,
        column_of={use.name: column_of[use.series] for use in _uses(layout)},
        sizes_kw=tuple(
            (each.role == "renewable" and each.capacity_kw) or float(np.nanmax(each.actual))
            for each in columns
        ),
        gaps_before=gaps_before,
        peaks=typical.max(axis=(0, 1)),
        typical=typical,
        notes=(*notes, *_notes(scenario, sources, timeline, whole)),
        sources=sources,
        columns={n: own for n, own in zip(names, every, strict=True) if isinstance(n, str)},
        terms=term_table(scenario, actual_terms, timeline),
        publication=publication,
        sessions=sessions,
        arrivals=arrival_tables(sessions, layout, training),
        key=key,
    )


def _whole_months(timeline: Timeline, gaps_before: Ints) -> Ints:
    starts = timeline.months()
    months = [
        (first, end)
        for first, end in pairwise(starts[(starts >= 0) & (starts < len(gaps_before))])
        if gaps_before[first] == gaps_before[end] and (end - first) % STEPS_PER_HOUR == 0
    ]
    return np.array(months, np.int64).reshape(-1, 2)


class _Use(NamedTuple):
    """A device's use of a series."""

    name: str  # as in `Device.series_uses`
    series: str
    role: str
    scale_key: str
    target_kw: float | None  # the size that it asks for


def _uses(layout: Layout) -> list[_Use]:
    """Those of loads and renewables first, since their columns' order is released."""
    devices = sorted(layout.devices, key=lambda each: KINDS.index(type(each)))
    return [
        _Use(name, *use, key := each.scale_key * (name == each.name), getattr(each, key, None))
        for each in devices
        for name, use in each.series_uses.items()
    ]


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
    for device, name, role, key, target_kw in _uses(layout):
        if key and target_kw is None and name in sources and sources[name].per_unit:
            faults.append(f"{role} {device!r}: {key}: missing; its series is per unit")
        elif not key and name in sources and sources[name].per_unit:
            faults.append(f"{device}: series {name!r} is per unit; give it in kW")
    if faults:
        raise fault_report(f"Scenario {scenario.name!r}", faults)
    return sources


def _notes(
    scenario: Scenario, sources: dict[str, Source], timeline: Timeline, whole: Ints
) -> Iterator[str]:
    """What was repaired or looks wrong, though the scenario can run."""
    for name, source in sources.items():
        yield from (f"series {name!r}: {note}" for note in source.notes)
    # The gaps of published files are known, and are not the user's to repair.
    if scenario.files and (gaps := sorted(set(range(whole[0], whole[-1])) - set(whole))):
        shown = ", ".join(str(timeline.dates[day]) for day in gaps[:5]) + ", ..." * (len(gaps) > 5)
        yield f"days with a gap of over an hour are left out, {len(gaps)} in all: {shown}"
    for device, name, *_, target_kw in _uses(Layout.of(scenario.system())):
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
        if site.devices and site.name not in connected and all(e.only_takes for e in site.devices):
            yield f"microgrid {site.name!r} has load and no supply; is a [[link]] missing?"


def _no_day_fault(scenario: Scenario, dated: dict[str, pd.Series]) -> str:
    spans = "; ".join(
        f"{name.removeprefix('series ')} runs from {own.index[0]:%Y-%m-%d %H:%M} to "
        f"{own.index[-1]:%Y-%m-%d %H:%M}" + f", with {own.isna().mean():.0%} missing" * own.hasnans
        for name, own in dated.items()
    )
    return (
        f"series: no day in {scenario.timezone} is covered from midnight to midnight by them all "
        f"({spans}). Check timezone and stamps; set "
        'blank = "zero" where a blank means none, and '
        'align = "day-of-year" to combine different years'
        + "; a forecast from history or persistence needs a day before"
        * any(each.forecast in ("history", "persistence") for each in scenario.series.values())
    )
