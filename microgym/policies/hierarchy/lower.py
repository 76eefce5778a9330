"""Run a lower policy in all episodes of a native vector environment."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from microgym.data.errors import DataWarning, InputError
from microgym.envs.base import simulator_of
from microgym.envs.env import MicrogridEnv
from microgym.envs.merit.coder import PriceCoder
from microgym.envs.price_actions import DiscreteActions, PriceActions
from microgym.envs.vector import MicrogridVectorEnv
from microgym.policies.agent import fresh_copy
from microgym.policies.controllers import controller_of, learned_controller, with_wrappers
from microgym.policies.player import Compiled, Player
from microgym.policies.sb3.models import takes_batches
from microgym.policies.shipped import Shipped
from microgym.policies.weights import Weights


def starter_of(lower: Any, envs: MicrogridVectorEnv) -> Callable[[], Any]:
    """A function to call as the episodes start. What it gives has `plan_day` and `decide`."""
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # given already
        single = MicrogridEnv(envs.scenario, **vars(simulator_of(envs).setup.keywords))
    policy, outer = with_wrappers(lower, single)
    controller, is_learned = controller_of(policy, outer), isinstance(policy, Shipped | Weights)
    if outer is single and isinstance(controller, Compiled):
        return partial(learned_controller, policy, envs)
    if not is_learned and (outer.env if isinstance(outer, PriceActions) else outer) is single:
        return partial(_InPython, policy, outer, envs)
    raise InputError(
        "this lower policy needs an environment to itself; put PlanActions around single ones, "
        "and join those with SyncVectorEnv or DummyVecEnv"
    )


class _InPython:
    """Stable-Baselines3 acts on the whole batch. Anything else has a copy for each episode."""

    def __init__(self, policy: Any, single: Any, envs: MicrogridVectorEnv) -> None:
        """`single` is an environment as the policy sees it."""
        self._simulator = simulator = simulator_of(envs)
        is_priced, self._is_batched = isinstance(single, PriceActions), takes_batches(policy)
        self._prices = PriceCoder(simulator, is_local=single.local) if is_priced else None
        self._menu = single.menu if isinstance(single, DiscreteActions) else None
        copies = (
            [policy] if self._is_batched else [fresh_copy(policy) or policy for _ in simulator.days]
        )
        self._players = [
            Player(controller_of(each, single), simulator, at) for at, each in enumerate(copies)
        ]

    def plan_day(self) -> None:
        """Let each submit its plan."""
        for player in self._players:
            player.plan_day()

    def decide(self) -> Any:
        """The set-points of all episodes."""
        seen, prices = self._simulator.observations.copy(), self._prices
        seen = prices.observe(seen) if prices else seen
        actions: Any = (
            self._players[0].act(seen)
            if self._is_batched
            else [player.act(own) for player, own in zip(self._players, seen, strict=True)]
        )
        if self._menu is not None:
            actions = self._menu[np.ravel(actions)]
        return prices.decode(actions, True) if prices else actions
