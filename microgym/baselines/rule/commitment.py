"""Decide on the hour which generators run."""

import math
from typing import Any

from microgym.baselines.rule.facts import Facts
from microgym.baselines.rule.merit import offer_generator, open_market, zeros
from microgym.baselines.rule.redispatch import redispatch
from microgym.baselines.rule.water_value import Layer, offer_storage
from microgym.compiled.decorators import allocating_part, shared_part
from microgym.data.arrays import Floats
from microgym.data.clock import STEPS_PER_HOUR

COMMIT_HOURS = 4  # how far ahead a start or a stop is weighed, beyond minimum times
# Commitment weighs the forecast and a bad case: weight, factor on load, factor on renewables.
_CASES = ((0.8, 1.0, 1.0), (0.2, 1.15, 0.6))


@shared_part
def hours_ahead(facts: Facts) -> tuple[int, int]:
    """Where this hour started, in steps from now, and how many hours the forecast reaches into."""
    mark = -(facts.now[0].step % STEPS_PER_HOUR)
    return mark, (facts.now[0].n_ahead - mark + STEPS_PER_HOUR - 1) // STEPS_PER_HOUR


@allocating_part
def _costs(facts: Facts, layers: list[list[Layer]], n_hours: int) -> Floats:
    """The cost of each coming hour, with the generators that are wanted."""
    costs, mark = zeros(n_hours), hours_ahead(facts)[0]
    for hour in range(n_hours):
        first = mark + hour * STEPS_PER_HOUR
        for weight, load_factor, plant_factor in _CASES:
            last = first + STEPS_PER_HOUR
            market = open_market(facts, max(first, 0), last, load_factor, plant_factor)
            offer_storage(facts, market, layers, COMMIT_HOURS / 2, False)
            for index, unit in enumerate(facts.devices.generators):
                if facts.wanted[index]:
                    offer_generator(facts, market, index, unit.min_kw, unit.max_kw, 0.0, 0.0)
            costs[hour] += weight * redispatch(facts, market)[1]
    return costs


@shared_part
def _pays(unit: Any, standing: Floats, without: Floats, is_on: bool) -> bool:
    """Whether to run in this hour, from the coming hours' costs with it and without."""
    price = unit.fuel_cost + unit.maintenance_cost + unit.fuel_cost_quadratic * unit.min_kw
    idling, cycle_cost = unit.no_load_cost + price * unit.min_kw, unit.start_cost + unit.stop_cost
    is_slow = unit.start_kw + unit.rise_kw * STEPS_PER_HOUR / 2 < unit.max_kw
    total, least, best, is_due = 0.0, math.inf, -math.inf, False
    for hour in range(len(standing)):
        total += without[hour] - standing[hour] - idling
        if is_on and total > 0:  # run through a bad period that is short, or cheaper than a restart
            return bool(hour < max(unit.min_down_hours, 1) or least > -cycle_cost)
        least, is_due = min(least, total), is_due or (total > 0 and hour <= is_slow)
        if hour + 1 >= min(unit.min_up_hours, len(standing)):
            best = max(best, total)
    return bool(not is_on and is_due and best > cycle_cost)


@shared_part
def _is_free(facts: Facts, index: int) -> bool:
    may_switch = facts.generator_available[index] and not facts.locked_steps[index]
    return bool(may_switch and facts.devices.generators[index].committable)


@allocating_part
def commit(facts: Facts, layers: list[list[Layer]]) -> None:
    """Start with all that can run, and drop those that do not pay, dearest first."""
    n_hours, standing = COMMIT_HOURS, zeros(0)
    for index, unit in enumerate(facts.devices.generators):
        must_run = facts.generator_available[index] and not unit.committable
        facts.wanted[index] = _is_free(facts, index) or facts.generator_on[index] or must_run
        n_hours = max(n_hours, unit.min_up_hours, unit.min_down_hours + 1)
    n_hours = min(n_hours, hours_ahead(facts)[1])
    for index in facts.dearest_first:
        if _is_free(facts, index):
            if not len(standing):
                standing = _costs(facts, layers, n_hours)
            facts.wanted[index], unit = False, facts.devices.generators[index]
            without = _costs(facts, layers, n_hours)
            facts.wanted[index] = _pays(unit, standing, without, facts.generator_on[index])
            standing = standing if facts.wanted[index] else without
