"""Generated charging sessions of residents who each have their own charger.

The statistics are those of the 5,442 complete sessions at private chargers in Sørensen, Lindberg,
Sartori and Andresen (2021), "Residential electric vehicle charging datasets from apartment
buildings", doi:10.17632/jbks2rcwyj, CC BY 4.0. They were measured in Trondheim.
"""

import numpy as np
import scipy  # which loads scipy.special, a slow import, only on its first use

from microgym.compiled.noise import fill_correlated, stream_key
from microgym.data.arrays import Floats

PER_DAY = 0.58
# fmt: off
# By the hour of arrival: sessions in a thousand, and the share of them that stay past 04:00.
_ARRIVALS = (
    14, 7, 4, 3, 1, 1, 3, 11, 10, 7, 13, 19, 26, 40, 53, 117, 152, 89, 86, 100, 88, 70, 55, 29
)
_OVERNIGHT = (
    0.96, 1.0, 1.0, 1.0, 0.0, 0.14, 0.11, 0.05, 0.11, 0.21, 0.21, 0.2,
    0.35, 0.39, 0.44, 0.48, 0.54, 0.62, 0.72, 0.77, 0.86, 0.94, 0.94, 0.93,
)
# Quantiles at these shares. The last hundredth is cut short.
_SHARES = (0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)
_LEAVING_HOUR = (4.0, 6.7, 6.9, 7.3, 7.6, 7.9, 8.4, 9.8, 11.2, 12.6, 15.1, 17.1, 19.9)
_NIGHT_KWH = (0.0, 2.8, 3.9, 5.7, 7.2, 8.7, 10.5, 12.9, 15.2, 18.6, 26.2, 38.6, 58.0)
_SHORT_HOURS = (0.0, 0.1, 0.4, 0.8, 1.2, 1.6, 2.0, 2.4, 3.0, 3.9, 5.4, 6.8, 9.5)
_SHORT_KWH = (0.0, 0.3, 1.2, 2.6, 3.5, 4.4, 5.3, 6.5, 7.8, 10.0, 14.1, 17.9, 28.1)
# fmt: on
_NIGHTS_UP_TO = (0.909, 0.973, 0.988)  # the shares that stay at most 1, 2 and 3 nights
_SHORT_CORRELATION = 0.76  # of a short stay's length and its energy, as normal scores


def resident(
    seed: int, number: int, n_days: int, per_day: float
) -> tuple[Floats, Floats, Floats, Floats]:
    """One resident's sessions: the day, the hours from its midnight to both ends, and the kWh."""
    scores = np.empty((7, n_days))
    for stream, own in enumerate(scores):
        fill_correlated(own, 0.0, stream_key("resident", seed, number, stream))
    comes, when, stays, nights, leaves, _, needs = scipy.special.ndtr(scores)
    arrival = np.interp(when * sum(_ARRIVALS), np.cumsum((0, *_ARRIVALS)), range(25))
    is_overnight = stays < np.take(_OVERNIGHT, arrival.astype(int))
    n_midnights = np.searchsorted(_NIGHTS_UP_TO, nights) + (arrival >= _LEAVING_HOUR[0])
    departure = np.where(
        is_overnight,
        24 * n_midnights + np.interp(leaves, _SHARES, _LEAVING_HOUR),
        arrival + np.interp(leaves, _SHARES, _SHORT_HOURS),
    )
    with_stay = _SHORT_CORRELATION * scores[4] + (1 - _SHORT_CORRELATION**2) ** 0.5 * scores[5]
    short_kwh = np.interp(scipy.special.ndtr(with_stay), _SHARES, _SHORT_KWH)
    need_kwh = np.where(is_overnight, np.interp(needs, _SHARES, _NIGHT_KWH), short_kwh)
    day = np.flatnonzero(comes < per_day)
    return day.astype(float), arrival[day], departure[day], need_kwh[day]
