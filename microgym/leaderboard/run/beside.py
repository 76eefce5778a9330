"""Rows taken from another leaderboard: a folder's, or the published ones."""

import math
import os
from collections.abc import Collection, Iterable
from pathlib import Path

from microgym.data.errors import InputError
from microgym.envs.env import MicrogridEnv
from microgym.leaderboard.store.journal import FILE_NAME, PUBLISHED, read_journal
from microgym.leaderboard.store.records import RULE, Course, Row
from microgym.leaderboard.store.results import Board, difference
from microgym.leaderboard.store.software import software_hash
from microgym.policies.catalogue import ORACLE
from microgym.policies.rollouts import rollout

PUBLISHED_NAME = "published"
_PROBES = ("idle", "random")  # their costs depend on the simulator alone


class Beside:
    def __init__(self, source: str | os.PathLike[str]) -> None:
        self._is_published, path = source == PUBLISHED_NAME, Path(source).expanduser().resolve()
        self.name = PUBLISHED_NAME if self._is_published else path.name
        path = PUBLISHED if self._is_published else path if path.is_file() else path / FILE_NAME
        if not path.is_file():
            raise InputError(
                f"{source} has no {FILE_NAME}; give --beside a folder that `microgym leaderboard` "
                f'wrote, or "{PUBLISHED_NAME}"'
            )
        self._board = board = Board(read_journal(path))
        # They come with this installation, whose tests replay a sample of them.
        for course in list(board.courses.values()) if self._is_published else ():
            board.add(course.model_copy(update={"software_hash": software_hash()}))
        self.courses = board.courses

    def check_fits(self, course: Course, env: MicrogridEnv) -> None:
        known = self.courses[course.key]
        what = difference(known, course)
        for probe in _PROBES if self._is_published and not what else ():
            stored = self._board.result(known, probe, known.shown_day)
            cost = rollout(env, probe, known.shown_day, known.seed).cost
            if not (stored and stored.cost and math.isclose(stored.cost, cost, rel_tol=1e-6)):
                what = "version of the simulator"
        if what:
            raise InputError(
                f"the results of {self.name!r} on {course.title} are from another {what}, and the "
                "two are never mixed; leave --beside out, and play the baselines anew"
            )

    def copy(self, course: Course, board: Board, own: Iterable[Row], force: bool) -> None:
        """A named policy that the user asks for is played anew, as they may have edited it."""
        asked: set[str] = set()
        for row in own:
            if self._board.rows.get(row.key, row).hashes != row.hashes:
                raise InputError(
                    f"{self.name!r} has another policy called {row.policy!r}; label yours, as in "
                    "--policy mine=..."
                )
            asked |= set(row.hashes) - {RULE, ORACLE} if self._is_published else set()
        rows = [row for row in self._board.rows_of(course) if asked.isdisjoint(row.hashes)]
        for row in rows:
            board.set_row(row.model_copy(update={"source": row.source or self.name}), force)
        for command in self._board.commands.values():
            board.add(command)
        self._copy_results(course, board, {RULE, ORACLE, *(h for row in rows for h in row.hashes)})

    def _copy_results(self, course: Course, board: Board, hashes: Collection[str]) -> None:
        for key, result in self._board.results.items():
            is_wanted = key[:2] == course.key and result.hash in hashes
            if is_wanted and not board.has_played(course, result.hash, result.day):
                board.add(result)
