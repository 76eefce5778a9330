"""Energy that is kept stored against an outage."""

import math

import numpy as np

from microgym.baselines.model.dispatch import Dispatch
from microgym.baselines.model.outages import expected_in_service
from microgym.baselines.mpc.reserves.base import DemandCurve, Reserve, net_load_kw
from microgym.data.arrays import Floats, Ints
from microgym.data.clock import STEP_HOURS, STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.data.system.devices.base import Role
from microgym.data.system.devices.generator import Generator
from microgym.envs.view import View

# An exponential length in four parts: each one's chance, and its mean over that of all.
_CHANCES, _LENGTHS = np.array([0.4, 0.3, 0.2, 0.1]), np.array([0.23, 0.82, 1.65, 3.3])


class OutageReserve(Reserve):
    """Prices what the stores would lack if one unit failed in a slot, by the chance that it does.

    Loads are curtailed, and the other units ramp up from their present output. One that must be
    started takes half an hour, the mean wait for an hour mark, unless it is prompt.
    """

    def __init__(self, dispatch: Dispatch, unit: int, weight: float) -> None:
        """`unit` is a generator's index, or the next for the grid. `weight` is on its chance."""
        super().__init__(dispatch)
        self._unit, self._weight = unit, weight
        store_kwh = self._headroom(range(len(dispatch.at_node)))[2]
        assert store_kwh is not None
        self._curve = DemandCurve(self, store_kwh, len(_CHANCES))

    def update(self, view: View) -> None:
        """Set each slot's needs, and the chance of a failure in it."""
        horizon, unit = self.horizon, [*view.layout.generators, view.system.grid][self._unit]
        assert unit
        is_up = horizon.means(expected_in_service(view)[self._unit])
        mean_hours = unit.repair_minutes / 60
        chances = unit.outage_rate / (1 - unit.outage_rate) / mean_hours * horizon.hours * is_up
        # The plan ends an outage after its mean length. This often it goes on, as if it were new.
        chances[np.flatnonzero(horizon.active.numbers > is_up)[-1:]] += math.exp(-1)
        prices = self._weight * self._dispatch.cheapest_loss * np.outer(_CHANCES, chances)
        ends = (horizon.steps.cumsum() - horizon.steps_gone).clip(0)
        self._curve.set(needs_kwh(view, self._unit, ends), prices)


def needs_kwh(view: View, unit: int, starts: Ints) -> Floats:
    """(lengths, starts): what stores must give in outages that start so many steps from now."""
    layout, grid = view.layout, view.system.grid
    failing = [*layout.generators, grid][unit]
    assert failing
    weights = [1 - (not load.contract) * load.max_curtail_share for load in layout.loads]
    short_kw = net_load_kw(view, np.append(weights, np.ones(len(layout.renewables))))
    short_kw -= grid.import_kw if grid and failing is not grid else 0.0
    lengths = _LENGTHS * failing.repair_minutes / 60 * STEPS_PER_HOUR
    since = np.arange(min(math.ceil(lengths[-1]), 2 * STEPS_PER_DAY))
    # Beyond the forecast its day repeats, until the episode ends.
    steps = starts[:, None] + since
    lack_kw = short_kw[np.minimum(steps % STEPS_PER_DAY, len(short_kw) - 1)]
    for index, other in enumerate(layout.generators):
        if index != unit:
            lack_kw -= _reach_kw(other, view.devices.generator_kw[index], since)
    store_kw = sum(each.size_kw for each in layout.devices if each.role == Role.STORAGE)
    lack_kw = lack_kw.clip(0, store_kw) * (view.step + steps < view.n_steps)
    return np.asarray(STEP_HOURS * (lengths[:, None] - since).clip(0, 1) @ lack_kw.T)


def _reach_kw(unit: Generator, now_kw: float, since: Ints) -> Floats:
    """What a unit could give so many steps into an outage."""
    if now_kw or not unit.committable:
        return np.minimum(now_kw + unit.rise_kw * (1 + since), unit.max_kw)
    running = since - (1 + unit.start_steps if unit.is_prompt else STEPS_PER_HOUR // 2)
    return np.where(running < 0, 0, np.minimum(unit.start_kw + unit.rise_kw * running, unit.max_kw))
