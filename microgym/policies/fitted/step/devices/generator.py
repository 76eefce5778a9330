"""A generator under `fitted-value`. Its level is its output, from which the next ramp starts."""

import numpy as np

from microgym.compiled.decorators import kernel_part, shared_part
from microgym.data.arrays import Floats
from microgym.data.clock import STEP_HOURS, STEPS_PER_HOUR
from microgym.data.system.devices.generator import Generator
from microgym.envs.dispatch.offers import offer, start_at, this_step
from microgym.envs.kernel.devices.generator import can_switch, next_step
from microgym.envs.kernel.setpoints import ROUNDING
from microgym.policies.fitted.step.cells import climb, offer_through, path_value, point_level
from microgym.policies.fitted.step.hooks import FittedKind, Level
from microgym.policies.fitted.step.residuals import cleared_kw, earned, find_residual
from microgym.policies.fitted.step.settings import DESCENT_MARGIN_STEPS, N_CELLS
from microgym.policies.fitted.step.tables import Curves, Log, StepInputs


def knots(unit: Generator) -> Floats:
    """Evenly over its range."""
    return np.linspace(unit.min_kw, max(unit.max_kw, unit.min_kw + 1e-6), N_CELLS + 1)


def value_scale(unit: Generator, price: float) -> tuple[float, float]:
    """A head start pays for longer the slower the unit is."""
    n_steps = unit.max_kw / min(unit.rise_kw, unit.fall_kw)
    return price * STEP_HOURS * n_steps**0.5, 0.0


def traits(unit: Generator, price: float) -> dict[str, float]:
    """What its commitment depends on. Costs are over those of an hour at full load."""
    hour_cost = price * unit.max_kw
    return {
        "cost of energy": unit.full_load_cost / price,
        "least output": 3 * unit.min_kw / unit.max_kw,
        "no_load_cost": 5 * unit.no_load_cost / hour_cost,
        "cost of a start": 5 * (unit.start_cost + unit.stop_cost) / hour_cost,
        "shortest run": unit.min_up_minutes / 60,
        "time to ramp": max(unit.max_kw / unit.rise_kw - 1, 0.0) / 6,
    }


@kernel_part
def read_priors(inputs: StepInputs) -> None:
    """The merit order's value of a head start, which is the same at any output."""
    (model, _, _, _, memory), fit, work = inputs
    for index, unit in enumerate(model.devices.generators):
        for cell in range(N_CELLS):
            value = STEP_HOURS * memory.devices.generators.ramp_value[index]
            work.values[fit.row_of[unit.port], cell] = value


@shared_part
def read_levels(inputs: StepInputs) -> None:
    """The last outputs, and how the planned commitment limits the coming ones."""
    (model, state, _, _, _), fit, work = inputs
    step = this_step(state)
    steps_left = -step % STEPS_PER_HOUR
    for index, unit in enumerate(model.devices.generators):
        own, status = work.levels[fit.row_of[unit.port]], state.devices.generators[index]
        own.level, planned_on = state.ports[unit.port].power_kw, work.choices[index].planned_on
        own.runs, own.most_kw = planned_on, unit.max_kw
        if steps_left and unit.committable and not unit.is_prompt:
            own.runs = status.on
            if not planned_on:
                own.most_kw = unit.stop_kw + unit.fall_kw * (steps_left - 1 - DESCENT_MARGIN_STEPS)
                own.runs &= own.level <= own.most_kw
        may_switch = can_switch(unit, step, status.on, status.starting, status.locked_steps)
        own.is_valued = next_step(unit, own.level, status.on, own.runs, may_switch, ROUNDING)[0]
        own.is_valued &= status.available
        own.starts = not status.on


@shared_part
def offer_step(inputs: StepInputs) -> None:
    """Offer the output that each running unit can reach in this step."""
    (model, state, _, market, memory), fit, work = inputs
    for index, unit in enumerate(model.devices.generators):
        own, is_on = work.levels[fit.row_of[unit.port]], state.devices.generators[index].on
        memory.devices.generators.wanted[index] = own.runs
        if own.is_valued:
            _, low_kw, high_kw = next_step(unit, own.level, is_on, own.runs, not is_on, 0.0)
            start_at(market, memory, unit.node, unit.port, low_kw)
            price_at = unit.fuel_cost + unit.maintenance_cost, 2 * unit.fuel_cost_quadratic
            powers_kw, first = (low_kw, min(high_kw, own.most_kw)), memory.status[0].n_offers
            offer_through(inputs, unit, first, powers_kw, (0.0, 1.0), price_at, STEP_HOURS)


@kernel_part
def offer_held(inputs: StepInputs) -> None:
    """Offer the whole range of each unit that is planned to run."""
    (model, _, _, market, memory), _, work = inputs
    for index, unit in enumerate(model.devices.generators):
        if work.choices[index].planned_on:
            price, slope = unit.fuel_cost + unit.maintenance_cost, 2 * unit.fuel_cost_quadratic
            low, high = price + slope * unit.min_kw, price + slope * unit.max_kw
            start_at(market, memory, unit.node, unit.port, unit.min_kw)
            offer(market, memory, unit.node, unit.port, low, high, unit.max_kw - unit.min_kw)


@shared_part
def value_back(inputs: StepInputs, log: Log, step: int, curves: Curves) -> None:
    """From each output, act on the fitted values under the commitment that was logged."""
    for unit in inputs.tables.model.devices.generators:
        row, price = inputs.fit.row_of[unit.port], unit.fuel_cost + unit.maintenance_cost
        knots, path, own = inputs.fit.knots[row], curves.paths[row], log.levels[step, row]
        if own.starts or not own.is_valued:
            for point in range(len(path)):
                path[point] = 0.0
            continue
        find_residual(inputs, log, step, curves, row, unit.min_kw, unit.max_kw)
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


KIND = FittedKind(
    read_levels=read_levels,
    read_priors=read_priors,
    offer_step=offer_step,
    offer_held=offer_held,
    value_back=value_back,
    level=Level(knots=knots, value_scale=value_scale, traits=traits),
)
