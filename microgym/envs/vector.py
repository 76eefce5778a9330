"""The native vector environment. Its results are those of `SyncVectorEnv` over single ones."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray

from microgym.compiled.decorators import IS_PYTHON
from microgym.data import limits
from microgym.data.arrays import Flags, Floats, Floats32
from microgym.data.clock import STEPS_PER_DAY, EpisodeLength
from microgym.data.errors import InputError, check_choice, check_count, check_seed, is_integer
from microgym.data.scenario_file import ScenarioLike
from microgym.envs.assembly.actions import as_action
from microgym.envs.assembly.details import as_info
from microgym.envs.assembly.keywords import LEAD_HOURS, RENDERING, Keywords
from microgym.envs.assembly.options import START_KEYS, read_options, warn_of_unknown
from microgym.envs.assembly.setup import Setup
from microgym.envs.assembly.simulator import Simulator
from microgym.envs.base import Described, action_box, observation_box
from microgym.envs.kernel.batch import HELP, LEAD, STEP
from microgym.envs.merit.reference import reference_for
from microgym.envs.plan import Plan
from microgym.envs.view import View


class MicrogridVectorEnv(Described, VectorEnv[Floats32, Any, Any]):
    """Many episodes in one compiled call. `gymnasium.make_vec("microgym/...")` builds one.

    Args:
        scenario: As for the single environment, whose other keywords it also takes.
        num_envs: The number of episodes that run side by side.
        autoreset_mode: Gymnasium's rule for when an ended episode starts again.
        n_threads: The threads that share each step. Results do not depend on it.

    Raises:
        InputError: If the scenario, its data or a keyword is faulty.

    Example:
        >>> envs = gymnasium.make_vec("microgym/Community-v0", 4)
        >>> observations, info = envs.reset(seed=0)
        >>> observations, rewards, ended, _, info = envs.step(envs.action_space.sample())
        >>> info["cost"].shape
        (4,)
    """

    metadata = RENDERING | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        scenario: ScenarioLike | None = None,
        num_envs: int = 1,
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        n_threads: int = 1,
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
        check_count("num_envs", num_envs, limits.EPISODE_DAYS_AT_ONCE)
        check_count("n_threads", n_threads)
        if not isinstance(autoreset_mode, AutoresetMode):
            check_choice("autoreset_mode", autoreset_mode, [mode.value for mode in AutoresetMode])
        num_envs = int(num_envs)
        n_threads = 1 if IS_PYTHON else min(int(n_threads), num_envs)
        check_count("n_threads", n_threads, limits.WORKERS)
        episodes = split, episode_days, uncertainty, error_scale, stress
        keywords = Keywords(*episodes, reward, render_mode, details, observe_outages, lead_hours)
        setup = Setup(scenario, keywords)
        n_days = num_envs * setup.days.n_steps // STEPS_PER_DAY
        check_count("num_envs times episode_days", n_days, limits.EPISODE_DAYS_AT_ONCE)
        self._take(Simulator(setup, num_envs, n_threads), AutoresetMode(autoreset_mode), n_threads)

    def _take(self, simulator: Simulator, autoreset_mode: AutoresetMode, n_threads: int) -> None:
        self._describe(simulator)
        self.autoreset_mode, self.num_envs = autoreset_mode, (num_envs := len(simulator.days))
        self.metadata = RENDERING | {"autoreset_mode": autoreset_mode}
        mark = {"lead_hours": simulator.setup.keywords.lead_hours}
        self.single_action_space = action_box(len(self.action_names), mark)
        self.single_observation_space = observation_box(len(self.observation_names), mark)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self._threads, self._job = self._simulator.threads, STEP if n_threads == 1 else LEAD
        self._rngs: dict[int, np.random.Generator] = {}  # of those that were ever reset
        self._seeds: list[int | None] = [None] * num_envs
        self._ended = np.ones(num_envs, bool)
        self._reference = reference_for(self._simulator)

    @property
    def np_random_seed(self) -> tuple[int | None, ...]:  # type: ignore[override]
        """Each environment's, as `SyncVectorEnv` gives them."""
        return tuple(self._seeds)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Floats32, dict[str, Any]]:
        """Start all episodes, or some of them.

        Args:
            seed: Environment `i` gets the seed `seed + i`, or `seed[i]` from a list.
            options: Those of the single environment, each as one value or a list of them. They
                do not last through an autoreset. "reset_mask" says which are reset.

        Returns:
            The observations, and an info with each environment's "day".

        Raises:
            InputError: If a list has the wrong length, or a seed or an option is faulty.
        """
        options = options or {}
        if is_integer(seed):
            seed = range(int(seed), int(seed) + self.num_envs)  # type: ignore[arg-type]
        seeds = [check_seed(each) for each in self._for_each("seed", seed)]
        warn_of_unknown(options, ["reset_mask"])
        lists = {key: self._for_each(key, options.get(key)) for key in ("day", *START_KEYS)}
        asked = [
            read_options(self._setup, dict(zip(lists, own, strict=True)))
            for own in zip(*lists.values(), strict=True)
        ]
        chosen = np.array(options.get("reset_mask", [True] * self.num_envs))
        if chosen.dtype != bool or chosen.shape != (self.num_envs,):
            raise InputError(f"reset_mask must be an array of {self.num_envs} booleans")
        for index in np.flatnonzero(chosen).tolist():
            if seeds[index] is not None or index not in self._rngs:
                self._rngs[index], self._seeds[index] = seeding.np_random(seeds[index])
            self._simulator.choose(index, self._rngs[index], seeds[index], asked[index])
        self._start(chosen)
        self._ended &= ~chosen
        return self._simulator.observations.copy(), self._day_info(chosen)

    def step(self, actions: ArrayLike) -> tuple[Floats32, Floats, Flags, Flags, dict[str, Any]]:
        """Run five minutes in every environment.

        Args:
            actions: A row for each environment.

        Returns:
            The observations, rewards, terminations, truncations and an info with each "cost".

        Raises:
            InputError: If the actions have the wrong shape or are not finite. None then steps.
            ResetNeeded: If an environment needs a reset that `autoreset_mode` does not make.
        """
        simulator, was_ended = self._simulator, self._ended
        any_ended = np.count_nonzero(was_ended)
        if any_ended:
            self._check_may_restart()
        simulator.actions[:] = as_action(actions, simulator.actions.shape, "a batch of actions")
        if any_ended:
            simulator.actions[was_ended] = 0.0
        self._threads.rouse(self._help)
        if not simulator.run(self._job, 0, self.num_envs):
            index = int(np.isfinite(simulator.actions).all(axis=1).argmin())
            raise simulator.not_finite(index, f"the action of environment {index}")
        outcomes = simulator.outcomes.copy()
        costs, shaped, steps_left = outcomes[0], outcomes[1], outcomes[2]
        rewards = shaped if self._setup.is_shaped else 0.0 - costs
        if self._reference:
            rewards = self._reference.step()
        stepped = ~was_ended
        terminated = (steps_left == 0.0) & stepped if any_ended else steps_left == 0.0
        values, info = {"cost": costs}, {"cost": costs, "_cost": stepped}
        if self._setup.keywords.details:
            values |= as_info([*np.where(stepped, simulator.details().T, 0.0)])
            info = _masked(values, stepped)
        for index in simulator.recorders:
            if stepped[index]:
                simulator.record(index)
        if any_ended:
            info |= self._restart(was_ended)
        if self.autoreset_mode is not AutoresetMode.SAME_STEP:
            self._ended = terminated.copy()
        elif np.count_nonzero(terminated):
            info = self._final_info(values, terminated) | self._restart(terminated.copy())
        truncated = np.zeros(self.num_envs, bool)
        return simulator.observations.copy(), rewards, terminated, truncated, info

    def submit(self, plans: Plan | Sequence[Plan | None] | Mapping[int, Plan]) -> None:
        """One plan for all, a list with a plan or None for each, or plans by index.

        Each stands for the rest of its episode. If any is faulty, nothing changes.
        """
        if not isinstance(plans, Mapping):
            plans = dict(enumerate(self._for_each("plans", plans)))
        by_index = {self._checked(index): plan for index, plan in plans.items()}
        self._simulator.submit({i: plan for i, plan in by_index.items() if plan is not None})

    def view(self, index: int) -> View:
        """What a policy may know now of one environment."""
        return self._simulator.view(self._checked(index))

    def render(self) -> tuple[NDArray[np.uint8], ...] | None:
        """Each episode so far as an image, if made with `render_mode="rgb_array"`."""
        if self.render_mode is None:
            return None
        return tuple(map(self._simulator.render, range(self.num_envs)))

    def close_extras(self, **_: Any) -> None:
        """Stop the threads."""
        if hasattr(self, "_threads"):  # Gymnasium 1.1 also closes one whose keywords were refused
            self._threads.close()

    def _help(self, thread: int) -> None:
        self._simulator.run(HELP, thread, 0)

    def _for_each(self, name: str, given: Any) -> Sequence[Any]:
        if isinstance(given, str | Mapping) or not hasattr(given, "__len__"):
            return [given] * self.num_envs
        if len(given) != self.num_envs:
            raise InputError(
                f"{name} has {len(given)} entries; give one for all, or one for each of the "
                f"{self.num_envs} environments"
            )
        return list(given)

    def _checked(self, index: int) -> int:
        if not (is_integer(index) and 0 <= index < self.num_envs):
            raise InputError(
                f"there is no environment {index!r}; they are 0 to {self.num_envs - 1}"
            )
        return int(index)

    def _check_may_restart(self) -> None:
        if len(self._rngs) < self.num_envs:
            raise ResetNeeded("not every environment has started an episode; call reset() first")
        if self.autoreset_mode is AutoresetMode.DISABLED:
            raise ResetNeeded(
                f"the episode of environment {self._ended.argmax()} has ended; call "
                'reset(options={"reset_mask": terminated}) first'
            )

    def _restart(self, chosen: Flags) -> dict[str, Any]:
        for index in np.flatnonzero(chosen).tolist():
            self._simulator.choose(index, self._rngs[index], None)
        self._start(chosen)
        return self._day_info(chosen)

    def _start(self, chosen: Flags) -> None:
        self._simulator.share(self._simulator.start)
        if self._reference:
            self._reference.start(np.flatnonzero(chosen).tolist())

    def _day_info(self, chosen: Flags) -> dict[str, Any]:
        days = np.array(self._simulator.days, object)
        days[~chosen] = None
        return {"day": days, "_day": chosen}

    def _final_info(self, values: dict[str, Any], ended: Flags) -> dict[str, Any]:
        observations = np.full(self.num_envs, None, object)
        for index in np.flatnonzero(ended):
            observations[index] = self._simulator.observations[index].copy()
        return {
            # The masks follow Gymnasium, but the last step's values stay, so that sums are right.
            **_masked(values, ~ended),
            "final_obs": observations,
            "_final_obs": ended.copy(),
            "final_info": _masked(values, ended, zeroes=True),
            "_final_info": ended.copy(),
        }


def unwrap_vector(env: VectorEnv[Any, Any, Any], single: str) -> MicrogridVectorEnv:
    """The native one inside any wrappers, or an error that names the wrapper for a single one."""
    base = getattr(env, "unwrapped", None)
    if not isinstance(base, MicrogridVectorEnv):
        raise InputError(
            f"expected the environment from gymnasium.make_vec('microgym/...'), not {env!r:.60}; "
            f"for a single one, use {single}"
        )
    return base


def _masked(values: dict[str, Any], mask: Flags, zeroes: bool = False) -> dict[str, Any]:
    """An info as Gymnasium batches one: beside each key, which environments have it."""
    info: dict[str, Any] = {}
    for key, own in values.items():
        if type(own) is dict:
            info[key] = _masked(own, mask, zeroes)
        else:
            info[key] = np.where(mask, own, 0.0) if zeroes else own
        info["_" + key] = mask.copy()
    return info
