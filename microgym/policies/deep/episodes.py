"""Training episodes in groups of twins, which meet the same day and draws."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from microgym.data.arrays import Floats, Floats32
from microgym.data.clock import STEPS_PER_DAY
from microgym.envs.assembly.setup import Setup
from microgym.envs.assembly.simulator import Simulator
from microgym.envs.kernel import batch
from microgym.envs.merit.coder import PriceCoder
from microgym.envs.merit.reference import Reference
from microgym.policies.fitted.fitting.days import TrainingDays


class Episodes:
    """A batch that starts and ends together. Twins stand next to each other in it.

    What an action saves is far less than what weather and prices change. Between twins those
    cancel, so the learners use only differences within a group.
    """

    def __init__(
        self, setup: Setup, price_actions: bool, settings: Mapping[str, Any], is_team: bool = False
    ) -> None:
        self.plan_day: Callable[[], None] | None = None  # called at each midnight
        self.count, self.n_twins = settings["n_envs"], settings["n_twins"]
        self.simulator = Simulator(setup, self.count)
        self._groups = Simulator(setup, self.count // self.n_twins)
        recombines = settings["recombines_days"]
        self._days = TrainingDays(self._groups, len(self._groups.days)) if recombines else None
        self.coder = PriceCoder(self.simulator, is_local=is_team) if price_actions else None
        is_relative = settings["relative_reward"] and not price_actions
        self._reference = Reference(self.simulator, self.n_twins) if is_relative else None
        self.action_names = list(self.coder.action_names if self.coder else setup.coder.names)
        self.observation_names = list((self.coder or setup).observation_names)
        self._cost_per_step = float(setup.models[0].scales["cost_per_step"][0])

    def reset(self, rng: np.random.Generator) -> Floats32:
        """Start new episodes, and give their observations."""
        simulator, groups = self.simulator, self._groups
        if self._days:
            self._days.start(rng)
        else:
            for group in range(len(groups.days)):
                groups.choose(group, rng, None)
            groups.start(0, len(groups.days))
        for index in range(self.count):
            simulator.follow(index, groups, index // self.n_twins)
        simulator.run(batch.START, 0, self.count)
        if self._reference:
            self._reference.start(range(self.count))
        self._gains = np.zeros(self.count)
        return self._observe()

    def step(self, actions: Floats32 | Floats, n_steps: int) -> tuple[Floats32, Floats]:
        """Hold the actions for some steps. Returns the observations, and the summed rewards."""
        simulator, coder, rewards = self.simulator, self.coder, np.zeros(self.count)
        for step in range(n_steps):
            if coder and step:
                coder.look_ahead()
            simulator.actions[:] = coder.decode(actions, True) if coder else actions
            if not simulator.run(batch.STEP, 0, self.count):
                raise simulator.not_finite(0, "training has diverged: its action")
            if coder:
                rewards -= simulator.outcomes[0] / self._cost_per_step
            else:
                rewards += self._reference.step() if self._reference else simulator.outcomes[1]
        observations = self._observe()
        if coder:  # a reference would cancel between twins, which leaves its credit for storing
            before, self._gains = self._gains, coder.gains(simulator).sum(axis=1)
            rewards += (self._gains - before) / self._cost_per_step
        return observations, rewards

    def _observe(self) -> Floats32:
        simulator, observations = self.simulator, self.simulator.observations
        is_midnight = self.plan_day and simulator.states[0].clock["step"][0] % STEPS_PER_DAY == 0
        if self.plan_day and is_midnight and simulator.is_running(0):
            self.plan_day()
        return self.coder.observe(observations) if self.coder else observations.copy()
