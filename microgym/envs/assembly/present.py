"""An episode as it stands, without its future, and copies of it that meet other futures."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from microgym.compiled.blocks import Block
from microgym.data.arrays import Flags, Floats, Floats32, Records
from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.data.series.dataset import N_PRICES
from microgym.data.uncertainty.traces import Trace
from microgym.envs.kernel.tables import State


@dataclass(frozen=True)
class Present:
    """Its series run from the start of this hour to the end of the forecast."""

    step: int
    state: NDArray[np.uint8]  # as a block holds it
    observation: Floats32
    day_ahead: Floats
    smoothed: Floats
    terms: Records
    published_until: NDArray[np.int64]

    @classmethod
    def of(
        cls,
        states: Block[State],
        index: int,
        trace: Trace,
        observation: Floats32,
        scratch: Block[State],
    ) -> Self:
        """That of a running episode. `scratch` has room for one state."""
        scratch.copy_set(index, 0, states)
        state = scratch[0]
        step, n_steps = int(state.clock["step"][0]), int(state.clock["n_steps"][0])
        hour = step // STEPS_PER_HOUR
        rows = slice(hour * STEPS_PER_HOUR, min(hour * STEPS_PER_HOUR + STEPS_PER_DAY, n_steps))
        # Later plans and forecasts may rest on what is measured until then.
        for plan in (state.nomination_kw, state.reserved_kw, state.day_call_kw):
            plan[..., hour + 24 :] = 0.0
        if len(terms := trace.terms[rows].copy()):
            for name in ("carbon_kg_per_kwh", "surcharge"):
                terms[name] = trace.terms[name][step]
        series = trace.day_ahead[rows].copy(), trace.smoothed[rows].copy()
        until = trace.publication["until"][rows].copy()
        return cls(step, scratch.bytes_of(0).copy(), observation.copy(), *series, terms, until)

    @property
    def end(self) -> int:
        """The step at which the forecast ends."""
        return self.step - self.step % STEPS_PER_HOUR + len(self.smoothed)

    def put_series(
        self,
        traces: Block[Trace],
        episodes: slice,
        futures: Floats | None = None,
        in_service: Flags | None = None,
    ) -> None:
        """Give new episodes the series from here on. No further car arrives in them.

        `futures` and `in_service` are (episodes, steps from now, ...). Beyond those, the day-ahead
        forecast comes true and nothing fails. Beyond `end`, the forecast's day repeats.
        """
        own, first = traces.stacked, self.end - len(self.smoothed)
        later = slice(first, min(self.end + STEPS_PER_DAY, own.actual.shape[1]))
        rows = np.arange(later.stop - first) % len(self.smoothed)
        own.day_ahead[episodes, later] = self.day_ahead[rows]
        own.actual[episodes, later] = own.smoothed[episodes, later] = self.smoothed[rows]
        for series, given in ((own.actual, futures), (own.in_service, in_service)):
            if given is not None:
                series[episodes, self.step : self.step + given.shape[1]] = given
        if len(self.terms):
            own.terms[episodes, later] = self.terms[rows]
        if len(self.published_until):
            own.publication["until"][episodes, later] = self.published_until[rows]
            own.publication["price"][episodes, later] = own.actual[episodes, later, :N_PRICES]
