"""Plans: the decisions on time scales slower than a step."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from microgym.data.arrays import Floats, Records
from microgym.data.errors import InputError, check_choice, is_number, is_whole
from microgym.data.layout import Layout
from microgym.data.schema import System
from microgym.envs.tables import DOWN, RESPONSE, UP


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

    `nomination_kw` is the grid exchange in each of a day's 24 hours, imports positive. It is for
    the episode's day number `day`, or for today, and closes when that day's first step runs.

    `balancing` is the whole rule from now on, by device name or "grid". Devices that it leaves out
    go back to their default.
    """

    nomination_kw: ArrayLike | None = None
    balancing: Mapping[str, Balancing] | None = None
    day: int | None = None


class BalancingRules:
    """A system's default balancing rule, and users' changes to it, as the simulator's table."""

    def __init__(self, system: System, layout: Layout) -> None:
        grid_rank = 4 if system.grid and system.grid.deviation_fee else 0
        defaults = {"grid": (grid_rank, 1.0)}
        defaults |= {battery.name: (1, battery.power_kw) for battery in layout.batteries}
        defaults |= {unit.name: (2, unit.max_kw) for unit in layout.generators}
        defaults |= {load.name: (3, 1.0) for load in layout.loads}
        self.default = np.zeros((len(defaults), 2), RESPONSE)
        self.default["band_kw"] = math.inf
        self.default["rank"], self.default["share"] = np.array(list(defaults.values())).T[..., None]
        self._port_of = {
            name: port for port, name in enumerate(defaults) if name != "grid" or system.grid
        }

    def table(self, balancing: Mapping[str, Balancing]) -> Records:
        if not isinstance(balancing, Mapping):
            raise InputError("balancing must map device names to microgym.Balancing(up, down)")
        table = self.default.copy()
        for name, device in balancing.items():
            if name not in self._port_of:
                check_choice("balancing device", name, self._port_of)
            sides = {UP: device.up, DOWN: device.down} if isinstance(device, Balancing) else {}
            if not sides or not all(isinstance(side, Response) for side in sides.values()):
                raise InputError(f"balancing[{name!r}] must be a Balancing of two Responses")
            for side, response in sides.items():
                for field, value in vars(response).items():
                    if value is not None:
                        table[field][self._port_of[name], side] = value
        # The pace of a tiny share would overflow; beside any other share it is as good as tiny.
        table["share"] = np.where(table["share"] > 0, np.maximum(table["share"], 1e-100), 0.0)
        return table


def checked_nomination(values: ArrayLike, system: System) -> Floats:
    """24 hourly values, held to the limits of the grid connection."""
    if system.grid is None:
        raise InputError("this scenario has no grid to nominate with; leave nomination_kw out")
    try:
        nomination_kw = np.asarray(values, np.float64)
    except (TypeError, ValueError):
        nomination_kw = np.empty(0)
    if nomination_kw.shape != (24,) or not np.isfinite(nomination_kw).all():
        raise InputError("nomination_kw must be 24 finite numbers, one for each hour of the day")
    return np.clip(nomination_kw, -system.grid.export_kw, system.grid.import_kw)
