"""The cvxpy model of a load under contract."""

import cvxpy as cp
import numpy as np

from microgym.baselines.model.devices.battery import LoadModel
from microgym.baselines.model.horizon import Horizon
from microgym.baselines.solver.form import Input, Solution
from microgym.data.arrays import Flags, Floats
from microgym.data.system.devices.battery import Load
from microgym.data.system.fields import by_hour
from microgym.envs.view import View


class ContractModel(LoadModel):
    """Curtailment within the reservation, paid by its notice (Fan 2018, eqs. 20 to 23 and 35).

    If it `plans`, the horizon starts at midnight and reservations and day calls are decisions.
    """

    def __init__(self, load: Load, horizon: Horizon, peak_kw: float, plans: bool) -> None:
        super().__init__(load, horizon, peak_kw)
        assert load.contract
        self.contract, self._plans = load.contract, plans
        n_hours, n_slots = horizon.n_hours, horizon.n_slots
        self.reserved_kw, self.day_call_kw = cp.Variable(n_hours), cp.Variable(n_hours)
        self.hour_kw, day_kw, now_kw = (cp.Variable(n_slots) for _ in range(3))
        self._now_kw = now_kw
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
        if plans:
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

    def update_calls(self, view: View, may_call: bool) -> None:
        """After `update`. Unless it `may_call`, it calls nothing with an hour's notice."""
        contract, horizon = self.contract, self.horizon
        of_day = (view.hour + np.arange(horizon.n_hours)) % 24
        self._capacity_cost.set(
            by_hour(contract.capacity_cost)[of_day] * horizon.active_hours.numbers
        )
        costs = (contract.day_notice_cost, contract.hour_notice_cost, contract.no_notice_cost)
        for each, cost in zip(self._notice_costs, costs, strict=True):
            each.set(by_hour(cost)[of_day][horizon.hour] * horizon.hours)
        most_kw = self.load.max_curtail_share * self.demand_kw.numbers
        self._most_hour_kw.set(contract.max_kw * may_call)
        if self._plans:
            self._absent_kw.set(np.maximum(contract.max_kw - most_kw, 0.0))
            return
        index, is_today = view.layout.contracted.index(self.load), of_day >= view.hour
        is_today &= np.arange(horizon.n_hours) < 24
        reserved_kw = view.calls.reserved_kw[index, of_day] * is_today
        day_call_kw = np.minimum(view.calls.day_call_kw[index, of_day], reserved_kw)
        self._closed_kw[0].set(reserved_kw)
        self._closed_kw[1].set(day_call_kw)
        self._absent_kw.set(np.maximum(day_call_kw[horizon.hour] - most_kw, 0.0))
        room_kw = np.minimum(most_kw, reserved_kw[horizon.hour]) - day_call_kw[horizon.hour]
        called_kw = horizon.means(view.calls.hour_call_kw[index, horizon.steps_gone :])
        is_closed = horizon.open_hours.numbers[horizon.hour] == 0
        self._least_hour_kw.set(np.clip(room_kw, 0.0, called_kw) * is_closed)
        self._most_hour_kw.numbers[is_closed] = self._least_hour_kw.numbers[is_closed]

    def day_plan_kw(self, solution: Solution) -> tuple[Floats, Floats]:
        """Each hour's reservation and day call."""
        held_kw = np.clip(solution[self.reserved_kw], self.contract.min_kw, self.contract.max_kw)
        reserved_kw = held_kw * solution[self._is_reserved].round()
        return reserved_kw, np.clip(solution[self.day_call_kw], 0.0, reserved_kw)

    def is_cut_now(self, solution: Solution) -> Flags:
        """The slots in which it cuts more than is called."""
        return solution[self._now_kw] > 1e-6 * self.contract.max_kw

    def hour_call_kw(self, solution: Solution, hour: int) -> Floats:
        """In each slot of one hour of the horizon."""
        return np.asarray(solution[self.hour_kw][self.horizon.hour == hour].clip(min=0.0))
