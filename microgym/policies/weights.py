"""A trained policy as plain tensors, which run without torch or pickle."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from microgym.data.arrays import Floats32
from microgym.data.errors import InputError
from microgym.data.files import write_atomically
from microgym.data.system.schema import Scenario
from microgym.envs.assembly.setup import Setup
from microgym.envs.base import simulator_of
from microgym.envs.env import MicrogridEnv
from microgym.envs.merit import coder

FILE_NAME = "policy.safetensors"
# 2 has no fitted values or held actions.
# 1 also has no price actions, squashed outputs or environment version.
FORMAT = 3
FITTED_VALUE = "fitted-value"
ENVIRONMENT_VERSION = 0  # the N of the ids' -vN

Layers = list[tuple[Floats32, Floats32]]  # weight (out, in) and bias (out,)


def digest_of(scenario: Scenario) -> str:
    """A hash of a scenario's keys."""
    keys = scenario.model_dump_json(exclude_defaults=True, exclude={"folder", "description"})
    return hashlib.sha256(keys.encode()).hexdigest()[:16]


def environment_of(setup: Setup) -> dict[str, Any]:
    """What weights record of where they were trained."""
    return {
        "scenario": setup.scenario.name,
        "scenario_digest": digest_of(setup.scenario),
        "environment_version": ENVIRONMENT_VERSION,
    }


def to_tensors(layers: Layers) -> dict[str, Floats32]:
    """Layers as named tensors."""
    tensors: dict[str, Floats32] = {}
    for index, (weight, bias) in enumerate(layers):
        tensors |= {f"{index}.weight": weight, f"{index}.bias": bias}
    return tensors


def from_tensors(tensors: Mapping[str, Floats32]) -> Layers:
    """The layers that `to_tensors` named."""
    return [(tensors[f"{k}.weight"], tensors[f"{k}.bias"]) for k in range(len(tensors) // 2)]


@dataclass(frozen=True, eq=False)
class Weights:
    """A network with tanh between its layers, from observations to actions; or fitted values."""

    layers: Layers
    record: dict[str, Any]  # what it was trained on, and how
    tensors: dict[str, np.ndarray] = field(default_factory=dict)  # of fitted values, for no layers

    @classmethod
    def of(cls, tensors: dict[str, np.ndarray], record: dict[str, Any]) -> Self:
        """From the tensors that its file holds."""
        if record.get("algorithm") == FITTED_VALUE:
            return cls([], record, tensors)
        return cls(from_tensors(tensors), record)

    @property
    def has_price_actions(self) -> bool:
        """Whether it acts under `PriceActions`."""
        return bool(self.record.get("price_actions"))

    @property
    def hold_steps(self) -> int:
        """For how many steps each of its actions stands."""
        settings = self.record.get("settings", {})
        return int(settings["hold_steps"]) if settings.get("keeps_holding") else 1

    def __call__(self, observation: Floats32) -> Floats32:
        values = observation
        for weight, bias in self.layers[:-1]:
            values = np.tanh(values @ weight.T + bias)
        weight, bias = self.layers[-1]
        values = values @ weight.T + bias
        return np.tanh(values) if self.record["algorithm"] == "sac" else values.clip(-1.0, 1.0)

    def save(self, folder: Path) -> None:
        """Write it into a training folder."""
        header = {"microgym": json.dumps({"format": FORMAT, **self.record})}
        write_atomically(folder / FILE_NAME, save(to_tensors(self.layers) | self.tensors, header))

    @classmethod
    def load(cls, path: Path) -> Self:
        """Read weights from a training folder, or from the weights file in it."""
        file = path / FILE_NAME if path.is_dir() else path
        try:
            with safe_open(file, "numpy") as stored:
                record = json.loads(stored.metadata()["microgym"])
                if (found := record.pop("format")) <= FORMAT:
                    names = stored.keys()
                    return cls.of({key: stored.get_tensor(key) for key in names}, record)
        except (OSError, SafetensorError, KeyError, TypeError, ValueError):
            raise InputError(
                f"{file} is not a policy saved by microgym, or is damaged; give a folder that "
                "`microgym train` wrote. Load any other policy in Python, and pass the object"
            ) from None
        raise InputError(
            f"{file} has format {found}, and this microgym reads up to {FORMAT}; upgrade microgym"
        )


def check_trained_for(weights: Weights, setup: Setup, versions: dict[str, tuple[Any, int]]) -> None:
    """Raise unless the scenario's name fits, and each version that they were trained on is ours."""
    record, name = weights.record, setup.scenario.name
    if (trained_on := record["scenario"]) != name:
        raise InputError(
            f"this policy was trained on {trained_on!r}, not {name!r}; train one for this scenario"
        )
    environment = record.get("environment_version", 0), ENVIRONMENT_VERSION
    for what, (found, own) in ({"environment": environment} | versions).items():
        if found != own:
            raise InputError(
                f"this policy was trained on version {found} of the {what}, and this is "
                f"version {own}; use the microgym that trained it, or train again"
            )


def changed_devices(weights: Weights) -> InputError:
    """The error for weights whose inputs or outputs the environment lacks."""
    return InputError(
        f"the devices of {weights.record['scenario']!r} have changed since this policy was "
        "trained, or lead_hours or observe_outages is set; undo that, or train again"
    )


class Learned:
    """Weights acting in one environment. It reads the simulator's observation, past any wrapper."""

    def __init__(self, weights: Weights, env: MicrogridEnv) -> None:
        self._weights, self._simulator, record = weights, simulator_of(env), weights.record
        version = record.get("price_actions") or coder.VERSION, coder.VERSION
        check_trained_for(weights, self._simulator.setup, {"price actions": version})
        self._coder = coder.PriceCoder(simulator_of(env)) if weights.has_price_actions else None
        for names in ("observation_names", "action_names"):
            if record[names] != getattr(self._coder or env, names):
                raise changed_devices(weights)
        self._hold_steps, self._steps = weights.hold_steps, self._simulator.states[0].clock["step"]
        self._held: Floats32 | None = None

    def __call__(self, _: object) -> ArrayLike:
        observation, coder = self._simulator.observations[0], self._coder
        observation = coder.observe(observation) if coder else observation
        if self._held is None or self._steps[0] % self._hold_steps == 0:
            self._held = self._weights(observation)
        return coder.decode(self._held) if coder else self._held
