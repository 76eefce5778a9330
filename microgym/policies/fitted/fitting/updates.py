"""What all fits share: the samples that episodes give, and one gradient step on them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from microgym.data.arrays import Floats32
from microgym.policies.fitted.dispatcher import Dispatcher
from microgym.policies.fitted.gradients import Adam, activations
from microgym.policies.fitted.policy import as_tensors
from microgym.policies.fitted.step.cells import stretched
from microgym.policies.fitted.step.settings import MOST_VALUE_ERROR, N_CELLS


class Learner(ABC):
    """Networks that are being fitted, with an optimiser for each part."""

    _adams: dict[str, Adam]
    batch_steps: int

    @abstractmethod
    def improve(self, rng: np.random.Generator, number: int, n_batches: int) -> None:
        """Learn from one batch of episodes, which is this one of the run's."""

    def policy_tensors(self) -> dict[str, np.ndarray]:
        """What its weights file holds."""
        return as_tensors({part: adam.networks for part, adam in self._adams.items()})

    def tensors(self) -> dict[str, np.ndarray]:
        """The networks and their optimisers, as they are and not as copies."""
        return {
            f"{part}/{index}": np.asarray(array)
            for part, adam in self._adams.items()
            for index, array in enumerate((*adam.networks, *adam.moments, adam.n_steps))
        }

    def restore(self, tensors: Mapping[str, np.ndarray]) -> None:
        """Load what `tensors` gave. The remembered episodes start anew."""
        for name, array in self.tensors().items():
            if not name.endswith("/0"):  # where its inputs stand among today's features
                array[:] = tensors[name]


def pace(done: float) -> float:
    """The factor on learning rates. It warms up, and then falls along a cosine."""
    return min(0.1 + 50 * done, 1) * (0.51 + 0.49 * math.cos(math.pi * done))


def value_samples(dispatcher: Dispatcher, settings: Mapping[str, Any]) -> tuple[Floats32, ...]:
    """Each logged step's features, and its targets and their weights as (valued, cells)."""
    fit, logs = dispatcher.fit, dispatcher.logs.stacked
    dispatcher.make_targets(settings["trace_decay"])
    targets = logs.targets / fit.valued["scale"][:, None].astype(np.float32)
    middles = (fit.knots[:, 1:] + fit.knots[:, :-1]) / 2
    ranges = fit.knots[:, -1:] - fit.knots[:, :1]
    far = (logs.levels["level"][..., None] - middles) / (settings["near_share"] * ranges)
    weights = (logs.levels["is_valued"][..., None] / (1 + far**2)).astype(np.float32)
    kept: tuple[Any, ...] = logs.features.copy(), targets, weights
    return tuple(each.reshape(-1, *each.shape[2:]) for each in kept)


def step_values(
    adam: Adam,
    inputs: Floats32,
    targets: Floats32,
    weights: Floats32,
    rate: float,
    has_priors: bool,
) -> None:
    """Least squares, so that the values are means. An error counts relative to its value.

    All are (networks, samples, entries).
    """
    found = activations(adam.networks, inputs)
    outputs = found[-1] + inputs[..., :N_CELLS] if has_priors else found[-1]
    errors = (stretched(outputs) - targets) / (1 + outputs**2 / 2)
    errors = errors.clip(-MOST_VALUE_ERROR, MOST_VALUE_ERROR) * weights
    adam.step(found, errors / inputs.shape[1], rate)


def step_savings(
    adam: Adam,
    inputs: Floats32,
    priors: Floats32,
    targets: Floats32,
    weights: Any,
    rate: float,
    most_error: float,
) -> None:
    """The networks correct the forecast's saving, and mind close choices most."""
    found = activations(adam.networks, inputs)
    saving = np.sinh(priors) + found[-1][..., 0]
    errors = (saving - targets) / (1 + np.abs(saving))
    errors = errors.clip(-most_error, most_error) * weights
    adam.step(found, errors[..., None] / inputs.shape[1], rate)
