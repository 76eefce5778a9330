"""Fit `fitted-value`."""

import warnings
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from microgym.data.errors import DataWarning
from microgym.data.system.schema import Scenario
from microgym.envs.base import simulator_of
from microgym.envs.env import MicrogridEnv
from microgym.policies.fitted.dispatcher import names_of_features
from microgym.policies.fitted.fitting.fitter import Fitter
from microgym.policies.fitted.fitting.updates import Learner
from microgym.policies.fitted.general import features as general
from microgym.policies.fitted.policy import GENERAL, generalist_for
from microgym.policies.fitted.step.features import VERSION
from microgym.policies.progress import OnProgress
from microgym.policies.training.rounds import Rounds, Tensors, training_days
from microgym.policies.training.settings import Settings, settings_for, table
from microgym.policies.weights import FITTED_VALUE, Weights

_MOST_DAYS = 3  # unless more are asked for: longer episodes make a batch less varied
# What runs did that were begun before these keys came.
_IMPLIED = {"varied_scales": [], "varied_every": 1, "keeps_best": False}


class FittedRounds(Rounds):
    """The rounds of any fit."""

    fitter: Learner

    def _divide(self, settings: Settings) -> None:
        self._n_batches = -(-settings["steps"] // self.fitter.batch_steps)
        self._n_rounds = min(settings["rounds"], self._n_batches)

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


class Fitting(FittedRounds):
    """One run of fitted policy iteration."""

    fitter: Fitter

    def __init__(
        self,
        scenario: Scenario,
        seed: int,
        command: str = "",
        episode_days: int | None = None,
        stored: Settings | None = None,
        start: Weights | None = None,
        **changes: Any,
    ) -> None:
        """`stored` are the settings of a run that is resumed, in place of today's.

        With `start`, it fine-tunes that generalist.
        """
        settings = settings_for(scenario, FITTED_VALUE, False) | (
            table("fine-tuning") if start else {}
        )
        settings = (stored or settings) | changes
        episode_days = episode_days or min(training_days(scenario), _MOST_DAYS)
        env = MicrogridEnv(scenario, episode_days=episode_days)
        setup = simulator_of(env).setup
        self._chooses = bool((_IMPLIED | settings)["keeps_best"])
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # it is being adapted
            networks = generalist_for(start, setup) if start else None
        self.fitter = Fitter(setup, _IMPLIED | settings, np.random.default_rng(seed), networks)
        self._facts, self._first_choice = {"price_errors": self.fitter.price_errors}, int(not start)
        self._divide(settings)
        run = {
            "algorithm": FITTED_VALUE,
            "seed": seed,
            "settings": settings,
            **({GENERAL: general.VERSION} if start else {"fitted_values": VERSION}),
            "feature_names": names_of_features(setup, bool(start)),
            "action_names": env.action_names,
        }
        super().__init__(setup, run, command)

    def fit_at_once(self, show: OnProgress) -> Tensors:
        """The policy after all rounds, with no folder and no validation."""
        self._show = show
        for number in range(1, 1 + self._n_rounds):
            self._learn(number, self._seed_of(number))
        return self.fitter.policy_tensors()
