"""The decomposition of Fan 2018, section 4: a MILP and power flows in turn."""

from collections.abc import Iterable, Sequence

import cvxpy as cp
import numpy as np

from microgym.baselines.model.devices.base import PartModel
from microgym.baselines.model.dispatch import Dispatch
from microgym.baselines.solver.form import Form, Solution
from microgym.baselines.solver.program import Program
from microgym.baselines.solver.scenario_copies import ScenarioCopies
from microgym.data.arrays import Floats

_MAX_NODES = 20
_MOST_ROUNDS = 30  # with one commitment
_MOST_RELAXED_ROUNDS, _MOST_COMMITMENTS = 6, 2


def first_stage(dispatch: Dispatch) -> list[cp.Variable]:
    """The variables of a day's plan that all scenarios share, beside the integer ones."""
    return [variable for model in dispatch.models for variable in model.planned]


class Decomposition:
    """The master problem takes each scenario's losses as given, and a cut for each broken limit."""

    def __init__(
        self,
        dispatch: Dispatch,
        parts: Sequence[PartModel],
        shared: Iterable[cp.Variable],
        chance: Floats,
    ) -> None:
        self._dispatch, self._chance = dispatch, chance
        cost = dispatch.cost + sum(each.cost for each in parts)
        constraints = [*dispatch.constraints, *(row for each in parts for row in each.constraints)]
        shared = [*shared, *(each.variable for each in dispatch.horizon.choices)]
        self._copies = ScenarioCopies(Form(cost, constraints, cp.HIGHS), shared, chance)
        self._program = Program.of(self._copies)
        self.scenarios = self._copies.scenarios  # within which to update the models
        self.losses_kwh: list[float] = []  # expected, at the start and after each round
        self.has_settled = True

    def solve(self, tolerance_kwh: float, slack: float = 0.0) -> Solution:
        """The first scenario's part of the answer, once the expected losses change by no more.

        `slack` is a share of the typical cost, for `Program.solve`.
        """
        dispatch, program = self._dispatch, self._program
        gap = dispatch.accuracy * dispatch.typical_cost
        self.losses_kwh = [0.0]
        for _ in self.scenarios():
            for network in dispatch.networks:
                network.assume_losses(0.0)
        # Rounds with relaxed commitment are quick, and give the search its losses and most cuts.
        if dispatch.networks:
            for _ in range(_MOST_RELAXED_ROUNDS):
                solution = program.solve_linear()
                if len(self.losses_kwh) == 1:
                    program.drop_slack_cuts(solution)  # of earlier hours
                if self._feed_back(solution) <= gap:
                    break
        for _ in range(_MOST_COMMITMENTS):
            solution = committed = program.solve(gap, _MAX_NODES, slack * dispatch.typical_cost)
            if dispatch.networks:
                for _ in range(_MOST_ROUNDS):
                    is_secure = self._feed_back(solution) <= gap / 10
                    change_kwh = abs(self.losses_kwh[-1] - self.losses_kwh[-2])
                    self.has_settled = is_secure and change_kwh <= tolerance_kwh
                    if self.has_settled:
                        break
                    solution = program.solve_linear(committed)
            if solution.cost <= committed.cost + 10 * gap:
                break
        return self._copies.part(solution, 0)

    def _feed_back(self, solution: Solution) -> float:
        """The auxiliary problem. Returns the expected charges that the master had overlooked."""
        dispatch, hours = self._dispatch, self._dispatch.horizon.hours
        tolerance = dispatch.accuracy * dispatch.typical_cost / dispatch.horizon.n_hours / 10
        losses_kwh, overlooked = np.zeros((2, len(self._chance)))
        for index in self.scenarios():
            part = self._copies.part(solution, index)
            for network in dispatch.networks:
                losses_kw = network.true_flow(part).losses_kw
                overlooked[index] += hours @ network.cut(self._program, part, 0.0, tolerance)
                network.assume_losses(losses_kw)
                losses_kwh[index] += hours @ losses_kw
        self.losses_kwh.append(float(self._chance @ losses_kwh))
        return float(self._chance @ overlooked)
