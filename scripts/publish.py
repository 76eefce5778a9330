"""Publish a leaderboard: `python scripts/publish.py [--anew] [FOLDER ...]`.

The folders' rows join the package's, in place of any with their names. With --anew, each of their
scenarios and tracks is replaced whole. The page, the manual's tables and its picture of the ranking
are then made again.
"""

import gzip
import re
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Annotated
from urllib.parse import quote

import plot_ranking
import typer
import update_tables

from microgym.data.files import write_atomically
from microgym.data.shipped import DOWNLOADED
from microgym.leaderboard.report import files
from microgym.leaderboard.report.scores import score_table, standings
from microgym.leaderboard.report.tables import marked_rows
from microgym.leaderboard.run.beside import current_published
from microgym.leaderboard.store import journal
from microgym.leaderboard.store.records import (
    PUBLISHED_HASH,
    REFERENCES,
    Command,
    Record,
    Result,
    Row,
)
from microgym.leaderboard.store.results import ResultStore

ROOT = Path(__file__).parents[1]
_OUT = re.compile(r"--out[ =]('[^']*'|\S+)")


def joined(old: ResultStore, new: ResultStore, anew: bool) -> ResultStore:
    """Only the code may differ between a task's rows: the tests replay a sample of them."""
    if anew:  # a task keeps its place in the tables
        kept = (
            e
            for e in old.records()
            if not isinstance(e, Row | Result) or _task_of(e) not in new.tasks
        )
        old = ResultStore([*kept, *new.tasks.values()])
    for task in new.tasks.values():
        known = old.tasks.setdefault(task.key, task)
        if known.model_copy(update={"software_hash": task.software_hash}) != task:
            sys.exit(f"{task.title} has other days or conditions than the published; use --anew")
    for row in new.rows.values():
        if not row.source:  # or it was only copied, by --beside
            old.set_row(row.model_copy(update={"origins": ()}), force=True)  # paths are private
    for result in new.results.values():
        if not result.hash.startswith(PUBLISHED_HASH):
            # A day's dispatch would give away data that is not ours, and a file's path is private.
            hidden = {"dispatch": {}} if result.scenario in DOWNLOADED else {}
            old.add(result.model_copy(update=hidden | {"files": {}}))
    return old


def _task_of(record: Row | Result) -> tuple[str, str]:
    return record.scenario, record.track


def _parts(store: ResultStore) -> dict[str, list[Record]]:
    """The tasks, and each policy's rows and results, by the name of their file."""
    rows = store.rows.values()
    label_of = {(*row.key[:2], each): row.policy for row in rows for each in row.hashes}
    parts = defaultdict(list, {"_tasks": list(store.tasks.values())})
    for row in rows:
        parts[row.policy].append(row)
    for key, result in store.results.items():
        if key[:3] in label_of or result.hash in REFERENCES:
            parts[label_of.get(key[:3], result.hash)].append(result)
    return {f"{quote(name, safe='')}.jsonl.gz": own for name, own in parts.items()}


def write_parts(store: ResultStore, commands: list[Command], folder: Path) -> None:
    """Write only the parts that have changed. Each also keeps the commands that made it."""
    parts = _parts(store)
    for path in folder.glob("*.jsonl.gz"):
        if path.name not in parts:
            path.unlink()
    for name, records in parts.items():
        old = journal.read_journal(folder / name) if (folder / name).exists() else []
        earlier = [each for each in old if isinstance(each, Command)]
        if old[len(earlier) :] != records:
            contents = journal.journal_bytes([*earlier, *commands, *records])
            write_atomically(folder / name, gzip.compress(contents, mtime=0))


def main(
    folders: Annotated[list[Path] | None, typer.Argument()] = None, anew: bool = False
) -> None:
    store = ResultStore(journal.read_published())
    for folder in folders or ():
        new = ResultStore(journal.read_journal(folder / journal.FILE_NAME))
        if faults := marked_rows(score_table(standings(new))):
            sys.exit(f"{folder} cannot be published. {faults[0]}")
        out = f"--out runs/{folder.name}"
        commands = [  # with no private path
            each.model_copy(update={"command": _OUT.sub(out, each.command)})
            for at, each in new.commands.items()
            if at not in store.commands
        ]
        store = joined(store, new, anew)
        write_parts(store, commands, journal.PUBLISHED)
    with tempfile.TemporaryDirectory() as tables:
        files.write(ResultStore(current_published()), Path(tables))
        write_atomically(ROOT / "results" / files.PAGE, Path(tables, files.PAGE).read_bytes())
    update_tables.main()
    plot_ranking.main()


if __name__ == "__main__":
    typer.run(main)
