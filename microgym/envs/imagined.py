"""Environments that go on from a view's present, into futures drawn from its forecast."""

from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode
from numpy.typing import ArrayLike

from microgym.data.arrays import Flags, Floats, Floats32
from microgym.data.errors import InputError
from microgym.data.uncertainty.outages import later_outages
from microgym.envs.assembly.present import Present
from microgym.envs.assembly.setup import Setup
from microgym.envs.assembly.simulator import Simulator
from microgym.envs.vector import MicrogridVectorEnv
from microgym.envs.view import View


class ImaginedEnvs(MicrogridVectorEnv):
    """What `View.imagine` gives. It holds nothing of the real episode's future."""

    def __init__(self, blind: Setup, present: Present, futures: Floats, in_service: Flags) -> None:
        """`futures` and `in_service` are (episodes, steps, ...)."""
        self._take(Simulator(blind, len(futures)), AutoresetMode.DISABLED, 1)
        self._present, self._n_steps, simulator = present, futures.shape[1], self._simulator
        present.put_series(simulator.traces, slice(None), futures, in_service)
        # Publication writes into these as the steps go by.
        traces = simulator.traces.stacked
        changing = ("day_ahead", "smoothed") if len(present.published_until) else ()
        self._forecasts = {name: getattr(traces, name).copy() for name in changing}
        simulator.days = ["imagined"] * len(futures)
        self.reset()

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, dict[str, Any]]:
        """Go back to the present. The futures stay the same, so it takes no seed or option."""
        if seed is not None or options:
            raise InputError("imagined futures are fixed; for others, call view.imagine again")
        simulator, self._n_left = self._simulator, self._n_steps
        simulator.states.bytes_of(slice(None))[:] = self._present.state
        simulator.observations[:], self._ended[:] = self._present.observation, False
        for name, first in self._forecasts.items():
            getattr(simulator.traces.stacked, name)[:] = first
        return simulator.observations.copy(), {}

    def step(self, actions: ArrayLike) -> tuple[Floats32, Floats, Flags, Flags, dict[str, Any]]:
        """As for any batch. After their last step all are terminated, or else truncated."""
        if not self._n_left:
            raise ResetNeeded("the imagined steps are used up; reset() goes back to the present")
        observations, rewards, terminated, truncated, info = super().step(actions)
        self._n_left -= 1
        return observations, rewards, terminated, truncated if self._n_left else ~terminated, info

    def view(self, index: int) -> View:
        """Raise, since an imagined future has no forecast errors of its own to draw."""
        raise InputError("an imagined environment has no view; act on its observations")


def imagined(
    view: View, blind: Any, present: Present, futures: Floats, n_copies: int
) -> ImaginedEnvs:
    """Around these futures of the series, each with outages of its own."""
    is_up = np.array([*view.devices.generator_available, view.devices.grid_available])
    in_service = later_outages(
        blind.uncertainty.outages, is_up, view.step, futures.shape[:2], view.rng
    )
    return ImaginedEnvs(blind, present, futures.repeat(n_copies, 0), in_service.repeat(n_copies, 0))
