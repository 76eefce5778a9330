"""The whole system as one dispatch problem with unit commitment."""

import cvxpy as cp
import numpy as np

from microgym.baselines.devices import (
    BatteryModel,
    DeviceModel,
    GeneratorModel,
    GridModel,
    LastResortModel,
    LoadModel,
    RenewableModel,
)
from microgym.baselines.horizon import Horizon
from microgym.baselines.program import Solution
from microgym.data.arrays import Floats
from microgym.envs.view import Profiles, View


class Dispatch:
    """Least cost over a horizon, for given profiles."""

    def __init__(self, view: View, horizon: Horizon, typical: Profiles) -> None:
        """`typical` only sizes tangents and tolerances; `update` gives what to solve for."""
        system, layout = view.system, view.layout
        self.system, self.horizon = system, horizon
        self.batteries = [BatteryModel(battery, horizon) for battery in layout.batteries]
        self.generators = [GeneratorModel(unit, horizon) for unit in layout.generators]
        self.loads = [
            LoadModel(load, horizon, float(demand_kw.max()))
            for load, demand_kw in zip(layout.loads, typical.load_kw, strict=True)
        ]
        self.renewables = [
            RenewableModel(plant, horizon, system.spill_cost) for plant in layout.renewables
        ]
        self.grid = GridModel(system.grid, horizon) if system.grid else None

        at_node: list[list[DeviceModel]] = [[] for _ in layout.nodes]
        devices = (*layout.batteries, *layout.generators, *layout.loads, *layout.renewables)
        models = (*self.batteries, *self.generators, *self.loads, *self.renewables)
        for device, model in zip(devices, models, strict=True):
            at_node[layout.node_of[device.name]].append(model)
        at_node[0] += [self.grid] if self.grid else []
        self._last_resorts = [self._last_resort(models) for models in at_node]
        for local, last_resort in zip(at_node, self._last_resorts, strict=True):
            local.append(last_resort)

        parts = [model for local in at_node for model in local]
        self.cost = cp.sum([model.cost for model in parts])
        self.constraints = [constraint for model in parts for constraint in model.constraints]
        self.squares = [square for model in parts for square in model.squares]
        net_kw = [cp.sum([model.injection_kw for model in local]) for local in at_node]
        for index, node in enumerate(layout.nodes):
            if node.link:
                flow_kw = cp.Variable(horizon.n_slots)
                self.constraints += [flow_kw >= -node.limit_kw, flow_kw <= node.limit_kw]
                net_kw[index] -= flow_kw
                net_kw[node.parent] += flow_kw
        self.constraints += [balance_kw == 0 for balance_kw in net_kw]

        prices = [
            np.abs(typical.buy_price).mean(),
            *(unit.full_load_cost for unit in layout.generators),
        ]
        size_kw = typical.load_kw.sum(axis=0).mean() + sum(
            unit.power_kw for unit in layout.batteries
        )
        # The order of the horizon's cost, against which solver tolerances are set.
        self.typical_cost = (
            float(max(prices) or system.unserved_cost) * (size_kw or 1.0) * horizon.n_hours
        )

    def _last_resort(self, models: list[DeviceModel]) -> LastResortModel:
        served_kw = generated_kw = cp.Constant(np.zeros(self.horizon.n_slots))
        for model in models:
            if isinstance(model, LoadModel):
                served_kw -= model.injection_kw
            elif isinstance(model, GeneratorModel):
                generated_kw += model.power_kw
            elif isinstance(model, BatteryModel):
                generated_kw += model.discharge_kw
        return LastResortModel(self.horizon, served_kw, generated_kw)

    def update(self, view: View, profiles: Profiles, closed_nomination_kw: Floats) -> None:
        """Start from the view's devices, and expect `profiles` from its step on."""
        horizon, devices = self.horizon, view.devices
        horizon.move_to(view.step, len(profiles.buy_price))
        for battery, stored_kwh in zip(self.batteries, devices.stored_kwh, strict=True):
            battery.update(stored_kwh)
        for index, unit in enumerate(self.generators):
            unit.update(
                devices.generator_kw[index],
                devices.generator_on[index],
                devices.locked_steps[index],
            )
        for load, demand_kw in zip(self.loads, horizon.means(profiles.load_kw), strict=True):
            load.demand_kw.set(demand_kw)
        for plant, power_kw in zip(
            self.renewables, horizon.means(profiles.renewable_kw), strict=True
        ):
            plant.available_kw.set(power_kw)
        buy_price, sell_price = (
            horizon.means(profiles.buy_price),
            horizon.means(profiles.sell_price),
        )
        if self.grid:
            self.grid.update(buy_price, sell_price, closed_nomination_kw)
        unserved_price = np.maximum(self.system.unserved_cost, buy_price)
        deviation_fee = self.system.grid.deviation_fee if self.system.grid else 0.0
        dump_price = np.maximum(self.system.spill_cost, deviation_fee - sell_price)
        for last_resort in self._last_resorts:
            last_resort.update(unserved_price, dump_price)

    def setpoints(self, solution: Solution) -> dict[str, Floats]:
        """Each slot's set-points, by the names and in the units that `encode` takes."""
        values = {
            f"{model.battery.name}.power": model.power_kw(solution) for model in self.batteries
        }
        for generator in self.generators:
            values[f"{generator.unit.name}.power"] = solution[generator.power_kw]
            if generator.unit.committable:
                values[f"{generator.unit.name}.on"] = generator.is_on(solution)
        for load in self.loads:
            if load.load.max_curtail_share:
                share = _share(solution[load.curtail_kw], load.demand_kw.numbers)
                values[f"{load.load.name}.curtail"] = share
        for plant in self.renewables:
            share = _share(solution[plant.spill_kw], plant.available_kw.numbers)
            values[f"{plant.plant.name}.spill"] = share
        if self.grid:
            nominated_kw = solution[self.grid.nomination_kw][self.horizon.hour]
            values["grid.power"] = self.grid.power_kw(solution) - nominated_kw
        return values


def _share(part: Floats, whole: Floats) -> Floats:
    return np.clip(part / np.maximum(whole, 1e-12), 0.0, 1.0)
