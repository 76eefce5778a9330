"""Fit anything that stands for a policy to an environment: first its wrappers, then itself."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import gymnasium
from gymnasium import ObservationWrapper
from gymnasium.spaces import Discrete
from gymnasium.wrappers import (
    NormalizeObservation,
    OrderEnforcing,
    PassiveEnvChecker,
    TransformObservation,
)

from microgym.data.errors import DataWarning, InputError
from microgym.data.sites.names import sites_in
from microgym.envs.base import Described, mark_of, simulator_of
from microgym.envs.env import MicrogridEnv, unwrap
from microgym.envs.price_actions import DiscreteActions, PriceActions
from microgym.envs.view import Policy
from microgym.policies.agent import Agent, fresh_copy
from microgym.policies.catalogue import is_oracle, load
from microgym.policies.day_plans import DayPlans
from microgym.policies.learned import Learned
from microgym.policies.player import Controller
from microgym.policies.sb3.models import SPACES, Predictor, training_wrappers
from microgym.policies.shipped import FittedParameters, FittedValue, Shipped, ValueMpcParameters
from microgym.policies.weights import Weights, unfair_use

Env = gymnasium.Env[Any, Any]
_CURE = "give microgym.Agent(model, wrap=function), whose function applies the same wrappers"


def with_wrappers(policy: Any, env: Env) -> tuple[Any, Env]:
    """The loaded policy, and the environment that it acts on in one episode."""
    policy = policy if is_oracle(policy) else load(policy)
    if isinstance(policy, Agent):
        return _with_own_wrappers(fresh_copy(policy) or policy, env)
    if isinstance(policy, Shipped) and policy.planner:
        return policy, DayPlans(_beneath(env, _changes_either), policy.planner)
    if isinstance(policy, Policy | Weights) or is_oracle(policy):
        return policy, _beneath(env, _changes_actions)  # their actions are the simulator's own
    if hasattr(policy, "predict") and not isinstance(policy, type):
        env = _with_spaces_of(policy, env)
        _check_training(policy, env)
    return policy, env


def controller_of(policy: Any, env: Env) -> Controller:
    """What acts in one episode, from what `with_wrappers` gave for any policy but the oracle."""
    if isinstance(policy, Shipped | Weights):
        return learned_controller(policy, unwrap(env))
    if isinstance(policy, type):
        raise InputError(f"pass an instance of the policy, {policy.__name__}(), not its class")
    if hasattr(policy, "predict") and not isinstance(policy, Policy):
        return Predictor(policy)
    if isinstance(policy, Policy) or callable(policy):
        controller: Controller = policy
        return controller
    raise InputError(
        f"{policy!r:.60} is not a policy; give a name, a training folder, an SB3 model, a function "
        "of the observation, or a subclass of microgym.Policy"
    )


def learned_controller(policy: Shipped | Weights, env: Described) -> Controller:
    """Weights at work in a single or a vector environment."""
    weights = policy if isinstance(policy, Weights) else policy.weights_for(env)
    if caveat := unfair_use(weights, simulator_of(env).setup):
        warnings.warn(caveat, DataWarning, stacklevel=2)
    if not weights.tensors:
        return Learned(weights, simulator_of(env))
    from microgym.policies.fitted.policy import Fitted

    parameters = policy.parameters if isinstance(policy, FittedValue) else FittedParameters()
    if isinstance(parameters, ValueMpcParameters):
        from microgym.policies.fitted.value_mpc import ValueMpc

        return ValueMpc(parameters, weights, simulator_of(env))
    return Fitted(weights, simulator_of(env), parameters.submits_plans)


def resolve(policy: Any, env: Env) -> Controller:
    """Load and check a policy as an episode would, without running one."""
    return controller_of(*with_wrappers(policy, env))


def layers(env: Env) -> Iterator[Any]:
    """Its wrappers, from the outside in."""
    while isinstance(env, gymnasium.Wrapper):
        yield env
        env = env.env


def _beneath(env: Env, is_skipped: Callable[[Any], bool]) -> Env:
    """What lies inside the innermost of these wrappers."""
    inner: Env = [env, *(layer.env for layer in layers(env) if is_skipped(layer))][-1]
    return inner


def _changes_actions(layer: Any) -> bool:
    is_known = isinstance(layer, gymnasium.ActionWrapper | PriceActions)
    return is_known or layer.action_space != layer.env.action_space


def _changes_either(layer: Any) -> bool:
    is_known = isinstance(layer, ObservationWrapper) or _changes_actions(layer)
    return is_known or layer.observation_space != layer.env.observation_space


class _SameEpisode(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Outside an agent's wrappers. They may not pick the episode that it is scored on."""

    def __init__(self, env: Env, given: Env) -> None:
        super().__init__(env)
        self._given = given

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        """Reset the given environment by itself, and then through the wrappers, and compare."""
        self._given.reset(seed=seed, options=options)
        asked = simulator_of(unwrap(self._given)).episode_key(None, None)
        seed, options = asked if seed is None else (seed, options)  # or it would draw again
        outcome = self.env.reset(seed=seed, options=options)
        base = unwrap(self.env)
        if base is not unwrap(self._given) or simulator_of(base).episode_key(None, None) != asked:
            raise InputError(
                "the agent's wrappers changed the system, the day, the seed or the starting state; "
                "leave those that randomise training out of wrap"
            )
        return outcome


def _with_own_wrappers(agent: Agent, env: Env) -> tuple[Any, Env]:
    if agent.scenario not in (None, name := unwrap(env).scenario.name):
        raise InputError(f"this agent is for {agent.scenario!r}, not {name!r}")
    if name in sites_in(agent.trained_on) and unwrap(env).split == "test":
        raise InputError(
            f"this agent was trained on {name}, so that is no test of transfer; test it on `suite`"
        )
    env = _with_keywords(env, agent.keywords)
    if agent.wrap is None:
        return with_wrappers(agent.policy, env)
    if any(map(_changes_either, layers(env))):
        raise InputError("an Agent brings its own wrappers; give it the environment without them")
    outer = agent.wrap(env)
    if getattr(outer, "unwrapped", None) is not env.unwrapped:
        raise InputError(
            f"wrap must return the environment that it is given, inside Gymnasium wrappers, not "
            f"{outer!r:.60}; docs/own-policy.md says what stands for a vector wrapper"
        )
    for layer in layers(outer):
        if isinstance(layer, NormalizeObservation) and (
            layer.update_running_mean or layer.obs_rms.count < 1
        ):
            warnings.warn(
                "the agent's NormalizeObservation is new or still adapting, so it does not scale "
                "as it did in training; in wrap, restore its obs_rms and set update_running_mean = "
                "False, as in docs/research.md",
                stacklevel=2,
            )
    policy, fitted = with_wrappers(agent.policy, outer)
    if outer is not env and outer not in layers(fitted):
        raise InputError(
            f"the agent's policy cannot act through {outer}; give wrap all the wrappers of its "
            "training, in the same order, and no others"
        )
    return policy, _SameEpisode(fitted, env)


def _with_keywords(env: Env, keywords: dict[str, Any]) -> Env:
    base = unwrap(env)
    own = simulator_of(base).setup.keywords
    if (wanted := replace(own, **keywords)) == own:
        return env
    if not all(isinstance(layer, OrderEnforcing | PassiveEnvChecker) for layer in layers(env)):
        raise InputError(
            f"the agent needs an environment made with {keywords}; make it so, or move your "
            "wrappers into the agent's wrap"
        )
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # given already
        return MicrogridEnv(base.scenario, **vars(wanted))


def _mark_of(model: Any) -> dict[str, Any]:
    return mark_of(*(getattr(model, name, None) for name in SPACES))


def _misfits(model: Any, env: Env) -> list[str]:
    return [name for name in SPACES if getattr(model, name, None) not in (None, getattr(env, name))]


def _with_spaces_of(model: Any, env: Env) -> Env:
    """A model that was trained under one of our two wrappers alone is recognised by its spaces."""
    if not (wrong := _misfits(model, env)):
        return env
    if lower := _mark_of(model).get("lower"):
        raise InputError(
            f"the model was trained under PlanActions, above {lower}; give "
            "microgym.hierarchy(model, lower=...), on the system that it was trained on"
        )
    is_discrete = isinstance(getattr(model, "action_space", None), Discrete)
    priced = (DiscreteActions if is_discrete else PriceActions)(_beneath(env, _changes_either))
    if not _misfits(model, priced):
        return priced
    raise InputError(
        f"the model's {wrong[0]} is {getattr(model, wrong[0])}, and the environment's is "
        f"{getattr(env, wrong[0])}, or {getattr(priced, wrong[0])} under price actions. If it was "
        f"trained behind wrappers, {_CURE}; add any lead_hours or observe_outages as its keywords"
    )


def _check_training(model: Any, env: Env) -> None:
    """Raise for what the model is known to have been trained under, and `env` lacks."""
    mark, wrappers = _mark_of(model), list(layers(env))
    if (planner := mark.get("planner")) and not any(isinstance(e, DayPlans) for e in wrappers):
        raise InputError(f"the model was trained under DayPlans(env, {planner!r}); {_CURE}")
    own_leads = simulator_of(unwrap(env)).setup.keywords.lead_hours
    if (leads := mark.get("lead_hours", own_leads)) != own_leads:
        raise InputError(
            f"the model saw other forecasts; give microgym.Agent(model, lead_hours={leads})"
        )
    for kind in training_wrappers(model):
        if not any(isinstance(layer, kind) for layer in wrappers):
            raise InputError(f"the model was trained behind an {kind.__name__}; {_CURE}")
    normaliser = getattr(model, "get_vec_normalize_env", lambda: None)()
    if getattr(normaliser, "norm_obs", False) and ObservationWrapper not in training_wrappers(
        model
    ):
        for layer in wrappers:
            if type(layer) in (NormalizeObservation, TransformObservation):
                message = f"the model's VecNormalize is applied too, after {type(layer).__name__}"
                warnings.warn(f"{message}; if that stands for it, leave it out", stacklevel=2)
