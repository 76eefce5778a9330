"""A cvxpy model compiled once into matrices, with the inputs that change between solves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from microgym.data.arrays import Floats


class SolveError(RuntimeError):
    """The solver found no usable answer."""


class Input(cp.Parameter):  # type: ignore[misc]
    """A vector that changes between solves. It may enter linear costs and right-hand sides only."""

    def __init__(self, size: int) -> None:
        super().__init__(size, value=np.zeros(size))
        self.numbers = np.zeros(size)

    def set(self, numbers: ArrayLike) -> None:
        # cvxpy's own setter checks more than a whole warm solve costs.
        self.numbers[:] = numbers


class Curve:
    """A cost of `weights` times a variable's squares, in a cone problem. They may change."""

    def __init__(self, variable: cp.Variable, weights: ArrayLike = 0.0) -> None:
        self.variable, self.weights = variable, np.full(variable.size, weights, np.float64)


class Hold:
    """Values at which a cone problem fixes a variable. They may change; NaN leaves it free."""

    def __init__(self, variable: cp.Variable) -> None:
        self.variable, self.values = variable, np.full(variable.size, np.nan)


@dataclass(frozen=True)
class Solution:
    cost: float
    bound: float  # no feasible point costs less
    values: Floats
    column_of: Mapping[int, int]

    def __getitem__(self, variable: cp.Variable) -> Floats:
        first = self.column_of[variable.id]
        return self.values[first : first + variable.size]

    def evaluate(self, expression: cp.Expression) -> Floats:
        """At the inputs' present numbers. It is slow, and not meant for every step."""
        for variable in expression.variables():
            variable.save_value(self[variable])
        for each in expression.parameters():
            each.save_value(each.numbers.copy())
        return np.asarray(expression.value, np.float64)


class Form:
    """`limit` less `matrix` @ x lies in the cones of `data["dims"]`, equalities first.

    `limit` and `cost` are matrices that multiply `inputs()`. The last row of `cost` is a constant.
    """

    def __init__(
        self, cost: cp.Expression, constraints: Sequence[cp.Constraint], solver: str
    ) -> None:
        self.problem = cp.Problem(cp.Minimize(cost), list(constraints))
        self.data = self.problem.get_problem_data(solver, enforce_dpp=True)[0]
        form = self.data["param_prob"]
        self.column_of: dict[int, int] = form.var_id_to_col
        self._inputs: list[Input] = sorted(
            form.parameters, key=lambda each: form.param_id_to_col[each.id]
        )
        self.matrix = sparse.csr_array(self.data["A"])
        self.matrix.eliminate_zeros()
        n_rows, n_columns = self.matrix.shape
        entries = sparse.coo_array(form.A)
        is_limit = entries.row >= n_rows * n_columns
        if (entries.col[~is_limit] < entries.shape[1] - 1).any():
            raise ValueError("an Input multiplies a variable in a constraint")
        at = (entries.row[is_limit] - n_rows * n_columns, entries.col[is_limit])
        self.limit = sparse.csr_array((entries.data[is_limit], at), (n_rows, entries.shape[1]))
        self.cost = sparse.csr_array(form.q)

    def columns(self, variable: cp.Variable) -> slice:
        return slice(self.column_of[variable.id], self.column_of[variable.id] + variable.size)

    def inputs(self) -> Floats:
        return np.concatenate([*(each.numbers for each in self._inputs), [1.0]])
