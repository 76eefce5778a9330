"""Compile a cvxpy model once, then solve it again and again with HiGHS as its inputs change."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import highspy
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from microgym.data.arrays import Floats

# On problems this small and this tight, these searches take most of the time and find little.
_MILP_OPTIONS = {
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_restart": False,
}


class SolveError(RuntimeError):
    """The solver found no usable answer."""


class Input(cp.Parameter):  # type: ignore[misc]
    """A vector that changes between solves. It may enter costs and right-hand sides only."""

    def __init__(self, size: int) -> None:
        super().__init__(size, value=np.zeros(size))
        self.numbers = np.zeros(size)

    def set(self, numbers: ArrayLike) -> None:
        # cvxpy's own setter checks more than a whole warm solve costs.
        self.numbers[:] = numbers


@dataclass(frozen=True)
class Solution:
    cost: float
    bound: float  # no feasible point costs less
    values: Floats
    column_of: Mapping[int, int]

    def __getitem__(self, variable: cp.Variable) -> Floats:
        first = self.column_of[variable.id]
        return self.values[first : first + variable.size]


class Program:
    """A linear or mixed-integer problem over vector variables. Linear solves keep their basis."""

    def __init__(self, cost: cp.Expression, constraints: Sequence[cp.Constraint]) -> None:
        self.problem = cp.Problem(cp.Minimize(cost), list(constraints))
        data = self.problem.get_problem_data(cp.HIGHS, enforce_dpp=True)[0]
        form = data["param_prob"]
        self._column_of: dict[int, int] = form.var_id_to_col
        self._inputs: list[Input] = sorted(
            form.parameters, key=lambda p: form.param_id_to_col[p.id]
        )
        self._integers = np.array(data["bool_vars_idx"], np.int32)

        # cvxpy's form is matrix @ x <= limit, equalities first. Cost and limit are linear in
        # (inputs, 1); the last row of the cost is its constant.
        matrix = sparse.csr_array(data["A"])
        matrix.eliminate_zeros()
        n_rows, n_columns = matrix.shape
        entries = sparse.coo_array(form.A)
        is_limit = entries.row >= n_rows * n_columns
        if (entries.col[~is_limit] < entries.shape[1] - 1).any():
            raise ValueError("an Input multiplies a variable in a constraint")
        at = (entries.row[is_limit] - n_rows * n_columns, entries.col[is_limit])
        self._limit = sparse.csr_array((entries.data[is_limit], at), (n_rows, entries.shape[1]))
        self._cost = sparse.csr_array(form.q)

        # An inequality on one variable is cheaper as a bound on its column.
        is_equality = np.arange(n_rows) < data["dims"].zero
        is_bound = (np.diff(matrix.indptr) == 1) & ~is_equality
        self._rows, self._n_equalities = np.flatnonzero(~is_bound), int(is_equality.sum())
        rows = np.flatnonzero(is_bound)
        columns, factors = matrix.indices[matrix.indptr[rows]], matrix.data[matrix.indptr[rows]]
        self._bounds = [
            (rows[side], columns[side], factors[side]) for side in (factors < 0, factors > 0)
        ]
        self._matrix = sparse.csc_array(matrix[self._rows])
        self._linear: highspy.Highs | None = None

    def solve(self, gap: float, max_nodes: int) -> Solution:
        """The whole problem, to within `gap` of its optimum or `max_nodes` of search."""
        if not len(self._integers):
            return self.solve_linear()
        solver = self._load(*self._numbers())
        solver.changeColsIntegrality(
            len(self._integers), self._integers, np.ones(len(self._integers), np.uint8)
        )
        # No time limit: it would make answers depend on the machine.
        options = {"mip_abs_gap": gap, "mip_rel_gap": 0.0, "mip_max_nodes": max_nodes}
        for name, value in (_MILP_OPTIONS | options).items():
            solver.setOptionValue(name, value)
        solver.run()
        info = solver.getInfo()
        if info.primal_solution_status != highspy.kSolutionStatusFeasible:
            raise SolveError(solver.modelStatusToString(solver.getModelStatus()))
        return self._solution(solver, info.mip_dual_bound)

    def solve_linear(self, integers_from: Solution | None = None) -> Solution:
        """With the integers held as in an earlier solution, or else relaxed."""
        cost, lower, upper, row_lower, row_upper = numbers = self._numbers()
        if integers_from is not None:
            held = integers_from.values[self._integers].round()
            lower[self._integers] = np.maximum(lower[self._integers], held)
            upper[self._integers] = np.minimum(upper[self._integers], held)
        if (solver := self._linear) is None:
            solver = self._linear = self._load(*numbers)
        else:
            columns = np.arange(len(lower), dtype=np.int32)
            rows = np.arange(len(row_upper), dtype=np.int32)
            solver.changeColsCost(len(columns), columns, cost[:-1])
            solver.changeObjectiveOffset(cost[-1])
            solver.changeColsBounds(len(columns), columns, lower, upper)
            solver.changeRowsBounds(len(rows), rows, row_lower, row_upper)
        solver.run()
        if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise SolveError(solver.modelStatusToString(solver.getModelStatus()))
        return self._solution(solver, solver.getObjectiveValue())

    def _numbers(self) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        inputs = np.concatenate([*(each.numbers for each in self._inputs), [1.0]])
        limit = self._limit @ inputs
        lower, upper = np.full((2, self._matrix.shape[1]), [[-np.inf], [np.inf]])
        lower[self._integers], upper[self._integers] = 0.0, 1.0
        for tighten, bound, (rows, columns, factors) in zip(
            (np.maximum, np.minimum), (lower, upper), self._bounds, strict=True
        ):
            tighten.at(bound, columns, limit[rows] / factors)
        row_upper = limit[self._rows]
        row_lower = np.where(np.arange(len(row_upper)) < self._n_equalities, row_upper, -np.inf)
        return self._cost @ inputs, lower, upper, row_lower, row_upper

    def _load(
        self, cost: Floats, lower: Floats, upper: Floats, row_lower: Floats, row_upper: Floats
    ) -> highspy.Highs:
        model = highspy.HighsLp()
        model.num_row_, model.num_col_ = self._matrix.shape
        model.col_cost_, model.offset_ = cost[:-1], cost[-1]
        model.col_lower_, model.col_upper_ = lower, upper
        model.row_lower_, model.row_upper_ = row_lower, row_upper
        model.a_matrix_.start_ = self._matrix.indptr
        model.a_matrix_.index_ = self._matrix.indices
        model.a_matrix_.value_ = self._matrix.data
        solver = highspy.Highs()
        solver.silent()
        solver.passModel(model)
        return solver

    def _solution(self, solver: Any, bound: float) -> Solution:
        values = np.array(solver.getSolution().col_value)
        return Solution(solver.getObjectiveValue(), bound, values, self._column_of)
