"""Plans: the decisions on time scales slower than a step."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from microgym.data.errors import InputError, is_integer, is_number
from microgym.data.system.layout import Layout
from microgym.data.system.schema import System


@dataclass(frozen=True)
class Response:
    """A device's part in balancing, in one direction. A field left as None keeps its default.

    Args:
        rank: The lowest rank goes first.
        share: Its weight within the rank. With 0 it takes no part.
        band_kw: The furthest that it is moved from its set-point.

    Raises:
        InputError: If the rank is no integer, or the share or the band is negative.

    Example:
        >>> microgym.Response(rank=-1, band_kw=20)
        Response(rank=-1, share=None, band_kw=20)
    """

    rank: int | None = None
    share: float | None = None
    band_kw: float = math.inf

    def __post_init__(self) -> None:
        rank, share = self.rank, self.share
        if rank is not None and not (is_integer(rank) and abs(rank) < 2**31):
            raise InputError(f"rank must be a small whole number, not {rank!r}")
        if share is not None and not (is_number(share) and 0 <= share < 1e100):
            raise InputError(f"share must be a finite number from 0 up, not {share!r}")
        if not (is_number(self.band_kw) and self.band_kw >= 0):
            raise InputError(f"band_kw must be a number from 0 up, not {self.band_kw!r}")


@dataclass(frozen=True)
class Balancing:
    """A device's part in balancing, for `Plan.balancing`.

    Args:
        up: Its response to a shortage.
        down: Its response to a surplus.

    Example:
        >>> only_in_shortage = microgym.Balancing(down=microgym.Response(share=0))
        >>> only_in_shortage.up.share is None
        True
    """

    up: Response = Response()
    down: Response = Response()


@dataclass(frozen=True)
class Plan:
    """Decisions that are slower than a step, for `submit`. A field left as None changes nothing.

    Args:
        nomination_kw: The day-ahead grid schedule: the import in each of a day's 24 hours.
        balancing: The whole balancing rule from now on, by device name or "grid". Devices that it
            leaves out go back to their default.
        day: The episode's day, from 0, that the three day-ahead fields are for; by default today.
            They close when that day's first step runs.
        reserved_kw: The 24 hourly reservations of each load under contract, by name.
        day_call_kw: Likewise, the part of them that is called with a day's notice.
        hour_call_kw: For each such load, one value or one for each equal part of an hour. It
            comes on top of the day's call.
        hour: The episode's hour, from 0, that `hour_call_kw` is for; by default the next to
            start. It closes when that hour's first step runs.

    Example:
        >>> env = gymnasium.make("microgym/Reserve-v0").unwrapped
        >>> _ = env.reset(seed=0)
        >>> env.submit(microgym.Plan(nomination_kw=[50] * 24))
        >>> float(env.view().nomination_kw[0])
        50.0
    """

    nomination_kw: ArrayLike | None = None
    balancing: Mapping[str, Balancing] | None = None
    day: int | None = None
    reserved_kw: Mapping[str, ArrayLike] | None = None
    day_call_kw: Mapping[str, ArrayLike] | None = None
    hour_call_kw: Mapping[str, ArrayLike] | None = None
    hour: int | None = None


def needs_day_plan(system: System, layout: Layout) -> bool:
    """Whether midnight's plan matters, as it does only with a deviation fee or a contract."""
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
