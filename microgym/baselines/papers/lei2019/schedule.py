"""The schedule layer of Lei 2019: unit commitment, and the bounds on each step's reserve."""

from dataclasses import replace

import numpy as np

from microgym.baselines.model.devices.battery import BatteryModel
from microgym.baselines.model.devices.generator import GeneratorModel
from microgym.baselines.model.devices.load import LoadModel
from microgym.baselines.model.devices.renewable import RenewableModel
from microgym.baselines.model.dispatch import Dispatch
from microgym.baselines.model.horizon import Horizon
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
from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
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


def _ramped_kw(unit: Generator, on: Flags, hourly_kw: Floats) -> Floats:
    """By step: in a straight line across each hour mark, for as long as its ramp needs."""
    change_kw = np.diff(hourly_kw) * on[1:] * on[:-1]
    n_steps = np.maximum(change_kw / unit.rise_kw, -change_kw / unit.fall_kw)
    half = n_steps.clip(1, STEPS_PER_HOUR - 1e-6)[:, None] / 2 * [-1, 1]
    marks = STEPS_PER_HOUR * np.arange(1, 24)[:, None] - 0.5
    return np.interp(np.arange(STEPS_PER_DAY), (marks + half).ravel(), hourly_kw.repeat(2)[1:-1])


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
        dispatch = Dispatch(view, Horizon(HOURLY_SLOTS), view.day_ahead, GAP, plans=True)
        reserves = [Reserves(dispatch, pools, 1, way) for way in WAYS]
        cost = dispatch.cost + sum(each.cost for each in reserves)
        program = Program(cost, dispatch.constraints + [e for r in reserves for e in r.constraints])
        dispatch.update(view, view.forecast, may_call=False)
        self._dispatch = dispatch

        def require(need_kw: Floats) -> None:
            for each, own_kw in zip(reserves, need_kw, strict=True):
                each.require(own_kw)

        if isinstance(parameters, FixedReserveParameters):
            self.lower_kw = np.array(
                [parameters.reserve_share * pools.loads @ view.forecast.load_kw] * 2
            )
            self.upper_kw = self.lower_kw
            require(self.lower_kw)
            self._adopt(commit(dispatch, program, _MOST_SEARCHES))
        else:
            assert isinstance(parameters, BilayerParameters)
            errors_kw = pools.net_load_kw(view.sample(N_SAMPLES)) - pools.net_load_kw(view.forecast)
            self._sd_kw = np.sqrt((errors_kw**2).mean(axis=0))
            self._covers_tail = parameters.covers_tail
            self._thresholds_kw = thresholds_kw(pools, view.forecast, parameters)
            # What an outage takes depends on the schedule, so a rough one comes first.
            self._adopt(program.solve_linear())
            require(self._bounds_kw()[0])
            self._adopt(commit(dispatch, program, _MOST_SEARCHES))
            self.lower_kw, self.upper_kw = self._bounds_kw()
        self.cost = self.solution.cost - sum(
            float(self.solution.evaluate(e.cost)) for e in reserves
        )
        self.network_cost = sum(float(self.solution.evaluate(e.cost)) for e in dispatch.networks)
        nomination_kw = self.grid_kw if dispatch.grid else None
        self.plan = replace(dispatch.day_plan(self.solution), nomination_kw=nomination_kw)
        self.hourly = dispatch.setpoints(self.solution)
        self.reserved_kw, self.called_kw = (
            {name: np.asarray(kw) for name, kw in (each or {}).items()}
            for each in (self.plan.reserved_kw, self.plan.day_call_kw)
        )
        self.cheapest_loss = dispatch.cheapest_loss

    def _adopt(self, solution: Solution) -> None:
        dispatch, self.solution = self._dispatch, solution
        self.on = np.array(
            [each.is_on(solution) for each in dispatch.of(GeneratorModel)], bool
        ).reshape(-1, 24)
        power_kw = [
            _ramped_kw(each.unit, on, solution[each.power_kw])
            for each, on in zip(dispatch.of(GeneratorModel), self.on, strict=True)
        ]
        level_kw = [each.power_kw(solution) for each in dispatch.of(BatteryModel)]
        level_kw += [solution[dispatch.of(LoadModel)[at].curtail_kw] for at in self.loads]
        power_kw += [each.repeat(STEPS_PER_HOUR) for each in level_kw]
        self.power_kw = np.array(power_kw).reshape(-1, STEPS_PER_DAY)  # (units, steps)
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

    def _bounds_kw(self) -> Floats:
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
                    if self._covers_tail
                    else risk.needed_kw(threshold_kw, room_kw[own])
                )
                bounds_kw[1, side, pool] = risk.available_kw(room_kw[own])
        return bounds_kw
