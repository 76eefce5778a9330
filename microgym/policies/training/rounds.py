"""What all training runs share: rounds, each of which ends with a validation and a checkpoint."""

import hashlib
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from importlib.metadata import version
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from microgym.compiled.noise import stream_key
from microgym.data.clock import MONTH, STEPS_PER_DAY
from microgym.data.errors import DataWarning, InputError
from microgym.data.series.dataset import load_dataset
from microgym.data.system.schema import Scenario
from microgym.envs.assembly.days import EpisodeDays, apart
from microgym.envs.assembly.setup import Setup
from microgym.envs.vector import MicrogridVectorEnv
from microgym.policies.controllers import learned_controller
from microgym.policies.progress import OnProgress
from microgym.policies.training.folder import CURVE_PLOT, Checkpoint, holds_finished_weights
from microgym.policies.weights import Weights, environment_of

_MOST_VALIDATION_DAYS = 64
_TEST = 2  # its rank among the splits

Tensors = dict[str, np.ndarray]


def training_days(scenario: Scenario) -> int:
    """The length of a training episode. Months differ in length, so weeks within them stand in."""
    return 7 if scenario.episode_days == MONTH else scenario.episode_days


def validation_days(dates: Sequence[str], episode_days: int) -> list[str]:
    """At most every other episode, if there are many, so that the rest can judge the choice."""
    days = apart(dates, episode_days)
    return days[:: max(1 + (len(days) > 20), -(-len(days) // _MOST_VALIDATION_DAYS))]


def daily_cost(weights: Weights, scenario: Scenario, days: list[str], episode_days: int) -> float:
    """The mean cost of a day, in the validation episodes that start on these days."""
    env = MicrogridVectorEnv(scenario, len(days), split="validation", episode_days=episode_days)
    env.reset(seed=0, options={"day": days})
    policy: Any = learned_controller(weights, env)
    cost = sum(
        env.step(policy.decide())[4]["cost"].mean() for _ in range(STEPS_PER_DAY * episode_days)
    )
    return float(cost) / episode_days


class Rounds(ABC):
    """One run. Round 0 only validates."""

    _chooses = True  # the trained round that does best on validation days, and not the last
    _first_choice = 1  # or 0, if a run that gains nothing may keep what it started from
    _n_rounds: int
    _facts: Mapping[str, Any] = {}  # that weights record, and a resumed run need not share

    def __init__(self, setup: Setup, run: dict[str, Any], command: str) -> None:
        """`run` says what is trained and how. Weights and checkpoints record it."""
        self._scenario, self._command = setup.scenario, command
        self._episode_days = setup.days.n_steps // STEPS_PER_DAY
        digest = hashlib.sha256(setup.uncertainty.data_bytes()).hexdigest()[:16]
        self._run = run | environment_of(setup) | {"data_digest": digest}
        self._run["episode_days"] = self._episode_days
        dataset = load_dataset(setup.scenario)
        runs = groupby(zip(dataset.dates, dataset.ranks, strict=True), lambda day: day[1] < _TEST)
        spans = ([day for day, _ in days] for is_used, days in runs if is_used)
        self._days_used = [[span[0], span[-1]] for span in spans]
        try:
            dates = EpisodeDays(dataset, "validation", self._episode_days).dates
        except InputError:
            raise InputError(
                f"no {self._episode_days} validation days of {setup.scenario.name} are in a row; "
                "lower --episode-days"
            ) from None
        self._validation_days = validation_days(dates, self._episode_days)
        if setup.splits_share_days:
            message = "the data has under six days, so training sees the validation and test days"
            warnings.warn(f"{setup.scenario.name}: {message}", DataWarning, stacklevel=3)

    def checkpoint(self, folder: Path, resume: bool) -> Checkpoint:
        """Where this run starts."""
        if not resume:
            return Checkpoint(self._run | {"command": self._command})
        (saved := Checkpoint.load(folder)).check_continues(self._run, folder)
        return saved

    def run(self, folder: Path, resume: bool = False, show: OnProgress | None = None) -> Weights:
        """An earlier run's weights stay in `folder` until this one has finished."""
        self._show = show or (lambda *_: None)
        self._saved = saved = self.checkpoint(folder, resume)
        if resume:
            self._restore(saved.groups["model"])
        (folder / CURVE_PLOT).unlink(missing_ok=True)
        with self._one_thread():
            for number in range(len(saved.curve), 1 + self._n_rounds):
                self._round(number)
                saved.save(folder)
                if not holds_finished_weights(folder):
                    self._best(unfinished=True).save(folder)
        (best := self._best()).save(folder)
        saved.plot(folder)
        return best

    def _round(self, number: int) -> None:
        saved, started_s = self._saved, time.process_time()
        before = saved.curve[-1] if saved.curve else {"steps": 0, "cpu_seconds": 0.0}
        stage, n_steps = self._learn(number, self._seed_of(number)) if number else ("untrained", 0)
        policy, saved.groups["model"] = self._tensors()
        cost = self._validation_cost(self.as_weights(policy))
        rivals = saved.curve[self._first_choice :] * self._chooses
        if all(cost < row["validation_cost"] for row in rivals):
            saved.groups["best"] = policy
        spent_s = round(before["cpu_seconds"] + time.process_time() - started_s, 1)
        row = {"round": number, "stage": stage, "steps": before["steps"] + n_steps}
        saved.curve.append(row | {"validation_cost": cost, "cpu_seconds": spent_s})

    def _validation_cost(self, weights: Weights) -> float:
        """The mean cost of a day."""
        return daily_cost(weights, self._scenario, self._validation_days, self._episode_days)

    def _seed_of(self, number: int) -> int:
        return int(stream_key("training", self._run["seed"], number)) % 2**32

    def as_weights(self, policy: Tensors) -> Weights:
        """A policy of this run, ready to act."""
        return Weights.of(policy, {**self._run, **self._facts})

    def _best(self, **marks: bool) -> Weights:
        curve = self._saved.curve
        trained = curve[self._first_choice :] if self._chooses else curve[-1:]
        chosen = min(trained or curve, key=lambda row: row["validation_cost"])
        record = self._saved.run | {key: curve[-1][key] for key in ("steps", "cpu_seconds")}
        record |= {"chosen_at_steps": chosen["steps"], "microgym": version("microgym")} | marks
        record |= {"days_used": self._days_used, **self._facts}
        record["curve"] = [[row["steps"], row["validation_cost"]] for row in curve]
        return Weights.of(self._saved.groups["best"], record)

    @abstractmethod
    def _learn(self, number: int, seed: int) -> tuple[str, int]:
        """Run one round. Returns the name of its stage, and its environment steps."""

    @abstractmethod
    def _tensors(self) -> tuple[Tensors, Tensors]:
        """The policy as it is now, and all that `_restore` needs."""

    @abstractmethod
    def _restore(self, tensors: Tensors) -> None:
        """Go back to the end of a round."""

    @abstractmethod
    def _one_thread(self) -> AbstractContextManager[Any]:
        """The fastest for small networks, and its results do not depend on the cores."""
