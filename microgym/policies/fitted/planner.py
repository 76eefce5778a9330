"""Midnight's plan: the default one, corrected for each hour by a network on the forecast.

The generalist starts from the nomination of a rehearsal, in place of the default one.
"""

from dataclasses import dataclass

import numpy as np

from microgym.data.arrays import Floats, Floats32, Ints
from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.envs.assembly.setup import Setup
from microgym.envs.dispatch.tables import usual_price
from microgym.envs.kernel.devices.grid import deviation_price, prices
from microgym.envs.plan_coder import hourly_forecast, shift_plans
from microgym.policies.fitted.dispatcher import Dispatcher
from microgym.policies.fitted.gradients import activations, new_networks
from microgym.policies.fitted.rehearsal import Rehearsal
from microgym.policies.fitted.step.networks import Networks
from microgym.policies.fitted.step.settings import LEAK_SHARE, NOMINATION_SHARE

_AROUND = np.clip(np.arange(24)[:, None] + [-3, -2, -1, 0, 1, 2, 3], 0, 23)  # each hour
N_INPUTS = 24 + 3 * _AROUND.shape[1] + 7


def no_plans(setup: Setup) -> Networks:
    """A network that leaves the default plan as it is."""
    n_outputs = 1 + 2 * len(setup.layout.contracted)
    return new_networks(np.arange(N_INPUTS)[None], 1, n_outputs, np.random.default_rng(0))


@dataclass(frozen=True)
class DayPlan:
    """What was planned for one day of some episodes. Arrays end in (episodes, hours)."""

    episodes: Ints
    day: int
    inputs: Floats32  # (1, episodes * hours, inputs)
    overshoot: Floats  # (outputs, ...) how far each was asked beyond its range, as a share of it


class Planner:
    """Plans the days of a simulator's episodes: nominations, reservations and day calls."""

    def __init__(self, dispatcher: Dispatcher, networks: Networks) -> None:
        self._simulator, self.networks = dispatcher.simulator, networks
        self._size_kw = 1 / dispatcher.fit.sizes[0]["per_kw"]
        self._model = model = self._simulator.setup.models[0]
        rehearses = (
            dispatcher.fit.sizes[0]["is_general"] and model.devices.grid[0]["charges_deviation"]
        )
        self._rehearsal = Rehearsal(dispatcher) if rehearses else None
        self._weights = np.zeros((len(model.forecasts), 2))  # of the demand, and of the plants
        for side, rows in enumerate((model.devices.loads, model.devices.renewables)):
            np.add.at(self._weights[:, side], rows["column"], rows["scale"])

    def _inputs(self, episodes: Ints, day: int) -> Floats32:
        hourly, scales = hourly_forecast(self._simulator, episodes, day), self._model.scales[0]
        load, plants = np.moveaxis(4 * hourly @ self._weights / self._size_kw, 2, 0)
        buy = prices(self._model.devices.grid["import_fee"], hourly)[0]
        buy = np.arcsinh((buy - scales["price_centre"]) / scales["price_spread"])
        default = self._simulator.states.stacked.nomination_kw[episodes, 24 * day : 24 * day + 24]
        default, net = 4 * default / self._size_kw, load - plants
        inputs = np.empty((len(episodes), 24, N_INPUTS), np.float32)
        inputs[..., :24] = 2 * np.eye(24)
        inputs[..., 24:-7] = np.concatenate([e[:, _AROUND] for e in (net, buy, net - default)], 2)
        means = [each.mean(axis=1, keepdims=True) + 0 * each for each in (net, plants, buy)]
        inputs[..., -7:] = np.stack(
            [load, plants, default, np.abs(np.gradient(net, axis=1)), *means], 2
        )
        return inputs.reshape(1, -1, N_INPUTS)

    def plan(self, episodes: Ints, day: int) -> DayPlan:
        """Put that day's plan in force in these episodes, in place of the default plan."""
        if self._rehearsal:
            nominated_kw = self._simulator.states.stacked.nomination_kw
            nominated_kw[episodes, 24 * day : 24 * day + 24] = self._rehearsal.imports_kw(episodes)
        inputs = self._inputs(episodes, day)
        outputs = activations(self.networks, inputs)[-1][0].T.reshape(-1, len(episodes), 24)
        calls_kw = self._model.contracts["max_kw"].repeat(2)
        units_kw = np.append(NOMINATION_SHARE * self._size_kw, calls_kw)[:, None, None]
        beyond_kw = shift_plans(self._simulator, episodes, day, units_kw * outputs)
        return DayPlan(episodes, day, inputs, beyond_kw / units_kw)

    def slopes(self, plan: DayPlan, cleared: Floats) -> Floats32:
        """What a further kW of each output would have cost, in usual prices: (1, hours, outputs).

        `cleared` (episodes, steps, the grid and then each contract) has the marginal prices that
        the day's dispatch found. By the envelope theorem, nothing else enters.
        """
        steps = slice(plan.day * STEPS_PER_DAY, (plan.day + 1) * STEPS_PER_DAY)
        hours = slice(24 * plan.day, 24 * plan.day + 24)
        model, simulator = self._model, self._simulator
        cleared, grid = cleared[plan.episodes, steps], model.devices.grid.view(np.recarray)[0]
        buy, sell = prices(grid.import_fee, simulator.traces.stacked.actual[plan.episodes, steps])
        is_import = simulator.states.stacked.nomination_kw[plan.episodes, hours] > 0
        price = np.where(is_import.repeat(STEPS_PER_HOUR, 1), buy, sell)
        fee = deviation_price(grid, buy)
        slopes = [np.clip(price - cleared[..., 0], -fee, fee)]
        for index, contract in enumerate(model.contracts):
            saved = cleared[..., 1 + index] - model.devices.loads[contract["load"]]["curtail_cost"]
            capacity, day_notice, no_notice = (
                contract[f"{name}_cost"].repeat(STEPS_PER_HOUR)
                for name in ("capacity", "day_notice", "no_notice")
            )
            slopes += [capacity + day_notice - saved, capacity - np.maximum(saved - no_notice, 0)]
        hourly = np.reshape(slopes, (*plan.overshoot.shape, STEPS_PER_HOUR)).mean(axis=3)
        hourly = hourly / usual_price(simulator.setup) + LEAK_SHARE * plan.overshoot
        return np.asarray(hourly.reshape(len(hourly), -1).T[None], np.float32)
