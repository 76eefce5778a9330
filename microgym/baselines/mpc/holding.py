"""A rolling dispatch that holds reserves, and ranks the devices that take its errors."""

import math

import cvxpy as cp
import numpy as np

from microgym.baselines.mpc.cheapest_first import ranks_by_cost
from microgym.baselines.mpc.parameters import MpcParameters
from microgym.baselines.mpc.reserves.sizing import Reserves
from microgym.baselines.mpc.rolling import Rolling, with_networks
from microgym.baselines.mpc.sharing import Sharing
from microgym.baselines.solver.form import Solution
from microgym.baselines.solver.program import Program
from microgym.data.arrays import Floats
from microgym.data.clock import STEPS_PER_HOUR
from microgym.envs.kernel.sharing import NOTHING_KW
from microgym.envs.view import View


class Holding(Rolling):
    """It is compiled anew whenever a reserve joins."""

    _n_error_hours = 24  # in which errors are priced
    _n_meter_errors = 3

    def __init__(self, view: View, may_call: bool, parameters: MpcParameters) -> None:
        n_held = view.system.decision_steps
        most_slots = STEPS_PER_HOUR // n_held
        self._slots = tuple(min(n, most_slots) for n in self._slots[: parameters.horizon_hours])
        super().__init__(view, may_call, math.lcm(parameters.solve_every, n_held))
        terms = parameters.reserve, self._every, sum(self._slots[: self._n_error_hours])
        self._reserves = Reserves(view.layout, self.dispatch, *terms)
        self._sharing = Sharing(self.dispatch)

    def ranks(self, view: View) -> dict[str, tuple[int, int]] | None:
        """The balancing rule that takes a typical error at least cost, unless the solver failed."""
        if not (setpoints := self.setpoints(view)):
            return None
        error_kw = max(self._reserves.error_kw[0] / len(view.layout.roots) ** 0.5, 1e-3)
        now, grid = self._slot_of(view), self.dispatch.grid
        values, is_at_peak = self.marginal_values(now), self._is_at_peak(view)
        ranks = ranks_by_cost(view, setpoints, values, error_kw, is_at_peak)
        self._sharing.join(ranks, values)
        if grid and not (is_at_peak or grid.grid.charges_deviation):
            # Where its price is the marginal one, whatever looks cheaper is held by a ramp.
            import_kw = view.nomination_kw[view.hour] + setpoints["grid.power"]
            room_kw = [each.numbers[now] for each in grid.limits_kw] - np.array([1, -1]) * import_kw
            has_one_price = view.sell_price == view.buy_price or abs(import_kw) > error_kw
            if has_one_price and room_kw.min() > NOTHING_KW:
                ranks["grid"] = -1, -1
        return ranks

    def marginal_values(self, slot: int) -> Floats:
        """What a further kWh in each store would save in a slot, as last solved."""
        carried_kwh = [
            each.carried_kwh for each in self.dispatch.models if each.carried_kwh is not None
        ]
        return -self._program.slopes(carried_kwh, slot)

    def _is_at_peak(self, view: View) -> bool:
        """Whether a large error, if the grid took it, would raise the peak charge."""
        grid, solution = self.dispatch.grid, self.solve(view)
        if not (grid and grid.peaks and solution):
            return False
        import_kw = max(grid.power_kw(solution)[self._slot_of(view)], grid.block_kw(solution))
        return bool(import_kw + self._reserves.error_kw[-1] >= view.devices.peak_kw)

    def _problem(self) -> tuple[cp.Expression, list[cp.Constraint]]:
        dispatch, parts = self.dispatch, [self._sharing, *self._reserves.parts.values()]
        constraints = dispatch.constraints + [row for each in parts for row in each.constraints]
        return sum((each.cost for each in parts), dispatch.cost), constraints

    def _compile(self) -> Program:
        return Program(*self._problem(), drifts=True)

    def _update(self, view: View) -> None:
        if self._reserves.size(view):
            self._program = self._compile()
        super()._update(view)
        self._reserves.update(view)

    def _commit(self, view: View) -> Solution:
        """Solved once more, since a search leaves no marginal values."""
        return with_networks(self.dispatch, self._program, super()._commit(view))
