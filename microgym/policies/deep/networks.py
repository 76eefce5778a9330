"""The learners' networks. An actor can be written out as plain layers, whitening included."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor, nn

from microgym.data.arrays import Floats32, Ints
from microgym.policies.weights import Layers

ACTIVATIONS: dict[str, type[nn.Module]] = {"tanh": nn.Tanh, "silu": nn.SiLU}


def perceptron(sizes: Sequence[int], activation: str, last_gain: float) -> nn.Sequential:
    """Linear layers of these sizes, with orthogonal weights. The last starts small."""
    modules: list[nn.Module] = []
    for number, (n_inputs, n_outputs) in enumerate(pairwise(sizes), 2):
        layer = nn.Linear(n_inputs, n_outputs)
        nn.init.orthogonal_(layer.weight, last_gain if number == len(sizes) else 1.0)
        nn.init.zeros_(layer.bias)
        modules += [layer, ACTIVATIONS[activation]()]
    return nn.Sequential(*modules[:-1])


class Whitening(nn.Module):
    """Decorrelates some entries of an observation, so that small differences between them show."""

    mean: Tensor
    matrix: Tensor

    def __init__(self, seen: Ints, n_entries: int) -> None:
        super().__init__()
        self._seen = seen
        self.register_buffer("mean", torch.zeros(n_entries))
        self.register_buffer("matrix", torch.eye(n_entries)[:, seen].contiguous())

    def fit(self, observations: Floats32, floor: float) -> None:
        """`floor` is added to each principal variance, so that noise is not blown up."""
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(observations[:, self._seen].T)))
        matrix = axes / np.sqrt(variances.clip(0) + floor) @ axes.T
        self.mean[:] = torch.as_tensor(observations.mean(axis=0))
        self.matrix[self._seen] = torch.as_tensor(matrix, dtype=torch.float32)

    def forward(self, observations: Tensor) -> Tensor:
        """Its own entries, whitened."""
        return (observations - self.mean) @ self.matrix


class Actor(nn.Module):
    """One network for each agent, from the entries that it sees to those that it sets."""

    def __init__(
        self,
        parts: Sequence[tuple[Ints, Ints]],
        start: Tensor,
        units: Tensor,
        n_entries: int,
        layers: list[int],
    ) -> None:
        """`parts` holds each agent's places in the observation and in the action.

        The networks give each entry in its one of `units`, so that a step of learning moves an
        entry with a narrow useful range by as little.
        """
        super().__init__()
        self.units = units
        self.whitenings: Any = nn.ModuleList(Whitening(seen, n_entries) for seen, _ in parts)
        self.networks = nn.ModuleList()
        self.owns = torch.zeros(len(start), len(parts))  # (entries, agents)
        for agent, (seen, slots) in enumerate(parts):
            network = perceptron([len(seen), *layers, len(slots)], "tanh", 0.01)
            network[-1].bias.data = (start / units)[slots]
            self.networks.append(network)
            self.owns[slots, agent] = 1.0
        self._order = torch.as_tensor(np.concatenate([slots for _, slots in parts]).argsort())

    def forward(self, observations: Tensor) -> Tensor:
        """The mean of each entry of the action, before it is squashed or clipped."""
        pairs = zip(self.whitenings, self.networks, strict=True)
        means: list[Tensor] = [network(whitening(observations)) for whitening, network in pairs]
        return self.units * (
            means[0] if len(means) == 1 else torch.cat(means, -1)[..., self._order]
        )

    def layers(self) -> Layers:
        """The same function as one network, with zeros between the agents' blocks."""
        by_agent = [_layers_of(*pair) for pair in zip(self.whitenings, self.networks, strict=True)]
        joined: Layers = []
        for depth, own in enumerate(zip(*by_agent, strict=True)):
            weights, biases = zip(*own, strict=True)
            weight = block_diag(*weights) if depth else np.concatenate(weights)
            joined.append((weight, np.concatenate(biases)))
        order, units = self._order.numpy(), self.units.numpy()
        return [*joined[:-1], (units[:, None] * joined[-1][0][order], units * joined[-1][1][order])]


def _layers_of(whitening: nn.Module, network: nn.Module) -> Layers:
    mean, matrix = (as_array(whitening.get_buffer(name)) for name in ("mean", "matrix"))
    linear = [each for each in network.children() if isinstance(each, nn.Linear)]
    (weight, bias), *later = [(as_array(each.weight), as_array(each.bias)) for each in linear]
    weight = weight @ matrix.T
    return [(weight, bias - weight @ mean), *later]


def as_array(tensor: Tensor) -> np.ndarray:
    """A copy that later training leaves alone."""
    return tensor.numpy(force=True).copy()
