"""A meter at each microgrid, so that one's surplus does not offset another's imports."""

import cvxpy as cp

from microgym.baselines.model.devices.base import PartModel
from microgym.baselines.model.horizon import Horizon
from microgym.baselines.solver.form import Input
from microgym.data.arrays import Floats


class Meters(PartModel):
    """The grid's model pays the selling price both ways. This adds the rest on each one's imports.

    It is the mean over equally likely errors of each net load, which by default are zero.
    """

    def __init__(self, horizon: Horizon, drawn_kw: list[cp.Expression], n_errors: int) -> None:
        super().__init__(horizon)
        self._price = Input(horizon.n_slots)
        self.errors_kw = [[Input(horizon.n_slots) for _ in range(n_errors)] for _ in drawn_kw]
        for own_kw, errors_kw in zip(drawn_kw, self.errors_kw, strict=True):
            for error_kw in errors_kw:
                import_kw = cp.Variable(horizon.n_slots)
                self.constraints += [import_kw >= 0, import_kw >= own_kw + error_kw]
                self.cost += self._price @ import_kw / n_errors

    def update(self, spread: Floats) -> None:
        """Set how much more an import costs than an export earns, in each slot."""
        self._price.set(spread * self.horizon.hours)
