"""Plans: the decisions on time scales slower than a step."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from microgym.data.errors import InputError, is_number, is_whole
from microgym.data.system.layout import Layout
from microgym.data.system.schema import System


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


def join_plans(plans: Iterable[Plan]) -> Plan:
    """Plans for different devices or microgrids, as one. Their nominations add up."""
    plans = list(plans)
    nominations_kw = [plan.nomination_kw for plan in plans if plan.nomination_kw is not None]
    by_load = {
        field: {name: kw for plan in plans for name, kw in (getattr(plan, field) or {}).items()}
        for field in ("reserved_kw", "day_call_kw", "hour_call_kw")
    }
    return Plan(
        np.sum(np.array(nominations_kw), axis=0) if nominations_kw else None,
        reserved_kw=by_load["reserved_kw"],
        day_call_kw=by_load["day_call_kw"],
        hour_call_kw=by_load["hour_call_kw"],
    )
