"""What a battery and a heat store have in common in the merit order: the value of their energy.

It is kept as `energies_kwh`: the level at which a kWh is worth each of the market's prices.
"""

from typing import Any

from microgym.compiled.decorators import kernel_part, shared_part, vectorised_part
from microgym.data.arrays import Floats
from microgym.data.clock import STEP_HOURS, STEPS_PER_HOUR
from microgym.envs.dispatch.tables import FAR, N_LEVELS, Market, Tables, read_curve

VALUE_SHARE = 0.5  # of the usual price: what an action of 1 adds to a stored kWh's value
_SPREAD = 1.22  # three equally likely cases this far apart have a standard deviation of 1


@shared_part
def value_at(market: Market, energies_kwh: Floats, stored_kwh: float, is_next: bool) -> float:
    """The marginal value of the last kWh in a store, or if `is_next` of the next."""
    stored_kwh += 1e-6 if is_next else -1e-6
    low, high = 0, N_LEVELS - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if energies_kwh[middle] > stored_kwh else (low, middle)
    part = (energies_kwh[low] - stored_kwh) / max(energies_kwh[low] - energies_kwh[high], 1e-9)
    prices = market.prices
    value: float = prices[low] + min(max(part, 0.0), 1.0) * (prices[high] - prices[low])
    return value


@kernel_part
def start_span(
    market: Market, store: Any, initial_kwh: float, spans_kwh: Floats, span: int
) -> None:
    """The far hours start from the final settlement, and the near hours from the far ones."""
    for level in range(N_LEVELS):
        value = market.prices[level]
        held_kwh = initial_kwh if value < store.deficit_cost else store.min_kwh
        held_kwh = store.max_kwh if value < store.surplus_value else held_kwh
        spans_kwh[span, level] = spans_kwh[FAR, level] if span else held_kwh


@vectorised_part
def move_back(
    tables: Tables,
    energies_kwh: Floats,
    readings: Floats,
    period: tuple[int, int],
    curve_kw: Floats,
    limits: tuple[float, float, float, float, float],
    costs: tuple[float, float, float],
    range_kwh: tuple[float, float],
) -> None:
    """Move the values from the end of a period of steps to its start, against its supply curve.

    `limits` are as `_drawn` takes them. `costs` are wear, relief of the feeder, and a step's leak.
    `readings` is scratch for three cases of giving and then taking at each level.
    """
    market, now = tables.market, tables.state.clock[0].step
    middle, prices = (period[0] + period[1] - 1) // 2, market.prices
    (out_of, into), (wear, relief, leak), (min_kwh, max_kwh) = limits[3:], costs, range_kwh
    hour, lead = middle // STEPS_PER_HOUR % 24, (middle - now) // STEPS_PER_HOUR
    hours = (period[1] - period[0]) * STEP_HOURS
    error_kw = _SPREAD * market.load_error_kw[hour, lead]
    price_error = _SPREAD * market.price_error[hour, lead]
    if leak:  # a kWh is worth less before the period, as less of it will be left
        for level in range(N_LEVELS):
            readings[0, level] = prices[level] / (1 - leak) ** (hours / STEP_HOURS)
        read_curve(market, energies_kwh, readings[0, :N_LEVELS])
        for level in range(N_LEVELS):
            energies_kwh[level] = readings[0, level]
    for case in range(3 if price_error else 1):
        shift, asked = (case - 1.0) * price_error + relief, readings[case]
        for level in range(N_LEVELS):
            asked[level] = prices[level] / out_of + wear - shift
        for level in range(N_LEVELS):
            asked[N_LEVELS + level] = prices[level] * into - wear - shift
        read_curve(market, curve_kw, asked)
    apart = 1 if price_error else 0
    low, middle_kw, high = readings[0], readings[apart], readings[2 * apart]
    for level in range(N_LEVELS):
        other = N_LEVELS + level
        drawn_kw = _drawn(0.0, low[level], low[other], -error_kw, *limits)
        drawn_kw = _drawn(drawn_kw, middle_kw[level], middle_kw[other], 0.0, *limits)
        drawn_kw = _drawn(drawn_kw, high[level], high[other], error_kw, *limits)
        energy_kwh = energies_kwh[level] + drawn_kw * hours / 3
        energies_kwh[level] = min(max(energy_kwh, min_kwh), max_kwh)


@kernel_part
def _drawn(
    total_kw: float,
    giving_kw: float,
    taking_kw: float,
    more_kw: float,
    share: float,
    out_kw: float,
    in_kw: float,
    out_of: float,
    into: float,
) -> float:
    """Add what one case draws from store, from the net supply at its two prices."""
    total_kw += min(max(share * (more_kw - giving_kw), 0.0), out_kw) / out_of
    return total_kw - min(max(share * (taking_kw - more_kw), 0.0), in_kw) * into


@shared_part
def gained_value(
    market: Market, energies_kwh: Floats, initial_kwh: float, stored_kwh: float
) -> float:
    """The marginal value's integral from the starting energy to the present one."""
    prices = market.prices
    total: float = prices[0] * (stored_kwh - initial_kwh)
    for level in range(1, N_LEVELS):
        top_kwh = (energies_kwh[level - 1] + energies_kwh[level]) / 2
        gained_kwh = min(stored_kwh, top_kwh) - min(initial_kwh, top_kwh)
        total += (prices[level] - prices[level - 1]) * gained_kwh
    return total
