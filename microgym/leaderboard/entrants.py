"""Policies as a leaderboard takes them: labelled, recognised by a hash, and ready to travel."""

import os
import re
import secrets
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from microgym.data.errors import InputError
from microgym.data.files import read_bytes
from microgym.leaderboard.software import short_hash
from microgym.policies.catalogue import (
    NAMED,
    is_oracle,
    label,
    load,
    name_in,
    saved_file,
)
from microgym.policies.imported import Reference, is_reference
from microgym.policies.sb3_models import detached
from microgym.policies.settings import read_settings
from microgym.policies.shipped import ALGORITHMS, shipped_seeds
from microgym.policies.weights import Weights

Policies = Mapping[str, Any] | Iterable[Any]


@dataclass(frozen=True)
class Player:
    """One policy, or one training run of a learned one."""

    hash: str
    policy: Any  # as `rollout` takes it. Files are read already, so that they may change
    uses_solver: bool | None = None


def entrants(policies: Policies) -> dict[str, list[Player]]:
    """By label. A list under one label holds the training runs of one method."""
    found = {}
    for name, given in _labelled(policies).items():
        if not (isinstance(name, str) and name.strip()):
            raise InputError(f"a policy's label must be text, and not blank: {name!r:.60}")
        runs = given if isinstance(given, list | tuple) else [given]
        found[name] = players = [player(each) for run in runs for each in _with_seeds(run)]
        if not players or len({each.hash for each in players}) < len(players):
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
    """From the words after --policy, each POLICY or LABEL=POLICY."""
    policies: dict[str, list[str]] = {}
    for option in options:
        given = re.fullmatch(r"(.*?)=(.+)", option, re.DOTALL)
        # "mcp,seed=1" is a misspelt name, and "lr=0.1/agent" may be a folder.
        if given and not (re.match(r"[\w-]+, ?\w+ ?=", option) or os.path.exists(option)):  # noqa: PTH110
            policies.setdefault(given[1].strip(), []).append(given[2].strip())
        elif policies.setdefault(label(option), [option]) != [option]:
            raise InputError(
                f"two policies would be called {label(option)!r}; label them, as in "
                f"--policy mine={option}"
            )
    return policies


def _with_seeds(policy: Any) -> list[Any]:
    """A learned policy's bare name stands for all its shipped training runs."""
    name = name_in(policy)
    if name in ALGORITHMS and "seed" not in _settings(name, policy):
        return [f"{policy},seed={seed}" for seed in shipped_seeds(name)]
    return [policy]


def _settings(name: str, policy: str) -> dict[str, object]:
    return read_settings(name, policy.partition(",")[2]) if "," in policy else {}


def player(policy: Any) -> Player:
    if name := name_in(policy):
        if not is_oracle(policy):
            load(policy)
        settings = _settings(name, policy)
        text = ",".join([name, *(f"{key}={value}" for key, value in sorted(settings.items()))])
        return Player(text, policy, NAMED[name].uses_solver or bool(settings.get("planner")))
    if is_reference(policy):
        reference = Reference.of(policy)
        return Player(reference.digest(), reference)
    if isinstance(policy, str | os.PathLike):
        path: Path = saved_file(policy)
        digest, loaded = short_hash(read_bytes(path)), load(path)
        return Player(digest, loaded, False if isinstance(loaded, Weights) else None)
    # Nothing tells whether an object is the one that an earlier call was given.
    return Player(f"object-{secrets.token_hex(8)}", detached(policy))
