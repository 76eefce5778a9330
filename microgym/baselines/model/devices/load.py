"""The cvxpy model of a load, with or without a demand-response contract."""

import cvxpy as cp
import numpy as np

from microgym.baselines.model.devices.base import (
    Context,
    DeviceModel,
    Expected,
    Headroom,
    ModelledKind,
    share_of,
)
from microgym.baselines.model.horizon import of_day
from microgym.baselines.solver.form import Input, Solution
from microgym.data.arrays import Flags, Floats
from microgym.data.system.devices.load import Load
from microgym.data.system.fields import by_hour
from microgym.envs.plan import Plan
from microgym.envs.view import View


class LoadModel(DeviceModel):
    """Demand in each slot, less what is curtailed and what is lost."""

    def __init__(self, load: Load, index: int, context: Context) -> None:
        super().__init__(load, index, context)
        self.load, horizon = load, context.horizon
        self.demand_kw = Input(horizon.n_slots)
        self.curtail_kw = self._power(load.max_curtail_share * self.demand_kw)
        self.unserved_kw = self._power(self.demand_kw - self.curtail_kw)
        self.shed_kw.append(self.unserved_kw)
        self.injection_kw = self.curtail_kw + self.unserved_kw - self.demand_kw
        self._unserved_cost = Input(horizon.n_slots)
        self.cost += self._unserved_cost @ self.unserved_kw
        self.cost += load.curtail_cost * horizon.hours @ self.curtail_kw
        self.cost += load.standby_cost * cp.sum(horizon.active_hours)
        top_kw = load.max_curtail_share * context.typical.load_kw[index].max()
        self._charge_square(load.curtail_cost_quadratic, self.curtail_kw, top_kw)

    def update(self, view: View, expected: Expected) -> None:
        """Set its demand, and the price of losing it."""
        self.demand_kw.set(expected.profiles.load_kw[self.index])
        price = np.maximum(view.system.cost_of_losing(self.load), expected.profiles.buy_price)
        self._unserved_cost.set(price * self.horizon.hours)

    def setpoints(self, solution: Solution) -> dict[str, Floats]:
        """The share to curtail, if any may be."""
        share = share_of(solution[self.curtail_kw], self.demand_kw.numbers)
        return {"curtail": share} if self.load.max_curtail_share else {}

    def headroom(self) -> Headroom | None:
        """What may still be curtailed without a contract."""
        if self.load.contract or not (share := self.load.max_curtail_share):
            return None
        return Headroom(share * self.demand_kw - self.curtail_kw)

    def range_kw(self) -> tuple[Floats, float]:
        """From its full demand to nothing."""
        return -self.demand_kw.numbers, 0.0


class ContractModel(LoadModel):
    """Curtailment within the reservation, paid by its notice (Fan 2018, eqs. 20 to 23 and 35).

    If its context plans, reservations and day calls are decisions.
    """

    def __init__(self, load: Load, index: int, context: Context) -> None:
        super().__init__(load, index, context)
        assert load.contract
        self.contract, self._plans, horizon = load.contract, context.plans, context.horizon
        n_hours, n_slots = horizon.n_hours, horizon.n_slots
        self.reserved_kw, self.day_call_kw = cp.Variable(n_hours), cp.Variable(n_hours)
        self.hour_kw, day_kw, now_kw = (cp.Variable(n_slots) for _ in range(3))
        self._now_kw, self.planned = now_kw, [self.reserved_kw, self.day_call_kw]
        self._closed_kw = Input(n_hours), Input(n_hours)
        self._absent_kw, self._least_hour_kw, self._most_hour_kw = (
            Input(n_slots) for _ in range(3)
        )
        self._capacity_cost, self._notice_costs = Input(n_hours), [Input(n_slots) for _ in range(3)]
        called_kw = horizon.throughout @ self.day_call_kw
        self.constraints += [
            self.curtail_kw == day_kw + self.hour_kw + now_kw,
            self.curtail_kw <= horizon.throughout @ self.reserved_kw,
            day_kw <= called_kw,
            day_kw >= called_kw - self._absent_kw,  # a call takes no more load than there is
            self.hour_kw >= self._least_hour_kw,
            self.hour_kw <= self._most_hour_kw,
            day_kw >= 0,
            now_kw >= 0,
        ]
        self.cost += self._capacity_cost @ self.reserved_kw
        for cost, part_kw in zip(self._notice_costs, (day_kw, self.hour_kw, now_kw), strict=True):
            self.cost += cost @ part_kw
        if self._plans:
            self._is_reserved = horizon.choice()
            in_day = np.arange(n_hours) // 24 == np.arange(-(-n_hours // 24))[:, None]
            self.constraints += [
                self._is_reserved <= np.resize(self.contract.open_hours, n_hours),
                in_day.astype(float) @ self._is_reserved <= self.contract.max_hours,
                self.reserved_kw >= self.contract.min_kw * self._is_reserved,
                self.reserved_kw <= self.contract.max_kw * self._is_reserved,
                self.day_call_kw >= 0,
                self.day_call_kw <= self.reserved_kw,
            ]
        else:
            self.constraints += [
                self.reserved_kw == self._closed_kw[0],
                self.day_call_kw == self._closed_kw[1],
            ]

    def update(self, view: View, expected: Expected) -> None:
        """Also set the contract's prices, and hold the reservations and calls that are closed."""
        super().update(view, expected)
        contract, horizon = self.contract, self.horizon
        clock = (view.hour + np.arange(horizon.n_hours)) % 24
        self._capacity_cost.set(
            by_hour(contract.capacity_cost)[clock] * horizon.active_hours.numbers
        )
        costs = (contract.day_notice_cost, contract.hour_notice_cost, contract.no_notice_cost)
        for each, cost in zip(self._notice_costs, costs, strict=True):
            each.set(by_hour(cost)[clock][horizon.hour] * horizon.hours)
        most_kw = self.load.max_curtail_share * self.demand_kw.numbers
        self._most_hour_kw.set(contract.max_kw * expected.may_call)
        if self._plans:
            self._absent_kw.set(np.maximum(contract.max_kw - most_kw, 0.0))
            return
        index, is_today = view.layout.contracted.index(self.load), clock >= view.hour
        is_today &= np.arange(horizon.n_hours) < 24
        reserved_kw = view.calls.reserved_kw[index, clock] * is_today
        day_call_kw = np.minimum(view.calls.day_call_kw[index, clock], reserved_kw)
        self._closed_kw[0].set(reserved_kw)
        self._closed_kw[1].set(day_call_kw)
        self._absent_kw.set(np.maximum(day_call_kw[horizon.hour] - most_kw, 0.0))
        room_kw = np.minimum(most_kw, reserved_kw[horizon.hour]) - day_call_kw[horizon.hour]
        called_kw = horizon.means(view.calls.hour_call_kw[index, horizon.steps_gone :])
        is_closed = horizon.open_hours.numbers[horizon.hour] == 0
        self._least_hour_kw.set(np.clip(room_kw, 0.0, called_kw) * is_closed)
        self._most_hour_kw.numbers[is_closed] = self._least_hour_kw.numbers[is_closed]

    def day_plan(self, solution: Solution, day: int) -> Plan:
        """Each hour's reservation and day call."""
        held_kw = np.clip(solution[self.reserved_kw], self.contract.min_kw, self.contract.max_kw)
        reserved_kw = of_day(held_kw * solution[self._is_reserved].round(), day)
        call_kw = np.clip(of_day(solution[self.day_call_kw], day), 0.0, reserved_kw)
        return Plan(reserved_kw={self.name: reserved_kw}, day_call_kw={self.name: call_kw})

    def is_cut_now(self, solution: Solution) -> Flags:
        """The slots in which it cuts more than is called."""
        return solution[self._now_kw] > 1e-6 * self.contract.max_kw

    def hour_calls_kw(self, solution: Solution, hour: int) -> dict[str, Floats]:
        """What it calls in each slot of one hour of the horizon."""
        return {self.name: solution[self.hour_kw][self.horizon.hour == hour].clip(min=0.0)}


def build(load: Load, index: int, context: Context) -> LoadModel:
    """The model that fits the load."""
    return (ContractModel if load.contract else LoadModel)(load, index, context)


KIND = ModelledKind(build=build)
