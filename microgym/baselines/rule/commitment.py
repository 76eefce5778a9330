"""Decide which generators run: on the hour, and for prompt ones in every step."""

from microgym.baselines.rule.facts import Facts
from microgym.baselines.rule.merit import offer_generator, open_market, zeros
from microgym.baselines.rule.redispatch import redispatch
from microgym.baselines.rule.water_value import Layer, offer_storage
from microgym.compiled.decorators import allocating_part, shared_part
from microgym.data.arrays import Floats
from microgym.data.clock import STEPS_PER_HOUR
from microgym.envs.dispatch.commitment import is_awaited, leads, pays_to_run

COMMIT_HOURS = 4  # how far ahead a start or a stop is weighed, beyond minimum times
# Commitment weighs the forecast and a bad case: weight, factor on load, factor on renewables.
# Price actions have the same, but these are the rule's own, so that retuning those cannot move it.
_CASES = ((0.8, 1.0, 1.0), (0.2, 1.15, 0.6))


@shared_part
def hours_ahead(facts: Facts) -> tuple[int, int]:
    """Where this hour started, in steps from now, and how many hours the forecast reaches into."""
    mark = -(facts.now[0].step % STEPS_PER_HOUR)
    return mark, (facts.now[0].n_ahead - mark + STEPS_PER_HOUR - 1) // STEPS_PER_HOUR


@allocating_part
def _costs(facts: Facts, layers: list[list[Layer]], n_hours: int, lead: int) -> Floats:
    """The cost of each coming hour, with the generators that are wanted.

    With a `lead` from 0 up, the steps that far ahead and whole hours later stand for those.
    """
    costs, mark = zeros(n_hours), hours_ahead(facts)[0] if lead < 0 else lead
    for hour in range(n_hours):
        first = mark + hour * STEPS_PER_HOUR
        if first >= facts.now[0].n_ahead:
            break
        for weight, load_factor, plant_factor in _CASES:
            last = first + (STEPS_PER_HOUR if lead < 0 else 1)
            market = open_market(facts, max(first, 0), last, load_factor, plant_factor)
            offer_storage(facts, market, layers, COMMIT_HOURS / 2, False)
            for index, unit in enumerate(facts.devices.generators):
                if facts.wanted[index]:
                    offer_generator(facts, market, index, unit.min_kw, unit.max_kw, 0.0, 0.0)
            costs[hour] += weight * redispatch(facts, market)[1]
    return costs


@shared_part
def _is_free(facts: Facts, index: int) -> bool:
    unit, is_held = facts.devices.generators[index], facts.locked_steps[index] > 0
    is_due = unit.is_prompt or (unit.committable and facts.now[0].is_new_hour)
    return bool(
        is_due
        and facts.generator_available[index]
        and not (is_held or facts.generator_starting[index])
    )


@allocating_part
def commit(facts: Facts, layers: list[list[Layer]]) -> None:
    """Start with all that can run, and drop those that do not pay, dearest first."""
    n_hours, standing, units = COMMIT_HOURS, zeros(0), facts.devices.generators
    for index, unit in enumerate(units):
        must_run = facts.generator_available[index] and not unit.committable
        is_on = facts.generator_on[index] or facts.generator_starting[index]
        if unit.is_prompt or facts.now[0].is_new_hour:
            facts.wanted[index] = _is_free(facts, index) or is_on or must_run
        n_hours = max(n_hours, unit.min_up_hours, unit.min_down_hours + 1)
    n_hours = min(n_hours, hours_ahead(facts)[1])
    for index in facts.dearest_first:
        if _is_free(facts, index):
            unit, is_on, pays = units[index], facts.generator_on[index], False
            price = unit.fuel_cost + unit.maintenance_cost + unit.fuel_cost_quadratic * unit.min_kw
            idling = unit.no_load_cost + price * unit.min_kw
            for lead in leads(unit, is_on) if unit.is_prompt else range(-1, 0, 1):
                if not pays:
                    facts.wanted[index] = True
                    if unit.is_prompt or not len(standing):
                        standing = _costs(facts, layers, n_hours, lead)
                    facts.wanted[index] = False
                    without = _costs(facts, layers, n_hours, lead)
                    pays = pays_to_run(unit, standing, without, -idling, is_on)
                    standing = zeros(0) if unit.is_prompt else standing if pays else without
            facts.wanted[index] = pays
    if is_awaited(units, facts.generator_on, facts.wanted):
        for index, unit in enumerate(units):
            facts.wanted[index] |= facts.generator_on[index] and unit.is_prompt
