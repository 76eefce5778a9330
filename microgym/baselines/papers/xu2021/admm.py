"""Two ways to agree on the exchange: ADMM (Xu 2021, section IV-B), and one solve of it all."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from microgym.baselines.papers.xu2021.parameters import AdmmParameters
from microgym.baselines.papers.xu2021.problems import Local, Operator
from microgym.baselines.solver.cone_program import ConeProgram
from microgym.baselines.solver.form import Stack
from microgym.data.arrays import Floats

# Over-relaxation and residual balancing are from Boyd et al. 2011, sections 3.4.1 and 3.4.3.
_RELAXATION = 1.5
_RAISE_ABOVE, _LOWER_BELOW = 10.0, 0.4  # an hour's primal residual over its dual one
_ADAPTING_ITERATIONS = 60  # the proof of convergence needs a penalty that comes to rest
_CLOSING_ROUNDS, _FIRM = 3, 1e4  # and the factor on the penalty of an offer that must stand
DUTY = 0.9  # what keeping to an agreed exchange is worth, as a share of the cost of lost load


class Iteration(NamedTuple):
    """One iteration of ADMM, for its convergence history."""

    cost: float  # of the microgrids and the network together
    primal_residual: float
    dual_residual: float
    penalty: float  # the median of the hours'


class Central:
    """Eq. 34 in one piece."""

    def __init__(self, traders: Sequence[Local], operator: Operator) -> None:
        self._problems = problems = [*traders, operator]
        copies = [  # eq. 35
            (port.export_kw, operator.ports[name].export_kw)
            for each in traders
            for name, port in each.ports.items()
        ]
        self._program = ConeProgram(
            Stack([each.form for each in problems], copies),
            [curve for each in problems for curve in each.curves],
            [hold for each in problems for hold in each.holds],
        )

    def agree(self) -> float:
        """Leave each problem with its solution, and return their cost."""
        for port in (port for each in self._problems for port in each.ports.values()):
            port.penalise(0.0, 0.0, 0.0)
        solution = self._program.solve()
        for each in self._problems:
            each.solution = solution
        return solution.cost


class Admm:
    """Eqs. 36 to 38: the microgrids and the network agree on exports by ADMM.

    Arrays are (microgrids, hours). Each solve starts from the last one's exports and prices.
    """

    def __init__(
        self, traders: Sequence[Local], operator: Operator, parameters: AdmmParameters
    ) -> None:
        self._traders, self._operator, self._parameters = traders, operator, parameters
        self._names = [name for each in traders for name in each.ports]
        self._agreed_kw, self._price = np.zeros((2, len(traders), 24))  # P' and y of eq. 36
        self.history: list[Iteration] = []  # since the last `advance`
        self.has_converged = False

    def advance(self, n_hours: int) -> None:
        """The hours that come into the horizon start from those of a day before."""
        self._agreed_kw, self._price = np.roll([self._agreed_kw, self._price], -n_hours, axis=-1)
        self.history = []

    def agree(self) -> float:
        """Leave each problem with its solution, and return their cost."""
        operator, tolerance = self._operator, self._parameters.tolerance
        is_active = operator.horizon.active.numbers > 0
        penalty = np.full(24, self._parameters.penalty or operator.price / operator.size_kw)
        for number in range(self._parameters.max_iterations):
            primal, dual = self._iterate(penalty)
            residuals = [float(np.sqrt((each[is_active] ** 2).mean())) for each in (primal, dual)]
            middle = float(np.median(penalty[is_active]))
            self.history.append(Iteration(self._cost(), residuals[0], residuals[1], middle))
            self.has_converged = max(residuals) <= tolerance
            if self.has_converged:
                break
            # An hour of shortage has a hundred times the price of others, so each has its own.
            if number < _ADAPTING_ITERATIONS:
                is_open = np.maximum(primal, 2 * dual) > tolerance / 3
                penalty[is_open & (primal > _RAISE_ABOVE * dual)] *= 2
                penalty[is_open & (primal < _LOWER_BELOW * dual)] /= 2
        self._close(penalty)
        return self._cost()

    def _close(self, penalty: Floats) -> None:
        """The microgrids take the network's exports, so that the plan is one that it can carry.

        Where that costs one its margins it stands by its offer, and the network moves the others.
        """
        slack_kw = np.array([each.slack_kw() for each in self._traders])
        agreed_kw, is_firm = self._agreed_kw, np.zeros(slack_kw.shape, bool)
        for rounds_left in reversed(range(_CLOSING_ROUNDS)):
            for row, (name, each) in enumerate(zip(self._names, self._traders, strict=True)):
                value = np.maximum(DUTY * each.dispatch.cheapest_loss, 2 * np.abs(self._price[row]))
                each.ports[name].pin(agreed_kw[row], value)
                each.solve()
            is_hurt = (np.array([each.slack_kw() for each in self._traders]) > 0) & (slack_kw == 0)
            if not (rounds_left and (is_hurt & ~is_firm).any()):
                return
            is_firm |= is_hurt
            towards_kw = np.where(is_firm, self._offered_kw, self._agreed_kw)
            agreed_kw = self._ask_network(penalty * np.where(is_firm, _FIRM, 1.0), towards_kw)

    def _cost(self) -> float:
        return sum(each.own_cost() for each in (*self._traders, self._operator))

    def _iterate(self, penalty: Floats) -> tuple[Floats, Floats]:
        """Each hour's residuals: the primal over the size of a connection, the dual over price."""
        last_kw = self._agreed_kw
        self._offered_kw = offered_kw = self._ask_microgrids(penalty)
        beyond_kw = last_kw + _RELAXATION * (offered_kw - last_kw)
        self._agreed_kw = self._ask_network(penalty, beyond_kw)
        self._price = self._price + penalty * (self._agreed_kw - beyond_kw)
        primal = (self._agreed_kw - offered_kw) / self._operator.size_kw
        dual = penalty * (self._agreed_kw - last_kw)
        dual /= np.maximum(np.abs(self._price), self._operator.price)
        return np.sqrt((primal**2).mean(axis=0)), np.sqrt((dual**2).mean(axis=0))

    def _ask_microgrids(self, penalty: Floats) -> Floats:
        """Step 1, eq. 37."""
        offered_kw = np.empty_like(self._price)
        for row, (name, each) in enumerate(zip(self._names, self._traders, strict=True)):
            each.ports[name].penalise(-self._price[row], penalty, self._agreed_kw[row])
            offered_kw[row] = each.solve()[name]
        return offered_kw

    def _ask_network(self, penalty: Floats, offered_kw: Floats) -> Floats:
        """Step 2, eq. 38."""
        penalty = np.broadcast_to(penalty, offered_kw.shape)
        for row, name in enumerate(self._names):
            self._operator.ports[name].penalise(self._price[row], penalty[row], offered_kw[row])
        agreed_kw = self._operator.solve()
        return np.array([agreed_kw[name] for name in self._names])
