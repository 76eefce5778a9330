"""Merit-order dispatch of one moment: take the cheapest offers that the links can deliver."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.data.system.devices.generator import Generator
from microgym.data.system.devices.grid import Grid
from microgym.data.system.devices.load import Load
from microgym.envs.view import View

Block = tuple[float, float]  # price per kWh, and kW
_NOTHING_KW = 1e-9
_CURVE_BLOCKS = 6  # into which a quadratic cost is cut


@dataclass(slots=True)
class Offer:
    """Up to `size_kw` more injection at a node, for `price` per kWh."""

    device: str
    node: int  # of the joined layout
    price: float
    size_kw: float
    taken_kw: float = 0.0
    sheds: bool = False  # it is lost load, which no set-point asks for


class Market:
    """Every device starts at its lowest injection, and offers the rest in blocks."""

    def __init__(
        self,
        view: View,
        first: int,
        last: int,
        load_factor: float = 1.0,
        renewable_factor: float = 1.0,
    ) -> None:
        """Enter loads, renewables and the grid, as forecast for steps `first` to `last` ahead."""
        system, self._layout, forecast = view.system, view.layout.joined, view.forecast
        self._entries: dict[str, tuple[int, float, list[Offer]]] = {}
        self.losses_kw: list[tuple[str, float]] = []  # by microgrid
        self._flow_kw: list[float] = []  # from each node to its parent, as last cleared
        n_steps = len(forecast.buy_price[first:last])
        buy = float(forecast.buy_price[first:last].sum()) / n_steps
        sell = float(forecast.sell_price[first:last].sum()) / n_steps
        loads_kw = forecast.load_kw[:, first:last].sum(axis=1) * (load_factor / n_steps)
        plants_kw = forecast.renewable_kw[:, first:last].sum(axis=1) * (renewable_factor / n_steps)
        self.demand_kw: list[float] = loads_kw.tolist()
        self.available_kw: list[float] = plants_kw.tolist()
        for plant, available_kw in zip(self._layout.renewables, self.available_kw, strict=True):
            self.offer(
                plant.name, 0.0, [(plant.maintenance_cost - system.spill_cost, available_kw)]
            )
        hour = (view.step % STEPS_PER_DAY + first) // STEPS_PER_HOUR
        grid = system.grid
        if grid and (view.devices.grid_available or hour - view.hour >= grid.repair_hours):
            nominated_kw = float(view.nomination_kw[hour]) if hour < 24 else None
            self.offer("grid", -grid.export_kw, _grid_blocks(grid, buy, sell, nominated_kw))
        for load, demand_kw in zip(self._layout.loads, self.demand_kw, strict=True):
            least_kw, most_kw, price = _curtailable(view, load, demand_kw, hour)
            blocks = _curve(price, load.curtail_cost_quadratic, least_kw, most_kw)
            self.offer(load.name, least_kw - demand_kw, blocks)
            node, _, offers = self._entries[load.name]
            lost_price = max(system.cost_of_losing(load), buy) * 1.001
            offers.append(Offer(load.name, node, lost_price, demand_kw - most_kw, sheds=True))

    def offer(self, device: str, lowest_kw: float, blocks: Iterable[Block]) -> None:
        """Enter a device, in place of any earlier entry of it."""
        node = self._layout.node_of.get(device, 0)
        offers = [Offer(device, node, price, size_kw) for price, size_kw in blocks if size_kw > 0]
        self._entries[device] = node, lowest_kw, offers

    def offer_generator(
        self,
        unit: Generator,
        low_kw: float,
        high_kw: float,
        extra_price: float = 0.0,
        extra_from_kw: float = 0.0,
    ) -> None:
        """Enter a generator, with `extra_price` added to what it gives above `extra_from_kw`."""
        edge_kw, quadratic = min(max(extra_from_kw, low_kw), high_kw), unit.fuel_cost_quadratic
        blocks = _curve(unit.energy_cost, quadratic, low_kw, edge_kw)
        blocks += _curve(unit.energy_cost + extra_price, quadratic, edge_kw, high_kw)
        self.offer(unit.name, low_kw, blocks)

    def offers(self) -> list[Offer]:
        """All offers, in the order in which their devices were entered."""
        return [offer for _, _, own in self._entries.values() for offer in own]

    def lowest_kw(self, device: str) -> float:
        """A device's injection before any of its offers is taken."""
        return self._entries[device][1] if device in self._entries else 0.0

    def clear(self, adders: Sequence[float] | None = None) -> list[Offer]:
        """Cover every shortage, cheapest first. Returns all offers in that order.

        `adders`, in the order of `offers()`, count as part of their prices.
        """
        nodes = self._layout.nodes
        flow_kw, stuck_kw = [0.0] * len(nodes), [0.0] * len(nodes)
        self._flow_kw = flow_kw
        for node, lowest_kw, _ in self._entries.values():
            stuck_kw[node] += lowest_kw
        for name, losses_kw in self.losses_kw:
            stuck_kw[self._layout.node_of[name]] -= losses_kw
        limit_kw = [node.limit_kw for node in nodes]
        for index in reversed(range(len(nodes))):
            flow_kw[index] = min(max(stuck_kw[index], -limit_kw[index]), limit_kw[index])
            stuck_kw[index] -= flow_kw[index]
            stuck_kw[nodes[index].parent] += flow_kw[index]  # a root has no flow

        def deliver(index: int, size_kw: float) -> float:
            local_kw = min(size_kw, max(-stuck_kw[index], 0.0))
            stuck_kw[index] += local_kw
            onward_kw = min(size_kw - local_kw, limit_kw[index] - flow_kw[index])
            if onward_kw <= _NOTHING_KW:
                return local_kw
            onward_kw = deliver(nodes[index].parent, onward_kw)
            flow_kw[index] += onward_kw
            return local_kw + onward_kw

        offers = self.offers()
        if adders is None:
            offers.sort(key=lambda offer: offer.price)
        else:
            prices = [offer.price + adder for offer, adder in zip(offers, adders, strict=True)]
            offers = [offers[at] for at in sorted(range(len(offers)), key=prices.__getitem__)]
        short_kw = -sum(kw for kw in stuck_kw if kw < 0)
        for offer in offers:
            offer.taken_kw = deliver(offer.node, offer.size_kw) if short_kw > _NOTHING_KW else 0.0
            short_kw -= offer.taken_kw
        return offers

    def zones(self) -> list[int]:
        """For each node, the first that it reaches without a full link, as last cleared."""
        zones: list[int] = []
        for index, node in enumerate(self._layout.nodes):
            is_joined = abs(self._flow_kw[index]) < node.limit_kw - _NOTHING_KW
            zones.append(zones[node.parent] if is_joined else index)
        return zones

    def injections_kw(self, with_shedding: bool = False) -> dict[str, float]:
        """Each device's injection, as last cleared."""
        power_kw = defaultdict(float, {name: entry[1] for name, entry in self._entries.items()})
        for offer in self.offers():
            power_kw[offer.device] += offer.taken_kw * (with_shedding or not offer.sheds)
        return power_kw


def _curtailable(view: View, load: Load, demand_kw: float, hour: int) -> tuple[float, float, float]:
    """What is called already, the most that can be curtailed, and the price of the rest."""
    most_kw = load.max_curtail_share * demand_kw
    if not load.contract:
        return 0.0, most_kw, load.curtail_cost
    if hour >= 24:
        return 0.0, 0.0, 0.0
    index = view.layout.contracted.index(load)
    most_kw = min(most_kw, view.calls.reserved_kw[index, hour])
    called_kw = view.calls.day_call_kw[index, hour]
    called_kw += view.calls.hour_call_kw[index, view.step % STEPS_PER_HOUR] * (hour == view.hour)
    price = load.curtail_cost + load.contract.cost_now(hour)
    return min(called_kw, most_kw), most_kw, price


def _curve(linear: float, quadratic: float, low_kw: float, high_kw: float) -> list[Block]:
    n_blocks = _CURVE_BLOCKS if quadratic and high_kw > low_kw else 1
    size_kw = (high_kw - low_kw) / n_blocks
    return [
        (linear + 2 * quadratic * (low_kw + (k + 0.5) * size_kw), size_kw) for k in range(n_blocks)
    ]


def _grid_blocks(grid: Grid, buy: float, sell: float, nominated_kw: float | None) -> list[Block]:
    if nominated_kw is None or not grid.charges_deviation:
        return [(sell, grid.export_kw), (buy, grid.import_kw)]
    fee = grid.deviation_price(buy)
    return [
        ((sell if high <= 0 else buy) + (-fee if high <= nominated_kw else fee), high - low)
        for low, high in pairwise(sorted([-grid.export_kw, 0.0, nominated_kw, grid.import_kw]))
    ]
