"""The relative reward: what a step saves over `merit-order` on the same day and draws."""

from collections.abc import Iterable

import numpy as np

from microgym.data.arrays import Floats
from microgym.envs.assembly.simulator import Simulator
from microgym.envs.kernel.batch import STEP
from microgym.envs.merit.coder import PriceCoder


class Reference:
    """Runs `merit-order` beside each episode of a simulator. No action or plan reaches it.

    Energy that an episode holds beyond its reference counts at the reference's marginal values.
    That credit is zero at both ends, so a return is the saving in cost and nothing else.
    """

    def __init__(self, simulator: Simulator, n_twins: int = 1) -> None:
        """`n_twins` episodes in a row have the same day and draws, and share one reference."""
        self._simulator, self._n_twins = simulator, n_twins
        setup, n_episodes = simulator.setup, len(simulator.days)
        self._own = Simulator(setup, n_episodes // n_twins)
        self._coder = PriceCoder(self._own, simulator if n_twins == 1 else None)
        self._zeros = np.zeros((n_episodes // n_twins, len(self._coder.action_names)))
        self._credits = self._credited = np.zeros((n_episodes, len(setup.layout.nodes)))
        self._cost_per_step = float(setup.models[0].scales["cost_per_step"][0])

    def start(self, indices: Iterable[int]) -> None:
        """Call it as soon as these episodes have started."""
        for index in indices:
            self._own.states.copy_set(index, index // self._n_twins, self._simulator.states)
            self._own.traces.copy_set(index, index // self._n_twins, self._simulator.traces)
            self._credits[index] = 0.0
        self._coder.look_ahead()

    def step(self) -> Floats:
        """Call it after each step of the simulator. Returns each episode's reward."""
        own, coder, simulator = self._own, self._coder, self._simulator
        own.actions[:] = coder.decode(self._zeros, True)
        own.run(STEP, 0, len(own.days))
        coder.look_ahead()
        credits = coder.gains(simulator) - self._for_each(coder.gains(own))
        self._credits, self._credited = credits, credits - self._credits
        savings = self._for_each(own.outcomes[0]) - simulator.outcomes[0]
        rewards: Floats = (savings + self._credited.sum(axis=1)) / self._cost_per_step
        return rewards

    def node_rewards(self) -> Floats:
        """(episodes, nodes) each microgrid's part of the last rewards, if accounts are kept."""
        own, theirs = (
            each.states.stacked.nodes["account"] for each in (self._own, self._simulator)
        )
        rewards: Floats = (self._for_each(own) - theirs + self._credited) / self._cost_per_step
        return rewards

    def _for_each(self, values: Floats) -> Floats:
        return values if self._n_twins == 1 else values.repeat(self._n_twins, axis=0)


def reference_for(simulator: Simulator) -> Reference | None:
    """The reference that its reward needs, if any."""
    return Reference(simulator) if simulator.setup.keywords.reward == "relative" else None
