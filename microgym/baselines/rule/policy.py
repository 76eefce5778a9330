"""The solver-free controller that is the zero of the score."""

from collections.abc import Sequence
from itertools import accumulate, compress

import numpy as np

from microgym.baselines.rule.merit import Market
from microgym.baselines.rule.redispatch import Redispatch
from microgym.baselines.rule.spill import SpillMargin
from microgym.baselines.rule.water_value import (
    Layer,
    battery_offer,
    final_layers,
    layers_before,
    within_ramp,
)
from microgym.data.arrays import Floats32
from microgym.data.clock import STEP_HOURS, STEPS_PER_HOUR
from microgym.data.system.devices.generator import Generator
from microgym.envs.kernel.devices.generator import next_step
from microgym.envs.view import Policy, View

# Scores are measured from this policy: raise the version with any change to its actions.
VERSION = 1

_COMMIT_HOURS = 4  # how far ahead a start or a stop is weighed, beyond minimum times
# Commitment weighs the forecast and a bad case: weight, factor on load, factor on renewables.
_CASES = ((0.8, 1.0, 1.0), (0.2, 1.15, 0.6))
_FINE_HOURS = 2  # for how long stored energy is valued by quarters of an hour
_MOST_RAMP_HOURS = 3  # the furthest that a slow generator looks ahead
_RAMP_LEAD_STEPS = 6  # it stays this close to the output it will need


class Rule(Policy):
    """Dispatches by merit order, as an operator with a forecast and no solver would.

    On the hour it values stored energy and decides which generators run. At each step it takes the
    cheapest offers at the current price, and moves slow generators towards the coming need.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Forget the last episode."""
        self._hour = -1
        self._redispatch: Redispatch | None = None
        self._spill_margin = SpillMargin()
        self._layers: list[list[Layer]] = []  # as this hour ends
        self._wanted: list[bool] = []
        self._shortages: list[tuple[int, dict[str, float]]] = []

    def act(self, view: View) -> Floats32:
        """Value storage and commit units if the hour is new, and then clear this step's offers."""
        if view.step // STEPS_PER_HOUR != self._hour:
            self._hour = view.step // STEPS_PER_HOUR
            available = list(compress(view.layout.generators, view.devices.generator_available))
            final = [final_layers(battery) for battery in view.layout.batteries]
            self._layers = _value_storage(view, final, _spells(view), available)
            self._wanted = self._commit(view)
            self._shortages = self._foresee_shortages(view)
        rest_of_hour = [(1, last) for _, last in _hours(view)[:1] if last > 1]
        layers = _value_storage(view, self._layers, rest_of_hour, self._running(view))
        layout, devices, market = view.layout, view.devices, Market(view, 0, 1)
        for index, battery in enumerate(layout.batteries):
            offer = battery_offer(battery, layers[index], devices.stored_kwh[index], STEP_HOURS)
            market.offer(battery.name, *within_ramp(battery, devices.battery_kw[index], *offer))
        ranges_kw = self._ramp_ranges_kw(view)
        for index, unit in enumerate(layout.generators):
            now = (
                float(devices.generator_kw[index]),
                devices.generator_on[index],
                self._wanted[index],
            )
            _, low_kw, high_kw = next_step(unit, *now, view.step % STEPS_PER_HOUR == 0, 0.0)
            floor_kw, ceiling_kw = ranges_kw.get(unit.name, (0.0, unit.max_kw))
            low_kw = min(max(low_kw, floor_kw), high_kw)
            # What it cannot shed in time will be fuel burnt for nothing.
            market.offer_generator(unit, low_kw, high_kw, unit.energy_cost, ceiling_kw)
        self._clear(view, market)
        return view.encode(self._spill_margin.ease(view, self._setpoints(view, market)))

    def _clear(self, view: View, market: Market) -> float:
        self._redispatch = self._redispatch or Redispatch(view.layout)
        return self._redispatch.clear(market)

    def _setpoints(self, view: View, market: Market) -> dict[str, float]:
        layout, power_kw = view.layout, market.injections_kw()
        values = {
            f"{each.name}.power": power_kw[each.name]
            for each in (*layout.batteries, *layout.generators)
        }
        for unit, wanted in zip(layout.generators, self._wanted, strict=True):
            if unit.committable:
                values[f"{unit.name}.on"] = wanted
        for load, demand_kw in zip(layout.loads, market.demand_kw, strict=True):
            if load.max_curtail_share and demand_kw:
                values[f"{load.name}.curtail"] = _share(1 + power_kw[load.name] / demand_kw)
        for plant, available_kw in zip(layout.renewables, market.available_kw, strict=True):
            if available_kw:
                values[f"{plant.name}.spill"] = _share(1 - power_kw[plant.name] / available_kw)
        if view.system.grid:
            nominated_kw = view.nomination_kw[view.hour]
            values["grid.power"] = power_kw["grid"] - nominated_kw
        return values | _exports_kw(view, market)

    def _market(
        self, view: View, first: int, last: int, hold_hours: float, *factors: float
    ) -> Market:
        return _with_storage(Market(view, first, last, *factors), view, self._layers, hold_hours)

    def _ramp_ranges_kw(self, view: View) -> dict[str, tuple[float, float]]:
        """Between what each slow generator should be now, to be ready for what is coming."""
        slow = [unit for unit in self._running(view) if unit.rise_kw < unit.max_kw - unit.min_kw]
        if not slow:
            return {}
        ramp_steps = max((unit.max_kw - unit.min_kw) / unit.rise_kw for unit in slow)
        n_steps = round(min(max(ramp_steps, STEPS_PER_HOUR), _MOST_RAMP_HOURS * STEPS_PER_HOUR))
        market = self._market(view, 0, n_steps, n_steps * STEP_HOURS)
        for unit in self._running(view):
            market.offer_generator(unit, unit.min_kw, unit.max_kw)
        self._clear(view, market)
        coming_kw = market.injections_kw()
        needs = [(view.step + _RAMP_LEAD_STEPS, coming_kw), *self._shortages]
        return {
            unit.name: (
                max(kw[unit.name] - unit.rise_kw * (step - view.step) for step, kw in needs),
                coming_kw[unit.name] + unit.fall_kw * _RAMP_LEAD_STEPS,
            )
            for unit in slow
        }

    def _foresee_shortages(self, view: View) -> list[tuple[int, dict[str, float]]]:
        """When each of the next hours starts, and what generators must give lest load be lost."""
        shortages = []
        for first, last in _hours(view)[1 : 1 + _MOST_RAMP_HOURS]:
            market = self._market(view, first, last, _COMMIT_HOURS / 2)
            for unit in self._running(view):
                market.offer_generator(
                    unit, unit.min_kw, unit.max_kw, view.system.unserved_cost / 2
                )
            self._clear(view, market)
            shortages.append((view.step + first, market.injections_kw()))
        return shortages

    def _running(self, view: View) -> list[Generator]:
        devices = view.devices
        may_run = (
            devices.generator_available if view.step % STEPS_PER_HOUR == 0 else devices.generator_on
        )
        return list(compress(view.layout.generators, may_run & np.array(self._wanted, bool)))

    def _commit(self, view: View) -> list[bool]:
        """Start with all that can run, and drop those that do not pay, dearest first."""
        units, devices = view.layout.generators, view.devices
        available = devices.generator_available
        free = [
            index
            for index, unit in enumerate(units)
            if unit.committable and available[index] and not devices.locked_steps[index]
        ]
        wanted = [
            bool(index in free or on or (available[index] and not units[index].committable))
            for index, on in enumerate(devices.generator_on)
        ]
        if not free:
            return wanted
        n_hours = max(
            _COMMIT_HOURS, *(max(unit.min_up_hours, unit.min_down_hours + 1) for unit in units)
        )
        hours = [
            [self._market(view, first, last, _COMMIT_HOURS / 2, *case[1:]) for case in _CASES]
            for first, last in _hours(view)[:n_hours]
        ]

        def enter(unit: Generator, on: bool) -> None:
            for cases in hours:
                for market in cases:
                    market.offer_generator(unit, unit.min_kw * on, unit.max_kw * on)

        def costs() -> list[float]:
            return [
                sum(
                    case[0] * self._clear(view, market)
                    for case, market in zip(_CASES, cases, strict=True)
                )
                for cases in hours
            ]

        for unit, on in zip(units, wanted, strict=True):
            enter(unit, on)
        standing = costs()
        for index in sorted(free, key=lambda index: -units[index].full_load_cost):
            unit = units[index]
            enter(unit, on=False)
            without = costs()
            idling = (
                unit.no_load_cost
                + (unit.energy_cost + unit.fuel_cost_quadratic * unit.min_kw) * unit.min_kw
            )
            savings = [off - on - idling for off, on in zip(without, standing, strict=True)]
            wanted[index] = _pays(unit, savings, bool(devices.generator_on[index]))
            if wanted[index]:
                enter(unit, on=True)
            else:
                standing = without
        return wanted


def _with_storage(
    market: Market, view: View, layers: list[list[Layer]], hold_hours: float
) -> Market:
    """Enter each battery with what it can hold for `hold_hours`."""
    for battery, own, stored_kwh in zip(
        view.layout.batteries, layers, view.devices.stored_kwh.tolist(), strict=True
    ):
        market.offer(battery.name, *battery_offer(battery, own, stored_kwh, hold_hours))
    return market


def _exports_kw(view: View, market: Market) -> dict[str, float]:
    """What is left over in each member's tree, as the market was cleared."""
    layout, net_kw = view.layout, [0.0] * len(view.layout.nodes)
    for name, power_kw in market.injections_kw(with_shedding=True).items() if layout.hub else ():
        net_kw[0 if name == "grid" else layout.root_of(name)] += power_kw
    for name, losses_kw in market.losses_kw:
        net_kw[layout.root_of(name)] -= losses_kw
    return {f"{site.name}.export": net_kw[layout.root_of(site.name)] for site in layout.members}


def _pays(unit: Generator, savings: list[float], is_on: bool) -> bool:
    """Whether to run in this hour, given what running would save in each of the coming hours."""
    totals, cycle_cost = list(accumulate(savings)), unit.start_cost + unit.stop_cost
    if is_on:
        # Run through a bad spell that is cheaper than a restart, or shorter than the minimum rest.
        good_again = next((hour for hour, total in enumerate(totals) if total > 0), None)
        if good_again is None:
            return False
        return good_again < max(unit.min_down_hours, 1) or min(totals[:good_again]) > -cycle_cost
    is_slow = unit.start_kw + unit.rise_kw * STEPS_PER_HOUR / 2 < unit.max_kw
    is_due = max(totals[: 1 + is_slow]) > 0
    return is_due and max(totals[max(unit.min_up_hours, 1) - 1 :] or totals[-1:]) > cycle_cost


def _hours(view: View) -> list[tuple[int, int]]:
    """The forecast's steps, hour by hour; the first hour may be partly gone."""
    marks = range(-(view.step % STEPS_PER_HOUR), len(view.forecast.buy_price), STEPS_PER_HOUR)
    return [(max(mark, 0), mark + STEPS_PER_HOUR) for mark in marks]


def _spells(view: View) -> list[tuple[int, int]]:
    """The hours after this one. The first are in quarters, whose peaks a mean would hide."""
    hours, quarter = _hours(view)[1:], STEPS_PER_HOUR // 4
    starts = [step for first, last in hours[:_FINE_HOURS] for step in range(first, last, quarter)]
    return [(first, first + quarter) for first in starts] + hours[_FINE_HOURS:]


def _value_storage(
    view: View, layers: list[list[Layer]], spells: list[tuple[int, int]], units: Sequence[Generator]
) -> list[list[Layer]]:
    """Work back from the `layers` after the last of `spells`, with `units` in the merit order."""
    for first, last in reversed(spells if layers else []):
        market = Market(view, first, last)
        for unit in units:
            market.offer_generator(unit, 0.0, unit.max_kw, unit.no_load_cost / unit.max_kw)
        layers = layers_before(view.layout.joined, layers, market, (last - first) * STEP_HOURS)
    return layers


def _share(value: float) -> float:
    return min(max(value, 0.0), 1.0)
