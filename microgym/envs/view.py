"""What a policy may know, and what a policy is."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
import pandas as pd
import scipy  # which loads scipy.special, a slow import, only on its first use
from numpy.typing import ArrayLike

from microgym.data import limits
from microgym.data.arrays import Floats, Floats32, Ints, Records
from microgym.data.clock import STEP_MINUTES, STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.data.errors import InputError, check_count, is_number
from microgym.data.series.dataset import SELL
from microgym.data.system.devices import DEVICE_KINDS
from microgym.data.system.layout import Layout
from microgym.data.system.schema import System
from microgym.data.uncertainty.forecast_distribution import ForecastDistribution
from microgym.envs.kernel.devices.battery import BatteryStates
from microgym.envs.kernel.devices.charger import ChargerStates, fill_later
from microgym.envs.kernel.devices.generator import GeneratorStates
from microgym.envs.kernel.devices.grid import GridStates, prices
from microgym.envs.kernel.devices.heat import HeatStates
from microgym.envs.kernel.hooks import kinds
from microgym.envs.kernel.tables import Model
from microgym.envs.plan import Plan

if TYPE_CHECKING:
    from microgym.envs.vector import MicrogridVectorEnv


@dataclass(frozen=True)
class Profiles:
    """Series over consecutive steps. Devices are in the order of the layout.

    In samples, every field has a further first axis.
    """

    load_kw: Floats  # (loads, steps)
    renewable_kw: Floats  # (renewables, steps) available
    buy_price: Floats  # (steps,) with the import fee
    sell_price: Floats  # (steps,)
    other: Floats = field(default_factory=lambda: np.zeros((0, 0)))  # (layout.other_series, steps)

    @classmethod
    def of(cls, model: Model, series: Floats) -> Self:
        """Each device's and price's values from `series` (..., steps, series), as copies."""
        by_column, devices = series.swapaxes(-1, -2), model.devices
        load_kw, renewable_kw = (
            by_column.take(rows["column"], -2) * rows["scale"][:, None]
            for rows in (devices.loads, devices.renewables)
        )
        other = by_column.take(model.other_columns, -2)
        return cls(load_kw, renewable_kw, *prices(devices.grid["import_fee"], series), other)


def for_planning(profiles: Profiles, system: System) -> Profiles:
    """With the prices that the simulator's `planning_prices` gives in each step."""
    if not (is_inverted := profiles.sell_price > profiles.buy_price).any():
        return profiles
    has_surplus = profiles.renewable_kw.sum(axis=0) > profiles.load_kw.sum(axis=0)
    is_exporting = is_inverted & has_surplus & bool(system.grid and system.grid.export_kw)
    buy_price = np.where(is_exporting, profiles.sell_price, profiles.buy_price)
    return replace(
        profiles, buy_price=buy_price, sell_price=np.minimum(profiles.sell_price, buy_price)
    )


# Every kind adds its own fields. These are named only so that editors know the released ones.
_RELEASED = HeatStates, BatteryStates, GeneratorStates, GridStates, ChargerStates
_LATER = [e.view_fields for e in kinds().values() if e.view_fields not in (None, *_RELEASED)]


@dataclass(frozen=True)
class DeviceStates(*_LATER, HeatStates, BatteryStates, GeneratorStates, GridStates, ChargerStates):  # type: ignore[misc]
    """The devices between two steps. Each array is annotated with what it has an entry for."""

    export_kw: Annotated[Floats, "members"]  # in the last step
    voltage_pu: Annotated[Floats, "buses"]  # of each circuit in turn, in the last step


@dataclass(frozen=True)
class GridTerms:
    """The grid's terms beside its prices. Arrays cover the steps of the forecast."""

    import_kw: Floats
    export_kw: Floats
    peak_price: Floats  # per kW: `peak_cost` times the episode's share of that window's month
    month_steps_left: Ints  # in the episode's part of that month, that step included
    carbon_kg_per_kwh: float  # in this step
    peak_window: Ints  # the step's place among the grid's `peak_costs`

    @classmethod
    def of(cls, rows: Records) -> Self | None:
        """From a trace's rows, if it has any."""
        if not len(rows):
            return None
        peak_price = rows["peak_cost"] * rows["month_share"]
        limits_kw = rows["import_kw"].copy(), rows["export_kw"].copy()
        carbon = float(rows["carbon_kg_per_kwh"][0])
        return cls(*limits_kw, peak_price, rows["month_left"].copy(), carbon, rows["window"].copy())


@dataclass(frozen=True)
class Arrivals:
    """The energy that cars yet to come are expected to take. Each is (chargers, 24 hours)."""

    earliest_kwh: Floats  # if each charges at once
    latest_kwh: Floats  # if each charges as late as it can
    plugged_kwh: Floats  # at full power for as long as each stays: the most for that hour alone


@dataclass(frozen=True)
class Calls:
    """What stands under the contracts, in the order of `layout.contracted`."""

    reserved_kw: Floats  # (contracts, 24) today's
    day_call_kw: Floats  # (contracts, 24) today's
    hour_call_kw: Floats  # (contracts, 12) this hour's


@dataclass(frozen=True)
class View:
    """Everything that a policy may know before a step. It holds copies, and no future actual.

    `env.unwrapped.view()` gives one, and a `Policy` is handed one in every step. Once an episode
    has ended, the forecast is one step long, and repeats the last step's values.

    Attributes:
        system: The static parameters of the scenario.
        layout: Its devices in the order that every array follows.
        step: The coming step, from 0 at the episode's first midnight.
        n_steps: The length of the episode.
        devices: The devices' states.
        past: The measurements of this episode's steps so far, at most a day of them.
        forecast: From this step through the 24th hour counting this one, or to the episode's end.
        day_ahead: The same steps, as they were forecast before the day.
        nomination_kw: Today's day-ahead grid schedule, by hour.
        calls: What stands under the demand-response contracts.
        observation: What a Gymnasium agent sees.
        action_names: The name of each entry of an action.
        encode: The environment's `encode`.
        rng: The policy's own random stream, independent of the episode's draws.
        terms: The grid's limits, peak charge and carbon intensity. It is None if the grid has
            fixed limits and fees, no peak charge and no intensity.

    Example:
        >>> env = gymnasium.make("microgym/Community-v0")
        >>> _ = env.reset(seed=0)
        >>> view = env.unwrapped.view()
        >>> view.forecast.load_kw.shape == (len(view.layout.loads), 288)
        True
    """

    system: System
    layout: Layout
    step: int
    n_steps: int
    devices: DeviceStates
    past: Profiles
    forecast: Profiles
    day_ahead: Profiles
    nomination_kw: Floats
    calls: Calls
    observation: Floats32
    action_names: tuple[str, ...]
    encode: Callable[[Mapping[str, float]], Floats32]
    rng: np.random.Generator
    _model: Model = field(repr=False)
    _distribution: ForecastDistribution = field(repr=False)
    _start_time: pd.Timestamp = field(default=None, repr=False)
    _history: tuple[Floats, ...] = field(default=(), repr=False)  # consecutive (steps, series)
    _is_own_forecast: bool = field(default=False, repr=False)  # and not that of `_distribution`
    terms: GridTerms | None = None
    _present: Any = field(default=None, repr=False)  # a blind `Setup`, and a `Present`

    def arrivals(self) -> Arrivals:
        """A forecast of the cars that plug in after this step, for this hour and the next 23.

        It is the mean of the training days, by the time of day. It does not know which chargers are
        taken, so add up those of a microgrid. With no days held out it is zero.

        Returns:
            The energy that they take in each hour, under three ways of charging.
        """
        chargers = self._model.devices.chargers
        taken_kwh = np.empty((3, len(chargers), 24))
        fill_later(chargers, self.step, taken_kwh)
        return Arrivals(*taken_kwh)

    def history(self, days: int) -> Profiles:
        """The measurements of the days before today, also from before the episode.

        A value is NaN if the data lacks it, or if its day is held out from this episode: a
        training day sees no validation or test day, and a validation day no test day.

        Args:
            days: How far to go back, in days of 288 steps.

        Returns:
            Profiles of `288 * days` steps, which end at the start of today.

        Raises:
            InputError: If `days` is not an integer from 1 up.
        """
        check_count("days", days, limits.DAYS)
        series = np.full((days * STEPS_PER_DAY, len(self._model.forecasts)), np.nan)
        end = len(series)
        for part in reversed(self._history):
            if not end:
                break
            n_steps = min(len(part), end)
            series[end - n_steps : end], end = part[len(part) - n_steps :], end - n_steps
        return Profiles.of(self._model, series)

    def interval(self, coverage: float = 0.9) -> tuple[Profiles, Profiles]:
        """A central prediction interval for each value of `forecast`.

        Args:
            coverage: The probability that a value lies within its interval. At 1 the ends are a
                bounded distribution's bounds, or the worst errors of the training days.

        Returns:
            The low ends and the high ends.

        Raises:
            InputError: If `coverage` is not from 0 to 1.
        """
        if not (is_number(coverage) and 0 <= coverage <= 1):
            raise InputError(f"coverage is a share from 0 to 1, such as 0.9, not {coverage!r}")
        low, high = self._distribution.interval(coverage)
        return self._around_forecast(low), self._around_forecast(high)

    def sample(self, n_futures: int, n_steps: int | None = None, every: int = 1) -> Profiles:
        """Draw equally likely scenarios of the steps of `forecast`, from `rng`.

        Args:
            n_futures: How many to draw.
            n_steps: Draw only so many of the first steps.
            every: With 4, draw only steps 0, 4, 8 and so on, in a quarter of the time.

        Returns:
            Profiles whose fields have a first axis for the scenarios.

        Raises:
            InputError: If an argument is not an integer from 1 up.
        """
        samples = self._sampled(n_futures, n_steps, every)
        return self._around_forecast(samples, slice(0, n_steps, every))

    def imagine(
        self, n_futures: int, n_copies: int = 1, n_steps: int | None = None
    ) -> "MicrogridVectorEnv":
        """A batch of environments in which to try actions, with the real physics and ledger.

        All start from the present state. Their futures are drawn from `rng` as `sample` draws
        them, with outages at their rates, and never from the actuals. Cars that are plugged in
        stay, and no further one arrives.

        Args:
            n_futures: How many futures to draw.
            n_copies: Environments for each future, side by side, so that actions can be compared
                on the same draws. Environment `i` meets the future `i // n_copies`.
            n_steps: How far to go; by default, and at most, as far as `forecast`.

        Returns:
            A vector environment that is ready to step, and that `VectorPriceActions` can wrap.
            Its `reset()` goes back to the present. It has the real one's reward, except that
            "relative" becomes "shaped".

        Raises:
            InputError: If a count is not an integer from 1 up, the episode has ended, or the view
                has a forecaster's forecast.

        Example:
            >>> env = gymnasium.make("microgym/Community-v0")
            >>> _ = env.reset(seed=0)
            >>> futures = env.unwrapped.view().imagine(8, n_steps=12)
            >>> futures.step(futures.action_space.sample())[4]["cost"].shape
            (8,)
        """
        from microgym.envs.imagined import imagined

        if self._present is None:
            raise InputError("only a running episode's own view can imagine; take it from view()")
        check_count("n_copies", n_copies, limits.DRAWS)
        futures = self._sampled(n_futures, n_steps, 1, n_copies * self.n_steps // STEPS_PER_DAY)
        if (grid := self.system.grid) and grid.buy == grid.sell:  # its two draws differ by rounding
            buy = prices(self._model.devices.grid["import_fee"], futures)[0]
            futures[:, 1:, SELL] = np.minimum(futures[..., SELL], buy)[:, 1:]
        return imagined(self, self._present[0], self._present[1], futures, n_copies)

    def _sampled(self, n_futures: int, n_steps: int | None, every: int, n_days: int = 1) -> Floats:
        """`n_days` is how much room each future will take."""
        check_count("n_futures", n_futures, limits.DRAWS // n_days)
        check_count("n_steps", 1 if n_steps is None else n_steps)
        check_count("every", every)
        n_steps = min(n_steps or STEPS_PER_DAY, len(self.forecast.buy_price))
        return self._distribution.sample(n_futures, n_steps, self.rng, every)

    def _around_forecast(self, series: Floats, steps: slice = slice(None)) -> Profiles:
        """Values of the distribution, moved by as much as a user's forecaster moved its centre."""
        profiles = Profiles.of(self._model, series)
        if (grid := self.system.grid) and grid.buy == grid.sell:  # its two draws differ by rounding
            np.minimum(profiles.sell_price, profiles.buy_price, out=profiles.sell_price)
        if not self._is_own_forecast:
            return profiles
        centre = Profiles.of(self._model, self._distribution.forecast)
        load_kw, renewable_kw, buy, sell, other = (
            values + (vars(self.forecast)[name] - vars(centre)[name])[..., steps]
            for name, values in vars(profiles).items()
        )
        return Profiles(load_kw.clip(0), renewable_kw.clip(0), buy, sell, other.clip(0))

    @property
    def time(self) -> pd.Timestamp:
        """When the coming step starts, on the local clock that tariffs follow."""
        return self._start_time + pd.Timedelta(minutes=STEP_MINUTES * self.step)

    @property
    def hour(self) -> int:
        """The index into today's plans, from 0 to 23.

        It counts hours since the episode's start, so after a clock change it is not `time.hour`.
        """
        return self.step % STEPS_PER_DAY // STEPS_PER_HOUR

    @property
    def decides(self) -> bool:
        """Whether this step's action counts. If not, the last one holds: see `decision_minutes`."""
        return self.step % self.system.decision_steps == 0

    @property
    def buy_price(self) -> float:
        """What an import costs in this step, per kWh."""
        return float(self.forecast.buy_price[0])

    @property
    def sell_price(self) -> float:
        """What an export earns in this step, per kWh."""
        return float(self.forecast.sell_price[0])


def tables_of(view: View) -> Model:
    """The simulator's static tables of a view's system. It is not part of the public API."""
    return view._model


def net_load_errors(
    view: View,
    weights: Floats,
    chances: Floats,
    most_lead: int = STEPS_PER_DAY,
    n_steps: int = STEPS_PER_DAY,
) -> Floats:
    """(chances, sums, steps): the errors that sums of net load exceed with these chances.

    `weights` is (sums, loads and then plants). Negative ones ask for a surplus. It is not part of
    the public API.
    """
    each = Profiles.of(view._model, np.eye(len(view._model.forecasts)))
    by_series = weights @ np.vstack([each.load_kw, -each.renewable_kw])
    return view._distribution.first(n_steps).errors_of_sums(
        by_series, -scipy.special.ndtri(chances), most_lead
    )


def with_forecast(view: View, forecast: Profiles) -> View:
    """The view under another forecast, around which its intervals and samples then lie."""
    return replace(view, forecast=forecast, _is_own_forecast=True, _present=None)


def to_whole_day(view: View) -> View:
    """On a month's last day, if that is not whole: as if its last step went on until it were."""
    if (
        not (n_more := -view.n_steps % STEPS_PER_DAY)
        or view.step < view.n_steps + n_more - STEPS_PER_DAY
    ):
        return view

    def padded(series: Any, axis: int = -1) -> Any:
        if not isinstance(series, np.ndarray):
            return series
        return np.concatenate([series, series.take([-1] * n_more, axis)], axis)

    known, parts = view._distribution, {}
    for name in ("forecast", "day_ahead", "terms"):
        own = getattr(view, name)
        parts[name] = own and type(own)(*map(padded, vars(own).values()))
    known = replace(known, profile=padded(known.profile, 0), forecast=padded(known.forecast, 0))
    return replace(view, n_steps=view.n_steps + n_more, _distribution=known, **parts)


class ViewPart:
    """Cuts the views of a whole system down to a `system` of some of its microgrids."""

    def __init__(self, view: View, system: System) -> None:
        self.system, self.layout = system, Layout.of(system)
        self._places = {}
        whole, own = _things(view.layout), _things(self.layout)
        for things, names in own.items():
            place_of = {name: place for place, name in enumerate(whole[things])}
            self._places[things] = np.array([place_of[name] for name in names], int)
        tables = view._model.devices
        rows = {k.plural: getattr(tables, k.plural)[self._places[k.plural]] for k in DEVICE_KINDS}
        other_columns = view._model.other_columns[self._places["other_series"]]
        self._model = view._model._replace(
            devices=tables._replace(**rows), other_columns=other_columns
        )

    def view(self, view: View) -> View:
        """Its part of the whole system's view. Observations and actions stay the whole system's."""
        states = {
            each.name: getattr(view.devices, each.name)[self._places[each.type.__metadata__[0]]]
            for each in fields(DeviceStates)
            if hasattr(each.type, "__metadata__")
        }
        return replace(
            view,
            system=self.system,
            layout=self.layout,
            devices=replace(view.devices, **states),
            past=self.profiles(view.past),
            forecast=self.profiles(view.forecast),
            day_ahead=self.profiles(view.day_ahead),
            calls=Calls(*(kw[self._places["contracted"]] for kw in vars(view.calls).values())),
            _model=self._model,
            _present=None,
        )

    def profiles(self, whole: Profiles) -> Profiles:
        """Its own rows of the whole system's profiles."""
        load_kw = whole.load_kw[..., self._places["loads"], :]
        renewable_kw = whole.renewable_kw[..., self._places["renewables"], :]
        other = whole.other[..., self._places["other_series"], :]
        return replace(whole, load_kw=load_kw, renewable_kw=renewable_kw, other=other)


def _things(layout: Layout) -> dict[str, list[Any]]:
    """The names of all that a view has an entry for, in order."""
    things = {k.plural: [e for e in layout.devices if isinstance(e, k)] for k in DEVICE_KINDS}
    named: dict[str, Any] = things | {"contracted": layout.contracted, "members": layout.members}
    buses = [(circuit.name, bus) for circuit in layout.circuits for bus in circuit.buses]
    names = {key: [each.name for each in own] for key, own in named.items()}
    return names | {"buses": buses, "other_series": list(layout.other_series)}


class Policy:
    """A controller that sees a `View`. Override `act`, and the other methods as needed.

    Example:
        >>> class Charger(microgym.Policy):
        ...     def act(self, view):
        ...         return view.encode({"community_battery.power": -10.0})
        >>> episode = microgym.rollout(gymnasium.make("microgym/Community-v0"), Charger())
        >>> round(float(episode.steps["community_battery.kw"][0]))
        -10
    """

    def reset(self) -> None:
        """Forget the last episode."""

    def plan(self, view: View) -> Plan | None:
        """Called before every `act`. A plan that it returns is submitted."""
        return None

    def act(self, view: View) -> ArrayLike:
        """The action for this step. By default, no control."""
        return view.encode({})

    def metrics(self) -> dict[str, float]:
        """Figures to add to the episode's metrics once it has ended."""
        return {}
