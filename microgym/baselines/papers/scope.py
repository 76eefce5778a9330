"""What the papers' methods have a notion of, and how they see the rest."""

from dataclasses import replace
from typing import TypeVar

from microgym.baselines.model.devices.base import kinds
from microgym.baselines.mpc.optimiser import Optimiser
from microgym.data.arrays import Floats
from microgym.data.system.devices import DEVICE_KINDS
from microgym.data.system.devices.generator import Generator
from microgym.data.system.schema import System, components
from microgym.envs.scope import Scope
from microgym.envs.view import View, ViewPart, to_whole_day, with_forecast

_Parameters = TypeVar("_Parameters")
SCOPE = Scope(
    "this paper's method",
    ("load", "renewable", "battery", "generator", "grid"),
    (
        "grid.peak_cost",
        "grid.ramp_cost",
        "grid.meter",
        "decision_minutes",
        "generator.start_minutes",
    ),
)
_UNKNOWN = [kind for kind in DEVICE_KINDS if kind.kind not in SCOPE.kinds]


class PaperMethod(Optimiser[_Parameters]):
    """It leaves other devices uncontrolled, expects them as further load, and ignores the peak."""

    def reset(self) -> None:
        """Forget the last episode."""
        super().reset()
        self._part: ViewPart | None = None

    def _seen(self, view: View) -> View:
        view, system, grid = to_whole_day(view), view.system, view.system.grid
        is_beyond = bool(grid and (grid.peak_cost or grid.ramp_cost or grid.has_meters))
        is_beyond |= system.decision_steps > 1 or any(e.is_prompt for e in view.layout.generators)
        if not (is_beyond or any(components(system, kind) for kind in _UNKNOWN)):
            return view
        if self._part is None:
            SCOPE.warn(system)
            self._part = ViewPart(view, _known_part(system))
        seen = self._part.view(view)
        return with_forecast(seen, replace(seen.forecast, load_kw=_with_uncontrolled_kw(view)))


def _known_part(system: System) -> System:
    sites = []
    for site in system.microgrid:
        known: dict[str, tuple[object, ...]] = {kind.kind: () for kind in _UNKNOWN}
        known["generator"] = tuple(map(_hourly, site.generator))
        sites.append(site.model_copy(update=known))
    plain = {"peak_cost": 0.0, "ramp_cost": 0.0, "meter": "connection"}
    grid = system.grid and system.grid.model_copy(update=plain)
    return system.model_copy(
        update={"microgrid": tuple(sites), "grid": grid, "decision_minutes": 5}
    )


def _hourly(unit: Generator) -> Generator:
    """A prompt unit as one that is committed on the hour, for an hour at least."""
    hourly = {"start_minutes": None, "min_up_minutes": max(unit.min_up_minutes, 60.0)}
    return unit.model_copy(update=hourly) if unit.is_prompt else unit


def _with_uncontrolled_kw(view: View) -> Floats:
    """Each such device's forecast joins that of the nearest load, the firmest among equals."""
    layout, load_kw = view.layout, view.forecast.load_kw.copy()
    for kind in _UNKNOWN:
        devices, expect = components(view.system, kind), kinds()[kind].uncontrolled_kw
        if not (devices and expect):
            continue
        for device, taken_kw in zip(devices, expect(view), strict=True):
            node, root = layout.node_of[device.name], layout.root_of(device.name)
            near = [
                (abs(layout.node_of[load.name] - node), load.max_curtail_share, at)
                for at, load in enumerate(layout.loads)
                if layout.root_of(load.name) == root
            ]
            if near:
                load_kw[min(near)[2]] += taken_kw
    return load_kw
