"""The ways between microgrids, over links and the exchange alike."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from microgym.data.arrays import Floats
from microgym.data.system.layout import Layout
from microgym.data.system.networks import EXCHANGE


class Routes:
    """Trees without losses. The exchange is a node of its own, and the grid is at node 0."""

    def __init__(self, layout: Layout) -> None:
        self.nodes, self.place = layout.joined.nodes, layout.joined.node_of
        self._members = layout.members
        self._network = next((each for each in layout.circuits if each.name == EXCHANGE), None)
        # A hub without a limit can still carry no more than all members together.
        most_kw = sum(site.exchange_kw or 0.0 for site in layout.members)
        self.limit_kw = np.array(  # (nodes,) towards the parent
            [most_kw if node.limit_kw == math.inf else node.limit_kw for node in self.nodes]
        )
        # (nodes, nodes) 1 where the column's node is the row's, or lies beyond it
        self.beyond = np.eye(len(self.nodes))
        for index, node in reversed(list(enumerate(self.nodes))):
            if node.parent >= 0:
                self.beyond[node.parent] += self.beyond[index]

    def reach_kw(self, name: str) -> float:
        """The most that a microgrid can trade with its neighbours."""
        at = self.place[name]
        children = [node.parent == at for node in self.nodes]
        return float(self.limit_kw[at] + self.limit_kw[children].sum())

    def to_grid_kw(self, name: str) -> float:
        """The most that can pass between a microgrid and node 0."""
        on_way = self.beyond[:, self.place[name]] > 0
        return float(self.limit_kw[1:][on_way[1:]].min(initial=math.inf)) if on_way[0] else 0.0

    def network_limits(self, names: Sequence[str]) -> tuple[Floats, Floats]:
        """A matrix on what these microgrids sell, and the most that each of its rows may reach.

        They are the DC network's voltage limits and line ratings, linear in the sales.
        """
        if (circuit := self._network) is None:
            return np.empty((0, len(names))), np.empty(0)
        export_kw = np.array([list(self.exports({name: 1.0}).values()) for name in names]).T
        transfer = circuit.transfer()
        flow_kw = transfer @ circuit.p_share @ export_kw
        rise_pu = (transfer.T @ (circuit.r_pu[:, None] * flow_kw))[1:]
        # A current is its power over its voltage, which is taken to be at the limit.
        most_up, most_down = (
            abs(pu - circuit.root_pu) * pu for pu in (circuit.max_pu, circuit.min_pu)
        )
        is_rated = np.isfinite(circuit.limit_kva)
        loading = flow_kw[is_rated] / circuit.limit_kva[is_rated, None]
        scale_kw = self.limit_kw.max()  # rows in kW, like the problem's others
        matrix = np.vstack([rise_pu, -rise_pu, loading, -loading])
        most = np.repeat([most_up, most_down, 1.0], [len(rise_pu), len(rise_pu), 2 * len(loading)])
        return scale_kw * matrix, scale_kw * most

    def exports(self, sold_kw: Mapping[str, float]) -> dict[str, float]:
        """The `.export` set-points that carry what each microgrid sells. Roots take the rest."""
        injection_kw: Floats = np.zeros(len(self.nodes))
        injection_kw[[self.place[name] for name in sold_kw]] = list(sold_kw.values())
        flow_kw, setpoints = self.beyond @ injection_kw, {}
        for site in self._members:
            at, exchange = self.place[site.name], self.place[EXCHANGE]
            is_beyond = self.nodes[at].parent == exchange
            setpoints[f"{site.name}.export"] = flow_kw[at] if is_beyond else -flow_kw[exchange]
        return setpoints
