"""What the papers' methods have no notion of: chargers and peak charges."""

import warnings
from dataclasses import replace
from typing import TypeVar

import numpy as np

from microgym.baselines.mpc.optimiser import Optimiser
from microgym.data.arrays import Floats
from microgym.data.clock import STEP_HOURS, STEPS_PER_HOUR
from microgym.envs.view import View, ViewPart, with_forecast

_Parameters = TypeVar("_Parameters")


class PaperMethod(Optimiser[_Parameters]):
    """It leaves cars to charge at once, expects that as further load, and ignores the peak."""

    def reset(self) -> None:
        """Forget the last episode."""
        super().reset()
        self._part: ViewPart | None = None

    def _seen(self, view: View) -> View:
        system, grid = view.system, view.system.grid
        if not (view.layout.chargers or (grid and grid.peak_cost)):
            return view
        if self._part is None:
            warnings.warn(
                "this paper's method has no notion of chargers or of a peak charge: it leaves cars "
                "to charge at once, and does not heed the peak",
                stacklevel=2,
            )
            sites = tuple(site.model_copy(update={"charger": ()}) for site in system.microgrid)
            own = {"microgrid": sites, "grid": grid and grid.model_copy(update={"peak_cost": 0.0})}
            self._part = ViewPart(view, system.model_copy(update=own))
        seen = self._part.view(view)
        return with_forecast(seen, replace(seen.forecast, load_kw=_with_cars_kw(view)))


def _with_cars_kw(view: View) -> Floats:
    """Each charger's forecast joins that of the nearest load, the firmest among equals."""
    layout, load_kw, states = view.layout, view.forecast.load_kw.copy(), view.devices
    steps = np.arange(load_kw.shape[1])
    hours = (steps + view.step % STEPS_PER_HOUR) // STEPS_PER_HOUR
    for index, (charger, later_kwh) in enumerate(
        zip(layout.chargers, view.arrivals().earliest_kwh, strict=True)
    ):
        node, root = layout.node_of[charger.name], layout.root_of(charger.name)
        near = [
            (abs(layout.node_of[load.name] - node), load.max_curtail_share, at)
            for at, load in enumerate(layout.loads)
            if layout.root_of(load.name) == root
        ]
        known_kw = (states.need_kwh[index] / STEP_HOURS - charger.power_kw * steps).clip(
            0, charger.power_kw
        )
        known_kw *= steps < states.steps_to_departure[index]
        if near:
            load_kw[min(near)[2]] += known_kw + later_kwh[hours] * (steps > 0)
    return load_kw
