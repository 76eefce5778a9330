"""The time slots of an optimisation."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from microgym.baselines.solver.form import Hold, Input
from microgym.data.arrays import Flags, Floats, Ints
from microgym.data.clock import STEP_HOURS, STEPS_PER_HOUR


class Periods(NamedTuple):
    """The parts of a horizon in each of which a yes or no stands: its hours, or its slots."""

    of_slot: Ints
    first_steps: Ints
    throughout: sparse.csr_array  # spreads a vector over each one's slots
    at_start: sparse.csr_array  # puts it in the first
    is_open: Input  # 1 where the start is still to come
    n_firm: int


class Horizon:
    """Whole hours, each cut into equal slots, counted from the start of the current hour.

    The slots stay put while the hour passes. Those already gone, and those after the episode's
    end, are switched off, so that one compiled problem and its basis serve every step.
    """

    def __init__(
        self,
        slots_per_hour: Sequence[int],
        n_firm_hours: int | None = None,
        is_conic: bool = False,
        is_rolling: bool = False,
    ) -> None:
        """Commitment is integer in the first `n_firm_hours`, by default in all, and relaxed after.

        Models on a conic horizon are for `ConeProgram`: squares and flows are exact, and no choice
        is integer unless it is held. If it `is_rolling`, the slots after the firm hours are *far*:
        they only set marginal values, and units to commit have coarser fuel curves there.
        """
        self.is_conic = is_conic
        self.choices: list[Hold] = []
        self.n_hours = len(slots_per_hour)
        self.n_firm_hours = n_firm_hours or self.n_hours
        self.hour = np.repeat(np.arange(self.n_hours), slots_per_hour)  # (slots,)
        self.n_slots, self.n_first_slots = len(self.hour), slots_per_hour[0]  # in its first hour
        self.steps = STEPS_PER_HOUR // np.array(slots_per_hour)[self.hour]  # (slots,) lengths
        self.hours = self.steps * STEP_HOURS
        self.steps_apart = (np.append(1, self.steps[:-1]) + self.steps) / 2  # middle to middle
        self.is_exact = bool((self.steps == 1).all())  # its slots are the simulator's steps
        self._first_step = self.steps.cumsum() - self.steps
        self.middle_step = self._first_step + (self.steps - 1) / 2
        shape, slots = (self.n_slots, self.n_hours), np.arange(self.n_slots)
        # Matrices that spread an hourly vector over the hour's slots, or put it in the first.
        self.throughout = sparse.csr_array((np.ones(self.n_slots), (slots, self.hour)), shape)
        on_the_hour = (self._first_step % STEPS_PER_HOUR == 0).astype(float)
        self.at_start = sparse.csr_array((on_the_hour, (slots, self.hour)), shape)

        n_near = sum(slots_per_hour[: self.n_firm_hours]) if is_rolling else self.n_slots
        self.spans = [slice(*ends) for ends in pairwise(sorted({0, n_near, self.n_slots}))]
        self.tolerance = 0.0  # the cost per hour by which one device's tangents may fall short

        self.active = Input(self.n_slots)
        self.active_hours = Input(self.n_hours)  # how much of each hour is ahead
        self.open_hours = Input(self.n_hours)  # 1 where the hour mark is still to come
        self.now = 0  # the first active slot
        self.first_slots = np.flatnonzero(on_the_hour)  # (hours,) that one, then each later hour's
        self.steps_gone = 0  # of the first hour
        self.n_steps_ahead = 0  # in its active slots

    def periods(self, by_slot: bool = False) -> Periods:
        """Its hours, or its slots."""
        if not by_slot:
            marks, spread = (
                STEPS_PER_HOUR * np.arange(self.n_hours),
                (self.throughout, self.at_start),
            )
            return Periods(self.hour, marks, *spread, self.open_hours, self.n_firm_hours)
        same, n_firm = sparse.eye_array(self.n_slots, format="csr"), self.hour < self.n_firm_hours
        return Periods(
            np.arange(self.n_slots), self._first_step, same, same, self.active, n_firm.sum()
        )

    def choice(self, by_slot: bool = False) -> cp.Variable:
        """A yes or no for each of its `periods`, integer in the firm ones."""
        periods = self.periods(by_slot)
        boolean = not self.is_conic and [tuple(range(periods.n_firm))]
        self.choices.append(Hold(cp.Variable(len(periods.first_steps), boolean=boolean)))
        return self.choices[-1].variable

    def move_to(self, step: int, n_steps_ahead: int) -> None:
        """Start at `step` of the episode, which must be where a slot starts."""
        self.steps_gone = step % STEPS_PER_HOUR
        end = self.steps_gone + n_steps_ahead
        active = (self._first_step >= self.steps_gone) & (self._first_step < end)
        self.now = self.first_slots[0] = int(active.argmax())
        self.active.set(active)
        self.n_steps_ahead = int(self.steps @ active)
        self.active_hours.set(np.bincount(self.hour, active * self.hours))
        marks = np.arange(self.n_hours) * STEPS_PER_HOUR
        self.open_hours.set((marks >= self.steps_gone) & (marks < end))

    def means(self, series: Floats | Flags) -> Floats:
        """Average (..., steps from now) into (..., slots), with zero in the inactive slots."""
        padded = np.zeros((*series.shape[:-1], self.n_hours * STEPS_PER_HOUR))
        n_steps = min(series.shape[-1], padded.shape[-1] - self.steps_gone)
        padded[..., self.steps_gone : self.steps_gone + n_steps] = series[..., :n_steps]
        return np.asarray(np.add.reduceat(padded, self._first_step, axis=-1) / self.steps)

    def only_now(self, value: float) -> Floats:
        """`value` in the first active slot, and zero in the others."""
        values = np.zeros(self.n_slots)
        values[self.now] = value
        return values


def delay(size: int) -> sparse.csr_array:
    """The matrix that gives each entry's predecessor, and zero for the first."""
    return sparse.eye_array(size, k=-1, format="csr")


def of_day(hourly: Floats, day: int) -> Floats:
    """One day's 24 values. A month's last day may lack some hours, which get zeros."""
    own = hourly[24 * day : 24 * day + 24]
    return np.pad(own, (0, 24 - len(own)))
