"""Forced outages. A unit fails in any step, and is repaired on an hour mark."""

from collections.abc import Sequence

import numpy as np

from microgym.compiled.decorators import kernel_part, record_type
from microgym.compiled.noise import substream, uniform
from microgym.data.arrays import Flags, Records
from microgym.data.clock import STEP_MINUTES, STEPS_PER_HOUR
from microgym.data.system.devices.base import Fallible

# The long-run share of time out; the chance of failing in a step, and of repair at an hour mark.
OUTAGE = record_type([("rate", "f8"), ("failure", "f8"), ("repair", "f8")])


def outage_table(units: Sequence[Fallible | None]) -> Records:
    """Each unit's probabilities of failure and of repair."""
    table = np.zeros(len(units), OUTAGE)
    for index, unit in enumerate(units):
        if unit and unit.outage_rate:
            out_steps = unit.repair_minutes / STEP_MINUTES
            # An outage lasts for the rest of its hour, and then for a geometric number of hours.
            later_hours = (out_steps - (STEPS_PER_HOUR + 1) / 2) / STEPS_PER_HOUR
            failure = unit.outage_rate / (1 - unit.outage_rate) / out_steps
            table[index] = unit.outage_rate, failure, 1 / (1 + later_hours)
    return table


@kernel_part
def draw_outages(outages: Records, key: np.uint64, in_service: Flags) -> None:
    """Fill `in_service` (steps, units) for the units that can fail."""
    for unit, outage in enumerate(outages):
        if outage.rate > 0.0:
            stream, is_up = substream(key, -1 - unit), True
            for step in range(len(in_service)):
                draw = uniform(stream, step)
                if step == 0:
                    is_up = draw >= outage.rate
                elif is_up:
                    is_up = draw >= outage.failure
                elif step % STEPS_PER_HOUR == 0:
                    is_up = draw < outage.repair
                in_service[step, unit] = is_up


def later_outages(
    outages: Records, is_up: Flags, step: int, shape: tuple[int, ...], rng: np.random.Generator
) -> Flags:
    """(futures, steps, units) in service from `step` on, whose repairs are known already."""
    in_service = np.ones((*shape, len(outages)), bool)
    for lead in range(shape[1] * bool(outages["rate"].any())):
        draws = rng.random((shape[0], len(outages)))
        repair = outages["repair"] * (lead > 0 and (step + lead) % STEPS_PER_HOUR == 0)
        in_service[:, lead] = is_up = np.where(is_up, draws >= outages["failure"], draws < repair)
    return in_service
