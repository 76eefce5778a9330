"""Turn a price-like action into set-points: commit, and clear this step's offers."""

from microgym.compiled.blocks import Block
from microgym.compiled.decorators import compiled, kernel_part, shared_part
from microgym.data.arrays import Floats, Floats32
from microgym.data.clock import STEP_HOURS
from microgym.data.uncertainty.traces import Trace
from microgym.envs.dispatch import hooks
from microgym.envs.dispatch.offers import (
    clear,
    encode,
    open_market,
    start_at,
    steps_held,
    this_step,
)
from microgym.envs.dispatch.tables import Market, Memory, Tables
from microgym.envs.kernel.observation import forecast_at
from microgym.envs.kernel.setpoints import action_entry
from microgym.envs.kernel.tables import Model, State
from microgym.envs.merit.values import look_ahead

LOAD_SHARE = 0.05  # how much more load an action of 1 expects
LIMIT_SHARE = 1.0  # how much more it lets a member of a DC network trade
_WIDENINGS = (0.0, 1.5, 2.0, 3.0)


@kernel_part
def _add_own_margins(tables: Tables, action: Floats, step: int) -> None:
    model, state, trace, market, memory = tables
    for load in model.devices.loads:
        slot = market.places[market.place_of[load.node]].margin_slot
        if slot >= 0:
            demand_kw = load.scale * forecast_at(model, state, trace, step, load.column)
            more_kw = LOAD_SHARE * action_entry(action, slot) * demand_kw
            start_at(market, memory, load.node, len(model.ports), -more_kw)


@shared_part
def _dispatch(tables: Tables, action: Floats, out: Floats) -> None:
    model, state, _, market, memory = tables
    step = this_step(state)
    hooks.commit(tables, action)
    hooks.note_action(tables, action)
    load_factor = 1 + LOAD_SHARE * action_entry(action, 0)
    for widening in _WIDENINGS:  # a voltage charge is less than the cost of lost load
        open_market(tables, step, load_factor, 1.0)
        _add_own_margins(tables, action, step)
        may_widen, kept_kw = False, memory.ports_kw[len(model.ports)]
        for index, place in enumerate(market.places):
            if place.slot >= 0:
                factor = max(1 + LIMIT_SHARE * action_entry(action, place.slot), widening)
                memory.nodes[index].limit_kw = min(factor * place.limit_kw, place.most_kw)
                may_widen = True
        hooks.offer_held(tables, action, steps_held(model, state) * STEP_HOURS)
        hooks.offer_step(tables, action)
        clear(market, memory)
        if not may_widen or memory.ports_kw[len(model.ports)] <= kept_kw:
            break
    encode(tables, out)


@compiled
def run(
    models: Block[Model],
    states: Block[State],
    traces: Block[Trace],
    markets: Block[Market],
    memories: Block[Memory],
    actions: Floats,  # (episodes, price-like actions)
    setpoints: Floats,  # out (episodes, actions)
    values: Floats32,  # out (episodes, added observations)
    acts: bool,
    first: int,
    last: int,
) -> None:
    """For these episodes, look ahead and fill `values`, or if it `acts` fill `setpoints`."""
    model, market = models[0], markets[0]
    for index in range(max(first, 0), last):
        state, trace, memory = states[index], traces[index], memories[index]
        tables = Tables(model, state, trace, market, memory)
        if state.clock[0].step >= state.clock[0].n_steps:
            for at in range(values.shape[1]):
                values[index, at] = 0.0
        elif acts:
            _dispatch(tables, actions[index], setpoints[index])
        else:
            look_ahead(tables)
            hooks.describe(tables, values[index])


@compiled
def value_gains(
    models: Block[Model],
    traces: Block[Trace],
    markets: Block[Market],
    memories: Block[Memory],
    states: Block[State],
    out: Floats,  # (states, nodes)
    n_twins: int,
) -> None:
    """The value of the energy that each state has stored. `n_twins` in a row share one memory."""
    for index in range(len(out)):
        state, trace, memory = states[index], traces[index // n_twins], memories[index // n_twins]
        for node in range(out.shape[1]):
            out[index, node] = 0.0
        if state.clock[0].step < state.clock[0].n_steps:  # at the end the ledger has settled it
            hooks.value_gains(Tables(models[0], state, trace, markets[0], memory), out[index])
