"""The whole system as one dispatch problem with unit commitment."""

from dataclasses import replace
from typing import TypeVar

import cvxpy as cp
import numpy as np

from microgym.baselines.model.cone_network import ConeNetwork
from microgym.baselines.model.devices.base import Context, DeviceModel, Expected, PartModel, kinds
from microgym.baselines.model.devices.grid import GridModel
from microgym.baselines.model.horizon import Horizon
from microgym.baselines.model.meters import Meters
from microgym.baselines.model.network import EVERY_SLOT, NetworkModel
from microgym.baselines.model.outages import expected_in_service
from microgym.baselines.solver.form import Input, Solution
from microgym.baselines.solver.program import Program
from microgym.data.arrays import Floats
from microgym.data.clock import STEPS_PER_HOUR
from microgym.data.errors import InputError
from microgym.data.system.devices.base import Regulating, Role
from microgym.data.system.networks import EXCHANGE
from microgym.data.system.schema import components
from microgym.data.uncertainty.traces import Trace
from microgym.envs.plan import Plan, join_plans
from microgym.envs.view import Profiles, View, for_planning

_Model = TypeVar("_Model", bound=DeviceModel)
_TIE_PRICE = 1e-3  # of the typical price: far under any real cost, and over the solver's rounding


class DumpModel(PartModel):
    """Generation that finds no use. With unserved load, it keeps every problem feasible."""

    def __init__(self, horizon: Horizon, generated_kw: cp.Expression) -> None:
        super().__init__(horizon)
        self.dumped_kw, self._price = self._power(generated_kw), Input(horizon.n_slots)
        self.injection_kw, self.wasted_kw = -self.dumped_kw, [self.dumped_kw]
        self.cost += self._price @ self.dumped_kw

    def update(self, price: Floats) -> None:
        """Set the price per kWh of dumping in each slot."""
        self._price.set(price * self.horizon.hours)


class Dispatch:
    """Least cost over a horizon, for given profiles."""

    def __init__(
        self,
        view: View,
        horizon: Horizon,
        typical: Profiles,
        accuracy: float,
        plans: bool = False,
        trace: Trace | None = None,
        trade: PartModel | None = None,
        trade_node: int = 0,
        n_meter_errors: int = 1,
    ) -> None:
        """`typical` only sizes tangents and tolerances; `update` gives what to solve for. Tangents
        may understate a cost by about the share `accuracy` of its typical size.

        If it `plans`, it starts at midnight, and the nomination and reservations are decisions.
        The episode's `trace` is for hindsight alone.
        `trade` joins the microgrid at `trade_node` to others that are not in the view.
        """
        system, layout = view.system, view.layout
        self.system, self.horizon, self._layout = system, horizon, layout
        self._in_service = trace.in_service.T if trace else None
        self.accuracy, (self.price, self.size_kw) = accuracy, _typical_price_and_kw(view, typical)
        self.cheapest_loss = min(
            map(system.cost_of_losing, layout.loads), default=system.unserved_cost
        )
        # The order of the horizon's cost, against which solver tolerances are set.
        self.typical_cost = self.price * self.size_kw * horizon.n_hours
        n_devices = sum(isinstance(device, Regulating) for device in layout.devices)
        horizon.tolerance = accuracy * self.price * self.size_kw / max(n_devices, 1)
        context = Context(system, horizon, typical, plans, trace)
        self.models: list[DeviceModel] = [
            part.build(device, index, context)
            for kind, part in kinds().items()
            for index, device in enumerate(components(system, kind))
        ]
        self.grid = next(iter(self.of(GridModel)), None)
        self.export_kw = {site.name: cp.Variable(horizon.n_slots) for site in layout.members}
        self.networks: list[NetworkModel] = []
        self.cones: list[ConeNetwork] = []  # on a conic horizon, in place of `networks`
        self.dumps: list[DumpModel] = []

        self.at_node = at_node = self._models_by_node()
        at_node[trade_node] += [trade] if trade else []
        every = [model for local in at_node for model in local]
        self.cost = cp.sum([model.cost for model in every])
        self.constraints = [constraint for model in every for constraint in model.constraints]
        self.squares = [square for model in every for square in model.squares]
        self.curves = [curve for model in every for curve in model.curves]
        self.holds = horizon.choices + [hold for model in every for hold in model.holds]
        self.meters: Meters | None = None
        drawn_kw = self._balance(at_node)
        if self.grid and self.grid.grid.has_meters:
            drawn_kw[0] += self.grid.injection_kw
            self.meters = Meters(horizon, drawn_kw[: len(layout.on_grid)], n_meter_errors)
            self.cost += self.meters.cost
            self.constraints += self.meters.constraints
        # A day plan's cost is reported, and a cone solver takes the middle of equal plans.
        if not (plans or horizon.is_conic):
            self._break_ties(every)

    def _break_ties(self, models: list[PartModel]) -> None:
        """Among plans of equal cost, prefer the one that trades and spills last, and charges first.

        Storage then acts first, and a forecast error later on finds room in it, or costs nothing.
        """
        horizon, prices = self.horizon, Input(self.horizon.n_slots)
        hours_ahead = horizon.middle_step / STEPS_PER_HOUR
        prices.set(_TIE_PRICE * self.price * horizon.hours / (1 + hours_ahead))
        powers_kw = [kw for each in models for kw in (*each.wasted_kw, *each.traded_kw)]
        self.cost += prices @ cp.sum(powers_kw) if powers_kw else 0.0
        if waiting_kwh := [kwh for each in models for kwh in each.waiting_kwh]:
            waiting_prices = Input(horizon.n_slots)
            waiting_prices.set(2 * _TIE_PRICE * self.price * horizon.hours)
            self.cost += waiting_prices @ cp.sum(waiting_kwh)

    def news(self, view: View) -> list[object]:
        """That of each model."""
        return [model.news(view) for model in self.models]

    def of(self, kind: type[_Model]) -> list[_Model]:
        """The models of one class, in the order of their devices."""
        return [model for model in self.models if isinstance(model, kind)]

    def _models_by_node(self) -> list[list[PartModel]]:
        """The devices, and with them the dumps and networks that this makes."""
        layout = self._layout
        at_node: list[list[PartModel]] = [[] for _ in layout.nodes]
        terminal_kw: dict[str, cp.Expression] = dict(self.export_kw)
        for model in self.models:
            at_node[layout.node_of.get(model.name, 0)].append(model)
            terminal_kw[model.name] = model.injection_kw
        sources_kw = {e.name: e.source_kw for e in self.models if e.source_kw is not None}
        if self._in_service is not None:  # a plan may dump stored energy, but no schedule can
            stores = {each.name for each in layout.devices if each.role == Role.STORAGE}
            sources_kw = {name: kw for name, kw in sources_kw.items() if name not in stores}
        for site in self.system.microgrid:
            # On a feeder it matters at which source power is dumped.
            names = [device.name for device in site.devices if device.name in sources_kw]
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

    def _balance(self, at_node: list[list[PartModel]]) -> list[cp.Expression]:
        """Returns what each node draws through its links."""
        layout, nothing_kw = self._layout, cp.Constant(np.zeros(self.horizon.n_slots))
        net_kw = [sum((model.injection_kw for model in local), nothing_kw) for local in at_node]

        def carry(flow_kw: cp.Expression, source: int, sink: int, limit_kw: float) -> None:
            self.constraints += [flow_kw >= -limit_kw, flow_kw <= limit_kw]
            net_kw[source] -= flow_kw
            net_kw[sink] += flow_kw

        drawn_kw: list[cp.Expression] = [nothing_kw] * len(at_node)
        for index, node in enumerate(layout.nodes):
            if node.link:
                carry(
                    flow_kw := cp.Variable(self.horizon.n_slots), index, node.parent, node.limit_kw
                )
                drawn_kw[index] -= flow_kw
                drawn_kw[node.parent] += flow_kw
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
        return drawn_kw

    def update(self, view: View, profiles: Profiles, may_call: bool = True) -> None:
        """Start from the view's devices, and expect `profiles` from its step on."""
        system, horizon = self.system, self.horizon
        horizon.move_to(view.step, len(profiles.buy_price))
        in_service = expected_in_service(view) if self._in_service is None else self._in_service
        usable = horizon.means(in_service[:, : len(profiles.buy_price)])
        means = Profiles(*map(horizon.means, vars(profiles).values()))
        buy_price, least_price = means.buy_price, np.minimum(means.sell_price, means.buy_price)
        means = for_planning(means, system) if self._in_service is None else means
        fee = usable[-1] * (system.grid.deviation_price(buy_price) if system.grid else 0.0)
        for model in self.models:
            model.update(view, Expected(means, usable, fee, may_call))
        if self.meters:
            if (spread := means.buy_price - means.sell_price).min() < 0:
                raise InputError(
                    'with meter = "microgrid" there is no bound on a day when exports pay more '
                    "than imports cost; give a selling price that is never the higher one"
                )
            self.meters.update(spread * usable[-1])
        dump_price = np.maximum(system.spill_cost, fee - least_price)
        for dump in self.dumps:
            dump.update(dump_price)
        for network in self.networks:
            network.update(np.maximum(system.dearest_loss, buy_price), dump_price)
        if horizon.is_exact:
            self._confine()

    def _confine(self) -> None:
        """Tell the networks and the grid what the devices can give and take."""
        layout = self._layout
        ranges_kw = {
            model.name: model.range_kw() for model in self.models if model is not self.grid
        }
        given_kw, taken_kw = (
            sum(way * own[way > 0] for own in ranges_kw.values()) for way in (1, -1)
        )
        ranges_kw |= {site.name: (-kw, kw) for site in layout.members if (kw := site.exchange_kw)}
        for circuit, network in zip(layout.circuits, self.networks, strict=True):
            ends_kw = np.zeros((2, len(circuit.terminals), self.horizon.n_slots))
            for index, name in enumerate(circuit.terminals):
                ends_kw[0, index], ends_kw[1, index] = ranges_kw[name]
            taken_kw = taken_kw + network.confine(*ends_kw)
        if self.grid:
            self.grid.confine(taken_kw, given_kw)

    def correct(
        self, program: Program, solution: Solution, deter: bool, slots: slice = EVERY_SLOT
    ) -> Floats:
        """Cut off a solution where its losses or charges are wrong; return their cost, by slot."""
        terms = self.price, self.accuracy * self.typical_cost / self.horizon.n_hours, slots
        rates = [each.cut(program, solution, *terms) for each in self.networks]
        for each in self.networks if deter else ():
            rates += [
                each.deter(solution, *terms),
                each.hold_voltage(program, solution, *terms[1:]),
            ]
        return np.asarray(sum(rates) * self.horizon.hours)

    def unserved_kw(self, solution: Solution) -> Floats:
        """The load that is lost in each slot."""
        return self._total_kw(solution, [kw for model in self.models for kw in model.shed_kw])

    def unused_kw(self, solution: Solution) -> Floats:
        """The power that is spilled or dumped in each slot."""
        models = (*self.models, *self.dumps)
        return self._total_kw(solution, [kw for model in models for kw in model.wasted_kw])

    def _total_kw(self, solution: Solution, powers_kw: list[cp.Variable]) -> Floats:
        return sum((solution[each] for each in powers_kw), np.zeros(self.horizon.n_slots))

    def setpoints(self, solution: Solution) -> dict[str, Floats]:
        """Each slot's set-points, by the names and in the units that `encode` takes."""
        values = {f"{name}.export": solution[kw] for name, kw in self.export_kw.items()}
        for model in self.models:
            values |= {f"{model.name}.{e}": kw for e, kw in model.setpoints(solution).items()}
        return values

    def day_plan(self, solution: Solution, day: int = 0) -> Plan:
        """The nomination, reservations and day calls of one day of a dispatch that plans."""
        return join_plans(model.day_plan(solution, day) for model in self.models)

    def midnight_plan(self, solution: Solution) -> Plan:
        """The first day's plan, with the calls of its first hour."""
        return replace(self.day_plan(solution), hour_call_kw=self.hour_calls_kw(solution))

    def hour_calls_kw(self, solution: Solution, hour: int = 0) -> dict[str, Floats]:
        """What is called with an hour's notice in one hour of the horizon, by load."""
        return {
            n: kw for each in self.models for n, kw in each.hour_calls_kw(solution, hour).items()
        }


def _typical_price_and_kw(view: View, typical: Profiles) -> tuple[float, float]:
    layout = view.layout
    prices = [
        np.abs(typical.buy_price).mean(),
        *(unit.full_load_cost for unit in layout.generators),
    ]
    curtail_cost = max((load.curtail_cost for load in layout.loads), default=0.0)
    storage_kw = sum(each.size_kw for each in layout.devices if each.role == Role.STORAGE)
    size_kw = typical.load_kw.sum(axis=0).mean() + storage_kw
    return float(max(prices) or curtail_cost or view.system.unserved_cost), float(size_kw or 1.0)
