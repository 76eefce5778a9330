"""Tables and progress bars for the terminal. Users' text goes in as `Text`, never as markup."""

from collections.abc import Iterator
from contextlib import contextmanager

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

from microgym.data.clock import STEPS_PER_DAY
from microgym.envs.record.episode import Episode
from microgym.leaderboard.report.measures import measures_of
from microgym.leaderboard.report.tables import (
    YEARLY_LEGEND,
    by_task,
    caption,
    cells,
    metrics_grid,
    suite_grid,
)
from microgym.policies.progress import OnProgress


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
    """An episode's cost by item."""
    rows = [[item, f"{cost:z,.2f}"] for item, cost in episode.ledger.items() if cost]
    n_days = round(len(episode.steps) / STEPS_PER_DAY)
    days = f"{n_days} days from " * (n_days > 1) + episode.day
    title = f"{episode.system.name}, {episode.policy}, {days}, seed {episode.seed}"
    return text_table(
        title, ["item", episode.system.currency], [*rows, ["total", f"{episode.cost:z,.2f}"]]
    )


def ranking_tables(scores: pd.DataFrame) -> Iterator[Table]:
    """One for each scenario and track, and one of its money a year or its paper's measures."""
    headers = ["rank", "policy", "score", "± 95%", "cost", "above bound", "unserved kWh"]
    for own in by_task(scores):
        yield policy_table(caption(own), own, headers)
        if own["own_site"].iloc[0]:
            title = f"In {own['currency'].iloc[0]}. {YEARLY_LEGEND}"
            yield policy_table(title, own, ["policy", "cost a year", "saving a year", "over"])
        if measures := measures_of(own["scenario"].iloc[0], own["track"].iloc[0]):
            further = [each.header for each in measures.values()]
            yield policy_table("The paper's own measures", own, ["policy", "score", *further])
    if grid := suite_grid(scores):  # a terminal has no room for each family
        title, headers, rows = grid
        headers, *rows = ([*line[:2], line[3], *line[-2:]] for line in (headers, *rows))
        yield text_table(title, headers, rows, 2)
    if grid := metrics_grid(scores):
        yield text_table(*grid, 3)


def policy_table(title: str, scores: pd.DataFrame, headers: list[str]) -> Table:
    """These cells of some rows of `evaluate`'s table."""
    rows = [[row[header] for header in headers] for row in map(cells, scores.itertuples())]
    place = headers.index("policy")
    table = text_table(title, headers, rows, place + 1)
    table.padding = (0, 0, 0, 1)  # so that the shipped names fit 80 columns
    if scores["policy"].str.len().max() <= 24:
        table.columns[place].no_wrap = True
    return table


@contextmanager
def progress_bars() -> Iterator[OnProgress]:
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
            progress.update(tasks[task], completed=min(done, total), total=total)

        yield show
