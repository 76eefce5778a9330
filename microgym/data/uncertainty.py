"""What an episode meets under one kind of uncertainty: actuals, forecasts and outages."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from microgym.data.arrays import Flags, Floats
from microgym.data.clock import STEPS_PER_DAY
from microgym.data.dataset import N_PRICES, Dataset
from microgym.data.day_ahead import draw_day_ahead, hourly_mean
from microgym.data.devices import Fallible
from microgym.data.error_laws import Laws, draw_actuals
from microgym.data.errors import InputError, check_choice, is_number
from microgym.data.intraday import fit_corrector
from microgym.data.noise import stream_key
from microgym.data.outages import draw_outages, outage_table
from microgym.data.outlook import ErrorModel
from microgym.data.schema import ErrorLaw

MODES = ("data", "paper", "none")

# With no day held out there is nothing to fit intervals on, so they take errors of a usual size.
_USUAL_LAWS = {
    role: ErrorLaw(law="gaussian", share=share, correlation=0.8, white_share=0.1)
    for role, share in {"load": 0.1, "renewable": 0.5, "price": 0.5}.items()
}


class Trace(NamedTuple):
    """One episode's series."""

    actual: Floats  # (steps, series)
    day_ahead: Floats  # (steps, series)
    smoothed: Floats  # (steps, series) the day-ahead forecast that intraday corrections start from
    in_service: Flags  # (steps, generators and then the grid)


class Uncertainty:
    """Draws traces, and holds the error models fitted to those of the training days."""

    def __init__(
        self, dataset: Dataset, units: Sequence[Fallible | None], mode: str, error_scale: float
    ) -> None:
        check_choice("uncertainty", mode, MODES)
        if not is_number(error_scale) or not 0 <= error_scale < math.inf:
            raise InputError(f"error_scale must be a number from 0 up, not {error_scale!r}")
        self._dataset, self._centre = dataset, dataset.centre
        self._stated = [law if mode == "paper" else None for law in dataset.laws]
        if mode == "paper" and not any(self._stated):
            raise InputError(
                'uncertainty="paper" draws from stated error laws, and this scenario states none; '
                'give a series an error key, or use uncertainty="data"'
            )
        self._has_law = np.array([law is not None for law in self._stated])
        self._outages = outage_table([None if mode == "none" else unit for unit in units])
        self._has_outages = bool(self._outages["rate"].any())
        self.forecasts = dataset.forecasts.copy()
        if mode == "none":
            error_scale, self._centre = 0.0, dataset.actual
            self.forecasts["smooth"], self.forecasts["ceiling"] = False, np.inf
        elif error_scale != 1:
            # Not prices: a forecast moved by a share of its error would announce every spike.
            self._centre = dataset.centre.copy()
            for column in N_PRICES + np.flatnonzero(~self._has_law[N_PRICES:]):
                # Only the hour's mean error grows; any finer part would give the actuals away.
                error = hourly_mean(dataset.centre[:, column] - dataset.actual[:, column])
                self._centre[:, column] += (error_scale - 1) * np.nan_to_num(error)
        self.forecasts["error_share"] *= error_scale * ~self._has_law
        self.forecasts["error_kw"] *= error_scale * ~self._has_law[:, None]
        self._error_scale = error_scale
        self._laws = Laws.of(self._stated, dataset.names, error_scale) if mode == "paper" else None
        actual, smoothed = self._training_days()
        self.corrector = fit_corrector(actual - smoothed, N_PRICES)
        self._error_model: ErrorModel | None = None

    def error_model(self) -> ErrorModel:
        """Fitted on first use, because plain Gymnasium agents never need it."""
        if self._error_model is None:
            dataset, laws = self._dataset, self._stated
            if dataset.shares_days:
                laws = [
                    law or (None if is_known else _USUAL_LAWS[role])
                    for law, role, is_known in zip(laws, dataset.roles, dataset.known, strict=True)
                ]
            self._error_model = ErrorModel.fit(
                Laws.of(laws, dataset.names, self._error_scale),
                np.array([law is not None for law in laws]),
                self.forecasts,
                self.corrector,
                *self._training_days(),
            )
        return self._error_model

    def new_trace(self, n_steps: int) -> Trace:
        actual, day_ahead, smoothed = (np.zeros((n_steps, len(self.forecasts))) for _ in range(3))
        return Trace(actual, day_ahead, smoothed, np.ones((n_steps, len(self._outages)), bool))

    def draw(self, start: int, key: np.uint64, trace: Trace) -> None:
        """Fill `trace` with the episode that begins at step `start` of the data."""
        steps = slice(start, start + len(trace.actual))
        trace.actual[:] = self._dataset.actual[steps]
        draw_day_ahead(self.forecasts, self._centre[steps], key, trace.day_ahead, trace.smoothed)
        if self._laws is not None:
            for series in (trace.actual, trace.day_ahead):
                np.copyto(series, trace.smoothed, where=self._has_law)
            scratch = np.empty((3, max(self._laws.mixing.shape)))
            draw_actuals(self._laws, self.forecasts, trace.smoothed, key, scratch, trace.actual)
        if self._has_outages:
            draw_outages(self._outages, key, trace.in_service)

    def _training_days(self) -> tuple[Floats, Floats]:
        """Actuals and smoothed forecasts, each (days, steps of a day, series)."""
        dataset = self._dataset
        starts = dataset.day_start[[] if dataset.shares_days else dataset.splits["train"]]
        actual, smoothed = np.empty((2, len(starts), STEPS_PER_DAY, len(self.forecasts)))
        trace = self.new_trace(STEPS_PER_DAY)
        for day, start in enumerate(starts):
            self.draw(start, stream_key("fit", day), trace)
            actual[day], smoothed[day] = trace.actual, trace.smoothed
        return actual, smoothed
