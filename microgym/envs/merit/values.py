"""The marginal values of stored energy and of generators' output, for the hours to come.

Both come from each period's supply curve: how much more than its load the system would give at each
of a fixed set of prices.
"""

import math

from microgym.compiled.decorators import kernel_part, shared_part, vectorised_part
from microgym.data.arrays import Floats
from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.envs.dispatch import hooks
from microgym.envs.dispatch.offers import open_market, steps_held, this_step
from microgym.envs.dispatch.scheduling import refresh
from microgym.envs.dispatch.tables import FAR, N_LEVELS, N_NEAR, NEAR, Market, Memory, Tables
from microgym.envs.kernel.tables import Model, State

_NEAR_HOURS = 3
_NEAR_STEPS = (2, 3, 4, 6, 9, 36)  # the lengths of the near periods
_EVERY = 3  # steps between looks at the near hours
_NEARLY_PU, _RELIEF_STEPS = 0.01, 8


@kernel_part
def _relief(model: Model, state: State, market: Market, device: int) -> float:
    """What a kWh from a source's port saves in its feeder, at the last step's voltages."""
    index, own = market.feeds[device, 0], market.feeds[device, 1]
    if index < 0 or state.circuits[index].diverged:
        return 0.0
    circuit, buses, weight, rise_pu = model.circuits[index], state.buses, 0.0, 0.0
    lowest_pu = state.circuits[index].lowest_pu
    for bus in range(circuit.first_bus, circuit.last_bus):
        # Any bus that is nearly the lowest may be so after this step.
        nearness = math.exp((lowest_pu - buses[bus].voltage_pu) / _NEARLY_PU)
        weight, rise_pu = weight + nearness, rise_pu + nearness * market.rise_pu[device, bus]
    losses = 2 * (circuit.root_pu - buses[own].voltage_pu) * state.clock[0].buy_price
    relief: float = circuit.drop_cost * (lowest_pu < 1) * rise_pu / weight + losses
    return relief


@vectorised_part
def _tabulate(market: Market, memory: Memory, curves_kw: Floats) -> None:
    """The offers' net supply at each level, as far as links bring it to each place."""
    below_kw, prices = memory.below_kw, market.prices
    for index in range(len(memory.nodes)):
        own_kw, base_kw = below_kw[index], memory.nodes[index].base_kw
        for level in range(N_LEVELS):
            own_kw[level] = base_kw
    for at in range(memory.status[0].n_offers):
        each = memory.offers[at]
        own_kw, low, per_price, size_kw = (
            below_kw[each.node],
            each.low,
            each.per_price,
            each.size_kw,
        )
        for level in range(N_LEVELS):
            own_kw[level] += size_kw * min(max((prices[level] - low) * per_price, 0.0), 1.0)
    for index in range(len(memory.nodes) - 1, 0, -1):
        parent, limit_kw = market.places[index].parent, market.places[index].limit_kw
        own_kw, parent_kw = below_kw[index], below_kw[parent]
        if parent >= 0:
            for level in range(N_LEVELS):
                parent_kw[level] += min(max(own_kw[level], -limit_kw), limit_kw)
    for index in range(len(memory.nodes)):
        parent, limit_kw = max(market.places[index].parent, 0), market.places[index].limit_kw
        own_kw, parent_kw, curve_kw = below_kw[index], curves_kw[parent], curves_kw[index]
        for level in range(N_LEVELS):
            others_kw = parent_kw[level] - min(max(own_kw[level], -limit_kw), limit_kw)
            curve_kw[level] = own_kw[level] + min(max(others_kw, -limit_kw), limit_kw)


@shared_part
def _step_back(tables: Tables, period: tuple[int, int], curves_kw: Floats, span: int) -> None:
    """Move the marginal values from the end of a period of steps to its start."""
    _, _, _, market, memory = tables
    middle = (period[0] + period[1] - 1) // 2
    open_market(tables, middle, 1.0, 1.0)
    hooks.offer_period(tables, middle)
    _tabulate(market, memory, curves_kw)
    hooks.step_values_back(tables, span, period, curves_kw)


@shared_part
def look_ahead(tables: Tables) -> None:
    """Work back from the end of the horizon: on the hour, and for the near hours at every step."""
    model, state, _, market, memory = tables
    now, status = this_step(state), memory.status[0]
    mark = now - now % STEPS_PER_HOUR
    end = min(mark + STEPS_PER_DAY, state.clock[0].n_steps)
    far = min(mark + _NEAR_HOURS * STEPS_PER_HOUR, end)
    refresh(tables)
    is_new, status.step = now == 0 or status.step != now, now
    if is_new:
        for device in range(1, len(memory.relief)):
            # A running mean, lest the lowest bus and its devices chase each other.
            latest, last = _relief(model, state, market, device), memory.relief[device]
            memory.relief[device] = last + (latest - last) / min(now + 1, _RELIEF_STEPS)
    if now % _EVERY and status.hour == mark and now < end - STEPS_PER_HOUR:
        return
    if now == mark or status.hour != mark:
        status.hour = mark
        hooks.start_values(tables, FAR)
        for first in range(end - STEPS_PER_HOUR, far - 1, -STEPS_PER_HOUR):
            period, curves_kw = (first, first + STEPS_PER_HOUR), memory.curves_kw[N_NEAR]
            _step_back(tables, period, curves_kw, FAR)
    starts, status.n_near = memory.period_steps, 0
    starts[0] = now + steps_held(model, state)
    while starts[status.n_near] < far:
        first = starts[status.n_near]
        # Tariffs and nominations change on the hour, so a period does not cross one.
        last = min(
            first + _NEAR_STEPS[status.n_near], first - first % STEPS_PER_HOUR + STEPS_PER_HOUR
        )
        status.n_near += 1
        starts[status.n_near] = far if status.n_near == N_NEAR else last
    hooks.start_values(tables, NEAR)
    for at in range(status.n_near - 1, -1, -1):
        period, curves_kw = (starts[at], starts[at + 1]), memory.curves_kw[at]
        _step_back(tables, period, curves_kw, NEAR)
    for level in range(N_LEVELS):
        memory.storage_kw[level] = 0.0
    hooks.finish_values(tables)
