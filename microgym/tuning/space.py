"""The parameters of a named policy that a search may set, and their values as text."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from microgym.baselines.search_ranges import (
    Between,
    OneOf,
    alternatives,
    declared_ranges,
    settled_by,
)
from microgym.data.errors import InputError, check_choice
from microgym.policies.catalogue import NAMED, make_policy
from microgym.policies.settings import as_text, read_settings


def ranges_of(name: str) -> dict[str, Between | OneOf]:
    """The ranges that a policy's parameters declare. One that is tuned already has none."""
    return {} if NAMED[name].preset else declared_ranges(NAMED[name].parameters)


@dataclass(frozen=True)
class Space:
    """A policy, with the settings that are held and the ranges of those that are searched."""

    name: str
    held: dict[str, object]
    ranges: dict[str, Between | OneOf]
    defaults: dict[str, object]  # of the searched

    @classmethod
    def of(cls, policy: str) -> Self:
        """From a name, which may be followed by the parameters to hold."""
        name, has_settings, text = (part.strip() for part in policy.partition(","))
        check_choice("policy", name, NAMED)
        if not (ranges := ranges_of(name)):
            others = ", ".join(filter(ranges_of, NAMED))
            raise InputError(f"{name} has no parameters to search; those with some are {others}")
        make_policy(policy)
        held = read_settings(name, text) if has_settings else {}
        settled = settled_by(held, ranges)
        if not (ranges := {key: each for key, each in ranges.items() if key not in settled}):
            raise InputError(f"{policy} leaves nothing to search; leave out a parameter")
        entry = NAMED[name]
        assert entry.parameters
        defaults = {key: entry.parameters.model_fields[key].default for key in ranges}
        return cls(name, held, ranges, defaults)

    def policy(self, values: Mapping[str, object]) -> str:
        """The policy at these values, as --policy takes it. Defaults are left out."""
        changed = {key: value for key, value in values.items() if value != self.defaults[key]}
        for key, other in alternatives(self.ranges):
            if changed.get(other) is not None:
                changed.pop(key, None)
        return as_text(self.name, self.held | changed)
