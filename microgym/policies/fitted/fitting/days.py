"""More days than the data has: training days recombined, and generated prices drawn anew."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from microgym.data.clock import STEPS_PER_DAY
from microgym.data.series.dataset import BUY, N_PRICES, SELL, load_dataset
from microgym.data.series.market import market_prices
from microgym.data.system.schema import Scenario
from microgym.data.uncertainty.sampler import USUAL_DISTRIBUTIONS
from microgym.envs.assembly.options import Options
from microgym.envs.assembly.setup import Setup
from microgym.envs.assembly.simulator import Simulator
from microgym.envs.kernel import batch
from microgym.policies.fitted.step.settings import (
    LOAD_JITTER,
    MIXED_SHARE,
    NEARBY_DAYS,
    SEASON_DRIFT,
)


def has_scarce_data(scenario: Scenario) -> bool:
    """Whether a forecast is the same each time that a day is drawn, so that it could be memorised.

    That holds for uncertain prices from a file, and for all forecasts from history.
    """
    names = (scenario.grid.buy, scenario.grid.sell) if scenario.grid else ()
    prices = [scenario.series[name] for name in names if isinstance(name, str)]
    has_history = any(each.forecast == "history" for each in scenario.series.values())
    return has_history or any((e.has_file or e.synthetic) and not e.known for e in prices)


def with_other_errors(setup: Setup, scales: Sequence[float]) -> list[Setup]:
    """The same site with Gaussian errors around its forecasts, of these times a usual size.

    Values that have met only one process of errors take its habits, such as price spikes, for laws.
    """
    scenario, dataset = setup.scenario, load_dataset(setup.scenario)
    columns = zip(dataset.names, dataset.roles, dataset.known, strict=True)
    laws = {name: USUAL_DISTRIBUTIONS[role] for name, role, is_known in columns if not is_known}
    series = {
        name: each.model_copy(update={"error": laws.get(name)})
        for name, each in scenario.series.items()
    }
    varied = scenario.model_copy(update={"series": series})
    keywords = [replace(setup.keywords, uncertainty="paper", error_scale=each) for each in scales]
    return [Setup(varied, each) for each in keywords if laws]


class TrainingDays:
    """Starts a simulator's episodes on series that come from its split alone."""

    def __init__(self, simulator: Simulator, n_episodes: int) -> None:
        """Only the first `n_episodes` are started."""
        self._simulator, self._count = simulator, n_episodes
        self._donor, model = Simulator(simulator.setup, n_episodes), simulator.setup.models[0]
        self._is_load = np.isin(range(len(model.forecasts)), model.devices.loads["column"])
        is_solar, is_price = model.forecasts["solar"], np.arange(len(model.forecasts)) < N_PRICES
        self._groups = [is_price, is_solar, ~(is_price | is_solar | self._is_load)]
        self._kinds = np.array([self._is_load, *self._groups[1:]], float)  # of power

    def start(self, rng: np.random.Generator) -> None:
        """Each has its load from one day, and prices, sun, wind and cars from others nearby."""
        simulator, count = self._simulator, self._count
        days = rng.integers(len(simulator.setup.days.dates), size=count)
        self._draw(simulator, days, rng)
        mixed = np.flatnonzero(rng.random(count) < MIXED_SHARE)
        own, other = simulator.traces.stacked[:3], self._donor.traces.stacked[:3]
        for is_in in self._groups:
            self._draw(self._donor, days + rng.integers(-NEARBY_DAYS, NEARBY_DAYS + 1, count), rng)
            for series, given in zip(own, other, strict=True):
                series[mixed] = np.where(is_in, given[mixed], series[mixed])
            if is_in[BUY]:
                published = self._donor.traces.stacked.publication[mixed]
                simulator.traces.stacked.publication[mixed] = published
        simulator.traces.stacked.sessions[mixed] = self._donor.traces.stacked.sessions[mixed]
        factors = 1 + self._is_load * rng.normal(0, LOAD_JITTER, (len(mixed), 1, 1))
        if simulator.setup.scenario.splits:
            drifts = np.exp(rng.normal(0, SEASON_DRIFT, (len(mixed), 1, 3)))
            factors = np.where(np.any(self._kinds, axis=0), drifts @ self._kinds, 1.0)
        for series in own:
            series[mixed] *= factors
        if simulator.setup.keywords.uncertainty == "data":
            self._draw_prices(rng)
        simulator.run(batch.START, 0, count)

    def _draw(self, simulator: Simulator, days: np.ndarray, rng: np.random.Generator) -> None:
        known = simulator.setup.days
        for index, day in enumerate(days):
            start = known.start(known.dates[day % len(known.dates)])
            simulator.choose(index, rng, None, Options(start, {}))
        simulator.setup.uncertainty.draw(simulator.traces, simulator.draws, 0, self._count)

    def _draw_prices(self, rng: np.random.Generator) -> None:
        scenario, traces = self._simulator.setup.scenario, self._simulator.traces.stacked
        names = {BUY: scenario.grid.buy, SELL: scenario.grid.sell} if scenario.grid else {}
        seeds = {name: int(rng.integers(2**32, 2**62)) for name in names.values()}
        for column, name in names.items():
            if isinstance(name, str) and (series := scenario.series[name]).market_seed is not None:
                steps = np.arange(traces.actual[: self._count, :, column].size) % STEPS_PER_DAY
                drawn = series.factor * market_prices(seeds[name], steps).reshape(self._count, -1)
                if column == BUY and traces.terms.size:
                    drawn += traces.terms["surcharge"][: self._count]
                known = [traces.publication["price"]] if traces.publication.size else traces[1:3]
                for each in (traces.actual, *known[: 2 * series.known]):
                    each[: self._count, :, column] = drawn
