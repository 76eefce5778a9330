"""Which generators to run in the hour that starts next: a forecast's saving, and a correction.

Each unit has a planned commitment for that hour, `planned_on`. The units decide in turn, the
cheapest first, each given the plans of the others. For unit i, with C the forecast cost of the
hours that its choice binds (its minimum up or down time, from 1 to COMMIT_HOURS),

    saving = min over replies of C(i off) - min over replies of C(i on)
    planned_on = saving / scale + network(features) + exploration noise > 0

A reply is that no other unit changes its plan, or that exactly one unit that decides later does.
C is the cleared cost at the middle of each hour, plus the units' cost at minimum output, plus half
of a start and a stop cost for each unit that switches. The half spreads a cycle's cost over its
two switches. The neural network is fitted to what the other choice really cost in training; see
`fitting/twins.py`. The generalist also weighs the merit order's bad case in C. For it, a standing
unit's choice binds one hour, as it may start in the next, and batteries need last only that long.

A start takes effect on the hour, and is decided then. A stop needs a ramp down first, so it is also
decided earlier, at the steps that `Fit.decides_at` marks. Stopped units then decide too, as
replacements, and decide again on the hour.

The middle of an hour says little of a price spike at its start, and spikes are too rare for the
network to learn. So a unit also runs if the present step alone repays all that its choice binds.

A prompt unit can answer what happens, so it needs no network. It takes the merit order's test in
every step, at the fitted values, and its `planned_on` is its order now.
"""

import math

from microgym.compiled.decorators import kernel_part, shared_part
from microgym.data.arrays import Floats
from microgym.data.clock import STEP_HOURS, STEPS_PER_HOUR
from microgym.envs.dispatch.commitment import is_awaited, leads, pays_to_run
from microgym.envs.dispatch.devices.generator import CASES
from microgym.envs.dispatch.offers import buy_price_at, clear, open_market, this_step
from microgym.envs.kernel.setpoints import ROUNDING
from microgym.policies.fitted.step import hooks, networks
from microgym.policies.fitted.step.features import describe_commitment, horizon_end
from microgym.policies.fitted.step.settings import COMMIT_HOURS, HELD_HOURS
from microgym.policies.fitted.step.tables import StepInputs

# Rows of `hour_costs`. The first two have a row for the unit off, and then one for it on.
_AS_PLANNED, _BEST_REPLY, _TRIED_REPLY = 0, 2, 4


@shared_part
def open_hour(inputs: StepInputs, step: int, load_factor: float, plant_factor: float) -> None:
    """Enter the offers of a later step, with the planned units, at the networks' recent prices."""
    memory = inputs.tables.memory
    open_market(inputs.tables, step, load_factor, plant_factor)
    hooks.offer_held(inputs)
    for each in memory.offers[: memory.status[0].n_offers]:
        each.low += inputs.work.ports[each.port].mean_shift
        each.high += inputs.work.ports[each.port].mean_shift


@shared_part
def _forecast_cost(
    inputs: StepInputs, hour_start: int, costs: Floats, row: int, n_hours: int
) -> float:
    """Fill a row with each hour's cost under the plans. Returns the sum of the first `n_hours`."""
    (model, state, _, market, memory), _, work = inputs
    running = switching = total = 0.0
    for index, unit in enumerate(model.devices.generators):
        planned_on, is_on = work.choices[index].planned_on, state.devices.generators[index].on
        price = unit.fuel_cost + unit.maintenance_cost + work.ports[unit.port].mean_shift
        price += unit.fuel_cost_quadratic * unit.min_kw
        running += planned_on * (unit.no_load_cost + price * unit.min_kw)
        switching += (planned_on != is_on) * (unit.start_cost + unit.stop_cost) / 2
    for hour in range(COMMIT_HOURS):
        step, costs[row, hour] = hour_start + hour * STEPS_PER_HOUR + STEPS_PER_HOUR // 2, 0.0
        if step < horizon_end(inputs):
            open_hour(inputs, step, 1.0, 1.0)
            usual = clear(market, memory)
            costs[row, hour] = running + switching * (hour == 0) + usual
            if inputs.fit.sizes[0].is_general:
                weight, load_factor, plant_factor = CASES[1]
                open_hour(inputs, step, load_factor, plant_factor)
                costs[row, hour] += weight * (clear(market, memory) - usual)
        total += costs[row, hour] * (hour < n_hours)
    return total


@kernel_part
def _forecast_saving(inputs: StepInputs, turn: int, hour_start: int) -> float:
    """What running would save, over the unit's scale. It writes the choice's features."""
    (model, state, _, _, _), fit, work = inputs
    index, costs = fit.units[turn].generator, work.hour_costs
    unit, choice, saving = model.devices.generators[index], work.choices[index], 0.0
    n_hours = max(
        unit.min_down_hours if state.devices.generators[index].on else unit.min_up_hours, 1
    )
    if fit.sizes[0].is_general:
        n_hours = n_hours if state.devices.generators[index].on else 1
        work.status[0].held_hours = n_hours
    for runs in range(2):
        choice.planned_on = runs == 1
        least = _forecast_cost(inputs, hour_start, costs, _AS_PLANNED + runs, n_hours)
        for hour in range(COMMIT_HOURS):
            costs[_BEST_REPLY + runs, hour] = costs[_AS_PLANNED + runs, hour]
        for later in fit.units[turn + 1 :]:
            other = work.choices[later.generator]
            if other.is_free:
                other.planned_on = not other.planned_on
                total = _forecast_cost(inputs, hour_start, costs, _TRIED_REPLY, n_hours)
                other.planned_on = not other.planned_on
                if total < least:
                    least = total
                    for hour in range(COMMIT_HOURS):
                        costs[_BEST_REPLY + runs, hour] = costs[_TRIED_REPLY, hour]
        saving += -least if runs else least
    at, scale = fit.sizes[0].first_choice, fit.units[turn].scale
    for row in (_AS_PLANNED, _BEST_REPLY):
        for hour in range(COMMIT_HOURS):
            work.features[at] = math.asinh((costs[row, hour] - costs[row + 1, hour]) / scale)
            at += 1
    work.features[at] = math.asinh(saving / scale)
    return float(saving / scale)


@kernel_part
def _pays_at_once(inputs: StepInputs, index: int) -> bool:
    """Whether the imports that it saves in this step repay a start and its shortest run."""
    model, state, trace, _, _ = inputs.tables
    unit, step = model.devices.generators[index], this_step(state)
    price = unit.fuel_cost + unit.maintenance_cost + unit.fuel_cost_quadratic * unit.start_kw
    outlay = max(unit.min_up_hours, 1) * (unit.no_load_cost + price * unit.min_kw)
    saving = (buy_price_at(model, state, trace, step) - price) * unit.start_kw * STEP_HOURS
    return bool(saving > outlay + unit.start_cost + unit.stop_cost)


@kernel_part
def start_commitment(inputs: StepInputs) -> None:
    """Find which units are free to decide in this step.

    A unit that cannot switch by the next hour keeps its status as its planned commitment. So do all
    just after an hour has begun, unless training holds a plan in order to try it.
    """
    (model, state, _, _, _), fit, work = inputs
    step = this_step(state)
    steps_left, work.status[0].held_hours = -step % STEPS_PER_HOUR, HELD_HOURS
    for index, unit in enumerate(model.devices.generators):
        status, choice = state.devices.generators[index], work.choices[index]
        if unit.is_prompt:
            choice.planned_on, choice.is_free = status.on or status.starting, False
            continue
        # Its output at the next hour, if it ramps down from now on.
        lowest_kw = state.ports[unit.port].power_kw - steps_left * unit.fall_kw
        may_switch = unit.committable and status.available and status.locked_steps <= steps_left
        may_switch &= lowest_kw <= unit.stop_kw + ROUNDING * unit.max_kw
        is_held = step < choice.held_until
        if not may_switch or (not is_held and (step == 0 or step % STEPS_PER_HOUR == 1)):
            choice.planned_on = status.on or (status.available and not unit.committable)
        choice.is_free = may_switch and not is_held and fit.decides_at[step % STEPS_PER_HOUR] > 0
        choice.is_free &= step + steps_left < state.clock[0].n_steps
    describe_commitment(inputs)


@kernel_part
def _pays_promptly(inputs: StepInputs, index: int, lead: int) -> bool:
    (model, state, _, market, memory), _, work = inputs
    unit, costs = model.devices.generators[index], work.hour_costs
    for runs in range(2):
        work.choices[index].planned_on = runs == 1
        for hour in range(COMMIT_HOURS):
            step, costs[runs, hour] = this_step(state) + lead + hour * STEPS_PER_HOUR, 0.0
            for weight, load_factor, plant_factor in CASES:
                if step < state.clock[0].n_steps:
                    open_hour(inputs, step, load_factor, plant_factor)
                    costs[runs, hour] += weight * clear(market, memory)
    price = unit.fuel_cost + unit.maintenance_cost + work.ports[unit.port].mean_shift
    idling = unit.no_load_cost + (price + unit.fuel_cost_quadratic * unit.min_kw) * unit.min_kw
    return pays_to_run(unit, costs[1], costs[0], -idling, state.devices.generators[index].on)


@kernel_part
def _commit_prompt_units(inputs: StepInputs) -> bool:
    """The cheapest first. True if any order is new."""
    (model, state, _, _, _), fit, work = inputs
    units, statuses, has_changed = model.devices.generators, state.devices.generators, False
    for each in fit.units:
        index, status = each.generator, statuses[each.generator]
        if (
            units[index].is_prompt
            and status.available
            and not (status.locked_steps or status.starting)
        ):
            pays = status.on and is_awaited(units, statuses["on"], work.choices["planned_on"])
            for lead in leads(units[index], status.on):
                pays = pays or _pays_promptly(inputs, index, lead)
            work.choices[index].planned_on = pays
            has_changed |= pays != status.on
    describe_commitment(inputs)
    return has_changed


@shared_part
def commit(inputs: StepInputs) -> bool:
    """Let the free units decide. True if any plan has changed."""
    (_, state, _, _, _), fit, work = inputs
    step, is_due, has_changed = this_step(state), False, _commit_prompt_units(inputs)
    hour_start = step + -step % STEPS_PER_HOUR
    for index, choice in enumerate(work.choices):  # a start needs no decision before the hour
        is_due |= choice.is_free and (step == hour_start or state.devices.generators[index].on)
    for turn, unit in enumerate(fit.units):
        choice = work.choices[unit.generator]
        choice.is_free &= is_due
        if choice.is_free:
            before, saving = choice.planned_on, _forecast_saving(inputs, turn, hour_start)
            networks.run(fit.savings, turn, work.features, work.scratch)
            for at in range(len(work.features)):
                work.choice_features[turn, at] = work.features[at]
            choice.saving = saving + work.scratch[1, 0]
            choice.planned_on = choice.saving + choice.nudge > 0
            choice.planned_on |= step == hour_start and _pays_at_once(inputs, unit.generator)
            has_changed |= choice.planned_on != before
            describe_commitment(inputs)
    return has_changed
