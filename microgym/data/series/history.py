"""The measurements from before a day, as far as a policy on that day may see them."""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from microgym.data.arrays import Floats
from microgym.data.series.dataset import Dataset


class History:
    """The data in a separate array for each day, so that none gives access to a later one."""

    def __init__(self, dataset: Dataset) -> None:
        self._actual, self._starts = dataset.actual, np.append(0, dataset.day_start)
        self._rank = np.append(0, dataset.ranks)  # a day sees none of a higher rank

    def before(self, start: int) -> list[Floats]:
        """Consecutive (steps, series) up to the day that starts at this step. Hidden is NaN."""
        count = int(np.searchsorted(self._starts, start, "right")) - 1
        is_seen = (self._rank[:count] <= self._rank[count]).tolist()
        return [
            day if seen else np.broadcast_to(np.nan, day.shape)
            for day, seen in zip(self._days, is_seen, strict=False)
        ]

    @cached_property
    def _days(self) -> list[Floats]:
        days = [self._actual[first:last].copy() for first, last in pairwise(self._starts)]
        for day in days:
            day.flags.writeable = False  # all views share them
        return days

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_days"}
