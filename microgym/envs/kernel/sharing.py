"""Share an imbalance among the ports of one stage, within the limits of a tree's links.

All ports of a stage move together, each at the pace of its weight, until its room is used up, a
link on its way is full, or the imbalance that it can reach is gone. `sign` is +1 while a shortage
is covered and -1 while a surplus is taken.

Where each port stops is found in one pass from the leaves to the root. A node's own imbalance
raises the least that the ports below it move, and its link lowers the most. Each node keeps a
linked list of the moves below it, in which 0 is the end. Moves that can only go on in step are
joined, so that a long chain does not revisit each at every link. Move 0 lists those that joined.
"""

from typing import Any

from microgym.compiled.decorators import kernel_part, shared_part
from microgym.envs.kernel.tables import Model, State

NOTHING_KW = 1e-9
_SHORT_LIST = 8  # of moves, where joining would save nothing
_IN_STEP = 1e-14  # a share that is only rounding


@kernel_part
def route(model: Model, state: State, tree: Any) -> None:
    """Pass each net injection towards the root as far as links allow."""
    for index in range(tree.first_node, tree.last_node):
        state.nodes[index].stuck_kw = state.nodes[index].net_kw
    for index in range(tree.last_node - 1, tree.first_node, -1):
        link, node = model.nodes[index], state.nodes[index]
        node.flow_kw = min(max(node.stuck_kw, -link.limit_kw), link.limit_kw)
        node.stuck_kw -= node.flow_kw
        state.nodes[link.parent].stuck_kw += node.flow_kw


@kernel_part
def is_stuck(state: State, tree: Any, sign: float) -> bool:
    """Whether `route` left a shortage, or a surplus, anywhere."""
    worst_kw: float = -sign * state.nodes[tree.first_node].stuck_kw
    for index in range(tree.first_node + 1, tree.last_node):
        worst_kw = max(worst_kw, -sign * state.nodes[index].stuck_kw)
    return worst_kw > NOTHING_KW


@kernel_part
def offer(state: State, n_moves: int, place: Any, room_kw: float, weight: float) -> int:
    """Add the port at `place` to a stage of `n_moves`, if it can move. Returns the new count."""
    if not (room_kw > 0.0 and weight > 0.0):
        return n_moves
    n_moves += 1
    move, node = state.moves[n_moves], state.nodes[place.node]
    move.port, move.node, move.next = place.port, place.node, node.first_move
    move.weight, move.least_kw, move.most_kw = weight, 0.0, room_kw
    if not node.first_move:
        node.last_move = n_moves
    node.first_move = n_moves
    node.room_kw += room_kw
    return n_moves


@kernel_part
def _level(state: State, first: int, more_kw: float) -> None:
    """Find each move's `level_kw` at the time when a list has moved `more_kw` beyond its least.

    Each round fixes the moves beyond their most or those short of their least, whichever miss by
    more (Bitran and Hax 1981).
    """
    moves, weight, at = state.moves, 0.0, first
    if not moves[first].next:
        moves[first].level_kw = moves[first].least_kw + more_kw
        return
    while at:
        move = moves[at]
        move.is_free, more_kw, weight = True, more_kw + move.least_kw, weight + move.weight
        at = move.next
    while weight > 0.0:
        time, over_kw, under_kw, at = more_kw / weight, 0.0, 0.0, first
        while at:
            move = moves[at]
            if move.is_free:
                paced_kw = move.weight * time
                move.level_kw = min(max(paced_kw, move.least_kw), move.most_kw)
                over_kw += max(paced_kw - move.most_kw, 0.0)
                under_kw += max(move.least_kw - paced_kw, 0.0)
            at = move.next
        if not abs(over_kw - under_kw) > 0.0:
            return
        weight, at = 0.0, first
        while at:
            move = moves[at]
            if move.is_free:
                if move.level_kw == (move.most_kw if over_kw > under_kw else move.least_kw):
                    move.is_free, more_kw = False, more_kw - move.level_kw
                else:
                    weight += move.weight
            at = move.next


@kernel_part
def _join(state: State, node: Any) -> None:
    """Make one move of neighbours in the node's list that start and stop at the same times."""
    moves, at = state.moves, node.first_move
    while moves[at].next:
        move, following = moves[at], moves[at].next
        other = moves[following]
        least_gap = abs(move.least_kw * other.weight - other.least_kw * move.weight)
        most_gap = abs(move.most_kw * other.weight - other.most_kw * move.weight)
        if least_gap + most_gap > _IN_STEP * move.most_kw * other.weight:
            at = following
            continue
        move.weight += other.weight
        move.least_kw += other.least_kw
        move.most_kw += other.most_kw
        other.leader, other.share = at, other.weight / move.weight
        move.next, other.next, moves[0].next = other.next, moves[0].next, following
    node.last_move = at


@kernel_part
def _part(state: State) -> None:
    """Give each move that joined another its share back, the last to join first."""
    moves = state.moves
    while moves[0].next:
        move = moves[moves[0].next]
        move.least_kw = move.share * moves[move.leader].least_kw
        moves[move.leader].least_kw -= move.least_kw
        moves[0].next = move.next


@shared_part
def _narrow(state: State, node: Any, more_kw: float, raises_least: bool) -> None:
    """Make the node's moves go at least, or at most, `more_kw` further. Settled ones leave."""
    at, takes_all = node.first_move, more_kw >= node.room_kw
    if not takes_all:
        _level(state, at, more_kw)
    node.first_move, node.room_kw, n_left = 0, 0.0, 0
    while at:
        move = state.moves[at]
        following, level_kw = move.next, move.most_kw if takes_all else move.level_kw
        if raises_least:
            move.least_kw = level_kw
        else:
            move.most_kw = level_kw
        if move.most_kw > move.least_kw:
            if not node.first_move:
                node.last_move = at
            move.next, node.first_move = node.first_move, at
            node.room_kw += move.most_kw - move.least_kw
            n_left += 1
        at = following
    if n_left > _SHORT_LIST:
        _join(state, node)


@shared_part
def spread(model: Model, state: State, tree: Any, n_moves: int, sign: float) -> bool:
    """Move the ports that were offered. True if an imbalance remains."""
    if not n_moves:
        return True
    if n_moves == 1 and tree.last_node == tree.first_node + 1:  # the usual case, and a short one
        node, move = state.nodes[tree.first_node], state.moves[1]
        moved_kw = sign * min(-sign * node.net_kw, move.most_kw)
        state.ports[move.port].power_kw += moved_kw
        node.net_kw = node.stuck_kw = node.net_kw + moved_kw
        node.first_move, node.room_kw = 0, 0.0
        return is_stuck(state, tree, sign)
    for index in range(tree.last_node - 1, tree.first_node - 1, -1):
        link, node = model.nodes[index], state.nodes[index]
        if node.first_move and -sign * node.stuck_kw > NOTHING_KW:
            _narrow(state, node, -sign * node.stuck_kw, True)
        slack_kw = link.limit_kw - sign * node.flow_kw
        if node.first_move and slack_kw > NOTHING_KW and node.room_kw > slack_kw:
            _narrow(state, node, slack_kw, False)
        if node.first_move and slack_kw > NOTHING_KW:
            parent = state.nodes[link.parent]
            state.moves[node.last_move].next = parent.first_move
            if not parent.first_move:
                parent.last_move = node.last_move
            parent.first_move = node.first_move
            parent.room_kw += node.room_kw
        node.first_move, node.room_kw = 0, 0.0
    _part(state)
    for at in range(1, n_moves + 1):
        move = state.moves[at]
        state.ports[move.port].power_kw += sign * move.least_kw
        state.nodes[move.node].net_kw += sign * move.least_kw
    route(model, state, tree)
    return is_stuck(state, tree, sign)
