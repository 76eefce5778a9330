"""Learn from a teacher that labels the pupil's own episodes: DAgger (Ross et al. 2011)."""

from collections.abc import Callable

import numpy as np
import torch

from microgym.data.arrays import Floats, Floats32
from microgym.data.clock import STEPS_PER_DAY
from microgym.envs.assembly.simulator import Simulator
from microgym.envs.merit.coder import PriceCoder
from microgym.policies.catalogue import make_policy
from microgym.policies.deep.episodes import Episodes
from microgym.policies.deep.learner import Learner, set_rates
from microgym.policies.fitted.policy import Fitted
from microgym.policies.weights import Weights

# By kind of price action: the set-point of the same device that it moves, and which way.
_MOVES = {"worth": ("power", -1.0), "output": ("power", 1.0), "running": ("on", 2.0)}
_NUDGES = (0.1, 0.1, 0.05, 0.025)
_TOLERANCE = 0.002  # of a set-point's range
_MOST_EPISODES = 32  # between two fits
_MOST_EXAMPLES = 10_000
_BATCH_SIZE = 256


class Imitation:
    """Teaches a learner's actor."""

    def __init__(
        self, learner: Learner, teacher: Weights | str, examples: dict[str, Floats32]
    ) -> None:
        """`teacher` is fitted values or a policy's name. It keeps `examples` up to date."""
        self._learner, self._teacher, self._examples = learner, teacher, examples
        settings, own = learner.settings, learner.episodes
        self.n_steps = own.simulator.setup.days.n_steps
        n_episodes = -(-settings["days_each"] * STEPS_PER_DAY // self.n_steps)
        self.n_batches = -(-n_episodes // _MOST_EPISODES)
        alone = {"n_envs": -(-n_episodes // self.n_batches), "n_twins": 1, "relative_reward": False}
        self.episodes = Episodes(own.simulator.setup, bool(own.coder), {**settings, **alone})
        self._optimiser = torch.optim.AdamW(
            learner.actor.parameters(), weight_decay=settings["weight_decay"], fused=True
        )

    def improve(self, rng: np.random.Generator, progress: float) -> None:
        """Label one batch of episodes, and fit the actor to the latest labels by least squares."""
        learner, examples = self._learner, self._examples
        labelled = self._labelled(rng)
        kept = rng.permutation(len(labelled[0]))[: _MOST_EXAMPLES // 3]  # from all times of day
        for name, new in zip(("observations", "labels"), labelled, strict=True):
            examples[name] = np.concatenate([examples.get(name, new[:0]), new[kept]])[
                -_MOST_EXAMPLES:
            ]
        inputs, labels = torch.tensor(examples["observations"]), torch.tensor(examples["labels"])
        set_rates(self._optimiser, learner.settings["fit_rate"] * (1 - progress))
        for rows in torch.randint(len(inputs), (learner.settings["fit_steps"], _BATCH_SIZE)):
            errors = (learner.actor(inputs[rows]) - labels[rows]) * learner.acting(inputs[rows])
            self._optimiser.zero_grad()
            errors.square().mean().backward()
            self._optimiser.step()

    def _labelled(self, rng: np.random.Generator) -> tuple[Floats32, Floats32]:
        episodes, seen, labels = self.episodes, [], []
        observations = episodes.reset(rng)
        teach = _teaching(self._teacher, episodes.simulator)
        nearest = _nearest_under(episodes.coder) if episodes.coder else lambda _, wanted: wanted
        for step in range(self.n_steps):
            with torch.no_grad():
                actions = self._learner.actor(torch.from_numpy(observations)).numpy().clip(-1, 1)
            wanted = teach()  # in every step, since a teacher remembers
            if step % self._learner.settings["hold_steps"] == 0:
                seen.append(observations)
                labels.append(nearest(actions, wanted).astype(np.float32))
            observations = episodes.step(actions, 1)[0]
        return np.concatenate(seen), np.concatenate(labels)


def _teaching(teacher: Weights | str, simulator: Simulator) -> Callable[[], Floats]:
    """A function that gives the teacher's set-points in every episode."""
    if isinstance(teacher, Weights):
        return Fitted(teacher, simulator, submits_plans=False).decide
    policies = [make_policy(teacher) for _ in simulator.days]
    for policy in policies:
        policy.reset()
    return lambda: np.array([each.act(simulator.view(at)) for at, each in enumerate(policies)])


def _nearest_under(coder: PriceCoder) -> Callable[[Floats, Floats], Floats]:
    """A function that nudges price actions until their set-points are near the wanted ones."""
    slot_of = coder.simulator.setup.coder.slot_of
    moves = np.zeros((len(slot_of), len(coder.action_names)))
    for entry, name in enumerate(coder.action_names):
        device, _, kind = name.rpartition(".")
        if kind in _MOVES:
            moves[slot_of[f"{device}.{_MOVES[kind][0]}"], entry] = _MOVES[kind][1]
    is_switch = np.array([name.endswith(".on") for name in slot_of])

    def nearest(actions: Floats, wanted: Floats) -> Floats:
        labels: Floats = actions * moves.any(axis=0)  # a teacher states no margin and no limit
        for nudge in _NUDGES:
            given = coder.decode(labels, True)
            misses = np.where(is_switch, 1.0 * (wanted > 0) - (given > 0), wanted - given)
            labels = labels + nudge * (np.sign(misses) * (abs(misses) > _TOLERANCE)) @ moves
        return labels.clip(-1, 1)

    return nearest
