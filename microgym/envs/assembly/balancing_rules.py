"""The balancing rule as the simulator's table."""

import math
import warnings
from collections.abc import Mapping

import numpy as np

from microgym.data.arrays import Records
from microgym.data.errors import InputError, check_choice
from microgym.data.system.layout import Layout
from microgym.data.system.schema import System
from microgym.envs.kernel.hooks import kinds
from microgym.envs.kernel.tables import DOWN, RESPONSE, UP
from microgym.envs.plan import Balancing, Response


class BalancingRules:
    """A system's default balancing rule, and users' changes to it, as the simulator's table."""

    def __init__(self, system: System, layout: Layout) -> None:
        defaults = {"grid": (0, 0.0)}  # an island has this port too
        for each in (*layout.devices, system.grid):
            if each and (response := kinds()[type(each)].response):
                defaults[each.name] = response(each, system)
        self._by_port = table = np.zeros((2, len(defaults)), RESPONSE)
        table["band_kw"], table["port"] = math.inf, range(len(defaults))
        table["rank"], table["share"] = np.array(list(defaults.values())).T
        table["node"] = [layout.node_of.get(name, 0) for name in defaults]
        self._roots = np.array([layout.nodes[node].root for node in table["node"][UP]])
        self._fixed = {each.name for each in layout.batteries if not each.balances}
        self._port_of = {
            name: port for port, name in enumerate(defaults) if name != "grid" or system.grid
        }

    def table(self, balancing: Mapping[str, Balancing]) -> Records:
        """The default rule with these changes, as (up and down, ports) in the order of turns."""
        if not isinstance(balancing, Mapping):
            raise InputError("balancing must map device names to microgym.Balancing(up, down)")
        table = self._by_port.copy()
        for name, device in balancing.items():
            if name not in self._port_of:
                check_choice("balancing device", name, self._port_of)
            sides = {UP: device.up, DOWN: device.down} if isinstance(device, Balancing) else {}
            if not sides or not all(isinstance(side, Response) for side in sides.values()):
                raise InputError(f"balancing[{name!r}] must be a Balancing of two Responses")
            if name in self._fixed:
                if any(side.share for side in sides.values()):
                    warnings.warn(
                        f"{name} has balances = false, so it takes no share", stacklevel=2
                    )
                continue
            for side, response in sides.items():
                for field, value in vars(response).items():
                    if value is not None:
                        table[field][side, self._port_of[name]] = value
        # The pace of a tiny share would overflow; beside any other share it is as good as tiny.
        table["share"] = np.where(table["share"] > 0, np.maximum(table["share"], 1e-100), 0.0)
        return np.stack([side[np.lexsort((side["rank"], self._roots))] for side in table])
