"""Gymnasium environments for multi-microgrid energy management.

Importing the package registers the environments. Everything else loads on first use, so that a
training script never pays for cvxpy, nor an optimisation script for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import gymnasium

from microgym.version import __version__ as __version__

if TYPE_CHECKING:
    from microgym.baselines.bound.hindsight import lower_bound
    from microgym.data.errors import DataWarning, InputError
    from microgym.data.reading.reader import read_series
    from microgym.data.scenario_file import generate_site, load_scenario
    from microgym.data.series.heating import heat_series
    from microgym.data.system.schema import Scenario
    from microgym.envs.plan import Balancing, Plan, Response
    from microgym.envs.price_actions import DiscreteActions, PriceActions, VectorPriceActions
    from microgym.envs.record.episode import Episode
    from microgym.envs.view import Policy, View
    from microgym.leaderboard.comparison import compare
    from microgym.leaderboard.runner import evaluate
    from microgym.policies.agent import Agent
    from microgym.policies.catalogue import make_policy
    from microgym.policies.causal import causal_bound
    from microgym.policies.day_plans import DayPlans
    from microgym.policies.hierarchy.single import PlanActions, hierarchy
    from microgym.policies.hierarchy.vector import VectorPlanActions
    from microgym.policies.interfaces import parallel_env, sb3_env
    from microgym.policies.rollouts import rollout
    from microgym.policies.transfer.table import DeviceTable

__all__ = [
    "Agent",
    "Balancing",
    "DataWarning",
    "DayPlans",
    "DeviceTable",
    "DiscreteActions",
    "Episode",
    "InputError",
    "Plan",
    "PlanActions",
    "Policy",
    "PriceActions",
    "Response",
    "Scenario",
    "VectorPlanActions",
    "VectorPriceActions",
    "View",
    "causal_bound",
    "compare",
    "evaluate",
    "generate_site",
    "heat_series",
    "hierarchy",
    "load_scenario",
    "lower_bound",
    "make_policy",
    "parallel_env",
    "read_series",
    "rollout",
    "sb3_env",
]

_MODULE_OF = {
    "Agent": "policies.agent",
    "Balancing": "envs.plan",
    "DataWarning": "data.errors",
    "DayPlans": "policies.day_plans",
    "DeviceTable": "policies.transfer.table",
    "DiscreteActions": "envs.price_actions",
    "Episode": "envs.record.episode",
    "InputError": "data.errors",
    "Plan": "envs.plan",
    "PlanActions": "policies.hierarchy.single",
    "Policy": "envs.view",
    "PriceActions": "envs.price_actions",
    "Response": "envs.plan",
    "Scenario": "data.system.schema",
    "VectorPlanActions": "policies.hierarchy.vector",
    "VectorPriceActions": "envs.price_actions",
    "View": "envs.view",
    "causal_bound": "policies.causal",
    "compare": "leaderboard.comparison",
    "evaluate": "leaderboard.runner",
    "generate_site": "data.scenario_file",
    "heat_series": "data.series.heating",
    "hierarchy": "policies.hierarchy.single",
    "load_scenario": "data.scenario_file",
    "lower_bound": "baselines.bound.hindsight",
    "make_policy": "policies.catalogue",
    "parallel_env": "policies.interfaces",
    "read_series": "data.reading.reader",
    "rollout": "policies.rollouts",
    "sb3_env": "policies.interfaces",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'microgym' has no attribute {name!r}")
    return getattr(import_module(f"microgym.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def _register() -> None:
    from microgym.data.shipped import SHIPPED

    entry_points: dict[str, Any] = {
        "entry_point": "microgym.envs.env:MicrogridEnv",
        "vector_entry_point": "microgym.envs.vector:MicrogridVectorEnv",
    }
    for name, env_id in SHIPPED.items():
        gymnasium.register(env_id, **entry_points, kwargs={"scenario": name})
    gymnasium.register("microgym/Custom-v0", **entry_points)
    sites = "microgym.policies.transfer.sites:Sites"
    gymnasium.register("microgym/Sites-v0", f"{sites}Env", vector_entry_point=f"{sites}VectorEnv")


_register()
