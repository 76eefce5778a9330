"""The decorators that compile the simulator."""

import gc
import hashlib
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import numba
import numpy as np
from numba import extending, types
from numba.core import compiler
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.core.typing.templates import AbstractTemplate, infer_global

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Given = ParamSpec("_Given")
_Parts = Callable[[], Iterable[Callable[..., Any]]]
_NOT_INLINED: set[Callable[..., Any]] = set()
_ALLOCATING: set[Callable[..., Any]] = set()
_VECTORISED: set[Callable[..., Any]] = set()
IS_PYTHON = bool(numba.config.DISABLE_JIT)  # NUMBA_DISABLE_JIT=1 runs it all uncompiled
_PACKAGE = Path(__file__).parents[1]
_SIMULATOR = ("compiled", "data", "envs")


def _folder_digest(folder: Path) -> bytes:
    return hashlib.sha256(b"".join(map(Path.read_bytes, sorted(folder.rglob("*.py"))))).digest()


def source_digest(package: Path, folder: Path, of: Callable[[Path], bytes] = _folder_digest) -> str:
    """A hash of the source that a folder's compiled code may use: its own and the simulator's."""
    folders = [folder, *(package / name for name in _SIMULATOR)]
    return hashlib.sha256(b"".join(map(of, folders))).hexdigest()[:10]


_digest = partial(source_digest, _PACKAGE, of=cache(_folder_digest))
# An index that compiled code need not test for being negative. numpy, unlike numba, would keep
# sums with it unsigned.
Unsigned: Any = np.int64 if IS_PYTHON else np.uint32
signed: Any = np.int64  # a `Unsigned` as an ordinary integer


def record_type(fields: list[Any]) -> np.dtype[Any]:
    """A record whose fields compiled code reads as attributes, also when it runs as Python."""
    kind = np.dtype(fields, align=True)
    return np.dtype((np.record, kind)) if IS_PYTHON else kind


@cache
def announce_compiling() -> None:
    """Say once, on a terminal, why nothing seems to happen."""
    if sys.stderr and sys.stderr.isatty():
        print("Compiling microgym for this machine, once. It may take a minute.", file=sys.stderr)


class _Cache(FunctionCache):  # type: ignore[misc]
    """numba's cache, except that a damaged file or a full disk only costs a compile."""

    allocates = True

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled function, or None."""
        try:
            # numba would first import all that it can compile, which is a fifth of a start.
            rtsys.initialize(context)
            load = super().load_overload if self.allocates else self._load_overload
            found = load(signature, context)
        except Exception:  # whatever a broken pickle raises
            with suppress(OSError):
                self.flush()
            found = None
        if found is None:
            announce_compiling()
        return found

    def save_overload(self, signature: Any, result: Any) -> None:
        """Keep it, if there is room."""
        with suppress(Exception):
            super().save_overload(signature, result)


def compiled(function: _Function, allocates: bool = False) -> _Function:
    """Compile for calls from Python. Unless it `allocates`, it may only fill arrays."""
    if IS_PYTHON:
        return np.errstate(all="ignore")(function)  # the random streams overflow on purpose
    # numba keys its cache on the function's own file, and so misses an edit to a callee.
    function.__qualname__ += f"_{_digest(Path(function.__code__.co_filename).parent)}"
    # Without numba's runtime, no call counts references to its arrays.
    jit = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, _nrt=allocates)
    dispatcher = jit(function)
    with suppress(RuntimeError):  # no folder is writable
        dispatcher._cache = _Cache(function)
        dispatcher._cache.allocates = allocates
    return cast(_Function, dispatcher)


def needs_compiling(function: Any) -> bool:
    """Whether a `compiled` function is yet to be loaded, and has a cache on disk that lacks it."""
    kept = getattr(function, "_cache", None)
    with suppress(Exception):  # a damaged file is compiled anew where it is met
        return isinstance(kept, _Cache) and not (
            function.overloads or kept._cache_file._load_index()
        )
    return False


def bind(function: Any, fixed: tuple[Any, ...], later: tuple[Any, ...]) -> Callable[..., Any]:
    """A `compiled` function with its first arguments fixed. The others must be like `later`.

    Their types are then worked out only once.
    """
    if IS_PYTHON:
        return partial(function, *fixed)
    was_collecting = gc.isenabled()
    gc.disable()  # compiling makes millions of objects, which are slow to search for cycles
    try:
        return partial(function.compile(tuple(map(numba.typeof, (*fixed, *later)))), *fixed)
    finally:
        if was_collecting:
            gc.enable()


def kernel_part(function: _Function) -> _Function:
    """Compile into the functions that call it. It may not allocate or return arrays."""
    _register(function, lambda: [function])
    return function


def shared_part(function: _Function) -> _Function:
    """A large `kernel_part` with several callers, which is not copied into each."""
    _NOT_INLINED.add(function)
    return kernel_part(function)


def allocating_part(function: _Function) -> _Function:
    """A `shared_part` that may make and return lists and arrays, for callers that may too."""
    _ALLOCATING.add(function)
    return shared_part(function)


def vectorised_part(function: _Function) -> _Function:
    """A `shared_part` whose loops are long enough to be optimised for speed, and not for size."""
    _VECTORISED.add(function)
    return shared_part(function)


def in_turn(find: Callable[[], Iterable[Callable[_Given, None] | None]]) -> Callable[_Given, None]:
    """A `kernel_part` that calls several with its own arguments, and skips any None among them.

    They are looked up on first use, so their modules may import the one that holds the result.
    """

    def find_parts() -> list[Callable[_Given, None]]:
        return [part for part in find() if part]

    def call_all(*arguments: _Given.args, **keywords: _Given.kwargs) -> None:
        for part in find_parts():
            part(*arguments, **keywords)

    _register(call_all, find_parts)
    return call_all


class _PartLibrary(JITCodeLibrary):  # type: ignore[misc]
    """Code that is only linked into its caller.

    numba's own library optimises and assembles a function with all that it calls, at each level
    of calls. For the simulator that takes five times as long as doing it once.
    """

    attribute = "optsize"  # most loops are so short that they are slower unrolled

    def add_ir_module(self, module: Any) -> None:
        """Add code, with its `attribute`."""
        for function in module.functions:
            if function.blocks and (self.attribute == "optsize" or self.name in function.name):
                function.attributes.add(self.attribute)
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@cache
def _compile_part(function: Callable[..., Any], kinds: tuple[Any, ...]) -> Any:
    flags, context = compiler.Flags(), cpu_target.target_context
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.nrt, flags.forceinline = function in _ALLOCATING, function not in _NOT_INLINED
    flags.error_model = "numpy"
    flags.debuginfo = bool(numba.config.DEBUGINFO_DEFAULT)
    library = _PartLibrary(context.codegen(), function.__name__)
    if function in _VECTORISED:
        library.attribute = "noinline"
    return compiler.compile_extra(
        cpu_target.typing_context, context, function, kinds, None, flags, {}, library
    )


def _register(function: Callable[..., Any], find_parts: _Parts) -> None:
    """Teach numba that a call of `function` is a call of each of its parts."""

    class Typing(AbstractTemplate):  # type: ignore[misc]
        key = staticmethod(function)

        def generic(self, kinds: Any, keywords: Any) -> Any:
            kinds = tuple(map(types.unliteral, kinds))
            signatures = [_compile_part(part, kinds).signature for part in find_parts()]
            return None if keywords else signatures[-1]

    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for part in (_compile_part(each, signature.args) for each in find_parts()):
            context.add_linking_libs([part.library])
            result = context.call_internal(builder, part.fndesc, signature, arguments)
        return result

    infer_global(function, types.Function(Typing))
    extending.lower_builtin(function, types.VarArg(types.Any))(call)
