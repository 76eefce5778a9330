"""The cvxpy model of a microgrid's trade with the others, and the price of that trade."""

import numpy as np

from microgym.baselines.model.devices.base import PartModel
from microgym.baselines.model.horizon import Horizon
from microgym.baselines.solver.form import Input, Solution
from microgym.data.arrays import Floats
from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.data.system.fields import by_hour
from microgym.envs.view import View


class TradeModel(PartModel):
    """What one microgrid buys from and sells to the others in each slot."""

    def __init__(self, horizon: Horizon, limit_kw: float, has_square: bool = False) -> None:
        super().__init__(horizon)
        self.limit_kw = limit_kw
        self._most_bought_kw, self._most_sold_kw = Input(horizon.n_slots), Input(horizon.n_slots)
        self._buy, self._sell = Input(horizon.n_slots), Input(horizon.n_slots)
        self._bought_kw = self._power(self._most_bought_kw)
        self._sold_kw = self._power(self._most_sold_kw)
        self.injection_kw = self._bought_kw - self._sold_kw
        self.cost += self._buy @ self._bought_kw - self._sell @ self._sold_kw
        self._charge_square(float(has_square), self._bought_kw + self._sold_kw, limit_kw)

    def limit(self, most_bought_kw: Floats | float, most_sold_kw: Floats | float) -> None:
        """Set the limits of trade. Call it after the horizon has moved."""
        self._most_bought_kw.set(self.horizon.active.numbers * most_bought_kw)
        self._most_sold_kw.set(self.horizon.active.numbers * most_sold_kw)

    def price(self, buy: Floats, sell: Floats, square: Floats | float = 0.0) -> None:
        """Set the prices per kWh, and that of the trade's square per kW² h."""
        self._buy.set(self.horizon.hours * buy)
        self._sell.set(self.horizon.hours * sell)
        for each in self.squares:
            each.reprice(square)

    def net_sold_kw(self, solution: Solution) -> Floats:
        """Sales less purchases in each slot."""
        return solution[self._sold_kw] - solution[self._bought_kw]


def trade_prices(view: View) -> Floats:
    """What microgrids expect to pay each other per kWh, over the steps of the forecast.

    An island that states no price trades at the mean cost of its generators and curtailment.
    """
    system, layout, forecast = view.system, view.layout, view.forecast
    steps = view.step + np.arange(len(forecast.buy_price))
    if system.trade_price is not None:
        return by_hour(system.trade_price)[steps % STEPS_PER_DAY // STEPS_PER_HOUR]
    if system.grid:
        return (forecast.buy_price + forecast.sell_price) / 2
    costs = [unit.full_load_cost for unit in layout.generators]
    costs += [load.curtail_cost for load in layout.loads if load.max_curtail_share]
    return np.full(len(steps), np.mean(costs) if any(costs) else system.unserved_cost / 10)
