"""Reset and step, as functions of explicit tables."""

from microgym.compiled.decorators import kernel_part, shared_part
from microgym.data.arrays import Floats
from microgym.data.series.dataset import BUY, N_PRICES, SELL
from microgym.data.uncertainty.intraday import note_error
from microgym.data.uncertainty.traces import Trace
from microgym.envs.kernel.accounts import settle_trades, split_reward
from microgym.envs.kernel.default_plan import plan_by_merit
from microgym.envs.kernel.ledger import charge, clear_costs, shape_reward
from microgym.envs.kernel.power_flow import flatten
from microgym.envs.kernel.setpoints import apply_setpoints
from microgym.envs.kernel.settlement import settle
from microgym.envs.kernel.tables import Model, State


@kernel_part
def _note_errors(model: Model, state: State, trace: Trace, first: int, last: int) -> None:
    now = state.clock[0].step
    for column in range(first, last):
        error = trace.actual[now, column] - trace.smoothed[now, column]
        note_error(model.corrector, state.seen, now, column, error)


@kernel_part
def _publish(model: Model, state: State, trace: Trace) -> None:
    """What is known before a step: its prices, and repairs, but not its failures."""
    clock = state.clock[0]
    clock.buy_price = trace.actual[clock.step, BUY] + model.system[0].import_fee
    clock.sell_price = min(trace.actual[clock.step, SELL], clock.buy_price)
    _note_errors(model, state, trace, 0, N_PRICES)
    now, before, in_service = clock.step, max(clock.step - 1, 0), trace.in_service
    for index, unit in enumerate(state.units):
        unit.available = in_service[before, index] or in_service[now, index]
    clock.grid_available = in_service[before, -1] or in_service[now, -1]


@shared_part
def reset(model: Model, state: State, trace: Trace) -> None:
    """Start an episode on `trace`, under the default plan."""
    state.clock[0].step, state.clock[0].stored_value = 0, 0.0
    for side in range(2):
        for turn in range(state.rule.shape[1]):
            state.rule[side, turn] = model.default_rule[side, turn]
    plan_by_merit(model, state, trace.day_ahead)
    for port in state.ports:
        port.power_kw = 0.0
    for index, battery in enumerate(model.batteries):
        state.stored_kwh[index] = battery.initial_kwh
    for index, generator in enumerate(model.generators):
        is_on = generator.starts_on and trace.in_service[0, index]
        state.units[index].on, state.units[index].locked_steps = is_on, 0
        state.ports[generator.port].power_kw = generator.starts_at_kw * is_on
    for trade in state.trades:
        trade.export_kw = 0.0
    for index in range(len(model.circuits)):
        state.circuits[index].diverged = False
        flatten(model, state, index)
    # Nothing has been measured yet, so the forecast stands in.
    for node in state.nodes:
        node.load_kw = node.renewable_kw = node.stored_value = 0.0
    for load in model.loads:
        state.nodes[load.node].load_kw += load.scale * trace.smoothed[0, load.column]
    for plant in model.renewables:
        state.nodes[plant.node].renewable_kw += plant.scale * trace.smoothed[0, plant.column]
    for column in range(len(state.seen)):
        state.seen[column, 0] = state.seen[column, 1] = 0.0
    _publish(model, state, trace)


@kernel_part
def step(model: Model, state: State, trace: Trace, action: Floats) -> None:
    clock = state.clock[0]
    is_last = clock.step == len(trace.actual) - 1
    clear_costs(state)
    apply_setpoints(model, state, trace, action)
    settle(model, state)
    charge(model, state, is_last)
    shape_reward(model, state, is_last)
    if clock.keeps_accounts:
        settle_trades(model, state)
        split_reward(model, state, is_last)
    _note_errors(model, state, trace, N_PRICES, len(state.seen))
    clock.step += 1
    if not is_last:
        _publish(model, state, trace)
