"""A user's policy from a `module:object`."""

import hashlib
import os
import re
import sys
from collections import defaultdict
from dataclasses import dataclass
from functools import cache, reduce
from importlib import import_module, invalidate_caches
from pathlib import Path
from types import ModuleType
from typing import Any, Self

from microgym.data.errors import InputError, suggest
from microgym.envs.view import Policy
from microgym.policies.agent import Agent, fresh_copy
from microgym.policies.file_watch import Hashes, changed, hashes_of, is_users, source_of, watching

_REFERENCE = re.compile(r"(.+\.py|[^\W\d][\w.]*):[^\W\d][\w.]*")

_Files = tuple[tuple[str, str], ...]  # each path, and the hash of what it holds
_read_later: defaultdict["Reference", Hashes] = defaultdict(dict)


def is_reference(text: object) -> bool:
    """Whether this is a `module:object`, and not the path of a file."""
    is_text = isinstance(text, str) and _REFERENCE.fullmatch(text)
    return bool(is_text) and not os.path.exists(str(text))  # noqa: PTH110 - never raises


@dataclass(frozen=True)
class Reference:
    """A `module:object`, with all that another process needs to import the same policy."""

    module: str
    name: str
    folder: Path  # searched after the installed packages
    files: _Files  # that its import read

    @classmethod
    def of(cls, text: str) -> Self:
        """The module is a dotted name, also from the current folder, or the path of a file."""
        module, _, name = text.rpartition(":")
        folder = Path.cwd()
        if module.endswith(".py"):
            if not (path := Path(module).expanduser().absolute()).is_file():
                raise InputError(f"{text}: there is no file {path}")
            folder, module = path.parent, path.stem
        _check_unchanged(files := _import(module, folder)[1])
        _read_later.pop(reference := cls(module, name, folder, files), None)
        return reference

    @property
    def read_later(self) -> Hashes:
        """The files that it was seen to read in this process after its import."""
        return _read_later[self]

    def digest(self) -> str:
        """A hash of the files that its import read, and of its weights if it has any."""
        contents = sorted({content for _, content in self.files})
        digest = hashlib.sha256(repr([self.module, self.name, contents]).encode())
        # safetensors reads its files unseen by Python.
        target = self._target()
        target = target.policy if isinstance(target, Agent) else target
        if not isinstance(target, type) and hasattr(target, "state_dict"):
            for tensor in target.state_dict().values():
                digest.update(tensor.detach().cpu().double().numpy().tobytes())
        return digest.hexdigest()[:16]

    def make(self) -> Any:
        """A new instance or a copy, so that no episode depends on those before it."""
        target = self._target()
        if not isinstance(target, type):
            copied = fresh_copy(target)  # what cannot be copied must clear itself in `reset`
            return target if copied is None else copied
        if issubclass(target, Policy) or {"predict", "__call__"} & set(dir(target)):
            with watching(self.read_later):
                return target()
        return target

    def _target(self) -> Any:
        _check_once(self.files)
        module = _import(self.module, self.folder)[0]
        try:
            return reduce(getattr, self.name.split("."), module)
        except AttributeError:
            public = [each for each in vars(module) if not each.startswith("_")]
            hint = suggest(self.name, public)
            raise InputError(f"{self.module} has no {self.name!r}; {hint}") from None


@cache  # with the module itself, so that the hashes are those of the code which runs
def _import(name: str, folder: Path) -> tuple[ModuleType, _Files]:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    invalidate_caches()
    read: Hashes = {}
    try:
        with watching(read):
            module = import_module(name)
    except (Exception, SystemExit) as error:
        is_missing = isinstance(error, ImportError) and f"{name}.".startswith(f"{error.name}.")
        cure = f"install it, or put it in {folder}" if is_missing else "correct the module"
        raise InputError(
            f"cannot import {name}: {type(error).__name__}: {error}; {cure}"
        ) from error
    own_file = folder / f"{name}.py"
    if own_file.exists() and own_file.resolve() != _file_of(module):
        raise InputError(f"another module is already called {name}; rename {own_file}")
    return module, tuple(sorted((read | hashes_of(_own_sources(module, set()))).items()))


def _file_of(module: object) -> Path | None:
    file = getattr(module, "__file__", None)
    return source_of(file) if isinstance(file, str) else None


def _own_sources(module: object, seen: set[Path]) -> set[Path]:
    """Its file, and those of the user's modules that it names, which may have loaded earlier."""
    if (path := _file_of(module)) and path not in seen:
        seen.add(path)
        for value in list(vars(module).values()):
            if not isinstance(value, ModuleType):
                value = sys.modules.get(str(getattr(value, "__module__", "")))
            if (other := _file_of(value)) and is_users(other):
                _own_sources(value, seen)
    return seen


def _check_unchanged(files: _Files) -> None:
    if paths := changed(files):
        raise InputError(f"{paths[0]} has changed or gone since it was imported; restart Python")


_check_once = cache(_check_unchanged)
