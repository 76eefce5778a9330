"""Clear a merit order over networks: carry their losses, and move away from their charges."""

import numpy as np

from microgym.baselines.model.branch_flow import BranchFlow
from microgym.baselines.rule.merit import Market, Offer
from microgym.data.arrays import Floats
from microgym.data.system.devices import KINDS
from microgym.data.system.layout import Layout
from microgym.data.system.networks import EXCHANGE

# Shares of the networks' marginal costs that are added to the offers. Those of a broken limit are
# far higher than any price, so the first few shares are small.
_SHARES = {False: (0.0, 0.5, 1.0), True: (0.0, 1 / 512, 1 / 128, 1 / 32, 1 / 8, 1.0)}
_BLENDS = np.linspace(0, 1, 9)  # of two neighbouring dispatches
_MOST_ROUNDS = 3
_COLLAPSE_PRICE = 1e6  # per kWh: any dispatch that the network can carry is better


class Redispatch:
    """Tries the merit order under ever more of the networks' marginal costs, and keeps the best."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._flows = [BranchFlow(circuit) for circuit in layout.circuits]
        devices = sorted(layout.devices, key=lambda device: KINDS.index(type(device)))
        names = ["grid", *(device.name for device in devices)]
        self._place = {name: place for place, name in enumerate(names)}
        roots = [0, *map(layout.root_of, names[1:])]
        # For each circuit (devices, terminals): what a device's injection adds to a terminal's.
        self._reach = [
            np.equal.outer(roots, list(map(layout.root_of, circuit.terminals))).astype(float)
            if circuit.name == EXCHANGE
            else np.equal.outer(names, circuit.terminals).astype(float)
            for circuit in layout.circuits
        ]

    def clear(self, market: Market) -> float:
        """Set what is taken of each offer, and return the cost per hour of that."""
        offers = market.offers()
        if not (self._flows and offers):
            return sum(offer.price * offer.taken_kw for offer in market.clear())
        prices = np.array([offer.price for offer in offers])
        owners = np.eye(len(self._place))[[self._place[each.device] for each in offers]]
        lowest_kw = np.array([market.lowest_kw(name) for name in self._place])

        def taken_kw(adders: Floats, losses_kw: Floats) -> Floats:
            market.losses_kw = [
                (self._layout.nodes[circuit.node].name, float(kw))
                for circuit, kw in zip(self._layout.circuits, losses_kw, strict=True)
            ]
            market.clear((owners @ adders).tolist())
            return np.array([offer.taken_kw for offer in offers])

        adders, losses_kw = np.zeros(len(self._place)), np.zeros(len(self._flows))
        best_kw = taken_kw(adders, losses_kw)
        price = max(_marginal_price(offers), 0.0)
        best_cost = np.inf
        for round_ in range(_MOST_ROUNDS):
            losses_kw, slopes, is_broken = self._slopes(lowest_kw + best_kw @ owners, price)
            if round_ and not is_broken:
                break
            tried = np.array([adders + share * slopes for share in _SHARES[is_broken]])
            ends_kw = np.array([taken_kw(each, losses_kw) for each in tried])
            blends_kw = ends_kw[:-1, None] + _BLENDS[:, None] * np.diff(ends_kw, axis=0)[:, None]
            blends_kw = blends_kw.reshape(-1, len(offers))
            new_losses_kw, charges = self._judge(lowest_kw + blends_kw @ owners)
            costs = blends_kw @ prices + price * (new_losses_kw - losses_kw).sum(axis=1) + charges
            if costs[best := int(costs.argmin())] >= best_cost:
                break
            pair, blend = best // len(_BLENDS), _BLENDS[best % len(_BLENDS)]
            first_kw, second_kw = (taken_kw(each, new_losses_kw[best]) for each in tried[pair:][:2])
            best_kw, best_cost = first_kw + blend * (second_kw - first_kw), float(costs[best])
            adders = tried[pair] + blend * (tried[pair + 1] - tried[pair])
            carried = market.losses_kw
        market.losses_kw = carried
        for offer, kw in zip(offers, best_kw.tolist(), strict=True):
            offer.taken_kw = kw
        return best_cost

    def _slopes(self, injection_kw: Floats, price: float) -> tuple[Floats, Floats, bool]:
        """Each circuit's losses, each device's marginal cost, and whether a limit is broken."""
        losses_kw, slopes, is_broken = [], np.zeros(len(injection_kw)), False
        for model, reach in zip(self._flows, self._reach, strict=True):
            flow = model.solve((injection_kw @ reach)[None])
            planes = model.planes(flow)
            losses_kw.append(flow.losses_kw[0])
            slopes += reach @ (price * planes.losses_slope[0] + planes.charge_slope[0])
            for_drop = model.circuit.drop_cost * max(1 - flow.voltage_pu.min(), 0.0)
            is_broken |= bool(planes.charge[0] > for_drop + 1e-9)
        return np.array(losses_kw), slopes, is_broken

    def _judge(self, injections_kw: Floats) -> tuple[Floats, Floats]:
        """For each of several dispatches: the losses by circuit, and the charges."""
        losses_kw, charges = [], np.zeros(len(injections_kw))
        for model, reach in zip(self._flows, self._reach, strict=True):
            asked_kw = injections_kw @ reach
            flow = model.solve(asked_kw)
            losses_kw.append(flow.losses_kw)
            charges += model.charge(flow)[0] + _COLLAPSE_PRICE * ~flow.is_feasible * np.abs(
                asked_kw
            ).sum(axis=1)
        return np.array(losses_kw).T, charges


def _marginal_price(offers: list[Offer]) -> float:
    return max((offer.price for offer in offers if offer.taken_kw > 1e-9), default=0.0)
