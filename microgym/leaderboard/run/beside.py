"""Rows taken from another leaderboard: a folder's, or the published ones."""

import math
import os
from collections.abc import Collection, Iterable
from pathlib import Path

from microgym.data.errors import InputError
from microgym.envs.env import MicrogridEnv
from microgym.leaderboard.store.journal import FILE_NAME, read_journal, read_published
from microgym.leaderboard.store.records import (
    PUBLISHED_HASH,
    REFERENCES,
    RULE,
    Record,
    Result,
    Row,
    Task,
)
from microgym.leaderboard.store.results import ResultStore, difference
from microgym.leaderboard.store.software import software_hash
from microgym.policies.catalogue import ORACLE, version_of
from microgym.policies.rollouts import rollout

PUBLISHED_NAME = "published"
_PROBES = ("idle", "random")  # their costs depend on the simulator alone


def current_published() -> list[Record]:
    """The published records, less the rows of a policy's earlier versions."""
    return [
        each
        for each in read_published()
        if not isinstance(each, Row) or each.version == version_of(each.hashes[0])
    ]


def _as_published(record: Record) -> Record:
    """Under hashes of their own, so that a user's run of the same policy is never mixed in."""

    def renamed(old: str) -> str:
        return old if old in (RULE, ORACLE) else PUBLISHED_HASH + old

    if isinstance(record, Task):  # it comes with this installation, whose tests replay a sample
        return record.model_copy(update={"software_hash": software_hash()})
    if isinstance(record, Row):
        return record.model_copy(update={"hashes": tuple(map(renamed, record.hashes))})
    if isinstance(record, Result):
        return record.model_copy(update={"hash": renamed(record.hash)})
    return record


def _bare(row: Row) -> tuple[str, ...]:
    return tuple(each.removeprefix(PUBLISHED_HASH) for each in row.hashes)


class Beside:
    """Another leaderboard, from which rows are copied."""

    def __init__(self, source: str | os.PathLike[str], without: Collection[str] = ()) -> None:
        """The rows with the labels `without` are not taken."""
        self._is_published, path = source == PUBLISHED_NAME, Path(source).expanduser().resolve()
        self.name = PUBLISHED_NAME if self._is_published else path.name
        path = path if path.is_file() else path / FILE_NAME
        if not (self._is_published or path.is_file()):
            raise InputError(
                f"{source} has no {FILE_NAME}; give a folder that `microgym leaderboard` "
                f'wrote, or "{PUBLISHED_NAME}"'
            )
        records = (
            map(_as_published, current_published()) if self._is_published else read_journal(path)
        )
        self.store = ResultStore(records)
        self.tasks, self.labels = self.store.tasks, {key[2] for key in self.store.rows}
        self._results = self.store.results  # with the probes, though their rows may go
        for label in self.labels & {*without}:
            self.store.remove_rows(label)

    def check_fits(self, task: Task, env: MicrogridEnv) -> None:
        """Raise unless its results on this task were made under the same conditions."""
        known = self.tasks[task.key]
        what = difference(known, task)
        for probe in _PROBES if self._is_published and not what else ():
            stored = self._results.get((*known.key, PUBLISHED_HASH + probe, known.shown_day, "0"))
            cost = rollout(env, probe, known.shown_day, known.seed).cost
            if not (stored and stored.cost and math.isclose(stored.cost, cost, rel_tol=1e-6)):
                what = "version of the simulator"
        if what:
            raise InputError(
                f"the results of {self.name!r} on {task.title} are from another {what}, and the "
                "two are never mixed; leave --beside out, and run the baselines anew"
            )

    def copy(self, task: Task, store: ResultStore, own: Iterable[Row], force: bool) -> None:
        """Copy its rows of one task, with their results, into `store`.

        A named policy that the user asks for is run anew, as they may have edited it.
        """
        own_hashes = {row.key: row.hashes for row in own}
        for key, hashes in own_hashes.items():
            if key in self.store.rows and _bare(self.store.rows[key]) != hashes:
                raise InputError(
                    f"{self.name!r} has another policy called {key[2]!r}; label yours, as in "
                    "--policy mine=..."
                )
        own_hashes = {row.key: row.hashes for row in store.rows_of(task)} | own_hashes
        rows = [
            row
            for row in self.store.rows_of(task)
            if row.hashes == _bare(row) or own_hashes.get(row.key) != _bare(row)
        ]
        for row in rows:
            store.set_row(row.model_copy(update={"source": row.source or self.name}), force)
        for command in self.store.commands.values():
            store.add(command)
        self._copy_results(task, store, {*REFERENCES, *(h for row in rows for h in row.hashes)})

    def _copy_results(self, task: Task, store: ResultStore, hashes: Collection[str]) -> None:
        for key, result in self.store.results.items():
            is_wanted = key[:2] == task.key and result.hash in hashes
            if is_wanted and not store.is_done(task, result.hash, result.day, result.draw):
                store.add(result)
