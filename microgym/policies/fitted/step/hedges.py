"""Lean each tree's set-points towards the side on which balancing is cheaper.

It is the newsvendor's problem: the error within a step falls on the balancing rule, which may pay
more for a shortage than it loses on a surplus, or less.
"""

import math
from typing import Any

from microgym.compiled.decorators import kernel_part, shared_part
from microgym.envs.kernel.observation import forecast_at
from microgym.envs.kernel.tables import DOWN, UP
from microgym.envs.merit.offers import start_at, this_step
from microgym.policies.fitted.step.tables import Scene

_ERROR_STEPS = 12  # over which the errors' size is averaged
_LEAST_REGRET = 0.01  # of the usual price: below it, neither side is preferred
# A normal quantile is 0.75 mean absolute errors for each unit of log odds. Less does better, as the
# rule's prices change with the lean.
_PER_LOGIT, _MOST_ERRORS = 0.5, 1.75


@shared_part
def hedge(scene: Scene, is_new: bool) -> None:
    """Enter each tree's extra demand, as the last step priced it."""
    (model, state, trace, market, memory), _, work = scene
    step = this_step(state)
    for index, tree in enumerate(model.trees):
        own, came_kw, expected_kw = work.hedges[index], 0.0, 0.0
        for site in model.observed:
            if tree.first_node <= site.node < tree.last_node:
                came_kw += state.nodes[site.node].load_kw - state.nodes[site.node].renewable_kw
                for term in model.terms[site.first_term : site.last_term]:
                    share = term.weight * forecast_at(model, state, trace, step, term.column)
                    expected_kw += share / site.per_kw
        if step == 0:
            own.error_kw = own.lean = 0.0
        elif is_new:
            error_kw = abs(came_kw - own.expected_kw)
            own.error_kw += (error_kw - own.error_kw) / min(step, _ERROR_STEPS)
        own.expected_kw = expected_kw
        extra_kw = own.lean * own.error_kw
        start_at(market, memory, tree.first_node, len(model.ports), -extra_kw)


@kernel_part
def _balancing_price(scene: Scene, tree: Any, side: int) -> float:
    """What a kWh costs in the first rank of the rule that has room, or else as a last resort."""
    (model, state, _, _, _), _, work = scene
    total = shares = 0.0
    for turn in range(tree.first_turn, tree.last_turn):
        response = state.rule[side, turn]
        if shares and response.rank != state.rule[side, turn - 1].rank:
            break
        price = work.ports[response.port].up if side == UP else work.ports[response.port].down
        if price < math.inf:
            total, shares = total + response.share * price, shares + response.share
    system = model.system[0]
    return total / shares if shares else system.dearest_loss if side == UP else system.spill_cost


@shared_part
def price_hedges(scene: Scene) -> None:
    """Move each lean half way to its best, once the ports' moves are priced."""
    (model, _, _, market, memory), _, work = scene
    least = _LEAST_REGRET * market.sizes[0].price
    for index, tree in enumerate(model.trees):
        own, price = work.hedges[index], memory.nodes[market.place_of[tree.first_node]].price
        short = least + max(_balancing_price(scene, tree, UP) - price, 0.0)
        long = least + max(_balancing_price(scene, tree, DOWN) + price, 0.0)
        best = min(max(_PER_LOGIT * math.log(short / long), -_MOST_ERRORS), _MOST_ERRORS)
        own.lean += (best - own.lean) / 2
