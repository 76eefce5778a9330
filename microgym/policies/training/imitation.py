"""Learn from an optimiser by DAgger (Ross, Gordon and Bagnell 2011)."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch

from microgym.data.arrays import Floats, Floats32
from microgym.envs.base import simulator_of
from microgym.envs.env import MicrogridEnv
from microgym.envs.merit.coder import PriceCoder
from microgym.envs.view import Policy
from microgym.policies.weights import Weights

_NUDGES = (0.05, -0.05, 0.15, -0.15, 0.4, -0.4)
_NUDGE_COST = 0.05  # against the distance between set-points, so that the least nudge wins


def labelled_day(
    env: MicrogridEnv, expert: Policy, pupil: Weights, follows_expert: bool, seed: int
) -> Iterator[tuple[Floats32, Floats]]:
    """Each step's observation, and the pupil's action corrected towards the expert's."""
    coder = PriceCoder(simulator_of(env)) if pupil.has_price_actions else None
    (observation, _), ended = env.reset(seed=seed), False
    is_compared = np.array(
        [name.endswith((".power", ".on", ".export")) for name in env.action_names]
    )
    expert.reset()
    while not ended:
        observation = coder.observe(observation) if coder else observation
        own, wanted = pupil(observation), np.asarray(expert.act(env.view()), np.float64)
        label = _nearest(coder, own, wanted, is_compared) if coder else wanted
        yield observation, label
        action = label if follows_expert else own
        observation, _, ended, _, _ = env.step(coder.decode(action) if coder else action)


def _nearest(coder: PriceCoder, start: Floats32, wanted: Floats, is_compared: Any) -> Floats:
    """A price-like action near `start` whose set-points are near `wanted`, an entry at a time."""

    def miss(action: Floats) -> float:
        distance = np.abs(coder.decode(action) - wanted)[is_compared].sum()
        return float(distance + _NUDGE_COST * np.abs(action - start).sum())

    best = start.astype(np.float64)
    least = miss(best)
    for unit in np.eye(len(start))[1:]:  # the first is a margin, which an optimiser does not state
        for action in [(best + nudge * unit).clip(-1, 1) for nudge in _NUDGES if least > 1e-3]:
            if (missed := miss(action)) < least:
                best, least = action, missed
    return best


def fit(
    actor: torch.nn.Module,
    observations: Floats32,
    labels: Floats32,
    settings: Mapping[str, Any],
    seed: int,
) -> None:
    """Train an actor to give these labels, by least squares."""
    torch.manual_seed(seed)
    inputs, targets = torch.as_tensor(observations), torch.as_tensor(labels)
    optimiser = torch.optim.AdamW(actor.parameters(), 1e-3, weight_decay=settings["weight_decay"])
    for rows in torch.randint(len(inputs), (settings["fit_steps"], 256)):
        optimiser.zero_grad()
        torch.nn.functional.mse_loss(actor(inputs[rows]), targets[rows]).backward()  # type: ignore[no-untyped-call]
        optimiser.step()
