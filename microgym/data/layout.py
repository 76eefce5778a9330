"""A system's devices in flat lists, and its microgrids as trees."""

from collections import deque
from dataclasses import dataclass
from typing import Self

from microgym.data.devices import Battery, Generator, Load, Renewable
from microgym.data.schema import Link, System


@dataclass(frozen=True)
class Node:
    """A microgrid's place in its tree."""

    name: str
    parent: int  # -1 at a root
    root: int
    link: Link | None  # to the parent

    @property
    def limit_kw(self) -> float:
        return self.link.limit_kw if self.link else 0.0


@dataclass(frozen=True)
class Layout:
    """Devices keep the file's order. A node comes after its parent; the grid is at node 0."""

    nodes: tuple[Node, ...]
    node_of: dict[str, int]  # by the name of a microgrid or device
    loads: tuple[Load, ...]
    renewables: tuple[Renewable, ...]
    batteries: tuple[Battery, ...]
    generators: tuple[Generator, ...]

    @classmethod
    def of(cls, system: System) -> Self:
        nodes = _grow_trees(system)
        node_of = {node.name: index for index, node in enumerate(nodes)}
        for site in system.microgrid:
            for device in (*site.load, *site.renewable, *site.battery, *site.generator):
                node_of[device.name] = node_of[site.name]
        return cls(
            nodes,
            node_of,
            tuple(device for site in system.microgrid for device in site.load),
            tuple(device for site in system.microgrid for device in site.renewable),
            tuple(device for site in system.microgrid for device in site.battery),
            tuple(device for site in system.microgrid for device in site.generator),
        )


def _grow_trees(system: System) -> tuple[Node, ...]:
    neighbours: dict[str, list[tuple[str, Link]]] = {site.name: [] for site in system.microgrid}
    for link in system.link:
        first, second = link.between
        neighbours[first].append((second, link))
        neighbours[second].append((first, link))
    nodes: dict[str, Node] = {}
    for start in [system.grid.at, *neighbours] if system.grid else neighbours:
        waiting = deque([Node(start, -1, len(nodes), None)])
        while waiting:
            node = waiting.popleft()
            if node.name not in nodes:
                index = len(nodes)
                nodes[node.name] = node
                waiting += [
                    Node(name, index, node.root, via) for name, via in neighbours[node.name]
                ]
    return tuple(nodes.values())
