"""What an episode meets: its actuals and its day-ahead forecasts, under one kind of uncertainty."""

import math
from typing import NamedTuple

import numpy as np

from microgym.data.arrays import Floats
from microgym.data.clock import STEPS_PER_DAY
from microgym.data.dataset import N_PRICES, Dataset
from microgym.data.day_ahead import draw_day_ahead, hourly_mean
from microgym.data.errors import InputError, check_choice, is_number
from microgym.data.intraday import fit_corrector
from microgym.data.noise import stream_key

MODES = ("data", "none")


class Trace(NamedTuple):
    """One episode's series, each (steps, series)."""

    actual: Floats
    day_ahead: Floats
    smoothed: Floats  # the day-ahead forecast that intraday corrections start from


class Uncertainty:
    """Draws traces, and holds the intraday corrector fitted to those of the training days."""

    def __init__(self, dataset: Dataset, mode: str, error_scale: float) -> None:
        check_choice("uncertainty", mode, MODES)
        if not is_number(error_scale) or not 0 <= error_scale < math.inf:
            raise InputError(f"error_scale must be a number from 0 up, not {error_scale!r}")
        self._actual, self._centre = dataset.actual, dataset.centre
        self.forecasts = dataset.forecasts.copy()
        if mode == "none":
            error_scale, self._centre = 0.0, dataset.actual
            self.forecasts["smooth"], self.forecasts["ceiling"] = False, np.inf
        elif error_scale != 1:
            # Not prices: a forecast moved by a share of its error would announce every spike.
            self._centre = dataset.centre.copy()
            for column in range(N_PRICES, len(self.forecasts)):
                # Only the hour's mean error grows; any finer part would give the actuals away.
                error = hourly_mean(dataset.centre[:, column] - dataset.actual[:, column])
                self._centre[:, column] += (error_scale - 1) * np.nan_to_num(error)
        self.forecasts["error_share"] *= error_scale
        self.forecasts["error_kw"] *= error_scale

        starts = dataset.day_start[[] if dataset.shares_days else dataset.splits["train"]]
        errors = np.empty((len(starts), STEPS_PER_DAY, len(self.forecasts)))
        trace = self.new_trace(STEPS_PER_DAY)
        for day, start in enumerate(starts):
            self.draw(start, stream_key("fit", day), trace)
            errors[day] = trace.actual - trace.smoothed
        self.corrector = fit_corrector(errors, N_PRICES)

    def new_trace(self, n_steps: int) -> Trace:
        return Trace(*(np.zeros((n_steps, len(self.forecasts))) for _ in Trace._fields))

    def draw(self, start: int, key: np.uint64, trace: Trace) -> None:
        """Fill `trace` with the episode that begins at step `start` of the data."""
        steps = slice(start, start + len(trace.actual))
        trace.actual[:] = self._actual[steps]
        draw_day_ahead(self.forecasts, self._centre[steps], key, trace.day_ahead, trace.smoothed)
