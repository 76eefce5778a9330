"""The averaged model of droop-controlled boost converters on one DC bus (Xu 2021, Table III).

Each has a voltage loop that sets its current, and a current loop that sets its duty cycle. They
feed a load of constant power, which is the worst case for stability. A state holds each
converter's current, then each voltage loop's integral, then each current loop's, and last the bus
voltage.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import Radau

from microgym.data.arrays import Floats

INPUT_V, BUS_V, LOAD_KW = 100.0, 400.0, 30.0
INDUCTANCE_H, CAPACITANCE_F = 2e-3, 1e-3  # of each converter
VOLTAGE_GAINS, CURRENT_GAINS = (1.0, 50.0), (1.0, 150.0)  # proportional and integral

_CHANGE_S = 0.2  # assumed: how long a new order takes to pass a converter's input filter
_SAMPLE_S = 0.02
_MOST_STEPS = 2000  # for one order; only a run that has lost stability needs more


@dataclass(frozen=True)
class Order:
    """What the converters are told, and what they must feed."""

    set_kw: Floats
    gains: Floats  # V/kW
    load_kw: float

    def drop_v(self) -> float:
        """The drop of the bus's voltage once all has settled."""
        return float((self.load_kw - self.set_kw.sum()) / (1 / self.gains).sum())

    def resting_kw(self) -> Floats:
        """Each converter's power once all has settled."""
        return self.set_kw + self.drop_v() / self.gains

    def towards(self, new: "Order", time_s: float) -> "Order":
        """What is in force this long after a new order."""
        part = min(time_s / _CHANGE_S, 1.0)
        return Order(
            self.set_kw + part * (new.set_kw - self.set_kw),
            1 / ((1 - part) / self.gains + part / new.gains),
            self.load_kw + part * (new.load_kw - self.load_kw),
        )

    def of_module(self, n_modules: int) -> "Order":
        """The order for one of several equal modules in each converter's place."""
        return Order(self.set_kw / n_modules, self.gains * n_modules, self.load_kw / n_modules)


def _rates(state: Floats, order: Order, capacitance_f: float) -> Floats:
    (current_a, voltage_sum, current_sum), bus_v = state[:-1].reshape(3, -1), state[-1]
    wanted_v = BUS_V - order.gains * (INPUT_V * current_a / 1e3 - order.set_kw)  # eq. 14
    wanted_a = VOLTAGE_GAINS[0] * (wanted_v - bus_v) + voltage_sum
    off = 1 - CURRENT_GAINS[0] * (wanted_a - current_a) - current_sum  # 1 less the duty cycle
    return np.concatenate(
        [
            (INPUT_V - off * bus_v) / INDUCTANCE_H,
            VOLTAGE_GAINS[1] * (wanted_v - bus_v),
            CURRENT_GAINS[1] * (wanted_a - current_a),
            [(off @ current_a - 1e3 * order.load_kw / bus_v) / (capacitance_f * len(current_a))],
        ]
    )


def _at_rest(order: Order) -> Floats:
    current_a, bus_v = 1e3 * order.resting_kw() / INPUT_V, BUS_V - order.drop_v()
    duty = np.full(len(current_a), 1 - INPUT_V / bus_v)
    return np.concatenate([current_a, current_a, duty, [bus_v]])


def _jacobian(state: Floats, order: Order, capacitance_f: float) -> Floats:
    # An imaginary step gives each derivative with no cancellation.
    steps = 1e-20j * np.eye(len(state))
    return np.array([_rates(state + step, order, capacitance_f).imag for step in steps]).T * 1e20


def eigenvalues(order: Order, capacitance_f: float = CAPACITANCE_F) -> NDArray[np.complex128]:
    """The linearised model's eigenvalues per second.

    It is stable if all lie left of the imaginary axis.
    """
    return np.linalg.eigvals(_jacobian(_at_rest(order), order, capacitance_f)).astype(np.complex128)


def modules_for(orders: list[Order]) -> int:
    """How many modules keep each within Table III's load."""
    most_kw = max(max(abs(each.load_kw), np.abs(each.set_kw).sum()) for each in orders)
    return max(math.ceil(most_kw / LOAD_KW), 1)


def respond(orders: list[Order], hold_s: float, n_modules: int) -> tuple[Floats, Floats]:
    """Each order in turn, from rest at the first.

    Returns the powers (orders, samples, converters) and the bus voltage (orders, samples). They are
    NaN from where the run loses stability.
    """
    orders = [each.of_module(n_modules) for each in orders]
    times_s = np.arange(1, hold_s / _SAMPLE_S + 0.5) * _SAMPLE_S
    states = np.full((len(orders), len(times_s), 3 * len(orders[0].gains) + 1), np.nan)
    state = _at_rest(orders[0])
    for own, old, new in zip(states, [orders[0], *orders], orders, strict=False):
        solver = Radau(
            lambda t, y, old=old, new=new: _rates(y, old.towards(new, t), CAPACITANCE_F),
            0.0,
            state,
            times_s[-1],
            jac=lambda t, y, old=old, new=new: _jacobian(y, old.towards(new, t), CAPACITANCE_F),
            rtol=1e-6,
        )
        for _ in range(_MOST_STEPS):
            if solver.step() is None:
                is_passed = (times_s > solver.t_old) & (times_s <= solver.t)
                own[is_passed] = solver.dense_output()(times_s[is_passed]).T
            if solver.status != "running":
                break
        if solver.status != "finished":
            break
        state = solver.y
    return n_modules * INPUT_V * states[..., : len(orders[0].gains)] / 1e3, states[..., -1]
