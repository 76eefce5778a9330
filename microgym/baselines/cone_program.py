"""Solve a compiled quadratic or cone problem again and again with Clarabel."""

from collections.abc import Sequence

import clarabel
import cvxpy as cp
import numpy as np
from scipy import sparse

from microgym.baselines.form import Form, Solution, SolveError

_SOLVED = (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)


class ConeProgram:
    """A problem over vector variables, with no integers. No solve depends on an earlier one."""

    def __init__(self, cost: cp.Expression, constraints: Sequence[cp.Constraint]) -> None:
        self._form = form = Form(cost, constraints, cp.CLARABEL)
        dims, n_columns = form.data["dims"], form.matrix.shape[1]
        self._cones = [clarabel.ZeroConeT(dims.zero), clarabel.NonnegativeConeT(dims.nonneg)]
        self._cones += [clarabel.SecondOrderConeT(size) for size in dims.soc]
        self._matrix = sparse.csc_array(form.matrix)
        squares = form.data.get("P", sparse.csc_array((n_columns, n_columns)))
        self._squares = sparse.triu(squares, format="csc")
        self._settings = clarabel.DefaultSettings()
        self._settings.verbose, self._settings.max_threads = False, 1

    def solve(self) -> Solution:
        inputs = self._form.inputs()
        cost, limit = self._form.cost @ inputs, self._form.limit @ inputs
        found = clarabel.DefaultSolver(
            self._squares, cost[:-1], self._matrix, limit, self._cones, self._settings
        ).solve()
        if found.status not in _SOLVED:
            raise SolveError(str(found.status))
        primal, dual = found.obj_val + cost[-1], found.obj_val_dual + cost[-1]
        return Solution(primal, dual, np.array(found.x), self._form.column_of)
