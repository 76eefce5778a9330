"""A heat pump under `fitted-value`. Its level is its stored heat."""

from microgym.compiled.decorators import kernel_part, shared_part
from microgym.data.clock import STEP_HOURS
from microgym.data.system.devices.heat import Heat
from microgym.envs.dispatch.devices.heat import offer_reserve, open_step
from microgym.envs.kernel.devices.heat import actuals, pump_kw
from microgym.envs.kernel.devices.store import kept_kwh
from microgym.policies.fitted.step.cells import climb, offer_through, path_value, point_level
from microgym.policies.fitted.step.devices import store
from microgym.policies.fitted.step.devices.store import read_energies, read_merit_values, settle
from microgym.policies.fitted.step.hooks import FittedKind, Level
from microgym.policies.fitted.step.residuals import cleared_kw, earned, find_residual
from microgym.policies.fitted.step.settings import N_CELLS
from microgym.policies.fitted.step.tables import Curves, Log, StepInputs

_USUAL_COP = 3.0  # of one that follows a series; it only scales the networks' outputs


def value_scale(heat: Heat, price: float) -> tuple[float, float]:
    """A kWh of heat is worth about what it usually costs to make."""
    cop = _USUAL_COP if isinstance(heat.cop, str) else heat.cop
    return price / cop, (heat.deficit_cost + heat.surplus_value) / 2


def traits(heat: Heat, price: float) -> dict[str, float]:
    """Those of any store, and the cost of running empty."""
    scale = value_scale(heat, price)[0]
    return store.traits(heat, scale, heat.pump_kw * price / scale) | {
        "unmet_cost": heat.unmet_cost / scale / 10,
    }


@kernel_part
def read_priors(inputs: StepInputs) -> None:
    """The merit order's marginal values."""
    model, _, _, _, memory = inputs.tables
    read_merit_values(inputs, model.devices.heat_stores, memory.devices.heat_stores.energies_kwh)


@kernel_part
def read_levels(inputs: StepInputs) -> None:
    """The stored heat."""
    model, state, _, _, _ = inputs.tables
    read_energies(inputs, model.devices.heat_stores, state.devices.heat_stores)


@kernel_part
def offer_step(inputs: StepInputs) -> None:
    """Offer to pump less, at the fitted value of the heat that is then not stored."""
    for index, heat in enumerate(inputs.tables.model.devices.heat_stores):
        most_kw, least_kw, idle_kwh, cop = open_step(inputs.tables, index)
        first, level_at = inputs.tables.memory.status[0].n_offers, (idle_kwh, -cop * STEP_HOURS)
        offer_through(inputs, heat, first, (-most_kw, -least_kw), level_at, (0.0, 0.0), STEP_HOURS)
        offer_reserve(inputs.tables, heat, least_kw, cop)


@kernel_part
def start_values(inputs: StepInputs, curves: Curves) -> None:
    """The final settlement of each level."""
    model, state, _, _, _ = inputs.tables
    settle(inputs, curves, model.devices.heat_stores, state.devices.heat_stores)


@shared_part
def value_back(inputs: StepInputs, log: Log, step: int, curves: Curves) -> None:
    """From each level, act on the fitted values, meet the actual demand, and pay the others."""
    for heat in inputs.tables.model.devices.heat_stores:
        row, (demand_kw, cop) = (
            inputs.fit.row_of[heat.port],
            actuals(inputs.tables.trace, heat, step),
        )
        knots, path, per_kw = inputs.fit.knots[row], curves.paths[row], cop * STEP_HOURS
        find_residual(inputs, log, step, curves, row, -heat.pump_kw, 0.0)
        for cell in range(N_CELLS):
            power_kw = -cleared_kw(curves, cop * log.values[step, row, cell], 0.0)
            curves.aims[cell] = per_kw * power_kw - demand_kw * STEP_HOURS
        urgent_kw = -cleared_kw(curves, cop * heat.unmet_cost, 0.0)
        for point in range(len(path)):
            cell, before_kwh = point_level(knots, point)
            least_kw = min(pump_kw(heat, heat.reserve_kwh - before_kwh, demand_kw, cop), urgent_kw)
            idle_kwh = before_kwh - demand_kw * STEP_HOURS
            low_kwh = idle_kwh + per_kw * least_kw
            cell, after_kwh = climb(knots, cell, before_kwh, curves.aims, low_kwh, heat.max_kwh)
            gain = earned(curves, (idle_kwh - after_kwh) / per_kw) * STEP_HOURS
            gain += heat.unmet_cost * min(after_kwh, 0.0)
            curves.earlier[point] = gain + path_value(knots, path, cell, kept_kwh(heat, after_kwh))
        for point in range(len(path)):
            path[point] = curves.earlier[point]


KIND = FittedKind(
    read_levels=read_levels,
    read_priors=read_priors,
    offer_step=offer_step,
    start_values=start_values,
    value_back=value_back,
    level=Level(knots=store.knots, value_scale=value_scale, traits=traits, scatter=store.scatter),
)
