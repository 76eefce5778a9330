"""The reserve of one step in Lei 2019's dispatch layer (eqs. 28 to 35), as a balancing rule."""

import numpy as np

from microgym.baselines.papers.lei2019.parameters import BilayerParameters, LeiParameters
from microgym.baselines.papers.lei2019.problems import approximate, fill
from microgym.baselines.papers.lei2019.reserve_need import Risk
from microgym.baselines.papers.lei2019.schedule import WAYS, Schedule, thresholds_kw
from microgym.data.arrays import Floats
from microgym.data.clock import STEPS_PER_DAY
from microgym.envs.plan import Balancing, Response
from microgym.envs.view import View


def loss_price(view: View) -> float:
    """Eqs. 30 and 31: the loads share a loss as they do its threshold, in proportion to size."""
    prices = [view.system.cost_of_losing(load) for load in view.layout.loads]
    load_kw = view.forecast.load_kw[:, 0]
    return float(load_kw @ prices / load_kw.sum()) if load_kw.any() else view.system.unserved_cost


class Allocator:
    """Allocates one day's reserve.

    Ports are in the `Dispatcher`'s order: the holders first, the tie line last.
    """

    def __init__(self, schedule: Schedule, parameters: LeiParameters) -> None:
        self._schedule, self._parameters = schedule, parameters
        n_levels = parameters.n_levels if isinstance(parameters, BilayerParameters) else 0
        self._levels = np.linspace(0.0, 1.0, n_levels + 1)

    def reserve_kw(
        self, view: View, gap_kw: Floats, sd_kw: Floats, room_kw: Floats, prices: Floats
    ) -> Floats:
        """The reserve (ways, pools) for each pool's shortage `gap_kw`, which has an error.

        The tie line takes what the reserve leaves, so only a gap beyond its room too is a risk.
        """
        schedule, step = self._schedule, view.step % STEPS_PER_DAY
        tolerated_kw = thresholds_kw(schedule.pools, view.forecast, self._parameters)[..., 0]
        risk_prices = max(loss_price(view), view.buy_price), view.system.spill_cost
        reserve_kw = np.empty(tolerated_kw.shape)
        is_unscheduled = np.zeros(room_kw.shape[1])  # one that runs all the same adds its room
        is_unscheduled[: len(schedule.on)] = ~schedule.on[:, view.hour]
        for side, (way, risk_price) in enumerate(zip(WAYS, risk_prices, strict=True)):
            for pool, own in enumerate(schedule.holders):
                own_kw, own_prices = room_kw[side, own], prices[side, own]
                added_kw = own_kw @ is_unscheduled[own]
                upper_kw = min(schedule.upper_kw[side, pool, step] + added_kw, own_kw.sum())
                lower_kw = min(schedule.lower_kw[side, pool, step], upper_kw)
                levels_kw = lower_kw + self._levels * (upper_kw - lower_kw)
                risk = Risk.around(way * gap_kw[pool], sd_kw[pool])
                costs = fill(levels_kw, own_kw, own_prices) @ own_prices
                costs += risk_price * risk.left_kw(levels_kw + room_kw[side, -1] * (pool == 0))
                level = approximate(risk.left_kw(levels_kw), tolerated_kw[side, pool], costs)
                reserve_kw[side, pool] = levels_kw[level]
        return reserve_kw

    def bands_kw(self, unused_kw: Floats, room_kw: Floats, prices: Floats) -> Floats:
        """The unused reserve (ways, pools) as bands (ways, ports). The tie line has none."""
        bands_kw = np.full(room_kw.shape, np.inf)
        for side, pool in np.ndindex(unused_kw.shape):
            own = self._schedule.holders[pool]
            total_kw = unused_kw[side, pool, None]
            bands_kw[side, own] = fill(total_kw, room_kw[side, own], prices[side, own])[0]
        return bands_kw

    def rule(self, view: View, bands_kw: Floats, prices: Floats) -> dict[str, Balancing]:
        """The cheapest reserve goes first, then the tie line, and then any curtailment."""
        names, n_holders = [unit.name for unit in self._schedule.units], len(self._schedule.rates)
        ports = {name: port for port, name in enumerate(names[:n_holders])}
        ports |= {"grid": -1} if view.system.grid else {}
        ranks = (prices[:, :n_holders, None] < prices[:, None]).sum(axis=1)
        ranks[:, -1] = n_holders
        last = Response(n_holders + 1)
        rule = dict.fromkeys(names[n_holders:], Balancing(last, last))
        for name, port in ports.items():
            own_kw = bands_kw[:, port].tolist()
            shares = own_kw if name != "grid" else [1.0, 1.0]
            rule[name] = Balancing(*map(Response, ranks[:, port].tolist(), shares, own_kw))
        return rule
