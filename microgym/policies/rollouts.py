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
from microgym.envs.record.episode import Episode
from microgym.policies.catalogue import is_oracle, label, name_in
from microgym.policies.controllers import Env, controller_of, layers, with_wrappers
from microgym.policies.hierarchy.single import PlanActions
from microgym.policies.player import Player
from microgym.policies.shipped import FittedValue, Shipped
from microgym.policies.weights import Weights


def rollout(
    env: gymnasium.Env[Any, Any], policy: Any, day: str | None = None, seed: int | None = None
) -> Episode:
    """Reset an environment, and run a policy to the end of the episode.

    The reset drops any plan that was submitted before; plans come from `Policy.plan`.

    Args:
        env: A microgym environment, with any wrappers.
        policy: A name such as "mpc", a training folder, an SB3 model or its zip, a function of the
            observation, a `Policy`, an `Agent`, or the "module:object" of one of them.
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
    # Threads add in another order, and an optimiser can turn that into another dispatch.
    with threadpool_limits(1):
        seed, options = simulator_of(unwrap(env)).episode_key(day, seed)
        loaded, outer = with_wrappers(policy, env)
        given = unwrap(env)
        if unwrap(outer) is not given:  # so that it stands at this episode too
            given.reset(seed=seed, options=options)
        return _run(env, outer, loaded, label(policy), seed, options)


def _run(
    given: Env, env: Env, policy: Any, name: str, seed: int, options: dict[str, Any]
) -> tuple[Episode, float]:
    """`env` is the `given` one with the policy's own wrappers, whose time counts as deciding."""
    before = simulator_of(unwrap(env))
    plans_before, started_s = before.n_plans[0], time.perf_counter()
    observation, _ = env.reset(seed=seed, options=options)
    base, uncounted_s = unwrap(env), -time.perf_counter()
    simulator = simulator_of(base)  # a wrapper may have put another system in place
    if not simulator.days[0] or simulator.states[0].clock["step"][0]:
        raise InputError("a wrapper's reset must leave the episode at its first step")
    plans_before *= simulator is before
    simulator.keep_steps(0)
    if is_oracle(policy):
        from microgym.baselines.bound.hindsight import Oracle, solve_hindsight

        policy = Oracle(solve_hindsight(env, None, None))
    controller = controller_of(policy, env)
    uncounted_s += time.perf_counter()
    player = Player(controller, simulator)
    recorder, ended, cut_short = simulator.recorders[0], False, False
    while not (ended or cut_short):
        action = player.act(observation)
        stepped_s = time.perf_counter()
        observation, _, ended, cut_short, _ = env.step(action)
        if env is given or isinstance(policy, Shipped | Weights):
            uncounted_s += time.perf_counter() - stepped_s
    if simulator.is_running(0) or simulator.recorders.get(0) is not recorder:
        raise InputError(
            "a wrapper cut the episode short or reset it, so it has no cost; remove the time "
            "limit, or whatever else ends it"
        )
    deciding_s = time.perf_counter() - started_s - uncounted_s
    episode = simulator.episode(0, name)
    if n_diverged := episode.metrics.get("diverged_steps"):
        warnings.warn(
            f"{base.scenario.name}: the power flow diverged in {n_diverged} steps of "
            f"{episode.policy} on {episode.day}, and they were charged for it. If that is a "
            "surprise, check that lines are in ohms, voltages in volts and loads in kW",
            DataWarning,
            stacklevel=2,
        )
    plans = simulator.n_plans[0] - plans_before
    own_metrics = player.metrics()
    for layer in layers(env):
        own_metrics = own_metrics | (layer.metrics() if isinstance(layer, PlanActions) else {})
    measured = episode.metrics | {"plans": plans}
    if taken := sorted(own_metrics.keys() & measured.keys() - {"fallbacks"}):
        raise InputError(f"the simulator measures {', '.join(taken)}; rename it in your metrics()")
    told: dict[str, Any] = {"own_metrics": tuple(e for e in own_metrics if e != "fallbacks")}
    if isinstance(policy, Shipped | Weights):
        if hasattr(controller, "marginal_values"):
            told["marginal_values"] = controller.marginal_values(episode.steps)
            if isinstance(policy, FittedValue):
                policy.marginal_values = told["marginal_values"]
    elif name_in(name):
        told["planned"] = getattr(controller, "planned", {})
    return replace(episode, metrics=measured | own_metrics, **told), deciding_s
