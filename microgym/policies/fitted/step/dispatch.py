"""The compiled entry points: one step of dispatch against the values, and targets for them."""

from microgym.compiled.blocks import Block
from microgym.compiled.decorators import compiled, kernel_part, shared_part
from microgym.data.arrays import Floats, Floats32
from microgym.data.clock import STEPS_PER_HOUR
from microgym.data.uncertainty.traces import Trace
from microgym.envs.dispatch.offers import clear, encode, open_market, this_step
from microgym.envs.dispatch.scheduling import refresh
from microgym.envs.dispatch.tables import Market, Memory, Tables
from microgym.envs.kernel.tables import Model, State
from microgym.policies.fitted.step import hooks
from microgym.policies.fitted.step.balancing import order_balancing, price_moves
from microgym.policies.fitted.step.cells import point_level, predict_values
from microgym.policies.fitted.step.commitment import commit, start_commitment
from microgym.policies.fitted.step.features import describe
from microgym.policies.fitted.step.flows.newton import clear_on_networks
from microgym.policies.fitted.step.hedges import hedge, price_hedges
from microgym.policies.fitted.step.relaxed import relax_commitment
from microgym.policies.fitted.step.residuals import tabulate
from microgym.policies.fitted.step.settings import N_CELLS, PER_CELL, SHIFT_STEPS
from microgym.policies.fitted.step.tables import Curves, Fit, Log, StepInputs, Work


@kernel_part
def _clear_step(inputs: StepInputs, is_new: bool) -> None:
    (model, state, _, market, memory), _, work = inputs
    step = this_step(state)
    open_market(inputs.tables, step, 1.0, 1.0)
    hedge(inputs, is_new)
    hooks.offer_step(inputs)
    for index, port in enumerate(work.ports):
        port.start_kw = memory.ports_kw[index]
    for index, node in enumerate(work.nodes):
        node.base_kw, node.high_kw = memory.nodes[index].base_kw, market.places[index].most_kw
        node.low_kw = -node.high_kw
    if len(model.circuits):
        hooks.draw(inputs)
        clear_on_networks(inputs)
        for port in work.ports:
            port.mean_shift += (port.shift - port.mean_shift) / min(step + 1, SHIFT_STEPS)
    else:
        clear(market, memory)


@kernel_part
def _start(inputs: StepInputs) -> None:
    """Forget what an earlier episode left."""
    inputs.work.status[0].n_watched = 0
    for port in inputs.work.ports:
        port.mean_shift = 0.0
    for node in inputs.tables.memory.nodes:
        node.price = inputs.tables.market.sizes[0].price


@kernel_part
def _decide(inputs: StepInputs, observation: Floats32, out: Floats) -> None:
    step, plans = this_step(inputs.tables.state), inputs.work.status[0].plans
    is_new = (
        step == 0 or inputs.work.status[0].step != step
    )  # training may decide a step again, another way
    inputs.work.status[0].step = step
    if step == 0:
        _start(inputs)
    start_commitment(inputs)
    hooks.read_levels(inputs)
    if not inputs.fit.sizes[0].is_general:  # or both are done already
        refresh(inputs.tables)
        describe(inputs, observation, is_new)
    predict_values(inputs)
    if commit(inputs):
        hooks.read_levels(inputs)
        predict_values(inputs)
    if plans and step % STEPS_PER_HOUR == 0:
        hooks.call(inputs)
    _clear_step(inputs, is_new)
    encode(inputs.tables, out)
    price_moves(inputs)
    if plans:
        order_balancing(inputs)
    price_hedges(inputs)


@shared_part
def _keep(inputs: StepInputs, log: Log) -> None:
    (model, state, _, market, memory), fit, work = inputs
    step = this_step(state)
    for at in range(len(work.features)):
        log.features[step, at] = work.features[at]
    for row, device in enumerate(fit.valued):
        log.levels[step, row], port = work.levels[row], work.ports[device.port]
        log.start_kw[step, row], log.shifts[step, row] = port.start_kw, port.shift
        for cell in range(N_CELLS):
            log.values[step, row, cell] = work.values[row, cell]
    log.n_offers[step] = memory.status[0].n_offers
    for at, each in enumerate(memory.offers[: memory.status[0].n_offers]):
        is_spare = each.port == len(model.ports)
        shift = work.nodes[each.node].shift if is_spare else work.ports[each.port].shift
        log.offers[step, at] = each
        log.offers[step, at].low, log.offers[step, at].high = each.low + shift, each.high + shift
    for index, node in enumerate(work.nodes):
        log.nodes[step, index] = node
    log.prices[step, 0] = memory.nodes[0].price
    for index, contract in enumerate(model.contracts):
        load = model.devices.loads[contract.load]
        place = market.place_of[load.node]
        shift = work.ports[load.port].shift - work.nodes[place].shift
        log.prices[step, 1 + index] = memory.nodes[place].price - shift


@compiled
def act(
    models: Block[Model],
    states: Block[State],
    traces: Block[Trace],
    markets: Block[Market],
    memories: Block[Memory],
    fits: Block[Fit],
    works: Block[Work],
    logs: Block[Log],
    observations: Floats32,  # (episodes, entries)
    setpoints: Floats,  # out (episodes, actions)
    n_logged: int,  # the episodes before this one are logged
    first: int,
    last: int,
) -> None:
    """Decide the coming step of those of these episodes that are running."""
    for index in range(max(first, 0), last):
        state, trace = states[index], traces[index]
        if state.clock[0].step < state.clock[0].n_steps:
            tables = Tables(models[0], state, trace, markets[0], memories[index])
            inputs = StepInputs(tables, fits[0], works[index])
            _decide(inputs, observations[index], setpoints[index])
            if index < n_logged:
                _keep(inputs, logs[index])
                if fits[0].sizes[0].is_general:
                    relax_commitment(inputs, logs[index])


@kernel_part
def _take_targets(inputs: StepInputs, log: Log, step: int, curves: Curves, kept: float) -> None:
    """Read each cell's slope, and then draw the pathwise values towards the fitted ones."""
    for row in range(len(inputs.fit.valued)):
        knots, path, fitted, last = inputs.fit.knots[row], curves.paths[row], 0.0, 0.0
        for cell in range(N_CELLS):
            gain = path[PER_CELL * (cell + 1)] - path[PER_CELL * cell]
            log.targets[step, row, cell] = gain / (knots[cell + 1] - knots[cell])
        first = path[0]
        for point in range(len(path)):
            level = point_level(knots, point)[1]
            fitted += log.values[step, row, (point - 1) // PER_CELL] * (level - last) * (point > 0)
            path[point], last = kept * (path[point] - first) + (1 - kept) * fitted, level


@compiled
def make_targets(
    models: Block[Model],
    states: Block[State],
    traces: Block[Trace],
    markets: Block[Market],
    memories: Block[Memory],
    fits: Block[Fit],
    works: Block[Work],
    logs: Block[Log],
    scratch: Block[Curves],
    kept: float,  # the share of the pathwise values that each step keeps: the λ of TD(λ)
    n_logged: int,
) -> None:
    """Work back through each logged episode, and fill its targets."""
    curves = scratch[0]
    for index in range(n_logged):
        tables = Tables(models[0], states[index], traces[index], markets[0], memories[index])
        inputs, log = StepInputs(tables, fits[0], works[index]), logs[index]
        for at in range(curves.paths.size):
            curves.paths.flat[at] = 0.0
        hooks.start_values(inputs, curves)
        for step in range(len(log.n_offers) - 1, -1, -1):
            _take_targets(inputs, log, step, curves, kept)
            tabulate(inputs, log, step, curves)
            hooks.value_back(inputs, log, step, curves)
