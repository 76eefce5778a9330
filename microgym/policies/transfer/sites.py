"""Environments that draw a generated site at each reset."""

from functools import lru_cache
from typing import Any

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from microgym.data.errors import InputError, check_count, check_seed
from microgym.data.sites.names import sites_in, training_sites
from microgym.envs.assembly.actions import as_action
from microgym.envs.base import simulator_of
from microgym.envs.env import MicrogridEnv
from microgym.envs.price_actions import VectorPriceActions
from microgym.envs.vector import MicrogridVectorEnv
from microgym.policies.transfer.table import (
    COLUMNS,
    MAX_DEVICES,
    DeviceTable,
    TableCoder,
    table_spaces,
)

_SITES = "sites/0-7"
_KEYWORDS: dict[str, Any] = {"episode_days": 1, "reward": "relative"}
_MOST_KEPT = 64  # sites. Each takes about a second to build, and tens of megabytes


def _names(sites: str, keywords: dict[str, Any]) -> list[str]:
    is_tested = keywords.get("split") == "test"
    return (is_tested and sites_in(sites)) or training_sites(sites)


class SitesEnv(gymnasium.Env[Any, Any]):
    """A new generated site at each reset. `gymnasium.make("microgym/Sites-v0")` builds one.

    Its spaces are those of `DeviceTable`.

    Args:
        sites: Those to draw from, such as "home/0-99". Seeds from 1,000 up need `split="test"`.
        max_devices: The rows of each table.
        **keywords: Those of any environment. Here `episode_days` is 1 and `reward` is "relative",
            unless they are given.

    Attributes:
        columns: The name of each column of an observation's "devices".
        sites: The name of each site that it may draw.

    Raises:
        InputError: If `sites` names none, or names a test site for training.

    Example:
        >>> env = gymnasium.make("microgym/Sites-v0", sites="home/0-1")
        >>> observation, info = env.reset(seed=0)
        >>> info["site"] in env.unwrapped.sites, env.action_space.shape
        (True, (40, 2))
    """

    columns = COLUMNS

    def __init__(
        self, sites: str = _SITES, max_devices: int = MAX_DEVICES, **keywords: Any
    ) -> None:
        self.sites, keywords = _names(sites, keywords), _KEYWORDS | keywords
        self.observation_space, self.action_space = table_spaces(max_devices)
        self._env_of = lru_cache(_MOST_KEPT)(
            lambda name: DeviceTable(MicrogridEnv(name, **keywords), max_devices)
        )
        self._env: DeviceTable | None = None

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        """Draw a site, and start an episode on it. The info has the "site" and the "day"."""
        super().reset(seed=check_seed(seed))
        name = self.sites[self.np_random.integers(len(self.sites))]
        self._env = env = self._env_of(name)
        observation, info = env.reset(seed=int(self.np_random.integers(2**62)), options=options)
        return observation, info | {"site": name}

    def step(self, action: ArrayLike) -> Any:
        """Run five minutes."""
        if self._env is None:
            raise ResetNeeded("no episode has started; call reset() first")
        return self._env.step(action)


class SitesVectorEnv(VectorEnv[Any, Any, Any]):
    """Its batched form. `gymnasium.make_vec("microgym/Sites-v0", 64)` builds one.

    Equal groups of episodes share a site, and each group runs in one compiled call. All end
    together, and the next step starts them on new sites.

    Args:
        num_envs: The number of episodes.
        n_sites: The sites in one batch, which must divide `num_envs`. By default, the most up to 8.
        sites: As for the single environment, whose other arguments it also takes.
        max_devices: Likewise.
        **keywords: Likewise.

    Raises:
        InputError: If an argument is faulty.

    Example:
        >>> envs = gymnasium.make_vec("microgym/Sites-v0", 4, sites="home/0-1")
        >>> observations, info = envs.reset(seed=0)
        >>> observations["mask"].shape, sorted(set(info["site"]))
        ((4, 40), ['home/0', 'home/1'])
    """

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012
    columns = COLUMNS

    def __init__(
        self,
        num_envs: int = 1,
        *,
        n_sites: int | None = None,
        sites: str = _SITES,
        max_devices: int = MAX_DEVICES,
        **keywords: Any,
    ) -> None:
        check_count("num_envs", num_envs)
        self.sites, keywords = _names(sites, keywords), _KEYWORDS | keywords
        if not isinstance(keywords["episode_days"], int) or "autoreset_mode" in keywords:
            raise InputError(
                "all sites end together: give episode_days a number, and no autoreset_mode"
            )
        if n_sites is None:
            n_sites = max(n for n in range(1, 1 + min(8, len(self.sites))) if num_envs % n == 0)
        check_count("n_sites", n_sites, len(self.sites))
        if num_envs % n_sites:
            raise InputError(
                f"n_sites must divide num_envs, and {n_sites} does not divide {num_envs}"
            )
        self.num_envs, self._n_sites, self._shape = num_envs, n_sites, (num_envs, max_devices, 2)
        self.single_observation_space, self.single_action_space = table_spaces(max_devices)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

        def build(name: str) -> tuple[VectorPriceActions, TableCoder]:
            envs = VectorPriceActions(
                base := MicrogridVectorEnv(name, num_envs // n_sites, **keywords)
            )
            names = envs.observation_names, envs.action_names
            return envs, TableCoder(simulator_of(base).setup, *names, max_devices)

        self._group_of, self._has_ended = lru_cache(_MOST_KEPT)(build), False
        self._groups: list[tuple[VectorPriceActions, TableCoder]] = []

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        """Draw the sites, and start all episodes. The info has each one's "site" and "day"."""
        super().reset(seed=check_seed(seed))
        names = self.np_random.choice(self.sites, self._n_sites, replace=False)
        self._groups, self._has_ended = [self._group_of(str(name)) for name in names], False
        seeds = self.np_random.integers(2**62, size=self._n_sites).tolist()
        flat, infos = zip(
            *(
                e.reset(seed=own, options=options)
                for (e, _), own in zip(self._groups, seeds, strict=True)
            ),
            strict=True,
        )
        sites = names.astype(object).repeat(self.num_envs // self._n_sites)
        return self._tables(flat), _joined(infos) | {"site": sites, "_site": sites != ""}

    def step(self, actions: ArrayLike) -> Any:
        """Run five minutes in every episode, or start new ones if they have ended."""
        if not self._groups:
            raise ResetNeeded("no episode has started; call reset() first")
        if self._has_ended:
            (observations, info), never = self.reset(), np.zeros(self.num_envs, bool)
            return observations, np.zeros(self.num_envs), never, never.copy(), info
        tables = np.split(as_action(actions, self._shape, "a batch of actions"), self._n_sites)
        if not np.isfinite(tables).all():  # before any group has stepped
            raise InputError("an action is NaN or infinite; no step was run")
        steps = [
            e.step(coder.decode(own)) for (e, coder), own in zip(self._groups, tables, strict=True)
        ]
        flat, *outcomes, infos = zip(*steps, strict=True)
        rewards, ended, cut = map(np.concatenate, outcomes)
        self._has_ended = bool(ended.any())
        return self._tables(flat), rewards, ended, cut, _joined(infos)

    def _tables(self, flat: Any) -> Any:
        return _joined(
            [coder.observe(own) for (_, coder), own in zip(self._groups, flat, strict=True)]
        )


def _joined(parts: Any) -> Any:
    """Dicts of arrays, end to end."""
    if isinstance(parts[0], dict):
        return {key: _joined([part[key] for part in parts]) for key in parts[0]}
    return np.concatenate(parts)
