"""Where `microgym tune` looks for a parameter. Each goes in the field's `Annotated` type."""

from collections.abc import Mapping
from dataclasses import dataclass

from microgym.data.system.fields import Table


@dataclass(frozen=True)
class Between:
    """Any number in a range, or any whole number if both ends are."""

    low: float
    high: float
    is_log: bool = False
    unless: str = ""  # a parameter that takes its place, if it is not None


class OneOf:
    """Any of these values. The default must be among them."""

    def __init__(self, *values: bool | float | None) -> None:
        self.values = values


EITHER = OneOf(False, True)


def declared_ranges(parameters: type[Table] | None) -> dict[str, Between | OneOf]:
    """The ranges of those parameters that have one."""
    return {
        key: each
        for key, field in (parameters.model_fields if parameters else {}).items()
        for each in field.metadata
        if isinstance(each, Between | OneOf)
    }


def alternatives(ranges: Mapping[str, Between | OneOf]) -> list[tuple[str, str]]:
    """Each parameter that has one to take its place, and that one."""
    return [(key, e.unless) for key, e in ranges.items() if isinstance(e, Between) and e.unless]


def settled_by(given: Mapping[str, object], ranges: Mapping[str, Between | OneOf]) -> set[str]:
    """These parameters, and the alternatives that their values rule out."""
    pairs = (p for p in alternatives(ranges) if any(given.get(key) is not None for key in p))
    return set(given).union(*pairs)
