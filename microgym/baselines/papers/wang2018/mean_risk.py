"""Least mean plus some standard deviations of cost, with commitment, on a linear solver.

The standard deviation is the least norm of the costs' distances from any centre. Tangent planes
hold that cone from below. A scenario's cost is convex in the plan but not linear, and a solver
would waste money in cheap scenarios to narrow the spread. So a distance below the centre is taken
from the planes that touch the last plan, which can only overstate it, and the problem is solved
again until they are right at its answer. That is the optimum where costs are linear, and may stop
short of it elsewhere.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from microgym.baselines.model.devices.load import LoadModel
from microgym.baselines.model.dispatch import Dispatch
from microgym.baselines.mpc.rolling import GAP, commit, with_networks
from microgym.baselines.papers.wang2018.scenario_costs import ScenarioCosts, mean_and_sd
from microgym.baselines.solver.form import Input, Solution
from microgym.baselines.solver.program import Program
from microgym.data.arrays import Floats

_FIRST_TANGENTS = (0.25, 0.5, 0.75, 1.0, 1.3, 1.7, 2.2, 3.0)  # in standard deviations
_MOST_SEARCHES, _MOST_ROUNDS = 3, 60
_SEARCH_ABOVE = 10  # tolerances


@dataclass(frozen=True)
class _Hedge:
    """A solution with its true mean-risk objective."""

    solution: Solution
    objective: float


class MeanRisk:
    """Eq. 26 of Wang 2018. One schedule serves all scenarios."""

    def __init__(
        self,
        dispatch: Dispatch,
        bought_kw: cp.Expression,
        others_kw: Floats,
        scenario_costs: ScenarioCosts,
    ) -> None:
        """On the forecast, the grid gives `bought_kw` to the dispatch and `others_kw` to others."""
        self._dispatch, self._scenario_costs = dispatch, scenario_costs
        self._tolerance, n_scenarios = GAP * dispatch.typical_cost, len(scenario_costs.chance)
        self._import_kw, self._nomination_kw = cp.Variable(24), cp.Variable(24)
        hour_costs = cp.Variable(24 * n_scenarios)
        each_hour = sparse.vstack([sparse.eye_array(24)] * n_scenarios, format="csr")
        costs = sparse.kron(sparse.eye_array(n_scenarios), np.ones((1, 24))) @ hour_costs
        constraints = [
            *dispatch.constraints,
            self._import_kw == bought_kw + others_kw,
            self._nomination_kw >= -scenario_costs.export_kw,
            self._nomination_kw <= scenario_costs.import_kw,
        ]
        if scenario_costs.has_fee:
            # A free nomination would be false on purpose, so that its fee offsets good luck.
            beyond_kw = others_kw - scenario_costs.within_limits(others_kw)
            constraints += [
                self._import_kw - self._nomination_kw >= np.minimum(beyond_kw, 0),
                self._import_kw - self._nomination_kw <= np.maximum(beyond_kw, 0),
            ]
        for by_import, by_nomination, constant in scenario_costs.planes.reshape(
            -1, 3, hour_costs.size
        ):
            constraints.append(
                hour_costs
                >= cp.multiply(by_import, each_hour @ self._import_kw)
                + cp.multiply(by_nomination, each_hour @ self._nomination_kw)
                + constant
            )
        # The cone in pieces: the parts add up to the SD, and each is at least distance² / SD.
        self._centre, self._weight = cp.Variable(1), Input(1)
        distances, parts, sd = (cp.Variable(n_scenarios) for _ in range(3))
        self._distances, self._parts, self._sd = distances, parts, sd
        self._root_chance = np.sqrt(scenario_costs.chance)
        constraints += [
            distances >= cp.multiply(self._root_chance, costs - self._centre),
            distances >= 0,
            parts >= 0,
            sd[0] == cp.sum(parts),
            *([sd[1:] == sd[0]] if n_scenarios > 1 else []),
        ]
        for score in _FIRST_TANGENTS:
            ratio = np.minimum(score * self._root_chance, 1.0)
            constraints.append(
                parts >= cp.multiply(2 * ratio, distances) - cp.multiply(ratio**2, sd)
            )
        # Shedding narrows the spread too. At this price it is never planned for that alone.
        self._shedding = np.ptp(scenario_costs.planes[:, 0]) * cp.sum(
            [cp.Constant(0.0), *(cp.sum(load.unserved_kw) for load in dispatch.of(LoadModel))]
        )
        risk = sd[:1] + self._shedding
        objective = dispatch.cost + scenario_costs.chance @ costs + self._weight @ risk
        self._program = Program(objective, constraints)
        self._touch(np.zeros(24), np.zeros(24))

    def solve(self, risk_weight: float) -> Solution:
        """Minimise the mean cost plus `risk_weight` standard deviations."""
        dispatch, program = self._dispatch, self._program
        self._weight.set(0.0)
        if not risk_weight:
            return commit(dispatch, program)
        neutral = with_networks(dispatch, program, None)
        self._touch(neutral[self._import_kw], neutral[self._nomination_kw])
        self._weight.set(risk_weight)
        self._descend(None)
        hedges = []
        for _ in range(_MOST_SEARCHES):
            committed = commit(dispatch, program)
            hedges.append(self._descend(committed))
            if abs(hedges[-1].objective - committed.cost) <= _SEARCH_ABOVE * self._tolerance:
                break
        return min(hedges, key=lambda hedge: hedge.objective).solution

    def _descend(self, integers_from: Solution | None) -> _Hedge:
        """Move the planes and add tangents, until the problem's objective is the true one."""
        hedges = []
        for _ in range(_MOST_ROUNDS):
            solution = with_networks(self._dispatch, self._program, integers_from)
            hedges.append(self._judge(solution))
            distances = solution[self._distances]
            norm, weight = np.linalg.norm(distances), self._weight.numbers[0]
            understated = weight * (norm - solution[self._sd][0])
            overstated = solution.cost + understated - hedges[-1].objective
            if max(understated, overstated) <= self._tolerance / 10:
                break
            ratio, ones = distances / (norm + 1e-300), np.ones(len(distances))
            terms = [(self._parts, ones), (self._distances, -2 * ratio), (self._sd, ratio**2)]
            self._program.add_cuts(np.arange(len(ratio)), terms, 0 * ones)
            if overstated > self._tolerance / 10:
                self._touch(solution[self._import_kw], solution[self._nomination_kw])
        return min(hedges, key=lambda hedge: hedge.objective)

    def _touch(self, import_kw: Floats, nomination_kw: Floats) -> None:
        """Take the distances below the centre from the planes that touch this plan."""
        by_import, by_nomination, constant = self._scenario_costs.touching(import_kw, nomination_kw)
        terms = [
            (self._distances, np.diag(1 / self._root_chance)),
            (self._centre, -np.ones((len(constant), 1))),
            (self._import_kw, by_import),
            (self._nomination_kw, by_nomination),
        ]
        self._program.set_rows(terms, -constant.sum(axis=1))

    def _judge(self, solution: Solution) -> _Hedge:
        costs = self._scenario_costs.costs(solution[self._import_kw], solution[self._nomination_kw])
        mean, sd = mean_and_sd(costs, self._scenario_costs.chance)
        own_cost = float(solution.evaluate(self._dispatch.cost))
        risk = sd + float(solution.evaluate(self._shedding))
        return _Hedge(solution, own_cost + mean + self._weight.numbers[0] * risk)
