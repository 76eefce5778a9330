"""Give the days of a data set to training, validation and test."""

from collections.abc import Sequence
from datetime import date
from itertools import cycle

import numpy as np

from microgym.data.arrays import Ints
from microgym.data.errors import InputError
from microgym.data.system.schema import Splits

_DEAL = np.array(["train"] * 4 + ["validation", "test"])
FEWEST_MONTHS = 3  # that can be dealt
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


def deal_months(day_start: Ints, months: Ints) -> dict[str, Ints]:
    """Positions in `day_start`, by split. `months` are the first and end steps of the whole ones.

    With fewer than six, the last two are held out. Days in no whole month train.
    """
    split_of_day = np.full(len(day_start), "train", _DEAL.dtype)
    for (first, end), name in zip(months, cycle(_DEAL[-len(months) :])):
        split_of_day[(first <= day_start) & (day_start < end)] = name
    return {name: np.flatnonzero((split_of_day == name) | (name == "all")) for name in SPLITS}


def by_date(dates: Sequence[date], asked: Splits) -> dict[str, Ints]:
    """Positions in `dates`, by split."""
    positions = {"all": np.arange(len(dates))}
    for name, (first, last) in asked:
        positions[name] = np.flatnonzero([first <= day <= last for day in dates])
        if not len(positions[name]):
            raise InputError(
                f"splits: {name}: no whole day with a forecast lies from {first} to {last}; choose "
                f"dates from {dates[0]} to {dates[-1]}"
            )
    return positions


def ranks(positions: dict[str, Ints], is_by_date: bool) -> Ints:
    """For each day, 0 if it is for training, 1 for validation and 2 for the test.

    A day may know the measurements of no higher rank. One in no split has that of the days before.
    """
    rank = np.zeros(len(positions["all"]), np.int64)
    if not shares_days(len(rank)) or is_by_date:
        rank[positions["validation"]], rank[positions["test"]] = 1, 2
    return np.maximum.accumulate(rank) if is_by_date else rank
