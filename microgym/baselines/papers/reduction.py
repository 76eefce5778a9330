"""Thin many scenarios to a few that stand for them."""

import numpy as np
from scipy.spatial.distance import cdist

from microgym.data.arrays import Floats, Ints

_BLOCK = 32  # rows of distances that stay in the processor's cache
_SAME = 2e-3  # of the points' spread: what single precision leaves of a distance of zero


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


def select_forward(points: Floats, n_kept: int) -> tuple[Ints, Floats]:
    """The rows kept, and their probabilities, by fast-forward selection (Heitsch and Römisch 2003).

    Each step keeps the scenario that takes most off that distance. It stops early once none does.
    """
    # Single precision holds the distances among 10,000 scenarios in 400 MB.
    centred = (points - points.mean(axis=0)).astype(np.float32)
    sizes = (centred**2).sum(axis=1, keepdims=True)
    ones, distance = np.ones_like(sizes), np.empty((len(points),) * 2, np.float32)
    left, right = np.hstack([centred, sizes, ones]), np.hstack([-2 * centred, ones, sizes]).T.copy()
    totals = np.empty(len(points))
    for rows in (slice(first, first + _BLOCK) for first in range(0, len(points), _BLOCK)):
        block = np.matmul(left[rows], right, out=distance[rows])
        totals[rows] = np.sqrt(np.abs(block, out=block), out=block).sum(axis=1)
    kept = [int(totals.argmin())]
    nearest, gains = distance[kept[0]], np.full(len(points), np.inf)
    while len(kept) < n_kept and nearest.max() > _SAME * np.sqrt(sizes.max()):
        # What a scenario would take off only shrinks, so most need no second look.
        order, best = np.argsort(-gains, kind="stable"), 0.0
        for stale in np.split(order, range(_BLOCK, len(order), _BLOCK)):
            if gains[stale[0]] < best:
                break
            block = distance[stale]
            gains[stale] = np.maximum(np.subtract(nearest, block, out=block), 0, out=block).sum(1)
            best = max(best, gains[stale].max())
        kept.append(int(gains.argmax()))
        nearest = np.minimum(nearest, distance[kept[-1]])
    counts = np.bincount(cdist(points, points[kept]).argmin(axis=1), minlength=len(kept))
    return np.array(kept), counts / len(points)
