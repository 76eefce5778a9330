"""The cvxpy model of spinning reserve: what a dispatch leaves free to respond within minutes."""

import cvxpy as cp
import numpy as np

from microgym.baselines.model.devices.base import PartModel
from microgym.baselines.model.devices.battery import BatteryModel
from microgym.baselines.model.devices.generator import GeneratorModel
from microgym.baselines.model.devices.load import ContractModel, LoadModel
from microgym.baselines.model.dispatch import Dispatch
from microgym.baselines.solver.form import Input
from microgym.data.arrays import Floats
from microgym.data.clock import STEP_HOURS
from microgym.data.system.layout import Layout
from microgym.envs.view import Profiles

UP, DOWN = 1, -1
_SHORTAGE_CHANCE = 0.1  # that reserve which is lacking would have been needed


class Pools:
    """The groups of microgrids that share reserve. Links join them; an exchange does not."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._roots = layout, sorted({node.root for node in layout.nodes})
        self.count = len(self._roots)
        self.loads = self.matrix([each.name for each in layout.loads])
        self.plants = self.matrix([each.name for each in layout.renewables])

    def of(self, name: str) -> int:
        """The pool of a device or microgrid."""
        return 0 if name == "grid" else self._roots.index(self._layout.root_of(name))

    def matrix(self, names: list[str]) -> Floats:
        """The matrix (pools, names) that adds these devices up by pool."""
        return np.asarray(np.eye(self.count)[:, [self.of(name) for name in names]])

    def net_load_kw(self, profiles: Profiles) -> Floats:
        """Each pool's load less its renewable power."""
        return self.loads @ profiles.load_kw - self.plants @ profiles.renewable_kw


class Reserves(PartModel):
    """Spinning reserve in one direction (Fan, eqs 6, 12 and 19; Lei, eqs 15, 16, 22 and 23)."""

    def __init__(
        self,
        dispatch: Dispatch,
        pools: Pools,
        n_steps: int,
        way: int = UP,
        counts_loads: bool = False,
        lasts_hours: Floats | None = None,
    ) -> None:
        """A unit counts with what it can give within `n_steps`. The grid does not count.

        A battery must keep that up for its pool's `lasts_hours`, by default for as long.
        """
        super().__init__(horizon := dispatch.horizon)
        limits_kw: dict[str, list[cp.Expression | float]] = {}
        for model in dispatch.of(GeneratorModel):
            unit = model.unit
            running = model.running if unit.committable else model.usable
            room_kw = unit.max_kw * running - model.power_kw
            if way == DOWN:
                room_kw = model.power_kw - unit.min_kw * (running - 1 + model.usable)
            ramp_kw = n_steps * (unit.rise_kw if way == UP else unit.fall_kw)
            limits_kw[unit.name] = [room_kw, ramp_kw * running, ramp_kw * model.usable]
        for pack in dispatch.of(BatteryModel):
            own = pack.battery
            top_kw = own.power_kw
            room_kwh = (pack.stored_kwh - own.min_kwh) * own.discharge_efficiency
            if way == DOWN:
                top_kw = own.max_charge_kw
                room_kwh = (own.max_kwh - pack.stored_kwh) / own.charge_efficiency
            ramp_kw = min(n_steps * own.ramp_kw, own.power_kw + own.max_charge_kw)
            hours = n_steps * STEP_HOURS if lasts_hours is None else lasts_hours[pools.of(own.name)]
            limits_kw[own.name] = [top_kw - way * pack.injection_kw, room_kwh / hours, ramp_kw]
        for load in dispatch.of(LoadModel) if counts_loads else ():
            if share := load.load.max_curtail_share:
                most_kw = [share * load.demand_kw]
                if isinstance(load, ContractModel):
                    most_kw.append(horizon.throughout @ load.reserved_kw)
                limits_kw[load.name] = [each - load.curtail_kw for each in most_kw]

        self._needs_kw = [Input(horizon.n_slots) for _ in range(pools.count)]
        lacks_kw = [cp.Variable(horizon.n_slots) for _ in range(pools.count)]
        held_kw: list[cp.Expression] = list(lacks_kw)
        for name, own_kw in limits_kw.items():
            reserve_kw = cp.Variable(horizon.n_slots)
            self.constraints += [reserve_kw >= 0, *(reserve_kw <= each for each in own_kw)]
            held_kw[pools.of(name)] += reserve_kw
        price = _SHORTAGE_CHANCE * dispatch.cheapest_loss
        for need_kw, lack_kw, total_kw in zip(self._needs_kw, lacks_kw, held_kw, strict=True):
            self.constraints += [lack_kw >= 0, total_kw >= need_kw]
            self.cost += price * horizon.hours @ lack_kw
        self.held_kw = held_kw[0] - lacks_kw[0]  # in the grid's pool

    def require(self, need_kw: Floats) -> None:
        """Set the reserve needed (pools, steps from now). Call it after the horizon has moved."""
        for each, own_kw in zip(self._needs_kw, self.horizon.means(need_kw), strict=True):
            each.set(own_kw)
