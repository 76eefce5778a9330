"""A scenario: a system of microgrids, and where its series come from."""

from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import pandas as pd
from pydantic import AfterValidator, Field, model_validator

from microgym.data.arrays import Floats
from microgym.data.clock import STEP_MINUTES, parse_timezone
from microgym.data.downloads import DOWNLOADS
from microgym.data.errors import check_choice
from microgym.data.system.devices import DeviceGroup, Kind
from microgym.data.system.devices.generator import Generator
from microgym.data.system.devices.grid import Grid, GridKeys
from microgym.data.system.devices.load import Load
from microgym.data.system.fields import (
    Bus,
    Clock,
    DateRange,
    Day,
    Encoding,
    File,
    Flag,
    HourlyPrice,
    Length,
    NonNegative,
    Number,
    Positive,
    Share,
    Stamp,
    Table,
    Timezone,
    Where,
    key,
)
from microgym.data.system.frames import Frame
from microgym.data.system.networks import Exchange, Feeder
from microgym.data.system.periods import Period, check_periods, values_at
from microgym.data.system.sessions import Sessions
from microgym.data.system.synthetic import Synthetic

FORMAT = 1

_SOURCES = ("file", "download", "rts", "market_seed", "synthetic", "hourly", "periods")


def _check_download(name: str) -> str:
    check_choice("download", name, DOWNLOADS)
    return name


class ErrorDistribution(Table):
    """The stated distribution of a series' forecast errors."""

    law: Literal["gaussian", "beta", "bounded"] = key('"gaussian", "beta", or uniform "bounded"')
    share: Share = key("Standard deviation, or the bound, as a share of the profile")
    shape: tuple[Positive, Positive] | None = key(
        "The two shapes of a Beta distribution", default=None
    )
    correlation: Annotated[float, Field(strict=True, ge=0, lt=1)] = key(
        "One-hour autocorrelation of its persistent part", default=0.0
    )
    white_share: Share = key("Share of its variance that is new in every step", default=0.0)
    factor: str | None = key("Name of a noise that several series share", default=None)
    factor_weight: Annotated[float, Field(strict=True, ge=-1, le=1)] = key(
        "Its correlation with that noise", default=0.0
    )

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if (self.law == "beta") != (self.shape is not None):
            raise ValueError('give shape, such as [2, 2], with law = "beta" and with no other')
        if bool(self.factor) != bool(self.factor_weight):
            raise ValueError("give both factor and factor_weight, or neither")
        return self


class Series(Table):
    """Where a time series comes from, how to read it, and how it is forecast."""

    file: File | None = key(
        "Source: a CSV, Excel or Parquet file, a glob of several, or a DataFrame", default=None
    )
    download: Annotated[str, AfterValidator(_check_download)] | None = key(
        'Source: a published file that is fetched on first use: "ausgrid-home", "rye", or one '
        'such as "citylearn/Building_1"',
        default=None,
    )
    rts: str | None = key(
        'Source: an RTS-GMLC series, such as "load/1", "pv/101_PV_1" or "wind/309_WIND_1"',
        default=None,
    )
    market_seed: Annotated[int, Field(strict=True, ge=0)] | None = key(
        "Source: generated market prices, from this seed", default=None
    )
    synthetic: Synthetic | None = key("Source: a made-up year", default=None)
    hourly: Annotated[tuple[Number, ...], Field(min_length=24, max_length=24)] | None = key(
        "Source: 24 values by the clock, the same every day", "kW or per kWh", default=None
    )
    periods: Annotated[tuple[Period, ...], Field(min_length=1)] | None = key(
        "Source: values by month, day and time; the first match wins", default=None
    )
    holidays: tuple[Day, ...] = key("Dates that its periods take as holidays", default=())
    column: str | None = key("Header of the file's values", default=None)
    forecast_column: str | None = key(
        "Header of their day-ahead forecast. Unless it names a unit, it has that of `column`",
        default=None,
    )
    forecast: Literal["generated", "persistence", "history"] | None = key(
        'With no such column: "history", "persistence" or "generated". The last is the actuals '
        "plus noise, and the default for load, sun and wind",
        default=None,
    )
    where: Where = key(
        'Only the rows with these values, like `{ node = "A" }`, or with any in a list', default={}
    )
    encoding: Encoding | None = key(
        'Of a text file that is misread without it, such as "cp1250"', default=None
    )
    sheet: str | None = key("Sheet of a workbook, if several hold the column", default=None)
    time_column: str | None = key("Header of the stamps, if several hold dates", default=None)
    unit: str | None = key("Unit of the file's values; overrides what the file says", default=None)
    timezone: Timezone | None = key(
        "Zone of the file's stamps, or of the periods, if not the scenario's", default=None
    )
    stamps: Literal["start", "end"] | None = key(
        '"end" if a stamp marks the end of its interval, not the "start"', default=None
    )
    dayfirst: Flag | None = key("Whether 01/02/2024 is the first of February", default=None)
    decimal: Literal[".", ","] | None = key("Decimal mark, if the file leaves doubt", default=None)
    blank: Literal["gap", "zero"] | None = key(
        '"zero" if a blank cell means none, like PV at night, and not a "gap"', default=None
    )
    start: Stamp | None = key("When the first value starts, in a file with no stamps", default=None)
    minutes: Annotated[int, Field(strict=True, ge=1, le=720)] | None = key(
        "How long each of its values lasts", "min", default=None
    )
    capacity_kw: Positive | None = key(
        "Rating of the plant the file describes, if not its peak", "kW", default=None
    )
    known: Flag = key("Published ahead, like a tariff: its forecast is exact", default=False)
    published: Clock | None = key(
        "When tomorrow's `known` prices appear, up to 23:00. Until then they are forecast",
        default=None,
    )
    factor: Positive = key("On the values of a price, such as 1.19 for VAT", default=1.0)
    error: ErrorDistribution | None = key('Its error under `uncertainty="paper"`', default=None)

    @property
    def has_file(self) -> bool:
        """Whether it is read from a file, the user's or a downloaded one."""
        return self.file is not None or self.download is not None

    def values_at(self, steps: pd.DatetimeIndex) -> Floats:
        """Those of its periods, before its `factor`."""
        steps = steps.tz_convert(parse_timezone(self.timezone)) if self.timezone else steps
        return values_at(self.periods or (), self.holidays, steps)

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        sources = [source for source in _SOURCES if getattr(self, source) is not None]
        if len(sources) != 1:
            raise ValueError(f"give exactly one of {', '.join(_SOURCES)}")
        given = {name for name, value in self if value != type(self).model_fields[name].default}
        if self.periods:
            check_periods(self.periods, self.holidays)
        elif self.holidays:
            raise ValueError("remove holidays: only a series with periods uses that")
        if self.published and (self.periods or self.hourly):
            raise ValueError("remove published: a tariff is known from the start")
        if self.published and not (self.known and self.published <= "23:00"):
            raise ValueError("published needs known = true, and a time up to 23:00")
        general = {*_SOURCES, "known", "published", "factor", "error", "holidays"}
        general |= {*["forecast"] * bool(self.synthetic), *["timezone"] * bool(self.periods)}
        if not self.has_file and (idle := sorted(given - general)):
            raise ValueError(f"remove {', '.join(idle)}: only a series with a file uses that")
        if (self.start is None) != (self.minutes is None):
            raise ValueError("give both start and minutes for a file with no stamps, or neither")
        if self.start and (idle := sorted(given & {"stamps", "time_column", "dayfirst"})):
            raise ValueError(f"remove {', '.join(idle)}: a file with start has no stamps")
        if self.has_file and self.column is None and self.start is None:
            raise ValueError(
                "column is missing; give the header of the values to read, or start and minutes "
                "if the file holds values alone"
            )
        if len(forecasts := sorted(given & {"known", "forecast", "forecast_column"})) > 1:
            raise ValueError(f"{' and '.join(forecasts)} each set its forecast; keep one")
        return self


class Splits(Table):
    """Which days serve which purpose. Each is a first and a last date, both included."""

    train: DateRange = key("The days that anything may be fitted on")
    validation: DateRange = key("Later days, for choosing settings")
    test: DateRange = key("Still later days, for the final score")

    @model_validator(mode="after")
    def _run_forward(self) -> Self:
        for (earlier, (_, last)), (later, (first, _)) in pairwise(self):
            if first <= last:
                raise ValueError(f"{later} must start after {last}, the last day of {earlier}")
        return self


class Microgrid(DeviceGroup):
    """A group of devices on one bus or feeder, with its own account."""

    feeder: Feeder | None = key("Its AC feeder; without one it is a copper plate", default=None)
    exchange_kw: Positive | None = key(
        "Limit of its trade through `[exchange]`, either way", "kW", default=None
    )
    bus: Bus | None = key("Its bus in the DC network, if not its name", default=None)


class Link(Table):
    """A lossless connection between two microgrids."""

    between: tuple[str, str] = key("The two microgrids; flow is positive from first to second")
    limit_kw: Positive = key("Limit in either direction", "kW")

    @property
    def name(self) -> str:
        """Its two microgrids, as its column in the record names them."""
        return ">".join(self.between)


class System(Table):
    """The static parameters of a scenario: all that a policy may know of it."""

    name: Annotated[str, Field(min_length=1)] = key("Shown in tables and plots")
    description: str = key("One line about it", default="")
    currency: Annotated[str, Field(min_length=1)] = key("Currency of every price and cost")
    unserved_cost: Positive = key("Cost of lost load", "per kWh")
    spill_cost: NonNegative = key("Cost of spilled or dumped energy", "per kWh", default=0.0)
    grid: Grid | None = key("The utility grid; without it the system is an island", default=None)
    microgrid: Annotated[tuple[Microgrid, ...], Field(min_length=1)] = key("The microgrids")
    link: tuple[Link, ...] = key("Lossless links between them, without loops", default=())
    exchange: Exchange | None = key("Trade between them that the action schedules", default=None)
    trade_price: HourlyPrice | None = key(
        "What they pay each other; by default the mean of the grid's two prices",
        "per kWh",
        default=None,
    )
    balancing: Literal["order", "battery-first", "droop"] = key(
        'The default balancing rule: kinds of device in "order", the same with "battery-first", '
        'or all at once by "droop"',
        default="order",
    )

    carbon_price: NonNegative = key(
        "Price of the emissions of imports and generators", "per kg", default=0.0
    )
    decision_minutes: Literal[5, 10, 15, 20, 30, 60] = key(
        "How long an action holds. Those given in between are ignored", "min", default=5
    )

    @property
    def decision_steps(self) -> int:
        """The steps for which an action holds."""
        return self.decision_minutes // STEP_MINUTES

    def cost_of_losing(self, load: Load) -> float:
        """The cost per kWh of leaving this load unserved."""
        return load.unserved_cost or self.unserved_cost

    @property
    def dearest_loss(self) -> float:
        """The highest cost of lost load."""
        costs = (self.cost_of_losing(load) for site in self.microgrid for load in site.load)
        return max(costs, default=self.unserved_cost)


class Scenario(System):
    """A scenario, with the keys of its file as attributes. `load_scenario` makes and checks one.

    Example:
        >>> scenario = microgym.load_scenario("community")
        >>> dearer = scenario.model_copy(update={"unserved_cost": 50.0})
        >>> gymnasium.make("microgym/Custom-v0", scenario=dearer).unwrapped.scenario.unserved_cost
        50.0
    """

    grid: GridKeys | None = key(
        "The utility grid; without it the system is an island", default=None
    )
    format: Literal[1] = key("Version of the file format: 1")
    timezone: Timezone = key('Zone of its days: "Europe/Berlin", "UTC+10"', default="UTC")
    align: Literal["date", "day-of-year"] = key(
        'Match series by "date", or across years by "day-of-year"', default="date"
    )
    episode_days: Length = key(
        'The length of an episode, unless another is asked for; "month" for calendar months',
        default=1,
    )
    splits: Splits | None = key(
        "Date ranges of the splits; without it, weeks are interleaved", default=None
    )
    series: dict[str, Series] = key("Its time series, by name", default={})
    sessions: dict[str, Sessions] = key("Its charging sessions, by name", default={})
    # Where relative paths start. It is the file's own folder, and so not a key of the file.
    folder: Path = Path()

    @model_validator(mode="after")
    def _has_carbon_to_price(self) -> Self:
        sources = components(self, Grid, Generator)
        if self.carbon_price and all(each.carbon_kg_per_kwh is None for each in sources):
            raise ValueError(
                "carbon_price has nothing to price; give the grid or a generator carbon_kg_per_kwh"
            )
        return self

    @property
    def files(self) -> list[str | Frame]:
        """The paths, globs and tables that its series and sessions name."""
        files = [each.file for each in self.series.values()] + [
            each.file for each in self.sessions.values()
        ]
        return [each for each in files if each is not None]

    def _peak_costs(self, grid: GridKeys) -> set[float]:
        if not isinstance(grid.peak_cost, str):
            return {grid.peak_cost}
        series = self.series[grid.peak_cost]
        # A negative one is refused, with its cause, when the series is read.
        return {max(series.factor * period.value, 0.0) for period in series.periods or ()}

    def system(self, highest: Mapping[str, float] | None = None) -> System:
        """Its static parameters, without its series. Each `fuel_cost` holds the price of carbon.

        `highest` gives the highest value of each series that a limit of the grid names.
        """
        keys = {name: getattr(self, name) for name in System.model_fields}
        keys["grid"] = self.grid and Grid.of(self.grid, highest or {}, self._peak_costs(self.grid))
        if self.carbon_price:
            keys["microgrid"] = tuple(
                site.model_copy(
                    update={"generator": tuple(e.priced(self.carbon_price) for e in site.generator)}
                )
                for site in self.microgrid
            )
        return System(**keys)


def components(system: System, *kinds: Kind) -> list[Any]:
    """A system's devices, or its grid, of each of these kinds in turn and in the file's order."""
    own = [*(each for site in system.microgrid for each in site.devices), system.grid]
    return [each for kind in kinds for each in own if isinstance(each, kind)]
