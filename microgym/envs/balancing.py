"""Share an imbalance among ports, within the limits of the links.

All ports of one stage move together, each at the pace of its weight, until its room is used up,
a link on its way is full, or the imbalance that it can reach is gone. `sign` is +1 while a
shortage is covered and -1 while a surplus is taken.
"""

import math

from microgym.data.arrays import kernel_part
from microgym.envs.tables import DOWN, GRID_PORT, UP, Model, State

_NOTHING_KW = 1e-9


@kernel_part
def route(model: Model, state: State, sign: float) -> bool:
    """Pass each net injection towards its root as far as links allow. True if any is stuck."""
    for node in state.nodes:
        node.stuck_kw = node.net_kw
    any_stuck = False
    for index in range(len(model.nodes) - 1, -1, -1):
        link, node = model.nodes[index], state.nodes[index]
        node.flow_kw = min(max(node.stuck_kw, -link.limit_kw), link.limit_kw)
        node.stuck_kw -= node.flow_kw
        if link.parent >= 0:
            state.nodes[link.parent].stuck_kw += node.flow_kw
        any_stuck |= -sign * node.stuck_kw > _NOTHING_KW
    return any_stuck


@kernel_part
def _spread(model: Model, state: State, first: int, last: int, sign: float) -> bool:
    """Move ports `first` to `last` by up to their room. True if an imbalance remains."""
    while True:
        # A node is open if more power from it would end at a node that is short of it.
        for index, link in enumerate(model.nodes):
            node = state.nodes[index]
            has_slack = link.limit_kw - sign * node.flow_kw > _NOTHING_KW
            node.open = -sign * node.stuck_kw > _NOTHING_KW or (
                link.parent >= 0 and has_slack and state.nodes[link.parent].open
            )
            node.rate, node.stride = 0.0, math.inf
        moving = False
        for index in range(first, last):
            port, node = state.ports[index], state.nodes[model.ports[index].node]
            if node.open and port.room_kw > 0.0 and port.weight > 0.0:
                node.rate += port.weight
                moving = True
            else:
                port.room_kw = 0.0
        if not moving:
            return True
        # The longest stride in each tree that fills no link and overshoots no imbalance.
        for index in range(len(model.nodes) - 1, -1, -1):
            link, node = model.nodes[index], state.nodes[index]
            if node.rate > 0.0:
                gap_kw = -sign * node.stuck_kw
                if gap_kw <= _NOTHING_KW:
                    gap_kw = link.limit_kw - sign * node.flow_kw
                    state.nodes[link.parent].rate += node.rate
                root = state.nodes[link.root]
                root.stride = min(root.stride, gap_kw / node.rate)
        for index in range(first, last):
            port, at = state.ports[index], model.ports[index].node
            if port.room_kw > 0.0:
                move_kw = min(port.room_kw, port.weight * state.nodes[model.nodes[at].root].stride)
                port.room_kw -= move_kw
                port.power_kw += sign * move_kw
                state.nodes[at].net_kw += sign * move_kw
        if not route(model, state, sign):
            return False


@kernel_part
def _follow_rule(model: Model, state: State, sign: float) -> bool:
    """Go through the ranks of the balancing rule. True if an imbalance remains."""
    side = UP if sign > 0 else DOWN
    done = -math.inf
    while True:
        rank, first, last = math.inf, 0, 0
        for index in range(len(state.rule)):
            candidate = state.rule[index, side].rank
            if done < candidate <= rank:
                first, last, rank = first if candidate == rank else index, index + 1, candidate
        if last == 0:
            return True
        for index in range(first, last):
            response, port = state.rule[index, side], state.ports[index]
            reach_kw = port.high_kw - port.power_kw if sign > 0 else port.power_kw - port.low_kw
            port.room_kw = min(reach_kw, response.band_kw) if response.rank == rank else 0.0
            port.weight = response.share
        if not _spread(model, state, first, last, sign):
            return False
        done = rank


@kernel_part
def _cut(model: Model, state: State, first: int, last: int, sign: float) -> bool:
    """Bring those ports that add to the imbalance towards zero, pro rata."""
    for index in range(first, last):
        port = state.ports[index]
        port.room_kw = port.weight = max(-sign * port.power_kw, 0.0)
    return _spread(model, state, first, last, sign)


@kernel_part
def _release_spill(model: Model, state: State, first: int, last: int) -> bool:
    """Use the renewable power that set-points held back, pro rata."""
    for index in range(first, last):
        port = state.ports[index]
        port.room_kw = port.weight = port.high_kw - port.power_kw
    return _spread(model, state, first, last, 1.0)


@kernel_part
def _give_up(model: Model, state: State, first: int, sign: float) -> None:
    """Shed or dump what is left, pro rata to each microgrid's own shortage or surplus."""
    for index, node in enumerate(state.nodes):
        port = state.ports[first + index]
        port.room_kw = port.weight = max(-sign * node.net_kw, 0.0)
    _spread(model, state, first, first + len(state.nodes), sign)


@kernel_part
def return_to_setpoints(model: Model, state: State) -> None:
    """Put every port at its set-point, and sum each microgrid's net injection."""
    for node in state.nodes:
        node.net_kw = -node.load_kw - node.losses_kw
    for index, port in enumerate(state.ports):
        port.power_kw = port.set_kw
        state.nodes[model.ports[index].node].net_kw += port.power_kw


@kernel_part
def balance(model: Model, state: State) -> None:
    """Balance every microgrid, and leave the links' flows in the state."""
    batteries, renewables = GRID_PORT + 1, len(state.rule)
    traders, unserved = renewables + len(model.renewables), model.nodes[0].unserved_port
    if (
        route(model, state, 1.0)
        and _follow_rule(model, state, 1.0)
        and _release_spill(model, state, renewables, traders)
        and _cut(model, state, GRID_PORT, batteries, 1.0)
        and _cut(model, state, traders, unserved, 1.0)
        and _cut(model, state, batteries, batteries + len(model.batteries), 1.0)
    ):
        _give_up(model, state, unserved, 1.0)
    if (
        route(model, state, -1.0)
        and _follow_rule(model, state, -1.0)
        and _cut(model, state, GRID_PORT, batteries, -1.0)
        and _cut(model, state, traders, unserved, -1.0)
        and _cut(model, state, renewables, traders, -1.0)
    ):
        _give_up(model, state, model.nodes[0].dump_port, -1.0)
