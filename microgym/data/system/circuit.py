"""A feeder or DC network as numbers: what the simulator and the optimisers both start from.

Quantities are per unit of the nominal voltage and of 1 kW, so that powers stay in kW.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from microgym.data.arrays import Floats, Ints
from microgym.data.system.networks import Network, Tap

# A power flow that leaves these voltages counts as not converged.
LOWEST_PU, HIGHEST_PU = 0.5, 1.5
# Such a step pays this many times the cost of lost load on all that enters or leaves the network.
COLLAPSE_FACTOR = 2.0


@dataclass(frozen=True, eq=False)
class Circuit:
    """The buses, lines and terminals of a feeder or of the DC network."""

    name: str  # of its microgrid, or "exchange"
    node: int  # the microgrid that supplies its losses and pays its charges
    network: Network
    buses: tuple[str, ...]  # the root first, and each bus after one that it is joined to
    ends: Ints  # (lines, 2) buses
    r_pu: Floats  # (lines,)
    x_pu: Floats  # (lines,)
    limit_kva: Floats  # (lines,) infinite where unrated
    terminals: tuple[str, ...]  # the devices or microgrids that inject into it
    p_share: Floats  # (buses, terminals) kW at a bus per kW of a terminal
    q_share: Floats  # (buses, terminals) kvar likewise

    @classmethod
    def of(
        cls, name: str, node: int, network: Network, root: str, taps: Mapping[str, Iterable[Tap]]
    ) -> Self:
        """Number a network's buses from `root`, and place each terminal by its `taps`."""
        buses = reached_from(root, (line.between for line in network.line))
        bus_of = {bus: index for index, bus in enumerate(buses)}
        p_share, q_share = np.zeros((2, len(buses), len(taps)))
        for terminal, own in enumerate(taps.values()):
            for tap in own:
                p_share[bus_of[tap.bus], terminal] += tap.kw
                q_share[bus_of[tap.bus], terminal] += tap.drawn_kvar
        total_kw, pu_per_ohm = p_share.sum(axis=0), 1e3 / (network.voltage_v or 1.0) ** 2
        return cls(
            name,
            node,
            network,
            tuple(buses),
            np.array([[bus_of[end] for end in line.between] for line in network.line]),
            np.array([pu_per_ohm * line.r_ohm for line in network.line]),
            np.array([pu_per_ohm * line.x_ohm for line in network.line]),
            np.array([line.limit_kva or np.inf for line in network.line]),
            tuple(taps),
            p_share / total_kw,
            q_share / total_kw,
        )

    @property
    def min_pu(self) -> float:
        """The lower voltage limit, or the voltage of collapse if it has none."""
        return self.network.min_voltage_pu or LOWEST_PU

    @property
    def max_pu(self) -> float:
        """The upper voltage limit, or the voltage of collapse if it has none."""
        return self.network.max_voltage_pu or HIGHEST_PU

    @property
    def root_pu(self) -> float:
        """The voltage that is held at its root."""
        return self.network.root_voltage_pu

    @property
    def limit_cost(self) -> float:
        """The charge per pu beyond a voltage limit, and hour."""
        return (self.network.voltage_cost or 0.0) * (self.network.voltage_v or 0.0)

    @property
    def drop_cost(self) -> float:
        """The charge per pu below nominal voltage, and hour."""
        return self.network.voltage_drop_cost * (self.network.voltage_v or 0.0)

    @property
    def overload_cost(self) -> float:
        """The charge per kVA beyond a line's rating, and hour."""
        return self.network.overload_cost or 0.0

    def transfer(self) -> Floats:
        """Each line's share of what flows from a bus to the root, as (lines, buses)."""
        n_lines, n_buses = len(self.ends), len(self.buses)
        incidence = np.zeros((n_buses, n_lines))
        incidence[self.ends.T, np.arange(n_lines)] = [[1.0], [-1.0]]
        # Solving for flows beside voltages stays exact where a switch has next to no resistance.
        equations = np.block(
            [
                [incidence[1:], np.zeros((n_buses - 1, n_buses - 1))],
                [np.diag(self.r_pu / self.r_pu.max()), -incidence[1:].T],
            ]
        )
        return np.asarray(
            np.linalg.solve(equations, np.eye(len(equations), n_buses, k=1))[:n_lines], float
        )


def reached_from(root: str, pairs: Iterable[tuple[str, str]]) -> list[str]:
    """All that `pairs` join to `root`, nearest first."""
    neighbours = defaultdict(list)
    for first, second in pairs:
        neighbours[first].append(second)
        neighbours[second].append(first)
    reached, seen = [root], {root}
    for name in reached:
        for other in neighbours[name]:
            if other not in seen:
                seen.add(other)
                reached.append(other)
    return reached
