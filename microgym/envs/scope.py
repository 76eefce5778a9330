"""How a policy says which kinds of device and which keys it does not control."""

import warnings
from collections.abc import Collection
from typing import NamedTuple

from microgym.data.system.devices import KINDS
from microgym.data.system.schema import System, components


class Scope(NamedTuple):
    """What a method has a notion of. A kind that it does not list is left uncontrolled."""

    method: str  # in words, to start a sentence
    kinds: Collection[str]
    ignored_keys: Collection[str] = ()  # of those kinds, as in "grid.peak_cost", or the system's

    def warn(self, system: System) -> None:
        """Warn of all that the system has beyond it."""
        beyond = []
        for kind in KINDS:
            if components(system, kind) and kind.kind not in self.kinds:
                beyond.append(f"leaves {kind.plural.replace('_', ' ')} uncontrolled")
        for owner, _, key in (each.rpartition(".") for each in self.ignored_keys):
            tables = (
                components(system, *(k for k in KINDS if k.kind == owner)) if owner else [system]
            )
            if any(getattr(e, key) != type(e).model_fields[key].default for e in tables):
                beyond.append(f"does not heed {key}")
        if beyond:
            warnings.warn(f"{self.method} {', and '.join(beyond)}", stacklevel=2)
