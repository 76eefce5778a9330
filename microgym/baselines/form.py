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
    """`limit` less `matrix` @ x lies in cones: first the equalities, then the inequalities.

    `limit` and `cost` are matrices that multiply `inputs()`. The last row of `cost` is a constant.
    """

    def __init__(
        self, cost: cp.Expression, constraints: Sequence[cp.Constraint], solver: str
    ) -> None:
        self.problem = cp.Problem(cp.Minimize(cost), list(constraints))
        self.data = self.problem.get_problem_data(solver, enforce_dpp=True)[0]
        if "P" in self.data:
            raise ValueError("the cost has a square; give it as a Curve")
        form, dims = self.data["param_prob"], self.data["dims"]
        self.integers = np.array(self.data.get("bool_vars_idx", ()), np.int32)
        self.n_equalities: int = dims.zero
        self.n_inequalities: int = dims.nonneg
        self.cone_sizes: list[int] = dims.soc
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

    def restore(self, inputs: Floats) -> None:
        """Set every input to what `inputs()` once gave."""
        first = 0
        for each in self._inputs:
            each.set(inputs[first : (first := first + len(each.numbers))])


class Stack(Form):
    """Forms side by side, with pairs of their variables held equal.

    Compiling them as one would take time and memory that grow with the square of their number.
    """

    def __init__(
        self, forms: Sequence[Form], pairs: Sequence[tuple[cp.Variable, cp.Variable]]
    ) -> None:
        self._forms, firsts = forms, np.cumsum([0, *(form.matrix.shape[1] for form in forms)])
        self.column_of = {
            key: int(first + column)
            for form, first in zip(forms, firsts, strict=False)
            for key, column in form.column_of.items()
        }
        identity = sparse.eye_array(firsts[-1], format="csr")
        ties = [identity[self.columns(one)] - identity[self.columns(other)] for one, other in pairs]
        n_ties = sum(tie.shape[0] for tie in ties)
        self.n_equalities = n_ties + sum(form.n_equalities for form in forms)
        self.n_inequalities = sum(form.n_inequalities for form in forms)
        self.cone_sizes = [size for form in forms for size in form.cone_sizes]
        counts = [(f.n_equalities, f.n_inequalities, sum(f.cone_sizes)) for f in forms]
        kinds = np.concatenate([np.repeat([0, 1, 2], each) for each in counts])
        order = np.argsort(kinds, kind="stable")
        matrix = sparse.block_diag([form.matrix for form in forms], "csr")[order]
        limit = sparse.block_diag([form.limit for form in forms], "csr")[order]
        self.matrix = sparse.vstack([*ties, matrix], "csr")
        self.limit = sparse.vstack([sparse.csr_array((n_ties, limit.shape[1])), limit], "csr")
        slopes = sparse.block_diag([form.cost[:-1] for form in forms])
        self.cost = sparse.vstack([slopes, sparse.hstack([f.cost[-1:] for f in forms])], "csr")

    def inputs(self) -> Floats:
        return np.concatenate([form.inputs() for form in self._forms])
