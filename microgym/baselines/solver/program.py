"""Solve a compiled linear or mixed-integer problem again and again with HiGHS."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import cvxpy as cp
import highspy
import numpy as np
from scipy import sparse

from microgym.baselines.solver.form import Form, Input, Solution, SolveError
from microgym.baselines.solver.staircase import daily_basis
from microgym.data.arrays import Floats, Ints

_STATUS = highspy.HighsModelStatus
_BRIEF_NODES = 60
_INTEGRALITY = 1e-8
_SLACK = 1e-5
# On problems this small and tight, restarts, heuristics, cuts and trial branches take long and
# find little.
_MILP_OPTIONS = {
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pscost_minreliable": 1,
    "mip_rel_gap": 0.0,
    "parallel": "off",  # so that answers do not depend on the number of cores
}
# Perturbing costs guards against stalls, but most pivots of a warm solve then go to undoing it.
# Steepest-edge weights, worked out anew after each cut, take longer than the pivots that they save.
_DRIFT_OPTIONS = {
    "dual_simplex_cost_perturbation_multiplier": 0.0,
    "simplex_dual_edge_weight_strategy": 1,  # Devex
    "simplex_iteration_limit": 2000,
}

# Costs and then a constant; the columns' lower and upper bounds; the rows' likewise.
_Numbers = tuple[Floats, Floats, Floats, Floats, Floats, Floats]

# A fork copies none of HiGHS's threads, and would wait for them for ever. The next solve on either
# side starts new ones.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=lambda: highspy.Highs.resetGlobalScheduler(True))


def _check(status: highspy.HighsStatus) -> None:
    """HiGHS does not raise. It refuses a change, and then solves the problem without it."""
    if status == highspy.HighsStatus.kError:
        raise SolveError("HiGHS refused a change to the problem")


def _set_options(solver: highspy.Highs, options: dict[str, Any]) -> None:
    for name, value in options.items():
        if solver.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise RuntimeError(f"this version of HiGHS refuses the option {name} = {value}")


def _loaded(matrix: sparse.csc_array, cost: Floats, *bounds: Floats) -> highspy.Highs:
    """A solver that holds this problem. `cost` and `bounds` are as in `_Numbers`."""
    solver, entries = highspy.Highs(), (matrix.indptr, matrix.indices, matrix.data)
    solver.silent()
    sizes, by_columns, minimise = (*matrix.shape[::-1], matrix.nnz), 1, 1
    is_integer = np.zeros(matrix.shape[1], np.int32)
    _check(
        solver.passModel(
            *sizes, by_columns, minimise, cost[-1], cost[:-1], *bounds, *entries, is_integer
        )
    )
    return solver


def _run(solver: highspy.Highs) -> highspy.HighsModelStatus:
    """Solve from the kept basis, or afresh if that stalls, as it can when costs jump."""
    solver.run()  # an error shows in the model's status
    if solver.getModelStatus() not in (
        _STATUS.kOptimal,
        _STATUS.kInfeasible,
        _STATUS.kObjectiveBound,
    ):
        options = solver.getOptions()
        solver.clearSolver()
        solver.resetOptions()
        solver.silent()
        solver.run()
        _check(solver.passOptions(options))
    status: highspy.HighsModelStatus = solver.getModelStatus()
    return status


@dataclass(frozen=True)
class _Rows:
    """Rows that must each reach a floor. A sparse matrix takes longer to make than to solve for."""

    starts: Ints  # (rows + 1,)
    columns: Ints
    factors: Floats
    floors: Floats

    @classmethod
    def of(cls, matrix: Floats | sparse.csr_array, floors: Floats) -> Self:
        """From a matrix with a row for each floor."""
        rows = sparse.csr_array(matrix)
        return cls(rows.indptr, rows.indices, rows.data, floors)

    def add_to(self, solver: highspy.Highs) -> None:
        """Append them to the problem that HiGHS holds."""
        n_rows, entries = len(self.floors), (self.starts, self.columns, self.factors)
        ceilings = np.full(n_rows, np.inf)
        _check(solver.addRows(n_rows, self.floors, ceilings, len(self.factors), *entries))


def _stack(parts: Sequence[_Rows], n_columns: int) -> tuple[sparse.csr_array, Floats]:
    """Their matrix and floors."""
    starts = np.cumsum(np.concatenate([[0], *(np.diff(each.starts) for each in parts)]))
    columns, factors, floors = (
        np.concatenate([getattr(each, name) for each in parts])
        for name in ("columns", "factors", "floors")
    )
    return sparse.csr_array((factors, columns, starts), (len(floors), n_columns)), floors


class Program:
    """A linear or mixed-integer problem over vector variables. Linear solves keep their basis."""

    def __init__(
        self,
        cost: cp.Expression,
        constraints: Sequence[cp.Constraint],
        drifts: bool = False,
        n_days: int = 1,
    ) -> None:
        """It `drifts` if each solve is a few pivots from the last, as on a rolling horizon.

        With several `n_days`, its first solve starts from a solution of each day in turn.
        """
        self._drifts, self._n_days = drifts, n_days
        self._take(Form(cost, constraints, cp.HIGHS))

    @classmethod
    def of(cls, form: Form, drifts: bool = False) -> Self:
        """The program of a form that is already compiled."""
        program = cls.__new__(cls)
        program._drifts, program._n_days = drifts, 1
        program._take(form)
        return program

    def _take(self, form: Form) -> None:
        self._form, matrix, (n_rows, n_columns) = form, form.matrix, form.matrix.shape
        self._integers = form.integers.astype(np.int32)

        # An inequality on one variable is cheaper as a bound on its column.
        is_equality = np.arange(n_rows) < form.n_equalities
        is_bound = (np.diff(matrix.indptr) == 1) & ~is_equality
        is_bound[form.factors.rows] = False
        self._rows, self._n_equalities = np.flatnonzero(~is_bound), int(is_equality.sum())
        rows = np.flatnonzero(is_bound)
        columns, factors = matrix.indices[matrix.indptr[rows]], matrix.data[matrix.indptr[rows]]
        self._bounds = [
            (rows[side], columns[side], factors[side]) for side in (factors < 0, factors > 0)
        ]
        self._matrix = sparse.csc_array(matrix[self._rows])
        self._varying = np.searchsorted(self._rows, form.factors.rows), form.factors.columns
        self._movable = _Rows.of(np.empty((0, n_columns)), np.empty(0))
        self._cuts: tuple[_Rows, ...] = ()  # as they were added
        self._linear: highspy.Highs | None = None
        self._sent: _Numbers  # what it holds

    @property
    def is_linear(self) -> bool:
        """Whether it has no integers."""
        return not len(self._integers)

    def twin(self) -> Self:
        """The same model and inputs with a solver of its own, for a second run of like problems."""
        twin = type(self).__new__(type(self))
        vars(twin).update(vars(self), _linear=None)
        return twin

    def __getstate__(self) -> dict[str, Any]:
        """HiGHS cannot be copied, so a copy loads the problem anew and starts from this basis."""
        basis = self._linear and self._linear.getBasis()
        kept = basis and [list(map(int, each)) for each in (basis.col_status, basis.row_status)]
        return vars(self) | {"_linear": kept if basis and basis.valid else None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if kept := state["_linear"]:
            basis, self._linear = highspy.HighsBasis(), self._load(*self._sent)
            basis.col_status, basis.row_status = ([*map(highspy.HighsBasisStatus, e)] for e in kept)
            _check(self._linear.setBasis(basis))

    def set_rows(self, terms: Sequence[tuple[cp.Variable, Floats]], floor: Floats) -> None:
        """Replace the rows whose factors change between solves. Their number may not change.

        The variables times their factors (rows, variable's size) must sum to `floor` or more.
        """
        rows = np.zeros((len(floor), self._matrix.shape[1]))
        for variable, factors in terms:
            rows[:, self._form.columns(variable)] = factors
        self._movable = _Rows.of(rows, floor)
        if self._linear is not None:
            basis, self._linear = self._linear.getBasis(), self._load(*self._sent)
            if basis.valid:
                _check(self._linear.setBasis(basis))

    def add_cuts(
        self, entries: Ints, terms: Sequence[tuple[cp.Variable, Floats]], floor: Floats
    ) -> None:
        """Require at each of `entries` that the variables times their factors reach `floor`.

        The factors and the floor have a number for each of them.
        """
        columns = np.array([self._form.columns_at(variable, entries) for variable, _ in terms]).T
        factors = np.array([factor for _, factor in terms]).T
        is_used = factors != 0
        starts = np.append(0, is_used.sum(axis=1).cumsum())
        self._cuts += (cuts := _Rows(starts, columns[is_used], factors[is_used], floor),)
        if self._linear is not None:
            cuts.add_to(self._linear)

    def drop_slack_cuts(self, solution: Solution) -> None:
        """Keep only the cuts that bind at the last linear solve's `solution`, or that it breaks."""
        if not self._cuts:
            return
        cuts, floors = _stack(self._cuts, len(solution.values))
        is_slack = cuts @ solution.values - floors > _SLACK
        first = len(self._rows) + len(self._movable.floors)
        rows = (first + np.flatnonzero(is_slack)).astype(np.int32)
        assert self._linear is not None
        _check(self._linear.deleteRows(len(rows), rows))
        self._cuts = (_Rows.of(cuts[~is_slack], floors[~is_slack]),)

    def solve(self, gap: float, max_nodes: int, slack: float = 0.0) -> Solution:
        """The whole problem, to within `gap` of its optimum or `max_nodes` of HiGHS's search.

        HiGHS is not asked if a brief search comes within `slack`. There is no time limit: it would
        make answers depend on the machine.
        """
        found = self._search_briefly(gap)
        if found is not None and found.cost - found.bound <= max(gap, slack):
            return found
        solver = self._load(*self._numbers())
        n_integers = len(self._integers)
        _check(
            solver.changeColsIntegrality(n_integers, self._integers, np.ones(n_integers, np.uint8))
        )
        _set_options(solver, _MILP_OPTIONS | {"mip_abs_gap": gap, "mip_max_nodes": max_nodes})
        if found is not None:
            columns = np.arange(len(found.values), dtype=np.int32)
            _check(solver.setSolution(len(columns), columns, found.values))
        _check(solver.run())
        info = solver.getInfo()
        if info.primal_solution_status != highspy.kSolutionStatusFeasible:
            raise SolveError(solver.modelStatusToString(solver.getModelStatus()))
        return self._solution(solver, max(info.mip_dual_bound, found.bound if found else -math.inf))

    def _search_briefly(self, gap: float) -> Solution | None:
        """Depth-first branch and bound on the kept basis.

        Most commitments need a few nodes, which cost less than HiGHS takes to set up its search.
        """
        relaxed = self.solve_linear()
        solver, integers = self._linear, self._integers
        assert solver is not None
        if (
            np.abs(relaxed.values[integers] - relaxed.values[integers].round()) < _INTEGRALITY
        ).all():
            return relaxed
        _, lower, upper, *_ = self._sent
        best, left_out = None, math.inf
        waiting = [(relaxed.cost, lower[integers], upper[integers])]
        for _ in range(_BRIEF_NODES):
            cutoff = best.cost - gap if best else math.inf
            while waiting and waiting[-1][0] >= cutoff:
                left_out = min(left_out, waiting.pop()[0])
            if not waiting:
                break
            parent_cost, low, high = waiting.pop()
            _check(solver.changeColsBounds(len(integers), integers, low, high))
            lower[integers], upper[integers] = low, high
            # The dual simplex method's cost only rises, so a node is given up once it is too dear.
            _set_options(solver, {"objective_bound": best.cost if best else math.inf})
            status = _run(solver)
            _set_options(solver, {"objective_bound": math.inf})
            if status != _STATUS.kOptimal:
                if status not in (_STATUS.kInfeasible, _STATUS.kObjectiveBound):
                    left_out = min(left_out, parent_cost)
                continue
            node = self._solution(solver, -math.inf)
            values = node.values[integers]
            distance = np.abs(values - values.round())
            if distance.max(initial=0.0) < _INTEGRALITY:
                best = node if best is None or node.cost < best.cost else best
                continue
            branch = np.arange(len(integers)) == distance.argmax()
            children = [
                (node.cost, low, high * ~branch),
                (node.cost, np.maximum(low, branch), high),
            ]
            waiting += children if values[branch] > 0.5 else children[::-1]
        if best is None:
            return None
        return replace(best, bound=min(best.cost, left_out, *(node[0] for node in waiting)))

    def solve_linear(self, integers_from: Solution | None = None) -> Solution:
        """Solve with the integers held as in an earlier solution, or else relaxed."""
        _, lower, upper, *_ = numbers = self._numbers()
        if integers_from is not None:
            held = integers_from.values[self._integers].round()
            lower[self._integers] = np.maximum(lower[self._integers], held)
            upper[self._integers] = np.minimum(upper[self._integers], held)
        if (solver := self._linear) is None:
            solver = self._linear = self._load(*numbers)
            if self._n_days > 1 and not (
                self._cuts or len(numbers[5]) or len(self._movable.floors)
            ):
                firsts = self._form.column_of.values()
                known = self._matrix.tocsr(), [*numbers[:5]], firsts, self._n_days
                _check(solver.setBasis(daily_basis(*known, _loaded)))
        else:
            self._linear = None  # if it refuses a part, it holds neither problem
            self._send(solver, numbers)
            self._linear = solver
            _set_options(solver, _DRIFT_OPTIONS if self._drifts else {})
        self._sent = numbers
        if (status := _run(solver)) != _STATUS.kOptimal:
            raise SolveError(solver.modelStatusToString(status))
        return self._solution(solver, solver.getObjectiveValue())

    def slopes(self, inputs: Sequence[Input], entry: int) -> Floats:
        """The last linear solve's cost per unit of one entry of these inputs.

        They may only set equalities. With scenarios, it is the sum over those.
        """
        assert self._linear is not None
        duals = np.zeros(self._form.limit.shape[0])
        duals[: self._n_equalities] = self._linear.getSolution().row_dual[: self._n_equalities]
        by_input = self._form.summed(duals @ self._form.limit)
        return by_input[[self._form.place_of(each) + entry for each in inputs]]

    def _send(self, solver: highspy.Highs, numbers: _Numbers) -> None:
        """Only what has changed: HiGHS takes as long to check it all as to solve."""
        cost, lower, upper, row_lower, row_upper, factors = numbers
        is_new = [new != old for new, old in zip(numbers, self._sent, strict=True)]
        at = np.flatnonzero(is_new[0][:-1]).astype(np.int32)
        _check(solver.changeColsCost(len(at), at, cost[at]))
        _check(solver.changeObjectiveOffset(cost[-1]))
        at = np.flatnonzero(is_new[1] | is_new[2]).astype(np.int32)
        _check(solver.changeColsBounds(len(at), at, lower[at], upper[at]))
        at = np.flatnonzero(is_new[4]).astype(np.int32)
        _check(solver.changeRowsBounds(len(at), at, row_lower[at], row_upper[at]))
        for entry in zip(
            *(each[is_new[5]].tolist() for each in (*self._varying, factors)), strict=True
        ):
            _check(solver.changeCoeff(*entry))

    def _numbers(self) -> _Numbers:
        if np.isnan(inputs := self._form.inputs()).any():
            raise SolveError("an input is NaN")  # HiGHS would take it as no limit, or as a cost
        limit = self._form.limit @ inputs
        lower, upper = np.full((2, self._matrix.shape[1]), [[-np.inf], [np.inf]])
        lower[self._integers], upper[self._integers] = 0.0, 1.0
        for tighten, bound, (rows, columns, factors) in zip(
            (np.maximum, np.minimum), (lower, upper), self._bounds, strict=True
        ):
            tighten.at(bound, columns, limit[rows] / factors)
        row_upper = limit[self._rows]
        row_lower = np.where(np.arange(len(row_upper)) < self._n_equalities, row_upper, -np.inf)
        factors = self._form.factors.by_input @ inputs if len(self._varying[0]) else inputs[:0]
        return self._form.cost @ inputs, lower, upper, row_lower, row_upper, factors

    def _load(
        self,
        cost: Floats,
        lower: Floats,
        upper: Floats,
        row_lower: Floats,
        row_upper: Floats,
        factors: Floats,
    ) -> highspy.Highs:
        matrix = self._matrix
        if len(factors):
            matrix = matrix.copy()
            matrix[self._varying] = factors
        solver = _loaded(matrix, cost, lower, upper, row_lower, row_upper)
        _Rows.of(*_stack([self._movable, *self._cuts], matrix.shape[1])).add_to(solver)
        return solver

    def _solution(self, solver: Any, bound: float) -> Solution:
        values = np.fromiter(solver.getSolution().col_value, np.float64, self._matrix.shape[1])
        return Solution(solver.getObjectiveValue(), bound, values, self._form.column_of)
