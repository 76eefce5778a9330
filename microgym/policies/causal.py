"""The bound for policies that cannot see the future."""

import os
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import gymnasium

from microgym.baselines.bound.hindsight import lower_bound, penalised_bound
from microgym.data.errors import DataWarning, InputError
from microgym.data.uncertainty.news import has_news
from microgym.envs.assembly.simulator import Simulator
from microgym.envs.base import simulator_of
from microgym.envs.env import unwrap
from microgym.policies.fitted.penalty import Penalty, penalty_of
from microgym.policies.shipped import FOLDER, GENERALIST_FILE, FittedParameters, FittedValue
from microgym.policies.weights import FITTED_VALUE, Weights


def causal_bound(
    env: gymnasium.Env[Any, Any],
    day: str | None = None,
    seed: int | None = None,
    values: str | os.PathLike[str] | None = None,
) -> float:
    """One episode's term of a bound on the mean cost of any policy that cannot see the future.

    Only the mean over episodes is a bound. A single episode's value is none: a policy may cost
    less on that day, and the value may even lie below `lower_bound`.

    It is an information relaxation (Brown, Smith and Sun 2010): the problem of `lower_bound`, with
    a penalty on using the future. Only what microgym generates is penalised, which is prices from
    `market_seed` and outages. All else stays known, and with neither it equals `lower_bound`.

    Args:
        env: A microgym environment. It is left untouched.
        day: Picks the episode, with `seed`, as it does for `rollout`.
        seed: The seed of the episode's draws.
        values: A folder of `fitted-value` for this scenario. By default the shipped fit, or else
            `generalist`. Any values give a valid bound, and better ones a tighter one. Under
            outages, poor ones give a lower mean than `lower_bound`, which is then the better bound.

    Returns:
        The episode's term, in the scenario's currency.

    Raises:
        InputError: If `env` is not microgym's, the day or the seed is faulty, or `values` do not
            fit the scenario.

    Example:
        >>> env = gymnasium.make("microgym/Community-v0", split="validation")
        >>> days = env.unwrapped.dates[::14]
        >>> sum(microgym.causal_bound(env, e) - microgym.lower_bound(env, e) for e in days) > 0
        True
    """
    simulator = simulator_of(unwrap(env))
    setup = simulator.setup
    if not has_news(setup.scenario, setup.system, setup.keywords.uncertainty):
        return lower_bound(env, day, seed)
    started = simulator.twin(*simulator.episode_key(day, seed))
    if values is None:
        penalty = shipped_penalty(started)
    else:
        own = FittedValue(FittedParameters(weights=Path(values))).weights_for(unwrap(env))
        penalty = penalty_of(own, started)
    return penalised_bound(started, penalty.prices) - penalty.offset


def shipped_penalty(started: Simulator) -> Penalty:
    """From the values that are shipped under the scenario's name, if they fit its devices."""
    for path in FOLDER.glob(f"*/{FITTED_VALUE}-0.safetensors"):
        if path.parent.name == started.setup.scenario.name:
            with suppress(InputError):
                return penalty_of(Weights.load(path), started)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # of a site it never saw
        return penalty_of(Weights.load(GENERALIST_FILE), started)
