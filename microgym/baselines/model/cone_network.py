"""The branch-flow equations of a feeder or DC network, relaxed to cones (Xu 2021, eqs. 31 to 34).

Powers are per unit of a base, and are taken in the middle of each line, so that half of its loss
falls on each end. That is the same model as one with powers at the first end.
"""

from collections.abc import Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np
from scipy import sparse

from microgym.baselines.model.devices.base import PartModel
from microgym.baselines.model.horizon import Horizon
from microgym.baselines.solver.form import Hold, Input, Solution
from microgym.data.arrays import Floats
from microgym.data.system.circuit import Circuit

_INVENTED = 1e-5  # of the base: losses beyond the true ones that count as such
_DETERRENT_GROWTH = 5


class ConeNetwork(PartModel):
    """Its losses, and the ledger's charges on voltages and ratings, linear in squared voltage."""

    def __init__(
        self,
        circuit: Circuit,
        horizon: Horizon,
        terminals_kw: Sequence[cp.Expression],
        base_kw: float,
    ) -> None:
        super().__init__(horizon)
        self.circuit = circuit = without_junctions(circuit)
        self._base_kw, (n_lines, n_slots) = base_kw, (len(circuit.ends), horizon.n_slots)
        first, second = np.eye(len(circuit.buses))[circuit.ends.T]  # (lines, buses)
        self._squares = self._variable(n_lines)  # l
        self._rise = self._variable(len(circuit.buses) - 1)  # v less the root's
        injection = cp.hstack(list(terminals_kw)) / base_kw
        ways = [(circuit.p_share, circuit.r_pu), (circuit.q_share, circuit.x_pu)]
        drop, sent, received = 0.0, [], []
        for share, z_pu in ways[: 1 + bool(circuit.q_share.any() or circuit.x_pu.any())]:
            middle, impedance = self._variable(n_lines), np.diag(z_pu * base_kw)
            self.constraints.append(  # eq. 31
                self._each(share[1:]) @ injection
                == self._each((first - second).T[1:]) @ middle
                + self._each((first + second).T[1:] @ impedance / 2) @ self._squares
            )
            drop += self._each(2 * impedance) @ middle
            half_loss = self._each(impedance / 2) @ self._squares
            sent.append(middle + half_loss)
            received.append(middle - half_loss)
        self._v = self._each(first[:, 1:]) @ self._rise + circuit.root_pu**2
        self._sent = cp.vstack(sent)
        self.constraints += [
            self._each((first - second)[:, 1:]) @ self._rise == drop,  # eq. 32
            cp.SOC(  # eq. 33, as l v >= P² + Q²
                self._squares + self._v, cp.vstack([self._squares - self._v, 2 * self._sent])
            ),
        ]
        self.losses_kw = self._each(base_kw**2 * circuit.r_pu[None]) @ self._squares
        self.injection_kw = -self.losses_kw
        self._losses_cost = Input(n_slots)
        self.cost += self._losses_cost @ self.losses_kw
        self._charge_voltages()
        self._charge_overloads(sent, received)

    def _each(self, matrix: Floats) -> sparse.csr_array:
        """Apply it in every slot, to a vector that holds one thing's slots after another's."""
        slots = sparse.eye_array(self.horizon.n_slots)
        return sparse.kron(sparse.csr_array(matrix), slots, format="csr")

    def _variable(self, n_things: int) -> cp.Variable:
        self.holds.append(Hold(cp.Variable(n_things * self.horizon.n_slots)))
        return self.holds[-1].variable

    def _charge_voltages(self) -> None:
        circuit, n_buses = self.circuit, len(self.circuit.buses) - 1
        for cost, level_pu, sign in (
            (circuit.limit_cost * bool(circuit.network.max_voltage_pu), circuit.max_pu, 1),
            (circuit.limit_cost * bool(circuit.network.min_voltage_pu), circuit.min_pu, -1),
            (circuit.drop_cost, 1.0, -1),
        ):
            if cost:
                beyond = self._variable(1)
                at_root = sign * (circuit.root_pu**2 - level_pu**2) * self.horizon.active
                spread = self._each(np.ones((n_buses, 1)))
                self.constraints += [beyond >= 0, sign * self._rise <= spread @ (beyond - at_root)]
                self.cost += cost / (2 * level_pu) * self.horizon.hours @ beyond

    def _charge_overloads(self, *ends: list[cp.Expression]) -> None:
        circuit, is_rated = self.circuit, np.isfinite(self.circuit.limit_kva)
        if not (is_rated.any() and circuit.overload_cost):
            return
        rated, over = self._each(np.eye(len(is_rated))[is_rated]), self._variable(is_rated.sum())
        most = circuit.limit_kva[is_rated].repeat(self.horizon.n_slots) / self._base_kw + over
        self.constraints.append(over >= 0)
        if len(ends[0]) == 1:
            self.constraints += [rated @ ends[0][0] <= most, -(rated @ ends[1][0]) <= most]
        else:
            self.constraints += [cp.SOC(most, cp.vstack([rated @ s for s in end])) for end in ends]
        hours = np.tile(self.horizon.hours, is_rated.sum())
        self.cost += circuit.overload_cost * self._base_kw * hours @ over

    def update(self, losses_price: float) -> None:
        """Price losses on top of what their energy costs. Call it after the horizon has moved."""
        self._losses_cost.set(losses_price * self.horizon.hours)
        for hold in self.holds:
            idle = np.where(self.horizon.active.numbers, np.nan, 0.0)
            hold.values = np.resize(idle, hold.variable.size)

    def invented_kw(self, solution: Solution) -> Floats:
        """Each slot's losses beyond those of its flows. They are zero where the cones are tight."""
        true = (solution.evaluate(self._sent) ** 2).sum(axis=0) / solution.evaluate(self._v)
        excess = (solution[self._squares] - true).reshape(-1, self.horizon.n_slots)
        return np.asarray(self._base_kw**2 * self.circuit.r_pu @ excess)

    def deter(self, solution: Solution, price: float) -> bool:
        """Where power is unwanted the cones burn it. Make losses dearer there; True if anywhere."""
        is_loose = self.invented_kw(solution) > _INVENTED * self._base_kw
        cost = self._losses_cost.numbers
        cost[is_loose] = np.maximum(_DETERRENT_GROWTH * cost, price * self.horizon.hours)[is_loose]
        return bool(is_loose.any())

    def voltage_pu(self, solution: Solution) -> dict[str, Floats]:
        """The voltage in each slot of each bus that is left in `circuit`."""
        rise = np.pad(solution[self._rise].reshape(-1, self.horizon.n_slots), ((1, 0), (0, 0)))
        return dict(zip(self.circuit.buses, np.sqrt(self.circuit.root_pu**2 + rise), strict=True))


def without_junctions(circuit: Circuit) -> Circuit:
    """Drop dead ends, and join lines in series, wherever no power enters and no line is rated."""
    is_kept = circuit.p_share.sum(axis=1) > 0
    is_kept[[0, *circuit.ends[0], *circuit.ends[np.isfinite(circuit.limit_kva)].ravel()]] = True
    ends, z_pu = circuit.ends.copy(), circuit.r_pu + 1j * circuit.x_pu
    is_left, n_left = np.ones(len(ends), bool), 0
    while n_left != (n_left := int(is_left.sum())):
        for bus in np.flatnonzero(~is_kept):
            lines, sides = np.nonzero((ends == bus) & is_left[:, None])
            far = ends[lines, 1 - sides]
            if len(set(far)) == 1:
                is_left[lines] = False
            elif len(lines) == 2:
                ends[lines[0], sides[0]], is_left[lines[1]] = far[1], False
                z_pu[lines[0]] += z_pu[lines[1]]
    buses, places = np.unique(ends[is_left], return_inverse=True)
    return replace(
        circuit,
        buses=tuple(circuit.buses[bus] for bus in buses),
        ends=places.reshape(-1, 2),
        r_pu=z_pu.real[is_left],
        x_pu=z_pu.imag[is_left],
        limit_kva=circuit.limit_kva[is_left],
        p_share=circuit.p_share[buses],
        q_share=circuit.q_share[buses],
    )
