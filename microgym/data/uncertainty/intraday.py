"""Intraday forecasts: the day-ahead forecast, corrected by the errors already seen.

An error is measured in units of its typical size at that time of day. The correction at each lag
is a linear regression on the last error and on a running mean of errors.
"""

from typing import NamedTuple

import numpy as np

from microgym.compiled.decorators import compiled, kernel_part
from microgym.data.arrays import Floats, Ints, Records
from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR

_MEMORY = 1 / 12  # weight of the last error in the running mean
_LIMIT = 4.0  # a price spike says no more about later hours than an error of this size
_PRIOR_CORRELATION_PER_HOUR = 0.8
_PRIOR_DAYS = 3.0  # how many days of data the prior is worth
_ORIGINS_APART = 5  # steps; it shares no factor with an hour's


class Corrector(NamedTuple):
    """The fitted regression of later forecast errors on those already seen."""

    size: Floats  # (steps of a day, series) typical error
    unit: Floats  # (steps of a day, series) the same, kept away from zero
    limit: Floats  # (series,) largest error believed, in units
    gain: Floats  # (lags 0 to a day, series, 2) on the last error and on the running mean
    origins: Ints  # the steps of a day after which its forecasts are replayed, to fit their errors


def fit_corrector(errors: Floats, n_prices: int, decision_steps: int = 1) -> Corrector:
    """Fit to `errors` (days, steps of a day, series), prices first. With no days, the prior.

    Only the forecasts that are made before a decision count. In hourly data, the next step says
    nothing new within an hour, and much at its end.
    """
    n_days, _, n_series = errors.shape
    size, limit = np.ones((STEPS_PER_DAY, n_series)), np.full(n_series, np.inf)
    lags = np.arange(STEPS_PER_DAY + 1)
    prior = np.stack([_PRIOR_CORRELATION_PER_HOUR ** (lags / STEPS_PER_HOUR), 0.0 * lags], axis=1)
    gain = np.repeat(prior[:, None], n_series, axis=1)
    for column in range(n_series):
        if n_days and np.abs(errors[..., column]).max() > 0:
            size[:, column] = _typical_size(errors[..., column], column < n_prices)
            limit[column] = _LIMIT if column < n_prices else np.inf
    unit = np.maximum(size, 0.25 * size.max(axis=0))
    for column in np.flatnonzero(errors.any(axis=(0, 1))).tolist():
        scaled = np.clip(errors[..., column] / unit[:, column], -limit[column], limit[column])
        gain[:, column] = _regress(scaled, prior, decision_steps)
    apart = decision_steps if decision_steps > 1 else _ORIGINS_APART
    return Corrector(size, unit, limit, gain, np.arange(decision_steps - 1, STEPS_PER_DAY, apart))


def _typical_size(errors: Floats, spiky: bool) -> Floats:
    sizes = np.abs(errors)
    if spiky:
        sizes = np.minimum(sizes, np.quantile(sizes[sizes > 0], 0.99))
    variance = (sizes**2).reshape(len(errors), 24, STEPS_PER_HOUR).mean(axis=(0, 2))
    variance = (len(errors) * variance + _PRIOR_DAYS * variance.mean()) / (
        len(errors) + _PRIOR_DAYS
    )
    hour = (np.arange(STEPS_PER_DAY) + 0.5) / STEPS_PER_HOUR
    return np.asarray(np.interp(hour, np.arange(24) + 0.5, np.sqrt(variance), period=24))


def _regress(errors: Floats, prior: Floats, decision_steps: int) -> Floats:
    """Gains (lags, 2) from pairs of steps within a day, drawn towards `prior`."""
    running = _MEMORY * errors
    for step in range(1, STEPS_PER_DAY):
        running[:, step] += (1 - _MEMORY) * running[:, step - 1]
    features = np.stack([errors, running]) * (np.arange(1, STEPS_PER_DAY + 1) % decision_steps == 0)
    # moments[n] sums over the steps that have a partner n steps later in the same day.
    products = np.einsum("ids,jds->sij", features, features)
    moments = np.concatenate([np.zeros((1, 2, 2)), products.cumsum(axis=0)])[::-1]
    spectra, later = (np.fft.rfft(each, 2 * STEPS_PER_DAY) for each in (features, errors))
    crossed = np.fft.irfft((spectra.conj() * later).sum(axis=1))[:, : STEPS_PER_DAY + 1].T
    shrinkage = _PRIOR_DAYS * (moments[0] / len(errors) + 1e-6 * np.eye(2))
    return np.linalg.solve(moments + shrinkage, (crossed + prior @ shrinkage)[..., None])[..., 0]


@kernel_part
def note_error(corrector: Corrector, seen: Floats, step: int, column: int, error: float) -> None:
    """Update `seen` (series, 2): the last error and the running mean."""
    limit = corrector.limit[column]
    scaled = min(max(error / corrector.unit[step % STEPS_PER_DAY, column], -limit), limit)
    seen[column, 0] = scaled
    seen[column, 1] += _MEMORY * (scaled - seen[column, 1])


@kernel_part
def corrected(
    corrector: Corrector,
    forecasts: Records,
    seen: Floats,
    smoothed: Floats,
    step: int,
    column: int,
    lag: int,
) -> float:
    """The forecast for `step`, `lag` steps after the last error seen."""
    forecast = forecasts[column]
    value: float = smoothed[step, column]
    # A forecast of no sun means night, unless the plant has just given more than was forecast.
    if forecast.solar and value <= 0.0 and (lag > STEPS_PER_HOUR or seen[column, 0] <= 0.0):
        return 0.0
    gain = corrector.gain
    scaled = gain[lag, column, 0] * seen[column, 0] + gain[lag, column, 1] * seen[column, 1]
    ceiling: float = max(forecast.ceiling, value)
    value += scaled * corrector.size[step % STEPS_PER_DAY, column]
    floor: float = forecast.floor
    return min(max(value, floor), ceiling)


@compiled
def _replay_day(
    corrector: Corrector,
    forecasts: Records,
    actual: Floats,
    smoothed: Floats,
    column: int,
    lags: Ints,
    seen: Floats,
    out: Floats,  # (lags, steps of a day) the forecast of each step
) -> None:
    seen[column, 0] = seen[column, 1] = 0.0
    for step in range(STEPS_PER_DAY):
        note_error(corrector, seen, step, column, actual[step, column] - smoothed[step, column])
        for row, lag in enumerate(lags):
            if step + lag < STEPS_PER_DAY:
                out[row, step + lag] = corrected(
                    corrector, forecasts, seen, smoothed, step + lag, column, lag
                )


def replay_forecasts(
    corrector: Corrector,
    forecasts: Records,
    actual: Floats,  # (days, steps of a day, series)
    smoothed: Floats,  # likewise
    column: int,
    lags: Ints,
) -> list[tuple[Floats, Floats]]:
    """For each lag, a series' intraday forecasts on these days and the actuals that they met."""
    made, seen = np.zeros((len(actual), len(lags), STEPS_PER_DAY)), np.zeros((len(forecasts), 2))
    for day, out in enumerate(made):
        _replay_day(corrector, forecasts, actual[day], smoothed[day], column, lags, seen, out)
    targets = [corrector.origins[corrector.origins + lag < STEPS_PER_DAY] + lag for lag in lags]
    return [
        (made[:, row, at].ravel(), actual[:, at, column].ravel()) for row, at in enumerate(targets)
    ]
