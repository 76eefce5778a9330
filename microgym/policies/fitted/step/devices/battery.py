"""A battery under `fitted-value`. Its level is its stored energy."""

import math
from typing import Any

import numpy as np

from microgym.compiled.decorators import kernel_part, shared_part
from microgym.data.clock import STEP_HOURS
from microgym.data.system.devices.battery import Battery
from microgym.data.system.schema import System
from microgym.envs.dispatch.offers import start_at, steps_held
from microgym.envs.kernel.devices.battery import range_kw
from microgym.envs.kernel.devices.store import kept_kwh
from microgym.policies.fitted.step.cells import climb, offer_through, path_value, point_level
from microgym.policies.fitted.step.devices import store
from microgym.policies.fitted.step.devices.store import read_energies, read_merit_values, settle
from microgym.policies.fitted.step.hooks import FittedKind, Level
from microgym.policies.fitted.step.residuals import cleared_kw, earned, find_residual, start_price
from microgym.policies.fitted.step.settings import (
    DEAD_BAND_SHARE,
    LEAST_VALUE_SHARE,
    N_CELLS,
)
from microgym.policies.fitted.step.tables import Curves, Log, StepInputs


def value_scale(battery: Battery, price: float) -> tuple[float, float]:
    """A kWh is worth about the usual price."""
    return price, (battery.deficit_cost + battery.surplus_value) / 2


def traits(battery: Battery, price: float) -> dict[str, float]:
    """Those of any store, and its losses, wear and limits."""
    wear = battery.wear_cost + battery.wear_cost_quadratic * battery.power_kw
    return store.traits(battery, price, battery.power_kw) | {
        "loss in charging": 10 * (1 - battery.charge_efficiency),
        "loss in discharging": 10 * (1 - battery.discharge_efficiency),
        "cost of wear": 5 * wear / price,
        "charging power": battery.max_charge_kw / battery.power_kw,
    }


def tie_break(battery: Battery, system: System) -> tuple[float, float]:
    """Under battery-first, the values' noise must not lead away from self-consumption.

    So it stores what would be spilled for free. And with no losses to make a dead band around the
    price of imports, it uses what it has before it buys.
    """
    if system.balancing != "battery-first":
        return 1.0, -np.inf
    kept = battery.charge_efficiency * battery.discharge_efficiency
    is_free = not (system.spill_cost or battery.holding_cost)
    return min((1 - DEAD_BAND_SHARE) / kept, 1.0), LEAST_VALUE_SHARE if is_free else -np.inf


@kernel_part
def read_levels(inputs: StepInputs) -> None:
    """The stored energies."""
    read_energies(
        inputs, inputs.tables.model.devices.batteries, inputs.tables.state.devices.batteries
    )


@kernel_part
def read_priors(inputs: StepInputs) -> None:
    """The merit order's marginal values."""
    model, _, _, _, memory = inputs.tables
    read_merit_values(inputs, model.devices.batteries, memory.devices.batteries.energies_kwh)


@shared_part
def _offer(inputs: StepInputs, battery: Any, low_kw: float, high_kw: float, hours: float) -> None:
    (_, _, _, market, memory), fit, work = inputs
    stored_kwh, first = work.levels[fit.row_of[battery.port]].level, memory.status[0].n_offers
    start_at(market, memory, battery.node, battery.port, low_kw)
    wear, slope = battery.wear_cost, 2 * battery.wear_cost_quadratic
    powers_kw, per_kw = (low_kw, min(high_kw, 0.0)), -hours * battery.charge_efficiency
    offer_through(inputs, battery, first, powers_kw, (stored_kwh, per_kw), (-wear, slope), hours)
    powers_kw, per_kw = (max(low_kw, 0.0), high_kw), -hours / battery.discharge_efficiency
    offer_through(inputs, battery, first, powers_kw, (stored_kwh, per_kw), (wear, slope), hours)


@kernel_part
def _held_kw(battery: Any, stored_kwh: float, hours: float) -> tuple[float, float]:
    """The lowest and highest power that it can keep up for so long."""
    in_kw = (battery.max_kwh - stored_kwh) / battery.charge_efficiency / hours
    out_kw = (stored_kwh - battery.min_kwh) * battery.discharge_efficiency / hours
    return -min(battery.max_charge_kw, in_kw), min(battery.power_kw, out_kw)


@kernel_part
def offer_step(inputs: StepInputs) -> None:
    """Offer all that each battery can do until the next decision."""
    model, state, _, _, _ = inputs.tables
    n_steps = steps_held(model, state)
    for index, battery in enumerate(model.devices.batteries):
        stored_kwh = state.devices.batteries[index].stored_kwh
        low_kw, high_kw = range_kw(battery, stored_kwh, state.ports[battery.port].power_kw)
        if n_steps > 1:
            low_kw, high_kw = _held_kw(battery, stored_kwh, n_steps * STEP_HOURS)
        _offer(inputs, battery, low_kw, high_kw, n_steps * STEP_HOURS)


@kernel_part
def offer_held(inputs: StepInputs) -> None:
    """Offer what each battery can keep up while a choice of commitment binds."""
    (model, state, _, _, _), hours = inputs.tables, inputs.work.status[0].held_hours
    for index, battery in enumerate(model.devices.batteries):
        low_kw, high_kw = _held_kw(battery, state.devices.batteries[index].stored_kwh, hours)
        _offer(inputs, battery, low_kw, high_kw, hours)


@kernel_part
def start_values(inputs: StepInputs, curves: Curves) -> None:
    """The final settlement of each level."""
    settle(
        inputs, curves, inputs.tables.model.devices.batteries, inputs.tables.state.devices.batteries
    )


@shared_part
def value_back(inputs: StepInputs, log: Log, step: int, curves: Curves) -> None:
    """From each level, act on the fitted values, and earn what the others would have paid."""
    for battery in inputs.tables.model.devices.batteries:
        row, wear = inputs.fit.row_of[battery.port], battery.wear_cost
        into, out_of = battery.charge_efficiency, battery.discharge_efficiency
        knots, path, slope = inputs.fit.knots[row], curves.paths[row], battery.wear_cost_quadratic
        find_residual(inputs, log, step, curves, row, -battery.max_charge_kw, battery.power_kw)
        for cell in range(N_CELLS):
            value = log.values[step, row, cell]
            out_kw = max(cleared_kw(curves, value / out_of + wear, 2 * slope), 0.0)
            in_kw = 0.0 if out_kw else -min(cleared_kw(curves, value * into - wear, 2 * slope), 0.0)
            curves.aims[cell] = (in_kw * into - out_kw / out_of) * STEP_HOURS
        for point in range(len(path)):
            cell, before_kwh = point_level(knots, point)
            cell, after_kwh = climb(knots, cell, before_kwh, curves.aims, knots[0], knots[N_CELLS])
            power_kw = (before_kwh - after_kwh) / STEP_HOURS
            power_kw *= out_of if power_kw > 0 else 1 / into
            rate = earned(curves, power_kw) - (wear + slope * abs(power_kw)) * abs(power_kw)
            after_kwh = kept_kwh(battery, after_kwh)
            rate -= battery.holding_cost * after_kwh
            curves.earlier[point] = rate * STEP_HOURS + path_value(knots, path, cell, after_kwh)
        most_value = (start_price(inputs, log, step) + wear) / into
        for point in range(len(path)):
            path[point] = curves.earlier[point]
        if most_value < math.inf:
            for point in range(len(path) - 2, -1, -1):
                apart_kwh = point_level(knots, point + 1)[1] - point_level(knots, point)[1]
                path[point] = max(path[point], path[point + 1] - most_value * apart_kwh)


KIND = FittedKind(
    read_levels=read_levels,
    read_priors=read_priors,
    offer_step=offer_step,
    offer_held=offer_held,
    start_values=start_values,
    value_back=value_back,
    level=Level(
        knots=store.knots,
        value_scale=value_scale,
        traits=traits,
        tie_break=tie_break,
        scatter=store.scatter,
    ),
)
