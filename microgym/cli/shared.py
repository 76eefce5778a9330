"""The options and outputs that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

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
EpisodeDays = Annotated[
    int, typer.Option(min=1, help="Days in each episode. Storage is settled only at its end.")
]

STEPS_FILE, PLOT_FILE = "steps.csv", "dispatch.png"


def show_scores(scores: "pd.DataFrame", folder: Path) -> None:
    """Print a ranking for each scenario and track, and say where the page is."""
    from microgym.leaderboard.report.files import PAGE
    from microgym.leaderboard.report.terminal import ranking_tables

    for table in ranking_tables(scores):
        Console().print(table)
    print("A score of 0 is the rule, and 100 is perfect foresight.")
    print(f"The tables are in {folder}. Open {folder / PAGE} in a browser.")


def save_episode(episode: "Episode", folder: Path) -> None:
    """Write an episode's table of steps and its plot."""
    from microgym.data.files import write_atomically
    from microgym.envs.record.plots import to_png

    write_atomically(folder / STEPS_FILE, episode.steps.to_csv().encode())
    write_atomically(folder / PLOT_FILE, to_png(episode.plot()))
