"""Policies as a leaderboard takes them: labelled, recognised by a hash, and ready to travel."""

import copy
import os
import re
import secrets
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from microgym.data.errors import InputError
from microgym.data.files import read_bytes
from microgym.leaderboard.store.records import OBJECT
from microgym.leaderboard.store.software import short_hash
from microgym.policies.agent import Agent
from microgym.policies.catalogue import (
    NAMED,
    is_bound,
    label,
    load,
    name_in,
    saved_file,
    warn_of_namesake,
)
from microgym.policies.imported import Reference, is_reference
from microgym.policies.sb3.models import detached
from microgym.policies.settings import as_text, read_settings
from microgym.policies.shipped import ALGORITHMS, SETPOINTS, shipped_seeds
from microgym.policies.weights import Weights

Policies = Mapping[str, Any] | Iterable[Any]


@dataclass(frozen=True)
class PolicySpec:
    """One policy, or one training run of a learned one."""

    hash: str
    policy: Any  # as `rollout` takes it. Files are read already, so that they may change
    uses_solver: bool | None = None
    origin: str = ""  # from which it can be loaded again, if its hash does not say


def policy_specs(policies: Policies) -> dict[str, list[PolicySpec]]:
    """The policies by label. A list under one label holds the training runs of one method."""
    found = {}
    for name, given in _labelled(policies).items():
        if not (isinstance(name, str) and name.strip()):
            raise InputError(f"a policy's label must be text, and not blank: {name!r:.60}")
        runs = given if isinstance(given, list | tuple) else [given]
        found[name] = specs = [spec_of(each, name) for run in runs for each in _with_seeds(run)]
        if not specs or len({each.hash for each in specs}) < len(specs):
            raise InputError(f"give {name!r} one or more training runs, and none of them twice")
    return found


def _labelled(policies: Policies) -> Mapping[str, Any]:
    if isinstance(policies, Mapping):
        return policies
    is_single = isinstance(policies, str) or not isinstance(policies, Iterable)
    listed = [policies] if is_single else list(policies)
    labelled = {label(policy): policy for policy in listed}
    if len(labelled) < len(listed):
        raise InputError("two policies have the same name; pass a dict that labels them")
    return labelled


def from_options(options: Iterable[str]) -> dict[str, list[str]]:
    """The policies by label, from the words after --policy, each POLICY or LABEL=POLICY."""
    policies: dict[str, list[str]] = {}
    unlabelled = set()
    for option in dict.fromkeys(options):
        given, policy = _split_label(option)
        name = label(policy) if given is None else given
        if name in policies and (given is None or name in unlabelled):
            raise InputError(
                f"two policies would be called {name!r}; label them, as in --policy mine={policy}"
            )
        policies.setdefault(name, []).append(policy)
        unlabelled |= {name} if given is None else set()
    return policies


def _split_label(option: str) -> tuple[str | None, str]:
    """Labels, parameters and paths may all hold an equals sign."""
    ways: list[tuple[str | None, str]] = [(None, option)]
    ways += [
        (option[: at.start()].strip(), option[at.end() :].strip())
        for at in re.finditer("=", option)
    ]
    for way in ways:
        path = os.path.expanduser(re.sub(r"(?<=\.py):[\w.]+$", "", way[1]))  # noqa: PTH111
        is_module = is_reference(path)
        if name_in(way[1]) or is_module or any(map(os.path.exists, (path, f"{path}.zip"))):
            return way
    # It is wrong either way, and "mcp,seed=1" is a misspelt name.
    return ways[0 if "," in option.partition("=")[0] else len(ways) > 1]


def _with_seeds(policy: Any) -> list[Any]:
    """A learned policy's bare name stands for all its shipped training runs."""
    name = name_in(policy) or ""
    is_learned = name.removesuffix(SETPOINTS) in ALGORITHMS
    if is_learned and not {"seed", "weights"} & {*_settings(name, policy)}:
        warn_of_namesake(policy)
        return [f"{policy},seed={seed}" for seed in shipped_seeds(name)]
    return [policy]


def _settings(name: str, policy: str) -> dict[str, object]:
    return read_settings(name, policy.partition(",")[2]) if "," in policy else {}


def spec_of(policy: Any, given_label: str = "") -> PolicySpec:
    """Load a policy far enough to check it, and give it its hash."""
    if name := name_in(policy):
        loaded, settings = None if is_bound(policy) else load(policy), _settings(name, policy)
        origin = ""
        if folder := settings.get("weights"):
            origin = as_text(
                name, settings | {"weights": Path(str(folder)).expanduser().absolute()}
            )
            policy, settings["weights"] = loaded, short_hash(read_bytes(saved_file(str(folder))))
        text = ",".join([name, *(f"{key}={value}" for key, value in sorted(settings.items()))])
        return PolicySpec(
            text, policy, NAMED[name].uses_solver or bool(settings.get("planner")), origin
        )
    if is_reference(policy):
        reference = Reference.of(policy)
        # With its label, so that a new one gives new episodes where a change goes unseen.
        file = reference.folder / f"{reference.module}.py"
        origin = f"{file}:{reference.name}" if file.is_file() else policy
        return PolicySpec(short_hash(reference.digest(), given_label), reference, None, origin)
    if isinstance(policy, str | os.PathLike):
        path: Path = saved_file(policy)
        digest, loaded = short_hash(read_bytes(path)), load(path)
        return PolicySpec(
            digest,
            loaded,
            False if isinstance(loaded, Weights) else None,
            str(Path(policy).expanduser().absolute()),
        )
    if isinstance(policy, Agent) and isinstance(policy.policy, str | os.PathLike):
        loaded = spec_of(policy.policy).policy
        policy = copy.copy(policy)
        policy.policy = loaded
    # Nothing tells whether an object is the one that an earlier call was given.
    return PolicySpec(OBJECT + secrets.token_hex(8), detached(policy))
