"""The weights of a deep RL run, acting in a simulator."""

import numpy as np

from microgym.data.arrays import Floats, Floats32
from microgym.data.clock import STEPS_PER_DAY
from microgym.envs import plan_coder
from microgym.envs.assembly.simulator import Simulator
from microgym.envs.merit import coder
from microgym.policies.weights import TEAM, Weights, changed_devices, check_trained_for, forward

_AROUND = np.clip(np.arange(24)[:, None] + np.arange(-3, 4), 0, 23)  # each hour


def hourly_inputs(plans: plan_coder.PlanCoder) -> Floats32:
    """(episodes, 24, inputs) for one network that plans every hour.

    It reads which hour it is, the observed rows within three hours of it, and their day's means.
    """
    observations, n_columns = plans.observe(), len(plans.observation_columns)
    is_read = [not name.startswith("time.") for name in plans.observation_columns]
    rows = observations[:, : 24 * n_columns].reshape(-1, 24, n_columns)[..., is_read]
    hours = np.broadcast_to(np.eye(24), (len(rows), 24, 24))
    means = np.broadcast_to(rows.mean(axis=1, keepdims=True), rows.shape)
    around = rows[:, _AROUND].reshape(len(rows), 24, -1)
    return np.concatenate([hours, around, means], axis=2, dtype=np.float32)


class Learned:
    """Acts in all episodes of a simulator, which must have begun together."""

    def __init__(self, weights: Weights, simulator: Simulator) -> None:
        self._weights, self._simulator, record = weights, simulator, weights.record
        versions = {"price actions": coder.VERSION, "plan actions": plan_coder.VERSION}
        found = {k: (record.get(k.replace(" ", "_")) or own, own) for k, own in versions.items()}
        check_trained_for(weights, setup := simulator.setup, found)
        self._prices = self._plans = None
        names = {"observation_names": setup.observation_names, "action_names": setup.coder.names}
        if weights.has_price_actions:
            self._prices = coder.PriceCoder(simulator, is_local=record["algorithm"] == TEAM)
            names = {key: getattr(self._prices, key) for key in names}
        if weights.upper:
            self._plans = plans = plan_coder.PlanCoder(simulator)
            names["plan_columns"] = (*plans.observation_columns, *plans.action_columns)
        for key, own in names.items():
            if record[key] != list(own):
                raise changed_devices(weights, record[key], own)
        self._hold_steps, self._has_planned = weights.hold_steps, False
        self._held: Floats32 | None = None

    def _step(self) -> int:
        return int(self._simulator.states.stacked.clock["step"][0, 0])

    def plan_day(self) -> None:
        """Put midnight's plans in force before `decide`, which else does so itself."""
        if self._plans and self._step() % STEPS_PER_DAY == 0 and not self._has_planned:
            offsets = forward(self._weights.upper, hourly_inputs(self._plans))
            self._plans.submit(offsets.reshape(len(offsets), -1))
            self._has_planned = True

    def decide(self) -> Floats | Floats32:
        """The actions of all episodes."""
        self.plan_day()
        self._has_planned, prices = False, self._prices
        observations = self._simulator.observations
        observations = prices.observe(observations) if prices else observations
        if self._held is None or self._step() % self._hold_steps == 0:
            self._held = self._weights(observations)
        return prices.decode(self._held, True) if prices else self._held

    def __call__(self, _: object) -> Floats:
        """The action of a single environment. It reads the simulator, past any wrapper."""
        action: Floats = self.decide()[0]
        return action
