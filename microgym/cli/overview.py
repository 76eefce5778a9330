"""What `microgym check` shows of a scenario."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from rich.console import Console

from microgym.data.clock import MONTH, STEP_HOURS, STEPS_PER_DAY
from microgym.data.doubts import doubts, total_kw
from microgym.data.downloads import DOWNLOADS
from microgym.data.errors import DataWarning, InputError
from microgym.data.scenario_file import ScenarioLike
from microgym.data.series.dataset import Dataset, load_dataset
from microgym.data.series.sessions import session_uses
from microgym.data.series.splits import FEWEST_MONTHS
from microgym.data.system.devices import KINDS
from microgym.data.system.layout import Layout
from microgym.data.system.schema import components
from microgym.envs.assembly.days import EpisodeDays
from microgym.envs.env import MicrogridEnv
from microgym.envs.record.plots import plot_series
from microgym.leaderboard.report.terminal import text_table

_MOST_PANELS = 12
_ROLES = {role: f"a {role}" for role in ("price", "load", "renewable", "limit", "peak charge")}
_ROLES |= {"carbon": "a carbon intensity", "cop": "a COP"}


class Overview:
    """What microgym understood of a scenario and its data."""

    def __init__(self, scenario: ScenarioLike) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # they are shown with the rest
            self.scenario = MicrogridEnv(scenario, split="all").scenario
            self._data: Dataset = load_dataset(self.scenario)
        data = self._data
        self._steps = data.day_start[:, None] + np.arange(STEPS_PER_DAY)
        self._system = data.system_of(self.scenario)

    def show(self, console: Console) -> None:
        """Print its days, series, devices and warnings."""

        def say(text: str) -> None:
            console.print(text, markup=False, highlight=False, emoji=False, soft_wrap=True)

        data = self._data
        counts = ", ".join(f"{len(data.splits[s])} {s}" for s in ("train", "validation", "test"))
        say(f"{self.scenario.name}: {len(data.dates)} whole days in {self.scenario.timezone}")
        say(f"  from {data.dates[0]} to {data.dates[-1]}: {counts}")
        sections = {
            f"Series {name!r}, {_ROLES[own.role]}": self._facts(name)
            for name, own in data.columns.items()
        }
        used = dict.fromkeys(name for name, _ in session_uses(Layout.of(self._system)))
        for title, facts in (
            sections | {f"Sessions {n!r}": self._sessions(n) for n in used}
        ).items():
            say(f"\n{title}")
            for label, text in facts:
                say(f"  {label:12}{text}")
        headers = ["device", "kind", "peak or limit, kW", "kWh on those days, or stored"]
        console.print()
        console.print(text_table("Devices", headers, list(self._devices()), 2))
        found = [*data.notes, *self._doubts(), *doubts(self._system, data)]
        for note in found:
            say(f"Warning: {note}")
        say(f"The scenario is valid{f', with {len(found)} to look at' * bool(found)}.")

    def plot(self) -> Figure:
        """Plot its first series by date and by hour of the day."""
        data, panels = self._data, {}
        for name, own in list(data.columns.items())[:_MOST_PANELS]:
            values = pd.Series(own.actual, data.steps)
            panels[f"{name}, {self._unit(name)}"] = (values, own.actual[self._steps])
        return plot_series(self.scenario.name, panels)

    def _unit(self, name: str) -> str:
        per_kwh = {"price": f"{self.scenario.currency}/kWh", "carbon": "kg/kWh", "cop": "kWh/kWh"}
        per_kwh["peak charge"] = f"{self.scenario.currency}/kW"
        source, role = self._data.sources.get(name), self._data.columns[name].role
        return per_kwh.get(role, "pu" if source and source.per_unit else "kW")

    def _sessions(self, name: str) -> Iterator[tuple[str, str]]:
        keys, data = self.scenario.sessions[name], self._data
        own = [at for at, use in enumerate(session_uses(Layout.of(self._system))) if use[0] == name]
        cars = data.sessions[
            np.isin(data.sessions["charger"], own) & np.isin(data.sessions["arrival"], self._steps)
        ]
        made = "the same every day" if keys.seed is None else "generated residents"
        yield "source", made if keys.file is None else str(keys.file)
        total_kwh = _number(cars["need_kwh"].sum())
        yield "cars", f"{len(cars):,} at {len(own):,} chargers, with {total_kwh} kWh in all"
        if len(cars):
            hours, need_kwh = np.median(cars["n_steps"]) * STEP_HOURS, np.median(cars["need_kwh"])
            yield "median", f"{need_kwh:.1f} kWh in a stay of {hours:.1f} hours"
            yield (
                "most come",
                f"in the hour from {np.bincount(data.steps[cars['arrival']].hour).argmax()}:00",
            )

    def _facts(self, name: str) -> Iterator[tuple[str, str]]:
        series, source = self.scenario.series[name], self._data.sources.get(name)
        column, unit = self._data.columns[name], self._unit(name)
        values = column.actual[self._steps]
        if source and (reading := source.reading):
            values, (start, end) = reading.values.to_numpy(), reading.values.index[[0, -1]]
            values = series.factor * values
            yield (
                "file",
                f"{series.file or series.download}, column {reading.values.name!r}",
            )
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
            origin = f"{len(series.periods)} periods" if series.periods else origin
            yield "source", f"RTS-GMLC's {series.rts}" if series.rts else origin
            hours = STEP_HOURS
        low, mean, high = (_number(of(values)) for of in (np.nanmin, np.nanmean, np.nanmax))
        factor = f", with its factor of {series.factor:g}" * (series.factor != 1)
        yield "range", f"{low} to {high} {unit}, mean {mean}" + factor
        if unit == "kW" and column.role != "limit":
            yield "energy", f"{_number(np.nansum(values) * hours)} kWh in all"
        forecast = "from its earlier values"
        if column.generated:
            forecast = "generated from its own actuals"
        elif column.is_known:
            forecast = "exact" + f", from {series.published} the day before" * bool(
                series.published
            )
        elif source and source.forecast is not None:
            forecast = "the data's own"
        elif series.market_seed is not None:
            forecast = "the generator's mean day"
        asked = {"persistence": "the day before", "history": "from its history"}
        yield "forecast", asked.get(series.forecast or "", forecast)

    def _devices(self) -> Iterator[list[str]]:
        for each in components(self._system, *KINDS):
            ratings = each.ratings()
            if each.name in self._data.column_of and not each.size_key:
                power_kw = total_kw(self._data, [each])
                ratings = [(each.kind, power_kw.max(), power_kw.sum() * STEP_HOURS)]
            for label, kw, kwh in ratings:
                yield [each.name, label, _number(kw), "" if kwh is None else _number(kwh)]

    def _doubts(self) -> Iterator[str]:
        if self._data.shares_days:
            yield "the data has under six days, so the test days are also the training days"
        if (grid := self._system.grid) and grid.peak_cost and self.scenario.episode_days != MONTH:
            yield (
                "an episode pays only its share of a month's peak charge, on its own peak, which "
                'is too little; for true bills, set episode_days = "month", with '
                f"{FEWEST_MONTHS} or more whole months of data"
            )
        for split in ("validation", "test"):
            try:
                EpisodeDays(self._data, split, self.scenario.episode_days)
            except InputError as error:
                yield str(error)
        if unused := [name for name in self.scenario.series if name not in self._data.columns]:
            yield f"nothing uses the series {', '.join(map(repr, unused))}, so it was not read"


def _number(value: float) -> str:
    return f"{value:z,.0f}" if abs(value) >= 1000 else f"{value:z.4g}"
