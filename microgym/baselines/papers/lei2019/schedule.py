"""The schedule layer of Lei 2019: unit commitment, and the bounds on each step's reserve."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from microgym.baselines.model.devices.battery import BatteryModel
from microgym.baselines.model.devices.generator import GeneratorModel
from microgym.baselines.model.devices.load import LoadModel
from microgym.baselines.model.devices.renewable import RenewableModel
from microgym.baselines.model.dispatch import Dispatch
from microgym.baselines.model.horizon import Horizon, delay
from microgym.baselines.model.reserves import DOWN, UP, Pools, Reserves
from microgym.baselines.mpc.rolling import GAP, HOURLY_SLOTS, commit
from microgym.baselines.papers.lei2019.parameters import (
    BilayerParameters,
    FixedReserveParameters,
    LeiParameters,
)
from microgym.baselines.papers.lei2019.reserve_need import Risk
from microgym.baselines.solver.form import Solution
from microgym.baselines.solver.program import Program
from microgym.data.arrays import Flags, Floats
from microgym.data.clock import STEP_HOURS, STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.data.system.devices.generator import Generator
from microgym.envs.view import Profiles, View

WAYS = (UP, DOWN)
N_SAMPLES = 200
_MOST_SEARCHES = 4
_LEAST_RENEWABLE = 0.1  # of the load; with none, no unused power at all would be allowed


def thresholds_kw(pools: Pools, forecast: Profiles, parameters: LeiParameters) -> Floats:
    """The expected lost load and unused power that are tolerated, as (ways, pools, steps)."""
    load_kw = pools.loads @ forecast.load_kw
    renewable_kw = np.maximum(pools.plants @ forecast.renewable_kw, _LEAST_RENEWABLE * load_kw)
    return np.array([parameters.lost_share * load_kw, parameters.unused_share * renewable_kw])


def lasting_hours(errors_kw: Floats) -> Floats:
    """How long each pool's errors (samples, pools, steps) last: their autocorrelation, summed."""
    variance_kw2 = np.maximum((errors_kw**2).sum(axis=2).mean(axis=0), 1e-12)
    n_steps = (errors_kw.sum(axis=2) ** 2).mean(axis=0) / variance_kw2
    return np.asarray(np.maximum(n_steps * STEP_HOURS, 1.0))  # the schedule knows no less


def interpolated(hourly: Floats) -> Floats:
    """By step, in straight lines between the middles of the hours (section II-A-2)."""
    middles = STEPS_PER_HOUR * np.arange(24) + (STEPS_PER_HOUR - 1) / 2
    return np.interp(np.arange(STEPS_PER_DAY), middles, hourly)


def ramped_kw(unit: Generator, on: Flags, hourly_kw: Floats, last_kw: float | None) -> Floats:
    """Interpolated while it runs, and within its ramps from each start and to each stop.

    `last_kw` is its output before midnight, or None if it stood still.
    """
    power_kw = interpolated(hourly_kw)
    steps, runs = np.arange(STEPS_PER_DAY), on.repeat(STEPS_PER_HOUR)
    off = np.concatenate([[-1 if last_kw is None else -np.inf], steps[~runs], [np.inf]])
    place = np.searchsorted(off, steps)
    since_start, until_stop = steps - off[place - 1] - 1, off[place] - steps - 1
    most_kw = np.minimum(
        unit.start_kw + unit.rise_kw * since_start, unit.stop_kw + unit.fall_kw * until_stop
    )
    if last_kw is not None:
        power_kw = power_kw.clip(
            last_kw - unit.fall_kw * (steps + 1), last_kw + unit.rise_kw * (steps + 1)
        )
    return np.where(runs, np.minimum(power_kw, most_kw).clip(unit.min_kw), 0.0)


class Schedule:
    """One day. Its units are the generators, the batteries and the loads that may be curtailed.

    The generators and batteries hold the reserve, and `holders` gives their places by pool.
    `lower_kw` and `upper_kw` (ways, pools, steps) bound the reserve: eqs. 13 and 20.
    """

    def __init__(self, view: View, parameters: LeiParameters) -> None:
        self._layout = layout = view.layout
        self.pools = pools = Pools(layout)
        self.loads = [index for index, load in enumerate(layout.loads) if load.max_curtail_share]
        self.units = [
            *layout.generators,
            *layout.batteries,
            *(layout.loads[at] for at in self.loads),
        ]
        holders = self.units[: len(self.units) - len(self.loads)]
        self.rates = np.array([getattr(each, "outage_rate", 0.0) for each in holders])
        self.holders = [np.flatnonzero(own) for own in pools.matrix([e.name for e in holders])]
        forecast_kw = pools.net_load_kw(view.forecast)
        errors_kw = pools.net_load_kw(view.sample(N_SAMPLES)) - forecast_kw
        self._sd_kw, self._devices = np.sqrt((errors_kw**2).mean(axis=0)), view.devices
        self._thresholds_kw = thresholds_kw(pools, view.forecast, parameters)
        hours_kw = forecast_kw.reshape(pools.count, 24, STEPS_PER_HOUR)
        swing_kw = hours_kw - hours_kw.mean(axis=2, keepdims=True)
        dispatch = Dispatch(view, Horizon(HOURLY_SLOTS), view.day_ahead, GAP, plans=True)
        self._dispatch, hours = dispatch, lasting_hours(errors_kw)
        reserves = [Reserves(dispatch, pools, 1, way, lasts_hours=hours) for way in WAYS]
        penalty = sum(each.cost for each in reserves) + self._tie_steps(reserves, forecast_kw[0, 0])
        constraints = dispatch.constraints + [e for own in reserves for e in own.constraints]
        program = Program(dispatch.cost + penalty, constraints)
        dispatch.update(view, view.forecast, may_call=False)

        def commit_with(room_kw: Floats) -> None:
            """The tie line is constant in an hour, so the units need room for the swing too."""
            for way, each, own_kw in zip(WAYS, reserves, room_kw, strict=True):
                each.require(own_kw + (way * swing_kw).max(axis=2).repeat(STEPS_PER_HOUR, 1))
            self._adopt(commit(dispatch, program, _MOST_SEARCHES))

        if isinstance(parameters, FixedReserveParameters):
            self.lower_kw = self.upper_kw = np.array(
                [parameters.reserve_share * pools.loads @ view.forecast.load_kw] * 2
            )
            commit_with(self.lower_kw)
        else:
            assert isinstance(parameters, BilayerParameters)
            # What an outage takes depends on the schedule, so a rough one comes first.
            self._adopt(program.solve_linear())
            commit_with(self._bounds_kw(covers_tail=True)[0])  # what eq. 35 will rise to
            self.lower_kw, self.upper_kw = self._bounds_kw(parameters.covers_tail)
        self.cost = float(self.solution.evaluate(dispatch.cost))
        self.network_cost = sum(float(self.solution.evaluate(e.cost)) for e in dispatch.networks)
        nomination_kw = self.grid_kw if dispatch.grid else None
        self.plan = replace(dispatch.day_plan(self.solution), nomination_kw=nomination_kw)
        self.hourly = dispatch.setpoints(self.solution)
        self.reserved_kw, self.called_kw = (
            {name: np.asarray(kw) for name, kw in (each or {}).items()}
            for each in (self.plan.reserved_kw, self.plan.day_call_kw)
        )

    def _tie_steps(self, reserves: list[Reserves], net_kw: float) -> cp.Expression | float:
        """The penalty on steps of the tie line's plan that the units cannot follow at once."""
        if not (grid := self._dispatch.grid):
            return 0.0
        given_kw = np.append(self._devices.generator_kw, self._devices.battery_kw)
        before_kw = (net_kw - given_kw[self.holders[0]].sum()) * (np.arange(24) == 0)
        fall_kw = delay(24) @ grid.injection_kw + before_kw - grid.injection_kw
        beyond_kw = cp.maximum(fall_kw - reserves[0].held_kw, -fall_kw - reserves[1].held_kw, 0)
        return self._dispatch.cheapest_loss * cp.sum(beyond_kw)

    def _adopt(self, solution: Solution) -> None:
        dispatch, self.solution = self._dispatch, solution
        self.on = np.array(
            [each.is_on(solution) for each in dispatch.of(GeneratorModel)], bool
        ).reshape(-1, 24)
        power_kw, devices = [], self._devices
        for at, each in enumerate(dispatch.of(GeneratorModel)):
            last_kw = devices.generator_kw[at] if devices.generator_on[at] else None
            power_kw.append(ramped_kw(each.unit, self.on[at], solution[each.power_kw], last_kw))
        power_kw += [interpolated(each.power_kw(solution)) for each in dispatch.of(BatteryModel)]
        cuts_kw = [solution[dispatch.of(LoadModel)[at].curtail_kw] for at in self.loads]
        power_kw += [each.repeat(STEPS_PER_HOUR) for each in cuts_kw]
        self.power_kw = np.reshape(power_kw, (-1, STEPS_PER_DAY))  # (units, steps)
        marks = STEPS_PER_HOUR * np.arange(25)
        self.stored_kwh = np.array(  # (batteries, steps) before each step
            [
                np.interp(
                    np.arange(STEPS_PER_DAY),
                    marks,
                    np.append(each.carried_kwh.numbers[0], solution[each.stored_kwh]),
                )
                for each in dispatch.of(BatteryModel)
            ]
        ).reshape(-1, STEPS_PER_DAY)
        self.spill_kw = np.array(
            [solution[each.spill_kw] for each in dispatch.of(RenewableModel)]
        ).reshape(-1, 24)
        self.grid_kw = dispatch.grid.power_kw(solution) if dispatch.grid else np.zeros(24)

    def _room_kw(self) -> Floats:
        """(ways, holders, steps): eqs. 15, 16, 22 and 23."""
        layout, rooms_kw, powers_kw = self._layout, [], iter(self.power_kw)
        for unit, on, power_kw in zip(layout.generators, self.on, powers_kw, strict=False):
            room_kw = [(unit.max_kw - power_kw).clip(0, unit.rise_kw)]
            room_kw += [(power_kw - unit.min_kw).clip(0, unit.fall_kw)]
            rooms_kw.append(np.array(room_kw) * on.repeat(STEPS_PER_HOUR))
        for own, power_kw in zip(layout.batteries, powers_kw, strict=False):
            rooms_kw.append(
                np.clip([own.power_kw - power_kw, power_kw + own.max_charge_kw], 0, own.ramp_kw)
            )
        return np.array(rooms_kw).reshape(-1, 2, STEPS_PER_DAY).swapaxes(0, 1)

    def _bounds_kw(self, covers_tail: bool) -> Floats:
        """(lower and upper, ways, pools, steps). The lower is the need, and may be the greater."""
        bounds_kw = np.empty((2, *self._thresholds_kw.shape))
        for side, (way, room_kw) in enumerate(zip(WAYS, self._room_kw(), strict=True)):
            for pool, own in enumerate(self.holders):
                risk = Risk.of(
                    way, self._sd_kw[pool], self.rates[own], self.power_kw[own], room_kw[own]
                )
                threshold_kw = self._thresholds_kw[side, pool]
                bounds_kw[0, side, pool] = (
                    risk.covering_kw(threshold_kw)
                    if covers_tail
                    else risk.needed_kw(threshold_kw, room_kw[own])
                )
                bounds_kw[1, side, pool] = risk.available_kw(room_kw[own])
        return bounds_kw
