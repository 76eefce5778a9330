"""A system's devices in flat lists, its microgrids as trees, and its networks as circuits."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from microgym.data.system.circuit import Circuit
from microgym.data.system.devices import BY_ROLE
from microgym.data.system.devices.base import Device
from microgym.data.system.devices.battery import Battery
from microgym.data.system.devices.charger import Charger
from microgym.data.system.devices.generator import Generator
from microgym.data.system.devices.heat import Heat
from microgym.data.system.devices.load import Load
from microgym.data.system.devices.renewable import Renewable
from microgym.data.system.networks import EXCHANGE, Tap
from microgym.data.system.schema import Link, Microgrid, System, components


@dataclass(frozen=True)
class Node:
    """A microgrid's place in its tree."""

    name: str
    parent: int  # -1 at a root
    root: int
    link: Link | None  # to the parent

    @property
    def limit_kw(self) -> float:
        """The limit of the link to its parent, or zero at a root."""
        return self.link.limit_kw if self.link else 0.0


@dataclass(frozen=True)
class Layout:
    """A system's devices, microgrids and networks, in the order that every array follows.

    Devices keep the file's order. A node comes after its parent; the grid is at node 0.
    """

    nodes: tuple[Node, ...]
    node_of: dict[str, int]  # by the name of a microgrid or device
    devices: tuple[Device, ...]  # of all kinds, by role
    members: tuple[Microgrid, ...]  # those that schedule an export to the exchange
    hub: Microgrid | None
    circuits: tuple[Circuit, ...]  # the feeders, then the exchange's DC network

    @classmethod
    def of(cls, system: System) -> Self:
        """Lay a system out."""
        sites = system.microgrid
        first = [system.grid.at] if system.grid else []
        nodes = _grow_trees([*first, *(site.name for site in sites)], system.link)
        place = {node.name: index for index, node in enumerate(nodes)}
        hub_name = system.exchange.hub if system.exchange else None
        members = tuple(site for site in sites if site.exchange_kw and site.name != hub_name)
        return cls(
            nodes,
            place | {device.name: place[site.name] for site in sites for device in site.devices},
            tuple(each for each in components(system, *BY_ROLE) if each is not system.grid),
            members,
            next((site for site in sites if site.name == hub_name), None),
            tuple(_circuits(system, members, place)),
        )

    @cached_property
    def loads(self) -> tuple[Load, ...]:
        """The loads, in the order of their rows in a `View`."""
        return tuple(each for each in self.devices if isinstance(each, Load))

    @cached_property
    def renewables(self) -> tuple[Renewable, ...]:
        """The solar and wind plants, in the order of their rows in a `View`."""
        return tuple(each for each in self.devices if isinstance(each, Renewable))

    @cached_property
    def batteries(self) -> tuple[Battery, ...]:
        """The batteries, in the order of their rows in a `View`."""
        return tuple(each for each in self.devices if isinstance(each, Battery))

    @cached_property
    def generators(self) -> tuple[Generator, ...]:
        """The generators, in the order of their rows in a `View`."""
        return tuple(each for each in self.devices if isinstance(each, Generator))

    @cached_property
    def chargers(self) -> tuple[Charger, ...]:
        """The chargers, in the order of their rows in a `View`."""
        return tuple(each for each in self.devices if isinstance(each, Charger))

    @cached_property
    def heat_stores(self) -> tuple[Heat, ...]:
        """The heat stores, in the order of their rows in a `View`."""
        return tuple(each for each in self.devices if isinstance(each, Heat))

    @cached_property
    def contracted(self) -> tuple[Load, ...]:
        """The loads that have a demand-response contract."""
        return tuple(load for load in self.loads if load.contract)

    @property
    def traders(self) -> tuple[Microgrid, ...]:
        """The members of the exchange, then its hub."""
        return (*self.members, self.hub) if self.hub else ()

    @cached_property
    def other_series(self) -> tuple[str, ...]:
        """The rows of `Profiles.other`: the `series_uses` of all but loads and renewables."""
        others = (each for each in self.devices if not isinstance(each, Load | Renewable))
        return tuple(use for each in others for use in each.series_uses)

    @property
    def roots(self) -> tuple[int, ...]:
        """The first node of each tree. A tree's nodes are next to each other."""
        return tuple(index for index, node in enumerate(self.nodes) if node.parent < 0)

    @property
    def on_grid(self) -> tuple[Node, ...]:
        """The nodes of the first tree, which is the grid's if there is one."""
        return tuple(node for node in self.nodes if node.root == 0)

    def root_of(self, name: str) -> int:
        """The root of the tree that holds a microgrid or device."""
        return self.nodes[self.node_of[name]].root

    @cached_property
    def joined(self) -> "Layout":
        """All that can trade: the same, with the exchange as a node that its traders link to."""
        if not self.hub:
            return self
        links = [node.link for node in self.nodes if node.link] + [
            Link.model_construct(
                between=(site.name, EXCHANGE), limit_kw=site.exchange_kw or math.inf
            )
            for site in self.traders
        ]
        nodes = _grow_trees([*(node.name for node in self.nodes), EXCHANGE], links)
        place = {node.name: index for index, node in enumerate(nodes)}
        node_of = {name: place[self.nodes[node].name] for name, node in self.node_of.items()}
        return replace(self, nodes=nodes, node_of=node_of | place)


def _grow_trees(names: Sequence[str], links: Sequence[Link]) -> tuple[Node, ...]:
    neighbours: dict[str, list[tuple[str, Link]]] = {name: [] for name in names}
    for link in links:
        first, second = link.between
        neighbours[first].append((second, link))
        neighbours[second].append((first, link))
    nodes: dict[str, Node] = {}
    for start in neighbours:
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


def _circuits(
    system: System, members: Sequence[Microgrid], place: dict[str, int]
) -> Iterator[Circuit]:
    for site in system.microgrid:
        if site.feeder:
            taps = {device.name: device.taps for device in site.devices}
            yield Circuit.of(site.name, place[site.name], site.feeder, site.feeder.root, taps)
    if (exchange := system.exchange) and exchange.line:
        bus_of = {site.name: site.bus or site.name for site in system.microgrid}
        taps = {site.name: (Tap(bus=bus_of[site.name], kw=1.0),) for site in members}
        yield Circuit.of(EXCHANGE, place[exchange.hub], exchange, bus_of[exchange.hub], taps)
