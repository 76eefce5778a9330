"""A cvxpy model compiled once into matrices, with the inputs that change between solves."""

import copy
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import NamedTuple, Self

import cvxpy as cp
import numpy as np
from cachetools import LRUCache
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from microgym.baselines.solver.fingerprint import Fingerprint
from microgym.data.arrays import Floats, Ints


class SolveError(RuntimeError):
    """The solver found no usable answer."""


class Input(cp.Parameter):  # type: ignore[misc]
    """A vector that changes between solves. In a cone problem it may multiply no variable of
    a constraint."""

    def __init__(self, size: int) -> None:
        super().__init__(size, value=np.zeros(size))
        self.numbers = np.zeros(size)

    def set(self, numbers: ArrayLike) -> None:
        """Change its numbers for the next solve."""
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
    """A solver's answer. Index it with a variable to get that variable's values."""

    cost: float
    bound: float  # no feasible point costs less
    values: Floats
    column_of: Mapping[int, int]

    def __getitem__(self, variable: cp.Variable) -> Floats:
        first = self.column_of[variable.id]
        return self.values[first : first + variable.size]

    def evaluate(self, expression: cp.Expression) -> Floats:
        """An expression's value at the inputs' present numbers. It is too slow for every step."""
        for variable in expression.variables():
            variable.save_value(self[variable])
        for each in expression.parameters():
            each.save_value(each.numbers.copy())
        return np.asarray(expression.value, np.float64)


class Factors(NamedTuple):
    """The entries of a matrix that inputs set. The matrix itself only marks their places."""

    rows: Ints
    columns: Ints
    by_input: sparse.csr_array  # (entries, inputs and a 1)


@dataclass(frozen=True)
class _Compiled:
    """A form without its model. Variables and inputs are named by their place among its leaves."""

    matrix: sparse.csr_array
    factors: Factors
    limit: sparse.csr_array
    cost: sparse.csr_array
    integers: NDArray[np.int32]
    n_equalities: int
    n_inequalities: int
    cone_sizes: list[int]
    first_columns: dict[int, int]
    inputs: list[int]

    @classmethod
    def of(cls, problem: cp.Problem, leaves: Sequence[cp.Expression], solver: str) -> Self:
        """Compile with cvxpy, and read the matrices out of its parametrised problem."""
        for variable in problem.variables():
            stated = variable.attributes.items()
            given = {name for name, own in stated if own is not None and own is not False}
            if unread := sorted(given - ({"boolean"} if solver == cp.HIGHS else set())):
                raise ValueError(
                    f"a variable has {unread[0]}=, which a Form does not carry; state its limits "
                    "as constraints, and build integers from booleans for HiGHS"
                )
        data = problem.get_problem_data(solver, enforce_dpp=True)[0]
        if "P" in data:
            raise ValueError("the cost has a square; give it as a Curve")
        form, dims = data["param_prob"], data["dims"]
        matrix = sparse.csr_array(data["A"])
        matrix.eliminate_zeros()
        n_rows, n_columns = matrix.shape
        entries = sparse.coo_array(form.A)
        is_limit = entries.row >= n_rows * n_columns
        varying = np.unique(entries.row[~is_limit & (entries.col < entries.shape[1] - 1)])
        by_input = sparse.csr_array((0, entries.shape[1]))
        columns, rows = np.divmod(varying, n_rows)
        if len(varying):
            if solver != cp.HIGHS:
                raise ValueError("an Input multiplies a variable in a constraint")
            is_own = np.isin(entries.row, varying)
            own = np.searchsorted(varying, entries.row[is_own]), entries.col[is_own]
            by_input = sparse.csr_array((-entries.data[is_own], own), (len(rows), entries.shape[1]))
            matrix += sparse.csr_array((1 - matrix[rows, columns], (rows, columns)), matrix.shape)
        at = (entries.row[is_limit] - n_rows * n_columns, entries.col[is_limit])
        place_of = {leaf.id: place for place, leaf in enumerate(leaves)}
        inputs = sorted((each.id for each in form.parameters), key=form.param_id_to_col.get)
        return cls(
            matrix,
            Factors(rows, columns, by_input),
            sparse.csr_array((entries.data[is_limit], at), (n_rows, entries.shape[1])),
            sparse.csr_array(form.q),
            np.array(data.get("bool_vars_idx", ()), np.int32),
            dims.zero,
            dims.nonneg,
            dims.soc,
            {place_of[key]: first for key, first in form.var_id_to_col.items() if key in place_of},
            [place_of[key] for key in inputs],
        )

    def n_entries(self) -> int:
        """Its size in the cache."""
        return int(sum(each.nnz + each.shape[0] for each in (self.matrix, self.limit, self.cost)))


# Every episode builds its models anew, and most turn out the same as the last one's. Entries are
# stored numbers, some 12 bytes each.
compiled_forms: LRUCache[tuple[bytes, str], _Compiled] = LRUCache(5_000_000, _Compiled.n_entries)
_lock = threading.Lock()


class Form:
    """A model as matrices: `limit - matrix @ x` lies in cones, with the equalities first.

    `limit` and `cost` are matrices that multiply `inputs()`. The last row of `cost` is a constant.
    """

    def __init__(
        self, cost: cp.Expression, constraints: Sequence[cp.Constraint], solver: str
    ) -> None:
        objective = cp.Minimize(cost)
        model = Fingerprint([*objective.args, *constraints])
        with _lock:
            if (form := compiled_forms.get((model.digest, solver))) is None:
                form = _Compiled.of(cp.Problem(objective, list(constraints)), model.leaves, solver)
                if form.n_entries() <= compiled_forms.maxsize:
                    compiled_forms[model.digest, solver] = form
        form = copy.deepcopy(form)
        self.matrix, self.limit, self.cost = form.matrix, form.limit, form.cost
        self.integers, self.cone_sizes, self.factors = form.integers, form.cone_sizes, form.factors
        self.n_equalities, self.n_inequalities = form.n_equalities, form.n_inequalities
        self.column_of = {model.leaves[at].id: first for at, first in form.first_columns.items()}
        self._inputs: list[Input] = [model.leaves[at] for at in form.inputs]

    def columns(self, variable: cp.Variable) -> slice:
        """A variable's columns of `matrix`."""
        return slice(self.column_of[variable.id], self.column_of[variable.id] + variable.size)

    def columns_at(self, variable: cp.Variable, entries: Ints) -> Ints:
        """The columns of some of a variable's entries."""
        return self.column_of[variable.id] + entries

    def inputs(self) -> Floats:
        """All inputs' numbers end to end, and then a 1."""
        return np.concatenate([*(each.numbers for each in self._inputs), [1.0]])

    def place_of(self, wanted: Input) -> int:
        """Where it starts in `inputs()`."""
        before = takewhile(lambda each: each is not wanted, self._inputs)
        return sum(len(each.numbers) for each in before)

    def summed(self, by_input: Floats) -> Floats:
        """Sum an array that is laid out like `inputs()` over the scenarios, of which it is one."""
        return by_input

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
        """Each form's inputs in turn."""
        return np.concatenate([form.inputs() for form in self._forms])
