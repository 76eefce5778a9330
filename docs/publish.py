"""Publish a leaderboard: `python docs/publish.py [--anew] [FOLDER ...]`.

The folders' rows join the package's journal, in place of any with their names; with --anew they are
all that it holds. Its tables and page are then written into results/. The README's picture needs
Chromium.
"""

import gzip
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import update_tables

from microgym.data.files import write_atomically
from microgym.data.shipped import DOWNLOADED
from microgym.leaderboard.report import files
from microgym.leaderboard.store import journal
from microgym.leaderboard.store.records import PUBLISHED_HASH
from microgym.leaderboard.store.results import ResultStore

ROOT = Path(__file__).parents[1]
# Only the charts, for one scenario and policy.
_POSE = """<style>header, details, nav, .course { display: none } #charts { margin: 0 }</style>
<script>showLinked("#course-3"); choose("stochastic-mpc")</script>"""


def take_picture(page: Path, picture: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        posed = Path(folder) / page.name
        posed.write_text(page.read_text("utf-8") + _POSE, "utf-8")
        flags = ["--headless", "--no-sandbox", "--hide-scrollbars", "--window-size=1200,1110"]
        flags += ["--disable-background-networking", f"--user-data-dir={folder}"]
        command = ["chromium", *flags, f"--screenshot={picture}", posed.as_uri()]
        subprocess.run(command, check=True, capture_output=True)


def join(store: ResultStore, new: ResultStore) -> None:
    """Only the code may differ: the tests replay a sample of the rows that stay."""
    for task in new.tasks.values():
        old = store.tasks.get(task.key, task)
        if old.model_copy(update={"software_hash": task.software_hash}) != task:
            sys.exit(f"{task.title} has other days or conditions than the published; use --anew")
        store.add(task)
    for row in new.rows.values():
        if not row.source:  # or it was only copied, by --beside
            store.set_row(row, force=True)
    own = [each for each in new.results.values() if not each.hash.startswith(PUBLISHED_HASH)]
    # A day's dispatch would give away data that is not ours to pass on.
    own = [e.model_copy(update={"dispatch": {}}) if e.scenario in DOWNLOADED else e for e in own]
    for record in (*new.commands.values(), *own):
        store.add(record)


def main(*words: str) -> None:
    paths = [Path(word) / journal.FILE_NAME for word in words if word != "--anew"]
    if paths:
        kept = [] if "--anew" in words else journal.read_journal(journal.PUBLISHED)
        store = ResultStore(kept)
        for new in (ResultStore(journal.read_journal(path)) for path in paths):
            join(store, new)
        packed = gzip.compress(journal.journal_bytes(store.records()), mtime=0)
        write_atomically(journal.PUBLISHED, packed)
    files.write(ResultStore(journal.read_journal(journal.PUBLISHED)), ROOT / "results")
    update_tables.main()
    if shutil.which("chromium"):
        take_picture(ROOT / "results" / files.PAGE, ROOT / "docs" / "leaderboard.png")


if __name__ == "__main__":
    main(*sys.argv[1:])
