"""Plans: the decisions on time scales slower than a step."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from microgym.data.arrays import Records
from microgym.data.errors import InputError, check_choice, is_number, is_whole
from microgym.data.system.layout import Layout
from microgym.data.system.schema import System
from microgym.envs.kernel.tables import DOWN, RESPONSE, UP


@dataclass(frozen=True)
class Response:
    """A device's part in balancing, in one direction. A field left as None keeps its default."""

    rank: int | None = None  # the lowest rank goes first
    share: float | None = None  # its weight within the rank; 0 takes no part
    band_kw: float = math.inf  # the furthest that it is moved from its set-point

    def __post_init__(self) -> None:
        rank, share = self.rank, self.share
        if rank is not None and not (is_whole(rank) and abs(rank) < 2**31):
            raise InputError(f"rank must be a small whole number, not {rank!r}")
        if share is not None and not (is_number(share) and 0 <= share < 1e100):
            raise InputError(f"share must be a finite number from 0 up, not {share!r}")
        if not (is_number(self.band_kw) and self.band_kw >= 0):
            raise InputError(f"band_kw must be a number from 0 up, not {self.band_kw!r}")


@dataclass(frozen=True)
class Balancing:
    """A device's response to a shortage (`up`) and to a surplus (`down`)."""

    up: Response = Response()
    down: Response = Response()


@dataclass(frozen=True)
class Plan:
    """What `submit` takes. A field left as None changes nothing.

    `nomination_kw` is the grid exchange in each of a day's 24 hours, imports positive.
    `reserved_kw` and `day_call_kw` give 24 values for each load under contract, by name. All three
    are for the episode's day number `day`, or for today, and close when that day's first step runs.

    `hour_call_kw` gives each such load one value, or one for each equal part of an hour. It is for
    the episode's hour number `hour`, or for the next hour to start, and closes when that hour's
    first step runs. It comes on top of the day's call.

    `balancing` is the whole rule from now on, by device name or "grid". Devices that it leaves out
    go back to their default.
    """

    nomination_kw: ArrayLike | None = None
    balancing: Mapping[str, Balancing] | None = None
    day: int | None = None
    reserved_kw: Mapping[str, ArrayLike] | None = None
    day_call_kw: Mapping[str, ArrayLike] | None = None
    hour_call_kw: Mapping[str, ArrayLike] | None = None
    hour: int | None = None


def needs_day_plan(system: System, layout: Layout) -> bool:
    """Only a deviation fee or a contract makes midnight's plan matter."""
    return bool(layout.contracted or (system.grid and system.grid.charges_deviation))


class BalancingRules:
    """A system's default balancing rule, and users' changes to it, as the simulator's table."""

    def __init__(self, system: System, layout: Layout) -> None:
        grid, is_droop = system.grid, system.balancing == "droop"
        grid_rank = 4 if grid and grid.charges_deviation else int(is_droop)
        grid_share = max(grid.import_kw, grid.export_kw) if grid and is_droop else 1.0
        defaults = {"grid": (grid_rank, grid_share)}
        defaults |= {battery.name: (1, battery.power_kw) for battery in layout.batteries}
        defaults |= {unit.name: (2 - is_droop, unit.max_kw) for unit in layout.generators}
        defaults |= {load.name: (3, 1.0) for load in layout.loads}
        self._by_port = table = np.zeros((2, len(defaults)), RESPONSE)
        table["band_kw"], table["port"] = math.inf, range(len(defaults))
        table["rank"], table["share"] = np.array(list(defaults.values())).T
        table["node"] = [layout.node_of.get(name, 0) for name in defaults]
        self._roots = np.array([layout.nodes[node].root for node in table["node"][UP]])
        self._port_of = {
            name: port for port, name in enumerate(defaults) if name != "grid" or system.grid
        }

    def table(self, balancing: Mapping[str, Balancing]) -> Records:
        if not isinstance(balancing, Mapping):
            raise InputError("balancing must map device names to microgym.Balancing(up, down)")
        table = self._by_port.copy()
        for name, device in balancing.items():
            if name not in self._port_of:
                check_choice("balancing device", name, self._port_of)
            sides = {UP: device.up, DOWN: device.down} if isinstance(device, Balancing) else {}
            if not sides or not all(isinstance(side, Response) for side in sides.values()):
                raise InputError(f"balancing[{name!r}] must be a Balancing of two Responses")
            for side, response in sides.items():
                for field, value in vars(response).items():
                    if value is not None:
                        table[field][side, self._port_of[name]] = value
        # The pace of a tiny share would overflow; beside any other share it is as good as tiny.
        table["share"] = np.where(table["share"] > 0, np.maximum(table["share"], 1e-100), 0.0)
        return np.stack([side[np.lexsort((side["rank"], self._roots))] for side in table])
