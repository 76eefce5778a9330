"""The files of a results folder. All of them can be made again from its journal."""

import json
from pathlib import Path

import pandas as pd

from microgym.data.files import write_atomically
from microgym.data.sites.names import site_named
from microgym.leaderboard.report import page, scores, tables
from microgym.leaderboard.report.overall import Overall
from microgym.leaderboard.report.suite import suite_table
from microgym.leaderboard.report.sweep import sweep_table
from microgym.leaderboard.store import journal
from microgym.leaderboard.store.records import FORMAT, MAIN
from microgym.leaderboard.store.results import ResultStore

PAGE = "index.html"
_TABLES = ("episodes.csv", "leaderboard.csv", "head_to_head.csv")
_TEXTS = ("leaderboard.md", "leaderboard.tex", "record.json", PAGE)
_OVERALL = ("overall.csv", "overall_head_to_head.csv", "suite.csv")
_SWEEP = ("sweep.csv", "sweep.pdf", "sweep.svg")
FILES = (journal.FILE_NAME, *_TABLES, *_OVERALL, *_TEXTS, *_SWEEP)


def overall_of(tasks: list[scores.Standings]) -> Overall:
    """The ranking over these tasks' main track. Generated sites have their own, and sweeps none."""
    tasks = [e for e in tasks if e.task.is_own_site or not site_named(e.task.scenario)]
    tasks = [each for each in tasks if not each.task.point]
    weekly = {e.task.scenario: e.weekly_scores() for e in tasks if e.task.track == MAIN}
    return Overall(weekly, [e.task.scenario for e in tasks if e.task.is_own_site])


def write(store: ResultStore, folder: Path) -> pd.DataFrame:
    """Write every table and the page into `folder`, and return the table of scores."""
    tasks = scores.standings(store)
    table, pairs = scores.score_table(tasks), scores.pair_table(tasks)
    for name, own in zip(_TABLES, (scores.episode_table(tasks), table, pairs), strict=True):
        write_atomically(folder / name, tables.to_csv(own))
    overall, suite = overall_of(tasks), suite_table(table)
    for name, own in zip(_OVERALL, (overall.ranking, overall.chances, suite), strict=True):
        if len(suite if own is suite else overall.ranking):
            write_atomically(folder / name, tables.to_csv(own))
        else:
            (folder / name).unlink(missing_ok=True)
    if len(sweep := sweep_table(tasks)):
        from microgym.leaderboard.report import figures  # matplotlib is slow to import

        figures.save(folder, "sweep", sweep, figures.sweep(sweep), figures.FORMATS)
    texts = (
        tables.to_markdown(table, overall),
        tables.to_latex(table, overall),
        _record(store),
        page.render(store, tasks, table, pairs, overall),
    )
    for name, text in zip(_TEXTS, texts, strict=True):
        write_atomically(folder / name, text.encode(errors="replace"))
    return table


def remove(folder: Path) -> None:
    """Remove what `write` wrote, and keep the journal."""
    for name in FILES[1:]:
        (folder / name).unlink(missing_ok=True)


def _record(store: ResultStore) -> str:
    record = {
        "format": FORMAT,
        "commands": [each.model_dump(exclude={"kind"}) for each in store.commands.values()],
        "courses": [
            task.model_dump(exclude={"kind", "week_of"})
            | {"days": list(task.week_of)}
            | {"policy_hashes": {row.policy: row.hashes for row in store.rows_of(task)}}
            for task in store.tasks.values()
        ],
    }
    return json.dumps(record, indent=1) + "\n"
