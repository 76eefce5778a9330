"""What `microgym check` shows of a scenario."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from rich.console import Console

from microgym.data.clock import STEP_HOURS, STEPS_PER_DAY
from microgym.data.downloads import DOWNLOADS
from microgym.data.errors import DataWarning
from microgym.data.scenario_file import ScenarioLike
from microgym.data.series.dataset import BUY, SELL, Dataset, load_dataset
from microgym.data.sizes import size_warnings
from microgym.data.system.devices import KINDS
from microgym.data.system.schema import components
from microgym.envs.env import MicrogridEnv
from microgym.envs.record.plots import plot_series
from microgym.leaderboard.report.terminal import text_table

_MOST_PANELS = 12


class Overview:
    """What microgym understood of a scenario and its data."""

    def __init__(self, scenario: ScenarioLike) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # they are shown with the rest
            self.scenario = MicrogridEnv(scenario, split="all").scenario
            self._data: Dataset = load_dataset(self.scenario)
        data = self._data
        self._columns = {n: at for at, n in enumerate(data.names) if n in self.scenario.series}
        self._days = data.actual[data.day_start[:, None] + np.arange(STEPS_PER_DAY)]

    def show(self, console: Console) -> None:
        """Print its days, series, devices and warnings."""

        def say(text: str) -> None:
            console.print(text, markup=False, highlight=False, emoji=False, soft_wrap=True)

        data = self._data
        counts = ", ".join(f"{len(data.splits[s])} {s}" for s in ("train", "validation", "test"))
        say(f"{self.scenario.name}: {len(data.dates)} whole days in {self.scenario.timezone}")
        say(f"  from {data.dates[0]} to {data.dates[-1]}: {counts}")
        for name, column in self._columns.items():
            say(f"\nSeries {name!r}, a {data.roles[column]}")
            for label, text in self._facts(name, column):
                say(f"  {label:12}{text}")
        headers = ["device", "kind", "peak or limit, kW", "kWh on those days, or stored"]
        console.print()
        console.print(text_table("Devices", headers, list(self._devices()), 2))
        found = [*data.notes, *self._doubts(), *size_warnings(self.scenario, data)]
        for note in found:
            say(f"Warning: {note}")
        say(f"The scenario is valid{f', with {len(found)} to look at' * bool(found)}.")

    def plot(self) -> Figure:
        """Plot its first series by date and by hour of the day."""
        data, panels = self._data, {}
        for name, column in list(self._columns.items())[:_MOST_PANELS]:
            values = pd.Series(data.actual[:, column], data.steps)
            panels[f"{name}, {self._unit(name, column)}"] = (values, self._days[..., column])
        return plot_series(self.scenario.name, panels)

    def _unit(self, name: str, column: int) -> str:
        if self._data.roles[column] == "price":
            return f"{self.scenario.currency}/kWh"
        source = self._data.sources.get(name)
        return "pu" if source and source.per_unit else "kW"

    def _facts(self, name: str, column: int) -> Iterator[tuple[str, str]]:
        series, source = self.scenario.series[name], self._data.sources.get(name)
        values, unit = self._days[..., column], self._unit(name, column)
        if source and (reading := source.reading):
            values, (start, end) = reading.values.to_numpy(), reading.values.index[[0, -1]]
            yield "file", f"{series.file or series.download}, column {series.column!r}"
            if series.download:
                yield "credit", DOWNLOADS[series.download].credit
            yield "read as", reading.how
            yield "span", f"{start:%Y-%m-%d %H:%M} to {end + reading.interval:%Y-%m-%d %H:%M}"
            yield "resolution", f"{reading.interval.total_seconds() / 60:g} minutes"
            n_missing = np.isnan(values).sum()
            yield "gaps", f"{reading.n_filled:,} values filled, {n_missing:,} left missing"
            hours = reading.interval / pd.Timedelta(hours=1)
        else:
            origin = "the same every day" if series.hourly else "generated market prices"
            yield "source", f"RTS-GMLC's {series.rts}" if series.rts else origin
            hours = STEP_HOURS
        low, mean, high = (_number(of(values)) for of in (np.nanmin, np.nanmean, np.nanmax))
        yield "range", f"{low} to {high} {unit}, mean {mean}"
        if unit == "kW":
            yield "energy", f"{_number(np.nansum(values) * hours)} kWh in all"
        forecast = "from earlier prices"
        if self._data.generated[column]:
            forecast = "generated from its own actuals"
        elif self._data.known[column]:
            forecast = "exact"
        elif source and source.forecast is not None:
            forecast = "the data's own"
        elif series.market_seed is not None:
            forecast = "the generator's mean day"
        asked = {"persistence": "the day before", "history": "from its history"}
        yield "forecast", asked.get(series.forecast or "", forecast)

    def _devices(self) -> Iterator[list[str]]:
        for each in components(self.scenario, *KINDS):
            ratings = each.ratings()
            if (column := self._data.column_of.get(each.name)) is not None:
                power_kw = self._days[..., column] * self._data.scale_of[each.name]
                ratings = [(each.kind, power_kw.max(), power_kw.sum() * STEP_HOURS)]
            for label, kw, kwh in ratings:
                yield [each.name, label, _number(kw), "" if kwh is None else _number(kwh)]

    def _doubts(self) -> Iterator[str]:
        if self._data.shares_days:
            yield "the data has under six days, so the test days are also the training days"
        if unused := [name for name in self.scenario.series if name not in self._columns]:
            yield f"nothing uses the series {', '.join(map(repr, unused))}, so it was not read"
        if grid := self.scenario.grid:
            is_capped = self._days[..., SELL] > self._days[..., BUY] + grid.import_fee
            if is_capped.any():
                yield (
                    f"sell is above the buying price in {is_capped.mean():.1%} of steps "
                    f"({is_capped.sum():,}), and is capped at it there"
                )


def _number(value: float) -> str:
    return f"{value:z,.0f}" if abs(value) >= 1000 else f"{value:z.4g}"
