"""What the generalist's networks know of a step. No feature has a unit, or names another device.

Prices are over the site's usual price, and the site's powers over its total storage power. Each
device also gets its *priors*: the marginal values that the merit order works out from the forecast.
A network only corrects those, and so still has something to go by on a site unlike any it has seen.
"""

import math
from typing import NamedTuple

from microgym.compiled.blocks import Block
from microgym.compiled.decorators import compiled, kernel_part, shared_part
from microgym.data.arrays import Floats, Records
from microgym.data.clock import STEP_HOURS, STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.data.series.dataset import BUY, N_PRICES, SELL
from microgym.data.uncertainty.traces import Trace
from microgym.envs.dispatch.offers import buy_price_at, this_step
from microgym.envs.dispatch.schedule.tables import KNOWN, cap_kw_in
from microgym.envs.dispatch.tables import Market, Memory, Tables
from microgym.envs.kernel.observation import forecast_at
from microgym.envs.kernel.tables import Model, State, record
from microgym.envs.merit.values import look_ahead
from microgym.policies.fitted.step import hooks
from microgym.policies.fitted.step.settings import END_STEPS, N_CELLS
from microgym.policies.fitted.step.tables import Fit, StepInputs, Work

# Weights rest on what the features mean: raise it with any change.
VERSION = 1

LEADS = (0, 3, 6, 12, 24, 36, 48, 72, 96, 132, 168, 216, 264)  # in steps
_PRICE_LEADS = (0, 3, 12, 24, 48, 96, 144, 204)
_PLAN_HOURS = (0, 1, 2, 4, 6, 9, 13, 18)
_EVERY = 3  # steps between looks ahead, as in the merit order
_SOON_STEPS, _FAR_FROM_LIMIT = 6 * STEPS_PER_HOUR, -2.0

# Those of the site: for every step, then those that look ahead, and then those that never change.
_NOW = ["sin", "cos", "in_hour", "gone", "left", *(f"end.{steps:g}" for steps in END_STEPS)]
_NOW += ["plans", "grid.up", "sell", "price.error", "price.drift", "stored", "running", "block"]
_NOW += [f"buy.{lead}" for lead in _PRICE_LEADS]
_AHEAD = [f"net.{lead}" for lead in LEADS] + ["error.0", "error.3", "nominated"]
_AHEAD += [f"{what}.{hour}" for hour in _PLAN_HOURS for what in ("cars", "over")]
_AHEAD += ["cap", "rise", "excess", "adder", "peak_price"]
N_SITE_TRAITS, N_TRAITS = 16, 12
SITE = [*_NOW, *_AHEAD, *(f"trait.{at}" for at in range(N_SITE_TRAITS))]
# Those of one device, likewise. `short` and `spare` are how far its net load is beyond a limit.
OWN = [f"prior.{cell}" for cell in range(N_CELLS)] + ["level", "off", "shift"]
OWN += [f"{way}.{lead}" for lead in LEADS[::2] for way in ("short", "spare")]
OWN += [f"{way}.{span}" for way in ("short", "spare") for span in ("soon", "day")]
OWN += [f"trait.{at}" for at in range(N_TRAITS)]
_AHEAD_AT, _OWN_AT, _N_OWN, _N_LEADS = len(_NOW), len(SITE), len(OWN), len(LEADS)

# `scale` is that of its values, and `store_share` its part of the site's stored energy.
# Its local net load should stay from `low_kw` to `high_kw`.
LOCAL = record(floats="scale store_share run_share per_kw per_kwh low_kw high_kw")


class Reach(NamedTuple):
    """What each valued device can do something about."""

    per_kw: Floats  # (1,) one over the site's unit of power
    devices: Records  # (valued,) LOCAL
    weights: Floats  # (valued and then the site, series) of each one's local net load
    ahead: Floats  # (leads, series) scratch


@kernel_part
def _unstretched(value: float) -> float:
    """The output that `cells.stretched` turns into this, by Cardano's formula."""
    root = (3 * abs(value) + math.sqrt(9 * value * value + 8)) ** (1 / 3)
    return math.copysign(root - 2 / root, value)


@kernel_part
def _put(inputs: StepInputs, at: int, value: float) -> int:
    inputs.work.features[at] = value
    return at + 1


@shared_part
def _squash(inputs: StepInputs, at: int, value: float) -> int:
    """Nearly the value itself up to 1, and its logarithm beyond."""
    return _put(inputs, at, math.asinh(value))


@kernel_part
def _describe_now(inputs: StepInputs, reach: Reach) -> None:
    (model, state, trace, market, _), fit, work = inputs
    step, price, grid = this_step(state), market.sizes[0].price, state.devices.grid[0]
    n_left, angle = state.clock[0].n_steps - step, 2 * math.pi * step / STEPS_PER_DAY
    at = _put(inputs, _put(inputs, 0, math.sin(angle)), math.cos(angle))
    at = _put(inputs, at, step % STEPS_PER_HOUR / STEPS_PER_HOUR)
    at = _put(inputs, at, min(step / STEPS_PER_DAY, 2.0))
    at = _put(inputs, at, min(n_left / STEPS_PER_DAY, 1.5))
    for steps in END_STEPS:
        at = _put(inputs, at, math.exp((1 - n_left) / steps))
    at = _put(inputs, at, 1.0 * work.status[0].plans)
    at = _put(inputs, at, 1.0 * (state.clock[0].grid_available and model.system[0].has_grid))
    at = _squash(inputs, at, forecast_at(model, state, trace, step, SELL) / price)
    error_share = model.corrector.size[step % STEPS_PER_DAY, BUY] / price
    at = _squash(inputs, at, state.seen[BUY, 0] * error_share)
    at = _squash(inputs, at, state.seen[BUY, 1] * error_share)
    stored = running = 0.0
    for row, local in enumerate(reach.devices):
        knots, own, first = fit.knots[row], work.levels[row], _OWN_AT + row * _N_OWN + N_CELLS
        share = min(max((own.level - knots[0]) / (knots[N_CELLS] - knots[0]), 0.0), 1.0)
        stored += local.store_share * share
        running += local.run_share * (not own.starts)
        first = _put(inputs, _put(inputs, first, share), 1.0 * own.starts)
        _squash(inputs, first, work.ports[fit.valued[row].port].mean_shift / price * (step > 0))
    at = _squash(inputs, _put(inputs, at, stored), running)
    n_gone = step % model.devices.grid[0].block_steps
    over_kwh = grid.block_kwh - state.peaks_kw[grid.window] * n_gone * STEP_HOURS
    at = _squash(inputs, at, 4 * over_kwh * reach.per_kw[0])
    for lead in _PRICE_LEADS:
        buy = buy_price_at(model, state, trace, step + min(lead, n_left - 1))
        at = _squash(inputs, at, 2 * (buy / price - 1) * model.system[0].has_grid)


@kernel_part
def _net_kw(reach: Reach, row: int, place: int) -> float:
    total = 0.0
    for column in range(N_PRICES, reach.ahead.shape[1]):
        total += reach.weights[row, column] * reach.ahead[place, column]
    return total


@kernel_part
def _describe_ahead(inputs: StepInputs, reach: Reach) -> None:
    (model, state, trace, market, memory), _, _ = inputs
    step, per_kw, at = this_step(state), reach.per_kw[0], _AHEAD_AT
    for place in range(_N_LEADS):
        ahead = min(step + LEADS[place], state.clock[0].n_steps - 1)
        for column in range(N_PRICES, reach.ahead.shape[1]):
            reach.ahead[place, column] = forecast_at(model, state, trace, ahead, column)
        at = _squash(inputs, at, per_kw * _net_kw(reach, len(reach.devices), place))
    hour = step // STEPS_PER_HOUR
    for lead in (0, 3):
        at = _squash(inputs, at, 2 * per_kw * market.load_error_kw[(hour + lead) % 24, lead])
    off_plan_kw = _net_kw(reach, len(reach.devices), 0) - state.nomination_kw[hour]
    at = _squash(inputs, at, per_kw * off_plan_kw * model.devices.grid[0].charges_deviation)
    if memory.schedule.status[0].is_used:
        _describe_schedule(inputs, at, per_kw)


@kernel_part
def _describe_schedule(inputs: StepInputs, at: int, per_kw: float) -> None:
    model, plan = inputs.tables.model, inputs.tables.memory.schedule
    status = plan.status[0]
    most_kw, excess_kwh = min(plan.hours[0].import_kw, 1e3 / per_kw), 0.0
    for ahead in _PLAN_HOURS:
        hour, cars_kw = min(ahead, status.n_hours - 1), 0.0
        for index in range(len(plan.cars)):
            cars_kw += plan.charging_kw[index, hour] + plan.later_kw[index, hour]
        over_kw = plan.flow_kw[KNOWN, 0, hour] - min(cap_kw_in(plan, hour), most_kw)
        at = _squash(inputs, at, per_kw * cars_kw)
        at = _squash(inputs, at, 2 * max(per_kw * over_kw, 2 * _FAR_FROM_LIMIT))
    for hour in range(status.n_hours):
        over_kw = plan.flow_kw[KNOWN, 0, hour] - min(cap_kw_in(plan, hour), most_kw)
        excess_kwh += max(over_kw, 0.0) * plan.hours[hour].hours
    dearest, has_peak = plan.windows[status.dearest], model.devices.grid[0].peak_cost > 0
    cap_kw = min(dearest.cap_kw, most_kw)
    at = _squash(inputs, at, per_kw * cap_kw * has_peak)
    at = _squash(inputs, at, 2 * per_kw * (cap_kw - dearest.peak_kw) * has_peak)
    at = _squash(inputs, at, per_kw * excess_kwh)
    at = _squash(inputs, at, dearest.adder / status.price)
    _squash(inputs, at, status.peak_price / status.price / 10)


@kernel_part
def _describe_device(inputs: StepInputs, reach: Reach, row: int) -> None:
    local, at, state = reach.devices[row], _OWN_AT + row * _N_OWN, inputs.tables.state
    for value in inputs.work.values[row]:
        at = _put(inputs, at, _unstretched(value / local.scale))
    at, n_left = at + 3, state.clock[0].n_steps - this_step(state)
    short_soon = short = spare_soon = spare = 0.0
    for place in range(_N_LEADS):
        net_kw, lead = _net_kw(reach, row, place), LEADS[place]
        short_kw, spare_kw = net_kw - local.high_kw, local.low_kw - net_kw
        if place % 2 == 0:
            at = _squash(inputs, at, max(local.per_kw * short_kw, _FAR_FROM_LIMIT))
            at = _squash(inputs, at, max(local.per_kw * spare_kw, _FAR_FROM_LIMIT))
        until = LEADS[place + 1] if place + 1 < _N_LEADS else STEPS_PER_DAY
        share = max(min(until, n_left) - lead, 0) * STEP_HOURS * local.per_kwh
        short, spare = short + share * max(short_kw, 0.0), spare + share * max(spare_kw, 0.0)
        short_soon, spare_soon = (short, spare) if lead < _SOON_STEPS else (short_soon, spare_soon)
    for energy in (short_soon, short, spare_soon, spare):
        at = _squash(inputs, at, 2 * energy)


@compiled
def describe(
    models: Block[Model],
    states: Block[State],
    traces: Block[Trace],
    markets: Block[Market],
    memories: Block[Memory],
    fits: Block[Fit],
    works: Block[Work],
    reaches: Block[Reach],
    first: int,
    last: int,
) -> None:
    """Write the features that change, for those of these episodes that are running."""
    for index in range(max(first, 0), last):
        state, reach = states[index], reaches[0]
        n_left = state.clock[0].n_steps - this_step(state)
        if n_left > 0:
            tables = Tables(models[0], state, traces[index], markets[0], memories[index])
            inputs = StepInputs(tables, fits[0], works[index])
            look_ahead(tables)
            hooks.read_levels(inputs)
            _describe_now(inputs, reach)
            if this_step(state) % _EVERY == 0 or n_left <= STEPS_PER_HOUR:
                hooks.read_priors(inputs)
                _describe_ahead(inputs, reach)
                for row in range(len(reach.devices)):
                    _describe_device(inputs, reach, row)
