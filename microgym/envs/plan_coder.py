"""Midnight's plan as an action, and what is known at midnight as an observation."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from microgym.data.arrays import Floats, Floats32, Ints
from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.data.errors import InputError
from microgym.envs.assembly.actions import as_action
from microgym.envs.assembly.simulator import Simulator
from microgym.envs.kernel import batch
from microgym.envs.kernel.observation import LIMIT
from microgym.envs.plan import needs_day_plan
from microgym.envs.view import Profiles

# Weights are trained on its numbers: raise the version with any change to them.
VERSION = 1
_ANGLES = 2 * np.pi * np.arange(24) / 24


def hourly_forecast(simulator: Simulator, episodes: Ints, day: int) -> Floats:
    """(episodes, 24, series) the day-ahead forecast of one day."""
    series = simulator.traces.stacked.day_ahead
    return _by_hour(series, episodes, day).mean(axis=2)  # type: ignore[no-any-return]


def _by_hour(by_step: Any, episodes: Ints, day: int) -> Any:
    of_day = by_step[episodes, day * STEPS_PER_DAY : (day + 1) * STEPS_PER_DAY]
    return of_day.reshape(len(episodes), 24, STEPS_PER_HOUR, *by_step.shape[2:])


def shift_plans(simulator: Simulator, episodes: Ints, day: int, offsets_kw: Floats) -> Floats:
    """Move a day's plans by these offsets, and then to the nearest that the contracts allow.

    `offsets_kw` is (entries, episodes, 24). Its entries are the nomination, and for each contract
    the day call and the reservation beyond that. The nomination also falls by what more is called.
    Returns how far each entry was asked beyond its range.
    """
    states, model = simulator.states.stacked, simulator.setup.models[0]
    hourly, hours = hourly_forecast(simulator, episodes, day), slice(24 * day, 24 * day + 24)
    beyond_kw = np.zeros(offsets_kw.shape)
    asked_kw = states.nomination_kw[episodes, hours] + offsets_kw[0]
    for index, contract in enumerate(model.contracts):
        load, size_kw = model.devices.loads[contract["load"]], contract["max_kw"]
        own = slice(1 + 2 * index, 3 + 2 * index)
        most_kw = load["max_curtail_share"] * load["scale"] * hourly[..., load["column"]]
        reserved_kw = states.reserved_kw[episodes, index, hours]
        before_kw = np.minimum(states.day_call_kw[episodes, index, hours], reserved_kw)
        wanted_kw = np.stack([before_kw, reserved_kw - before_kw]) + offsets_kw[own]
        call_kw = wanted_kw[0].clip(0, most_kw.clip(before_kw, size_kw))
        spare_kw = wanted_kw[1].clip(0, size_kw - call_kw)
        beyond_kw[own] = wanted_kw - [call_kw, spare_kw]
        merit = np.where(contract["open_hours"], wanted_kw.clip(0).sum(axis=0), -1.0)
        is_used = (-merit).argsort(kind="stable").argsort() < contract["max_hours"]
        is_used &= merit > contract["min_kw"] / 2
        reserved_kw = np.maximum(call_kw + spare_kw, contract["min_kw"])
        states.reserved_kw[episodes, index, hours] = is_used * reserved_kw
        states.day_call_kw[episodes, index, hours] = is_used * call_kw
        asked_kw += before_kw - is_used * call_kw
    grid = model.devices.grid[0]
    nomination_kw = asked_kw.clip(-grid["export_kw"], grid["import_kw"])
    if grid["nominates"]:
        states.nomination_kw[episodes, hours] = nomination_kw
    beyond_kw[0] = asked_kw - nomination_kw
    return beyond_kw


class PlanCoder:
    """For all episodes of a simulator, which must stand at the same midnight.

    An action is 24 rows, one for each hour. So is an observation, before the simulator's own.
    """

    def __init__(self, simulator: Simulator) -> None:
        self.simulator, setup = simulator, simulator.setup
        system, layout, model = setup.system, setup.layout, setup.models[0]
        if not needs_day_plan(system, layout):
            raise InputError(
                f"{system.name} has nothing to plan: no deviation fee makes a nomination matter, "
                "and no load is under contract. Use it without the upper level, or use a system "
                "such as reserve or demand-response"
            )
        self._episodes, grid = np.arange(len(simulator.days)), model.devices.grid[0]
        # Half the site's peak, or its largest device, unless the grid's whole range is less.
        sizes_kw = (1 / model.observed["per_kw"]).sum() / 2, *(e.size_kw for e in layout.devices)
        self._grid_kw = min(max(sizes_kw), grid["import_kw"] + grid["export_kw"]) or 1.0
        self._spans_kw = np.append(self._grid_kw, model.contracts["max_kw"].repeat(2))
        self._first = 0 if grid["charges_deviation"] else 1
        calls = [f"{load.name}.{e}" for load in layout.contracted for e in ("call", "reserve")]
        self.action_columns = ["grid.nomination", *calls][self._first :]
        self.observation_columns = list(self._columns(0))
        self.action_names = _for_each_hour(self.action_columns)
        self.observation_names = _for_each_hour(self.observation_columns)
        self.observation_names += setup.observation_names

    def _day(self) -> int:
        return int(self.simulator.states[0].clock["step"][0]) // STEPS_PER_DAY

    def _columns(self, day: int) -> dict[str, Floats]:
        """Each is (episodes, 24), and of order 1."""
        simulator, setup, episodes = self.simulator, self.simulator.setup, self._episodes
        model, layout, states = setup.models[0], setup.layout, simulator.states.stacked
        forecast = Profiles.of(model, hourly_forecast(simulator, episodes, day))
        hours, ones = slice(24 * day, 24 * day + 24), np.ones((len(episodes), 1))
        columns = {"time.sin": ones * np.sin(_ANGLES), "time.cos": ones * np.cos(_ANGLES)}
        if grid := setup.system.grid:
            scales = model.scales[0]
            for way, price in (("buy", forecast.buy_price), ("sell", forecast.sell_price)):
                spreads = (price - scales["price_centre"]) / scales["price_spread"]
                columns[f"grid.{way}"] = np.arcsinh(spreads)
            columns["grid.nomination"] = states.nomination_kw[:, hours] / self._grid_kw
            for way in (way for way in ("import", "export") if grid.varies(f"{way}_kw")):
                limits_kw = _by_hour(simulator.traces.stacked.terms[f"{way}_kw"], episodes, day)
                columns[f"grid.{way}_limit"] = limits_kw.min(axis=2) / self._grid_kw
        for site in model.observed:
            for entry, rows, powers_kw in (
                ("load", model.devices.loads, forecast.load_kw),
                ("renewable", model.devices.renewables, forecast.renewable_kw),
            ):
                own_kw = powers_kw[:, rows["node"] == site["node"]].sum(axis=1)
                columns[f"{layout.nodes[site['node']].name}.{entry}"] = own_kw * site["per_kw"]
        for index, load in enumerate(layout.contracted):
            for entry, by_hour_kw in (
                ("reserved", states.reserved_kw),
                ("called", states.day_call_kw),
            ):
                size_kw = model.contracts["max_kw"][index]
                columns[f"{load.name}.{entry}"] = by_hour_kw[:, index, hours] / size_kw
        return columns

    def observe(self) -> Floats32:
        """(episodes, entries). After the end there is no day to plan, and all are zero."""
        simulator, count = self.simulator, len(self._episodes)
        if not simulator.is_running(0):
            return np.zeros((count, len(self.observation_names)), np.float32)
        table = np.stack(list(self._columns(self._day()).values()), 2).reshape(count, -1)
        return np.hstack([table.clip(-LIMIT, LIMIT), simulator.observations], dtype=np.float32)

    def submit(self, actions: ArrayLike, is_batch: bool = True) -> None:
        """Shift the plans that stand for the coming day."""
        simulator, count = self.simulator, len(self._episodes)
        if not simulator.is_running(0):
            raise simulator.not_running(0)
        given = as_action(actions, (count, len(self.action_names))[1 - is_batch :])
        if (wrong := ~np.isfinite(given).reshape(count, -1).all(axis=0)).any():
            names = ", ".join(np.array(self.action_names)[wrong][:6])
            raise InputError(f"the action is NaN or infinite at {names}; no step was run")
        entries = np.zeros((len(self._spans_kw), count, 24))
        entries[self._first :] = np.moveaxis(given.reshape(count, 24, -1), 2, 0).clip(-1, 1)
        shift_plans(simulator, self._episodes, self._day(), self._spans_kw[:, None, None] * entries)
        for index in range(count):
            simulator.n_plans[index] += 1
        simulator.run(batch.OBSERVE, 0, count)


def _for_each_hour(columns: list[str]) -> list[str]:
    return [f"{column}@{hour:02}" for hour in range(24) for column in columns]
