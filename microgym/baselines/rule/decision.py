"""One step of the rule: value storage and commit units if the hour is new, and then dispatch."""

from functools import partial

from microgym.baselines.rule.commitment import COMMIT_HOURS, commit, hours_ahead
from microgym.baselines.rule.facts import MOST_RAMP_HOURS, Facts
from microgym.baselines.rule.merit import injections_kw, offer_generator, open_market, zeros
from microgym.baselines.rule.redispatch import redispatch
from microgym.baselines.rule.water_value import (
    Layer,
    final_layers,
    offer_pumps,
    offer_storage,
    step_back,
)
from microgym.compiled.blocks import Block
from microgym.compiled.decorators import allocating_part, compiled, shared_part, signed
from microgym.data.arrays import Floats
from microgym.data.clock import STEP_HOURS, STEPS_PER_HOUR
from microgym.envs.dispatch.schedule.bids import make_bids
from microgym.envs.dispatch.schedule.peak import make_schedule
from microgym.envs.dispatch.schedule.tables import is_due
from microgym.envs.kernel.devices.generator import can_switch, next_step
from microgym.envs.networks.batch_flow import table

_FINE_HOURS = 2  # for how long stored energy is valued by quarters, whose peaks a mean would hide
_RAMP_LEAD_STEPS = 6  # a slow generator stays this close to the output it will need


@shared_part
def _is_running(facts: Facts, index: int) -> bool:
    may_start = facts.now[0].step % STEPS_PER_HOUR == 0 or facts.devices.generators[index].is_prompt
    may_run = facts.generator_available[index] if may_start else facts.generator_on[index]
    return bool(may_run and facts.wanted[index])


@allocating_part
def _value_storage(
    facts: Facts, layers: list[list[Layer]], first: int, last: int, is_now: bool
) -> None:
    """Work back through one period: with the running units if it `is_now`, else all available."""
    if len(layers):
        market = open_market(facts, first, last, 1.0, 1.0)
        for index, unit in enumerate(facts.devices.generators):
            if _is_running(facts, index) if is_now else facts.generator_available[index]:
                extra = unit.no_load_cost / unit.max_kw
                offer_generator(facts, market, index, 0.0, unit.max_kw, extra, 0.0)
        step_back(facts, layers, market, first, last)


@allocating_part
def _need_kw(
    facts: Facts, layers: list[list[Layer]], first: int, last: int, hours: float, extra: float
) -> Floats:
    """Each device's power in a coming period, with `extra` on the running generators' prices."""
    market = open_market(facts, first, last, 1.0, 1.0)
    offer_storage(facts, market, layers, hours, False)
    for index, unit in enumerate(facts.devices.generators):
        if _is_running(facts, index):
            offer_generator(facts, market, index, unit.min_kw, unit.max_kw, extra, 0.0)
    return injections_kw(market, redispatch(facts, market)[0], False)


@allocating_part
def _start_hour(facts: Facts) -> list[list[Layer]]:
    """Value storage as this hour ends, commit, and foresee shortages in the next hours."""
    now, (mark, n_hours), layers = facts.now[0], hours_ahead(facts), final_layers(facts)
    for hour in range(n_hours - 1, 0, -1):
        length = STEPS_PER_HOUR // (4 if hour <= _FINE_HOURS else 1)
        start = mark + hour * STEPS_PER_HOUR
        for first in range(start + STEPS_PER_HOUR - length, start - 1, -length):
            _value_storage(facts, layers, first, first + length, False)
    commit(facts, layers)
    now.shortage_mark = now.step + mark + STEPS_PER_HOUR
    now.n_shortages = min(n_hours - 1, MOST_RAMP_HOURS) if _ramp_steps(facts, False) else 0
    for hour in range(now.n_shortages):
        first = mark + (hour + 1) * STEPS_PER_HOUR
        last, extra = first + STEPS_PER_HOUR, now.unserved_cost / 2
        for port, kw in enumerate(_need_kw(facts, layers, first, last, COMMIT_HOURS / 2, extra)):
            facts.shortage_kw[hour, port] = kw
    return layers


@shared_part
def _ramp_steps(facts: Facts, only_running: bool) -> float:
    """The longest full ramp of a generator that takes more than a step, or zero."""
    longest = 0.0
    for index, unit in enumerate(facts.devices.generators):
        if unit.rise_kw < unit.max_kw - unit.min_kw and (
            _is_running(facts, index) or not only_running
        ):
            longest = max(longest, (unit.max_kw - unit.min_kw) / unit.rise_kw)
    return longest


@allocating_part
def _dispatch(facts: Facts, layers: list[list[Layer]]) -> None:
    """Clear this step's offers, with slow generators kept ready for what is coming."""
    now, coming_kw, ramp_steps = facts.now[0], zeros(0), _ramp_steps(facts, True)
    if ramp_steps:
        n_steps = round(min(max(ramp_steps, STEPS_PER_HOUR), MOST_RAMP_HOURS * STEPS_PER_HOUR))
        coming_kw = _need_kw(facts, layers, 0, n_steps, n_steps * STEP_HOURS, 0.0)
    last = hours_ahead(facts)[0] + STEPS_PER_HOUR
    if last > now.n_held:
        _value_storage(facts, layers, now.n_held, last, True)
    market = open_market(facts, 0, now.n_held, 1.0, 1.0)
    offer_storage(facts, market, layers, now.n_held * STEP_HOURS, True)
    offer_pumps(facts, market, layers)
    for index, unit in enumerate(facts.devices.generators):
        status = facts.generator_kw[index], facts.generator_on[index], facts.wanted[index]
        waits = facts.generator_starting[index], facts.locked_steps[index]
        is_free = can_switch(unit, now.step, facts.generator_on[index], *waits)
        _, low_kw, high_kw = next_step(unit, *status, is_free, 0.0)
        floor_kw, ceiling_kw, port = 0.0, unit.max_kw, signed(unit.port)
        if _is_running(facts, index) and unit.rise_kw < unit.max_kw - unit.min_kw:
            floor_kw = coming_kw[port] - unit.rise_kw * _RAMP_LEAD_STEPS
            ceiling_kw = coming_kw[port] + unit.fall_kw * _RAMP_LEAD_STEPS
            for hour in range(now.n_shortages):
                n_steps = now.shortage_mark + hour * STEPS_PER_HOUR - now.step
                floor_kw = max(floor_kw, facts.shortage_kw[hour, port] - unit.rise_kw * n_steps)
        low_kw = min(max(low_kw, floor_kw), high_kw)
        # What it cannot shed in time will be fuel burnt for nothing.
        extra = unit.fuel_cost + unit.maintenance_cost
        offer_generator(facts, market, index, low_kw, high_kw, extra, ceiling_kw)
    taken_kw = redispatch(facts, market)[0]
    for row in range(2):
        for port, power_kw in enumerate(injections_kw(market, taken_kw, row == 1)):
            facts.power_kw[row, port] = power_kw


@partial(compiled, allocates=True)
def decide(all_facts: Block[Facts], kept: Floats) -> Floats:
    """Fill `power_kw` and `wanted`. Takes and gives this hour's (layers, [store, value, kWh])."""
    facts = all_facts[0]
    if facts.schedule.status[0].is_used:
        if is_due(facts.schedule):
            make_schedule(facts.devices, facts.schedule)
        make_bids(facts.devices, facts.schedule)
    layers = _start_hour(facts) if facts.now[0].is_new_hour else _unpacked(facts, kept)
    kept = _packed(layers) if facts.now[0].is_new_hour else kept
    if facts.now[0].has_prompt_units and not facts.now[0].is_new_hour:
        commit(facts, layers)
    _dispatch(facts, layers)
    return kept


@allocating_part
def _packed(layers: list[list[Layer]]) -> Floats:
    count = row = 0
    for own in layers:
        count += len(own)
    kept = table(count, 3)
    for index, own in enumerate(layers):
        for value, kwh in own:
            kept[row, 0], kept[row, 1], kept[row, 2], row = index, value, kwh, row + 1
    return kept


@allocating_part
def _unpacked(facts: Facts, kept: Floats) -> list[list[Layer]]:
    layers = final_layers(facts)
    for own in layers:
        own.clear()
    for row in range(len(kept)):
        layers[int(kept[row, 0])].append((kept[row, 1], kept[row, 2]))
    return layers
