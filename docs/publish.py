"""Publish a leaderboard: `python docs/publish.py [FOLDER ...]`.

The folders' journals go into the package, and its tables and page into results/. With no folder,
those are written again from the package's journal. The README's picture needs Chromium.
"""

import gzip
import shutil
import subprocess
import sys
import tempfile
from itertools import chain
from pathlib import Path

import update_tables

from microgym.data.files import write_atomically
from microgym.leaderboard.report import files
from microgym.leaderboard.store import journal
from microgym.leaderboard.store.results import ResultStore

ROOT = Path(__file__).parents[1]
# Only the charts, for one scenario and policy.
_POSE = """<style>header, details, nav, .task { display: none } #charts { margin: 0 }</style>
<script>showLinked("#task-3"); choose("stochastic-mpc")</script>"""


def take_picture(page: Path, picture: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        posed = Path(folder) / page.name
        posed.write_text(page.read_text("utf-8") + _POSE, "utf-8")
        flags = ["--headless", "--no-sandbox", "--hide-scrollbars", "--window-size=1200,1110"]
        flags += ["--disable-background-networking", f"--user-data-dir={folder}"]
        command = ["chromium", *flags, f"--screenshot={picture}", posed.as_uri()]
        subprocess.run(command, check=True, capture_output=True)


def main(*folders: str) -> None:
    if journals := [journal.read_journal(Path(each) / journal.FILE_NAME) for each in folders]:
        records = ResultStore(chain(*journals)).records()
        write_atomically(journal.PUBLISHED, gzip.compress(journal.journal_bytes(records), mtime=0))
    files.write(ResultStore(journal.read_journal(journal.PUBLISHED)), ROOT / "results")
    update_tables.main()
    if shutil.which("chromium"):
        take_picture(ROOT / "results" / files.PAGE, ROOT / "docs" / "leaderboard.png")


if __name__ == "__main__":
    main(*sys.argv[1:])
