"""Clear offers against losses, voltages and ratings, by a primal-dual interior-point method.

The method is a simplified form of that in Nocedal and Wright, Numerical Optimization, 2nd edition,
chapter 19. It has no line search, and all variables but one for each group are eliminated.

**The problem.** Take x_j of each offer j, from 0 to its size. A *group* is a set of ports that the
network cannot tell apart, and injects p = base + the sum of its offers' x. Each *row* r is a
balance g_r(p) = 0, or a limit g_r(p) <= 0 whose excess has a price; `rows.py` makes them.

    minimise  sum_j (price_j x_j + curvature_j x_j^2 / 2)  +  sum_r price_r max(g_r(p), 0)

A row's multiplier y_r lies from 0 to that price, so both x and y are *bounded variables*: a `value`
v from 0 to a `width` w, with the multipliers `low_dual` and `high_dual` of its bounds. No row is
truly hard: one that stands for a hard limit has a few times the dearest price. A balance's
multiplier has either sign, up to half of that, and is stored plus w / 2.

**One iteration** aims at the point of the central path where each product of a distance to a bound
and its multiplier is the barrier mu. With J the rows' `jacobian`, a group's `marginal_cost` is
c = J' y. For each bounded variable,

    reduced cost  f = price + curvature v + c  for an offer,  and  f = -g(p)  for a row
    `residual`    r = mu / v - mu / (w - v) - f
    `compliance`  d = 1 / (curvature + low_dual / v + high_dual / (w - v))

Newton's equations are then dx = d (r - dc) for offers, dy = d (r + J dp) for rows, and
dc = J' dy + H dp, where H is the losses' curvature times their price. Summing the first over a
group gives dp = s - D dc, with the group's `compliance` D = sum d and `free_step_kw` s = sum d r.
That leaves one symmetric positive definite system, in the groups' steps alone:

    (H + J' diag(d) J + diag(1 / D)) dp  =  s / D - J' (d r)

`_assemble` builds it, `_solve` factors it, and `_take_step` recovers dc, dx, dy and the bounds'
multipliers, and takes the whole step, or 99% of the way to the first bound.

**Watched rows.** Most limits of a large network never bind. So an episode starts with the balances
alone. Any row that an answer breaks is *watched* from then on, and the step is solved again.

**The power flow** makes g nonlinear, through each line's squared current l = (P^2 + Q^2) / V^2
(Baran and Wu 1989, Network reconfiguration in distribution systems for loss reduction and load
balancing). It is not solved inside an iteration: `_run_flow` makes one fixed-point round of it each
time. So the Newton steps are inexact. H is taken at nominal voltage and with no negative price, the
rows of voltages and ratings leave out how the currents move, and small regularisers keep the matrix
definite. The loop ends when the barrier and the losses have settled, or after MOST_ITERATIONS.
"""

import math
from typing import Any

from microgym.compiled.decorators import kernel_part, shared_part, vectorised_part
from microgym.data.arrays import Floats
from microgym.data.system.circuit import LOWEST_PU
from microgym.envs.dispatch.offers import clear
from microgym.envs.kernel.tables import record
from microgym.policies.fitted.step.flows.rows import BALANCE, LINK, ON_EXCHANGE, ON_FEEDER
from microgym.policies.fitted.step.networks import apply_layer
from microgym.policies.fitted.step.settings import (
    FIRST_BARRIER,
    GROUP_REGULARISER,
    HARD_PRICE_FACTOR,
    LAST_BARRIER,
    LEAST_BARRIER_FACTOR,
    MOST_DROP_PU,
    MOST_ITERATIONS,
    ROW_REGULARISER,
    SETTLED_LOSSES,
    SETTLED_STEP,
    START_SLACK,
    STEP_TO_BOUND,
)
from microgym.policies.fitted.step.tables import StepInputs

BOUNDED = record(
    floats="value width price curvature low_dual high_dual compliance residual "
    "step low_dual_step high_dual_step",
    ints="group",
)
# `cost_step` is dc. `network_cost` is the part of c that losses and feeders' limits cause.
GROUP = record(floats="base_kw marginal_cost compliance free_step_kw cost_step network_cost")


@kernel_part
def _centre(variable: Any, width: float, reduced_cost: float, barrier: float) -> None:
    """Start a bounded variable on the central path, for a given reduced cost f.

    That is the root v of mu / v - mu / (w - v) = f. `near` is its distance from the nearer bound.
    """
    ratio = abs(reduced_cost) * width / barrier
    near = width * 2 / (2 + ratio + math.sqrt(4 + ratio * ratio))
    variable.width, variable.value = width, near if reduced_cost > 0 else width - near
    variable.low_dual, variable.high_dual = (
        barrier / variable.value,
        barrier / (width - variable.value),
    )


@kernel_part
def _start(inputs: StepInputs, barrier: float) -> tuple[int, int]:
    """Start the primal variables and then the rows'. Returns the first count, and the total."""
    (model, state, _, market, memory), fit, work = inputs
    flows, groups, variables, count = fit.flows, work.solver.groups, work.solver.variables, 0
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
        variable, own, count = variables[count], flows.group_of[each.port], count + 1
        variable.group, variable.price = own if own >= 0 else each.node, each.low
        variable.curvature, dearest = (
            (each.high - each.low) / each.size_kw,
            max(dearest, abs(each.high)),
        )
        _centre(variable, each.size_kw, each.low - memory.nodes[0].price, barrier)
    # A circuit's lowest and highest voltage are variables too, which are priced like offers.
    for extreme in flows.extremes:
        variable, count = variables[count], count + 1
        variable.group, variable.price, variable.curvature = extreme.group, extreme.price, 0.0
        _centre(variable, extreme.width, extreme.price, barrier)
        dearest = max(dearest, extreme.price)
    for line in range(len(flows.lines)):
        work.solver.point[len(groups) + line] = 0.0
    _run_flow(inputs, count)
    slack_kw = START_SLACK / fit.sizes[0].per_kw
    for at, index in enumerate(work.solver.watched[: work.status[0].n_watched]):
        variable, reduced_cost = variables[count + at], max(-work.solver.values[index], slack_kw)
        row, variable.curvature = flows.rows[index], 0.0
        _centre(
            variable,
            row.price or HARD_PRICE_FACTOR * dearest,
            0.0 if row.kind == BALANCE else reduced_cost,
            barrier,
        )
        if row.kind == BALANCE and abs(memory.nodes[0].price) < dearest:
            variable.value -= memory.nodes[0].price  # start from the price that was last cleared
    return count, count + work.status[0].n_watched


@vectorised_part
def _add_times(out: Floats, factor: float, values: Floats, count: int) -> None:
    for at in range(count):
        out[at] += factor * values[at]


@shared_part
def _run_flow(inputs: StepInputs, n_primal: int) -> float:
    """The rows at the groups' powers, after one round of the flow. Returns the losses' change."""
    flows, own = inputs.fit.flows, inputs.work.solver
    groups, values, n_rows, n_lines = own.groups, own.values, len(flows.rows), len(flows.lines)
    point, currents = own.point, own.point[len(groups) :]
    for index, group in enumerate(groups):
        point[index] = group.base_kw
    for variable in own.variables[:n_primal]:
        point[variable.group] += variable.value
    apply_layer(flows.to_lines, point, own.lines)
    for at in range(own.loss_slopes.size):
        own.loss_slopes.flat[at] = 0.0
    moved_kw = 0.0
    for index, line in enumerate(flows.lines):
        p, q = own.lines[index], own.lines[n_lines + index]
        v = max(own.lines[2 * n_lines + index], (1 + LOWEST_PU) ** 2 / 4)
        # Far from the answer a weak feeder may collapse, and its flow would then run away.
        kept = min(MOST_DROP_PU / (line.r_pu * math.sqrt((p * p + q * q) / v) + 1e-12), 1.0)
        p, q = kept * p, kept * q
        change = (p * p + q * q) / v - currents[index]
        currents[index] += change
        moved_kw += abs(change) * line.r_pu
        slopes = own.loss_slopes[line.circuit]
        # The losses r l rise by 2 r P / V^2 for each kW of P, and P carries that rise too.
        gain = 2 * line.r_pu / max(v - 2 * line.r_pu * p, v / 2)
        _add_times(slopes, gain * p, flows.slopes[n_rows + index], len(groups))
        if q:
            _add_times(slopes, gain * q, flows.slopes[n_rows + n_lines + index], len(groups))
    apply_layer(flows.to_rows, point, values)
    for index, row in enumerate(flows.rows):
        if row.line >= 0:
            q = own.lines[n_lines + row.line]
            values[index] -= math.sqrt(max(row.limit_kva**2 - q * q, 0.0))
        elif row.caution:
            values[index] += row.caution * inputs.work.hedges[row.tree].error_kw
    return moved_kw


@kernel_part
def _multiplier(inputs: StepInputs, n_primal: int, place: int) -> float:
    """y of the row that has this place among the watched."""
    own = inputs.work.solver
    variable, row = own.variables[n_primal + place], inputs.fit.flows.rows[own.watched[place]]
    value: float = variable.value - variable.width / 2 * (row.kind == BALANCE)
    return value


@kernel_part
def _loss_price(inputs: StepInputs, n_primal: int, circuit: int) -> float:
    """What a further kW of one circuit's losses costs, through the rows that carry them."""
    price, weights = 0.0, inputs.fit.flows.row_loss_weights
    for place in range(inputs.work.status[0].n_watched):
        weight = weights[inputs.work.solver.watched[place], circuit]
        price += _multiplier(inputs, n_primal, place) * weight
    return price


@kernel_part
def _linearise(variable: Any, reduced_cost: float, barrier: float, regulariser: float) -> None:
    """Set its d and r."""
    from_low, from_high = 1 / variable.value, 1 / (variable.width - variable.value)
    variable.compliance = 1 / (
        variable.curvature
        + regulariser
        + variable.low_dual * from_low
        + variable.high_dual * from_high
    )
    variable.residual = barrier * (from_low - from_high) - reduced_cost


@shared_part
def _assemble(inputs: StepInputs, n_primal: int, barrier: float) -> None:
    """The lower triangle of Newton's matrix, and its right side."""
    flows, own = inputs.fit.flows, inputs.work.solver
    groups, matrix, n = own.groups, own.matrix, len(own.groups)
    regulariser = ROW_REGULARISER / (
        inputs.fit.sizes[0].per_kw * inputs.tables.market.sizes[0].price
    )
    for at in range(matrix.size):
        matrix.flat[at] = 0.0
    for group in groups:
        group.marginal_cost, group.compliance, group.free_step_kw = (
            0.0,
            GROUP_REGULARISER * regulariser,
            0.0,
        )
    for circuit in range(len(flows.curvature)):
        price = max(_loss_price(inputs, n_primal, circuit), 0.0)
        for index in range(n):
            _add_times(matrix[index], price, flows.curvature[circuit, index], index + 1)
    for place, index in enumerate(own.watched[: inputs.work.status[0].n_watched]):
        variable, slopes = own.variables[n_primal + place], own.jacobian[place]
        for at in range(n):
            slopes[at] = flows.slopes[index, at]
        if flows.rows[index].kind in (BALANCE, LINK):
            for circuit in range(len(flows.curvature)):
                _add_times(
                    slopes, flows.row_loss_weights[index, circuit], own.loss_slopes[circuit], n
                )
        _linearise(variable, -own.values[index], barrier, regulariser)
        multiplier = _multiplier(inputs, n_primal, place)
        for at in range(n):
            if slopes[at] != 0.0:
                groups[at].marginal_cost += multiplier * slopes[at]
                matrix[n, at] -= variable.compliance * variable.residual * slopes[at]
                _add_times(matrix[at], variable.compliance * slopes[at], slopes, at + 1)
    for variable in own.variables[:n_primal]:
        group = groups[variable.group]
        _linearise(
            variable,
            variable.price + variable.curvature * variable.value + group.marginal_cost,
            barrier,
            0.0,
        )
        group.compliance += variable.compliance
        group.free_step_kw += variable.compliance * variable.residual
    for at, group in enumerate(groups):
        matrix[at, at] += 1 / group.compliance
        matrix[n, at] += group.free_step_kw / group.compliance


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
def _take_step(
    inputs: StepInputs, n_primal: int, n_variables: int, barrier: float
) -> tuple[float, float]:
    """Go as far as the bounds allow. Returns that share of the step, and the mean barrier after."""
    own = inputs.work.solver
    groups, n, variables = own.groups, len(own.groups), own.variables
    for at, group in enumerate(groups):
        group.cost_step = (group.free_step_kw - own.matrix[n, at]) / group.compliance
    for variable in variables[:n_primal]:
        variable.step = variable.compliance * (variable.residual - groups[variable.group].cost_step)
    for index, variable in enumerate(variables[n_primal:n_variables]):
        residual = variable.residual
        for at in range(n):
            residual += own.jacobian[index, at] * own.matrix[n, at]
        variable.step = variable.compliance * residual
    most = 0.0  # the largest share of any distance from zero that the whole step would take
    for variable in variables[:n_variables]:
        from_low, from_high = 1 / variable.value, 1 / (variable.width - variable.value)
        variable.low_dual_step = (
            barrier - variable.low_dual * variable.step
        ) * from_low - variable.low_dual
        variable.high_dual_step = (
            barrier + variable.high_dual * variable.step
        ) * from_high - variable.high_dual
        most = max(most, -variable.step * from_low, variable.step * from_high)
        most = max(
            most,
            -variable.low_dual_step / variable.low_dual,
            -variable.high_dual_step / variable.high_dual,
        )
    share, total = STEP_TO_BOUND / max(most, STEP_TO_BOUND), 0.0
    for variable in variables[:n_variables]:
        variable.value += share * variable.step
        variable.low_dual += share * variable.low_dual_step
        variable.high_dual += share * variable.high_dual_step
        total += (
            variable.value * variable.low_dual
            + (variable.width - variable.value) * variable.high_dual
        )
    return share, total / (2 * n_variables)


@kernel_part
def _read_prices(inputs: StepInputs, n_primal: int) -> None:
    """Read each place's price, and what the networks add to the cost of a kWh at each port."""
    (model, _, _, market, memory), fit, work = inputs
    flows, own = fit.flows, work.solver
    for index, node in enumerate(memory.nodes):
        node.price = -own.groups[index].marginal_cost
    for group in own.groups:
        group.network_cost = 0.0
    for circuit in range(len(flows.curvature)):
        price = _loss_price(inputs, n_primal, circuit)
        for at, group in enumerate(own.groups):
            group.network_cost += price * own.loss_slopes[circuit, at]
    for place, index in enumerate(own.watched[: work.status[0].n_watched]):
        if flows.rows[index].kind == ON_FEEDER:
            for at in range(len(own.groups)):
                own.groups[at].network_cost += (
                    _multiplier(inputs, n_primal, place) * flows.slopes[index, at]
                )
    for index, node in enumerate(work.nodes):
        node.shift = own.groups[index].network_cost
    for index, port in enumerate(model.ports):
        group = flows.group_of[index]
        group = group if group >= 0 else market.place_of[port.node]
        work.ports[index].shift = own.groups[group].network_cost


@kernel_part
def _narrow_links(inputs: StepInputs) -> None:
    """Hold each DC member's link to what it could trade alone before a voltage limit is met."""
    (model, _, _, market, memory), fit, work = inputs
    flows, own = fit.flows, work.solver
    for member in range(len(model.traders) - 1):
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
                # The last two groups are the exchange's lowest and highest voltage.
                for at in range(len(own.groups) - 2, len(own.groups)):
                    room += flows.slopes[index, at] * own.point[at]
                reach_kw = export_kw + max(room, 0.0) / slope
                node.high_kw = min(node.high_kw, reach_kw) if slope > 0 else node.high_kw
                node.low_kw = max(node.low_kw, reach_kw) if slope < 0 else node.low_kw


@kernel_part
def _watch(inputs: StepInputs) -> bool:
    """Watch the balances, and the rows that the last answer broke. True if any is new."""
    own, status = inputs.work.solver, inputs.work.status[0]
    n_before, status.n_watched = status.n_watched, 0
    for index, row in enumerate(inputs.fit.flows.rows):
        is_broken = own.is_watched[index] or own.values[index] > 0
        own.is_watched[index] = row.kind == BALANCE or (n_before > 0 and is_broken)
        own.watched[status.n_watched] = index
        status.n_watched += own.is_watched[index]
    return bool(status.n_watched > n_before)


@kernel_part
def _iterate(inputs: StepInputs) -> int:
    """Solve with the watched rows. Returns the count of primal variables, or -1 if it diverged."""
    (_, _, _, market, _), fit, work = inputs
    size_kw = 1 / fit.sizes[0].per_kw
    scale = market.sizes[0].price * size_kw
    barrier, share = FIRST_BARRIER * scale, 0.5
    n_primal, n_variables = _start(inputs, barrier)
    for _ in range(MOST_ITERATIONS):
        moved_kw = _run_flow(inputs, n_primal)
        # The longer the last step was, the faster the barrier falls.
        next_barrier = max(
            barrier * max((1 - share) ** 2, LEAST_BARRIER_FACTOR), LAST_BARRIER * scale / 2
        )
        _assemble(inputs, n_primal, next_barrier)
        if (
            barrier < LAST_BARRIER * scale
            and share > SETTLED_STEP
            and moved_kw < SETTLED_LOSSES * size_kw
        ):
            break
        _solve(work.solver.matrix)
        share, barrier = _take_step(inputs, n_primal, n_variables, next_barrier)
    return n_primal if math.isfinite(barrier + moved_kw) else -1


@shared_part
def clear_on_networks(inputs: StepInputs) -> None:
    """Like the merit order's `clear`, which it replaces where there are circuits."""
    (_, _, _, market, memory), _, work = inputs
    n_primal, is_due = 0, work.status[0].n_watched > 0 or _watch(inputs)
    while is_due:
        n_primal = _iterate(inputs)
        is_due = n_primal >= 0 and _watch(inputs)
    if n_primal < 0:
        clear(market, memory)
        return
    for at in range(memory.status[0].n_offers):
        each, taken_kw = memory.offers[at], work.solver.variables[at].value
        memory.ports_kw[each.port] += taken_kw
        memory.nodes[each.node].base_kw += taken_kw
    _read_prices(inputs, n_primal)
    if len(inputs.tables.model.edges):  # there is a DC network
        _narrow_links(inputs)
