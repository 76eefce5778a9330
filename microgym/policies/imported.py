"""A user's policy from a `module:object`, and a digest of all that its import read."""

import hashlib
import os
import re
import site
import sys
import sysconfig
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, reduce
from importlib import import_module, invalidate_caches
from importlib.util import source_from_cache
from pathlib import Path
from typing import Any, Self

from microgym.data.errors import InputError, suggest
from microgym.envs.view import Policy

_REFERENCE = re.compile(r"(?P<module>.+\.py|[^\W\d][\w.]*):(?P<name>[^\W\d][\w.]*)")
_files_opened: list[set[str]] = []  # for each import under way


_Digests = tuple[tuple[Path, str], ...]  # each file, and the hash of what it holds


def is_reference(text: object) -> bool:
    is_text = isinstance(text, str) and _REFERENCE.fullmatch(text)
    return bool(is_text) and not os.path.exists(str(text))  # noqa: PTH110 - never raises


@dataclass(frozen=True)
class Reference:
    """Enough for any process to import the same policy."""

    module: str
    name: str
    folder: Path  # searched after the installed packages
    files: _Digests

    @classmethod
    def of(cls, text: str) -> Self:
        """The module is a dotted name, also from the current folder, or the path of a file."""
        module, _, name = text.rpartition(":")
        folder = Path.cwd()
        if module.endswith(".py"):
            if not (path := Path(module).expanduser().absolute()).is_file():
                raise InputError(f"{text}: there is no file {path}")
            folder, module = path.parent, path.stem
        return cls(module, name, folder, _import(module, folder)[1])

    def digest(self) -> str:
        contents = sorted({content for _, content in self.files})
        digest = hashlib.sha256(repr([self.module, self.name, contents]).encode())
        # safetensors reads its files unseen by Python.
        if not isinstance(target := self._target(), type) and hasattr(target, "state_dict"):
            for tensor in target.state_dict().values():
                digest.update(tensor.detach().cpu().double().numpy().tobytes())
        return digest.hexdigest()[:16]

    def make(self) -> Any:
        """A class is made anew for each episode."""
        target = self._target()
        is_class = isinstance(target, type) and (
            issubclass(target, Policy) or {"predict", "__call__"} & set(dir(target))
        )
        return target() if is_class else target

    def _target(self) -> Any:
        _check_unchanged(self.files)
        module = _import(self.module, self.folder)[0]
        try:
            return reduce(getattr, self.name.split("."), module)
        except AttributeError:
            public = [each for each in vars(module) if not each.startswith("_")]
            hint = suggest(self.name, public)
            raise InputError(f"{self.module} has no {self.name!r}; {hint}") from None


@cache  # with the module itself, so that the hashes are those of the code which runs
def _import(name: str, folder: Path) -> tuple[Any, _Digests]:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    invalidate_caches()
    _watch_files()
    opened: set[str] = set()
    _files_opened.append(opened)
    try:
        module = import_module(name)
    except (Exception, SystemExit) as error:
        is_missing = isinstance(error, ImportError) and f"{name}.".startswith(f"{error.name}.")
        cure = f"install it, or put it in {folder}" if is_missing else "mend the module"
        raise InputError(
            f"cannot import {name}: {type(error).__name__}: {error}; {cure}"
        ) from error
    finally:
        _files_opened.pop()
    own_file = folder / f"{name}.py"
    if own_file.exists() and own_file.resolve() != _source(getattr(module, "__file__", None) or ""):
        raise InputError(f"another module is already called {name}; rename {own_file}")
    paths = {*filter(_is_users, map(_source, opened)), *_own_sources(module, set())}
    return module, _digests(sorted(paths))


def _digests(paths: Iterable[Path]) -> _Digests:
    files = (path for path in paths if path.is_file())
    return tuple((path, hashlib.sha256(path.read_bytes()).hexdigest()) for path in files)


@cache
def _check_unchanged(files: _Digests) -> None:
    if changed := set(files) - set(_digests(path for path, _ in files)):
        raise InputError(f"{min(changed)[0]} changed or is missing since it was read; start again")


def _own_sources(module: Any, seen: set[Path]) -> set[Path]:
    """Its file, and those of the user's modules that it names, which may have loaded earlier."""
    if (file := getattr(module, "__file__", None)) and (path := _source(file)) not in seen:
        seen.add(path)
        for value in list(vars(module).values()):
            name = value.__name__ if isinstance(value, type(sys)) else None
            other = sys.modules.get(name or str(getattr(value, "__module__", "")))
            if (file := getattr(other, "__file__", None)) and _is_users(_source(file)):
                _own_sources(other, seen)
    return seen


@cache
def _watch_files() -> None:
    def note(event: str, arguments: tuple[Any, ...]) -> None:
        if _files_opened and event == "open":
            path, _, flags = arguments
            if not isinstance(path, int) and not flags & (os.O_WRONLY | os.O_RDWR):
                _files_opened[-1].add(os.fsdecode(path))

    sys.addaudithook(note)


def _source(file: str) -> Path:
    with suppress(ValueError):
        file = source_from_cache(file)
    return Path(file).resolve()


def _is_users(path: Path) -> bool:
    """Not a library's, the system's, or a setting or cache in a hidden folder of the home."""
    libraries: list[str | Path] = [
        *(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib")),
        *site.getsitepackages(),
        site.getusersitepackages(),
        Path(__file__).parents[1],
        *("/proc", "/sys", "/dev", "/etc", "/usr/share", "/usr/lib"),
        *(Path.home() / hidden for hidden in (".cache", ".config", ".matplotlib")),
    ]
    is_compiled = path.suffix in (".nbi", ".nbc")  # numba's cache
    return not (is_compiled or any(path.is_relative_to(Path(each).resolve()) for each in libraries))
