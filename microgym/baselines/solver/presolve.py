"""Shrink a cone problem before Clarabel sees it.

The device models switch things off through their limits, which leaves many variables no room. A
simplex solver does not mind. An interior-point solver gets slow, and loses accuracy.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from microgym.baselines.solver.form import SolveError
from microgym.data.arrays import Floats, Ints

NO_LIMIT = 1e9  # a bound of this size stands for none

_NO_ROOM = 1e-9
_BROKEN = 1e-5  # what rounding may add to a row, relative to its size


@dataclass(frozen=True)
class Cones:
    """`limit` less `matrix` @ x is zero in the first rows, then not negative, then in cones."""

    matrix: sparse.csr_array
    limit: Floats
    n_equalities: int
    n_inequalities: int
    cone_sizes: Sequence[int]


def presolve(problem: Cones, held: Floats) -> tuple[Cones, Ints, Floats]:
    """The same problem over its free columns, those columns, and the values of all others.

    `held` fixes columns in advance, and is NaN at the rest.
    """
    n_rows = problem.n_equalities + problem.n_inequalities
    rows, limit = problem.matrix[:n_rows], problem.limit[:n_rows]
    is_equality = np.arange(n_rows) < problem.n_equalities
    row = np.repeat(np.arange(n_rows), np.diff(rows.indptr))
    column, factor, is_rising = rows.indices, rows.data, rows.data > 0
    lower, upper = (np.where(np.isnan(held), end, held) for end in (-NO_LIMIT, NO_LIMIT))
    is_free, has_changed = np.isnan(held), True
    while has_changed:
        values, is_open = np.where(is_free, 0.0, (lower + upper) / 2), is_free[column]
        left, n_open = limit - rows @ values, np.bincount(row, is_open, n_rows)
        is_bound = is_open & (n_open[row] == 1)
        for tighten, ends, side in (
            (np.minimum, upper, is_rising),
            (np.maximum, lower, ~is_rising),
        ):
            at = is_bound & (side | is_equality[row])
            tighten.at(ends, column[at], left[row[at]] / factor[at])
        nearest, furthest = np.where(
            is_rising, [lower[column], upper[column]], [upper[column], lower[column]]
        )
        # A row that its variables can only just meet pins them all.
        least = np.bincount(row, is_open * factor * nearest, n_rows)
        at = is_open & (least >= left - _NO_ROOM)[row]
        lower[column[at]] = upper[column[at]] = nearest[at]
        was_free, is_free = is_free, upper - lower > _NO_ROOM
        has_changed = bool((was_free != is_free).any())
    excess = np.where(is_equality, np.abs(left), -left) * (n_open == 0)
    if (excess > _BROKEN * (1 + abs(rows) @ np.abs(values))).any():
        raise SolveError("infeasible")

    most = np.bincount(row, is_open * factor * furthest, n_rows)
    kept = np.flatnonzero((n_open > 1) & (is_equality | (most > left)))
    free = np.flatnonzero(is_free)
    ends = np.concatenate([upper[free], -lower[free]])
    bounded = np.flatnonzero(ends < NO_LIMIT)
    identity = sparse.eye_array(len(free))
    bounds = sparse.vstack([identity, -identity], format="csr")[bounded]

    cones, sizes = problem.matrix[n_rows:], np.array(problem.cone_sizes, int)
    cone_of = np.repeat(np.arange(len(sizes)), sizes)
    is_alive = np.bincount(cone_of, abs(cones) @ is_free, len(sizes)) > 0
    cone_limit = (problem.limit[n_rows:] - cones @ values)[is_alive[cone_of]]
    n_equalities = int(is_equality[kept].sum())
    smaller = Cones(
        sparse.vstack([rows[kept][:, free], bounds, cones[is_alive[cone_of]][:, free]], "csr"),
        np.concatenate([left[kept], ends[bounded], cone_limit]),
        n_equalities,
        len(kept) - n_equalities + len(bounded),
        sizes[is_alive].tolist(),
    )
    return smaller, free, values
