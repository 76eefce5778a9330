"""The Gymnasium environment."""

from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike, NDArray

from microgym.data.arrays import Floats32
from microgym.data.clock import EpisodeLength
from microgym.data.errors import InputError, check_seed
from microgym.data.scenario_file import ScenarioLike
from microgym.envs.assembly.actions import as_action
from microgym.envs.assembly.details import as_info
from microgym.envs.assembly.keywords import LEAD_HOURS, RENDERING, Keywords
from microgym.envs.assembly.options import NO_OPTIONS, read_options, warn_of_unknown
from microgym.envs.assembly.setup import Setup
from microgym.envs.assembly.simulator import Simulator
from microgym.envs.base import Described, action_box, observation_box
from microgym.envs.kernel.batch import STEP
from microgym.envs.merit.reference import reference_for
from microgym.envs.plan import Plan
from microgym.envs.view import View


class MicrogridEnv(Described, gymnasium.Env[Floats32, Any]):
    """Microgrids in 5-minute steps. `gymnasium.make("microgym/...")` builds one.

    Args:
        scenario: A shipped name, a scenario file, a dict of its keys or a `Scenario`. Only
            `microgym/Custom-v0` needs it.
        split: Where `reset` draws its day: "train", "validation", "test" or "all".
        episode_days: The length of an episode, which never leaves its split, or "month" for whole
            calendar months. By default it is the scenario's, which is 1 unless its file sets it.
        uncertainty: "data" for the data's own forecast errors, "paper" for the scenario's stated
            error distributions, or "none" for exact forecasts and no outages.
        error_scale: A factor on the day-ahead errors of load and renewables, and on stated ones.
        stress: "errors", "outages" or "spikes", for the days of the stress track.
        reward: "shaped" for the saving over no control, "relative" for that over the policy
            `merit-order`, or "cost" for minus the step's cost. All rank policies as cost does.
        render_mode: "rgb_array" makes `render` draw the episode so far.
        details: Add the step's cost by item, its violations and its clipping to each info.
        observe_outages: Always observe `grid.available`, which a stress does not add.
        lead_hours: How far ahead the observed forecasts of prices and net load lie.

    Attributes:
        action_names: The name of each entry of an action.
        observation_names: The name of each entry of an observation.
        dates: The days of the split on which an episode may start.
        scenario: The checked `Scenario`.

    Raises:
        InputError: If the scenario, its data or a keyword is faulty.

    Example:
        >>> env = gymnasium.make("microgym/Community-v0", split="validation")
        >>> observation, info = env.reset(seed=0, options={"day": "2020-06-01"})
        >>> observation, reward, ended, _, info = env.step(env.unwrapped.encode({}))
        >>> ended, list(info)
        (False, ['cost'])
    """

    metadata = RENDERING

    def __init__(
        self,
        scenario: ScenarioLike | None = None,
        *,
        split: str = "train",
        episode_days: EpisodeLength | None = None,
        uncertainty: str = "data",
        error_scale: float = 1.0,
        stress: str | None = None,
        reward: str = "shaped",
        render_mode: str | None = None,
        details: bool = False,
        observe_outages: bool = False,
        lead_hours: Sequence[float] = LEAD_HOURS,
    ) -> None:
        episodes = split, episode_days, uncertainty, error_scale, stress
        keywords = Keywords(*episodes, reward, render_mode, details, observe_outages, lead_hours)
        self._describe(Simulator(Setup(scenario, keywords), 1))
        mark = {"lead_hours": keywords.lead_hours}
        self.action_space = action_box(len(self.action_names), mark)
        self.observation_space = observation_box(len(self.observation_names), mark)
        self._action_shape = (len(self.action_names),)
        self._is_running, self._has_details = False, details
        self._reference = reference_for(self._simulator)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, dict[str, Any]]:
        """Start an episode. Its draws depend on the scenario, the day and the seed alone.

        Args:
            seed: Seeds the choice of day, the forecast errors and the outages.
            options: "day" picks any day of the data, in place of a random one of the split.
                "initial_soc" is the batteries' starting state of charge: a number, "random" for a
                uniform draw within their limits, or a dict of those by name.

        Returns:
            The first observation, and an info with the "day".

        Raises:
            InputError: If the seed is negative, or an option has a faulty value.
        """
        asked = NO_OPTIONS
        if options:
            warn_of_unknown(options)
            asked = read_options(self._setup, options)
        seed = check_seed(seed)
        super().reset(seed=seed)
        simulator = self._simulator
        simulator.choose(0, self.np_random, seed, asked)
        simulator.start(0, 1)
        if self._reference:
            self._reference.start([0])
        self._is_running = True
        return simulator.observations[0].copy(), {"day": simulator.days[0]}

    def step(self, action: ArrayLike) -> tuple[Floats32, float, bool, bool, dict[str, Any]]:
        """Run five minutes.

        Args:
            action: A number for each of `action_names`. Values beyond -1 and 1 are clipped.

        Returns:
            The observation, the reward, whether the episode has ended, False, and an info whose
            "cost" is the step's cost in the scenario's currency.

        Raises:
            InputError: If the action has the wrong shape or is not finite. Nothing then changes.
            ResetNeeded: If no episode is running.
        """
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
        if self._reference:
            reward = self._reference.step().item()
        info = {"cost": cost}
        if self._has_details:
            info |= as_info(simulator.details()[0].tolist())
        return simulator.observations[0].copy(), reward, not steps_left, False, info

    def submit(self, plan: Plan) -> None:
        """Put a plan in force for the rest of this episode.

        Args:
            plan: The decisions to change.

        Raises:
            InputError: If the plan breaks a contract or comes too late. Nothing then changes.
            ResetNeeded: If no episode is running.
        """
        self._simulator.submit({0: plan})

    def view(self) -> View:
        """What a policy may know now."""
        return self._simulator.view(0)

    def render(self) -> NDArray[np.uint8] | None:
        """The episode so far as an image, if made with `render_mode="rgb_array"`."""
        return None if self.render_mode is None else self._simulator.render(0)


def unwrap(env: gymnasium.Env[Any, Any]) -> MicrogridEnv:
    """The environment inside any wrappers, or an error if it is not one of microgym's."""
    base = getattr(env, "unwrapped", None)
    if not isinstance(base, MicrogridEnv):
        raise InputError(
            f"expected one environment from gymnasium.make('microgym/...'), not {env!r:.60}"
        )
    return base
