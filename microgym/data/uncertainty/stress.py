"""Harder days for the same system. Actions, observations and their scales stay as they are."""

import numpy as np

from microgym.compiled.blocks import Block
from microgym.compiled.decorators import compiled
from microgym.compiled.noise import substream, uniform
from microgym.data.arrays import Records
from microgym.data.clock import STEPS_PER_DAY
from microgym.data.errors import InputError, check_choice
from microgym.data.series.dataset import BUY, N_PRICES, Dataset
from microgym.data.system.schema import System
from microgym.data.uncertainty.traces import Trace

STRESSES = {
    "errors": "doubled forecast errors",
    "outages": "utility outages",
    "spikes": "price spikes",
}
ERROR_FACTOR = 2.0

# An outage or a spike comes about once a day, so that two weeks of days hold a dozen.
_OUTAGES = {"outage_rate": 0.08, "repair_minutes": 120.0}
_SPIKE_STEPS, _SPIKE_FACTOR = 6.0, 10.0
_SPIKE_STREAM = -(2**30)  # far from those of the units' outages


def applies(stress: str | None, system: System) -> bool:
    """Whether a system has what the stress acts on."""
    return system.grid is not None or stress not in ("outages", "spikes")


def stressed(system: System, stress: str | None, uncertainty: str) -> System:
    """The system as policies know it under a stress."""
    if stress is None:
        return system
    check_choice("stress", stress, STRESSES)
    if uncertainty == "none":
        raise InputError('uncertainty="none" leaves no room for a stress; drop one of the two')
    if not applies(stress, system):
        raise InputError(f"{system.name} has no utility grid, and so no {STRESSES[stress]}")
    return with_grid_outages(system) if stress == "outages" else system


def with_grid_outages(system: System) -> System:
    """The system with a utility grid, if it has one, that fails about once a day or more."""
    if system.grid and system.grid.outage_rate < _OUTAGES["outage_rate"]:
        return system.model_copy(update={"grid": system.grid.model_copy(update=_OUTAGES)})
    return system


def spike_height(dataset: Dataset) -> float:
    """What a spike adds to both prices."""
    return _SPIKE_FACTOR * float(np.abs(dataset.typical[..., BUY]).mean())


@compiled
def draw_spikes(traces: Block[Trace], draws: Records, height: float, first: int, last: int) -> None:
    """Add price spikes to the due traces.

    They start and end without memory, and no forecast holds them.
    """
    share = _SPIKE_STEPS / STEPS_PER_DAY
    for index in range(first, last):
        if draws[index].is_due:
            actual, stream = traces[index].actual, substream(draws[index].key, _SPIKE_STREAM)
            chance = share
            for step in range(len(actual)):
                if uniform(stream, step) < chance:
                    for column in range(N_PRICES):
                        actual[step, column] += height
                    chance = 1 - 1 / _SPIKE_STEPS
                else:
                    chance = share / (1 - share) / _SPIKE_STEPS
