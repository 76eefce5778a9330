"""Cuts that keep a fractional commitment honest where generators must cover the load.

In a step with the shortfall D, what all sources give is at least D. So, for whole commitments,

    sum over units of min(D, most output) * on  +  what all other sources give  >=  D

Without this, a tenth of a large unit serves a small load at the efficiency of full load, with no
battery in between. The relaxation is then far too cheap, and the search ends at its node limit.
"""

import cvxpy as cp
import numpy as np

from microgym.baselines.model.devices.generator import GeneratorModel
from microgym.baselines.model.dispatch import Dispatch


def cover_cuts(dispatch: Dispatch) -> list[cp.Constraint]:
    """For the whole system, as last updated. There are none if the grid can serve every step."""
    units = [each for each in dispatch.of(GeneratorModel) if each.unit.committable]
    short_kw, others_kw = np.zeros(dispatch.horizon.n_slots), []
    for model in dispatch.models:
        if model is dispatch.grid:
            short_kw -= dispatch.grid.limits_kw[0].numbers
        elif model.source_kw is not None:
            others_kw += [] if model in units else [model.source_kw]
        elif model.shed_kw:
            short_kw -= (low_kw := model.range_kw()[0])
            others_kw.append(model.injection_kw - low_kw)
        else:  # such as a plant, which counts with all that it could give
            short_kw -= model.range_kw()[1]
    largest_kw = max((each.unit.max_kw for each in units), default=0.0)
    if not len(steps := np.flatnonzero((short_kw > 0) & (short_kw < largest_kw))):
        return []
    for each in units:
        others_kw.append(cp.multiply(short_kw.clip(0, each.unit.max_kw), each.running))
    return [cp.sum(others_kw)[steps] >= short_kw[steps]]
