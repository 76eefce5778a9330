"""A trained policy as plain tensors, which run without torch or pickle."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import count, takewhile
from pathlib import Path
from typing import Any, Self

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from microgym.data.arrays import Floats32
from microgym.data.errors import InputError
from microgym.data.files import write_atomically
from microgym.data.system.schema import Scenario
from microgym.envs.assembly.days import last_day
from microgym.envs.assembly.setup import Setup

FILE_NAME = "policy.safetensors"
# 3 has no generalist, no network for plans, and no team under price actions.
# 2 also has no fitted values or held actions.
# 1 also has no price actions, squashed outputs or environment version.
FORMAT = 4
FITTED_VALUE, GENERALIST = "fitted-value", "generalist"
TEAM, HIERARCHICAL = "mappo", "hierarchical-ppo"
UPPER = "upper."  # before the names of the upper level's tensors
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


def _checksum(tensors: Mapping[str, np.ndarray]) -> str:
    return hashlib.sha256(b"".join(tensors[name].tobytes() for name in sorted(tensors))).hexdigest()


def save_tensors(path: Path, tensors: Mapping[str, np.ndarray], key: str, about: Any) -> None:
    """Write a safetensors file, with `about` under `key` in its header."""
    # The library writes an array's memory as it lies, whatever its strides.
    packed = {name: np.require(each, requirements="C") for name, each in tensors.items()}
    header = {key: json.dumps({**about, "sha256": _checksum(packed)})}
    write_atomically(path, save(packed, header))


def load_tensors(path: Path, key: str) -> tuple[dict[str, np.ndarray], Any]:
    """What `save_tensors` was given. It raises ValueError for a file that is not whole."""
    try:
        with safe_open(path, "numpy") as stored:
            about, names = json.loads(stored.metadata()[key]), stored.keys()
            tensors = {name: stored.get_tensor(name) for name in names}
    except (OSError, SafetensorError, KeyError, TypeError) as error:
        raise ValueError(error) from None
    if "sha256" in about and about.pop("sha256") != _checksum(tensors):
        raise ValueError("its checksum differs")
    return tensors, about


def to_tensors(layers: Layers, prefix: str = "") -> dict[str, Floats32]:
    """Layers as named tensors."""
    tensors: dict[str, Floats32] = {}
    for index, (weight, bias) in enumerate(layers):
        tensors |= {f"{prefix}{index}.weight": weight, f"{prefix}{index}.bias": bias}
    return tensors


def from_tensors(tensors: Mapping[str, Floats32], prefix: str = "") -> Layers:
    """The layers that `to_tensors` named."""
    names = takewhile(lambda name: f"{name}.weight" in tensors, (f"{prefix}{k}" for k in count()))
    return [(tensors[f"{name}.weight"], tensors[f"{name}.bias"]) for name in names]


def forward(layers: Layers, values: Floats32) -> Floats32:
    """The outputs of a network with tanh between its layers."""
    for weight, bias in layers[:-1]:
        values = np.tanh(values @ weight.T + bias)
    weight, bias = layers[-1]
    return values @ weight.T + bias


@dataclass(frozen=True, eq=False)
class Weights:
    """A network with tanh between its layers, from observations to actions; or fitted values."""

    layers: Layers
    record: dict[str, Any]  # what it was trained on, and how
    tensors: dict[str, np.ndarray] = field(default_factory=dict)  # of fitted values, for no layers
    upper: Layers = field(default_factory=list)  # from an hour's forecasts to its plan

    @classmethod
    def of(cls, tensors: dict[str, np.ndarray], record: dict[str, Any]) -> Self:
        """From the tensors that its file holds."""
        if record.get("algorithm") == FITTED_VALUE:
            return cls([], record, tensors)
        if not (layers := from_tensors(tensors)):
            raise KeyError("it has no layers")
        return cls(layers, record, upper=from_tensors(tensors, UPPER))

    @property
    def has_price_actions(self) -> bool:
        """Whether it acts under `PriceActions`."""
        return bool(self.record.get("price_actions"))

    @property
    def is_generalist(self) -> bool:
        """Whether it was fitted on many sites, and so runs on any."""
        return "sites" in self.record

    @property
    def hold_steps(self) -> int:
        """For how many steps each of its actions stands."""
        settings = self.record.get("settings", {})
        return int(settings["hold_steps"]) if settings.get("keeps_holding") else 1

    def __call__(self, observation: Floats32) -> Floats32:
        values = forward(self.layers, observation)
        return np.tanh(values) if self.record["algorithm"] == "sac" else values.clip(-1.0, 1.0)

    def save(self, folder: Path) -> None:
        """Write it into a training folder."""
        tensors = to_tensors(self.layers) | to_tensors(self.upper, UPPER) | self.tensors
        save_tensors(folder / FILE_NAME, tensors, "microgym", {"format": FORMAT, **self.record})

    @classmethod
    def load(cls, path: Path) -> Self:
        """Read weights from a training folder, or from the weights file in it."""
        file = path / FILE_NAME if path.is_dir() else path
        try:
            tensors, record = load_tensors(file, "microgym")
            if (found := record.pop("format")) <= FORMAT:
                return cls.of(tensors, record)
        except (KeyError, TypeError, ValueError):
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
    if (trained_on := record["scenario"]) != name and not weights.is_generalist:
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


def unfair_use(weights: Weights, setup: Setup) -> str:
    """Why their cost here would mislead, or "": their run never ended, or it used these days."""
    record, dates = weights.record, setup.days.dates
    if record.get("unfinished"):
        return f"the policy's training stopped at step {record['steps']:,}; finish it with --resume"
    is_test = setup.keywords.split == "test" and not setup.splits_share_days
    spans = record.get("days_used", ()) if is_test else ()
    ends = {day: last_day(day, setup.keywords.episode_days or 1) for day in dates}
    if used := [e for e in dates if any(first <= ends[e] and e <= last for first, last in spans)]:
        return (
            f"the policy was trained or validated on {len(used)} of the {len(dates)} test days, "
            f"such as {used[0]}, because the data or the splits have changed since; train again"
        )
    return ""


def changed_devices(
    weights: Weights, old: Iterable[str] = (), new: Iterable[str] = ()
) -> InputError:
    """The error for weights whose inputs or outputs, named `old`, are not the environment's."""
    changes = {"lacks": sorted({*old} - {*new}), "adds": sorted({*new} - {*old})}
    found = " and ".join(f"{verb} {', '.join(own[:6])}" for verb, own in changes.items() if own)
    return InputError(
        f"the devices of {weights.record['scenario']!r}, or terms such as a peak charge, have "
        "changed since this policy was trained, or lead_hours or observe_outages is set"
        f"{f': it now {found}' * bool(found)}; undo that, or train again"
    )
