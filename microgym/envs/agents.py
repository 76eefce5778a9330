"""Each microgrid as an agent: the entries that it sets, and those that it sees."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from microgym.data.arrays import Ints
from microgym.data.system.layout import Layout
from microgym.data.system.networks import EXCHANGE
from microgym.envs.assembly.setup import Setup

_PUBLIC = ("time.", "grid.buy_", "grid.sell_", "grid.available")


class Part(NamedTuple):
    """One agent's share of the single environment."""

    node: int
    slots: Ints  # in the action
    seen: Ints  # in the observation


def agents_of(setup: Setup, actions: Sequence[str], names: Sequence[str]) -> dict[str, Part]:
    """By name, the microgrids that own any of these `actions`. `names` are the observation's."""
    layout = setup.layout
    actors = np.array([_owner(layout, name) for name in actions])
    observers = np.array([_owner(layout, name) for name in names])
    is_public = np.array([name.startswith(_PUBLIC) for name in names])
    nodes = {site.name: layout.node_of[site.name] for site in setup.system.microgrid}
    return {
        name: Part(
            node, np.flatnonzero(actors == node), np.flatnonzero(is_public | (observers == node))
        )
        for name, node in nodes.items()
        if node in actors
    }


def _owner(layout: Layout, entry: str) -> int:
    """The node that an entry of an action or an observation belongs to."""
    name = entry.partition(".")[0]
    if name in layout.node_of:
        return layout.node_of[name]
    return layout.circuits[-1].node if name == EXCHANGE else 0
