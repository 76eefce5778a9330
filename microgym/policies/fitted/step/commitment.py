"""Which generators to run in the next hour: what a forecast says each saves, and a correction.

The units decide in turn, each knowing the wishes of those before it.
"""

import math

from microgym.compiled.decorators import kernel_part, shared_part
from microgym.data.arrays import Floats
from microgym.data.clock import STEPS_PER_HOUR
from microgym.envs.kernel.setpoints import ROUNDING
from microgym.envs.merit.offers import clear, open_market, this_step
from microgym.policies.fitted.step import hooks, networks
from microgym.policies.fitted.step.features import describe_wishes, horizon_end
from microgym.policies.fitted.step.tables import Scene

N_HOURS = 2  # that are weighed by the forecast
# Rows of `hour_costs`, off and then on: as the others wish, or as they may reply.
_OWN, _BEST = 0, 2


@shared_part
def open_hour(scene: Scene, step: int) -> None:
    """Enter the offers of a later step, with the wished units, at the networks' recent prices."""
    memory = scene.tables.memory
    open_market(scene.tables, step, 1.0, 1.0)
    hooks.offer_held(scene)
    for each in memory.offers[: memory.status[0].n_offers]:
        each.low += scene.work.ports[each.port].mean_shift
        each.high += scene.work.ports[each.port].mean_shift


@shared_part
def _weigh(scene: Scene, mark: int, costs: Floats, row: int, n_hours: int) -> float:
    """Fill a row with each hour's cost under the wishes. Returns the sum of the first `n_hours`."""
    (model, state, _, market, memory), _, work = scene
    running = switching = total = 0.0
    for index, unit in enumerate(model.devices.generators):
        wish, is_on = work.choices[index].wish, state.devices.generators[index].on
        price = unit.fuel_cost + unit.maintenance_cost + work.ports[unit.port].mean_shift
        price += unit.fuel_cost_quadratic * unit.min_kw
        running += wish * (unit.no_load_cost + price * unit.min_kw)
        switching += (wish != is_on) * (unit.start_cost + unit.stop_cost) / 2
    for hour in range(N_HOURS):
        step, costs[row, hour] = mark + hour * STEPS_PER_HOUR + STEPS_PER_HOUR // 2, 0.0
        if step < horizon_end(scene):
            open_hour(scene, step)
            costs[row, hour] = running + switching * (hour == 0) + clear(market, memory)
        total += costs[row, hour] * (hour < n_hours)
    return total


@kernel_part
def _forecast_saving(scene: Scene, turn: int, mark: int) -> float:
    """What running would save, if one later unit may reply. It writes the choice's features."""
    (model, state, _, _, _), fit, work = scene
    index, costs, spare = fit.units[turn].generator, work.hour_costs, _BEST + 2
    unit, choice, saving = model.devices.generators[index], work.choices[index], 0.0
    n_hours = max(
        unit.min_down_hours if state.devices.generators[index].on else unit.min_up_hours, 1
    )
    for runs in range(2):
        choice.wish = runs == 1
        least = _weigh(scene, mark, costs, _OWN + runs, n_hours)
        for hour in range(N_HOURS):
            costs[_BEST + runs, hour] = costs[_OWN + runs, hour]
        for later in fit.units[turn + 1 :]:
            other = work.choices[later.generator]
            if other.is_free:
                other.wish = not other.wish
                total = _weigh(scene, mark, costs, spare, n_hours)
                other.wish = not other.wish
                for hour in range(N_HOURS if total < least else 0):
                    costs[_BEST + runs, hour] = costs[spare, hour]
                least = min(least, total)
        saving += least * (1 - 2 * runs)
    at, scale = fit.sizes[0].first_choice, fit.units[turn].scale
    for row in (_OWN, _BEST):
        for hour in range(N_HOURS):
            work.features[at] = math.asinh((costs[row, hour] - costs[row + 1, hour]) / scale)
            at += 1
    work.features[at] = math.asinh(saving / scale)
    return float(saving / scale)


@kernel_part
def renew_wishes(scene: Scene) -> None:
    """A unit that has no choice wishes to stay as it is, and so do all as a new hour begins."""
    (model, state, _, _, _), fit, work = scene
    step = this_step(state)
    steps_left = -step % STEPS_PER_HOUR
    for index, unit in enumerate(model.devices.generators):
        status, choice = state.devices.generators[index], work.choices[index]
        lowest_kw = state.ports[unit.port].power_kw - steps_left * unit.fall_kw
        may_switch = unit.committable and status.available and status.locked_steps <= steps_left
        may_switch &= lowest_kw <= unit.stop_kw + ROUNDING * unit.max_kw
        is_held = step < choice.held_until
        if not may_switch or (not is_held and (step == 0 or step % STEPS_PER_HOUR == 1)):
            choice.wish = status.on or (status.available and not unit.committable)
        choice.is_free = may_switch and not is_held and fit.decides_at[step % STEPS_PER_HOUR] > 0
        choice.is_free &= step + steps_left < len(scene.tables.trace.actual)
    describe_wishes(scene)


@shared_part
def commit(scene: Scene) -> bool:
    """Let the free units decide. True if any wish has changed."""
    (_, state, _, _, _), fit, work = scene
    step, is_due, has_changed = this_step(state), False, False
    mark = step + -step % STEPS_PER_HOUR
    for index, choice in enumerate(work.choices):  # a start needs no decision before the hour
        is_due |= choice.is_free and (step == mark or state.devices.generators[index].on)
    for turn, unit in enumerate(fit.units):
        choice = work.choices[unit.generator]
        choice.is_free &= is_due
        if choice.is_free:
            before, saving = choice.wish, _forecast_saving(scene, turn, mark)
            networks.run(fit.savings, turn, work.features, work.scratch)
            for at in range(len(work.features)):
                work.choice_features[turn, at] = work.features[at]
            choice.saving = saving + work.scratch[1, 0]
            choice.wish = choice.saving + choice.nudge > 0
            has_changed |= choice.wish != before
            describe_wishes(scene)
    return has_changed
