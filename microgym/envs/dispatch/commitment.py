"""Whether a generator should run in this hour, from what it would save in the coming ones.

`rule` and price actions both commit by unit decommitment: start with
all units that can run, and try dropping each, the dearest first. The caller clears each coming
hour h with the unit and without it. The saving of running until then is

    S(h) = sum over k <= h of (cost without[k] - cost with[k] + bonus)

- A running unit looks for the first h with S(h) > 0. It runs on if that comes within its minimum
  down time, or if the deepest loss before it is less than a stop and a start cost. Else it stops.
- A standing unit starts if S is positive at once, or by the next hour if it is slow to reach full
  output, and if some run of at least its minimum up time saves more than a start and a stop cost.

A unit with `start_minutes` is *prompt*. It takes the same test in every step, on hours that start
at each of its `leads`, and runs if any says so. It does not stop while another one is starting.
"""

import math
from typing import Any

from microgym.compiled.decorators import kernel_part, shared_part
from microgym.data.arrays import Flags, Floats, Records
from microgym.data.clock import STEPS_PER_HOUR


@shared_part
def pays_to_run(
    unit: Any, costs_with: Floats, costs_without: Floats, bonus: float, is_on: bool
) -> bool:
    """The test above. `bonus` is any gain from an hour of running that the costs leave out."""
    cycle_cost, n_hours = unit.start_cost + unit.stop_cost, len(costs_with)
    is_slow = unit.start_kw + unit.rise_kw * STEPS_PER_HOUR / 2 < unit.max_kw
    saving, lowest_saving, best_saving, pays_soon = 0.0, 0.0, -math.inf, False
    for hour in range(n_hours):
        saving += costs_without[hour] - costs_with[hour] + bonus
        if is_on and saving > 0:
            return bool(hour < max(unit.min_down_hours, 1) or lowest_saving > -cycle_cost)
        lowest_saving = min(lowest_saving, saving)
        pays_soon |= saving > 0 and hour <= (1 if is_slow else 0)
        if hour + 1 >= min(unit.min_up_hours, n_hours):
            best_saving = max(best_saving, saving)
    return bool(not is_on and pays_soon and best_saving > cycle_cost)


@kernel_part
def leads(unit: Any, is_on: bool) -> range:
    """In steps: when an order would bring power. If it runs: now, and when it could be back."""
    if is_on:
        rest = unit.min_down_steps + unit.start_steps
        return range(0, rest + 1, rest)
    return range(unit.start_steps, unit.start_steps + 1, 1)


@kernel_part
def is_awaited(units: Records, is_on: Flags, wanted: Flags) -> bool:
    """Whether a unit that is to run gives no power yet."""
    found = False
    for index, unit in enumerate(units):
        found |= unit.start_steps > 0 and wanted[index] and not is_on[index]
    return found
