"""Solve a compiled quadratic or cone problem again and again with Clarabel."""

from collections.abc import Sequence
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from microgym.baselines.solver.form import Curve, Form, Hold, Solution, SolveError
from microgym.baselines.solver.presolve import Cones, presolve
from microgym.data.arrays import Floats

_SOLVED = (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)


class ConeProgram:
    """A problem over vector variables, with no integers.

    Solves that differ only in their costs share one solver, and so the scaling that it chose first.
    """

    def __init__(
        self, form: Form, curves: Sequence[Curve] = (), holds: Sequence[Hold] = ()
    ) -> None:
        self._form, self._curves, self._holds = form, curves, holds
        self._shrunk_for = np.empty(0)
        self._solver: clarabel.DefaultSolver | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Clarabel's objects cannot be copied, so a copy sets them up anew."""
        return vars(self) | {"_solver": None, "_rows": None, "_shrunk_for": np.empty(0)}

    def solve(self) -> Solution:
        """Solve at the inputs' present numbers, or raise `SolveError`."""
        form, inputs = self._form, self._form.inputs()
        cost, weights = form.cost @ inputs, np.zeros(form.matrix.shape[1])
        held = np.full(len(weights), np.nan)
        for curve in self._curves:
            weights[form.columns(curve.variable)] += curve.weights
        for hold in self._holds:
            held[form.columns(hold.variable)] = hold.values
        self._shrink(form.limit @ inputs, held)
        values, gap = self._fixed.copy(), 0.0
        if len(self._free):
            found = self._run(2 * weights[self._free], cost[self._free])
            values[self._free], gap = found.x, found.obj_val - found.obj_val_dual
        total = float(weights @ values**2 + cost[:-1] @ values + cost[-1])
        return Solution(total, total - gap, values, form.column_of)

    def _shrink(self, limit: Floats, held: Floats) -> None:
        if np.array_equal(numbers := np.append(limit, held), self._shrunk_for, equal_nan=True):
            return
        form = self._form
        whole = Cones(form.matrix, limit, form.n_equalities, form.n_inequalities, form.cone_sizes)
        small, self._free, self._fixed = presolve(whole, held)
        cones = [clarabel.ZeroConeT(small.n_equalities)]
        cones += [clarabel.NonnegativeConeT(small.n_inequalities)]
        cones += [clarabel.SecondOrderConeT(size) for size in small.cone_sizes]
        self._rows, self._shrunk_for = (small.matrix.tocsc(), small.limit, cones), numbers
        self._solver = None

    def _run(self, curvature: Floats, cost: Floats) -> clarabel.DefaultSolution:
        if self._solver is not None:
            self._solver.update(P=curvature.tolist(), q=cost.tolist())
            if (found := self._solver.solve()).status == clarabel.SolverStatus.Solved:
                return found
        places = np.arange(len(cost) + 1)
        squares = sparse.csc_array((curvature, places[:-1], places))
        # Refining each linear solve takes a third of the time, and is seldom needed.
        for refines in (False, True):
            settings = clarabel.DefaultSettings()
            settings.verbose, settings.max_threads, settings.presolve_enable = False, 1, False
            settings.iterative_refinement_enable = refines
            self._solver = clarabel.DefaultSolver(squares, cost, *self._rows, settings)
            if (found := self._solver.solve()).status in _SOLVED[: 1 + refines]:
                return found
        raise SolveError(str(found.status))
