"""A starting basis for a long linear program, from solving it one day after another.

Each pivot of the simplex method takes time in proportion to the horizon, and so does their number.
From this basis, only the pivots that carry energy or a peak from day to day are left.
"""

from collections.abc import Callable, Iterable

import highspy
import numpy as np
from scipy import sparse

from microgym.data.arrays import Floats

# From a matrix, the costs and then a constant, and the bounds of columns and of rows.
Load = Callable[[sparse.csc_array, Floats, Floats, Floats, Floats, Floats], highspy.Highs]


def daily_basis(
    matrix: sparse.csr_array, numbers: list[Floats], firsts: Iterable[int], n_days: int, load: Load
) -> highspy.HighsBasis:
    """`firsts` are the variables' first columns. Each variable's entries span the days evenly.

    A row belongs to the last day that it touches, and sees earlier days' values as constants. The
    days' bases are then the blocks of a triangular matrix, and so together a basis.
    """
    (cost, lower, upper, row_lower, row_upper), (n_rows, n_columns) = numbers, matrix.shape
    sizes = np.diff(sorted({0, *firsts, n_columns}))
    day_of = np.concatenate([(np.arange(1, 1 + e) * n_days - 1) // e for e in sizes])
    days_touched = sparse.csr_array(
        (day_of[matrix.indices], matrix.indices, matrix.indptr), matrix.shape
    )
    day_of_row, values = days_touched.max(axis=1).toarray().ravel(), np.zeros(n_columns)
    of_columns, of_rows = np.empty(n_columns, object), np.empty(n_rows, object)
    for day in range(n_days):
        columns, rows = np.flatnonzero(day_of == day), np.flatnonzero(day_of_row == day)
        taken = (own := matrix[rows]) @ values
        bounds = lower[columns], upper[columns], row_lower[rows] - taken, row_upper[rows] - taken
        solver = load(own[:, columns].tocsc(), np.append(cost[columns], 0.0), *bounds)
        solver.setOptionValue("presolve", "off")  # so that an infeasible day has a basis too
        solver.run()
        values[columns], basis = solver.getSolution().col_value, solver.getBasis()
        of_columns[columns], of_rows[rows] = basis.col_status, basis.row_status
    basis = highspy.HighsBasis()
    basis.col_status, basis.row_status = of_columns.tolist(), of_rows.tolist()
    return basis
