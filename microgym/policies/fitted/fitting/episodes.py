"""A batch of training episodes under one process of forecast errors."""

import numpy as np

from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.envs.assembly.setup import Setup
from microgym.envs.assembly.simulator import Simulator
from microgym.envs.kernel import batch
from microgym.envs.plan import needs_day_plan
from microgym.policies.fitted.dispatcher import Dispatcher
from microgym.policies.fitted.fitting.days import TrainingDays
from microgym.policies.fitted.fitting.twins import Twins
from microgym.policies.fitted.planner import DayPlan, Planner
from microgym.policies.fitted.step import hooks
from microgym.policies.fitted.step.networks import Networks
from microgym.policies.fitted.step.tables import Fit


def episodes_for(setup: Setup, n_days: int) -> int:
    """The even number of episodes that holds at least so many days."""
    return 2 * -(-n_days * STEPS_PER_DAY // (2 * setup.days.n_steps))


class Episodes:
    """Half of them plan, so that one set of values serves with plans and without."""

    def __init__(self, setup: Setup, fit: Fit, plans: Networks, count: int) -> None:
        self._setup, self._count, has_units = setup, count, len(fit.units) > 0
        self._simulator = Simulator(setup, count * (1 + has_units))
        self.dispatcher = Dispatcher(self._simulator, fit, count)
        self.dispatcher.works.stacked.status["plans"][: count // 2] = True
        self._days = TrainingDays(self._simulator, count)
        self.twins = Twins(self.dispatcher, count) if has_units else None
        has_plans = needs_day_plan(setup.system, setup.layout)
        self.planner = Planner(self.dispatcher, plans) if has_plans else None

    def run(self, rng: np.random.Generator, nudge: float, scattered_share: float) -> list[DayPlan]:
        """Play and log them. `nudge` is the noise on commitment. Returns each day's plan."""
        simulator, dispatcher, count = self._simulator, self.dispatcher, self._count
        self._days.start(rng)
        self._scatter(rng, scattered_share)
        choices, plans = dispatcher.works.stacked.choices, []
        for step in range(self._setup.days.n_steps):
            if step % STEPS_PER_DAY == 0:
                if self.planner:
                    plans.append(self.planner.plan(np.arange(count // 2), step // STEPS_PER_DAY))
                simulator.run(batch.OBSERVE, 0, count)
            if self.twins and step % STEPS_PER_HOUR == 1:
                choices["nudge"] = np.tile(rng.normal(0, nudge, choices[:count].shape), (2, 1))
            dispatcher.act(0, len(simulator.days))
            if self.twins:
                self.twins.follow(step, rng)
            simulator.actions[:] = dispatcher.setpoints
            if not simulator.run(batch.STEP, 0, len(simulator.days)):
                raise RuntimeError("the fitted values have diverged; that is a bug in microgym")
        return plans

    def _scatter(self, rng: np.random.Generator, share: float) -> None:
        knots, states = self.dispatcher.fit.knots, self._simulator.states.stacked.devices
        levels = rng.uniform(knots[:, 0], knots[:, -1], (self._count, len(knots)))
        levels[rng.random(self._count) > share] = np.nan
        for kind, level in hooks.levels().items():
            is_own = np.array(
                [type(each) is kind for each in hooks.valued_devices(self._setup)], bool
            )
            if level.scatter:
                level.scatter(getattr(states, kind.plural)[: self._count], levels[:, is_own])
