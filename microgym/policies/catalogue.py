"""Policies by name, and everything else that can stand for one."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from microgym.baselines.mpc.parameters import MpcParameters, StochasticParameters
from microgym.baselines.papers.du2020.parameters import DuParameters
from microgym.baselines.papers.fan2018.parameters import FanParameters
from microgym.baselines.papers.lei2019.parameters import BilayerParameters, FixedReserveParameters
from microgym.baselines.papers.wang2018.parameters import UncoordinatedParameters, WangParameters
from microgym.baselines.papers.xu2021.parameters import AdmmParameters, RobustParameters
from microgym.baselines.search_ranges import declared_ranges, settled_by
from microgym.data.errors import InputError, check_choice, suggest
from microgym.data.system.fields import Table
from microgym.envs.view import Policy
from microgym.policies.agent import Agent
from microgym.policies.forecaster import Forecasted, Forecaster
from microgym.policies.imported import Reference, is_reference
from microgym.policies.sb3.models import is_zip, load_zip
from microgym.policies.settings import checked, read_settings
from microgym.policies.shipped import (
    FittedParameters,
    FittedValue,
    GeneralistParameters,
    LearnedParameters,
    MeritOrder,
    Shipped,
    ValueMpcParameters,
    generalist,
)
from microgym.policies.weights import FILE_NAME, FITTED_VALUE, GENERALIST, Weights

ORACLE, CAUSAL_BOUND = "oracle", "causal-bound"


class Family(StrEnum):
    """The kinds of policy, in the order in which tables group them."""

    OWN = "own"
    FITTED = "fitted values"
    MPC = "MPC"
    DEEP_RL = "deep RL"
    PAPER = "paper"
    SIMPLE = "simple"
    BOUND = "bound"


@dataclass(frozen=True)
class Entry:
    """A named policy: what it is, and how it is made."""

    summary: str
    make: Callable[..., Policy] | None  # None for the two bounds
    parameters: type[Table] | None = None  # what `make` takes
    uses_solver: bool = True
    preset: Mapping[str, object] = field(default_factory=dict)  # in place of the defaults
    family: Family = Family.PAPER
    tuned_on: str = ""  # the scenario that the preset was searched on
    version: int = 1  # raised when its costs move. Published rows of another are not shown


def _baseline(module: str, name: str, **fixed: Any) -> Callable[..., Policy]:
    """Import on use, so that running a learned policy never loads cvxpy."""
    return lambda *parameters: getattr(import_module(f"microgym.baselines.{module}"), name)(
        *parameters, **fixed
    )


NAMED = {
    "idle": Entry("No control", Policy, uses_solver=False, family=Family.SIMPLE),
    "random": Entry(
        "Uniform noise",
        _baseline("random_policy", "Random"),
        uses_solver=False,
        family=Family.SIMPLE,
    ),
    "self-consumption": Entry(
        "Batteries take any surplus and cover any shortage, before the grid does",
        _baseline("self_consumption", "SelfConsumption"),
        uses_solver=False,
        family=Family.SIMPLE,
    ),
    "rule": Entry(
        "Merit order without a solver; the score's zero",
        _baseline("rule.policy", "Rule"),
        uses_solver=False,
        family=Family.SIMPLE,
    ),
    "mpc": Entry(
        "Receding-horizon control with unit commitment",
        _baseline("mpc.deterministic", "Mpc"),
        MpcParameters,
        family=Family.MPC,
        version=2,
    ),
    "mpc-no-plan": Entry(
        "The same under the default plan, like a plain Gymnasium agent",
        _baseline("mpc.deterministic", "Mpc", submits_plans=False),
        MpcParameters,
        family=Family.MPC,
        version=2,
    ),
    "hierarchical-mpc": Entry(
        "Microgrids, an operator and load aggregators (Du 2020)",
        _baseline("papers.du2020.policy", "HierarchicalMpc"),
        DuParameters,
    ),
    "robust-admm": Entry(
        "Robust set-points and droop gains, agreed by ADMM (Xu 2021)",
        _baseline("papers.xu2021.policy", "Robust"),
        AdmmParameters,
    ),
    "robust-central": Entry(
        "The same problem, solved in one piece",
        _baseline("papers.xu2021.policy", "Robust"),
        RobustParameters,
    ),
    "bilayer-reserve": Entry(
        "A day's schedule, tracked with reserve sized to the risk (Lei 2019)",
        _baseline("papers.lei2019.policy", "Bilayer"),
        BilayerParameters,
    ),
    "fixed-reserve": Entry(
        "The same with a reserve of 7% of the load",
        _baseline("papers.lei2019.policy", "Bilayer"),
        FixedReserveParameters,
    ),
    "three-stage": Entry(
        "Stochastic day ahead, hour ahead and real time (Fan 2018)",
        _baseline("papers.fan2018.policy", "ThreeStage"),
        FanParameters,
    ),
    "mean-variance": Entry(
        "A risk-averse day-ahead plan in two levels, then rolling dispatch (Wang 2018)",
        _baseline("papers.wang2018.policy", "MeanVariance"),
        WangParameters,
    ),
    "uncoordinated": Entry(
        "Each microgrid alone at the market's prices (Wang 2018, case 1)",
        _baseline("papers.wang2018.policy", "Uncoordinated"),
        UncoordinatedParameters,
    ),
    "stochastic-mpc": Entry(
        "Several sampled scenarios at every step, with plans and a balancing rule to match",
        _baseline("mpc.stochastic", "StochasticMpc"),
        StochasticParameters,
        family=Family.MPC,
        version=3,
    ),
    "merit-order": Entry(
        "The price action zero, which the learned policies correct",
        MeritOrder,
        uses_solver=False,
        family=Family.SIMPLE,
    ),
    **{
        name: Entry(
            summary,
            partial(Shipped, name),
            LearnedParameters,
            uses_solver=False,
            family=Family.DEEP_RL,
        )
        for name, summary in {
            "ppo": "PPO on price-like actions; shipped weights, no solver",
            "sac": "SAC, likewise",
            "imitation": "Taught by fitted-value and then tuned by PPO, likewise",
            "ppo-setpoints": "PPO on the environment's own actions; shipped weights, no solver",
            "sac-setpoints": "SAC, likewise",
            "hierarchical-ppo": "PPO on each day's plan, above PPO on price-like actions; likewise",
            "mappo": "An actor for each microgrid, on its own observation and price-like actions",
            "mappo-setpoints": "The same on its own set-points, with nothing cleared centrally",
        }.items()
    },
    FITTED_VALUE: Entry(
        "One step of dispatch against learned values; shipped weights, no solver",
        FittedValue,
        FittedParameters,
        uses_solver=False,
        family=Family.FITTED,
    ),
    "fitted-value-no-plan": Entry(
        "The same under the default plan, like a plain Gymnasium agent",
        FittedValue,
        FittedParameters,
        uses_solver=False,
        preset={"submits_plans": False},
        family=Family.FITTED,
    ),
    GENERALIST: Entry(
        "Fitted values for any scenario, with no training; shipped weights, no solver",
        generalist,
        GeneralistParameters,
        uses_solver=False,
        family=Family.FITTED,
    ),
    "value-mpc": Entry(
        "A short horizon, with the fitted values as its terminal cost",
        FittedValue,
        ValueMpcParameters,
        family=Family.FITTED,
    ),
    ORACLE: Entry(
        "The perfect-foresight schedule, replayed; not ranked", None, family=Family.BOUND
    ),
    CAUSAL_BOUND: Entry(
        "No policy: the most that any could score without foresight; not ranked",
        None,
        family=Family.BOUND,
    ),
}
# What `microgym tune SCENARIO --policy NAME` finds for each paper's method.
_TUNED = {
    "community": "mean-variance,risk_weight=0.11,n_kept=25",
    "islanded": "hierarchical-mpc,battery_weight=0.85,trade_weight=0.036,cut_weight=0.013",
    "dc-cluster": "robust-admm,coverage=0.5,shared_ramps=true,cutoff=0.072,slack_share=0.4",
    "reserve": "bilayer-reserve,tracking_weight=0.02,lost_share=0.0011,unused_share=0.00088,"
    "tie_shares=true,recovery_hours=1.0,covers_tail=true",
    "demand-response": "three-stage,n_kept=8,reserve_share=0.021,penalty_factor=2.2,"
    "slots_per_hour=4",
}
# Cheaper settings that lie outside those searches, as they are no longer the paper's method.
_VARIANTS = {
    "community": "mean-variance,dispatch_by_scenario=true,samples_lower_level=true",
    "islanded": "hierarchical-mpc,battery_weight=0.25,trade_weight=0.0012,cut_weight=0.63,"
    "weighs_deviation=true,price_rounds=4",
    "dc-cluster": "robust-admm,coverage=0.1,shared_ramps=true,cutoff=0.23,slack_share=0.037",
}


def _presets(policies: dict[str, str], ending: str, words: str) -> Iterator[tuple[str, Entry]]:
    for scenario, policy in policies.items():
        name, _, text = policy.partition(",")
        summary, preset = words.format(name, scenario), read_settings(name, text)
        yield name + ending, replace(NAMED[name], summary=summary, preset=preset, tuned_on=scenario)


NAMED.update(_presets(_TUNED, "-tuned", "{} as tuned on {}"))
NAMED.update(_presets(_VARIANTS, "-variant", "A variant of {} for {}; not the paper's method"))


def make_policy(
    name: str, /, *, forecaster: Forecaster | None = None, **parameters: object
) -> Policy:
    """Make one of microgym's own policies.

    Args:
        name: A name from `microgym list`. Parameters may follow it, as in "ppo,seed=1".
        forecaster: For `rule` and the optimisers, a function of the `View` that gives the forecast
            to act on: a dict with any of `load_kw`, `renewable_kw`, `buy_price` and `sell_price`,
            shaped like those of `view.forecast`.
        **parameters: Values in place of the policy's defaults.

    Returns:
        The policy, for `rollout` or `evaluate`.

    Raises:
        InputError: If the name or a parameter is unknown, or a value is out of range.

    Example:
        >>> isinstance(microgym.make_policy("mean-variance", risk_weight=1), microgym.Policy)
        True
    """
    if isinstance(name, str) and "," in name:
        name, text = (part.strip() for part in name.split(",", 1))
        check_choice("policy", name, NAMED)
        parameters = read_settings(name, text) | parameters
    check_choice("policy", name, NAMED)
    entry = NAMED[name]
    if parameters and not entry.parameters:
        others = ", ".join(other for other, each in NAMED.items() if each.parameters)
        raise InputError(f"{name} has no parameters; those with some are {others}")
    if name == CAUSAL_BOUND:
        raise InputError(f"{name} is no policy; give it to evaluate, or use microgym.causal_bound")
    if entry.make is None:
        raise InputError(f"{name} is made for one episode; give its name to rollout or evaluate")
    settled = settled_by(parameters, declared_ranges(entry.parameters))
    values = {key: each for key, each in entry.preset.items() if key not in settled} | parameters
    given = [checked(name, entry.parameters, values)] if entry.parameters else []
    policy = entry.make(*given)
    settings = [f"{key}={value}" for key, value in parameters.items()]
    if forecaster is not None:
        if not (entry.uses_solver or name == "rule") or isinstance(policy, Shipped):
            raise InputError(f"{name} takes no forecaster; rule, mpc and their like do")
        policy = Forecasted(policy, forecaster)
        settings.append(f"forecaster={label(forecaster)}")
    vars(policy)["__name__"] = ",".join([name, *settings])  # its label, as a function has one
    return policy


def is_oracle(policy: object) -> bool:
    """Whether this is the oracle's name."""
    return isinstance(policy, str) and policy == ORACLE


def is_bound(policy: object) -> bool:
    """Whether this is the name of either bound, which have nothing to load."""
    return isinstance(policy, str) and policy in (ORACLE, CAUSAL_BOUND)


def label(policy: object) -> str:
    """The name under which a policy is shown."""
    if isinstance(policy, Agent):
        return label(policy.policy)
    if isinstance(policy, str | os.PathLike):
        return Path(policy).name or str(policy)
    return getattr(policy, "__name__", type(policy).__name__)


def name_in(policy: object) -> str | None:
    """The name of a named policy, without its parameters."""
    name = policy.partition(",")[0].strip() if isinstance(policy, str) else None
    return name if name in NAMED else None


def family_of(label: str) -> Family:
    """The family of a table's row. A label that is no name of microgym's is a user's own."""
    name = name_in(label)
    return NAMED[name].family if name else Family.OWN


def warn_of_namesake(name: str) -> None:
    """Warn if a user's folder or zip has the name of one of microgym's policies."""
    if any(map(os.path.exists, (f"{name}/{FILE_NAME}", f"{name}.zip"))):
        warnings.warn(f"{name} is microgym's own policy; for yours, write ./{name}", stacklevel=2)


def version_of(policy_hash: str) -> int:
    """That of the named policy with this hash on a leaderboard. Any other has 1."""
    entry = NAMED.get(policy_hash.partition(",")[0])
    return entry.version if entry else 1


def load(policy: Any) -> Any:
    """What a name, a path or a `module:object` stands for. Anything else is itself."""
    if is_reference(policy):
        policy = Reference.of(policy)
    if isinstance(policy, Reference):
        return policy.make()
    if name_in(policy):
        warn_of_namesake(policy)
        return make_policy(policy)
    if not isinstance(policy, str | os.PathLike):
        return policy
    path = saved_file(policy)
    return load_zip(path) if is_zip(path) else Weights.load(path)


def saved_file(policy: str | os.PathLike[str]) -> Path:
    """A training folder's weights, or a zip, whose ending may be left out as in `model.save`."""
    path = os.path.expanduser(policy)  # noqa: PTH111 - Path raises on an impossible name
    for found in map(Path, filter(os.path.exists, (path, f"{path}.zip"))):
        if found.suffix == ".py":
            raise InputError(f"name the policy in that module, as in {policy}:MyPolicy")
        return found / FILE_NAME if found.is_dir() else found
    name = str(policy).partition(",")[0]
    hint = " Parameters follow the name after a comma." if "=" in name else ""
    raise InputError(
        f"{str(policy)!r} is neither a policy's name, a training folder, a zip nor a "
        f"module:object; {suggest(name, NAMED)}{hint}"
    )
