"""What one robust plan tells a microgrid's converters: set-points by step, and droop by hour."""

import numpy as np

from microgym.baselines.model.devices.generator import GeneratorModel, descent_kw
from microgym.baselines.model.devices.load import LoadModel
from microgym.baselines.model.devices.renewable import RenewableModel
from microgym.baselines.papers.xu2021.droop import droop_gains
from microgym.baselines.papers.xu2021.error_set import by_step
from microgym.baselines.papers.xu2021.parameters import RobustParameters
from microgym.baselines.papers.xu2021.problems import Local
from microgym.data.arrays import Floats
from microgym.data.clock import STEPS_PER_HOUR
from microgym.envs.plan import Balancing, Response
from microgym.envs.view import View

_NO_BANDS = 1e-7  # of a microgrid's size
_BACKSTOP = Response(rank=2)  # after the droop, and before the loads


class Schedule:
    """One microgrid's set-points by step, and its droop gains by hour.

    Hours and steps count from the plan's start. Arrays are (units, hours or steps).
    """

    def __init__(self, local: Local, parameters: RobustParameters) -> None:
        self.local, self._solution = local, local.solution
        dispatch, solution, units = local.dispatch, local.solution, local.margins.units
        self.names = list(units)
        hourly = dispatch.setpoints(solution)
        if dispatch.grid:
            hourly["grid.power"] = dispatch.grid.power_kw(solution)
        self.mean_kw = np.array([hourly[f"{name}.power"] for name in units]).reshape(-1, 24)
        self.band_kw, tilt_kw = np.zeros((2, len(units), 24))
        for row, unit in enumerate(units.values()):
            self.band_kw[row] = solution[unit.band_kw].clip(min=0.0)
            tilt_kw[row, : unit.tilt_kw.size] = solution[unit.tilt_kw]
        self.power_kw = by_step(self.mean_kw, tilt_kw)
        is_free = np.ones(self.band_kw.shape, bool)
        for model in dispatch.of(GeneratorModel):
            row, on = self.names.index(model.name), model.is_on(solution)
            is_free[row] = on * np.append(on[1:], 1)
            falling_kw = descent_kw(model.unit, np.arange(STEPS_PER_HOUR, dtype=np.float64))
            most_kw = np.where(is_free[row, :, None], np.inf, falling_kw).ravel()
            self.power_kw[row] = np.minimum(self.power_kw[row], most_kw)

        hourly |= {f"{name}.export": kw for name, kw in local.exports_kw().items()}
        self.setpoints = {name: values.repeat(STEPS_PER_HOUR) for name, values in hourly.items()}
        self.setpoints |= {f"{n}.power": kw for n, kw in zip(units, self.power_kw, strict=True)}
        self._ramp_cuts()

        self._has_bands = self.band_kw.sum(axis=0) > _NO_BANDS * dispatch.size_kw
        ratings_kw = np.array([unit.rating_kw for unit in units.values()])
        weights = np.where(self._has_bands, self.band_kw, ratings_kw[:, None]) * is_free  # eq. 15
        self.factors = weights / np.maximum(weights.sum(axis=0), 1e-300)
        self.gains = np.full(weights.shape, np.inf)  # V/kW
        for hour in np.flatnonzero(weights.any(axis=0)):
            free = is_free[:, hour]
            self.gains[free, hour] = droop_gains(
                self.factors[free, hour],
                ratings_kw[free],
                parameters.max_droop_v,
                parameters.cutoff,
            )

    def _ramp_cuts(self) -> None:
        """Spill and curtailment are planned in kW, and ordered as shares of the set's line."""
        local, solution = self.local, self._solution
        dispatch, tilts_kw = local.dispatch, local.margins.cut_tilts_kw
        loads = [(each.name, "curtail", each.curtail_kw) for each in dispatch.of(LoadModel)]
        plants = [(each.name, "spill", each.spill_kw) for each in dispatch.of(RenewableModel)]
        for cuts, errors in ((loads, local.loads), (plants, local.plants)):
            lines_kw = by_step(errors.mean_kw, errors.tilt_kw)
            for (name, kind, mean_kw), line_kw in zip(cuts, lines_kw, strict=True):
                tilt_kw = solution[tilts_kw[name]] if name in tilts_kw else np.empty(0)
                cut_kw = by_step(solution[mean_kw], np.pad(tilt_kw, (0, 24 - len(tilt_kw))))
                self.setpoints[f"{name}.{kind}"] = (cut_kw / np.maximum(line_kw, 1e-9)).clip(0, 1)

    def balancing(self, hour: int) -> dict[str, Balancing]:
        """Eqs. 22 to 24. With no bands in an hour, the scenario's own rule stands."""
        responses = [
            Response(rank=1, share=1 / gain) if gain < np.inf else _BACKSTOP
            for gain in self.gains[:, hour].tolist()
        ]
        rule = {name: Balancing(e, e) for name, e in zip(self.names, responses, strict=True)}
        return rule if self._has_bands[hour] else {}

    def hour_calls_kw(self, hour: int) -> dict[str, Floats]:
        """The demand response that it calls for one hour, by load."""
        return self.local.dispatch.hour_calls_kw(self._solution, hour)

    def droop_v(self, view: View, step: int) -> float:
        """Eq. 14: how far the bus moved in the step just run, if no converter was at a limit."""
        layout, devices = view.layout, view.devices
        names = [each.name for each in (*layout.generators, *layout.batteries)]
        given_kw = dict(zip(names, [*devices.generator_kw, *devices.battery_kw], strict=True))
        total_kw = sum(given_kw.get(name, devices.grid_kw) for name in self.names)
        stiffness = (1 / self.gains[:, step // STEPS_PER_HOUR]).sum()  # kW/V
        return float((self.power_kw[:, step].sum() - total_kw) / stiffness) if stiffness else 0.0
