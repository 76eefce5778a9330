"""A resistive network, factored so that a solve takes time in proportion to its lines.

Buses are removed one at a time, the least connected first, by the star-mesh transform. It takes
no difference of conductances, so it stays exact where a switch has next to no resistance.
"""

import heapq
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Self


@dataclass
class Elimination:
    """An edge leads from a bus to a neighbour that it still had when it was removed."""

    # (the share of the bus's current that takes it, bus, neighbour), in the order of removal.
    edges: list[tuple[float, int, int]] = field(default_factory=list)
    # By bus: that of its edges in parallel.
    resistance_of: dict[int, float] = field(default_factory=dict)
    # (share, edge, back, onward): this share of an edge's current in truth passes through a bus
    # removed before, against its edge `back` and along its edge `onward`. Latest first.
    triangles: list[tuple[float, int, int, int]] = field(default_factory=list)
    # For each line: its edge, and its signed share of that edge's current.
    lines: list[tuple[int, float]] = field(default_factory=list)

    @classmethod
    def of(cls, root: int, ends: Sequence[Sequence[int]], resistances: Sequence[float]) -> Self:
        """The root is never removed."""
        joined: dict[int, dict[int, float]] = defaultdict(dict)
        for (first, second), resistance in zip(ends, resistances, strict=True):
            joined[first][second] = joined[second][first] = 1 / resistance
        own, meshes = cls(), []
        edge_of: dict[tuple[int, int], tuple[int, float]] = {}  # its number and conductance
        waiting = sorted((len(others), bus) for bus, others in joined.items())
        while waiting:
            n_others, bus = heapq.heappop(waiting)
            if bus == root or bus not in joined or n_others != len(joined[bus]):
                continue
            star = joined.pop(bus)
            own.resistance_of[bus] = resistance = 1 / sum(star.values())
            for first, second in combinations(star, 2):
                added = star[first] * resistance * star[second]
                joined[first][second] = joined[second][first] = joined[first].get(second, 0) + added
                meshes.append((bus, first, second, added))
            for other, conductance in star.items():
                edge_of[bus, other] = len(own.edges), conductance
                own.edges.append((conductance * resistance, bus, other))
                del joined[other][bus]
                heapq.heappush(waiting, (len(joined[other]), other))

        def part(first: int, second: int, conductance: float) -> tuple[int, float]:
            is_along = (first, second) in edge_of
            edge, whole = edge_of[(first, second) if is_along else (second, first)]
            return edge, conductance / whole * (1 if is_along else -1)

        for bus, first, second, added in reversed(meshes):
            edge, share = part(first, second, added)
            own.triangles.append((share, edge, edge_of[bus, first][0], edge_of[bus, second][0]))
        for (first, second), resistance in zip(ends, resistances, strict=True):
            own.lines.append(part(first, second, 1 / resistance))
        return own
