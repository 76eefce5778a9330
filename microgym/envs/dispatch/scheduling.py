"""Keep an episode's schedule up to date, from the simulator's tables."""

import math

from microgym.compiled.decorators import kernel_part, shared_part
from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.envs.dispatch import hooks
from microgym.envs.dispatch.offers import prices_at, this_step
from microgym.envs.dispatch.schedule.bids import make_bids
from microgym.envs.dispatch.schedule.peak import make_schedule
from microgym.envs.dispatch.schedule.tables import is_due
from microgym.envs.dispatch.tables import Tables
from microgym.envs.kernel.devices.grid import limits_kw
from microgym.envs.kernel.observation import forecast_at

_APART = 4  # steps between those that stand for an hour


@kernel_part
def _forecast(tables: Tables) -> None:
    model, state, trace, market, memory = tables
    plan, now = memory.schedule, this_step(state)
    for at, hour in enumerate(plan.hours):
        mark = now - now % STEPS_PER_HOUR + at * STEPS_PER_HOUR
        first, last = max(mark, now), min(mark + STEPS_PER_HOUR, state.clock[0].n_steps)
        first += min(_APART // 2, (last - first - 1) // 2) if last > first else 0
        hour.buy = hour.sell = hour.import_kw = 0.0
        for place in range(len(plan.places)):
            plan.net_kw[place, at] = 0.0
        for step in range(first, last, _APART):
            share = 1 / ((last - first - 1) // _APART + 1)
            buy, sell = prices_at(model, state, trace, step)
            hour.buy += share * buy
            hour.sell += share * sell
            hour.import_kw += share * limits_kw(model, trace, step)[0]
            hooks.add_loads(tables, step, share, plan.net_kw[:, at])
            for site in model.observed:
                for term in model.terms[site.first_term : site.last_term]:
                    net_kw = (
                        term.weight
                        * forecast_at(model, state, trace, step, term.column)
                        / site.per_kw
                    )
                    plan.net_kw[market.place_of[site.node], at] += share * net_kw
        hour.window, hour.peak_price = 0, 0.0
        for terms in trace.terms[max(mark, now) : last]:
            if terms.window > hour.window or not hour.peak_price:
                hour.window, hour.peak_price = terms.window, terms.peak_cost * terms.month_share
        if not model.system[0].has_grid:
            hour.buy, hour.import_kw = model.scales[0].fallback_price, math.inf


@shared_part
def _refresh(tables: Tables) -> None:
    model, state, trace, _, memory = tables
    plan, now, grid = memory.schedule, this_step(state), state.devices.grid[0]
    status, n_left = plan.status[0], state.clock[0].n_steps - now
    status.step, status.n_ahead = now, min(STEPS_PER_DAY - now % STEPS_PER_HOUR, n_left)
    status.is_end = status.n_ahead == n_left
    status.peak_price, status.window = grid.peak_price, grid.window
    status.block_kwh = grid.block_kwh
    for window, own in enumerate(plan.windows):
        own.peak_kw = state.peaks_kw[window]
    status.month_left = trace.terms[now].month_left if len(trace.terms) else n_left
    hooks.note_state(tables)
    if is_due(plan):
        _forecast(tables)
        make_schedule(model.devices, plan)
    make_bids(model.devices, plan)


@kernel_part
def refresh(tables: Tables) -> None:
    """Call it before the offers of each step."""
    if tables.memory.schedule.status[0].is_used:
        _refresh(tables)
