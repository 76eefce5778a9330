"""A leaderboard's records, and the checks that keep unlike results apart."""

import warnings
from collections.abc import Iterable, Iterator, Set

from microgym.data.errors import InputError, check_choice
from microgym.data.shipped import DOWNLOADED
from microgym.leaderboard.store.records import (
    OBJECT,
    PUBLISHED_HASH,
    REFERENCES,
    Command,
    Record,
    Result,
    Row,
    Task,
    is_limit,
)
from microgym.policies import file_watch

_CONDITIONS = {
    "scenario_hash": "version of the scenario",
    "data_hash": "version of its data",
    "split": "split",
    "seed": "seed",
    "episode_days": "length of episode",
    "uncertainty": "kind of uncertainty",
    "error_scale": "error scale",
    "environment_version": "version of the environment",
    "rule_version": "version of the rule",
    "software_hash": "version of microgym or of its libraries",
}


def difference(first: Task, second: Task) -> str | None:
    """Why results on the two cannot stand in one table."""
    changed = (
        words for key, words in _CONDITIONS.items() if getattr(first, key) != getattr(second, key)
    )
    return next(changed, None)


class ResultStore:
    """All records of a leaderboard. Of two with one key, the later stands."""

    def __init__(self, records: Iterable[Record] = ()) -> None:
        self.commands: dict[str, Command] = {}
        self.tasks: dict[tuple[str, ...], Task] = {}
        self.rows: dict[tuple[str, ...], Row] = {}
        self.results: dict[tuple[str, ...], Result] = {}
        for record in records:
            self.add(record)
        # Only a damaged journal has these, and nothing says what they were run on.
        self._drop({key[:2] for key in [*self.rows, *self.results]} - set(self.tasks))

    def add(self, record: Record) -> None:
        """Add a record, in place of any with the same key."""
        if isinstance(record, Command):
            self.commands[record.started] = record
        elif isinstance(record, Task):
            self.tasks[record.key] = record
        elif isinstance(record, Row):
            self.rows[record.key] = record
        else:
            self.results[record.key] = record

    def records(self) -> Iterator[Record]:
        """All records, in the order in which a journal holds them."""
        for kind in (self.commands, self.tasks, self.rows, self.results):
            yield from kind.values()

    def rows_of(self, task: Task) -> list[Row]:
        """The policies on a task."""
        return [row for row in self.rows.values() if row.key[:2] == task.key]

    def result(self, task: Task, policy_hash: str, day: str, draw: int = 0) -> Result | None:
        """One episode's result, if it is stored."""
        return self.results.get((*task.key, policy_hash, day, str(draw)))

    def is_done(self, task: Task, policy_hash: str, day: str, draw: int) -> bool:
        """Whether an episode is stored with all that the report needs of it."""
        found = self.result(task, policy_hash, day, draw)
        # Published results of downloaded data hold no dispatch.
        is_shown = (day, draw) == (task.shown_day, 0) and task.scenario not in DOWNLOADED
        is_shown &= not is_limit(policy_hash)
        return bool(found and not found.failure and (found.dispatch or not is_shown))

    def set_task(self, task: Task, force: bool) -> None:
        """Add a task. Results of another version of it are refused, or with `force` dropped."""
        changed: dict[tuple[str, ...], str] = {}
        for key, old in self.tasks.items():
            if key == task.key and (what := difference(old, task)):
                changed[key] = what
            elif old.software_hash != task.software_hash:
                changed[key] = _CONDITIONS["software_hash"]
        held = [key for key in changed if self._has_costs(key)]
        if held and not force:
            raise InputError(
                f"the folder holds results from another {changed[held[0]]}, and the two are never "
                "mixed; choose another --out, or add --force to drop all of those on "
                + "; ".join(self.tasks[key].title for key in held)
            )
        self._drop(set(changed))
        old = self.tasks.get(task.key, task)
        counts = {"days": (task.n_days, old.n_days), "seeds": (task.n_seeds, old.n_seeds)}
        for unit, (now, before) in counts.items():
            if now < before:
                message = f"the tables now cover {now} {unit}, and not {before}"
                kept = f"--{unit} {before} brings them back"
                warnings.warn(f"{task.title}: {message}; {kept}", stacklevel=2)
        self.add(task)

    def set_row(self, row: Row, force: bool) -> None:
        """Add a policy.

        Results of another version of it are refused, or with `force` dropped. One that only gains
        training runs has not changed.
        """
        stale = self._only_of(row.key) - {(*row.key[:2], each) for each in row.hashes}
        own = (each for each in stale if not each[2].startswith(PUBLISHED_HASH))
        if not force and any(map(self._has_costs, own)):
            is_object = any(each.startswith(OBJECT) for each in row.hashes)
            cause = "a Python object cannot be recognised" if is_object else "it has changed"
            raise InputError(
                f"the folder holds results of another {row.policy!r} on {row.scenario}: {cause}. "
                "Label the new one, as in --policy new=..., or add --force to replace them"
            )
        self._drop(stale)
        self.add(row)

    def remove_rows(self, label: str) -> None:
        """Take a policy out of every task, with the results that no other row needs."""
        check_choice("policy in the folder", label, dict.fromkeys(key[2] for key in self.rows))
        for key in [key for key in self.rows if key[2] == label]:
            self._drop(self._only_of(key))
            del self.rows[key]

    def _only_of(self, key: tuple[str, ...]) -> set[tuple[str, ...]]:
        """The results, by task and hash, that one row alone needs."""
        others = (row for row in self.rows_of(self.tasks[key[:2]]) if row.key != key)
        used = {*REFERENCES, *(each for other in others for each in other.hashes)}
        own = self.rows[key].hashes if key in self.rows else ()
        return {(*key[:2], each) for each in own if each not in used}

    def check_files(self, row: Row, force: bool) -> None:
        """Refuse, or with `force` drop, a policy's results if a file that it read has changed."""
        starts = {(*row.key[:2], each) for each in row.hashes}
        own = (each for key, each in self.results.items() if each.files and key[:3] in starts)
        if paths := file_watch.changed(file for each in own for file in each.files.items()):
            if not force:
                raise InputError(
                    f"{paths[0]} has changed since {row.policy!r} read it, and the results are "
                    "never mixed; choose another --out, or add --force to replace them"
                )
            self._drop(starts)

    def _has_costs(self, start: tuple[str, ...]) -> bool:
        results = self.results.items()
        return any(key[: len(start)] == start and not each.failure for key, each in results)

    def _drop(self, starts: Set[tuple[str, ...]]) -> None:
        """Whole tasks by (scenario, track), or a policy's results by those and its hash."""
        if starts:
            self.tasks = {key: each for key, each in self.tasks.items() if key not in starts}
            self.rows = {key: each for key, each in self.rows.items() if key[:2] not in starts}
            self.results = {
                key: each for key, each in self.results.items() if not {key[:2], key[:3]} & starts
            }
