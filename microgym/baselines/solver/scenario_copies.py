"""A two-stage stochastic problem, made of copies of one compiled problem."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import cvxpy as cp
import numpy as np
from scipy import sparse

from microgym.baselines.solver.form import Factors, Form, Input, Solution
from microgym.data.arrays import Flags, Floats, Ints


class ScenarioCopies(Form):
    """Each scenario has its own inputs, and its own copy of all but the `shared` variables.

    The cost is the expected one. A row of shared variables alone stands once, with the first
    scenario's inputs. Every integer must be shared.
    """

    def __init__(
        self,
        form: Form,
        shared: Iterable[cp.Variable],
        chance: Floats,
        trunk: Iterable[tuple[cp.Variable, Flags]] = (),
    ) -> None:
        """Entries in the `trunk` are shared too, and take their cost from the first scenario."""
        self._form, (n_rows, n_columns) = form, form.matrix.shape
        is_trunk = np.zeros(n_columns, bool)
        for variable, flags in trunk:
            is_trunk[form.columns(variable)] = flags
        is_shared = is_trunk.copy()
        for variable in shared:
            is_shared[form.columns(variable)] = True
        n_shared, n_own = is_shared.sum(), n_columns - is_shared.sum()
        first = np.where(is_shared, is_shared.cumsum(), n_shared + (~is_shared).cumsum()) - 1
        places = first + n_own * ~is_shared * np.arange(len(chance))[:, None]
        shape, columns = (n_columns, n_shared + n_own * len(chance)), np.arange(n_columns)
        picks = [sparse.csr_array((np.ones(n_columns), (columns, own)), shape) for own in places]
        self._places, self._turn, self.column_of = places, 0, form.column_of
        self.integers = first[form.integers]

        is_kept = np.tile(abs(form.matrix) @ ~is_shared > 0, len(chance))
        is_kept[:n_rows] = True
        is_equality = np.tile(np.arange(n_rows) < form.n_equalities, len(chance))
        kinds = np.flatnonzero(is_kept & is_equality), np.flatnonzero(is_kept & ~is_equality)
        self.n_equalities, self.n_inequalities, self.cone_sizes = *map(len, kinds), []
        rows = np.concatenate(kinds)
        self.matrix = sparse.vstack([form.matrix @ pick for pick in picks], "csr")[rows]
        self.limit = sparse.block_diag([form.limit] * len(chance), "csr")[rows]
        own, row_of = form.factors, np.full(len(is_kept), -1)
        row_of[rows] = range(len(rows))
        kept_rows = row_of.reshape(len(chance), n_rows)[:, own.rows].ravel()
        by_input, at = sparse.block_diag([own.by_input] * len(chance), "csr"), kept_rows >= 0
        self.factors = Factors(kept_rows[at], places[:, own.columns].ravel()[at], by_input[at])
        costs = []
        for index, (pick, share) in enumerate(zip(picks, chance, strict=True)):
            weights = sparse.diags_array(np.where(is_trunk, index == 0, share))
            costs.append(sparse.vstack([pick.T @ weights @ form.cost[:-1], share * form.cost[-1:]]))
        self.cost = sparse.hstack(costs, "csr")
        self._numbers = np.tile(form.inputs(), (len(chance), 1))

    def inputs(self) -> Floats:
        """Each scenario's inputs in turn."""
        return self._numbers.ravel()

    def columns_at(self, variable: cp.Variable, entries: Ints) -> Ints:
        """The columns of some of a variable's entries, in the current scenario."""
        return np.asarray(self._places[self._turn, self.column_of[variable.id] + entries])

    def place_of(self, wanted: Input) -> int:
        """Where an input starts among one scenario's."""
        return self._form.place_of(wanted)

    def summed(self, by_input: Floats) -> Floats:
        """Sum an array that is laid out like `inputs()` over the scenarios."""
        return np.asarray(by_input.reshape(self._numbers.shape).sum(axis=0))

    def turn_to(self, index: int) -> None:
        """Make the models' inputs and columns one scenario's."""
        self._form.restore(self._numbers[index])
        self._turn = index

    def scenarios(self, chosen: range | None = None) -> Iterator[int]:
        """Turn to each in turn, and keep what is done to its inputs meanwhile."""
        for index in chosen or range(len(self._numbers)):
            self.turn_to(index)
            yield index
            self._numbers[index] = self._form.inputs()

    def part(self, solution: Solution, index: int) -> Solution:
        """One scenario's part of a solution, which the model's own variables can index."""
        return replace(solution, values=solution.values[self._places[index]])
