"""The files of a results folder. All of them can be made again from its journal."""

import json
from pathlib import Path

import pandas as pd

from microgym.data.files import write_atomically
from microgym.leaderboard.report import page, scores, tables
from microgym.leaderboard.store import journal
from microgym.leaderboard.store.records import FORMAT
from microgym.leaderboard.store.results import Board

PAGE = "index.html"
_TABLES = ("episodes.csv", "leaderboard.csv", "head_to_head.csv")
_TEXTS = ("leaderboard.md", "leaderboard.tex", "record.json", PAGE)
FILES = (journal.FILE_NAME, *_TABLES, *_TEXTS)


def write(board: Board, folder: Path) -> pd.DataFrame:
    courses = scores.standings(board)
    table, pairs = scores.score_table(courses), scores.pair_table(courses)
    for name, own in zip(_TABLES, (scores.episode_table(courses), table, pairs), strict=True):
        write_atomically(folder / name, tables.to_csv(own))
    texts = (
        tables.to_markdown(table),
        tables.to_latex(table),
        _record(board),
        page.render(board, courses, table, pairs),
    )
    for name, text in zip(_TEXTS, texts, strict=True):
        write_atomically(folder / name, text.encode(errors="replace"))
    return table


def remove(folder: Path) -> None:
    for name in (*_TABLES, *_TEXTS):
        (folder / name).unlink(missing_ok=True)


def _record(board: Board) -> str:
    record = {
        "format": FORMAT,
        "commands": [each.model_dump(exclude={"kind"}) for each in board.commands.values()],
        "courses": [
            course.model_dump(exclude={"kind", "week_of"})
            | {"days": list(course.week_of)}
            | {"policy_hashes": {row.policy: row.hashes for row in board.rows_of(course)}}
            for course in board.courses.values()
        ],
    }
    return json.dumps(record, indent=1) + "\n"
