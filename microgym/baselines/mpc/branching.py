"""A dispatch whose first hour is one forecast, and which then branches into several scenarios."""

import cvxpy as cp
import numpy as np

from microgym.baselines.model.dispatch import Dispatch
from microgym.baselines.mpc.holding import Holding
from microgym.baselines.mpc.parameters import MpcParameters
from microgym.baselines.mpc.rolling import GAP
from microgym.baselines.mpc.stratified import StratifiedScenarios
from microgym.baselines.solver.form import Form, Solution
from microgym.baselines.solver.program import Program
from microgym.baselines.solver.scenario_copies import ScenarioCopies
from microgym.data.arrays import Flags, Floats
from microgym.data.clock import STEPS_PER_HOUR
from microgym.envs.view import View

# Steps between updates of all scenarios but the first. Each update costs the solver many pivots.
_REFRESH_STEPS = 4
# Errors after this hour are in the scenarios. But each foresees its own peak, and would charge only
# just in time, so there the reserve reaches as far as a battery takes to fill.
_PEAK_ERROR_HOURS = 4
_MAX_NODES, _MOST_CUT_ROUNDS, _BRANCH_CUT_ROUNDS = 10, 10, 2


class Branching(Holding):
    """The scenarios share the rest of this hour, and the commitment of this hour and the next."""

    _slots = (12, 4, 2, 2, *[1] * 20)

    def __init__(self, view: View, n_scenarios: int, may_call: bool, reserve: float) -> None:
        has_peak = view.system.grid and view.system.grid.peak_cost
        self._n_error_hours = _PEAK_ERROR_HOURS if has_peak else 1
        super().__init__(view, may_call, MpcParameters(reserve=reserve))
        self._n_scenarios, self._hour, self._news = n_scenarios, -1, list[object]()
        self._program = self._compile()

    def _compile(self) -> Program:
        cost, constraints = self._problem()
        variables = cp.Problem(cp.Minimize(cost), constraints).variables()
        trunk = [(each, _in_trunk(each, self.dispatch)) for each in variables]
        chances = np.full(self._n_scenarios, 1 / self._n_scenarios)
        self._copies = ScenarioCopies(Form(cost, constraints, cp.HIGHS), [], chances, trunk)
        return Program.of(self._copies, drifts=True)

    def _solve(self, view: View) -> Solution:
        """The first scenario's part of the answer."""
        try:
            return self._copies.part(self._settled(view), 0)
        finally:
            self._copies.turn_to(0)

    def _update(self, view: View) -> None:
        hour, gone = divmod(view.step, STEPS_PER_HOUR)
        if is_new := hour != self._hour:
            self._hour, self._stratified = hour, StratifiedScenarios(view, self._n_scenarios)
        if has_joined := self._reserves.size(view):
            self._program = self._compile()
        scenarios = self._stratified.around(view, STEPS_PER_HOUR - gone)
        # A scenario with older news would contradict the shared steps.
        before, self._news = self._news, self._news_of(view)
        updates_all = is_new or has_joined or gone % _REFRESH_STEPS == 0 or self._news != before
        updates_all |= bool(self.dispatch.grid and self.dispatch.grid.ramps)  # on this hour's mean
        for index in self._copies.scenarios(None if updates_all else range(1)):
            self.dispatch.update(view, scenarios[index], self._may_call)
            self._reserves.update(view)
            for network in self.dispatch.networks if is_new else ():
                network.trust()

    def _settled(self, view: View) -> Solution:
        """With integer commitment where it can change, and this step's losses and charges right."""
        dispatch, program, committed = self.dispatch, self._program, None
        solution, gap = program.solve_linear(), GAP * dispatch.typical_cost
        if self._commits(view):
            if dispatch.networks and view.step % STEPS_PER_HOUR == 0:
                program.drop_slack_cuts(solution)
                for _ in range(_BRANCH_CUT_ROUNDS if view.step else _MOST_CUT_ROUNDS):
                    if self._cut(program.solve_linear(), self._n_scenarios).sum() <= gap:
                        break
            solution = committed = program.solve(gap, _MAX_NODES)
            solution = program.solve_linear(committed)  # for its duals
        if dispatch.networks:
            for _ in range(_MOST_CUT_ROUNDS):
                if not self._cut(solution, 1)[dispatch.horizon.now]:
                    break
                solution = program.solve_linear(committed)
        return solution

    def _cut(self, solution: Solution, n_scenarios: int) -> Floats:
        """Add cuts in the first scenarios. Returns the network costs that each slot had missed."""
        understated = np.zeros(self.dispatch.horizon.n_slots)
        for index in self._copies.scenarios(range(n_scenarios)):
            part = self._copies.part(solution, index)
            understated += self.dispatch.correct(self._program, part, deter=True) / n_scenarios
        return understated


def _in_trunk(variable: cp.Variable, dispatch: Dispatch) -> Flags:
    """A variable has an entry for each hour, for each slot (perhaps several times over), or one."""
    horizon, grid = dispatch.horizon, dispatch.grid
    is_choice = any(variable is each.variable for each in horizon.choices)
    if variable.size == horizon.n_hours:
        charges = filter(None, (*grid.peaks, grid.ramps) if grid else ())
        is_charge = any(variable is each for own in charges for each in own.hourly)  # as its slots
        is_firm = is_choice or (horizon.n_slots > horizon.n_hours and not is_charge)
        return np.arange(horizon.n_hours) < (horizon.n_firm_hours if is_firm else 1)
    if is_choice:
        return np.asarray(horizon.hour < horizon.n_firm_hours)
    return np.resize((horizon.hour == 0) & (variable.size > 1), variable.size)
