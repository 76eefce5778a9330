"""Order the balancing rule by what a typical error would cost on each device."""

import math

from microgym.compiled.decorators import shared_part
from microgym.envs.kernel.tables import DOWN, UP
from microgym.policies.fitted.step.settings import ERROR_SHARE, LEAST_ROOM_PARTS
from microgym.policies.fitted.step.tables import StepInputs


@shared_part
def price_moves(inputs: StepInputs) -> None:
    """The mean price of each port's offers just above and just below what was cleared."""
    (model, _, _, _, memory), fit, work = inputs
    error_kw = ERROR_SHARE / fit.sizes[0].per_kw / max(len(model.observed), 1) ** 0.5
    for tree in work.hedges[: len(work.hedges) * fit.sizes[0].is_general]:
        error_kw = max(error_kw, tree.error_kw)
    for port in work.ports:
        port.walked_kw, port.up, port.down, port.up_kw, port.down_kw = port.start_kw, 0, 0, 0, 0
    for each in memory.offers[: memory.status[0].n_offers]:
        port, per_kw = work.ports[each.port], (each.high - each.low) / each.size_kw
        taken_kw = memory.ports_kw[each.port] - port.walked_kw
        port.walked_kw += each.size_kw
        low_kw = min(max(taken_kw - error_kw, 0.0), each.size_kw)
        middle_kw = min(max(taken_kw, 0.0), each.size_kw)
        high_kw = min(max(taken_kw + error_kw, 0.0), each.size_kw)
        port.up += (high_kw - middle_kw) * (each.low + per_kw * (middle_kw + high_kw) / 2)
        port.down += (middle_kw - low_kw) * (each.low + per_kw * (low_kw + middle_kw) / 2)
        port.up_kw += high_kw - middle_kw
        port.down_kw += middle_kw - low_kw
    for index in range(model.default_rule.shape[1]):
        port, fee, least_kw = (
            work.ports[index],
            model.ports[index].regulation_cost,
            error_kw / LEAST_ROOM_PARTS,
        )
        port.up = fee + port.shift + port.up / port.up_kw if port.up_kw > least_kw else math.inf
        saved = port.shift + port.down / port.down_kw if port.down_kw > least_kw else -math.inf
        port.down = fee - saved


@shared_part
def order_balancing(inputs: StepInputs) -> None:
    """Give each port a rank of its own, the cheapest first, after `price_moves`."""
    (model, state, _, _, _), _, work = inputs
    for side in (UP, DOWN):
        default = model.default_rule[side]
        for tree in model.trees:
            for turn in range(tree.first_turn, tree.last_turn):
                own, rank = work.ports[default[turn].port], 0
                cost = own.up if side == UP else own.down
                for rival in range(tree.first_turn, tree.last_turn):
                    other = work.ports[default[rival].port]
                    rivals = other.up if side == UP else other.down
                    rank += rivals < cost or (rivals == cost and rival < turn)
                state.rule[side, tree.first_turn + rank] = default[turn]
                state.rule[side, tree.first_turn + rank].rank = rank
