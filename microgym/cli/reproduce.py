"""The command `microgym reproduce`."""

from importlib import import_module
from typing import Annotated

import typer
from rich.console import Console

from microgym.cli.shared import Force, Out, Seed
from microgym.data.errors import check_choice
from microgym.reproduce import PAPERS


def reproduce(
    paper: Annotated[str, typer.Argument(help=f"One of {', '.join(PAPERS)}.")],
    days: Annotated[int, typer.Option(min=1, help="How many of the 56 validation days.")] = 14,
    seed: Seed = 0,
    out: Out = None,
    force: Force = False,
) -> None:
    """Rerun a paper's experiments: draw its figures, and say which of its findings hold."""
    check_choice("paper", paper, PAPERS)

    from microgym.leaderboard.report.terminal import progress_bars
    from microgym.leaderboard.store.folders import results_folder
    from microgym.reproduce.report import FINDINGS_FILE

    experiments = import_module(f"microgym.reproduce.{PAPERS[paper]}")
    with results_folder(out, paper, [FINDINGS_FILE, *experiments.FILES], force) as folder:
        with progress_bars() as show:
            report = experiments.run(days, seed, show)
        report.show(Console())
        report.save(folder)
    print(f"The tables and figures are in {folder}")
