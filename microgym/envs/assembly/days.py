"""The days on which an environment's episodes may start, and how long each is."""

import calendar
from collections.abc import Iterable
from datetime import date, timedelta

import numpy as np

from microgym.data import limits
from microgym.data.clock import MONTH, STEPS_PER_DAY, EpisodeLength
from microgym.data.errors import InputError, check_choice, check_count
from microgym.data.series.dataset import Dataset
from microgym.data.series.splits import FEWEST_MONTHS, SPLITS


def check_length(episode_days: object) -> None:
    """Raise unless it is a number of days, or "month"."""
    if isinstance(episode_days, str) and episode_days != MONTH:
        raise InputError(f'episode_days must be a whole number or "{MONTH}", not {episode_days!r}')
    if not isinstance(episode_days, str):
        check_count("episode_days", episode_days, limits.DAYS)


class EpisodeDays:
    """The first days of the episodes that fit the data, and of those within a split."""

    def __init__(self, dataset: Dataset, split: str, episode_days: EpisodeLength) -> None:
        check_choice("split", split, SPLITS)
        check_length(episode_days)
        self.data_dates, self._is_by_month = dataset.dates, episode_days == MONTH
        starts, gaps_before = dataset.day_start, dataset.gaps_before
        if episode_days == MONTH:
            end_of = dict(dataset.months.tolist())
            self.n_steps = 32 * STEPS_PER_DAY  # the most, in whole days: a month may gain an hour
            lack = "whole calendar month; give more data, or a number as episode_days"
            cure = (
                f"whole calendar month; give at least {FEWEST_MONTHS} whole months of data, set "
                "[splits] around one, give a number as episode_days"
            )
        else:
            self.n_steps = int(episode_days) * STEPS_PER_DAY
            end_of = {
                start: end
                for start in starts.tolist()
                if (end := start + self.n_steps) < len(gaps_before)
                and gaps_before[start] == gaps_before[end]
            }
            lack = cure = f"{episode_days} days in a row; lower episode_days"
        self._span_of = {
            day: (start, end_of[start] - start)
            for day, start in zip(dataset.dates, starts.tolist(), strict=True)
            if start in end_of
        }
        if not self._span_of:
            raise InputError(f"the data has no {lack}")
        inside, dates = set(dataset.splits[split].tolist()), []
        for first, day in enumerate(dataset.dates):
            if day in self._span_of:
                end = np.searchsorted(starts, sum(self._span_of[day]))
                days = range(first, end if episode_days == MONTH else first + episode_days)
                dates += [day] * inside.issuperset(days)
        self.dates = tuple(dates)
        if not self.dates:
            raise InputError(f'the {split} split has no {cure}, or use split="all" (--split all)')

    def start(self, day: object) -> tuple[str, int]:
        """A day's ISO date, and its first step in the data."""
        text = day.strftime("%Y-%m-%d") if isinstance(day, date) else str(day)
        if text in self._span_of:
            return text, self._span_of[text][0]
        if self._is_by_month:
            firsts = ", ".join(list(self._span_of)[:12])
            raise InputError(f"no whole month of the data starts on {text!r}; choose from {firsts}")
        if text in self.data_dates:
            raise InputError(f"the data has too few days in a row from {text}; start earlier")
        raise InputError(
            f"the data has no whole day {text!r}; give an ISO date from {self.data_dates[0]} to "
            f"{self.data_dates[-1]}"
        )

    def steps_from(self, day: str) -> int:
        """The length of the episode that starts on this day."""
        return int(self._span_of[day][1])


def n_days(first_day: str, episode_days: EpisodeLength) -> int:
    """How many days the episode has that starts on this one."""
    if episode_days == MONTH:
        return calendar.monthrange(int(first_day[:4]), int(first_day[5:7]))[1]
    return int(episode_days)


def last_day(first_day: str, episode_days: EpisodeLength) -> str:
    """That of the episode that starts on this day."""
    return str(date.fromisoformat(first_day) + timedelta(n_days(first_day, episode_days) - 1))


def apart(dates: Iterable[str], episode_days: EpisodeLength) -> list[str]:
    """Of these first days, in order, those whose episodes share no day."""
    kept: list[str] = []
    for day in dates:
        if not kept or day > last_day(kept[-1], episode_days):
            kept.append(day)
    return kept
