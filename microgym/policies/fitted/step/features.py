"""What the networks know of a step: the observation, and forecasts further ahead than it has."""

import math

import numpy as np

from microgym.compiled.decorators import kernel_part, shared_part
from microgym.data.arrays import Floats32, Ints
from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.data.series.dataset import BUY, SELL
from microgym.data.system.devices import BY_ROLE
from microgym.data.system.devices.base import Device
from microgym.envs.assembly.setup import Setup
from microgym.envs.dispatch.offers import buy_price_at, this_step
from microgym.envs.dispatch.schedule.tables import KNOWN, cap_kw_in, needs_schedule
from microgym.envs.kernel.devices.load import called_kw
from microgym.envs.kernel.observation import forecast_at
from microgym.envs.plan import needs_day_plan
from microgym.policies.fitted.step.settings import (
    END_STEPS,
    ERROR_SIZE_GAIN,
    FAST_ERROR_STEPS,
    LOAD_GAIN,
    N_NEIGHBOURS,
    SLOW_ERROR_STEPS,
    SWING_GAIN,
    SWING_STEPS,
)
from microgym.policies.fitted.step.tables import StepInputs

# Weights rest on what the features and the cells mean: raise it with any change but a new feature.
VERSION = 1

_PRICE_LEADS = (0, 1, 6, 12, 24, 48, 96, 144, 204)  # in steps
_SELL_LEADS = (0, 24)
_LEADS = (0, 3, 6, 12, 18, 24, 36, 48, 72, 96, 132, 168, 216)
_LOCAL_LEADS = (0, 6, 12, 24, 48, 96, 168)
_N_KINDS = len(BY_ROLE)

_TIME = [f"hour.{hour}" for hour in range(24)] + ["hour.gone", "end.far"]
_TIME += [f"end.{steps:g}" for steps in END_STEPS]
_PRICES = [f"buy.{lead}" for lead in _PRICE_LEADS] + [f"sell.{lead}" for lead in _SELL_LEADS]
_PRICES += [f"error.{span}" for span in ("last", "fast", "hour", "slow", "day")] + ["grid.up"]
_LOADS = [f"net.{lead}" for lead in _LEADS] + ["net.plants", "net.swing"]
_NEEDS = [f"need.{lead}" for lead in _LEADS]
_PLAN_HOURS = (0, 1, 2, 3, 4, 6, 8, 11, 14, 18)
_PLAN = [f"plan.{what}.{hour}" for hour in _PLAN_HOURS for what in ("cars", "over")]
_PLAN += ["plan.cap", "plan.rise", "plan.excess", "plan.adder"]
CHOICE = [f"choice.{name}" for name in ("own_0", "own_1", "best_0", "best_1", "prior")]
# It tells one process of errors from another. It never changes, so it is written once, and last.
PRICE_ERROR = "error.size"


def _sites(setup: Setup) -> list[str]:
    return [setup.layout.nodes[node].name for node in setup.models[0].observed["node"]]


def feature_names(setup: Setup) -> list[str]:
    """All features, in the order in which `describe` writes them."""
    return [
        *setup.observation_names,
        *_TIME,
        "plans",
        *_PRICES,
        *_LOADS,
        *_NEEDS,
        *(f"{site}.net.{lead}" for site in _sites(setup) for lead in _LEADS),
        *_PLAN * needs_schedule(setup.system, setup.layout),
        *(f"all.{kind.plural}" for kind in BY_ROLE),
        *(f"{unit.name}.wish" for unit in setup.layout.generators),
        *CHOICE,
        PRICE_ERROR,
    ]


def price_error(setup: Setup) -> float:
    """The typical error of the price's forecast, against the price's spread."""
    size = setup.uncertainty.corrector.size[:, BUY].mean()
    if setup.keywords.uncertainty == "none":
        size = 1e-9  # the corrector's is then only a unit
    return ERROR_SIZE_GAIN * math.log(size / setup.models[0].scales[0]["price_spread"])


def input_names(setup: Setup, device: Device, valued: list[Device]) -> list[str]:
    """The features that one device's networks read."""
    layout, system, names = setup.layout, setup.system, feature_names(setup)
    node, sites = layout.node_of[device.name], _sites(setup)
    chosen = [*_TIME, "plans", *_PRICES * bool(system.grid), *_LOADS]
    chosen += _PLAN * needs_schedule(system, layout)
    if needs_day_plan(setup.scenario.system(), layout):
        chosen += [*_NEEDS, "grid.nomination"] if system.grid else _NEEDS
    if len(sites) > 1 and (site := layout.nodes[node].name) in sites:
        chosen += [f"{site}.net.{lead}" for lead in _LOCAL_LEADS] + [f"{site}.renewable"]
    if len(sites) > 1:
        others = sorted(sites, key=lambda site: abs(layout.node_of[site] - node))
        chosen += [f"{site}.net.{lead}" for site in others[1:4] for lead in (0, 48)]
    chosen += dict.fromkeys(f"all.{each.plural}" for each in valued)
    near = sorted(valued, key=lambda e: (e is not device, abs(layout.node_of[e.name] - node)))
    seen = [each.name for each in (*near[:N_NEIGHBOURS], *layout.contracted[:N_NEIGHBOURS])]
    own = [name for each in seen for name in names if name.rpartition(".")[0] == each]
    return list(dict.fromkeys(chosen + own))


def places_of(inputs: list[list[str]], names: list[str]) -> Ints:
    """(networks, inputs) among `names`. Short lists are filled up with their first name."""
    width, place_of = max(map(len, inputs), default=1), {name: at for at, name in enumerate(names)}
    rows = [[place_of[name] for name in own + own[:1] * (width - len(own))] for own in inputs]
    return np.array(rows, np.int64).reshape(len(inputs), width)


@kernel_part
def horizon_end(inputs: StepInputs) -> int:
    """The step at which the policy takes the episode to end."""
    step = this_step(inputs.tables.state)
    end: int = step - step % STEPS_PER_DAY + inputs.fit.sizes[0].horizon_steps
    return int(min(end, inputs.tables.state.clock[0].n_steps))


@kernel_part
def _put(out: Floats32, at: int, value: float) -> int:
    out[np.uint64(at)] = value
    return at + 1


@kernel_part
def _describe_prices(inputs: StepInputs, at: int, last: int, is_new: bool) -> int:
    (model, state, trace, _, _), _, work = inputs
    step, scales, out, status = this_step(state), model.scales[0], work.features, work.status[0]
    for lead in _PRICE_LEADS:
        price = buy_price_at(model, state, trace, min(step + lead, last))
        at = _put(out, at, math.asinh((price - scales.price_centre) / scales.price_spread))
    for lead in _SELL_LEADS:
        price = forecast_at(model, state, trace, min(step + lead, last), SELL)
        at = _put(out, at, math.asinh((price - scales.price_centre) / scales.price_spread))
    error = state.seen[BUY, 0]
    if is_new:
        status.fast_error += (error - status.fast_error) / min(step + 1, FAST_ERROR_STEPS)
        status.slow_error += (error - status.slow_error) / min(step + 1, SLOW_ERROR_STEPS)
        status.day_error += (error - status.day_error) / min(step + 1, STEPS_PER_DAY)
    for each in (error, status.fast_error, state.seen[BUY, 1], status.slow_error, status.day_error):
        at = _put(out, at, each)
    return _put(out, at, 1.0 * state.clock[0].grid_available)


@kernel_part
def _describe_loads(inputs: StepInputs, at: int, last: int, is_new: bool) -> int:
    (model, state, trace, _, _), fit, work = inputs
    step, out, status, n_leads = this_step(state), work.features, work.status[0], len(_LEADS)
    per_kw, needs = LOAD_GAIN * fit.sizes[0].per_kw, at + n_leads + 2
    for place in range(n_leads):
        ahead, total_kw = min(step + _LEADS[place], last), 0.0
        for index, site in enumerate(model.observed):
            own = 0.0
            for term in model.terms[site.first_term : site.last_term]:
                own += term.weight * forecast_at(model, state, trace, ahead, term.column)
            _put(out, needs + (1 + index) * n_leads + place, LOAD_GAIN * own)
            total_kw += own / site.per_kw
        _put(out, at + place, per_kw * total_kw)
        total_kw -= state.nomination_kw[ahead // STEPS_PER_HOUR]
        for contract in range(len(model.contracts)):
            total_kw -= called_kw(state, contract, ahead)
        _put(out, needs + place, per_kw * total_kw)
    if is_new:
        change = abs(out[at] - status.net_load) if step else 0.0
        status.net_load, status.swing = out[at], status.swing * (step > 0)
        status.swing += (change - status.swing) / SWING_STEPS
    plants_kw = 0.0
    for node in state.nodes:
        plants_kw += node.renewable_kw
    _put(out, at + n_leads, per_kw * plants_kw)
    _put(out, at + n_leads + 1, math.asinh(SWING_GAIN * status.swing))
    return needs + (1 + len(model.observed)) * n_leads


@kernel_part
def _describe_plan(inputs: StepInputs, at: int) -> int:
    """The planned charging, and how far planned imports lie over the cap before any storage."""
    plan, out = inputs.tables.memory.schedule, inputs.work.features
    status, per_kw, excess_kwh = plan.status[0], LOAD_GAIN * inputs.fit.sizes[0].per_kw, 0.0
    most_kw, dearest = min(plan.hours[0].import_kw, 4 / per_kw), plan.windows[status.dearest]
    for ahead in _PLAN_HOURS:
        hour, cars_kw = min(ahead, status.n_hours - 1), 0.0
        for index in range(len(plan.cars)):
            cars_kw += plan.charging_kw[index, hour] + plan.later_kw[index, hour]
        over_kw = plan.flow_kw[KNOWN, 0, hour] - min(cap_kw_in(plan, hour), most_kw)
        at = _put(out, _put(out, at, per_kw * cars_kw), per_kw * over_kw)
    for hour in range(status.n_hours):
        over_kw = plan.flow_kw[KNOWN, 0, hour] - min(cap_kw_in(plan, hour), most_kw)
        excess_kwh += max(over_kw, 0.0) * plan.hours[hour].hours
    cap_kw = min(dearest.cap_kw, most_kw)
    at = _put(out, _put(out, at, per_kw * cap_kw), per_kw * (cap_kw - dearest.peak_kw))
    at = _put(out, at, math.asinh(per_kw * excess_kwh))
    return _put(out, at, math.asinh(dearest.adder / status.price))


@shared_part
def describe(inputs: StepInputs, observation: Floats32, is_new: bool) -> None:
    """Write all features but the planned commitment and a choice's own."""
    (_, state, _, _, _), fit, work = inputs
    step, end, out, at = this_step(state), horizon_end(inputs), work.features, 0
    for value in observation:
        at = _put(out, at, value)
    for hour in range(24):
        at = _put(out, at, 1.0 * (step // STEPS_PER_HOUR % 24 == hour))
    at = _put(out, at, 2 * (step % STEPS_PER_HOUR) / STEPS_PER_HOUR)
    at = _put(out, at, 3 * min((end - step) / STEPS_PER_DAY, 2.0))
    for steps in END_STEPS:
        at = _put(out, at, math.exp((step + 1 - end) / steps))
    at = _put(out, at, 1.0 * work.status[0].plans)
    at = _describe_loads(inputs, _describe_prices(inputs, at, end - 1, is_new), end - 1, is_new)
    if inputs.tables.memory.schedule.status[0].is_used:
        at = _describe_plan(inputs, at)
    for kind in range(_N_KINDS):
        _put(out, at + kind, 0.0)
    for row, device in enumerate(fit.valued):
        out[at + device.kind] += device.weight * work.levels[row].level


@kernel_part
def describe_commitment(inputs: StepInputs) -> None:
    """Write which generators are to run in the hour that starts next."""
    first = inputs.fit.sizes[0].first_choice - len(inputs.work.choices)
    for index, choice in enumerate(inputs.work.choices):
        inputs.work.features[first + index] = choice.planned_on
