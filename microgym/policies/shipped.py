"""The learned policies that come with the package."""

from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from microgym.data.errors import InputError
from microgym.data.system.fields import Flag, Table, key
from microgym.envs.base import Described, simulator_of
from microgym.envs.merit import coder
from microgym.envs.view import Policy, View
from microgym.policies.weights import (
    FITTED_VALUE,
    GENERALIST,
    HIERARCHICAL,
    TEAM,
    Weights,
    environment_of,
)

ALGORITHMS = ("ppo", "sac", "imitation", HIERARCHICAL, TEAM, FITTED_VALUE)
SETPOINTS = "-setpoints"  # after an algorithm's name, it acts without price actions
FOLDER = Path(__file__).parent / "trained"
GENERALIST_FILE = FOLDER / f"{GENERALIST}.safetensors"


class LearnedParameters(Table):
    """The parameters of the deep RL policies."""

    seed: Annotated[int, Field(strict=True, ge=0)] = key("Of its training: 0, 1 or 2", default=0)
    planner: Literal["mpc", "stochastic-mpc"] | None = key(
        "Act under this optimiser's plan for the day", default=None
    )


class FittedParameters(Table):
    """The parameters of `fitted-value`."""

    seed: Annotated[int, Field(strict=True, ge=0)] = key("Of the shipped weights' fit", default=0)
    weights: Path | None = key("A folder of your own fit, in place of those", default=None)
    submits_plans: Flag = key("False leaves the default plan and balancing rule", default=True)


class GeneralistParameters(Table):
    """The parameters of `generalist`."""

    submits_plans: Flag = key("False leaves the default balancing rule", default=True)


class ValueMpcParameters(FittedParameters):
    """The parameters of `value-mpc`."""

    horizon_steps: Annotated[int, Field(strict=True, ge=1, le=72)] = key(
        "Steps that it optimises, after which the fitted values count", default=2
    )


def shipped_seeds(algorithm: str) -> list[int]:
    """The seeds that an algorithm has shipped weights for."""
    files = FOLDER.glob(f"*/{algorithm}-[0-9]*.safetensors")
    return sorted({int(file.stem.rpartition("-")[2]) for file in files})


class Shipped(Policy):
    """Stands for the weights of whichever shipped scenario it is run on."""

    def __init__(self, algorithm: str, parameters: LearnedParameters) -> None:
        self._algorithm, self._seed = algorithm, parameters.seed
        self.planner = parameters.planner
        self._own: Weights | None = None

    def act(self, view: View) -> None:  # type: ignore[override]
        """Raise, because weights act on an environment's observation and not on a view."""
        raise InputError(f"{self._algorithm} needs its environment; give it to rollout or evaluate")

    def keep_weights_of(self, env: Described) -> None:
        """From now on use those of this environment, also on changed copies of its scenario."""
        self._own = self.weights_for(env)

    def weights_for(self, env: Described) -> Weights:
        """Any that it was given, or the shipped ones of this environment, or an error."""
        if self._own:
            return self._own
        name, algorithm = env.scenario.name, self._algorithm
        own = {path.parent.name for path in FOLDER.glob(f"*/{algorithm}-0.safetensors")}
        cure = f"train your own with `microgym train SCENARIO --algo {algorithm}`"
        if name not in own:
            shipped = ", ".join(sorted(own))
            raise InputError(f"{algorithm} has weights for {shipped}, and not for {name!r}; {cure}")
        if not (path := FOLDER / name / f"{algorithm}-{self._seed}.safetensors").exists():
            raise InputError(f"{algorithm} was not trained with seed {self._seed}; {cure}")
        weights = Weights.load(path)
        if (
            weights.record["scenario_digest"]
            != environment_of(simulator_of(env).setup)["scenario_digest"]
        ):
            raise InputError(f"this {name!r} differs from the one that {algorithm} knows; {cure}")
        return weights


class MeritOrder(Shipped):
    """A network of zeros on price actions. It fits any scenario."""

    def __init__(self) -> None:
        super().__init__("merit-order", LearnedParameters())

    def weights_for(self, env: Described) -> Weights:
        """One layer of zeros that fits this environment."""
        prices = coder.PriceCoder(simulator_of(env))
        record = environment_of(simulator_of(env).setup) | {
            "algorithm": self._algorithm,
            "price_actions": coder.VERSION,
            "observation_names": prices.observation_names,
            "action_names": prices.action_names,
        }
        weight = np.zeros((len(prices.action_names), len(prices.observation_names)), np.float32)
        return Weights([(weight, weight[:, 0])], record)


class FittedValue(Shipped):
    """Stands for fitted values: the shipped ones, or those of a user's folder.

    Attributes:
        marginal_values: Those of its last `rollout`, as `Episode.marginal_values` has them.
    """

    def __init__(self, parameters: FittedParameters) -> None:
        super().__init__(FITTED_VALUE, LearnedParameters(seed=parameters.seed))
        self.parameters, self.marginal_values = parameters, pd.DataFrame()
        self._own = Weights.load(parameters.weights.expanduser()) if parameters.weights else None
        if self._own and not self._own.tensors:
            cure = f"fit some with `microgym train SCENARIO --algo {FITTED_VALUE}`"
            raise InputError(f"{parameters.weights} holds no fitted values; {cure}")


def generalist(parameters: GeneralistParameters) -> FittedValue:
    """The shipped fitted values that run on any scenario."""
    return FittedValue(FittedParameters(weights=GENERALIST_FILE, **dict(parameters)))
