"""Clear scheduled exchanges, so that nobody receives power that is not there."""

from microgym.data.arrays import kernel_part
from microgym.envs.balancing import balance, return_to_setpoints
from microgym.envs.tables import Model, State

_NOTHING_KW = 1e-9
# Members are cut to what they can do, then the long side to what the hub can, and then all stands.
_MOST_ROUNDS = 5


@kernel_part
def _cut_long_side(state: State, gap_kw: float) -> None:
    """Cut the imports pro rata if the hub falls short by `gap_kw`; if negative, the exports."""
    long_kw, n_members = 0.0, len(state.trades) - 1
    for member in range(n_members):
        if state.trades[member].export_kw * gap_kw < 0:
            long_kw += abs(state.trades[member].export_kw)
    for member in range(n_members):
        if state.trades[member].export_kw * gap_kw < 0:
            state.trades[member].export_kw *= max(1 - abs(gap_kw) / long_kw, 0.0)


@kernel_part
def ask_for_schedules(state: State) -> None:
    for trade in state.trades:
        trade.export_kw = trade.scheduled_kw


@kernel_part
def clear_exchange(model: Model, state: State, losses_kw: float) -> None:
    """Balance every microgrid, with exports as near their schedules as they can be."""
    n_members, hub = len(model.traders) - 1, model.traders[-1]
    ask_for_schedules(state)
    for _ in range(_MOST_ROUNDS):
        need_kw = losses_kw
        for member in range(n_members):
            state.ports[model.traders[member].port].set_kw = -state.trades[member].export_kw
            need_kw -= state.trades[member].export_kw
        state.ports[hub.port].set_kw = -min(max(need_kw, -hub.limit_kw), hub.limit_kw)
        return_to_setpoints(model, state)
        balance(model, state)
        any_cut = False
        for index, trader in enumerate(model.traders):
            port = state.ports[trader.port]
            state.trades[index].export_kw = -port.power_kw
            any_cut |= index < n_members and abs(port.power_kw - port.set_kw) > _NOTHING_KW
        if not any_cut:
            gap_kw = need_kw - state.trades[n_members].export_kw
            if abs(gap_kw) <= _NOTHING_KW:
                return
            _cut_long_side(state, gap_kw)
