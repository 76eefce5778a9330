"""Deal the days of a data set to training, validation and test."""

import numpy as np

from microgym.data.arrays import Ints

_DEAL = np.array(["train"] * 4 + ["validation", "test"])
SPLITS = ("train", "validation", "test", "all")


def shares_days(n_days: int) -> bool:
    """Whether there are too few days to hold any out."""
    return n_days < len(_DEAL)


def deal(day_numbers: Ints) -> dict[str, Ints]:
    """Positions in `day_numbers`, which count calendar days and may have gaps, by split."""
    positions = np.arange(len(day_numbers))
    if shares_days(len(day_numbers)):
        return dict.fromkeys(SPLITS, positions)
    day = day_numbers - day_numbers[0]
    week = day // 7
    in_whole_week = week < (day[-1] + 1) // 7
    split_of_day = np.where(in_whole_week, _DEAL[week % len(_DEAL)], "train")
    if set(split_of_day) != set(_DEAL):
        split_of_day = _DEAL[positions % len(_DEAL)]
    return {name: positions[(split_of_day == name) | (name == "all")] for name in SPLITS}
