"""Policies by name, and everything else that can stand for one."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from microgym.data.errors import InputError, suggest
from microgym.envs.env import unwrap
from microgym.envs.view import Policy
from microgym.policies.weights import Weights

ORACLE = "oracle"

Agent = Callable[[Any], ArrayLike]  # from an observation to an action


@dataclass(frozen=True)
class Entry:
    summary: str
    make: Callable[[], Policy] | None  # None for the oracle, which is made for one episode


def _baseline(module: str, name: str, **parameters: Any) -> Callable[[], Policy]:
    """Import on use, so that running a learned policy never loads cvxpy."""
    return lambda: getattr(import_module(f"microgym.baselines.{module}"), name)(**parameters)


NAMED = {
    "idle": Entry("No control", Policy),
    "random": Entry("Uniform noise", _baseline("noise", "Random")),
    "rule": Entry("Merit order without a solver; the score's zero", _baseline("rule", "Rule")),
    "mpc": Entry("Receding-horizon control with unit commitment", _baseline("mpc", "Mpc")),
    "mpc-no-plan": Entry(
        "The same under the default plan, like a plain Gymnasium agent",
        _baseline("mpc", "Mpc", submits_plans=False),
    ),
    ORACLE: Entry("The perfect-foresight schedule, replayed; not ranked", None),
}


def is_oracle(policy: object) -> bool:
    return isinstance(policy, str) and policy == ORACLE


def label(policy: object) -> str:
    if isinstance(policy, str | os.PathLike):
        return Path(policy).name or str(policy)
    return getattr(policy, "__name__", type(policy).__name__)


def resolve(policy: Any, env: gymnasium.Env[Any, Any]) -> Policy | Agent:
    """A controller from a name, a training folder, a Policy, an SB3 model or a callable."""
    if isinstance(policy, str) and policy in NAMED and (make := NAMED[policy].make):
        return make()
    if isinstance(policy, str | os.PathLike):
        if not os.path.exists(policy):  # noqa: PTH110 - Path.exists raises on an impossible name
            raise InputError(
                f"{str(policy)!r} is neither a policy's name nor a training folder; "
                f"{suggest(policy, NAMED)}"
            )
        return Weights.load(Path(policy)).checked_for(unwrap(env))
    if isinstance(policy, Policy):
        return policy
    if isinstance(policy, type):
        raise InputError(f"pass an instance of the policy, {policy.__name__}(), not its class")
    if hasattr(policy, "predict"):
        for space in ("observation_space", "action_space"):
            if getattr(policy, space, None) not in (None, getattr(env, space)):
                raise InputError(
                    f"the model's {space} is {getattr(policy, space)}, and the environment's is "
                    f"{getattr(env, space)}. If it was trained behind wrappers, give `rollout` an "
                    "environment with the same ones, or `evaluate` a function that applies them"
                )
        return _Predictor(policy)
    if callable(policy):
        agent: Agent = policy
        return agent
    raise InputError(
        f"{policy!r:.60} is not a policy; give a name, a training folder, an SB3 model, a function "
        "of the observation, or a subclass of microgym.Policy"
    )


class _Predictor:
    """An SB3 model acting deterministically, for one episode."""

    def __init__(self, model: Any) -> None:
        if getattr(model, "get_vec_normalize_env", lambda: None)() is not None:
            self._normalise = model.get_vec_normalize_env().normalize_obs
        else:
            self._normalise = lambda observation: observation
        self._model, self._memory = model, None

    def __call__(self, observation: Any) -> ArrayLike:
        action, self._memory = self._model.predict(
            self._normalise(observation), self._memory, deterministic=True
        )
        return np.asarray(action)
