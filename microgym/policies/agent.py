"""A user's function or model, with the wrappers and keywords that it was trained under."""

import copy
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import cloudpickle
import gymnasium

from microgym.data.errors import InputError, suggest
from microgym.data.sites.names import sites_in
from microgym.envs.assembly.keywords import AGENT_KEYWORDS
from microgym.policies.sb3.models import detached

Wrap = Callable[[gymnasium.Env[Any, Any]], gymnasium.Env[Any, Any]]


class Agent:
    """A function or model, with the wrappers that it was trained behind.

    Give it to `rollout` or `evaluate`, or name it as `--policy module:object`. Each episode gets a
    copy of the policy and new wrappers, so none depends on those before it.

    Args:
        policy: A function of the wrapped observation, a model with `predict`, or a model's zip.
        wrap: Puts the wrappers around an environment, and returns the result. They may change
            what the policy sees and how it acts, but not the system, the day or its length.
        scenario: The name of the one scenario that it is for. On a leaderboard, one label can
            then hold an agent for each.
        trained_on: The generated sites that it was trained on, such as "sites/0-7". A test on any
            of them is refused.
        **keywords: Those of `details`, `lead_hours`, `observe_outages` and `reward` that the
            policy or its wrappers need. None of them changes a cost.

    Raises:
        InputError: If `wrap` is no function, or a keyword is not one of these.

    Example:
        >>> agent = microgym.Agent(lambda observation: 0, wrap=microgym.DiscreteActions)
        >>> env = gymnasium.make("microgym/Community-v0")
        >>> microgym.rollout(env, agent).cost == microgym.rollout(env, "merit-order").cost
        True
    """

    def __init__(
        self,
        policy: Any,
        wrap: Wrap | None = None,
        *,
        scenario: str | None = None,
        trained_on: str | None = None,
        **keywords: Any,
    ) -> None:
        if wrap is not None and not callable(wrap):
            raise InputError(
                f"wrap must be a function, like lambda env: PriceActions(env), not {wrap!r:.60}"
            )
        for key in keywords.keys() - set(AGENT_KEYWORDS):
            raise InputError(f"an Agent cannot set {key!r}; {suggest(key, AGENT_KEYWORDS)}")
        if trained_on is not None and not sites_in(trained_on):
            raise InputError(
                f'trained_on names generated sites, like "sites/0-7", not {trained_on!r}'
            )
        self.trained_on = trained_on
        self.policy, self.wrap, self.scenario, self.keywords = policy, wrap, scenario, keywords

    def __reduce__(self) -> tuple[Any, ...]:
        state = {
            "scenario": self.scenario,
            "trained_on": self.trained_on,
            "keywords": self.keywords,
        }
        return type(self), (detached(self.policy), self.wrap), state


def fresh_copy(policy: Any) -> Any:
    """A copy as a worker process gets one, closures included, or None if it cannot be copied."""
    with suppress(Exception):
        return cloudpickle.loads(cloudpickle.dumps(detached(policy)))
    with suppress(Exception):
        return copy.deepcopy(detached(policy))
    return None
