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
    ignored_keys: Collection[str] = ()  # of those kinds, as in "grid.peak_cost"

    def warn(self, system: System) -> None:
        """Warn of all that the system has beyond it."""
        beyond = []
        for kind in KINDS:
            devices = components(system, kind)
            if devices and kind.kind not in self.kinds:
                beyond.append(f"leaves {kind.plural.replace('_', ' ')} uncontrolled")
            for owner, _, key in (each.partition(".") for each in self.ignored_keys):
                if owner == kind.kind and any(getattr(device, key) for device in devices):
                    beyond.append(f"does not heed {key}")
        if beyond:
            warnings.warn(f"{self.method} {', and '.join(beyond)}", stacklevel=2)
