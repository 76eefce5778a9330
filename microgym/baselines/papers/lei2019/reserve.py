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

_TIE_LEVELS = np.linspace(0.0, 1.0, 61)


class Allocator:
    """Allocates one day's reserve.

    Ports are in the `Dispatcher`'s order: the holders first, the tie line last.
    """

    def __init__(self, schedule: Schedule, parameters: LeiParameters) -> None:
        self._schedule, self._parameters = schedule, parameters
        n_levels = parameters.n_levels if isinstance(parameters, BilayerParameters) else 0
        self._levels = np.linspace(0.0, 1.0, n_levels + 1)

    def bands_kw(
        self, view: View, sd_kw: Floats, power_kw: Floats, room_kw: Floats, prices: Floats
    ) -> Floats:
        """The units' reserve within its bounds, and the tie line's band, as (ways, ports)."""
        schedule, step, bands_kw = self._schedule, view.step % STEPS_PER_DAY, np.zeros_like(room_kw)
        tolerated_kw = thresholds_kw(schedule.pools, view.forecast, self._parameters)[..., 0]
        risk_prices = max(schedule.cheapest_loss, view.buy_price), view.system.spill_cost
        for side, (way, risk_price) in enumerate(zip(WAYS, risk_prices, strict=True)):
            for pool, own in enumerate(schedule.holders):
                own_kw = room_kw[side, own]
                own_prices = prices[side, own]
                rates = schedule.rates[own]
                risk = Risk.of(way, sd_kw[pool], rates, power_kw[own, None], own_kw[:, None])
                upper_kw = min(schedule.upper_kw[side, pool, step], own_kw.sum())
                lower_kw = min(schedule.lower_kw[side, pool, step], upper_kw)
                levels_kw = lower_kw + self._levels * (upper_kw - lower_kw)
                shares_kw, left_kw = fill(levels_kw, own_kw, own_prices), risk.left_kw(levels_kw)
                costs = shares_kw @ own_prices + risk_price * left_kw
                level = approximate(left_kw, tolerated_kw[side, pool], costs)
                bands_kw[side, own] = shares_kw[level]
                if pool == 0 and room_kw[side, -1]:
                    ties_kw = _TIE_LEVELS * min(room_kw[side, -1], risk.worst_kw()[0])
                    left_kw = risk.left_kw(levels_kw[level], ties_kw)
                    costs = prices[side, -1] * ties_kw + risk_price * left_kw
                    bands_kw[side, -1] = ties_kw[approximate(left_kw, tolerated_kw[side, 0], costs)]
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
            rule[name] = Balancing(*map(Response, ranks[:, port].tolist(), own_kw, own_kw))
        return rule
