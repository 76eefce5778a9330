"""Array types, and the decorator that compiles functions over them."""

import hashlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Floats32 = NDArray[np.float32]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Records = NDArray[Any]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _source_digest() -> str:
    package = Path(__file__).parents[1]
    files = sorted([*package.glob("data/*.py"), *package.glob("envs/*.py")])
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:10]


_DIGEST = _source_digest()
# Without numba's runtime, no call counts references to its arrays.
_OPTIONS = {"error_model": "numpy", "_nrt": False}


def kernel_part(function: _Function) -> _Function:
    """Compile into the `compiled` functions that call it. It may not allocate or return arrays."""
    return cast(_Function, register_jitable(**_OPTIONS)(function))


def compiled(function: _Function) -> _Function:
    """Compile for calls from Python. It may fill arrays, but not allocate or return them."""
    # numba keys its cache on the function's own file, and so misses an edit to a callee.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return cast(_Function, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))
    except RuntimeError:  # no folder is writable
        return cast(_Function, numba.njit(nogil=True, **_OPTIONS)(function))


def bind(function: Any, fixed: tuple[Any, ...], later: tuple[Any, ...]) -> Callable[..., Any]:
    """A `compiled` function with its first arguments fixed. The others must be like `later`.

    Their types are then worked out only once.
    """
    if not hasattr(function, "compile"):  # NUMBA_DISABLE_JIT is set
        return partial(function, *fixed)
    return partial(function.compile(tuple(map(numba.typeof, (*fixed, *later)))), *fixed)
