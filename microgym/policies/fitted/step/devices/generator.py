"""A generator under `fitted-value`. Its level is its output, from which the next ramp starts."""

import numpy as np

from microgym.compiled.decorators import kernel_part, shared_part
from microgym.data.arrays import Floats
from microgym.data.clock import STEP_HOURS, STEPS_PER_HOUR
from microgym.data.system.devices.generator import Generator
from microgym.envs.kernel.devices.generator import next_step
from microgym.envs.kernel.setpoints import ROUNDING
from microgym.envs.merit.offers import offer, start_at, this_step
from microgym.policies.fitted.step.cells import climb, offer_through, path_value, point_level
from microgym.policies.fitted.step.residuals import cleared_kw, earned, find_residual
from microgym.policies.fitted.step.tables import N_CELLS, Curves, Log, Scene

_DESCENT_MARGIN = 0.25  # of a step's ramp, lest balancing hold up a unit that is to stop


def knots(unit: Generator) -> Floats:
    """Evenly over its range."""
    return np.linspace(unit.min_kw, max(unit.max_kw, unit.min_kw + 1e-6), N_CELLS + 1)


def value_scale(unit: Generator, price: float) -> tuple[float, float]:
    """A head start pays for longer the slower the unit is."""
    n_steps = unit.max_kw / min(unit.rise_kw, unit.fall_kw)
    return price * STEP_HOURS * n_steps**0.5, 0.0


@shared_part
def read_levels(scene: Scene) -> None:
    """The last outputs, and how the wishes limit the coming ones."""
    (model, state, _, _, _), fit, work = scene
    steps_left = -this_step(state) % STEPS_PER_HOUR
    for index, unit in enumerate(model.devices.generators):
        own, status = work.levels[fit.row_of[unit.port]], state.devices.generators[index]
        own.level, wish = state.ports[unit.port].power_kw, work.choices[index].wish
        own.runs, own.most_kw = wish, unit.max_kw
        if steps_left and unit.committable:
            own.runs = status.on
            if not wish:
                own.most_kw = unit.stop_kw + unit.fall_kw * (steps_left - 1 - _DESCENT_MARGIN)
                own.runs &= own.level <= own.most_kw
        may_switch = not steps_left and not status.locked_steps
        own.is_valued = next_step(unit, own.level, status.on, own.runs, may_switch, ROUNDING)[0]
        own.is_valued &= status.available
        own.starts = not status.on


@shared_part
def offer_step(scene: Scene) -> None:
    """Offer the output that each running unit can reach in this step."""
    (model, state, _, market, memory), fit, work = scene
    for index, unit in enumerate(model.devices.generators):
        own, is_on = work.levels[fit.row_of[unit.port]], state.devices.generators[index].on
        memory.devices.generators.wanted[index] = own.runs
        if own.is_valued:
            _, low_kw, high_kw = next_step(unit, own.level, is_on, own.runs, not is_on, 0.0)
            start_at(market, memory, unit.node, unit.port, low_kw)
            price_at = unit.fuel_cost + unit.maintenance_cost, 2 * unit.fuel_cost_quadratic
            powers_kw, first = (low_kw, min(high_kw, own.most_kw)), memory.status[0].n_offers
            offer_through(scene, unit, first, powers_kw, (0.0, 1.0), price_at, STEP_HOURS)


@kernel_part
def offer_held(scene: Scene) -> None:
    """Offer the whole range of each unit that is wished to run."""
    (model, _, _, market, memory), _, work = scene
    for index, unit in enumerate(model.devices.generators):
        if work.choices[index].wish:
            price, slope = unit.fuel_cost + unit.maintenance_cost, 2 * unit.fuel_cost_quadratic
            low, high = price + slope * unit.min_kw, price + slope * unit.max_kw
            start_at(market, memory, unit.node, unit.port, unit.min_kw)
            offer(market, memory, unit.node, unit.port, low, high, unit.max_kw - unit.min_kw)


@shared_part
def value_back(scene: Scene, log: Log, step: int, curves: Curves) -> None:
    """From each output, act on the fitted values under the commitment that was logged."""
    for unit in scene.tables.model.devices.generators:
        row, price = scene.fit.row_of[unit.port], unit.fuel_cost + unit.maintenance_cost
        knots, path, own = scene.fit.knots[row], curves.paths[row], log.levels[step, row]
        if own.starts or not own.is_valued:
            for point in range(len(path)):
                path[point] = 0.0
            continue
        find_residual(scene, log, step, curves, row, unit.min_kw, unit.max_kw)
        for cell in range(N_CELLS):
            asked = price - log.values[step, row, cell] / STEP_HOURS
            curves.aims[cell] = cleared_kw(curves, asked, 2 * unit.fuel_cost_quadratic)
        for point in range(len(path)):
            cell, last_kw = point_level(knots, point)
            runs = last_kw <= own.most_kw + ROUNDING * unit.max_kw
            _, low_kw, high_kw = next_step(unit, last_kw, True, runs, False, 0.0)
            high_kw = max(min(high_kw, own.most_kw), low_kw)
            cell, power_kw = climb(knots, cell, 0.0, curves.aims, low_kw, high_kw)
            cost = (price + unit.fuel_cost_quadratic * power_kw) * power_kw
            curves.earlier[point] = (earned(curves, power_kw) - cost) * STEP_HOURS
            curves.earlier[point] += path_value(knots, path, cell, power_kw)
        for point in range(len(path)):
            path[point] = curves.earlier[point]
