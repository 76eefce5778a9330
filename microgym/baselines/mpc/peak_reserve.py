"""Energy that an MPC keeps stored, so that a forecast error need not raise the peak charge."""

import cvxpy as cp

from microgym.baselines.model.dispatch import Dispatch
from microgym.baselines.solver.form import Input
from microgym.data.clock import STEPS_PER_HOUR
from microgym.envs.view import View

# The error that it guards against: no wind or sun, and a load well above its forecast's highest.
_HOURS, _LOAD_FACTOR = 3.0, 1.5
_CHANCE_A_DAY = 0.15
_MOST_SHARE = 0.5  # of the storage, whose rest is free to trade


class PeakReserve:
    """A floor under the stored energy, with a price on any lack. It joins a dispatch."""

    def __init__(self, dispatch: Dispatch) -> None:
        assert dispatch.grid and dispatch.grid.peak
        self._horizon = horizon = dispatch.horizon
        self._floor_kwh, self._price = Input(horizon.n_slots), Input(horizon.n_slots)
        stored_kwh, most_kwh = zip(*(e for own in dispatch.models for e in own.stores), strict=True)
        self._most_kwh = _MOST_SHARE * sum(most_kwh)
        # What a higher peak could have charged does not count: that would cause what it insures.
        raised_kw = horizon.throughout @ cp.cumsum(dispatch.grid.peak.rise_kw)
        raised_kwh = cp.multiply(horizon.middle_step / STEPS_PER_HOUR, raised_kw)
        lack_kwh = cp.Variable(horizon.n_slots)
        dispatch.constraints += [
            lack_kwh >= 0,
            lack_kwh + cp.sum(list(stored_kwh)) - raised_kwh >= self._floor_kwh,
        ]
        dispatch.cost += self._price @ lack_kwh

    @staticmethod
    def is_of_use(dispatch: Dispatch, view: View) -> bool:
        """With a peak charge and storage, but no cars: those that can wait are such a reserve."""
        has_store = any(model.stores for model in dispatch.models)
        return bool(dispatch.grid and dispatch.grid.peak and has_store and not view.layout.chargers)

    def update(self, view: View) -> None:
        """After the dispatch's own update: size the floor by the peak so far."""
        assert view.terms
        highest_kw = _LOAD_FACTOR * view.forecast.load_kw.sum(axis=0).max()
        self._floor_kwh.set(min(_HOURS * (highest_kw - view.devices.peak_kw), self._most_kwh))
        chances = _CHANCE_A_DAY / 24 * self._horizon.hours * self._horizon.active.numbers
        self._price.set(chances * view.terms.peak_price[0] / _HOURS)
