"""Clear scheduled exchanges, so that nobody receives power that is not there.

Members are cut to what they can do, and then the long side to what the hub can. No two traders
are in one tree.
"""

from microgym.compiled.decorators import kernel_part
from microgym.envs.kernel.balancing import balance
from microgym.envs.kernel.sharing import NOTHING_KW
from microgym.envs.kernel.tables import Model, State


@kernel_part
def balance_on_schedule(model: Model, state: State) -> None:
    """Balance every tree but the hub's, and note how much of its schedule each member can keep."""
    hub_tree = model.traders[-1].tree if len(model.traders) else len(model.trees)
    for member in range(len(model.traders) - 1):
        state.ports[model.traders[member].port].set_kw = -state.trades[member].scheduled_kw
    for index in range(len(model.trees)):
        if index != hub_tree:
            balance(model, state, model.trees[index])
    for member in range(len(model.traders) - 1):
        trade = state.trades[member]
        trade.export_kw = trade.able_kw = -state.ports[model.traders[member].port].power_kw


@kernel_part
def balance_hub(model: Model, state: State, losses_kw: float) -> None:
    """The hub takes up the difference. What it cannot is cut from the long side, pro rata."""
    n_members, hub, need_kw = len(model.traders) - 1, model.traders[-1], losses_kw
    for member in range(n_members):
        need_kw -= state.trades[member].able_kw
    state.ports[hub.port].set_kw = -min(max(need_kw, -hub.limit_kw), hub.limit_kw)
    balance(model, state, model.trees[hub.tree])
    state.trades[n_members].export_kw = -state.ports[hub.port].power_kw
    gap_kw, long_kw = need_kw - state.trades[n_members].export_kw, 0.0
    for member in range(n_members):
        if state.trades[member].able_kw * gap_kw < 0:
            long_kw += abs(state.trades[member].able_kw)
    for member in range(n_members):
        trade = state.trades[member]
        trade.export_kw = trade.able_kw
        if abs(gap_kw) > NOTHING_KW and trade.able_kw * gap_kw < 0:
            trade.export_kw *= max(1 - abs(gap_kw) / long_kw, 0.0)


@kernel_part
def follow_cuts(model: Model, state: State) -> None:
    """Balance again the members that were cut for the hub's sake."""
    for member in range(len(model.traders) - 1):
        trader, trade = model.traders[member], state.trades[member]
        if trade.export_kw != trade.able_kw:
            state.ports[trader.port].set_kw = -trade.export_kw
            balance(model, state, model.trees[trader.tree])
