"""Tables and progress bars for the terminal. Users' text goes in as `Text`, never as markup."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import pandas as pd
from rich import box
from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TaskID,
    TextColumn,
    TimeElapsedColumn,
)
from rich.table import Table
from rich.text import Text

from microgym.envs.episode import Episode

if TYPE_CHECKING:
    from microgym.leaderboard.runner import OnProgress


def text_table(title: str, headers: list[str], rows: list[list[str]], n_left: int = 1) -> Table:
    """A table whose first `n_left` columns are words, and the others numbers."""
    table = Table(
        title=Text(title), title_justify="left", box=box.SIMPLE_HEAD, min_width=min(len(title), 78)
    )
    for index, header in enumerate(headers):
        table.add_column(
            Text(header), justify="left" if index < n_left else "right", overflow="fold"
        )
    for row in rows:
        table.add_row(*map(Text, row))
    return table


def ledger_table(episode: Episode) -> Table:
    rows = [[item, f"{cost:z,.2f}"] for item, cost in episode.ledger.items() if cost]
    title = f"{episode.system.name}, {episode.policy}, {episode.day}, seed {episode.seed}"
    return text_table(
        title, ["item", episode.system.currency], [*rows, ["total", f"{episode.cost:z,.2f}"]]
    )


def ranking_table(scores: pd.DataFrame) -> Table:
    """One scenario's rows of `evaluate`."""
    first = scores.iloc[0]
    rows = [
        [
            "" if pd.isna(row.rank) else str(row.rank),
            row.policy,
            "n/a" if pd.isna(row.score) else f"{row.score:z,.1f}",
            f"{row.cost:z,.2f}",
            f"{row.above_bound:z,.2f}",
            f"{row.unserved_kwh:,.1f}",
        ]
        for row in scores.itertuples()
    ]
    title = f"{first.scenario}: {first.currency} a day, over {first.days} test days"
    return text_table(
        title, ["rank", "policy", "score", "cost", "above bound", "unserved kWh"], rows, 2
    )


@contextmanager
def progress_bars() -> Iterator["OnProgress"]:
    """A function that draws one bar for each task named to it."""
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
    )
    tasks: dict[str, TaskID] = {}
    with Progress(*columns, console=Console(stderr=True), refresh_per_second=4) as progress:

        def show(task: str, done: int, total: int) -> None:
            if task not in tasks:
                tasks[task] = progress.add_task(task, total=total)
            progress.update(tasks[task], completed=min(done, total))

        yield show
