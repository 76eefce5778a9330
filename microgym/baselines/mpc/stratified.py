"""A few equally likely scenarios that stand for many, with little of a sample's noise."""

from collections.abc import Callable
from itertools import repeat

import numpy as np
from scipy.ndimage import uniform_filter1d

from microgym.data.arrays import Floats
from microgym.envs.view import Profiles, View

_EVERY = 3  # steps between the sampled points
_SAMPLES, _LEAST_EACH = 320, 10
_ORDER_POINTS = 9  # over which a sampled path is averaged before it sets the order
# Processors differ in the last bits of a sample, which would choose among a solver's equal optima.
_KW_DECIMALS, _PRICE_DECIMALS = 4, 7


class StratifiedScenarios:
    """Samples sorted at each time by net load, or by price, and averaged in equal bins.

    So the spread at each time is the true one. The scenarios take their bins in the order of as
    many sampled paths, which keeps how long errors last. A bin of prices stands at its median: a
    mean would spread a spike of minutes over hours, and batteries would hoard energy for it.
    """

    def __init__(self, view: View, n_scenarios: int) -> None:
        drawn = view.sample(n_scenarios * max(_SAMPLES // n_scenarios, _LEAST_EACH), every=_EVERY)
        net_kw = drawn.load_kw.sum(axis=1) - drawn.renewable_kw.sum(axis=1)
        self._first_step, n_steps = view.step, len(view.forecast.buy_price)
        powers_kw = np.concatenate([drawn.load_kw, drawn.renewable_kw], axis=1)
        prices = np.stack([drawn.buy_price, drawn.sell_price], axis=1)
        errors = np.concatenate(
            [
                _binned(powers_kw, net_kw, n_scenarios, np.mean),
                _binned(prices, prices.sum(axis=1), n_scenarios, np.median),
            ],
            axis=1,
        )
        forecast = view.forecast
        expected = [
            forecast.load_kw,
            forecast.renewable_kw,
            forecast.buy_price,
            forecast.sell_price,
        ]
        errors -= np.vstack(expected)[:, ::_EVERY]
        before, part = np.divmod(np.arange(n_steps), _EVERY)
        after = np.minimum(before + 1, errors.shape[-1] - 1)
        self._errors = errors[..., before] + part / _EVERY * (
            errors[..., after] - errors[..., before]
        )

    def around(self, view: View, n_agreed: int = 1) -> list[Profiles]:
        """About the forecast of this or a later step, with which they start for `n_agreed`."""
        forecast, gone = view.forecast, view.step - self._first_step
        leads, n_loads = np.arange(len(forecast.buy_price)), len(forecast.load_kw)
        # An error grows with the root of its lead, which has shortened since the draw.
        errors = self._errors[..., gone:] * np.sqrt(leads / np.maximum(leads + gone, 1))
        errors[..., :n_agreed] = 0.0
        load_kw = np.maximum(forecast.load_kw + errors[:, :n_loads], 0.0)
        renewable_kw = np.maximum(forecast.renewable_kw + errors[:, n_loads:-2], 0.0)
        buy_price = forecast.buy_price + errors[:, -2]
        sell_price = forecast.sell_price + errors[:, -1]
        powers_kw = (each.round(_KW_DECIMALS) for each in (load_kw, renewable_kw))
        prices = (each.round(_PRICE_DECIMALS) for each in (buy_price, sell_price))
        return list(map(Profiles, *powers_kw, *prices, repeat(forecast.other)))


def _binned(values: Floats, key: Floats, n_bins: int, centre: Callable[..., Floats]) -> Floats:
    """(bins, series, points) centres, from `values` (samples, series, points) sorted by `key`."""
    ordered = np.take_along_axis(values, key.argsort(axis=0, kind="stable")[:, None], axis=0)
    centres = centre(ordered.reshape(n_bins, -1, *values.shape[1:]), axis=1)
    paths = uniform_filter1d(key[:n_bins], _ORDER_POINTS, axis=1)
    ranks = paths.argsort(axis=0, kind="stable").argsort(axis=0)
    return np.asarray(np.take_along_axis(centres, ranks[:, None], axis=0))
