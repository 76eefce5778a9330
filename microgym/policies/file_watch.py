"""Which of a user's files their code reads, so that a changed policy can be told from the old."""

import hashlib
import os
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.util import source_from_cache
from pathlib import Path
from typing import Any

Hashes = dict[str, str]  # of what each file holds, by its path

_watches: list[dict[str, bool]] = []  # for each one under way: whether a file was opened to write


@contextmanager
def watching(found: Hashes) -> Iterator[None]:
    """Add the files that Python opens only to read. Compiled libraries open theirs unseen."""
    _add_hook()
    _watches.append({})
    try:
        yield
    finally:
        read = (source_of(file) for file, is_written in _watches.pop().items() if not is_written)
        found |= hashes_of(path for path in read if str(path) not in found and is_users(path))


@cache
def _add_hook() -> None:
    def note(event: str, arguments: tuple[Any, ...]) -> None:
        if _watches and event == "open" and not isinstance(arguments[0], int):
            file, is_written = os.fsdecode(arguments[0]), arguments[2] & (os.O_WRONLY | os.O_RDWR)
            for watch in _watches:
                watch[file] = watch.get(file, False) or bool(is_written)

    sys.addaudithook(note)


def hashes_of(paths: Iterable[str | Path]) -> Hashes:
    """A hash of each of these files that can be read."""
    hashes = {}
    for path in filter(os.path.isfile, paths):
        with suppress(OSError), Path(path).open("rb") as file:
            hashes[str(path)] = hashlib.file_digest(file, "sha256").hexdigest()[:16]
    return hashes


def changed(hashes: Iterable[tuple[str, str]]) -> list[str]:
    """The files that are gone or hold something else."""
    then = set(hashes)
    return sorted(path for path, _ in then - set(hashes_of({path for path, _ in then}).items()))


def source_of(file: str) -> Path:
    """The full path of a file, or of its source if it is compiled Python."""
    with suppress(ValueError):
        file = source_from_cache(file)
    return Path(file).resolve()


def is_users(path: Path) -> bool:
    """Whether a file is the user's own: not a library's, the system's, a setting or a cache."""
    is_compiled = path.suffix in (".nbi", ".nbc")  # by numba
    return not (is_compiled or any(map(path.is_relative_to, _other_folders())))


@cache
def _other_folders() -> list[Path]:
    folders: list[str | Path] = [
        *(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib")),
        *site.getsitepackages(),
        site.getusersitepackages(),
        Path(__file__).parents[1],
        *("/proc", "/sys", "/dev", "/etc", "/usr/share", "/usr/lib"),
        *(Path.home() / hidden for hidden in (".cache", ".config", ".matplotlib")),
    ]
    return [Path(folder).resolve() for folder in folders]
