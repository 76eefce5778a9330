"""The whole system as one dispatch problem with unit commitment."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from microgym.baselines.model.cone_network import ConeNetwork
from microgym.baselines.model.contracts import ContractModel
from microgym.baselines.model.devices.battery import (
    BatteryModel,
    DeviceModel,
    DumpModel,
    GridModel,
    LoadModel,
    RenewableModel,
)
from microgym.baselines.model.devices.generator import GeneratorModel
from microgym.baselines.model.horizon import Horizon
from microgym.baselines.model.network import NetworkModel
from microgym.baselines.model.outages import expected_in_service
from microgym.baselines.solver.form import Solution
from microgym.baselines.solver.program import Program
from microgym.data.arrays import Flags, Floats
from microgym.data.system.networks import EXCHANGE
from microgym.envs.plan import Plan
from microgym.envs.view import Profiles, View


class Dispatch:
    """Least cost over a horizon, for given profiles."""

    def __init__(
        self,
        view: View,
        horizon: Horizon,
        typical: Profiles,
        accuracy: float,
        plans: bool = False,
        in_service: Flags | None = None,
        trade: DeviceModel | None = None,
        trade_node: int = 0,
    ) -> None:
        """`typical` only sizes tangents and tolerances; `update` gives what to solve for. Tangents
        may understate a cost by about the share `accuracy` of its typical size.

        If it `plans`, it starts at midnight, and the nomination and reservations are decisions.
        `in_service` (generators and then the grid, steps) is for hindsight alone. `trade` joins the
        microgrid at `trade_node` to others that are not in the view.
        """
        system, layout = view.system, view.layout
        self.system, self.horizon, self._layout = system, horizon, layout
        self._plans, self._in_service = plans, in_service
        self.accuracy, (self.price, self.size_kw) = accuracy, _typical_price_and_kw(view, typical)
        self.cheapest_loss = min(
            map(system.cost_of_losing, layout.loads), default=system.unserved_cost
        )
        # The order of the horizon's cost, against which solver tolerances are set.
        self.typical_cost = self.price * self.size_kw * horizon.n_hours
        n_devices = len(layout.batteries) + len(layout.generators) + len(layout.loads)
        horizon.tolerance = accuracy * self.price * self.size_kw / max(n_devices, 1)
        self.batteries = [BatteryModel(battery, horizon) for battery in layout.batteries]
        self.generators = [
            GeneratorModel(unit, horizon, None if in_service is None else in_service[index])
            for index, unit in enumerate(layout.generators)
        ]
        self.loads = [
            ContractModel(load, horizon, peak_kw, plans)
            if load.contract
            else LoadModel(load, horizon, peak_kw)
            for load, peak_kw in zip(layout.loads, typical.load_kw.max(axis=1), strict=True)
        ]
        self.contracts = [model for model in self.loads if isinstance(model, ContractModel)]
        self.renewables = [
            RenewableModel(plant, horizon, system.spill_cost) for plant in layout.renewables
        ]
        self.grid = GridModel(system.grid, horizon) if system.grid else None
        self.export_kw = {site.name: cp.Variable(horizon.n_slots) for site in layout.members}
        self.networks: list[NetworkModel] = []
        self.cones: list[ConeNetwork] = []  # on a conic horizon, in place of `networks`
        self.dumps: list[DumpModel] = []

        at_node = self._models_by_node()
        at_node[trade_node] += [trade] if trade else []
        parts = [model for local in at_node for model in local]
        self.cost = cp.sum([model.cost for model in parts])
        self.constraints = [constraint for model in parts for constraint in model.constraints]
        self.squares = [square for model in parts for square in model.squares]
        self.curves = [curve for model in parts for curve in model.curves]
        self.holds = horizon.choices + [hold for model in parts for hold in model.holds]
        self._balance(at_node)

    def _models_by_node(self) -> list[list[DeviceModel]]:
        """The devices, and with them the dumps and networks that this makes."""
        layout = self._layout
        at_node: list[list[DeviceModel]] = [[] for _ in layout.nodes]
        devices = (*layout.batteries, *layout.generators, *layout.loads, *layout.renewables)
        models = (*self.batteries, *self.generators, *self.loads, *self.renewables)
        terminal_kw: dict[str, cp.Expression] = dict(self.export_kw)
        for device, model in zip(devices, models, strict=True):
            at_node[layout.node_of[device.name]].append(model)
            terminal_kw[device.name] = model.injection_kw
        at_node[0] += [self.grid] if self.grid else []
        sources_kw = {model.battery.name: model.discharge_kw for model in self.batteries}
        sources_kw |= {model.unit.name: model.power_kw for model in self.generators}
        for site in self.system.microgrid:
            # On a feeder it matters at which source power is dumped.
            names = [device.name for device in (*site.battery, *site.generator)]
            for group in filter(None, [[name] for name in names] if site.feeder else [names]):
                dump = DumpModel(self.horizon, cp.sum([sources_kw[name] for name in group]))
                terminal_kw[group[0]] = terminal_kw[group[0]] + dump.injection_kw
                at_node[layout.node_of[site.name]].append(dump)
                self.dumps.append(dump)
        for circuit in layout.circuits:
            terminals_kw = [terminal_kw[name] for name in circuit.terminals]
            if self.horizon.is_conic:
                self.cones.append(ConeNetwork(circuit, self.horizon, terminals_kw, self.size_kw))
            else:
                self.networks.append(NetworkModel(circuit, self.horizon, terminals_kw))
            at_node[circuit.node].append((self.cones or self.networks)[-1])
        return at_node

    def _balance(self, at_node: list[list[DeviceModel]]) -> None:
        layout, nothing_kw = self._layout, cp.Constant(np.zeros(self.horizon.n_slots))
        net_kw = [sum((model.injection_kw for model in local), nothing_kw) for local in at_node]

        def carry(flow_kw: cp.Expression, source: int, sink: int, limit_kw: float) -> None:
            self.constraints += [flow_kw >= -limit_kw, flow_kw <= limit_kw]
            net_kw[source] -= flow_kw
            net_kw[sink] += flow_kw

        for index, node in enumerate(layout.nodes):
            if node.link:
                carry(cp.Variable(self.horizon.n_slots), index, node.parent, node.limit_kw)
        if hub := layout.hub:
            for site in layout.members:
                source, sink = layout.node_of[site.name], layout.node_of[hub.name]
                carry(self.export_kw[site.name], source, sink, site.exchange_kw or 0.0)
            import_kw = cp.sum(list(self.export_kw.values()))
            if layout.circuits and layout.circuits[-1].name == EXCHANGE:
                import_kw += (self.cones or self.networks)[-1].injection_kw
            if hub.exchange_kw:
                self.constraints += [import_kw >= -hub.exchange_kw, import_kw <= hub.exchange_kw]
        self.constraints += [each == 0 for each in net_kw if each is not nothing_kw]

    def update(self, view: View, profiles: Profiles, may_call: bool = True) -> None:
        """Start from the view's devices, and expect `profiles` from its step on."""
        system, horizon, devices = self.system, self.horizon, view.devices
        horizon.move_to(view.step, len(profiles.buy_price))
        in_service = expected_in_service(view) if self._in_service is None else self._in_service
        usable = horizon.means(in_service[:, : len(profiles.buy_price)])
        buy_price, sell_price = horizon.means(np.array([profiles.buy_price, profiles.sell_price]))
        for index, battery in enumerate(self.batteries):
            battery.update(devices.stored_kwh[index], devices.battery_kw[index])
        for index, unit in enumerate(self.generators):
            unit.update(
                devices.generator_kw[index],
                devices.generator_on[index],
                devices.locked_steps[index],
                usable[index],
            )
        for load, demand_kw in zip(self.loads, horizon.means(profiles.load_kw), strict=True):
            load.update(demand_kw, np.maximum(system.cost_of_losing(load.load), buy_price))
        for contract in self.contracts:
            contract.update_calls(view, may_call)
        for plant, power_kw in zip(
            self.renewables, horizon.means(profiles.renewable_kw), strict=True
        ):
            plant.available_kw.set(power_kw)
        fee = usable[-1] * (system.grid.deviation_price(buy_price) if system.grid else 0.0)
        if self.grid:
            closed_kw = view.nomination_kw[24 if self._plans else view.hour :]
            self.grid.update(buy_price, sell_price, fee, usable[-1], closed_kw)
        dump_price = np.maximum(system.spill_cost, fee - sell_price)
        for dump in self.dumps:
            dump.update(dump_price)
        for network in self.networks:
            network.update(np.maximum(system.dearest_loss, buy_price), dump_price)
        if horizon.is_exact:
            self._confine_networks()

    def _confine_networks(self) -> None:
        layout = self._layout
        ranges_kw: dict[str, tuple[Floats | float, Floats | float]] = {
            **{each.name: (-each.max_charge_kw, each.power_kw) for each in layout.batteries},
            **{unit.name: (0.0, unit.max_kw) for unit in layout.generators},
            **{each.load.name: (-each.demand_kw.numbers, 0.0) for each in self.loads},
            **{each.plant.name: (0.0, each.available_kw.numbers) for each in self.renewables},
            **{site.name: (-kw, kw) for site in layout.members if (kw := site.exchange_kw)},
        }
        for circuit, network in zip(layout.circuits, self.networks, strict=True):
            ends_kw = np.zeros((2, len(circuit.terminals), self.horizon.n_slots))
            for index, name in enumerate(circuit.terminals):
                ends_kw[0, index], ends_kw[1, index] = ranges_kw[name]
            network.confine(*ends_kw)

    def correct(self, program: Program, solution: Solution, deter: bool) -> Floats:
        """Cut off a solution where its losses or charges are wrong; return their worth, by slot."""
        tolerance = self.accuracy * self.typical_cost / self.horizon.n_hours
        rates = [each.cut(program, solution, self.price, tolerance) for each in self.networks]
        rates += [each.deter(solution, self.price, tolerance) for each in self.networks if deter]
        return np.asarray(sum(rates) * self.horizon.hours)

    def unserved_kw(self, solution: Solution) -> Floats:
        return self._total_kw(solution, [load.unserved_kw for load in self.loads])

    def unused_kw(self, solution: Solution) -> Floats:
        """Spilled or dumped."""
        spills_kw = [plant.spill_kw for plant in self.renewables]
        return self._total_kw(solution, spills_kw + [dump.dumped_kw for dump in self.dumps])

    def _total_kw(self, solution: Solution, powers_kw: list[cp.Variable]) -> Floats:
        return sum((solution[each] for each in powers_kw), np.zeros(self.horizon.n_slots))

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
        for name, export_kw in self.export_kw.items():
            values[f"{name}.export"] = solution[export_kw]
        if self.grid:
            nominated_kw = solution[self.grid.nomination_kw][self.horizon.hour]
            values["grid.power"] = self.grid.power_kw(solution) - nominated_kw
        return values

    def day_plan(self, solution: Solution, day: int = 0) -> Plan:
        """The nomination, reservations and day calls of one day of a dispatch that plans."""
        hours = slice(24 * day, 24 * (day + 1))
        planned_kw = {each.load.name: each.day_plan_kw(solution) for each in self.contracts}
        return Plan(
            solution[self.grid.nomination_kw][hours] if self.grid else None,
            reserved_kw={name: kw[0][hours] for name, kw in planned_kw.items()},
            day_call_kw={name: kw[1][hours] for name, kw in planned_kw.items()},
        )

    def midnight_plan(self, solution: Solution) -> Plan:
        """The first day's plan, with the calls of its first hour."""
        return replace(self.day_plan(solution), hour_call_kw=self.hour_calls_kw(solution))

    def hour_calls_kw(self, solution: Solution, hour: int = 0) -> dict[str, Floats]:
        return {each.load.name: each.hour_call_kw(solution, hour) for each in self.contracts}


def _typical_price_and_kw(view: View, typical: Profiles) -> tuple[float, float]:
    layout = view.layout
    prices = [
        np.abs(typical.buy_price).mean(),
        *(unit.full_load_cost for unit in layout.generators),
    ]
    curtail_cost = max((load.curtail_cost for load in layout.loads), default=0.0)
    size_kw = typical.load_kw.sum(axis=0).mean() + sum(each.power_kw for each in layout.batteries)
    return float(max(prices) or curtail_cost or view.system.unserved_cost), float(size_kw or 1.0)


def _share(part: Floats, whole: Floats) -> Floats:
    return np.minimum(np.maximum(part, 0.0) / np.maximum(whole, 1e-12), 1.0)
