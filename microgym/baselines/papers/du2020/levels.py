"""The hourly levels of Du 2020: each microgrid's own problem, and the rounds with the operator."""

import numpy as np

from microgym.baselines.model.dispatch import Dispatch
from microgym.baselines.model.horizon import Horizon
from microgym.baselines.model.outages import expected_in_service
from microgym.baselines.model.trade import TradeModel, trade_prices
from microgym.baselines.mpc.rolling import FIRM_HOURS, GAP, HOURLY_SLOTS, commit, with_networks
from microgym.baselines.papers.areas import Area
from microgym.baselines.papers.du2020.allocation import Allocation
from microgym.baselines.papers.du2020.parameters import DuParameters
from microgym.baselines.papers.du2020.prices import Nearness, PriceRounds
from microgym.baselines.papers.routes import Routes
from microgym.baselines.solver.form import Solution
from microgym.baselines.solver.program import Program
from microgym.data.arrays import Flags, Floats
from microgym.data.clock import STEPS_PER_HOUR
from microgym.data.errors import InputError
from microgym.data.system.schema import Microgrid
from microgym.envs.view import View

_NOTHING = 1e-6  # of a microgrid's limit
_DUTY = 0.9  # what an allocated sale is worth, as a share of the cost of lost load


def _price_factor(view: View, site: Microgrid, parameters: DuParameters) -> float:
    names, factors = [each.name for each in view.system.microgrid], parameters.price_factors
    if factors and len(factors) != len(names):
        raise InputError(f"price_factors needs one number for each of {', '.join(names)}")
    return factors[names.index(site.name)] if factors else 1.0


class Local:
    """One microgrid's controller. Its powers are hourly, and sales are positive."""

    solution: Solution  # its latest schedule

    def __init__(
        self, view: View, site: Microgrid, limit_kw: float, parameters: DuParameters, plans: bool
    ) -> None:
        """The objective is eq. 11 divided by ξ2, so that discomfort stays in money."""
        self.name, self.limit_kw = site.name, limit_kw
        factor = parameters.battery_weight / parameters.discomfort_weight
        batteries = tuple(
            each.model_copy(update={"wear_cost_quadratic": factor * each.wear_cost_quadratic})
            for each in site.battery
        )
        grid = view.system.grid if view.system.grid and view.system.grid.at == site.name else None
        self._area = Area(view, site.model_copy(update={"battery": batteries}), grid=grid)
        # A microgrid's own λ only scales its squares, in eqs. 11 and 15, as a smaller base does.
        self.base_kw = (parameters.trade_base_kw or limit_kw or 1.0) / _price_factor(
            view, site, parameters
        )
        self._square_weight = parameters.trade_weight / parameters.discomfort_weight / self.base_kw
        own, horizon = self._area.view(view), Horizon(HOURLY_SLOTS, None if plans else FIRM_HOURS)
        self._trade = TradeModel(horizon, limit_kw, has_square=not grid)
        self.dispatch = Dispatch(own, horizon, own.day_ahead, GAP, plans, trade=self._trade)
        cost, constraints = self.dispatch.cost, self.dispatch.constraints
        self._asking = Program(cost, constraints)
        self._answering = self._asking.twin()
        if parameters.price_rounds:
            self._near = near = Nearness(self._trade)
            self._offering = Program(cost + near.cost, constraints + near.constraints)

    def ask(self, view: View) -> Floats:
        """Problem 1. The request is its planned trade, and what it could not cover or use.

        Beside the utility it has no need of the operator, and its request is the utility's part.
        """
        dispatch, trade, own = self.dispatch, self._trade, self._area.view(view)
        dispatch.update(own, own.forecast)
        price = dispatch.horizon.means(trade_prices(view))
        self._square = self._square_weight * np.abs(price)
        # Eq. 11 has no payment. Where trade ends at a utility, it is a real cost.
        self._payment = price * bool(view.system.grid and not dispatch.grid)
        open_kw = 0.0 if dispatch.grid else self.limit_kw
        trade.limit(open_kw, open_kw)
        trade.price(self._payment, self._payment, self._square)
        self.solution = solution = commit(dispatch, self._asking)
        request_kw = trade.net_sold_kw(solution)
        if dispatch.grid:
            request_kw = -dispatch.grid.power_kw(solution)
        return request_kw + dispatch.unused_kw(solution) - dispatch.unserved_kw(solution)

    def offer(self, price: Floats, proposed_kw: Floats, penalty: float) -> Floats:
        """What it would sell at these prices, with its commitment relaxed. Call `ask` first."""
        self._trade.limit(self.limit_kw, self.limit_kw)
        self._trade.price(price, price, self._square)
        self._near.pull(proposed_kw, penalty)
        return self._trade.net_sold_kw(with_networks(self.dispatch, self._offering, None))

    def answer(self, allocated_kw: Floats) -> tuple[Floats, Floats]:
        """Reschedule around an allocation. Returns what it takes of it, and the load that it loses.

        It sells its part unless it would lose load then, and buys it unless it has no use for it.
        """
        trade = self._trade
        trade.limit(np.maximum(-allocated_kw, 0), np.maximum(allocated_kw, 0))
        duty = np.full(len(allocated_kw), _DUTY * self.dispatch.cheapest_loss)
        trade.price(np.minimum(self._payment, 0) + _NOTHING * duty, duty)
        self.solution = commit(self.dispatch, self._answering)
        return trade.net_sold_kw(self.solution), self.dispatch.unserved_kw(self.solution)


class Coordination:
    """Algorithm 1, for one episode. Arrays are (microgrids, hours)."""

    def __init__(self, view: View, parameters: DuParameters, plans: bool = False) -> None:
        """If it `plans`, nominations and reservations are decisions, as in `Dispatch`."""
        self._parameters, self.routes = parameters, Routes(view.layout)
        grid_at = view.system.grid.at if view.system.grid else None
        self.locals = [
            Local(view, site, self.routes.reach_kw(site.name), parameters, plans)
            for site in view.system.microgrid
            if site.devices or site.name == grid_at
        ]
        self._limit_kw = np.outer([each.limit_kw for each in self.locals], np.ones(24))
        self.sold_kw, self.n_rounds, self.is_settled = np.zeros_like(self._limit_kw), 0, True
        self._operator, self._prices = None, None
        if np.count_nonzero(self._limit_kw[:, 0]) > 1:
            base_kw = np.array([each.base_kw for each in self.locals])
            self._operator = Allocation(self.routes, [e.name for e in self.locals], 1 / base_kw, 24)
            if parameters.price_rounds:
                price = np.resize(trade_prices(view)[::STEPS_PER_HOUR], 24)
                self._prices = PriceRounds(self._operator, base_kw, price)

    def schedule(self, view: View) -> None:
        """On the hour: leave the trades in `sold_kw`, and each microgrid with its schedule."""
        last_kw = np.pad(self.sold_kw[:, 1:], ((0, 0), (0, 1)))
        self.sold_kw, self.n_rounds, self.is_settled = np.zeros_like(last_kw), 0, True
        request_kw = np.array([each.ask(view) for each in self.locals])
        grid, operator = view.system.grid, self._operator
        if operator and (grid or self._prices or (request_kw < -_NOTHING * self._limit_kw).any()):
            horizon = self.locals[0].dispatch.horizon
            limit_kw = self._limit_kw * horizon.active.numbers
            usable = horizon.means(expected_in_service(view)[-1])
            grid_kw = (grid.import_kw, grid.export_kw) if grid else (0.0, 0.0)
            if self._prices:  # the microgrid at the utility then speaks for it
                request_kw = self._prices.run(self._offer, limit_kw, self._parameters.price_rounds)
                grid_kw = 0.0, 0.0
            operator.open(request_kw, usable * grid_kw[0], usable * grid_kw[1])
            self.sold_kw = self._settle(operator, last_kw, limit_kw)
            return
        for each, nothing_kw in zip(self.locals, self.sold_kw, strict=True):
            if each.limit_kw:
                each.answer(nothing_kw)

    def _offer(self, place: int, price: Floats, proposed_kw: Floats, penalty: float) -> Floats:
        return self.locals[place].offer(price, proposed_kw, penalty)

    def _settle(self, operator: Allocation, sold_kw: Floats, limit_kw: Floats) -> Floats:
        """Lines 14 to 21.

        What a microgrid refuses becomes a limit of the operator's problem, and what it needs for
        its critical load a priority (eq. 21).
        """
        parameters, small_kw = self._parameters, _NOTHING * self._limit_kw
        low_kw, high_kw, need_kw = -limit_kw, limit_kw, limit_kw
        best_kw = operator.solve(low_kw, high_kw, need_kw)
        while self.n_rounds < parameters.max_rounds:
            change_kw = parameters.damping * (best_kw - sold_kw)
            sold_kw, self.n_rounds = sold_kw + change_kw, self.n_rounds + 1
            moves_kw = np.linalg.norm(change_kw, axis=1)
            if self.n_rounds > 1 and moves_kw.max() <= parameters.tolerance_kw:
                return sold_kw  # the last answers are as good as new ones
            answers = [each.answer(kw) for each, kw in zip(self.locals, sold_kw, strict=True)]
            taken_kw, lost_kw = np.swapaxes(answers, 0, 1)
            high_kw = _lowered(high_kw, taken_kw.clip(min=0), taken_kw < sold_kw - small_kw)
            low_kw = -_lowered(-low_kw, -taken_kw.clip(max=0), taken_kw > sold_kw + small_kw)
            needed_kw = _lowered(
                need_kw, np.maximum(taken_kw - lost_kw, low_kw), lost_kw > small_kw
            )
            is_unmet = (needed_kw < need_kw - small_kw) & (best_kw > needed_kw + small_kw)
            need_kw = needed_kw
            if (is_unmet | (best_kw > high_kw + small_kw) | (best_kw < low_kw - small_kw)).any():
                best_kw = operator.solve(low_kw, high_kw, need_kw)
        self.is_settled = False
        return sold_kw


def _lowered(limit_kw: Floats, to_kw: Floats, where: Flags) -> Floats:
    return np.where(where, np.minimum(limit_kw, to_kw), limit_kw)
