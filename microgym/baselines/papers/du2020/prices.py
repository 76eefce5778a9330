"""An extension of Du 2020: rounds in which the operator announces prices, by exchange ADMM.

It follows Boyd et al. 2011, section 7.3. The microgrids still tell only what they would trade.
"""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from microgym.baselines.model.devices.base import PartModel
from microgym.baselines.model.trade import TradeModel
from microgym.baselines.papers.du2020.allocation import Allocation
from microgym.baselines.solver.form import Input
from microgym.data.arrays import Floats

_CURVED_SHARE = 0.25  # of the limit; tangents are few, and are needed near the proposal


class Nearness(PartModel):
    """What it costs a microgrid to offer another trade than the operator proposes."""

    def __init__(self, trade: TradeModel) -> None:
        super().__init__(trade.horizon)
        self._proposed_kw = Input(trade.horizon.n_slots)
        distance_kw = cp.Variable(trade.horizon.n_slots)
        beyond_kw = -trade.injection_kw - self._proposed_kw
        self.constraints += [distance_kw >= beyond_kw, distance_kw >= -beyond_kw]
        self._charge_square(1.0, distance_kw, _CURVED_SHARE * trade.limit_kw)

    def pull(self, proposed_kw: Floats | float, penalty: float) -> None:
        """Charge half the `penalty` on the square of the distance from this sale."""
        self._proposed_kw.set(proposed_kw)
        for each in self.squares:
            each.reprice(penalty / 2)


class PriceRounds:
    """One episode's prices and proposed sales, (microgrids, hours)."""

    def __init__(self, operator: Allocation, base_kw: Floats, price: Floats) -> None:
        """`base_kw` is each microgrid's unit of trade, whose inverse weighs it for `operator`."""
        self._operator, self._penalty = operator, (np.abs(price).mean() or 1.0) / base_kw[:, None]
        self._price = np.tile(price, (len(base_kw), 1))
        self._sold_kw = np.zeros_like(self._price)

    def run(
        self, offer: Callable[[int, Floats, Floats, float], Floats], limit_kw: Floats, n_rounds: int
    ) -> Floats:
        """The sales proposed after these rounds. The next hour goes on from them.

        `offer` takes a microgrid's place, its prices, its proposed sales and its penalty.
        """
        for _ in range(n_rounds):
            terms = zip(self._price, self._sold_kw, self._penalty[:, 0], strict=True)
            offered_kw = np.array([offer(place, *own) for place, own in enumerate(terms)])
            self._operator.open(offered_kw - self._price / self._penalty, *np.zeros((2, 24)))
            self._sold_kw = self._operator.solve(-limit_kw, limit_kw, limit_kw)
            self._price = self._price - self._penalty * (offered_kw - self._sold_kw)
        sold_kw = self._sold_kw
        self._price, self._sold_kw = np.roll([self._price, sold_kw], -1, axis=-1)
        return sold_kw
