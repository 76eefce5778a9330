"""How far the future may lie from its forecast: intervals, and sampled scenarios.

Both come from one curve for each series and lead, which gives the value at each Gaussian score. A
series with a stated distribution has its curve, given the errors seen. Any other has quantiles of
the intraday forecast's errors on training days, by lead and by the forecast's level. A sampled
future reads the curves along scores that are correlated in time and between series.
"""

from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Self

import numpy as np

from microgym.data.arrays import Flags, Floats, Records
from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.data.series.dataset import N_PRICES
from microgym.data.uncertainty.error_distributions import SCORES, Distributions
from microgym.data.uncertainty.intraday import Corrector, replay_forecasts

_SCORES = np.linspace(-4.0, 4.0, 81)
# In steps. The last stands for a forecast that has seen no error yet.
_LAGS = np.array([1, 2, 4, 8, 16, 32, 64, 128, STEPS_PER_DAY])
_LEVEL_SHARES = np.array([0.02, 0.1, 0.25, 0.42, 0.58, 0.75, 0.9, 0.98])
_DARK = 0.01  # of the highest level
_DAYS_AT_ONCE = 32  # whose curves are held in memory
_FEWEST_ERRORS = 30  # at a level, below which all levels are pooled


@dataclass(frozen=True)
class ErrorModel:
    """What is known of the errors before an episode. It holds no actual."""

    distributions: (
        Distributions  # the scores' process for every series, and its distribution if stated
    )
    has_distribution: Flags  # (series,)
    floor: Floats  # (series,)
    ceiling: Floats  # (series,)
    levels: Floats  # (series, levels) rising forecasts
    quantiles: Floats  # (series, lags, levels, scores) of actual less forecast

    @classmethod
    def fit(
        cls,
        distributions: Distributions,
        has_distribution: Flags,
        forecasts: Records,
        corrector: Corrector,
        actual: Floats,  # (days, steps of a day, series)
        smoothed: Floats,  # likewise
        from_history: Flags,  # (series,)
    ) -> Self:
        """Fit quantiles and correlations to the training days, where no distribution is stated."""
        n_series, n_levels = len(forecasts), len(_LEVEL_SHARES) + 1
        levels = np.zeros((n_series, n_levels))
        quantiles = np.zeros((n_series, len(_LAGS), n_levels, len(_SCORES)))
        errors = (actual - smoothed) / corrector.unit
        fitted = np.flatnonzero(~has_distribution & errors.any(axis=(0, 1)))
        for column in fitted.tolist():
            pairs = _replayed(corrector, forecasts, actual, smoothed, column)
            # A forecast from history varies far less a day ahead than a step ahead.
            expected = pairs[0 if from_history[column] else -1][0]
            floor = max(forecasts["floor"][column], expected.min())
            above = expected[expected > floor] if expected.max() > floor else expected
            levels[column] = floor, *np.quantile(above, _LEVEL_SHARES)
            quantiles[column] = [_quantiles_by_level(levels[column], *pair) for pair in pairs]
        if len(fitted):
            errors = np.clip(errors, -corrector.limit, corrector.limit)
            distributions = _with_fitted_process(distributions, fitted, errors[..., fitted])
        return cls(
            distributions,
            has_distribution,
            forecasts["floor"],
            forecasts["ceiling"],
            levels,
            quantiles,
        )

    def score_sizes(
        self,
        forecasts: Records,
        corrector: Corrector,
        actual: Floats,
        smoothed: Floats,
        column: int,
    ) -> list[Floats]:
        """For each lag, how far out a series' actuals lay, as (days, forecasts). NaN at night."""
        if len(actual) > _DAYS_AT_ONCE:
            days = (slice(at, at + _DAYS_AT_ONCE) for at in range(0, len(actual), _DAYS_AT_ONCE))
            known = forecasts, corrector
            parts = (self.score_sizes(*known, actual[e], smoothed[e], column) for e in days)
            return [np.concatenate(own) for own in zip(*parts, strict=True)]
        sizes, middle = [], len(_SCORES) // 2
        pairs = _replayed(corrector, forecasts, actual, smoothed, column)
        for (forecast, met), quantiles in zip(pairs, self.quantiles[column], strict=True):
            curves = forecast[:, None] + _weights(forecast, self.levels[column]) @ quantiles
            curves, met = np.maximum(curves, self.floor[column]), met[:, None]
            n_passed = (curves[:, middle:] < met).sum(axis=1)
            n_passed += (curves[:, : middle + 1] > met).sum(axis=1)
            size = (n_passed - 0.5).clip(0) * (_SCORES[1] - _SCORES[0])
            if forecasts["solar"][column]:
                size[forecast <= _DARK * self.levels[column, -1]] = np.nan
            sizes.append(size.reshape(len(actual), -1))
        return sizes

    def stretched(self, factors: dict[int, Floats]) -> Self:
        """With these series' Gaussian scores times a factor for each lag."""
        quantiles = self.quantiles.copy()
        for column, by_lag in factors.items():
            for lag, factor in enumerate(by_lag):
                quantiles[column, lag] @= _weights(factor * _SCORES, _SCORES).T
        return replace(self, quantiles=quantiles)


def _replayed(
    corrector: Corrector, forecasts: Records, actual: Floats, smoothed: Floats, column: int
) -> list[tuple[Floats, Floats]]:
    """For each of `_LAGS`, a series' forecasts and the actuals that they met."""
    pairs = replay_forecasts(corrector, forecasts, actual, smoothed, column, _LAGS[:-1])
    return [*pairs, (smoothed[..., column].ravel(), actual[..., column].ravel())]


def _quantiles_by_level(levels: Floats, forecast: Floats, actual: Floats) -> Floats:
    # The first level is the floor itself: night, or calm.
    nearest = (forecast > levels[0]) + np.searchsorted((levels[2:] + levels[1:-1]) / 2, forecast)
    below, errors = [NormalDist().cdf(score) for score in _SCORES], actual - forecast
    groups = (errors[nearest == level] for level in range(len(levels)))
    return np.array(
        [np.quantile(own if len(own) >= _FEWEST_ERRORS else errors, below) for own in groups]
    )


def _with_fitted_process(
    distributions: Distributions, columns: Records, errors: Floats
) -> Distributions:
    """Match the errors' correlations at one step, at one hour and between series."""
    errors = errors / np.sqrt((errors**2).mean(axis=(0, 1)))
    at_step, at_hour = (
        np.clip((errors[:, lag:] * errors[:, :-lag]).mean(axis=(0, 1)), 1e-3, 0.9999)
        for lag in (1, STEPS_PER_HOUR)
    )
    persistence, white_share = distributions.persistence.copy(), distributions.white_share.copy()
    persistence[columns] = np.minimum(at_hour / at_step, 0.999) ** (1 / (STEPS_PER_HOUR - 1))
    white_share[columns] = np.maximum(1 - at_step / persistence[columns], 0.0)
    flat = errors.reshape(-1, len(columns))
    variances, axes = np.linalg.eigh(flat.T @ flat / len(flat))
    mixing = np.pad(distributions.mixing, ((0, 0), (len(columns), 0)))
    mixing[columns] = 0.0
    # The symmetric root is the same whichever signs the library gives to the axes.
    mixing[columns, : len(columns)] = axes * np.sqrt(variances * (variances > 1e-9)) @ axes.T
    return distributions._replace(persistence=persistence, white_share=white_share, mixing=mixing)


@dataclass(frozen=True)
class ForecastDistribution:
    """The future as it looks before one step. Arrays are (steps, series)."""

    model: ErrorModel
    measured: Floats  # the steps before this one
    profile: Floats  # the day-ahead forecast of those steps and of the ones ahead
    forecast: Floats  # from this step on; its first prices are actual
    n_published: tuple[int, int] = (1, 1)  # of the steps ahead, for each price

    def first(self, n_steps: int) -> Self:
        """That of the nearest steps alone."""
        profile = self.profile[: len(self.measured) + n_steps]
        return replace(self, profile=profile, forecast=self.forecast[:n_steps])

    def interval(self, coverage: float) -> tuple[Floats, Floats]:
        """The low and high ends of each value's central interval."""
        curves = self._curves(*self._hidden_scores())
        score = NormalDist().inv_cdf(0.5 + coverage / 2) if coverage < 1 - 1e-9 else np.inf
        low, high = (_read(curves, np.full(self.forecast.shape, each)) for each in (-score, score))
        return low, high

    def errors_of_sums(self, weights: Floats, scores: Floats, most_lead: int) -> Floats:
        """(scores, sums, steps): how far sums of series lie above their means, at Gaussian scores.

        `weights` is (sums, series). Each series is read at the score, on the side that raises the
        sum, and those errors are added as correlated Gaussian ones would be. A step beyond
        `most_lead` counts as forecast only that far ahead.
        """
        mean = variance = self.forecast  # only stated distributions read them
        if self.model.has_distribution.any():
            mean, variance = self._hidden_scores()
        nearer = np.minimum(np.arange(len(variance)), most_lead - 1)
        curves, density = self._curves(mean, variance[nearer], most_lead), np.exp(-(_SCORES**2) / 2)
        curves -= (curves @ density / density.sum())[..., None]
        sides = np.multiply.outer([scores, -scores], np.ones(self.forecast.shape))
        high, low = _read(curves, sides)[:, :, None]
        weights, mixing = weights[:, None], self.model.distributions.mixing
        errors = weights * np.where(weights > 0, high.clip(0), -low.clip(None, 0))
        return np.asarray(np.linalg.norm(errors @ mixing, axis=-1))

    def sample(
        self, n_samples: int, n_steps: int, rng: np.random.Generator, every: int = 1
    ) -> Floats:
        """Draw (samples, steps, series), at every `every`-th of the first `n_steps`."""
        if n_steps < len(self.forecast):
            return self.first(n_steps).sample(n_samples, n_steps, rng, every)
        distributions, (mean, variance) = self.model.distributions, self._hidden_scores()
        curves, mixing = (
            self._curves(mean, variance),
            distributions.mixing[:, distributions.mixing.any(axis=0)],
        )

        def noise() -> Floats:
            return rng.standard_normal((n_samples, mixing.shape[1])) @ mixing.T

        steps, kept = range(0, n_steps, every), distributions.persistence**every
        samples = np.empty((n_samples, len(steps), len(mixing)))
        slow = np.sqrt(variance[0]) * noise()
        for step in steps:
            if step:
                slow = kept * slow + np.sqrt(1 - kept**2) * noise()
            scores = (
                np.sqrt(1 - distributions.white_share) * slow
                + np.sqrt(distributions.white_share) * noise()
            )
            sd = np.sqrt(
                (1 - distributions.white_share) * variance[step] + distributions.white_share
            )
            samples[:, step // every] = _read(curves[step], scores / np.maximum(sd, 1e-12))
        return samples

    def _hidden_scores(self) -> tuple[Floats, Floats]:
        """Mean and variance of the scores' AR(1) part ahead, by a Kalman filter on each series."""
        model, distributions, n_past = self.model, self.model.distributions, len(self.measured)
        seen = np.vstack([self.measured, self.forecast[:1]])
        sizes = distributions.share * np.abs(self.profile[: n_past + 1])
        errors = (seen - self.profile[: n_past + 1]) / np.maximum(sizes, 1e-300)
        scores = np.array(
            [
                np.interp(own, stated, SCORES)
                for own, stated in zip(errors.T, distributions.errors, strict=True)
            ]
        ).T
        tells = (sizes > 0) | ~model.has_distribution
        tells[-1, N_PRICES:] = False
        kept, weight = distributions.persistence, np.sqrt(1 - distributions.white_share)
        mean, variance = np.zeros(len(kept)), np.ones(len(kept))
        for score, is_told in zip(scores, tells, strict=True):
            mean, variance = kept * mean, 1 - kept**2 * (1 - variance)
            gain = (
                is_told
                * weight
                * variance
                / (weight**2 * variance + distributions.white_share + 1e-12)
            )
            mean, variance = mean + gain * (score - weight * mean), variance * (1 - gain * weight)
        decay = kept ** np.arange(len(self.forecast))[:, None]
        return decay * mean, 1 - decay**2 * (1 - variance)

    def _curves(self, mean: Floats, variance: Floats, most_lead: int = 2 * STEPS_PER_DAY) -> Floats:
        """(steps, series, scores)."""
        model, distributions, n_past = self.model, self.model.distributions, len(self.measured)
        curves = np.empty((*self.forecast.shape, len(_SCORES)))
        for column, forecast in enumerate(self.forecast.T):
            if model.has_distribution[column]:
                slow_share, centre = (
                    1 - distributions.white_share[column],
                    self.profile[n_past:, column],
                )
                sd = np.sqrt(1 - slow_share * (1 - variance[:, column]))
                scores = np.sqrt(slow_share) * mean[:, column, None] + sd[:, None] * _SCORES
                scores[:, [0, -1]] = SCORES[
                    [0, -1]
                ]  # so that the widest interval is the stated one
                errors = np.interp(scores, SCORES, distributions.errors[column])
                curve = (
                    centre[:, None] + distributions.share[column] * np.abs(centre[:, None]) * errors
                )
            else:
                lags = np.arange(len(forecast)) + (column >= N_PRICES)
                lags += STEPS_PER_DAY * (column >= N_PRICES and not n_past)
                curve = forecast[:, None] + np.einsum(
                    "sa,sb,abq->sq",
                    _weights(np.log(lags.clip(1, most_lead)), np.log(_LAGS)),
                    _weights(forecast, model.levels[column]),
                    model.quantiles[column],
                    optimize=True,
                )
            ceiling = np.maximum(model.ceiling[column], forecast)[:, None]
            curves[:, column] = np.clip(curve, model.floor[column], ceiling)
        for column, n_steps in enumerate(self.n_published):
            curves[:n_steps, column] = self.forecast[:n_steps, column, None]
        return curves


def _weights(values: Floats, knots: Floats) -> Floats:
    """(values, knots) of linear interpolation."""
    places = np.interp(values, knots, np.arange(len(knots)))
    return np.asarray(np.maximum(1 - np.abs(places[:, None] - np.arange(len(knots))), 0.0))


def _read(curves: Floats, scores: Floats) -> Floats:
    """The curves (..., scores) at `scores`, which may have more leading axes."""
    places = np.clip((scores - _SCORES[0]) / (_SCORES[1] - _SCORES[0]), 0, len(_SCORES) - 1)
    below = np.minimum(places.astype(int), len(_SCORES) - 2)
    at = below + np.arange(0, curves.size, len(_SCORES)).reshape(curves.shape[:-1])
    flat = curves.ravel()
    return np.asarray(flat[at] + (places - below) * (flat[at + 1] - flat[at]))
