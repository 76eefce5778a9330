"""What an agent sees before it acts. `observation_names` and `observe` keep the same order."""

import math
from collections.abc import Sequence

import numpy as np

from microgym.compiled.blocks import Block
from microgym.compiled.decorators import Unsigned, compiled, kernel_part
from microgym.data.arrays import Floats, Floats32
from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.data.series.dataset import N_PRICES
from microgym.data.system.circuit import HIGHEST_PU, LOWEST_PU
from microgym.data.system.layout import Layout
from microgym.data.system.schema import System, components
from microgym.data.uncertainty.intraday import corrected
from microgym.data.uncertainty.traces import Trace
from microgym.envs.kernel import hooks
from microgym.envs.kernel.tables import LEADS_AT_ONCE, Model, State

LIMIT = 10.0
_LINEAR_UP_TO = 4.0
_VOLTAGE_UNIT_PU = 0.05
_ANGLES = [2 * math.pi * step / STEPS_PER_DAY for step in range(STEPS_PER_DAY)]
_TIME_OF_DAY = np.array([(math.sin(angle), math.cos(angle)) for angle in _ANGLES], np.float32)


def observation_names(
    system: System, layout: Layout, sites: Sequence[str], lead_hours: Sequence[float]
) -> tuple[str, ...]:
    """The entries of an observation. `sites` are the microgrids that have loads or plants."""
    names, own = ["time.sin", "time.cos", "time.in_hour", "time.left"], list[str]()
    for kind, part in hooks.kinds().items():
        for each in components(system, kind):
            entries = part.observations(each) if part.observations else []
            (names if each is system.grid else own).extend(f"{each.name}.{e}" for e in entries)
    for hours in lead_hours if system.grid else ():
        names += [f"grid.buy_{hours:g}h", f"grid.sell_{hours:g}h"]
    names += [f"{name}.{entry}" for name in sites for entry in ("load", "renewable")]
    names += [f"{name}.net_load_{hours:g}h" for hours in lead_hours for name in sites] + own
    names += [f"{site.name}.export" for site in layout.members]
    for circuit in layout.circuits:
        names += [f"{circuit.name}.min_voltage", f"{circuit.name}.max_voltage"]
    return tuple(names)


@kernel_part
def forecast_at(model: Model, state: State, trace: Trace, step: int, column: int) -> float:
    """The intraday forecast of one series for `step`, from what is known now."""
    lag = step - state.clock[0].step
    if column >= N_PRICES:
        lag += 1  # this step's price is known, and its power is not
    elif lag == 0:
        price: float = trace.actual[step, column]
        return price
    return corrected(
        model.corrector, model.forecasts, state.seen, trace.smoothed, step, column, lag
    )


@compiled
def fill_forecast(
    models: Block[Model], states: Block[State], traces: Block[Trace], index: int, out: Floats
) -> None:
    """Fill `out` (steps from now, series) with one episode's intraday forecast."""
    model, state, trace = models[0], states[index], traces[index]
    for lead in range(len(out)):
        for column in range(len(model.forecasts)):
            out[lead, column] = forecast_at(model, state, trace, state.clock[0].step + lead, column)


@kernel_part
def _put(out: Floats32, at: int, value: float) -> int:
    out[np.uint64(at)] = value
    return at + 1


@compiled  # by itself, so that the loop is vectorised
def _any_large(out: Floats32) -> bool:
    any_large = False
    for at in range(len(out)):
        any_large |= abs(out[at]) > np.float32(_LINEAR_UP_TO)
    return any_large


@kernel_part
def _soften(out: Floats32) -> None:
    """Let large values grow only as their logarithm, so that spikes stay in order."""
    if _any_large(out):
        for at in range(len(out)):
            excess = abs(out[at]) - _LINEAR_UP_TO
            if excess > 0:
                out[at] = math.copysign(min(_LINEAR_UP_TO + math.log1p(excess), LIMIT), out[at])


@kernel_part
def _at_lead(model: Model, state: State, trace: Trace, step: int, column: int, lead: int) -> float:
    ahead = min(step + lead, state.clock[0].n_steps - 1)
    row, lag = Unsigned(ahead), Unsigned(ahead + (column >= N_PRICES) - step)
    return corrected(model.corrector, model.forecasts, state.seen, trace.smoothed, row, column, lag)


@kernel_part
def _look_ahead(model: Model, state: State, trace: Trace) -> None:
    """Forecast each series at each lead. A price at no lead is known, and is not read from here."""
    step, leads, ahead = state.clock[0].step, model.leads, state.ahead
    has_prices = model.system[0].has_grid and step < state.clock[0].n_steps - 1
    for group in range(len(leads) // LEADS_AT_ONCE):
        at = Unsigned(LEADS_AT_ONCE * group)
        five = leads[at], leads[at + 1], leads[at + 2], leads[at + 3], leads[at + 4]
        for column in range(0 if has_prices else N_PRICES, len(model.forecasts)):
            # Stored only when all are worked out, so that what they share is loaded once.
            series, own = (model, state, trace, step, column), ahead[column]
            own[at], own[at + 1], own[at + 2], own[at + 3], own[at + 4] = (
                _at_lead(*series, five[0]) if column >= N_PRICES or five[0] else 0.0,
                _at_lead(*series, five[1]),
                _at_lead(*series, five[2]),
                _at_lead(*series, five[3]),
                _at_lead(*series, five[4]),
            )


@kernel_part
def _observe_microgrids(model: Model, state: State, out: Floats32, at: int) -> None:
    n_observed, n_leads = len(model.observed), model.system[0].n_leads
    n_groups = len(model.leads) // LEADS_AT_ONCE
    for index in range(n_observed):
        site = model.observed[index]
        _put(out, at + 2 * index, state.nodes[site.node].load_kw * site.per_kw)
        _put(out, at + 2 * index + 1, state.nodes[site.node].renewable_kw * site.per_kw)
        for group in range(n_groups):
            lead = Unsigned(LEADS_AT_ONCE * group)
            # A name for each lead keeps the sums in registers.
            first = second = third = fourth = fifth = 0.0
            for place in range(site.first_term, site.last_term):
                weight, ahead = model.terms[place].weight, state.ahead[model.terms[place].column]
                first += weight * ahead[lead]
                second += weight * ahead[lead + 1]
                third += weight * ahead[lead + 2]
                fourth += weight * ahead[lead + 3]
                fifth += weight * ahead[lead + 4]
            for later, net_load in enumerate((first, second, third, fourth, fifth)):
                if lead + later < n_leads:
                    _put(out, at + (2 + lead + later) * n_observed + index, net_load)


@kernel_part
def _observe_trade(model: Model, state: State, out: Floats32, at: int) -> None:
    for member in range(len(model.traders) - 1):
        at = _put(out, at, state.trades[member].export_kw / model.traders[member].limit_kw)
    for circuit in state.circuits:
        lowest_pu = LOWEST_PU if circuit.diverged else circuit.lowest_pu
        highest_pu = HIGHEST_PU if circuit.diverged else circuit.highest_pu
        at = _put(out, at, (lowest_pu - 1) / _VOLTAGE_UNIT_PU)
        at = _put(out, at, (highest_pu - 1) / _VOLTAGE_UNIT_PU)


@kernel_part
def observe(model: Model, state: State, trace: Trace, out: Floats32) -> None:
    """Write the whole observation."""
    step = state.clock[0].step
    out[0], out[1] = _TIME_OF_DAY[step % STEPS_PER_DAY, 0], _TIME_OF_DAY[step % STEPS_PER_DAY, 1]
    out[2] = step % STEPS_PER_HOUR / STEPS_PER_HOUR
    out[3] = 1 - step / state.clock[0].n_steps
    _look_ahead(model, state, trace)
    hooks.observe(model, state, trace, out)
    _observe_microgrids(model, state, out, model.system[0].microgrids_seen)
    _observe_trade(model, state, out, model.system[0].trade_seen)
    _soften(out)
