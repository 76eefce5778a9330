"""Policies by name, and everything else that can stand for one."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from microgym.baselines.parameters import (
    AdmmParameters,
    BilayerParameters,
    DuParameters,
    FanParameters,
    FixedReserveParameters,
    RobustParameters,
    StochasticParameters,
    UncoordinatedParameters,
    WangParameters,
)
from microgym.data.errors import InputError, check_choice, suggest
from microgym.data.fields import Table
from microgym.envs.env import unwrap
from microgym.envs.view import Policy
from microgym.policies.settings import checked, read_settings
from microgym.policies.shipped import LearnedParameters, Shipped
from microgym.policies.weights import Learned, Weights

ORACLE = "oracle"

Agent = Callable[[Any], ArrayLike]  # from an observation to an action


@dataclass(frozen=True)
class Entry:
    summary: str
    make: Callable[..., Policy] | None  # None for the oracle, which is made for one episode
    parameters: type[Table] | None = None  # what `make` takes


def _baseline(module: str, name: str, **fixed: Any) -> Callable[..., Policy]:
    """Import on use, so that running a learned policy never loads cvxpy."""
    return lambda *parameters: getattr(import_module(f"microgym.baselines.{module}"), name)(
        *parameters, **fixed
    )


NAMED = {
    "idle": Entry("No control", Policy),
    "random": Entry("Uniform noise", _baseline("noise", "Random")),
    "rule": Entry("Merit order without a solver; the score's zero", _baseline("rule", "Rule")),
    "mpc": Entry("Receding-horizon control with unit commitment", _baseline("mpc", "Mpc")),
    "mpc-no-plan": Entry(
        "The same under the default plan, like a plain Gymnasium agent",
        _baseline("mpc", "Mpc", submits_plans=False),
    ),
    "hierarchical-mpc": Entry(
        "Microgrids, an operator and load aggregators (Du 2020)",
        _baseline("du", "HierarchicalMpc"),
        DuParameters,
    ),
    "robust-admm": Entry(
        "Robust set-points and droop gains, agreed by ADMM (Xu 2021)",
        _baseline("xu", "Robust"),
        AdmmParameters,
    ),
    "robust-central": Entry(
        "The same problem, solved in one piece", _baseline("xu", "Robust"), RobustParameters
    ),
    "bilayer-reserve": Entry(
        "A day's schedule, tracked with reserve sized to the risk (Lei 2019)",
        _baseline("lei", "Bilayer"),
        BilayerParameters,
    ),
    "fixed-reserve": Entry(
        "The same with a reserve of 7% of the load",
        _baseline("lei", "Bilayer"),
        FixedReserveParameters,
    ),
    "three-stage": Entry(
        "Stochastic day ahead, hour ahead and real time (Fan 2018)",
        _baseline("fan", "ThreeStage"),
        FanParameters,
    ),
    "mean-variance": Entry(
        "A risk-averse day-ahead plan in two levels, then rolling dispatch (Wang 2018)",
        _baseline("wang", "MeanVariance"),
        WangParameters,
    ),
    "uncoordinated": Entry(
        "Each microgrid alone at the market's prices (Wang 2018, case 1)",
        _baseline("wang", "Uncoordinated"),
        UncoordinatedParameters,
    ),
    "stochastic-mpc": Entry(
        "Several futures at every step, with plans and a balancing rule to match",
        _baseline("stochastic", "StochasticMpc"),
        StochasticParameters,
    ),
    **{
        name: Entry(summary, partial(Shipped, name), LearnedParameters)
        for name, summary in {
            "ppo": "PPO on price-like actions; shipped weights, no solver",
            "sac": "SAC, likewise",
            "imitation": "Taught by stochastic-mpc and then tuned by PPO, likewise",
        }.items()
    },
    ORACLE: Entry("The perfect-foresight schedule, replayed; not ranked", None),
}


def make_policy(name: str, /, **parameters: object) -> Policy:
    """The policy of this name, with some of its parameters changed from their defaults."""
    if isinstance(name, str) and "," in name:
        name, text = (part.strip() for part in name.split(",", 1))
        check_choice("policy", name, NAMED)
        parameters = read_settings(name, text) | parameters
    check_choice("policy", name, NAMED)
    entry = NAMED[name]
    if parameters and not entry.parameters:
        others = ", ".join(other for other, each in NAMED.items() if each.parameters)
        raise InputError(f"{name} has no parameters; those with some are {others}")
    if entry.make is None:
        raise InputError(f"{name} is made for one episode; give its name to rollout or evaluate")
    given = [checked(name, entry.parameters, parameters)] if entry.parameters else []
    policy = entry.make(*given)
    settings = (f"{key}={value}" for key, value in parameters.items())
    vars(policy)["__name__"] = ",".join([name, *settings])  # its label, as a function has one
    return policy


def is_oracle(policy: object) -> bool:
    return isinstance(policy, str) and policy == ORACLE


def label(policy: object) -> str:
    if isinstance(policy, str | os.PathLike):
        return Path(policy).name or str(policy)
    return getattr(policy, "__name__", type(policy).__name__)


def resolve(policy: Any, env: gymnasium.Env[Any, Any]) -> Policy | Agent:
    """A controller from a name, a training folder, a Policy, an SB3 model or a callable."""
    name = policy.partition(",")[0].rstrip() if isinstance(policy, str) else ""
    if name in NAMED:
        policy = make_policy(policy)
    if isinstance(policy, Shipped):
        return Learned(policy.weights_for(unwrap(env)), unwrap(env), policy.planner)
    if isinstance(policy, str | os.PathLike):
        if not os.path.exists(policy):  # noqa: PTH110 - Path.exists raises on an impossible name
            hint = " Parameters follow the name after a comma." if "=" in name else ""
            raise InputError(
                f"{str(policy)!r} is neither a policy's name nor a training folder; "
                f"{suggest(name or policy, NAMED)}{hint}"
            )
        return Learned(Weights.load(Path(policy)), unwrap(env))
    if isinstance(policy, Policy):
        return policy
    if isinstance(policy, type):
        raise InputError(f"pass an instance of the policy, {policy.__name__}(), not its class")
    if hasattr(policy, "predict"):
        for space in ("observation_space", "action_space"):
            if getattr(policy, space, None) not in (None, getattr(env, space)):
                raise InputError(
                    f"the model's {space} is {getattr(policy, space)}, and the environment's is "
                    f"{getattr(env, space)}. If it was trained behind wrappers, give `rollout` an "
                    "environment with the same ones, or `evaluate` a function that applies them"
                )
        return _Predictor(policy)
    if callable(policy):
        agent: Agent = policy
        return agent
    raise InputError(
        f"{policy!r:.60} is not a policy; give a name, a training folder, an SB3 model, a function "
        "of the observation, or a subclass of microgym.Policy"
    )


class _Predictor:
    """An SB3 model acting deterministically, for one episode."""

    def __init__(self, model: Any) -> None:
        if getattr(model, "get_vec_normalize_env", lambda: None)() is not None:
            self._normalise = model.get_vec_normalize_env().normalize_obs
        else:
            self._normalise = lambda observation: observation
        self._model, self._memory = model, None

    def __call__(self, observation: Any) -> ArrayLike:
        action, self._memory = self._model.predict(
            self._normalise(observation), self._memory, deterministic=True
        )
        return np.asarray(action)
