"""Run policies on the same days and draws, beside the rule and the bound."""

import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pandas as pd

from microgym.baselines.bound import Oracle, solve_hindsight
from microgym.data.errors import DataWarning, InputError, is_whole
from microgym.data.scenario_file import ScenarioLike
from microgym.data.schema import Scenario
from microgym.envs.env import MicrogridEnv
from microgym.leaderboard.scores import rank
from microgym.policies.catalogue import is_oracle, label, resolve
from microgym.policies.episodes import rollout

OnProgress = Callable[[str, int, int], None]  # what is running, days done, days in all


def evaluate(
    scenarios: ScenarioLike | Iterable[ScenarioLike],
    policies: Mapping[str, Any] | Iterable[Any],
    n_days: int | None = None,
    *,
    split: str = "test",
    seed: int = 0,
    uncertainty: str = "data",
    error_scale: float = 1.0,
    on_progress: OnProgress | None = None,
) -> pd.DataFrame:
    """Score policies against the rule (0) and the bound (100): a row per scenario and policy.

    `policies` maps labels to anything that `rollout` takes; a list is labelled by its names.
    `n_days` are spread evenly over the split, and the default is all of it.
    """
    if isinstance(scenarios, str | Scenario | Mapping) or not isinstance(scenarios, Iterable):
        scenarios = [scenarios]
    if n_days is not None and not (is_whole(n_days) and n_days >= 1):
        raise InputError(
            f"n_days must be a whole number from 1 up, or None for all, not {n_days!r}"
        )
    if not (is_whole(seed) and seed >= 0):
        raise InputError(f"seed must be a whole number from 0 up, not {seed!r}")
    policies = _labelled(policies)
    envs = [
        MicrogridEnv(scenario, split=split, uncertainty=uncertainty, error_scale=error_scale)
        for scenario in scenarios
    ]
    names = [env.scenario.name for env in envs]
    if not names or len(set(names)) < len(names):
        raise InputError(f"give one or more scenarios, each with a name of its own, not {names}")
    # Refuse a wrong policy now, not after minutes of solving.
    for env in envs:
        for policy in policies.values():
            if not is_oracle(policy):
                resolve(policy, env)
    tables = []
    for env in envs:
        if env.splits_share_days:
            message = "the data has under six days, so the test days are also the training days"
            warnings.warn(f"{env.scenario.name}: {message}", DataWarning, stacklevel=2)
        episodes = _run(env, policies, spread_days(env.dates, n_days), seed, on_progress)
        tables.append(
            rank(episodes, env.scenario.name, env.scenario.currency, env.splits_share_days)
        )
    return pd.concat(tables, ignore_index=True)


def _labelled(policies: Mapping[str, Any] | Iterable[Any]) -> Mapping[str, Any]:
    if not isinstance(policies, Mapping):
        listed = (
            [policies]
            if isinstance(policies, str) or not isinstance(policies, Iterable)
            else list(policies)
        )
        policies = {label(policy): policy for policy in listed}
        if len(policies) < len(listed):
            raise InputError("two policies have the same name; pass a dict that labels them")
    if not policies:
        raise InputError('give at least one policy, such as ["mpc"]')
    return policies


def spread_days(dates: list[str], n_days: int | None) -> list[str]:
    """The middle day of each of `n_days` equal parts, so that a few days still span the year."""
    n_days = min(n_days or len(dates), len(dates))
    return [dates[(2 * part + 1) * len(dates) // (2 * n_days)] for part in range(n_days)]


def each_day(task: str, days: list[str], on_progress: OnProgress | None) -> Iterable[str]:
    for done in range(len(days) + 1):
        if on_progress:
            on_progress(task, done, len(days))
        yield from days[done : done + 1]


def _run(
    env: MicrogridEnv,
    policies: Mapping[str, Any],
    days: list[str],
    seed: int,
    on_progress: OnProgress | None,
) -> pd.DataFrame:
    rule_cost, hindsight = {}, {}
    for day in each_day(f"{env.scenario.name}: the scale's 0 and 100", days, on_progress):
        rule_cost[day] = rollout(env, "rule", day, seed).cost
        hindsight[day] = solve_hindsight(env, day, seed)
    rows = []
    for name, policy in policies.items():
        for day in each_day(f"{env.scenario.name}: {name}", days, on_progress):
            started_s = time.perf_counter()
            episode = rollout(
                env, Oracle(hindsight[day]) if is_oracle(policy) else policy, day, seed
            )
            rows.append(
                {
                    "policy": name,
                    "day": day,
                    "ranked": not is_oracle(policy),
                    "cost": episode.cost,
                    "rule": rule_cost[day],
                    "bound": hindsight[day].bound,
                    "tolerance": hindsight[day].tolerance,
                    "seconds": time.perf_counter() - started_s,
                    **{key: episode.metrics[key] for key in ("unserved_kwh", "fallbacks", "plans")},
                }
            )
    return pd.DataFrame(rows)
