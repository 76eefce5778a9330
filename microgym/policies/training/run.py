"""Train in rounds, and keep the weights that do best on validation days."""

import hashlib
import time
import tomllib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from microgym.compiled.noise import stream_key
from microgym.data.clock import STEPS_PER_DAY
from microgym.data.errors import DataWarning, check_choice, require_extra
from microgym.data.system.schema import Scenario
from microgym.envs.base import simulator_of
from microgym.envs.env import MicrogridEnv
from microgym.envs.merit import coder
from microgym.envs.price_actions import VectorPriceActions
from microgym.envs.vector import MicrogridVectorEnv
from microgym.policies.catalogue import make_policy
from microgym.policies.progress import OnProgress
from microgym.policies.shipped import ALGORITHMS
from microgym.policies.training.folder import CURVE_PLOT, Checkpoint, holds_finished_weights
from microgym.policies.weights import Weights, environment_of, from_tensors, to_tensors

_MOST_VALIDATION_DAYS = 64


def settings_for(scenario: Scenario, algorithm: str, price_actions: bool) -> dict[str, Any]:
    """The hyperparameters of an algorithm on a scenario, from settings.toml."""
    check_choice("algorithm", algorithm, ALGORITHMS)
    tables = tomllib.loads(Path(__file__).with_name("settings.toml").read_text("utf-8"))
    last = tables["scenario"].get(scenario.name, {}) if price_actions else tables["setpoints"]
    if algorithm == "sac":  # those were chosen for PPO
        last = {key: last[key] for key in ("n_twins", "reward_scale") if key in last}
    return dict(tables["all"] | tables["ppo"] | tables[algorithm] | last)


class Training:
    """One run. Round 0 only validates; imitation's rounds come next, and then those of RL."""

    def __init__(
        self,
        scenario: Scenario,
        algorithm: str,
        seed: int,
        price_actions: bool = True,
        command: str = "",
        **changes: Any,
    ) -> None:
        self._settings = settings = settings_for(scenario, algorithm, price_actions) | changes
        require_extra("training", "rl", "stable_baselines3")
        from microgym.policies.sb3.learner import Learner

        self._scenario, self._command = scenario, command
        with _one_thread():
            self.learner = Learner(scenario, algorithm == "sac", price_actions, settings, seed)
        days_each = -(-settings["steps"] // (settings["n_envs"] * STEPS_PER_DAY))
        n_rounds = min(settings["rounds"], days_each)
        self._round_steps = -(-days_each // n_rounds) * settings["n_envs"] * STEPS_PER_DAY
        self._n_imitated = settings.get("relabellings", 0)
        self._n_rounds = -(-days_each * settings["n_envs"] * STEPS_PER_DAY // self._round_steps)
        env = self.learner.env
        self._run = {
            "algorithm": algorithm,
            "seed": seed,
            "settings": settings,
            "price_actions": coder.VERSION if price_actions else None,
            "observation_names": env.observation_names,
            "action_names": env.action_names,
            **environment_of(simulator_of(env).setup),
            "data_digest": hashlib.sha256(
                simulator_of(env).setup.uncertainty.data_bytes()
            ).hexdigest()[:16],
        }
        if env.splits_share_days:
            message = "the data has under six days, so training sees the validation and test days"
            warnings.warn(f"{scenario.name}: {message}", DataWarning, stacklevel=2)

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
            self.learner.restore(saved.groups["model"])
        (folder / CURVE_PLOT).unlink(missing_ok=True)
        with _one_thread():
            for number in range(len(saved.curve), 1 + self._n_imitated + self._n_rounds):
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
        seed = int(stream_key("training", self._run["seed"], number)) % 2**32
        stage, n_steps = "untrained", 0
        if number > self._n_imitated:
            stage, n_steps = "reinforcement", self._round_steps
            done, total = number - self._n_imitated - 1, self._n_rounds
            self.learner.learn(
                n_steps,
                self._settings["learning_rate"] * (1 - done / total),
                seed,
                lambda step: self._show("training", done * n_steps + step, total * n_steps),
            )
        elif number:
            stage, n_steps = "imitation", self._imitate(number, seed)
        cost = _validation_cost(self._scenario, Weights(self.learner.layers(), self._run))
        if all(cost < row["validation_cost"] for row in saved.curve):
            saved.groups["best"] = to_tensors(self.learner.layers())
        saved.groups["model"] = self.learner.tensors()
        spent_s = round(before["cpu_seconds"] + time.process_time() - started_s, 1)
        row = {"round": number, "stage": stage, "steps": before["steps"] + n_steps}
        saved.curve.append(row | {"validation_cost": cost, "cpu_seconds": spent_s})

    def _imitate(self, number: int, seed: int) -> int:
        """The expert drives the first round, and only labels the later ones."""
        from microgym.policies.training.imitation import fit, labelled_day

        env, expert = MicrogridEnv(self._scenario), make_policy(self._settings["expert"])
        pupil, n_days = Weights(self.learner.layers(), self._run), self._settings["days_each"]
        pairs, n_steps = [], n_days * STEPS_PER_DAY
        for day in range(n_days):
            for pair in labelled_day(env, expert, pupil, number == 1, seed + day):
                pairs.append(pair)
                done = (number - 1) * n_steps + len(pairs)
                self._show("imitating", done, self._n_imitated * n_steps)
        examples = self._saved.groups.setdefault("examples", {})
        for name, rows in zip(("observations", "labels"), zip(*pairs, strict=True), strict=True):
            examples[name] = np.array([*examples.get(name, ()), *rows], np.float32)
        fit(self.learner.actor, examples["observations"], examples["labels"], self._settings, seed)
        return len(pairs)

    def _best(self, **marks: bool) -> Weights:
        curve = self._saved.curve
        chosen = min(curve, key=lambda row: row["validation_cost"])
        record = self._saved.run | {key: curve[-1][key] for key in ("steps", "cpu_seconds")}
        record |= {"chosen_at_steps": chosen["steps"], "microgym": version("microgym")} | marks
        return Weights(from_tensors(self._saved.groups["best"]), record)


def _validation_cost(scenario: Scenario, weights: Weights) -> float:
    """On at most every other validation day, if there are many, so the rest can judge it."""
    days = MicrogridVectorEnv(scenario, split="validation").dates
    days = days[:: max(1 + (len(days) > 20), -(-len(days) // _MOST_VALIDATION_DAYS))]
    env: Any = MicrogridVectorEnv(scenario, len(days), split="validation")
    env = VectorPriceActions(env) if weights.has_price_actions else env
    (observations, _), cost = env.reset(seed=0, options={"day": days}), 0.0
    for _ in range(STEPS_PER_DAY):
        observations, _, _, _, info = env.step(weights(observations))
        cost += info["cost"].mean()
    return float(cost)


@contextmanager
def _one_thread() -> Iterator[None]:
    """The fastest for so small a network, and its results do not depend on the cores."""
    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
