"""Merit-order dispatch of one moment: take the cheapest offers that the links can deliver."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.data.devices import Generator, Grid
from microgym.envs.view import View

Block = tuple[float, float]  # price per kWh, and kW
_NOTHING_KW = 1e-9
_CURVE_BLOCKS = 6  # into which a quadratic cost is cut


@dataclass(slots=True)
class Offer:
    """Up to `size_kw` more injection at a node, for `price` per kWh."""

    owner: str
    node: int
    price: float
    size_kw: float
    taken_kw: float = 0.0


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
        system, self._layout, forecast = view.system, view.layout, view.forecast
        self._entries: dict[str, tuple[int, float, list[Offer]]] = {}
        n_steps = len(forecast.buy_price[first:last])
        buy = float(forecast.buy_price[first:last].sum()) / n_steps
        sell = float(forecast.sell_price[first:last].sum()) / n_steps
        loads_kw = forecast.load_kw[:, first:last].sum(axis=1) * (load_factor / n_steps)
        plants_kw = forecast.renewable_kw[:, first:last].sum(axis=1) * (renewable_factor / n_steps)
        self.demand_kw: list[float] = loads_kw.tolist()
        self.available_kw: list[float] = plants_kw.tolist()
        for plant, available_kw in zip(self._layout.renewables, self.available_kw, strict=True):
            self.offer(plant.name, 0.0, [(-system.spill_cost, available_kw)])
        if system.grid:
            hour = (view.step % STEPS_PER_DAY + first) // STEPS_PER_HOUR
            nominated_kw = float(view.nomination_kw[hour]) if hour < 24 else None
            self.offer(
                "grid", -system.grid.export_kw, _grid_blocks(system.grid, buy, sell, nominated_kw)
            )
        for load, demand_kw in zip(self._layout.loads, self.demand_kw, strict=True):
            most_kw = load.max_curtail_share * demand_kw
            blocks = _curve(load.curtail_cost, load.curtail_cost_quadratic, 0.0, most_kw)
            self.offer(load.name, -demand_kw, blocks)
            self.offer(
                f"{load.name}.unserved", 0.0, [(max(system.unserved_cost, buy) * 1.001, demand_kw)]
            )

    def offer(self, owner: str, lowest_kw: float, blocks: Iterable[Block]) -> None:
        """Enter a device, in place of any earlier entry of it."""
        node = self._layout.node_of.get(owner.partition(".")[0], 0)
        offers = [Offer(owner, node, price, size_kw) for price, size_kw in blocks if size_kw > 0]
        self._entries[owner] = node, lowest_kw, offers

    def offer_generator(
        self, unit: Generator, low_kw: float, high_kw: float, extra_price: float = 0.0
    ) -> None:
        price = unit.energy_cost + extra_price
        self.offer(unit.name, low_kw, _curve(price, unit.fuel_cost_quadratic, low_kw, high_kw))

    def clear(self) -> list[Offer]:
        """Cover every shortage, cheapest first. Returns all offers in that order."""
        nodes = self._layout.nodes
        flow_kw, stuck_kw = [0.0] * len(nodes), [0.0] * len(nodes)
        for node, lowest_kw, _ in self._entries.values():
            stuck_kw[node] += lowest_kw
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

        offers = [offer for _, _, own in self._entries.values() for offer in own]
        offers.sort(key=lambda offer: offer.price)
        for offer in offers:
            offer.taken_kw = deliver(offer.node, offer.size_kw)
        return offers

    def cost_per_hour(self) -> float:
        """Clear, and give the cost of all that was taken above the lowest injections."""
        return sum(offer.price * offer.taken_kw for offer in self.clear())

    def injections_kw(self) -> dict[str, float]:
        """Clear, and give each device's injection."""
        power_kw = defaultdict(float, {owner: entry[1] for owner, entry in self._entries.items()})
        for offer in self.clear():
            power_kw[offer.owner] += offer.taken_kw
        return power_kw


def _curve(linear: float, quadratic: float, low_kw: float, high_kw: float) -> list[Block]:
    n_blocks = _CURVE_BLOCKS if quadratic else 1
    size_kw = (high_kw - low_kw) / n_blocks
    return [
        (linear + 2 * quadratic * (low_kw + (k + 0.5) * size_kw), size_kw) for k in range(n_blocks)
    ]


def _grid_blocks(grid: Grid, buy: float, sell: float, nominated_kw: float | None) -> list[Block]:
    if nominated_kw is None or not grid.deviation_fee:
        return [(sell, grid.export_kw), (buy, grid.import_kw)]
    fee = grid.deviation_fee
    return [
        ((sell if high <= 0 else buy) + (-fee if high <= nominated_kw else fee), high - low)
        for low, high in pairwise(sorted([-grid.export_kw, 0.0, nominated_kw, grid.import_kw]))
    ]
