"""Days whose errors are chosen, anywhere within a scenario's bounded distributions."""

from typing import Any

import numpy as np

from microgym.data.arrays import Floats, Floats32
from microgym.data.scenario_file import ScenarioLike
from microgym.envs.env import MicrogridEnv


class StressedEnv(MicrogridEnv):
    """An environment whose forecast errors are chosen, and not drawn.

    `errors` broadcasts to (steps, series). +1 is the most load and the least renewable power.
    """

    def __init__(self, scenario: ScenarioLike, **keywords: Any) -> None:
        super().__init__(scenario, uncertainty="paper", **keywords)
        self.errors: Floats | float = 0.0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, dict[str, Any]]:
        """Start an episode whose actuals have the chosen errors."""
        started = super().reset(seed=seed, options=options)
        model, trace = self._setup.uncertainty.error_model(0), self._simulator.traces[0]
        share = model.distributions.share.copy()
        share[self._setup.models[0].devices.renewables["column"]] *= -1
        actual = trace.smoothed + share * np.abs(trace.smoothed) * self.errors
        np.copyto(
            trace.actual, actual.clip(model.floor, model.ceiling), where=model.has_distribution
        )
        return started
