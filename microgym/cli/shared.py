"""The options and outputs that several commands share."""

import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.console import Console

if TYPE_CHECKING:
    import pandas as pd

    from microgym.envs.record.episode import Episode

ScenarioName = Annotated[
    str, typer.Argument(help="A name from `microgym list`, or a scenario file.")
]
Out = Annotated[
    Path | None, typer.Option(help="Folder for the results; by default a new one in runs/.")
]
Force = Annotated[
    bool, typer.Option("--force", help="Replace results in that folder, and keep a copy.")
]
Seed = Annotated[int, typer.Option(min=0, max=2**32 - 1, help="Seed of all random draws.")]


def _length(text: str) -> int | str:
    if text == "month" or (text.isdecimal() and int(text)):
        return text if text == "month" else int(text)
    raise typer.BadParameter(f"{text!r} is not a number from 1 up, nor month")


EpisodeDays = Annotated[
    Any,
    typer.Option(
        parser=_length,
        metavar="N|month",
        help="Days in each episode, or month for calendar months, if not the scenario's own.",
    ),
]
Jobs = Annotated[int | None, typer.Option(min=1, help="Processes; by default one a core, up to 8.")]
Scheduler = Annotated[
    str | None, typer.Option(help="Address of a Dask scheduler, or its .json file.")
]
Timeout = Annotated[float, typer.Option(help="Seconds that a policy has for a day.")]
Renew = Annotated[
    bool, typer.Option("--force", help="Replace stored results of whatever has changed.")
]

STEPS_FILE, PLOT_FILE = "steps.csv", "dispatch.png"


def n_jobs(jobs: int | None, scheduler: str | None) -> int | None:
    """The processes to start. A cluster has its own."""
    from microgym.leaderboard.store.software import n_cores

    return jobs or (None if scheduler else min(n_cores(), 8))


def command_line() -> str:
    """The command as it was typed."""
    return shlex.join(["microgym", *sys.argv[1:]])


@contextmanager
def stoppable() -> Iterator[None]:
    """End a run of episodes at Ctrl-C, and say how to go on."""
    try:
        yield
    except KeyboardInterrupt:
        print("Stopped. The finished episodes are kept, and the same command goes on from there.")
        raise typer.Exit(130) from None


def show_scores(scores: "pd.DataFrame", folder: Path) -> None:
    """Print a ranking for each scenario and track, and say where the page is."""
    from microgym.leaderboard.report.files import PAGE
    from microgym.leaderboard.report.tables import LIMIT_LEGEND, has_limit
    from microgym.leaderboard.report.terminal import ranking_tables

    for table in ranking_tables(scores):
        Console().print(table)
    print("A score of 0 is the rule, and 100 is perfect foresight.")
    if has_limit(scores):
        print(LIMIT_LEGEND)
    print(f"The tables are in {folder}. Open {folder / PAGE} in a browser.")


def save_episode(episode: "Episode", folder: Path) -> None:
    """Write an episode's table of steps and its plot."""
    from microgym.data.files import write_atomically
    from microgym.envs.record.plots import to_png

    write_atomically(folder / STEPS_FILE, episode.steps.to_csv().encode())
    write_atomically(folder / PLOT_FILE, to_png(episode.plot()))
