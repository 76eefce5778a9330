"""Fit `fitted-value`."""

from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from microgym.data.system.schema import Scenario
from microgym.envs.base import simulator_of
from microgym.envs.env import MicrogridEnv
from microgym.policies.fitted.fitting.fitter import Fitter
from microgym.policies.fitted.step.features import VERSION, feature_names
from microgym.policies.progress import OnProgress
from microgym.policies.training.rounds import Rounds, Tensors, training_days
from microgym.policies.training.settings import Settings, settings_for
from microgym.policies.weights import FITTED_VALUE

_MOST_DAYS = 3  # unless more are asked for: longer episodes make a batch less varied
# What runs did that were begun before these keys came.
_IMPLIED = {"varied_scales": [], "varied_every": 1, "keeps_best": False}


class Fitting(Rounds):
    """One run of fitted policy iteration."""

    def __init__(
        self,
        scenario: Scenario,
        seed: int,
        command: str = "",
        episode_days: int | None = None,
        stored: Settings | None = None,
        **changes: Any,
    ) -> None:
        """`stored` are the settings of a run that is resumed, in place of today's."""
        settings = (stored or settings_for(scenario, FITTED_VALUE, False)) | changes
        episode_days = episode_days or min(training_days(scenario), _MOST_DAYS)
        env = MicrogridEnv(scenario, episode_days=episode_days)
        setup = simulator_of(env).setup
        self._chooses = bool((_IMPLIED | settings)["keeps_best"])
        self.fitter = Fitter(setup, _IMPLIED | settings, np.random.default_rng(seed))
        self._facts = {"price_errors": self.fitter.price_errors}
        self._n_batches = -(-settings["steps"] // self.fitter.batch_steps)
        self._n_rounds = min(settings["rounds"], self._n_batches)
        run = {
            "algorithm": FITTED_VALUE,
            "seed": seed,
            "settings": settings,
            "fitted_values": VERSION,
            "feature_names": feature_names(setup),
            "action_names": env.action_names,
        }
        super().__init__(setup, run, command)

    def fit_at_once(self, show: OnProgress) -> Tensors:
        """The policy after all rounds, with no folder and no validation."""
        self._show = show
        for number in range(1, 1 + self._n_rounds):
            self._learn(number, self._seed_of(number))
        return self.fitter.policy_tensors()

    def _learn(self, number: int, seed: int) -> tuple[str, int]:
        first, last = (self._n_batches * each // self._n_rounds for each in (number - 1, number))
        rng, n_steps = np.random.default_rng(seed), self.fitter.batch_steps
        for done in range(first, last):
            self.fitter.improve(rng, done, self._n_batches)
            self._show("fitting", (done + 1) * n_steps, self._n_batches * n_steps)
        return "fitted", (last - first) * n_steps

    def _tensors(self) -> tuple[Tensors, Tensors]:
        return self.fitter.policy_tensors(), self.fitter.tensors()

    def _restore(self, tensors: Tensors) -> None:
        self.fitter.restore(tensors)

    def _one_thread(self) -> AbstractContextManager[Any]:
        limit: AbstractContextManager[Any] = threadpool_limits(1)
        return limit
