"""The day-ahead and hour-ahead stages of Fan 2018."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from microgym.baselines.model.devices.base import PartModel
from microgym.baselines.model.devices.battery import BatteryModel
from microgym.baselines.model.devices.generator import GeneratorModel, descent_kw
from microgym.baselines.model.devices.load import ContractModel
from microgym.baselines.model.devices.renewable import RenewableModel
from microgym.baselines.model.dispatch import Dispatch
from microgym.baselines.model.horizon import Horizon
from microgym.baselines.model.reserves import Pools, Reserves
from microgym.baselines.model.trade import trade_prices
from microgym.baselines.mpc.decomposition import Decomposition, first_stage
from microgym.baselines.mpc.rolling import GAP
from microgym.baselines.papers.fan2018.parameters import FanParameters
from microgym.baselines.papers.reduction import select_forward
from microgym.baselines.solver.form import Input, Solution
from microgym.baselines.solver.presolve import NO_LIMIT
from microgym.data.arrays import Flags, Floats
from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.data.system.devices.grid import Grid
from microgym.data.system.layout import Layout
from microgym.data.system.networks import Network
from microgym.envs.plan import Plan
from microgym.envs.view import Calls, Profiles, View

QUARTER_STEPS = 3
_DAY_QUARTERS = STEPS_PER_DAY // QUARTER_STEPS
_RESERVE_STEPS = 2  # T10
_DAY_GAP = 1e-3  # of the day's typical cost; ten scenarios stand for the rest less well than that
_BATCH = 2000  # scenarios drawn at once
_DRAWN_EVERY = 4  # steps; errors last for hours, so three of them give an hour's mean error
_SECURITY = 10  # times the ledger's charge on a broken limit
_LATE_STOP_SHARE = 0.5  # of the price of lost load, on power that keeps a unit from stopping
_OFF_PLAN_SHARE = 0.05  # a unit runs off the plan if that saves as much as losing this much of it


def draw_scenarios(view: View, parameters: FanParameters) -> tuple[list[Profiles], Floats]:
    """Hourly loads and renewables, thinned by their microgrids' net loads, and their chances."""
    layout, n_sampled = view.layout, parameters.n_sampled
    devices, n_loads = (*layout.loads, *layout.renewables), len(layout.loads)

    def hourly(profiles: Profiles, every: int = 1) -> Floats:
        both_kw = np.concatenate([profiles.load_kw, profiles.renewable_kw], axis=-2)[..., ::every]
        return np.asarray(
            both_kw.reshape(*both_kw.shape[:-1], 24, both_kw.shape[-1] // 24).mean(-1)
        )

    counts = np.diff([*range(0, n_sampled, _BATCH), n_sampled]).tolist()
    drawn_kw = np.vstack([hourly(view.sample(count, every=_DRAWN_EVERY)) for count in counts])
    errors_kw = drawn_kw - hourly(view.forecast, _DRAWN_EVERY)
    hourly_kw = np.maximum(hourly(view.forecast) + errors_kw, 0.0)
    signs = np.where(np.arange(len(devices)) < n_loads, 1.0, -1.0)
    by_node = np.eye(len(layout.nodes))[:, [layout.node_of[each.name] for each in devices]] * signs
    points = (by_node @ hourly_kw).reshape(len(hourly_kw), -1)
    kept, chance = select_forward(points, parameters.n_kept)
    kept_kw = hourly_kw[kept].repeat(STEPS_PER_HOUR, axis=-1)
    if parameters.slots_per_hour > 1:  # the errors stay hourly, and the forecast keeps its shape
        forecast_kw = np.concatenate([view.forecast.load_kw, view.forecast.renewable_kw])
        shape_kw = forecast_kw - hourly(view.forecast).repeat(STEPS_PER_HOUR, axis=-1)
        kept_kw = np.maximum(kept_kw + shape_kw, 0.0)
    return [
        replace(view.forecast, load_kw=each[:n_loads], renewable_kw=each[n_loads:])
        for each in kept_kw
    ], chance


def _secured(network: Network | None) -> Network | None:
    """Eqs. 25 and 26 are hard, so a broken limit must cost far more than leaving the plan."""
    if network is None:
        return None
    costs = {name: getattr(network, name) for name in ("voltage_cost", "overload_cost")}
    return network.model_copy(update={name: _SECURITY * c for name, c in costs.items() if c})


def _as_planned(view: View, parameters: FanParameters, values_storage: bool) -> View:
    """The system at the stages' own prices, with the tie line's penalty of eq. 27."""
    system, sites = view.system, []
    ends = {} if values_storage else {"deficit_cost": 0.0, "surplus_value": 0.0}
    for site in system.microgrid:
        batteries = tuple(each.model_copy(update=ends) for each in site.battery)
        sites.append(
            site.model_copy(update={"battery": batteries, "feeder": _secured(site.feeder)})
        )
    if grid := system.grid:
        factor = max(grid.deviation_factor, parameters.penalty_factor)
        grid = grid.model_copy(update={"deviation_factor": factor})
    changes = {"microgrid": tuple(sites), "grid": grid, "exchange": _secured(system.exchange)}
    system = system.model_copy(update=changes)
    return replace(view, system=system, layout=Layout.of(system))


class _SpillPenalty(PartModel):
    """The paper spills nothing, so spill may not be a way around a penalty that it adds."""

    def __init__(self, dispatch: Dispatch, grid: Grid | None, parameters: FanParameters) -> None:
        super().__init__(dispatch.horizon)
        self._factor = max(parameters.penalty_factor - grid.deviation_factor, 0.0) if grid else 0.0
        self._price = Input(self.horizon.n_slots)
        self.cost += sum(self._price @ plant.spill_kw for plant in dispatch.of(RenewableModel))

    def update(self, buy_price: Floats) -> None:
        """Price spill at the penalty that the paper adds to the grid's own fee."""
        self._price.set(self._factor * np.abs(self.horizon.means(buy_price)) * self.horizon.hours)


@dataclass(frozen=True)
class DayAhead:
    """What the later stages take from eqs. 1 to 26. Arrays are (devices, hours or slots)."""

    plan: Plan
    on: Flags
    battery_kw: Floats
    cost: float  # expected
    losses_kwh: list[float]  # expected, round by round
    has_settled: bool

    @classmethod
    def solve(
        cls, view: View, parameters: FanParameters, scenarios: list[Profiles], chance: Floats
    ) -> Self:
        """Solve eqs. 1 to 26 over these scenarios, each with its probability."""
        grid, pools = view.system.grid, Pools(view.layout)
        view = _as_planned(view, parameters, values_storage=True)
        horizon = Horizon([parameters.slots_per_hour] * 24)
        dispatch = Dispatch(view, horizon, view.day_ahead, _DAY_GAP, plans=True)
        reserves = Reserves(dispatch, pools, _RESERVE_STEPS, counts_loads=True)
        shared = first_stage(dispatch)
        for battery in dispatch.of(BatteryModel):
            shared += [variable for each in battery.constraints for variable in each.variables()]
        for contract in dispatch.of(ContractModel):
            reserves.constraints.append(
                contract.curtail_kw <= horizon.throughout @ contract.day_call_kw
            )
        spill = _SpillPenalty(dispatch, grid, parameters)
        problem = Decomposition(dispatch, [reserves, spill], shared, chance)
        for index in problem.scenarios():
            dispatch.update(view, scenarios[index], may_call=False)
            spill.update(view.forecast.buy_price)
            reserves.require(parameters.reserve_share * pools.loads @ scenarios[index].load_kw)
        solution = problem.solve(parameters.tolerance_kwh)
        on = [each.is_on(solution) for each in dispatch.of(GeneratorModel)]
        battery_kw = [each.power_kw(solution) for each in dispatch.of(BatteryModel)]
        return cls(
            dispatch.day_plan(solution),
            np.array(on, bool).reshape(-1, horizon.n_slots)[:, horizon.first_slots],
            np.array(battery_kw).reshape(-1, horizon.n_slots),
            solution.cost,
            problem.losses_kwh,
            problem.has_settled,
        )

    def in_force(self, view: View) -> View:
        """The view as it is once the plan has been submitted."""
        plan, names = self.plan, [load.name for load in view.layout.contracted]
        reserved_kw, called_kw = (
            np.array([(each or {})[name] for name in names]).reshape(-1, 24)
            for each in (plan.reserved_kw, plan.day_call_kw)
        )
        nomination_kw = view.nomination_kw if plan.nomination_kw is None else plan.nomination_kw
        calls = Calls(reserved_kw, called_kw, view.calls.hour_call_kw)
        return replace(view, nomination_kw=np.asarray(nomination_kw), calls=calls)


class HourAhead(PartModel):
    """Eqs. 27 to 35: the coming hour in quarters, around the day-ahead plan."""

    def __init__(self, view: View, parameters: FanParameters) -> None:
        super().__init__(horizon := Horizon([STEPS_PER_HOUR // QUARTER_STEPS]))
        self._parameters, self._pools = parameters, Pools(view.layout)
        # The plan, and no price, says what stored energy is for.
        own = _as_planned(view, parameters, values_storage=False)
        self.dispatch = dispatch = Dispatch(own, horizon, view.day_ahead, GAP)
        self._reserves = Reserves(dispatch, self._pools, _RESERVE_STEPS, counts_loads=True)
        self._penalties = Input(horizon.n_slots), Input(horizon.n_slots)  # above and below
        self._planned_kw = [Input(horizon.n_slots) for _ in dispatch.of(BatteryModel)]
        for battery, planned_kw in zip(dispatch.of(BatteryModel), self._planned_kw, strict=True):
            above_kw, below_kw = self._power(NO_LIMIT), self._power(NO_LIMIT)
            self.constraints.append(battery.injection_kw - planned_kw == above_kw - below_kw)
            self.cost += self._penalties[0] @ above_kw + self._penalties[1] @ below_kw
        self._most_kw = [Input(horizon.n_slots) for _ in dispatch.of(GeneratorModel)]
        self._over_kw = [self._power(NO_LIMIT) for _ in dispatch.of(GeneratorModel)]
        for unit, most_kw, over_kw in zip(
            dispatch.of(GeneratorModel), self._most_kw, self._over_kw, strict=True
        ):
            self.constraints.append(unit.power_kw <= most_kw + over_kw)  # eq. 33
            self.cost += _LATE_STOP_SHARE * dispatch.cheapest_loss * horizon.hours @ over_kw
        for contract in () if parameters.flexible_demand else dispatch.of(ContractModel):
            self.constraints.append(contract.curtail_kw <= contract.day_call_kw[0])
        self._spill = _SpillPenalty(dispatch, view.system.grid, parameters)
        self.problem = Decomposition(dispatch, [self._reserves, self._spill, self], (), np.ones(1))

    def solve(self, view: View, day: DayAhead) -> Solution:
        """Redispatch the coming hour around the day's plan. Call it on the hour."""
        view, parameters = day.in_force(view), self._parameters
        for _ in self.problem.scenarios():
            self.dispatch.update(view, view.forecast, parameters.flexible_demand)
            self._reserves.require(
                parameters.reserve_share * self._pools.loads @ view.forecast.load_kw
            )
            self._set_penalties(view)
            for planned_kw, own_kw in zip(self._planned_kw, day.battery_kw, strict=True):
                planned_kw.set(
                    own_kw.reshape(24, -1)[view.hour].repeat(_DAY_QUARTERS // len(own_kw))
                )
            self._spill.update(view.forecast.buy_price)
            self._hold_commitment(view, day)
        return self.problem.solve(parameters.tolerance_kwh)

    def stopping(self, solution: Solution) -> Flags:
        """The generators that come down to stop at the next hour mark."""
        pairs = zip(self._most_kw, self._over_kw, strict=True)
        return np.array(
            [most.numbers[-1] < NO_LIMIT and solution[over][-1] < 1e-6 for most, over in pairs],
            bool,
        )

    def _set_penalties(self, view: View) -> None:
        price = view.forecast.buy_price if view.system.grid else trade_prices(view)
        below = self._parameters.penalty_factor * np.abs(self.horizon.means(price))
        # Or energy that the plan saves for later would replace any dearer source now.
        costs = [load.curtail_cost for load in view.layout.loads]
        costs += [
            e.energy_cost + 2 * e.fuel_cost_quadratic * e.max_kw for e in view.layout.generators
        ]
        above = np.maximum(below, 1.01 * max(costs, default=0.0))
        for penalty, own in zip(self._penalties, (above, below), strict=True):
            # A battery that may not move still stops when it is empty or full.
            held = 0.0 if self._parameters.flexible_storage else 10 * view.system.dearest_loss
            penalty.set(self.horizon.hours * (own + held))

    def _hold_commitment(self, view: View, day: DayAhead) -> None:
        for index, model in enumerate(self.dispatch.of(GeneratorModel)):
            unit, price = model.unit, _OFF_PLAN_SHARE * view.system.dearest_loss
            model.hold(day.on[index, view.hour : view.hour + 1], price * unit.max_kw)
            # Tomorrow's plan is not known.
            is_due = view.hour < 23 and not day.on[index, view.hour + 1]
            is_due &= view.devices.locked_steps[index] <= STEPS_PER_HOUR
            self._most_kw[index].set(
                descent_kw(unit, self.horizon.middle_step) if is_due else NO_LIMIT
            )
