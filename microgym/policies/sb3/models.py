"""Stable-Baselines3 models as policies, in memory or from their zip files."""

import warnings
import zipfile
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from microgym.data.errors import InputError, require_extra
from microgym.envs.base import simulator_of
from microgym.envs.env import unwrap
from microgym.envs.merit.coder import PriceCoder

_SPACES = ("observation_space", "action_space")


def is_zip(path: Path) -> bool:
    """Whether a file is a zip, by its name or its contents."""
    return path.suffix.lower() == ".zip" or zipfile.is_zipfile(path)


def load_zip(path: Path) -> Any:
    """The network in a file of `model.save`, whichever algorithm made it."""
    require_extra("a Stable-Baselines3 zip", "rl", "stable_baselines3")
    from stable_baselines3.common.save_util import load_from_zip_file

    warnings.warn(
        f"{path} holds pickles, which can run any code as they load; give only zips that you trust",
        stacklevel=2,
    )
    # Schedules are functions, which seldom load in another Python, and acting needs none.
    unused: dict[str, Any] = dict.fromkeys(("lr_schedule", "learning_rate", "clip_range"))
    try:
        data, tensors, _ = load_from_zip_file(path, custom_objects=unused, device="cpu")
        assert data is not None
        keywords = ({"use_sde": True} if data.get("use_sde") else {}) | data["policy_kwargs"]
        network = data["policy_class"](*map(data.get, _SPACES), lambda _: 0.0, **keywords)
        network.load_state_dict(tensors["policy"])
    except Exception as error:
        raise InputError(
            f"{path} is not a model saved by Stable-Baselines3, or does not load here "
            f"({type(error).__name__}: {error}); load it in a module, and give module:object"
        ) from error
    raw = data.get("_last_original_obs")
    if raw is not None and not np.array_equal(raw, data["_last_obs"]):
        raise InputError(
            f"{path} was trained under VecNormalize, whose statistics it does not hold; load both "
            "in a module, with env=VecNormalize.load(...), and give module:object"
        )
    return network


class _Detached:
    """A model's network and normaliser. Its environments and logs could not be pickled."""

    def __init__(self, model: Any) -> None:
        self.predict, self._normaliser = model.policy.predict, model.get_vec_normalize_env()
        self.observation_space, self.action_space = model.observation_space, model.action_space

    def get_vec_normalize_env(self) -> Any:
        """Its normaliser, as a model gives it."""
        return self._normaliser


def detached(policy: Any) -> Any:
    """The same policy, fit to be sent to another process."""
    predict = getattr(getattr(policy, "predict", None), "__qualname__", "")
    return _Detached(policy) if predict == "BaseAlgorithm.predict" else policy


class Predictor:
    """A model acting deterministically, for one episode."""

    def __init__(self, model: Any, env: gymnasium.Env[Any, Any]) -> None:
        self._model, self._memory, self._simulator = model, None, simulator_of(unwrap(env))
        normaliser = getattr(model, "get_vec_normalize_env", lambda: None)()
        self._normalise = normaliser.normalize_obs if normaliser else lambda seen: seen
        wrong = [
            space
            for space in _SPACES
            if getattr(model, space, None) not in (None, getattr(env, space))
        ]
        self.coder = PriceCoder(self._simulator) if wrong else None
        if self.coder:
            sizes = [len(self.coder.observation_names), len(self.coder.action_names)]
            shapes = [getattr(getattr(model, space, None), "shape", None) for space in _SPACES]
            if shapes != [(size,) for size in sizes]:
                raise InputError(
                    f"the model's {wrong[0]} is {getattr(model, wrong[0])}, and the environment's "
                    f"is {getattr(env, wrong[0])}. If it was trained behind wrappers, give "
                    "`rollout` an environment with the same ones, or `evaluate` a function that "
                    "applies them"
                )

    def __call__(self, observation: Any) -> ArrayLike:
        if self.coder:  # it was trained under PriceActions
            observation = self.coder.observe(self._simulator.observations[0])
        action, self._memory = self._model.predict(
            self._normalise(observation), self._memory, deterministic=True
        )
        return self.coder.decode(action) if self.coder else np.asarray(action)
