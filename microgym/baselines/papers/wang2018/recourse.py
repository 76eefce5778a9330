"""Eq. 29 of Wang 2018: one commitment, and a dispatch for each scenario, at the least mean cost.

It has no weight on risk. A scenario could meet that only by wasting money once it proves cheap.
"""

from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from microgym.baselines.model.devices.base import PartModel
from microgym.baselines.model.dispatch import Dispatch
from microgym.baselines.model.horizon import Horizon
from microgym.baselines.mpc.decomposition import Decomposition, first_stage
from microgym.baselines.mpc.rolling import GAP, HOURLY_SLOTS, with_networks
from microgym.baselines.papers.wang2018.scenario_costs import Scenarios
from microgym.baselines.solver.form import Input, Solution
from microgym.baselines.solver.presolve import NO_LIMIT
from microgym.baselines.solver.program import Program
from microgym.data.arrays import Floats
from microgym.data.clock import STEPS_PER_HOUR
from microgym.envs.view import View

_LOSS_TOLERANCE_KWH = 0.1


class _Others(PartModel):
    """What the community must supply beside its own forecast: the others' trade, and the error."""

    def __init__(self, horizon: Horizon) -> None:
        super().__init__(horizon)
        self.demand_kw, self._prices = Input(24), (Input(24), Input(24))
        lost_kw, dumped_kw = self._power(NO_LIMIT), self._power(NO_LIMIT)
        self.injection_kw = lost_kw - dumped_kw - self.demand_kw
        self.cost += self._prices[0] @ lost_kw + self._prices[1] @ dumped_kw

    def update(self, demand_kw: Floats, lost_price: Floats, dump_price: Floats) -> None:
        """Set the demand, and the prices of what cannot be balanced."""
        self.demand_kw.set(demand_kw)
        self._prices[0].set(lost_price)
        self._prices[1].set(dump_price)


class Recourse(NamedTuple):
    """The dispatch of the mean scenario, under the decisions that all share."""

    dispatch: Dispatch
    others: PartModel
    solution: Solution


class _Community:
    """The community's dispatch, which can be set to any scenario."""

    def __init__(self, view: View, others_kw: Floats) -> None:
        self._view, self._others_kw, horizon = view, others_kw, Horizon(HOURLY_SLOTS)
        self.others = _Others(horizon)
        self.dispatch = Dispatch(view, horizon, view.day_ahead, GAP, plans=True, trade=self.others)

    def decisions(self) -> list[cp.Variable]:
        """What all scenarios share."""
        choices = [each.variable for each in self.dispatch.horizon.choices]
        return [*first_stage(self.dispatch), *choices]

    def turn_to(self, error_kw: Floats, buy: Floats, sell: Floats) -> None:
        """Expect these hourly errors and prices."""
        view, system, grid = self._view, self._view.system, self._view.system.grid
        prices = {"buy_price": buy, "sell_price": sell}
        by_step = {name: hourly.repeat(STEPS_PER_HOUR) for name, hourly in prices.items()}
        self.dispatch.update(view, replace(view.forecast, **by_step))
        fee = grid.deviation_price(buy) if grid else 0 * buy
        lost = np.maximum(system.dearest_loss, buy + fee)
        self.others.update(
            self._others_kw + error_kw,
            lost,
            np.maximum(system.spill_cost, fee - np.minimum(sell, buy)),
        )


def solve(view: View, others_kw: Floats, scenarios: Scenarios) -> Recourse:
    """`view` is the community's own, with the grid. `others_kw` is what the others buy of it."""
    each, usual = _Community(view, others_kw), _Community(view, others_kw)
    problem = Decomposition(each.dispatch, [], each.decisions(), scenarios.chance)
    series = np.array([scenarios.error_kw, scenarios.buy_price, scenarios.sell_price])
    for index in problem.scenarios():
        each.turn_to(*series[:, index])
    solution = problem.solve(_LOSS_TOLERANCE_KWH)
    usual.turn_to(*scenarios.chance @ series)
    dispatch, pairs = usual.dispatch, zip(usual.decisions(), each.decisions(), strict=True)
    held = [own == solution[chosen].round(9) for own, chosen in pairs]
    program = Program(dispatch.cost, dispatch.constraints + held)
    return Recourse(dispatch, usual.others, with_networks(dispatch, program, None))
