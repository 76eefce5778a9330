"""The Gymnasium environment."""

import copy
from typing import Any, Self

import gymnasium
import numpy as np
from numpy.typing import ArrayLike, NDArray

from microgym.data.arrays import Flags, Floats32
from microgym.data.errors import InputError, check_seed
from microgym.data.scenario_file import ScenarioLike
from microgym.data.uncertainty.traces import Trace
from microgym.envs.assembly.actions import as_action
from microgym.envs.assembly.setup import RENDERING, Described, Setup, action_box, observation_box
from microgym.envs.assembly.simulator import Simulator
from microgym.envs.kernel.batch import STEP
from microgym.envs.plan import Plan
from microgym.envs.record.episode import Episode
from microgym.envs.view import Profiles, View


class MicrogridEnv(Described, gymnasium.Env[Floats32, Any]):
    """Microgrids in 5-minute steps. `gymnasium.make("microgym/...")` builds one."""

    metadata = RENDERING

    def __init__(
        self,
        scenario: ScenarioLike | None = None,
        *,
        split: str = "train",
        episode_days: int = 1,
        uncertainty: str = "data",
        error_scale: float = 1.0,
        stress: str | None = None,
        reward: str = "shaped",
        render_mode: str | None = None,
    ) -> None:
        self._describe(
            Setup(
                scenario, split, episode_days, uncertainty, error_scale, stress, reward, render_mode
            )
        )
        self.action_space = action_box(len(self.action_names))
        self.observation_space = observation_box(len(self.observation_names))
        self._action_shape = (len(self.action_names),)
        self._simulator, self._is_running = Simulator(self._setup, 1), False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, dict[str, Any]]:
        """Start on a random day of the split, or on `options["day"]`, any day of the data."""
        day = self._setup.days.from_options(options) if options else None
        seed = check_seed(seed)
        super().reset(seed=seed)
        simulator = self._simulator
        simulator.choose(0, self.np_random, seed, day)
        simulator.start(0, 1)
        self._is_running = True
        return simulator.observations[0].copy(), {"day": simulator.days[0]}

    def step(self, action: ArrayLike) -> tuple[Floats32, float, bool, bool, dict[str, Any]]:
        simulator = self._simulator
        if not self._is_running:
            raise simulator.not_running(0)
        simulator.actions[0] = as_action(action, self._action_shape)
        if not simulator.run(STEP, 0, 1):
            raise simulator.not_finite(0)
        (cost,), (shaped,), (steps_left,) = simulator.outcomes.tolist()
        self._is_running = steps_left > 0
        if simulator.recorders:
            simulator.record(0)
        reward = shaped if self._setup.is_shaped else -cost
        return simulator.observations[0].copy(), reward, not steps_left, False, {"cost": cost}

    def submit(self, plan: Plan) -> None:
        """Put a plan in force for the rest of this episode. A faulty plan changes nothing."""
        self._simulator.submit({0: plan})

    def view(self) -> View:
        """What a policy may know now."""
        return self._simulator.view(0)

    def render(self) -> NDArray[np.uint8] | None:
        """The episode so far as an image, if made with `render_mode="rgb_array"`."""
        return None if self.render_mode is None else self._simulator.render(0)

    # The rest is for microgym's own modules.

    @property
    def _trace(self) -> Trace:
        return self._simulator.traces[0]

    def _episode_key(self, day: str | None, seed: int | None) -> tuple[str | None, int]:
        """The day and seed that a caller means. With neither, those of the last reset."""
        seed = check_seed(seed)
        if day is None and seed is None and self._simulator.days[0]:
            return self._simulator.days[0], self._simulator.seeds[0]
        return day, seed or 0

    def _twin(self) -> Self:
        """The same environment with an episode of its own."""
        twin = copy.copy(self)
        twin._np_random, twin._simulator, twin._is_running = None, Simulator(self._setup, 1), False
        return twin

    def _future(self) -> Profiles:
        """The whole episode's actuals. Only the lower bound and the oracle may look."""
        return Profiles.of(self._setup.models[0], self._trace.actual)

    def _in_service(self) -> Flags:
        """(steps, generators and then the grid) for the whole episode. Likewise."""
        return self._trace.in_service.copy()

    def _record(self) -> None:
        """Keep the steps of the episode that was just reset."""
        self._simulator.keep_steps(0)

    def _episode(self, policy: str) -> Episode:
        return self._simulator.episode(0, policy)


def unwrap(env: gymnasium.Env[Any, Any]) -> MicrogridEnv:
    base = getattr(env, "unwrapped", None)
    if not isinstance(base, MicrogridEnv):
        raise InputError(
            f"expected one environment from gymnasium.make('microgym/...'), not {env!r:.60}"
        )
    return base
