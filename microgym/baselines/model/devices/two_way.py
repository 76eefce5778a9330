"""What the models of all devices that charge and discharge have in common."""

from typing import Any

import cvxpy as cp
import numpy as np

from microgym.baselines.model.devices.base import Context, DeviceModel
from microgym.baselines.solver.form import Input, Solution
from microgym.data.arrays import Floats, Ints


class TwoWayModel(DeviceModel):
    """It may share a slot between the two ways, which the simulator cannot, until repaired."""

    def __init__(
        self,
        device: Any,
        index: int,
        context: Context,
        limits_kw: tuple[float, float],
        efficiencies: tuple[float, float],
    ) -> None:
        """Both pairs are for charging and then discharging."""
        super().__init__(device, index, context)
        self._in_kw, self._out_kw = limits_kw
        self._lost = 1 / efficiencies[1] - efficiencies[0]
        n_slots = self.horizon.n_slots
        self._may_charge, self._may_discharge = Input(n_slots), Input(n_slots)
        self.charge_kw = self._power(self._in_kw * self._may_charge)
        self.discharge_kw = self.source_kw = self._power(self._out_kw * self._may_discharge)
        self.injection_kw = self.discharge_kw - self.charge_kw

    def power_kw(self, solution: Solution) -> Floats:
        """Its net power in each slot, with discharge positive."""
        return solution[self.discharge_kw] - solution[self.charge_kw]

    def setpoints(self, solution: Solution) -> dict[str, Floats]:
        """Its power."""
        return {"power": self.power_kw(solution)}

    def range_kw(self) -> tuple[float, float]:
        """Its two power limits."""
        return -self._in_kw, self._out_kw

    def repair(self, solution: Solution) -> bool:
        """Give one direction to the first of each run of slots that charge and discharge at once.

        Solving again then repairs the rest of the run.
        """
        both_kw = np.minimum(solution[self.charge_kw], solution[self.discharge_kw])
        shared = np.flatnonzero((self._lost > 0) & (both_kw > 1e-5 * self._out_kw))
        self.fix_directions(solution, shared[np.diff(shared, prepend=-2) > 1])
        return bool(len(shared))

    def burnt_kw(self, solution: Solution) -> Floats:
        """What it loses in each slot by charging and discharging at once."""
        return self._lost * np.minimum(solution[self.charge_kw], solution[self.discharge_kw])

    def fix_directions(self, solution: Solution, slots: Ints) -> None:
        """Allow `slots` only their main direction. This is a restriction, and gives no bound."""
        is_charging = self.power_kw(solution)[slots] < 0
        self._may_discharge.numbers[slots[is_charging]] = 0.0
        self._may_charge.numbers[slots[~is_charging]] = 0.0

    def branch(self) -> list[cp.Constraint]:
        """Undo `fix_directions`, and leave its choices to a search. That restricts nothing."""
        slots = np.flatnonzero(self._may_charge.numbers != self._may_discharge.numbers)
        if not len(slots):
            return []
        self._may_charge.numbers[slots] = self._may_discharge.numbers[slots] = 1.0
        charging = cp.Variable(len(slots), boolean=True)
        return [
            self.charge_kw[slots] <= self._in_kw * charging,
            self.discharge_kw[slots] <= self._out_kw * (1 - charging),
        ]
