"""The command `microgym tune`."""

import shlex
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.console import Console

from microgym.cli.shared import (
    EpisodeDays,
    Jobs,
    Renew,
    ScenarioName,
    Scheduler,
    Seed,
    Timeout,
    command_line,
    n_jobs,
    stoppable,
)
from microgym.data.errors import require_extra

if TYPE_CHECKING:
    import pandas as pd

_N_SHOWN = 5


def tune(
    scenario: ScenarioName,
    policy: Annotated[
        str, typer.Option(help="A name. Parameters that follow it are held, as in NAME,cutoff=0.")
    ],
    trials: Annotated[
        int, typer.Option(min=1, help="Settings to try; the first is the default.")
    ] = 32,
    days: Annotated[int, typer.Option(min=1, help="How many validation days, spread evenly.")] = 14,
    out: Annotated[
        Path | None,
        typer.Option(help="Its folder, from which a later command goes on; by default in runs/."),
    ] = None,
    seed: Seed = 0,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    timeout: Timeout = 600,
    force: Renew = False,
    episode_days: EpisodeDays = None,
) -> None:
    """Search a policy's parameters for the least cost on validation days, and print the best."""
    require_extra("microgym tune", "tune", "optuna")

    from microgym import load_scenario
    from microgym.leaderboard.report.terminal import progress_bars
    from microgym.leaderboard.run.planning import Request
    from microgym.leaderboard.runner import run_request
    from microgym.leaderboard.store.folders import default_folder
    from microgym.tuning.search import search
    from microgym.tuning.space import Space

    space, loaded = Space.of(policy), load_scenario(scenario)
    folder = out.expanduser() if out else default_folder(f"tune-{loaded.name}-{space.name}")

    def evaluate(policies: Sequence[str], is_last: bool = False) -> "pd.DataFrame":
        request = Request(
            [loaded],
            {each: each for each in policies},
            days,
            split="validation",
            seed=seed,
            timeout_s=timeout,
            force=force,
            episode_days=episode_days,
        )
        workers = n_jobs(jobs, scheduler), scheduler
        return run_request(request, folder, *workers, show, command_line(), is_last)

    with stoppable(), progress_bars() as show:
        ranked = search(space, evaluate, trials, seed, show)
        with warnings.catch_warnings(action="ignore"):  # given already
            evaluate(ranked.index[:1].tolist(), is_last=True)
    _report(ranked, space.policy({}), folder)


def _report(ranked: "pd.DataFrame", default: str, folder: Path) -> None:
    from microgym.leaderboard.report.files import PAGE
    from microgym.leaderboard.report.tables import caption
    from microgym.leaderboard.report.terminal import policy_table

    shown = ranked[ranked.index.isin([*ranked.index[:_N_SHOWN], default])]
    Console().print(policy_table(caption(ranked), shown, ["policy", "score", "± 95%", "cost"]))
    print(f"Every trial is in {folder / PAGE}.")
    print("These days chose the best, and so flatter it. Score it on the test days with:")
    print(f"--policy {shlex.quote(ranked.index[0])}")
