"""Which code and libraries produce a result."""

import hashlib
import os
import platform
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from microgym.version import __version__

_PACKAGE = Path(__file__).parents[2]
_LAYERS = ("compiled", "data", "envs", "baselines", "policies")
_TRAINING = ("learner", "twins")  # like training/, they change no policy's costs
_LIBRARIES = ("microgym", "clarabel", "cvxpy", "highspy", "numba", "numpy", "pandas", "scipy")


@cache
def versions() -> dict[str, str]:
    """The versions of Python, of microgym's source and of its libraries."""
    found = {"python": platform.python_version(), "microgym source": _source_hash()}
    for name in (*_LIBRARIES, "gymnasium", "stable-baselines3", "torch"):
        try:
            found[name] = version(name)
        except PackageNotFoundError:
            continue
    return found | {"microgym": __version__}


def software_hash(recorded: dict[str, str] | None = None) -> str:
    """A hash of all code that a cost depends on: this installation's, or a recorded one's.

    Source counts too, because a clone changes without a new version number.
    """
    known = recorded or versions()
    return short_hash(*(known.get(name) for name in (*_LIBRARIES, "microgym source")))


def _source_hash() -> str:
    digest = hashlib.sha256()
    paths = [path for layer in _LAYERS for path in (_PACKAGE / layer).rglob("*")]
    for path in sorted(paths, key=lambda each: each.parts):
        if path.suffix == ".py" and path.parent.name != "training" and path.stem not in _TRAINING:
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
        elif path.suffix == ".safetensors":
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def short_hash(*parts: object) -> str:
    """Sixteen hexadecimal digits that identify these parts."""
    data = b"\0".join(part if isinstance(part, bytes) else repr(part).encode() for part in parts)
    return hashlib.sha256(data).hexdigest()[:16]


def n_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def machine() -> str:
    """The system, processor type and cores, in words."""
    return f"{platform.system()} {platform.machine()}, {n_cores()} cores"
