"""Reset and step, as functions of explicit tables."""

from microgym.compiled.decorators import kernel_part, shared_part, signed
from microgym.data.arrays import Floats
from microgym.data.series.dataset import N_PRICES
from microgym.data.series.publication import disclose
from microgym.data.uncertainty.intraday import note_error
from microgym.data.uncertainty.traces import Trace
from microgym.envs.kernel import hooks
from microgym.envs.kernel.accounts import settle_trades, split_reward
from microgym.envs.kernel.default_plan import plan_by_merit
from microgym.envs.kernel.ledger import book_costs, shape_reward
from microgym.envs.kernel.power_flow import flatten
from microgym.envs.kernel.setpoints import action_entry
from microgym.envs.kernel.settlement import settle
from microgym.envs.kernel.tables import LEDGER, Model, State


@kernel_part
def _note_errors(model: Model, state: State, trace: Trace, first: int, last: int) -> None:
    now = state.clock[0].step
    for column in range(first, last):
        error = trace.actual[now, column] - trace.smoothed[now, column]
        note_error(model.corrector, state.seen, now, column, error)


@kernel_part
def _publish(model: Model, state: State, trace: Trace) -> None:
    """What is known before a step: its prices, and repairs, but not its failures."""
    hooks.publish(model, state, trace)
    _note_errors(model, state, trace, 0, N_PRICES)


@kernel_part
def _clear_totals(state: State) -> None:
    for item in range(len(LEDGER)):
        state.costs[item] = 0.0
    for node in state.nodes:
        node.account = node.credit = node.load_kw = node.renewable_kw = 0.0


@shared_part
def reset(model: Model, state: State, trace: Trace) -> None:
    """Start an episode on `trace`, under the default plan."""
    state.clock[0].step = 0
    for side in range(2):
        for turn in range(state.rule.shape[1]):
            state.rule[side, turn] = model.default_rule[side, turn]
    disclose(trace.publication, 0, trace.day_ahead, trace.smoothed)
    plan_by_merit(model, state, trace.day_ahead)
    for port in state.ports:
        port.power_kw = 0.0
    for trade in state.trades:
        trade.export_kw = 0.0
    for index in range(len(model.circuits)):
        state.circuits[index].diverged = False
        flatten(model, state, index)
    _clear_totals(state)
    hooks.reset(model, state, trace)
    for column in range(len(state.seen)):
        state.seen[column, 0] = state.seen[column, 1] = 0.0
    _publish(model, state, trace)


@kernel_part
def _hold(state: State, action: Floats, decides: bool) -> None:
    """Keep a decision, or put the last one in the action's place."""
    for slot in range(len(action)):
        action[slot] = state.held[slot] = action[slot] if decides else state.held[slot]


@kernel_part
def step(model: Model, state: State, trace: Trace, action: Floats) -> None:
    """Run one step: set-points, then balancing and power flows, then costs and rewards."""
    clock = state.clock[0]
    is_last = clock.step == clock.n_steps - 1
    _clear_totals(state)
    if model.system[0].decision_steps > 1:
        _hold(state, action, clock.step % model.system[0].decision_steps == 0)
    hooks.set_points(model, state, trace, action)
    for member in range(len(model.traders) - 1):
        trader = model.traders[member]
        state.trades[member].scheduled_kw = action_entry(action, trader.slot) * trader.limit_kw
    clock.has_tripped = True
    while clock.has_tripped:
        settle(model, state)
        clock.has_tripped = False
        hooks.trip(model, state)
    book_costs(model, state, is_last)
    shape_reward(model, state)
    if clock.keeps_accounts:
        settle_trades(model, state)
        split_reward(model, state)
    _note_errors(model, state, trace, N_PRICES, len(state.seen))
    clock.step += 1
    if not is_last:
        disclose(trace.publication, signed(clock.step), trace.day_ahead, trace.smoothed)
        _publish(model, state, trace)
