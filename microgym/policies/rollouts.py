"""Run one policy for one episode."""

import time
import warnings
from dataclasses import replace
from typing import Any

import gymnasium
from threadpoolctl import threadpool_limits

from microgym.data.errors import DataWarning, InputError
from microgym.envs.base import simulator_of
from microgym.envs.env import unwrap
from microgym.envs.price_actions import PriceActions
from microgym.envs.record.episode import Episode
from microgym.envs.view import Policy
from microgym.policies.catalogue import is_oracle, label, resolve
from microgym.policies.day_plans import DayPlans
from microgym.policies.sb3.models import Predictor
from microgym.policies.weights import Learned


def rollout(
    env: gymnasium.Env[Any, Any], policy: Any, day: str | None = None, seed: int | None = None
) -> Episode:
    """Reset an environment, and run a policy to the end of the episode.

    The reset drops any plan that was submitted before; plans come from `Policy.plan`.

    Args:
        env: A microgym environment, with any wrappers.
        policy: A name such as "mpc", a training folder, an SB3 model or its zip, a function of the
            observation, a `Policy`, or the "module:object" of one of them.
        day: The first day, as an ISO date. If it is missing, `seed` draws it from the split.
        seed: The seed of the episode's draws; by default 0. With neither `day` nor `seed`, the
            episode is that of the last reset.

    Returns:
        The episode, with its cost, ledger, metrics and steps.

    Raises:
        InputError: If the policy does not fit the environment, or a wrapper cuts the episode short.

    Example:
        >>> env = gymnasium.make("microgym/Community-v0")
        >>> episode = microgym.rollout(env, "merit-order", day="2020-06-01")
        >>> episode.day, episode.cost < microgym.rollout(env, "idle").cost
        ('2020-06-01', True)
    """
    return timed_rollout(env, policy, day, seed)[0]


def timed_rollout(
    env: gymnasium.Env[Any, Any], policy: Any, day: str | None, seed: int | None
) -> tuple[Episode, float]:
    """Run `rollout`, and also give the seconds spent on views, plans and actions."""
    day, seed = simulator_of(unwrap(env)).episode_key(day, seed)
    if is_oracle(policy):
        from microgym.baselines.bound.hindsight import Oracle, solve_hindsight

        controller: Any = Oracle(solve_hindsight(env, day, seed))
    else:
        controller = resolve(policy, env)
    # Threads add in another order, and an optimiser can turn that into another dispatch.
    with threadpool_limits(1):
        return _run(env, controller, label(policy), day, seed)


def _run(
    env: gymnasium.Env[Any, Any], controller: Any, name: str, day: str | None, seed: int
) -> tuple[Episode, float]:
    base = unwrap(env)
    sees_view = isinstance(controller, Policy)
    has_coder = isinstance(controller, Predictor) and controller.coder
    if (has_coder or isinstance(controller, Policy | Learned)) and _changes_actions(env):
        env = base  # their actions are already in the simulator's terms
    if isinstance(controller, Learned) and controller.planner:
        env = DayPlans(base, controller.planner)
    plans_before = simulator_of(base).n_plans[0]
    started_s, stepping_s = time.perf_counter(), 0.0
    observation, _ = env.reset(seed=seed, options={"day": day})
    simulator_of(base).keep_steps(0)
    if sees_view:
        controller.reset()
    ended = cut_short = False
    while not ended:
        if cut_short:
            raise InputError(
                "a wrapper cut the episode short, so it has no cost; remove the time limit"
            )
        if sees_view:
            view = base.view()
            if (plan := controller.plan(view)) is not None:
                base.submit(plan)
                view = base.view()
            action = controller.act(view)
        else:
            action = controller(observation)
        stepping_s -= time.perf_counter()
        observation, _, ended, cut_short, _ = env.step(action)
        stepping_s += time.perf_counter()
    deciding_s = time.perf_counter() - started_s - stepping_s
    episode = simulator_of(base).episode(0, name)
    if n_diverged := episode.metrics.get("diverged_steps"):
        warnings.warn(
            f"{base.scenario.name}: the power flow diverged in {n_diverged} steps of "
            f"{episode.policy} on {episode.day}, and they were charged for it. If that is a "
            "surprise, check that lines are in ohms, voltages in volts and loads in kW",
            DataWarning,
            stacklevel=2,
        )
    plans = simulator_of(base).n_plans[0] - plans_before
    own_metrics = controller.metrics() if sees_view else {}
    measured = episode.metrics | {"plans": plans}
    if taken := sorted(own_metrics.keys() & measured.keys() - {"fallbacks"}):
        raise InputError(f"the simulator measures {', '.join(taken)}; rename it in your metrics()")
    return replace(episode, metrics=measured | own_metrics), deciding_s


def _changes_actions(env: gymnasium.Env[Any, Any]) -> bool:
    while isinstance(env, gymnasium.Wrapper):
        if isinstance(env, gymnasium.ActionWrapper | PriceActions):
            return True
        env = env.env
    return False
