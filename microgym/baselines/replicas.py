"""A two-stage stochastic problem, made of copies of one compiled problem."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import cvxpy as cp
import numpy as np
from scipy import sparse

from microgym.baselines.form import Form, Solution
from microgym.data.arrays import Floats


class Replicas(Form):
    """Each scenario has its own inputs, and its own copy of all but the `shared` variables.

    The cost is the expected one. A row of shared variables alone stands once, with the first
    scenario's inputs. Every integer must be shared.
    """

    def __init__(self, form: Form, shared: Iterable[cp.Variable], chance: Floats) -> None:
        self._form, (n_rows, n_columns) = form, form.matrix.shape
        is_shared = np.zeros(n_columns, bool)
        for variable in shared:
            is_shared[form.columns(variable)] = True
        n_shared, n_own = is_shared.sum(), n_columns - is_shared.sum()
        first = np.where(is_shared, is_shared.cumsum(), n_shared + (~is_shared).cumsum()) - 1
        places = first + n_own * ~is_shared * np.arange(len(chance))[:, None]
        shape, columns = (n_columns, n_shared + n_own * len(chance)), np.arange(n_columns)
        picks = [sparse.csr_array((np.ones(n_columns), (columns, own)), shape) for own in places]
        self._columns_of = [
            {key: int(own[column]) for key, column in form.column_of.items()} for own in places
        ]
        self.column_of, self.integers = self._columns_of[0], first[form.integers]

        is_kept = np.tile(abs(form.matrix) @ ~is_shared > 0, len(chance))
        is_kept[:n_rows] = True
        is_equality = np.tile(np.arange(n_rows) < form.n_equalities, len(chance))
        kinds = np.flatnonzero(is_kept & is_equality), np.flatnonzero(is_kept & ~is_equality)
        self.n_equalities, self.n_inequalities, self.cone_sizes = *map(len, kinds), []
        rows = np.concatenate(kinds)
        self.matrix = sparse.vstack([form.matrix @ pick for pick in picks], "csr")[rows]
        self.limit = sparse.block_diag([form.limit] * len(chance), "csr")[rows]
        costs = [sparse.vstack([pick.T @ form.cost[:-1], form.cost[-1:]]) for pick in picks]
        self.cost = sparse.hstack([p * cost for p, cost in zip(chance, costs, strict=True)], "csr")
        self._numbers = np.tile(form.inputs(), (len(chance), 1))

    def inputs(self) -> Floats:
        return self._numbers.ravel()

    def scenarios(self) -> Iterator[int]:
        """Turn to each in turn. Meanwhile the models' inputs and columns are that scenario's."""
        for index, numbers in enumerate(self._numbers):
            self._form.restore(numbers)
            self.column_of = self._columns_of[index]
            yield index
            numbers[:] = self._form.inputs()

    def part(self, solution: Solution, index: int) -> Solution:
        """In which variables read as one scenario's."""
        return replace(solution, column_of=self._columns_of[index])
