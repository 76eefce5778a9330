"""Each microgrid's own account and reward. Only recorded and multi-agent episodes finish them."""

from microgym.compiled.decorators import kernel_part
from microgym.data.clock import STEP_HOURS, STEPS_PER_HOUR
from microgym.envs.kernel.ledger import reference_rate
from microgym.envs.kernel.tables import Model, State


@kernel_part
def settle_trades(model: Model, state: State) -> None:
    """Payments between microgrids, which cancel in the total."""
    system, clock = model.system[0], state.clock[0]
    price = (clock.buy_price + clock.sell_price) / 2
    if system.has_trade_price:
        price = system.trade_price[clock.step // STEPS_PER_HOUR % 24]
    is_metered = model.devices.grid[0].has_meters and clock.grid_available
    for index, node in enumerate(model.nodes):
        if node.parent >= 0 and not (is_metered and node.root == 0):
            payment = price * state.nodes[index].flow_kw * STEP_HOURS
            state.nodes[node.parent].account += payment
            state.nodes[index].account -= payment
    for member in range(len(model.traders) - 1):
        payment = price * state.trades[member].export_kw * STEP_HOURS
        state.nodes[model.traders[-1].node].account += payment
        state.nodes[model.traders[member].node].account -= payment


@kernel_part
def split_reward(model: Model, state: State) -> None:
    """Each microgrid's part of the shaped reward. Its reference is its own net load."""
    net_load_kw = 0.0
    for node in state.nodes:
        net_load_kw += node.load_kw - node.renewable_kw
    price = state.clock[0].buy_price
    if net_load_kw:
        price = reference_rate(model, state, net_load_kw) / net_load_kw
    for node in state.nodes:
        reference = price * (node.load_kw - node.renewable_kw) * STEP_HOURS
        node.saving = reference - node.account + node.credit
