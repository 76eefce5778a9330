"""A dispatch in several futures that share what must be decided now, solved at every step."""

import os
from contextlib import suppress

import cvxpy as cp
import numpy as np

from microgym.baselines.dispatch import Dispatch
from microgym.baselines.form import Form, Solution, SolveError
from microgym.baselines.horizon import Horizon
from microgym.baselines.program import Program
from microgym.baselines.replicas import Replicas
from microgym.baselines.rolling import GAP, Rolling
from microgym.baselines.strata import Strata
from microgym.data.arrays import Flags, Floats
from microgym.data.clock import STEPS_PER_HOUR
from microgym.envs.view import View

_SLOTS = eval(os.environ.get("SL", "(12, 6, 3, 2, *[1] * 20)"))  # in each hour
_FIRM_HOURS = int(os.environ.get("F", 2))
_ACCURACY = float(os.environ.get("AC", 1)) * GAP
_MAX_NODES, _MOST_CUT_ROUNDS = 10, 10
_REFRESH_STEPS = int(os.environ.get("R", 4))


def _in_trunk(variable: cp.Variable, horizon: Horizon) -> Flags:
    """A variable has an entry for each hour, for each slot (perhaps several times over), or one."""
    if variable.size == horizon.n_hours:
        return np.arange(horizon.n_hours) < horizon.n_firm_hours
    return np.resize(horizon.hour == 0, variable.size) & (variable.size > 1)


class Branching(Rolling):
    """The futures share this step's set-points, this hour's calls and the firm commitment."""

    def __init__(self, view: View, n_futures: int, may_call: bool) -> None:
        self.dispatch = dispatch = Dispatch(
            view, Horizon(_SLOTS, _FIRM_HOURS), view.day_ahead, _ACCURACY
        )
        self._may_call, self._n_futures, self._solved = may_call, n_futures, (-1, None)
        variables = cp.Problem(cp.Minimize(dispatch.cost), dispatch.constraints).variables()
        trunk = [(each, _in_trunk(each, dispatch.horizon)) for each in variables]
        form = Form(dispatch.cost, dispatch.constraints, cp.HIGHS)
        self._replicas = Replicas(form, [], np.full(n_futures, 1 / n_futures), trunk)
        self._program = Program.of(self._replicas, drifts=True)

    def solve(self, view: View) -> Solution | None:
        """The first future's part of the answer."""
        if self._solved[0] != view.step:
            self._solved = view.step, None
            self._update(view)
            with suppress(SolveError):
                self._solved = view.step, self._replicas.part(self._settled(view), 0)
            self._replicas.turn_to(0)
        return self._solved[1]

    def stored_worth(self) -> Floats:
        """What a further kWh in each battery would save, as last solved."""
        slopes = self._replicas.summed(self._program.slopes())
        places = [self._replicas.place_of(each.carried_kwh) for each in self.dispatch.batteries]
        return -slopes[places]

    def _update(self, view: View) -> None:
        gone = view.step % STEPS_PER_HOUR
        if not gone or not hasattr(self, "strata"):
            self.strata = Strata(view, self._n_futures)
        futures = self.strata.around(view, STEPS_PER_HOUR - gone)
        for index in self._replicas.scenarios(range(1) if gone % _REFRESH_STEPS else None):
            self.dispatch.update(view, futures[index], self._may_call)
            for network in self.dispatch.networks if not gone else ():
                network.trust()

    def _settled(self, view: View) -> Solution:
        program, every, committed = self._program, range(self._n_futures), None
        solution = program.solve_linear()
        if view.step % STEPS_PER_HOUR == 0:
            if self.dispatch.networks:
                program.drop_slack_cuts(solution)
                for _ in range(2 if view.step else _MOST_CUT_ROUNDS):
                    if (
                        self._cut(program.solve_linear(), every).sum()
                        <= GAP * self.dispatch.typical_cost
                    ):
                        break
            solution = committed = program.solve(GAP * self.dispatch.typical_cost, _MAX_NODES)
        for _ in range(_MOST_CUT_ROUNDS if self.dispatch.networks else 0):
            if not self._cut(solution, range(1))[self.dispatch.horizon.now]:
                break
            solution = program.solve_linear(committed)
        else:
            solution = solution if committed is None else program.solve_linear(committed)
        return solution

    def _cut(self, solution: Solution, futures: range) -> Floats:
        """By slot, the mean of what the networks' costs were understated by."""
        understated = []
        for index in self._replicas.scenarios(futures):
            part = self._replicas.part(solution, index)
            understated.append(self.dispatch.correct(self._program, part, deter=True))
        return np.mean(understated, axis=0)
