"""What an episode meets under one kind of uncertainty: actuals, forecasts and outages."""

import copy
import math
import threading
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from cachetools import LRUCache, cached
from threadpoolctl import threadpool_limits

from microgym.compiled.blocks import Block
from microgym.compiled.noise import stream_key
from microgym.data.arrays import Floats, Records
from microgym.data.clock import STEPS_PER_DAY
from microgym.data.errors import InputError, check_choice, is_number
from microgym.data.series.dataset import N_PRICES, Dataset
from microgym.data.series.day_ahead import hourly_mean
from microgym.data.series.history import History
from microgym.data.series.sessions import CAR
from microgym.data.series.terms import HASHED
from microgym.data.system.devices.base import Fallible
from microgym.data.system.schema import ErrorDistribution
from microgym.data.uncertainty.calibration import stretches
from microgym.data.uncertainty.error_distributions import Distributions
from microgym.data.uncertainty.forecast_distribution import ErrorModel
from microgym.data.uncertainty.intraday import Corrector, fit_corrector
from microgym.data.uncertainty.outages import outage_table
from microgym.data.uncertainty.stress import ERROR_FACTOR, draw_spikes, spike_height
from microgym.data.uncertainty.traces import (
    DRAW,
    Origin,
    Trace,
    draw_failures,
    draw_from_data,
    draw_from_distributions,
    draw_site,
    withhold_prices,
)

MODES = ("data", "paper", "none")

# With no day held out there is nothing to fit intervals on, so they take errors of a usual size.
USUAL_DISTRIBUTIONS = {
    role: ErrorDistribution(law="gaussian", share=share, correlation=0.8, white_share=0.1)
    for role, share in {"load": 0.1, "cop": 0.1, "renewable": 0.5, "price": 0.5}.items()
}


class Blank(NamedTuple):
    """What an `Uncertainty` is to episodes whose series come from elsewhere. It holds no data."""

    corrector: Corrector
    outages: Records
    step: Trace  # of one empty step

    def new_traces(self, n_traces: int, n_steps: int) -> Block[Trace]:
        """Empty traces."""
        trace = Trace._make(each.repeat(n_steps, axis=0) for each in self.step)
        return Block.repeat(trace._replace(scratch=self.step.scratch), n_traces)


class Uncertainty:
    """Draws traces, and holds the error models fitted to those of the training days."""

    def __init__(
        self,
        dataset: Dataset,
        mode: str,
        error_scale: float,
        stress: str | None,
        decision_steps: int,
    ) -> None:
        """With no unit that can fail."""
        self.history = History(dataset)
        error_scale *= ERROR_FACTOR if stress == "errors" else 1
        self._spike_height = spike_height(dataset) if stress == "spikes" else 0.0
        self._dataset, centre = dataset, dataset.centre
        self._stated = [stated if mode == "paper" else None for stated in dataset.distributions]
        if mode == "paper" and not any(self._stated):
            raise InputError(
                'uncertainty="paper" draws from stated error distributions, and this scenario '
                'states none; give a series an error key, or use uncertainty="data"'
            )
        has_distribution = np.array([stated is not None for stated in self._stated])
        self.generates_forecasts = mode != "none" and any(~has_distribution & dataset.generated)
        outages = outage_table([])
        self._has_distributions, self._has_outages = mode == "paper", False
        self.forecasts = dataset.forecasts.copy()
        if mode == "none":
            error_scale, centre = 0.0, dataset.actual
            self.forecasts["smooth"], self.forecasts["ceiling"] = False, np.inf
        elif error_scale != 1:
            # Not prices: a forecast moved by a share of its error would announce every spike.
            centre = dataset.centre.copy()
            for column in N_PRICES + np.flatnonzero(~has_distribution[N_PRICES:]):
                # Only the hour's mean error grows; any finer part would give the actuals away.
                error = hourly_mean(dataset.centre[:, column] - dataset.actual[:, column])
                centre[:, column] += (error_scale - 1) * np.nan_to_num(error)
        self.forecasts["error_share"] *= error_scale * ~has_distribution
        self.forecasts["error_kw"] *= error_scale * ~has_distribution[:, None]
        self._error_scale = error_scale
        distributions = Distributions.of(self._stated, dataset.names, error_scale)
        self._origin = Block(
            Origin(
                dataset.actual,
                centre,
                self.forecasts,
                has_distribution,
                distributions,
                outages,
                dataset.terms,
                dataset.sessions,
                dataset.publication[: 0 if mode == "none" else None],
            )
        )
        self._has_site = bool(len(dataset.terms) or len(dataset.sessions))
        self._withholds = False  # the errors that are seen in a day are those of published prices
        actual, smoothed = self._days_of("train")
        self.corrector = fit_corrector(actual - smoothed, N_PRICES, decision_steps)
        self._withholds = bool(len(self._origin[0].publication))
        # The list is shared with the copies of `with_outages`.
        self._error_model: list[tuple[ErrorModel, dict[int, Floats]]] = []
        self._today: tuple[int, ErrorModel] | None = None

    def with_outages(self, units: Sequence[Fallible | None]) -> Self:
        """The same, with the outages of these units."""
        other, outages = copy.copy(self), outage_table(units)
        origin = Block(self._origin[0]._replace(outages=outages))
        vars(other).update(_origin=origin, _has_outages=bool(outages["rate"].any()))
        return other

    def error_model(self, step: int) -> ErrorModel:
        """The model behind intervals and samples, on the day of this step of the data.

        It is fitted on first use, because plain Gymnasium agents never need it.
        """
        if not self._error_model:
            with threadpool_limits(1):  # so that sums are added in one order
                fitted = self._fit_errors()
                self._error_model.append((fitted, self._fit_stretches(fitted)))
        fitted, factors = self._error_model[0]
        if not factors:
            return fitted
        day = int(np.searchsorted(self._dataset.day_start, step, "right")) - 1
        if (today := self._today) is None or today[0] != day:
            today = self._today = day, fitted.stretched({c: f[day] for c, f in factors.items()})
        return today[1]

    def _fit_errors(self) -> ErrorModel:
        dataset, distributions = self._dataset, self._stated
        if dataset.shares_days:
            distributions = [
                stated or (None if is_known else USUAL_DISTRIBUTIONS[role])
                for stated, role, is_known in zip(
                    distributions, dataset.roles, dataset.known, strict=True
                )
            ]
        return ErrorModel.fit(
            Distributions.of(distributions, dataset.names, self._error_scale),
            np.array([stated is not None for stated in distributions]),
            self.forecasts,
            self.corrector,
            *self._days_of("train"),
            np.array(dataset.from_history),
        )

    def _fit_stretches(self, fitted: ErrorModel) -> dict[int, Floats]:
        """By series with a forecast from history, its factors as (days, lags)."""
        has_errors = fitted.quantiles.any(axis=(1, 2, 3))
        if not (
            columns := np.flatnonzero(has_errors & np.array(self._dataset.from_history)).tolist()
        ):
            return {}
        known = self.forecasts, self.corrector, *self._days_of("all")
        return {c: stretches(fitted.score_sizes(*known, c), self._dataset.ranks) for c in columns}

    def n_published(self, trace: Trace, now: int) -> tuple[int, int]:
        """For each price, the steps from now that are certain, whatever the error model says."""
        if not self._withholds:
            return 1, 1
        is_exact = np.array(self._dataset.known[:N_PRICES]) & [
            not e for e in self._stated[:N_PRICES]
        ]
        buy, sell = np.where(is_exact, trace.publication["until"][now] - now, 1).tolist()
        return buy, sell

    def data_bytes(self) -> bytes:
        """Bytes that change if any actual or given forecast does."""
        data = self._dataset
        others = [data.terms[name] for name in HASHED]
        others += [data.sessions[name] for name in data.sessions.dtype.names or ()]
        return b"".join(
            each.astype(float).tobytes() for each in (data.actual, data.centre, *others)
        )

    def new_traces(self, n_traces: int, n_steps: int) -> Block[Trace]:
        """Empty traces for `draw` to fill."""
        origin, series = self._origin[0], np.zeros((n_steps, len(self.forecasts)))
        in_service = np.ones((n_steps, len(origin.outages)), bool)
        scratch = np.zeros((3, max(len(self.forecasts), *origin.distributions.mixing.shape)))
        terms, publication = (
            np.zeros(n_steps * bool(len(e)), e.dtype) for e in (origin.terms, origin.publication)
        )
        sessions = np.zeros((n_steps, len(self._dataset.arrivals)), CAR)
        return Block.repeat(
            Trace(series, series, series, in_service, scratch, terms, sessions, publication),
            n_traces,
        )

    def blank(self) -> Blank:
        """Without its data."""
        return Blank(self.corrector, self._origin[0].outages, self.new_traces(1, 1)[0])

    def draw(self, traces: Block[Trace], draws: Records, first: int, last: int) -> None:
        """Fill those of traces `first` up to `last` that are due in `draws`."""
        # Apart, so that only what a scenario uses is compiled.
        draw_from_data(self._origin, traces, draws, first, last)
        if self._has_distributions:
            draw_from_distributions(self._origin, traces, draws, first, last)
        if self._has_outages:
            draw_failures(self._origin, traces, draws, first, last)
        if self._has_site:
            draw_site(self._origin, traces, draws, first, last)
        if self._withholds:
            withhold_prices(self._origin, traces, draws, first, last)
        if self._spike_height:
            draw_spikes(traces, draws, self._spike_height, first, last)

    def _days_of(self, split: str) -> tuple[Floats, Floats]:
        """Actuals and smoothed forecasts, each (days, steps of a day, series)."""
        dataset = self._dataset
        starts = dataset.day_start[[] if dataset.shares_days else dataset.splits[split]]
        draws = [
            (start, STEPS_PER_DAY, stream_key("fit", day), True) for day, start in enumerate(starts)
        ]
        traces = self.new_traces(len(draws), STEPS_PER_DAY)
        self.draw(traces, np.array(draws, DRAW), 0, len(draws))
        return traces.stacked.actual, traces.stacked.smoothed


_fitted = cached(
    LRUCache(8), key=lambda dataset, *keywords: (dataset.key, *keywords), lock=threading.Lock()
)(lambda *arguments: Uncertainty(*arguments))


def uncertainty_of(
    dataset: Dataset,
    units: Sequence[Fallible | None],
    mode: str,
    error_scale: float,
    stress: str | None = None,
    decision_steps: int = 1,
) -> Uncertainty:
    """What episodes meet under these keywords. Systems with the same series share one fit."""
    check_choice("uncertainty", mode, MODES)
    if not is_number(error_scale) or not 0 <= error_scale < math.inf:
        raise InputError(f"error_scale must be a number from 0 up, not {error_scale!r}")
    fitted: Uncertainty = _fitted(dataset, mode, error_scale, stress, decision_steps)
    return fitted.with_outages([None if mode == "none" else unit for unit in units])
