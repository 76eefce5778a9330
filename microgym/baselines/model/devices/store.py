"""The level of a battery or a heat store in the cvxpy models."""

import cvxpy as cp
import numpy as np

from microgym.baselines.model.horizon import Horizon, delay
from microgym.baselines.solver.form import Input
from microgym.data.system.devices.store import Store


class StoreLevel:
    """The energy at the end of each slot, which leaks, and is settled after the last."""

    def __init__(self, store: Store, horizon: Horizon, gain_kw: cp.Expression) -> None:
        self._store, self._horizon = store, horizon
        self.stored_kwh, self.carried_kwh = cp.Variable(horizon.n_slots), Input(horizon.n_slots)
        self.before_kwh = delay(horizon.n_slots) @ self.stored_kwh + self.carried_kwh
        after_kwh = self.unleaked_kwh = self.before_kwh + cp.multiply(horizon.hours, gain_kw)
        self._lost_shares = 1 - (1 - store.leak) ** horizon.steps
        self._spared_kwh = Input(horizon.n_slots)  # so that nothing leaks in inactive slots
        if store.leak:
            lost_kwh = cp.multiply(self._lost_shares, after_kwh - store.min_kwh)
            after_kwh += self._spared_kwh - lost_kwh
        lack_kwh, spare_kwh = cp.Variable(1), cp.Variable(1)
        self.course = [
            self.stored_kwh == after_kwh,
            self.stored_kwh >= store.min_kwh,
            self.stored_kwh <= store.max_kwh,
        ]
        self.end = [
            self.stored_kwh[-1:] == store.initial_kwh + spare_kwh - lack_kwh,
            lack_kwh >= 0,
            spare_kwh >= 0,
        ]
        self.settlement = store.deficit_cost * lack_kwh[0] - store.surplus_value * spare_kwh[0]

    def start_from(self, stored_kwh: float) -> None:
        """Set its inputs for the next solve."""
        horizon, store, self.carried_kwh.numbers[0] = self._horizon, self._store, stored_kwh
        held_kwh = np.where(np.arange(horizon.n_slots) < horizon.now, stored_kwh, store.initial_kwh)
        is_inactive = 1 - horizon.active.numbers
        self._spared_kwh.set(is_inactive * self._lost_shares * (held_kwh - store.min_kwh))
