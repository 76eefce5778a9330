"""The robust counterparts A.7 to A.11 of Xu 2021, on top of an hourly dispatch.

A unit's band is its participation factor times the error bound, β ξmax. With bands as variables,
the bound is only a right-hand side, and the problem stays the same from plan to plan.

A tilt ramps a set-point through an hour, from its mean less the tilt to its mean plus the tilt. The
tilts add up to that of the forecast, so that the exchange stays level.
"""

import math

import cvxpy as cp
import numpy as np
from scipy import sparse

from microgym.baselines.model.devices.base import PartModel
from microgym.baselines.model.devices.battery import BatteryModel
from microgym.baselines.model.devices.generator import GeneratorModel
from microgym.baselines.model.devices.grid import GridModel
from microgym.baselines.model.devices.load import LoadModel
from microgym.baselines.model.devices.renewable import RenewableModel
from microgym.baselines.model.dispatch import Dispatch
from microgym.baselines.model.horizon import delay
from microgym.baselines.papers.xu2021.error_set import ACROSS_HOUR, ErrorSet
from microgym.baselines.papers.xu2021.parameters import RobustParameters
from microgym.baselines.solver.form import Curve, Input, Solution
from microgym.data.arrays import Floats
from microgym.data.clock import STEPS_PER_HOUR

_MEAN_SIZE, _MEAN_SQUARE = np.abs(ACROSS_HOUR).mean(), (ACROSS_HOUR**2).mean()  # of a tilt of 1
_PER_STEP = ACROSS_HOUR[1] - ACROSS_HOUR[0]
_HOURS_BEYOND = 2  # that are ramped after those to be run, so that the next plan can follow on


def n_ramped_hours(parameters: RobustParameters) -> int:
    """The first hours of a plan, in which set-points may ramp."""
    return min(parameters.replan_hours + _HOURS_BEYOND, 24)


class Unit:
    """A generator, battery or grid under droop control."""

    def __init__(self, rating_kw: float, power_kw: cp.Expression, n_ramped: int) -> None:
        self.rating_kw, self.power_kw = rating_kw, power_kw
        self.band_kw, self.tilt_kw = cp.Variable(24), cp.Variable(n_ramped)
        self.swing_kw = cp.Variable(n_ramped)  # the tilt's size
        self.reach_kw = self.band_kw + sparse.eye_array(24, n_ramped) @ self.swing_kw
        self._band_cost, self._swing_cost = Input(24), Input(n_ramped)
        self.cost = self._band_cost @ self.band_kw + self._swing_cost @ self.swing_kw
        self.curves = [Curve(self.band_kw), Curve(self.swing_kw)]

    def price(
        self, variance: Floats, square: float, off_mean: Floats | float, moved: float
    ) -> None:
        """Eq. 30's expectation, for errors with this `variance` over their bound squared.

        `square` is the price of its power squared. Each kWh off its hourly mean costs `off_mean`,
        and each by which balancing moves it costs `moved` too.
        """
        self.curves[0].weights[:] = square * variance
        self.curves[1].weights[:] = square * _MEAN_SQUARE
        self._band_cost.set((off_mean + moved) * np.sqrt(3 * variance) / 2)
        self._swing_cost.set(np.resize(off_mean, self.swing_kw.size) * _MEAN_SIZE)


class Margins(PartModel):
    """What the units keep free, so that between them they can take any error of the set."""

    def __init__(self, dispatch: Dispatch, parameters: RobustParameters) -> None:
        super().__init__(dispatch.horizon)
        self._dispatch, self._parameters = dispatch, parameters
        self._n_ramped = n_ramped = n_ramped_hours(parameters)
        self._bound_kw, self._trend_kw = Input(24), Input(n_ramped)
        self._uncovered_kw, self._lag_kw = cp.Variable(24), cp.Variable(n_ramped)
        self.units: dict[str, Unit] = {}
        self.cut_tilts_kw: dict[str, cp.Variable] = {}  # of spill and curtailment
        self._series_tilts_kw: dict[str, Input] = {}
        for generator in dispatch.of(GeneratorModel):
            self._limit_generator(generator)
        for battery in dispatch.of(BatteryModel):
            self._limit_battery(battery)
        if dispatch.grid and dispatch.grid.grid.import_kw + dispatch.grid.grid.export_kw:
            self._limit_grid(dispatch.grid)
        lag_kw = self._trend_kw - sum(unit.tilt_kw for unit in self.units.values())
        if parameters.ramped_setpoints:
            for plant in dispatch.of(RenewableModel):
                lag_kw += self._cut(plant.name, plant.spill_kw, plant.available_kw, 1.0)
            for each in dispatch.of(LoadModel):
                if each.load.contract:
                    self._limit_contract(each)
                elif share := each.load.max_curtail_share:
                    lag_kw -= self._cut(each.name, each.curtail_kw, each.demand_kw, share)
        bands_kw = sum(unit.band_kw for unit in self.units.values())
        self.constraints += [
            bands_kw + self._uncovered_kw == self._bound_kw,  # eq. 25
            self._uncovered_kw >= 0,
            self._lag_kw >= lag_kw,
            self._lag_kw >= -lag_kw,
        ]
        # No set-point dumps power, so a dump would reach the units as an error.
        slacks_kw = [self._uncovered_kw, self._lag_kw, *(e.dumped_kw for e in dispatch.dumps)]
        self.cost += parameters.slack_share * dispatch.cheapest_loss * cp.sum(cp.hstack(slacks_kw))

    def _unit(
        self,
        name: str,
        rating_kw: float,
        power_kw: cp.Expression,
        low_kw: cp.Expression | float,
        high_kw: cp.Expression | float,
    ) -> Unit:
        """A.7, A.8 and A.10."""
        unit = self.units[name] = Unit(rating_kw, power_kw, self._n_ramped)
        self.cost += unit.cost
        self.curves += unit.curves
        self.constraints += [
            unit.band_kw >= 0,
            unit.swing_kw >= 0,
            unit.swing_kw >= unit.tilt_kw,
            unit.swing_kw >= -unit.tilt_kw,
            power_kw - unit.reach_kw >= low_kw,
            power_kw + unit.reach_kw <= high_kw,
        ]
        if not self._parameters.ramped_setpoints:
            self.constraints.append(unit.swing_kw == 0)
        return unit

    def _limit_grid(self, model: GridModel) -> None:
        low_kw, high_kw = -model.grid.export_kw, model.grid.import_kw
        limits_kw = low_kw * model.usable, high_kw * model.usable
        self._unit("grid", max(-low_kw, high_kw), model.injection_kw, *limits_kw)

    def _limit_generator(self, model: GeneratorModel) -> None:
        own, out = model.unit, 1 - model.usable
        running = model.on if own.committable else model.usable
        low_kw = own.min_kw * (running - out if own.committable else running)
        unit = self._unit(own.name, own.max_kw, model.power_kw, low_kw, own.max_kw * running)
        if own.committable:
            # Droop could hold a unit up when it is due to stop.
            self.constraints.append(unit.band_kw <= own.max_kw * (1 - delay(24).T @ model.stop))
        for sign, step_kw, jump_kw, change, waived_kw in (
            (1, own.rise_kw, own.start_kw, model.start, model.restart_kw),
            (-1, own.fall_kw, own.stop_kw, model.stop, own.max_kw * out + model.rounding_kw),
        ):
            if not self._is_slow(step_kw, own.max_kw):
                continue
            extra_kw = (jump_kw - step_kw) * change + waived_kw + sign * model.last_kw
            self._limit_steps(unit, sign, step_kw, extra_kw[: self._n_ramped])
            if (ramp_kw := STEPS_PER_HOUR * step_kw) >= own.max_kw:
                continue
            self.constraints.append(unit.band_kw <= ramp_kw)  # A.9; the dispatch has eq. 8
            if self._parameters.shared_ramps or self._parameters.step_bands:
                rise_kw = (sparse.eye_array(24) - delay(24)) @ unit.power_kw
                bands_kw = (sparse.eye_array(24) + delay(24)) @ unit.band_kw
                self.constraints.append(sign * rise_kw + bands_kw <= ramp_kw + extra_kw)

    def _is_slow(self, step_kw: float, range_kw: float) -> bool:
        """A unit that crosses its range within an hour may lag a little, unless bands forbid it."""
        return step_kw * (1 if self._parameters.step_bands else STEPS_PER_HOUR) < range_kw

    def _limit_steps(self, unit: Unit, sign: int, step_kw: float, extra_kw: cp.Expression) -> None:
        """The ramp from step to step: within each hour, and with `extra_kw` over its first mark."""
        has_bands, firsts = self._parameters.step_bands, sparse.eye_array(self._n_ramped, 24)
        if has_bands:
            self.constraints.append(2 * unit.band_kw <= step_kw)
        if not self._parameters.ramped_setpoints:
            return
        both = sparse.eye_array(self._n_ramped) + delay(self._n_ramped)
        within_kw = sign * _PER_STEP * unit.tilt_kw
        across_kw = (
            sign * (firsts - firsts @ delay(24)) @ unit.power_kw - sign * both @ unit.tilt_kw
        )
        if has_bands:
            within_kw += 2 * firsts @ unit.band_kw
            across_kw += both @ firsts @ unit.band_kw
        self.constraints += [within_kw <= step_kw, across_kw <= step_kw + extra_kw]

    def _limit_battery(self, model: BatteryModel) -> None:
        own, parameters = model.battery, self._parameters
        limits_kw = -own.max_charge_kw, own.power_kw
        unit = self._unit(own.name, own.power_kw, model.injection_kw, *limits_kw)
        drawn = 1 / own.discharge_efficiency  # the most that a kWh at the terminals moves
        margin_kwh = drawn * unit.reach_kw
        if parameters.cumulative_energy:
            plan_of = np.arange(24) // parameters.replan_hours
            earlier = sparse.csr_array(np.tril(plan_of[:, None] == plan_of, -1).astype(float))
            # A tilt gives back what it took, but for the losses.
            lost = (drawn - own.charge_efficiency) * _MEAN_SIZE / 2
            margin_kwh += drawn * earlier @ unit.band_kw
            margin_kwh += lost * earlier[:, : self._n_ramped] @ unit.swing_kw
        self.constraints += [  # A.11
            model.stored_kwh - margin_kwh >= own.min_kwh,
            model.stored_kwh + margin_kwh <= own.max_kwh,
        ]
        if self._is_slow(own.ramp_kw, own.power_kw + own.max_charge_kw):
            last_kw = model.last_kw[0] - model.last_kw[1]
            for sign in (1, -1):
                # The state of charge can force it past its ramp, which the plan counts as slack.
                extra_kw = sign * last_kw[: self._n_ramped] + self._lag_kw
                self._limit_steps(unit, sign, own.ramp_kw, extra_kw)

    def _cut(self, name: str, cut_kw: cp.Variable, mean_kw: Input, share: float) -> cp.Variable:
        """The tilt of spill or curtailment, which stays from 0 to a `share` of its series' line."""
        tilt_kw = self.cut_tilts_kw[name] = cp.Variable(self._n_ramped)
        own_kw = self._series_tilts_kw[name] = Input(self._n_ramped)
        cut_kw, rest_tilt_kw = cut_kw[: self._n_ramped], share * own_kw - tilt_kw
        rest_kw = share * mean_kw[: self._n_ramped] - cut_kw
        self.constraints += [tilt_kw <= cut_kw, -tilt_kw <= cut_kw]
        self.constraints += [rest_tilt_kw <= rest_kw, -rest_tilt_kw <= rest_kw]
        return tilt_kw

    def _limit_contract(self, model: LoadModel) -> None:
        """Its cut is level, and must find enough load at both ends of the hour."""
        tilt_kw = self._series_tilts_kw[model.name] = Input(self._n_ramped)
        share = model.load.max_curtail_share
        spare_kw = (share * model.demand_kw - model.curtail_kw)[: self._n_ramped] + self._lag_kw
        self.constraints += [share * tilt_kw <= spare_kw, -share * tilt_kw <= spare_kw]

    def update(self, loads: ErrorSet, plants: ErrorSet) -> None:
        """Set the error bounds and the prices of bands. Call it after the dispatch's `update`."""
        dispatch, n_ramped = self._dispatch, self._n_ramped
        bounds_kw = np.vstack([loads.bound_kw, plants.bound_kw])
        self._bound_kw.set(total_kw := bounds_kw.sum(axis=0))  # eq. 21
        self._trend_kw.set((loads.tilt_kw.sum(axis=0) - plants.tilt_kw.sum(axis=0))[:n_ramped])
        names = [each.name for each in dispatch.of(LoadModel)]
        names += [each.name for each in dispatch.of(RenewableModel)]
        for name, tilt_kw in zip(names, [*loads.tilt_kw, *plants.tilt_kw], strict=True):
            if name in self._series_tilts_kw:
                self._series_tilts_kw[name].set(tilt_kw[:n_ramped])
        # Errors are taken to be independent, and uniform within their bounds.
        variance = (bounds_kw**2).sum(axis=0) / 3 / np.where(total_kw > 0, total_kw**2, math.inf)
        for own in (model.unit for model in dispatch.of(GeneratorModel)):
            self.units[own.name].price(variance, own.fuel_cost_quadratic, 0.0, own.regulation_cost)
        for each in (model.battery for model in dispatch.of(BatteryModel)):
            prices = each.wear_cost_quadratic, each.wear_cost, each.regulation_cost
            self.units[each.name].price(variance, *prices)
        if dispatch.grid and "grid" in self.units:
            self.units["grid"].price(variance, 0.0, dispatch.grid.fee.numbers, 0.0)

    def slack_kw(self, solution: Solution) -> Floats:
        """In each hour, how far a solution is from being robust."""
        dispatch = self._dispatch
        slack_kw = solution[self._uncovered_kw] + dispatch.unserved_kw(solution)
        slack_kw[: self._n_ramped] += solution[self._lag_kw]
        slack_kw += sum(solution[dump.dumped_kw] for dump in dispatch.dumps)
        return slack_kw + sum(model.burnt_kw(solution) for model in dispatch.of(BatteryModel))
