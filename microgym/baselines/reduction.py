"""Thin many scenarios to a few that stand for them."""

import numpy as np
from scipy.spatial.distance import cdist

from microgym.data.arrays import Floats, Ints


def reduce_backward(points: Floats, n_kept: int) -> tuple[Ints, Floats]:
    """The rows kept of equally likely `points` (scenarios, features), and their probabilities.

    Each step drops the scenario whose loss adds least to the Kantorovich distance from the whole
    set, counting those dropped before. A dropped scenario's probability goes to the nearest kept.
    """
    n_points = len(points)
    distance, is_kept = cdist(points, points), np.ones(n_points, bool)
    np.fill_diagonal(distance, -1e-300)  # so that of equal points, each is nearest to itself
    rows = stale = np.arange(n_points)
    nearest = np.stack([rows, rows], axis=1)  # the two nearest kept scenarios
    for _ in range(n_points - n_kept):
        nearest[stale] = np.argpartition(distance[stale], 1, axis=1)[:, :2]
        first, second = distance[rows[:, None], nearest].T
        added = np.bincount(nearest[:, 0], second - first, n_points)
        dropped = np.where(is_kept, added, np.inf).argmin()
        is_kept[dropped], distance[:, dropped] = False, np.inf
        stale = np.flatnonzero((nearest == dropped).any(axis=1))
    counts = np.bincount(distance.argmin(axis=1), minlength=n_points)
    return np.flatnonzero(is_kept), counts[is_kept] / n_points
