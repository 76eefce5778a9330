"""Stable-Baselines3 models as policies, in memory or from their zip files."""

import warnings
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import ActionWrapper, ObservationWrapper
from gymnasium.wrappers import FlattenObservation
from numpy.typing import ArrayLike

from microgym.data.arrays import Flags, Floats
from microgym.data.clock import STEPS_PER_DAY
from microgym.data.errors import InputError, require_extra

SPACES = ("observation_space", "action_space")
_TRACES = ("_last_obs", "_last_original_obs", "replay_buffer_class")  # of any normaliser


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
        kind = data["policy_class"]
        has_schedule = "ARSPolicy" not in [base.__name__ for base in kind.__mro__]
        network = kind(*map(data.get, SPACES), *[lambda _: 0.0] * has_schedule, **keywords)
        network.load_state_dict(tensors["policy"])
    except Exception as error:
        raise InputError(
            f"{path} is not a model saved by Stable-Baselines3, or does not load here "
            f"({type(error).__name__}: {error}); load it in a module, and give module:object"
        ) from error
    _check_not_normalised(data, str(path))
    return network


def _check_not_normalised(data: Mapping[str, Any], name: str) -> None:
    """A model keeps two observations: the last that it saw, and one from before any normaliser.

    They may be of different steps, so the sign of scaling is a clock that no longer tells the time.
    """
    if data.get("_last_original_obs") is None:
        return
    raw, is_scaled = _first_of(data["_last_original_obs"]), False
    if data.get("_last_obs") is not None:  # loading with env= forgets it
        # A frame stack outside the normaliser has its newest last.
        seen = _first_of(data["_last_obs"])[-len(raw) :]
        if np.array_equal(raw, seen) or (
            raw.shape == seen.shape and (_clocks(raw) & _clocks(seen)).any()
        ):
            return
        is_scaled = bool(_clocks(raw).any())
    cure = "load both in a module, with env=VecNormalize.load(...), and give module:object"
    cure += ". If that scaled no observations, load the model without env="
    # An off-policy model keeps both even with no normaliser.
    if is_scaled or "replay_buffer_class" not in data:
        raise InputError(
            f"{name} was trained under VecNormalize, whose statistics it does not hold; {cure}"
        )
    message = f"{name} does not show whether it was trained under VecNormalize; if it was, {cure}"
    warnings.warn(message, stacklevel=2)


def _first_of(batch: Any) -> Floats:
    parts = batch.values() if isinstance(batch, Mapping) else [batch]
    return np.concatenate([np.ravel(part[0]) for part in parts], dtype=float)


def _clocks(observation: Floats) -> Flags:
    """Where the entries time.sin and time.cos of some step could start."""
    sin, cos = observation[:-1], observation[1:]
    step = np.arctan2(sin, cos) * STEPS_PER_DAY / (2 * np.pi)
    return np.asarray(
        (np.abs(np.hypot(sin, cos) - 1) < 1e-6) & (np.abs(step - step.round()) < 1e-3)
    )


def takes_batches(model: Any) -> bool:
    """Whether its `predict` is the library's, which only asks its network."""
    library = str(getattr(getattr(model, "predict", None), "__module__", "")).partition(".")[0]
    return library in ("stable_baselines3", "sb3_contrib")


def training_wrappers(model: Any) -> list[type]:
    """The kinds of wrapper that change what a model sees or does, if it is still behind them."""
    if isinstance(model, _Detached):
        return model.wrappers
    with suppress(AttributeError, EOFError, OSError):  # it has no environment, or a closed one
        is_behind = model.get_env().env_is_wrapped
        # Flattening alone changes none of our observations.
        sees = is_behind(ObservationWrapper)[0] and not is_behind(FlattenObservation)[0]
        return [ObservationWrapper] * sees + [ActionWrapper] * is_behind(ActionWrapper)[0]
    return []


class _Detached:
    """A model's network, and what it was trained under. Its environments could not be pickled."""

    def __init__(self, model: Any) -> None:
        self.predict, self._normaliser = model.policy.predict, model.get_vec_normalize_env()
        self.observation_space, self.action_space = model.observation_space, model.action_space
        self.wrappers = training_wrappers(model)
        vars(self).update({key: own for key, own in vars(model).items() if key in _TRACES})

    def get_vec_normalize_env(self) -> Any:
        """Its normaliser, as a model gives it."""
        return self._normaliser


def detached(policy: Any) -> Any:
    """The same policy, fit to be sent to another process."""
    return _Detached(policy) if takes_batches(policy) and hasattr(policy, "get_env") else policy


class Predictor:
    """A model acting deterministically, for one episode."""

    def __init__(self, model: Any) -> None:
        self._model, self._memory = model, None
        normaliser = getattr(model, "get_vec_normalize_env", lambda: None)()
        self._normalise = normaliser.normalize_obs if normaliser else lambda seen: seen
        space = getattr(normaliser, "observation_space", None)
        if (
            space is not None
            and getattr(normaliser, "norm_obs", True)
            and space != model.observation_space
        ):
            raise InputError(
                "the model has a wrapper outside its VecNormalize; give microgym.Agent a function "
                "that calls model.predict, and normalise and stack in its wrap"
            )
        if not normaliser:
            _check_not_normalised(getattr(model, "__dict__", {}), "the model")

    def __call__(self, observation: Any) -> ArrayLike:
        action, self._memory = self._model.predict(
            self._normalise(observation), self._memory, deterministic=True
        )
        return np.asarray(action)
