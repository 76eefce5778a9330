"""A circuit's losses and charges as functions of its injections, with their tangent planes.

In the branch-flow equations (Baran and Wu 1989) line powers P and Q and squared voltages v are
linear in the injections and in the squared currents l, and each line has l = (P² + Q²) / v. That
quotient is convex, so l is above each of its tangents at every operating point. A sum of those
inequalities with weights from 0 up holds everywhere too, and the adjoint equations give the weights
that cancel l. So a plane made here lies under the true function everywhere, not only nearby.
"""

from dataclasses import dataclass

import numpy as np

from microgym.data.arrays import Flags, Floats
from microgym.data.system.circuit import HIGHEST_PU, LOWEST_PU, Circuit

_MOST_ROUNDS = 60
_SETTLED = 1e-9  # of the largest value
_SHRINK = 0.7


@dataclass(frozen=True)
class Flow:
    """Solved operating points. Every array has one row for each."""

    injection_kw: Floats  # (points, terminals); scaled down where the circuit could not carry it
    is_feasible: Flags  # False where it was
    point: Floats  # (points, terminals + lines) the injections, then l
    lines: Floats  # (points, 3, lines) P, Q and v at each line's first end
    voltage_pu: Floats  # (points, buses)
    losses_kw: Floats


@dataclass(frozen=True)
class Planes:
    """Tangents at a `Flow`, in the step dx from its injections, with L for the true losses:

    L >= losses + losses_slope dx
    charge >= charge + charge_slope dx - give (L - losses - losses_slope dx)
    """

    losses_slope: Floats  # (points, terminals)
    charge: Floats  # (points,) per hour
    charge_slope: Floats
    give: Floats  # (points,) zero unless more losses would lower the charge
    holds: Flags  # (points,) whether the weights prove both


class BranchFlow:
    """The branch-flow equations of one circuit, solved at many operating points at once."""

    def __init__(self, circuit: Circuit) -> None:
        self.circuit, self._n = circuit, len(circuit.terminals)
        transfer, n_lines = circuit.transfer(), len(circuit.ends)
        halves = np.zeros((len(circuit.buses), n_lines))
        halves[circuit.ends.T, np.arange(n_lines)] = 0.5
        # Each matrix maps a point. Mid-line powers are the flows if both ends draw half the loss.
        self._v, first, second = np.zeros((len(halves), self._n + n_lines)), [], []
        for share, z_pu in ((circuit.p_share, circuit.r_pu), (circuit.q_share, circuit.x_pu)):
            middle = transfer @ np.hstack([share, -halves * z_pu])
            half_loss = np.hstack([np.zeros((n_lines, self._n)), np.diag(z_pu / 2)])
            self._v += 2 * (z_pu * transfer.T) @ middle
            first.append(middle + half_loss)
            second.append(middle - half_loss)
        self._lines = np.vstack([*first, self._v[circuit.ends[:, 0]]])
        self._offset = np.repeat([0.0, 0.0, circuit.root_pu**2], n_lines)
        self._rated = np.flatnonzero(np.isfinite(circuit.limit_kva))
        self._rated_ends = np.array([first, second])[
            :, :, self._rated
        ]  # (end, P or Q, line, point)

    def stacked(self) -> Floats:
        """All that is linear in a point, less offsets: `Flow.lines`, each v, and the rated ends."""
        return np.vstack([self._lines, self._v, self._rated_ends.reshape(-1, self._v.shape[1])])

    def solve(self, injection_kw: Floats) -> Flow:
        """Solve the power flow for each row of injections (points, terminals)."""
        point = np.hstack([injection_kw, np.zeros((len(injection_kw), len(self.circuit.ends)))])
        squares, is_feasible = point[:, self._n :], np.ones(len(point), bool)
        while True:
            for _ in range(_MOST_ROUNDS):
                lines = (point @ self._lines.T + self._offset).reshape(len(point), 3, -1)
                v = point @ self._v.T + self.circuit.root_pu**2
                is_outside = (v.min(axis=1) < LOWEST_PU**2) | (v.max(axis=1) > HIGHEST_PU**2)
                fresh = (lines[:, 0] ** 2 + lines[:, 1] ** 2) / np.maximum(
                    lines[:, 2], LOWEST_PU**2
                )
                is_moving = np.abs(fresh - squares).max(axis=1) > _SETTLED * fresh.max(axis=1)
                squares[:] = fresh
                if is_outside.any() or not is_moving.any():
                    break
            failed = is_outside if is_outside.any() else is_moving
            if not failed.any():
                losses_kw = squares @ self.circuit.r_pu
                return Flow(point[:, : self._n], is_feasible, point, lines, np.sqrt(v), losses_kw)
            point[failed, : self._n] *= _SHRINK
            squares[failed], is_feasible[failed] = 0.0, False

    def charge(self, flow: Flow, top_pu: float | None = None) -> tuple[Floats, Floats]:
        """The charge per hour, and its derivative along `flow.point`.

        Over-voltage is concave in v. Its chord up to `top_pu` stands in, or else its tangent at the
        limit.
        """
        circuit, rows = self.circuit, np.arange(len(flow.point))
        lowest, highest = flow.voltage_pu.argmin(axis=1), flow.voltage_pu.argmax(axis=1)
        low_pu, high_pu = flow.voltage_pu[rows, lowest], flow.voltage_pu[rows, highest]
        charge, slope = np.zeros(len(rows)), np.zeros_like(flow.point)
        for cost, level_pu in ((circuit.limit_cost, circuit.min_pu), (circuit.drop_cost, 1.0)):
            charge += cost * np.maximum(level_pu - low_pu, 0.0)
            slope -= (cost * (low_pu < level_pu) / (2 * low_pu))[:, None] * self._v[lowest]
        cost = circuit.limit_cost / (circuit.max_pu + max(top_pu or 0.0, circuit.max_pu))
        charge += cost * np.maximum(high_pu**2 - circuit.max_pu**2, 0.0)
        slope += (cost * (high_pu > circuit.max_pu))[:, None] * self._v[highest]
        powers = self._rated_ends @ flow.point.T
        loading_kva = np.hypot(powers[:, 0], powers[:, 1])  # (end, line, points)
        excess_kva = loading_kva.max(axis=0) - circuit.limit_kva[self._rated, None]
        for line, row in np.argwhere(excess_kva > 0):
            end = loading_kva[:, line, row].argmax()
            direction = powers[end, :, line, row] / loading_kva[end, line, row]
            charge[row] += circuit.overload_cost * excess_kva[line, row]
            slope[row] += circuit.overload_cost * direction @ self._rated_ends[end, :, line]
        return charge, slope

    def planes(self, flow: Flow, top_pu: float | None = None) -> Planes:
        """The tangent planes of the losses and of the charge at each operating point."""
        n, (p, q, v) = self._n, flow.lines.transpose(1, 0, 2)
        tangents = np.stack([2 * p, 2 * q, -flow.point[:, n:]], axis=1) / v[:, None]
        charge, charge_slope = self.charge(flow, top_pu)
        direct = np.stack([np.zeros_like(charge_slope), charge_slope])
        direct[0, :, n:] = self.circuit.r_pu
        total = direct
        for _ in range(_MOST_ROUNDS):
            weighed = (total[:, :, None, n:] * tangents).reshape(2 * len(charge), -1)
            last, total = total, direct + (weighed @ self._lines).reshape(direct.shape)
            change, size = (np.abs(each[..., n:]).max(axis=2) for each in (total - last, total))
            if (is_settled := (change <= _SETTLED * size).all(axis=0)).all():
                break
        for_losses, for_charge = total[..., n:]
        # Adding this much of the losses to the charge lifts all of its weights to 0 or more.
        give = np.maximum(-for_charge / np.maximum(for_losses, 1e-300), 0.0).max(axis=1)
        holds = is_settled & (for_losses > 0).all(axis=1)
        return Planes(total[0, :, :n], charge, total[1, :, :n], give * holds, holds)

    def extremes(self, low_kw: Floats, high_kw: Floats) -> tuple[Floats, float]:
        """The most losses at each point, and the highest voltage, within these injections."""
        n, n_lines = self._n, len(self.circuit.ends)
        centre_kw, radius_kw = (high_kw + low_kw) / 2, (high_kw - low_kw) / 2
        middle = (centre_kw @ self._lines[:, :n].T + self._offset).reshape(-1, 3, n_lines)
        squares = np.zeros((len(middle), n_lines))
        for _ in range(_MOST_ROUNDS):
            reach = (np.hstack([radius_kw, squares]) @ np.abs(self._lines).T).reshape(middle.shape)
            lowest = np.maximum(middle[:, 2] - reach[:, 2], LOWEST_PU**2)
            last, squares = squares, ((np.abs(middle) + reach)[:, :2] ** 2).sum(axis=1) / lowest
            squares = np.minimum(squares, 1e30)
        is_settled = (np.abs(squares - last) <= 1e-6 * squares).all(axis=1)
        most_kw = np.where(is_settled, np.minimum(1.001 * squares @ self.circuit.r_pu, 1e9), 1e9)
        rise = centre_kw @ self._v[:, :n].T + radius_kw @ np.abs(self._v[:, :n]).T
        return most_kw, min(float(np.sqrt(self.circuit.root_pu**2 + rise.max())), HIGHEST_PU)
