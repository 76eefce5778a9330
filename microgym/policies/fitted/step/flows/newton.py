"""Clear offers against losses, voltages and ratings, by a primal-dual interior-point method.

What is taken of an offer, and the multiplier of a row, each lie in a *box*. Newton's equations are
reduced to one for each group of ports. The power flow takes one round of its own in each step, so
it is exact at the end.
"""

import math
from typing import Any

from microgym.compiled.decorators import kernel_part, shared_part, vectorised_part
from microgym.data.arrays import Floats
from microgym.data.system.circuit import LOWEST_PU
from microgym.envs.kernel.tables import record
from microgym.envs.merit.offers import clear
from microgym.policies.fitted.step.flows.rows import BALANCE, LINK, ON_EXCHANGE, ON_FEEDER
from microgym.policies.fitted.step.tables import Scene

# It stands `at` from 0 to `width`, where its cost has the slope `price + curvature * at`, with the
# multipliers `lower` and `upper` of its two ends. A step is `give` times what is left of `push`.
BOX = record(floats="at width price curvature lower upper give push step", ints="group")
# `cost` is that of a further kW from it, in the rows; `change` is the step in that.
GROUP = record(floats="base_kw power_kw cost give push change")

# Of the usual price times the system's size: the first and the last barrier.
_FIRST_BARRIER, _LAST_BARRIER = 2e-3, 2e-7
_SETTLED, _MOST_STEPS = 2e-5, 60  # of the system's size
_MOST_DROP_PU = 0.3  # along one line


@kernel_part
def _open_box(box: Any, width: float, force: float, barrier: float) -> None:
    """Stand where the barrier holds a slope of `force`."""
    ratio = abs(force) * width / barrier
    near = width * 2 / (2 + ratio + math.sqrt(4 + ratio * ratio))
    box.width, box.at = width, near if force > 0 else width - near
    box.lower, box.upper = barrier / box.at, barrier / (width - box.at)


@kernel_part
def _open(scene: Scene, barrier: float) -> tuple[int, int]:
    """Make the boxes, rows last. Returns how many come before the rows, and how many in all."""
    (model, state, _, market, memory), fit, work = scene
    flows, groups, boxes, count = fit.flows, work.solver.groups, work.solver.boxes, 0
    for index, group in enumerate(groups):
        group.base_kw = memory.nodes[index].base_kw if index < len(memory.nodes) else 0.0
    for index, circuit in enumerate(model.circuits):  # the rows have the losses
        status = state.circuits[index]
        groups[market.place_of[circuit.node]].base_kw += 0 if status.diverged else status.losses_kw
    for port, index in enumerate(flows.group_of):
        if index >= 0:
            groups[index].base_kw = memory.ports_kw[port] - work.ports[port].drawn_kw
            groups[flows.place_of[index]].base_kw -= groups[index].base_kw
    dearest = max(model.system[0].dearest_loss, market.sizes[0].price)
    for each in memory.offers[: memory.status[0].n_offers]:
        box, own, count = boxes[count], flows.group_of[each.port], count + 1
        box.group, box.price = own if own >= 0 else each.node, each.low
        box.curvature, dearest = (each.high - each.low) / each.size_kw, max(dearest, abs(each.high))
        _open_box(box, each.size_kw, each.low - memory.nodes[0].price, barrier)
    for extreme in flows.extremes:
        box, count = boxes[count], count + 1
        box.group, box.price, box.curvature = extreme.group, extreme.price, 0.0
        _open_box(box, extreme.width, extreme.price, barrier)
        dearest = max(dearest, extreme.price)
    for line in range(len(flows.lines)):
        work.solver.currents[line] = 0.0
    _run_flow(scene, count)
    slack_kw = 0.02 / fit.sizes[0].per_kw
    for index, row in enumerate(flows.rows):
        box, force = boxes[count + index], max(-work.solver.values[index], slack_kw)
        box.curvature = 0.0
        _open_box(box, row.price or 4 * dearest, 0.0 if row.kind == BALANCE else force, barrier)
        box.at -= memory.nodes[0].price * (
            row.kind == BALANCE and abs(memory.nodes[0].price) < dearest
        )
    return count, count + len(flows.rows)


@vectorised_part
def _add_times(out: Floats, factor: float, values: Floats, count: int) -> None:
    for at in range(count):
        out[at] += factor * values[at]


@shared_part
def _run_flow(scene: Scene, n_offers: int) -> float:
    """The rows at the groups' powers, after one round of the flow. Returns the losses' change."""
    flows, own = scene.fit.flows, scene.work.solver
    groups, values, n_rows, n_lines = own.groups, own.values, len(flows.rows), len(flows.lines)
    for group in groups:
        group.power_kw = group.base_kw
    for box in own.boxes[:n_offers]:
        groups[box.group].power_kw += box.at
    for at in range(len(values)):
        values[at] = flows.offset[at]
    for index, group in enumerate(groups):
        _add_times(values, group.power_kw, flows.by_group[index], len(values))
    for line in range(n_lines):
        _add_times(values, own.currents[line], flows.by_current[line], len(values))
    for at in range(own.loss_slopes.size):
        own.loss_slopes.flat[at] = 0.0
    moved_kw = 0.0
    for index, line in enumerate(flows.lines):
        p_at, q_at = n_rows + index, n_rows + n_lines + index
        p, q, v = values[p_at], values[q_at], max(values[q_at + n_lines], (1 + LOWEST_PU) ** 2 / 4)
        # Far from the answer a weak feeder may collapse, and its flow would then run away.
        kept = min(_MOST_DROP_PU / (line.r_pu * math.sqrt((p * p + q * q) / v) + 1e-12), 1.0)
        p, q = kept * p, kept * q
        change = (p * p + q * q) / v - own.currents[index]
        own.currents[index] += change
        moved_kw += abs(change) * line.r_pu
        _add_times(values, change, flows.by_current[index], n_rows)
        slopes = own.loss_slopes[line.circuit]
        gain = 2 * line.r_pu / max(v - 2 * line.r_pu * p, v / 2)  # a line carries its own losses
        _add_times(slopes, gain * p, flows.slopes[p_at], len(groups))
        _add_times(slopes, gain * q, flows.slopes[q_at], len(groups))
    for index, row in enumerate(flows.rows):
        if row.line >= 0:
            q = values[n_rows + n_lines + row.line]
            values[index] -= math.sqrt(max(row.limit_kva**2 - q * q, 0.0))
    return moved_kw


@kernel_part
def _multiplier(scene: Scene, n_offers: int, index: int) -> float:
    box = scene.work.solver.boxes[n_offers + index]
    value: float = box.at - box.width / 2 * (scene.fit.flows.rows[index].kind == BALANCE)
    return value


@kernel_part
def _loss_price(scene: Scene, n_offers: int, circuit: int) -> float:
    price = 0.0
    for index in range(len(scene.fit.flows.rows)):
        price += _multiplier(scene, n_offers, index) * scene.fit.flows.losses_in[index, circuit]
    return price


@kernel_part
def _press(box: Any, force: float, barrier: float, stiffness: float) -> None:
    from_low, from_high = 1 / box.at, 1 / (box.width - box.at)
    box.give = 1 / (box.curvature + stiffness + box.lower * from_low + box.upper * from_high)
    box.push = barrier * (from_low - from_high) - force


@shared_part
def _assemble(scene: Scene, n_offers: int, barrier: float) -> None:
    """The lower triangle of Newton's matrix, and its right side."""
    flows, own = scene.fit.flows, scene.work.solver
    groups, matrix, n = own.groups, own.matrix, len(own.groups)
    stiffness = 1e-7 / (scene.fit.sizes[0].per_kw * scene.tables.market.sizes[0].price)
    for at in range(matrix.size):
        matrix.flat[at] = 0.0
    for group in groups:
        group.cost, group.give, group.push = 0.0, 1e-9 * stiffness, 0.0
    for circuit in range(len(flows.curvature)):
        price = max(_loss_price(scene, n_offers, circuit), 0.0)
        for index in range(n):
            _add_times(matrix[index], price, flows.curvature[circuit, index], index + 1)
    for index, row in enumerate(flows.rows):
        box, slopes = own.boxes[n_offers + index], own.jacobian[index]
        for at in range(n):
            slopes[at] = flows.slopes[index, at]
        for circuit in range(len(flows.curvature) if row.kind <= LINK else 0):
            _add_times(slopes, flows.losses_in[index, circuit], own.loss_slopes[circuit], n)
        _press(box, -own.values[index], barrier, stiffness)
        multiplier = _multiplier(scene, n_offers, index)
        for at in range(n):
            if slopes[at] != 0.0:
                groups[at].cost += multiplier * slopes[at]
                matrix[n, at] -= box.give * box.push * slopes[at]
                _add_times(matrix[at], box.give * slopes[at], slopes, at + 1)
    for box in own.boxes[:n_offers]:
        group = groups[box.group]
        _press(box, box.price + box.curvature * box.at + group.cost, barrier, 0.0)
        group.give += box.give
        group.push += box.give * box.push
    for at, group in enumerate(groups):
        matrix[at, at] += 1 / group.give
        matrix[n, at] += group.push / group.give


@shared_part
def _solve(matrix: Floats) -> None:
    """By Cholesky's method. The last row holds the right side, and then the answer."""
    n = matrix.shape[1]
    for row in range(n + 1):
        for column in range(min(row + 1, n)):
            rest = matrix[row, column]
            for at in range(column):
                rest -= matrix[row, at] * matrix[column, at]
            if column == row:  # kept as its inverse
                matrix[row, row] = 1 / math.sqrt(max(rest, 1e-15 * matrix[row, row]))
            else:
                matrix[row, column] = rest * matrix[column, column]
    for row in range(n - 1, -1, -1):
        matrix[n, row] *= matrix[row, row]
        for at in range(row):
            matrix[n, at] -= matrix[n, row] * matrix[row, at]


@kernel_part
def _take_step(scene: Scene, n_offers: int, n_boxes: int, barrier: float) -> tuple[float, float]:
    """Go as far as the boxes allow. Returns that share of the step, and the mean barrier after."""
    own = scene.work.solver
    groups, n, boxes = own.groups, len(own.groups), own.boxes
    for at, group in enumerate(groups):
        group.change = (group.push - own.matrix[n, at]) / group.give
    for box in boxes[:n_offers]:
        box.step = box.give * (box.push - groups[box.group].change)
    for index, box in enumerate(boxes[n_offers:n_boxes]):
        push = box.push
        for at in range(n):
            push += own.jacobian[index, at] * own.matrix[n, at]
        box.step = box.give * push
    most = 0.0  # the largest share of any distance from zero that the whole step would take
    for box in boxes[:n_boxes]:
        from_low, from_high = 1 / box.at, 1 / (box.width - box.at)
        box.give = (barrier - box.lower * box.step) * from_low - box.lower
        box.push = (barrier + box.upper * box.step) * from_high - box.upper
        most = max(most, -box.step * from_low, box.step * from_high)
        most = max(most, -box.give / box.lower, -box.push / box.upper)
    share, total = 0.99 / max(most, 0.99), 0.0
    for box in boxes[:n_boxes]:
        box.at += share * box.step
        box.lower += share * box.give
        box.upper += share * box.push
        total += box.at * box.lower + (box.width - box.at) * box.upper
    return share, total / (2 * n_boxes)


@kernel_part
def _read_prices(scene: Scene, n_offers: int) -> None:
    """Each place's price, what the networks add at each port, and the room on DC members' links."""
    (model, _, _, market, memory), fit, work = scene
    flows, own = fit.flows, work.solver
    for index, node in enumerate(memory.nodes):
        node.price = -own.groups[index].cost
    for group in own.groups:
        group.change = 0.0
    for circuit in range(len(flows.curvature)):
        price = _loss_price(scene, n_offers, circuit)
        for at, group in enumerate(own.groups):
            group.change += price * own.loss_slopes[circuit, at]
    for index, row in enumerate(flows.rows):
        for at in range(len(own.groups) if row.kind == ON_FEEDER else 0):
            own.groups[at].change += _multiplier(scene, n_offers, index) * flows.slopes[index, at]
    for index, node in enumerate(work.nodes):
        node.shift = own.groups[index].change
    for index, port in enumerate(model.ports):
        group = flows.group_of[index]
        group = group if group >= 0 else market.place_of[port.node]
        work.ports[index].shift = own.groups[group].change
    for member in range(len(model.traders) - 1 if len(model.edges) else 0):
        place = market.place_of[model.traders[member].node]
        node, export_kw = work.nodes[place], 0.0
        if market.places[place].slot < 0:
            continue
        tree = model.trees[model.traders[member].tree]
        for index in range(tree.first_node, tree.last_node):
            export_kw += memory.nodes[market.place_of[index]].base_kw
        for index, row in enumerate(flows.rows):
            slope, room = flows.slopes[index, place], row.free - own.values[index]
            if row.kind == ON_EXCHANGE and abs(slope) > 1e-9:
                for at in range(len(own.groups) - 2, len(own.groups)):
                    room += flows.slopes[index, at] * own.groups[at].power_kw
                reach_kw = export_kw + max(room, 0.0) / slope
                node.high_kw = min(node.high_kw, reach_kw) if slope > 0 else node.high_kw
                node.low_kw = max(node.low_kw, reach_kw) if slope < 0 else node.low_kw


@shared_part
def clear_on_networks(scene: Scene) -> None:
    """Like the merit order's `clear`, which it replaces where there are circuits."""
    (_, _, _, market, memory), fit, work = scene
    size_kw = 1 / fit.sizes[0].per_kw
    scale = market.sizes[0].price * size_kw
    barrier, share = _FIRST_BARRIER * scale, 0.5
    n_offers, n_boxes = _open(scene, barrier)
    for _ in range(_MOST_STEPS):
        moved_kw = _run_flow(scene, n_offers)
        aim = max(barrier * max((1 - share) ** 2, 0.02), _LAST_BARRIER * scale / 2)
        _assemble(scene, n_offers, aim)
        if barrier < _LAST_BARRIER * scale and share > 0.9 and moved_kw < _SETTLED * size_kw:
            break
        _solve(work.solver.matrix)
        share, barrier = _take_step(scene, n_offers, n_boxes, aim)
    if not math.isfinite(barrier + moved_kw):  # no power flow exists, whatever is cleared
        clear(market, memory)
        return
    for at in range(memory.status[0].n_offers):
        each, taken_kw = memory.offers[at], work.solver.boxes[at].at
        memory.ports_kw[each.port] += taken_kw
        memory.nodes[each.node].base_kw += taken_kw
    _read_prices(scene, n_offers)
