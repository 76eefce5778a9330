"""The command `microgym leaderboard`."""

from pathlib import Path
from typing import Annotated

import typer

from microgym.cli.shared import (
    EpisodeDays,
    Jobs,
    Renew,
    Scheduler,
    Seed,
    Timeout,
    command_line,
    n_jobs,
    show_scores,
    stoppable,
)


def leaderboard(
    out: Annotated[Path, typer.Option(help="Its folder. A later command goes on from it.")],
    scenario: Annotated[
        list[str] | None,
        typer.Option(
            help="A name, a file, or generated sites like village/0-3, sites/0-3 or suite; repeat "
            "it for more. By default the five main ones."
        ),
    ] = None,
    policy: Annotated[
        list[str] | None,
        typer.Option(
            help="A name, a training folder, an SB3 zip or module:object; repeat it for more. "
            "LABEL=POLICY names it, and one label on several makes them runs of one method. By "
            "default every name."
        ),
    ] = None,
    days: Annotated[
        int | None,
        typer.Option(min=1, help="How many days, rounded up to whole episodes; by default all."),
    ] = None,
    track: Annotated[
        list[str] | None,
        typer.Option(help="main, paper, errors, outages, spikes, or stress for the last three."),
    ] = None,
    beside: Annotated[
        list[str] | None,
        typer.Option(
            help='Add the rows of another leaderboard\'s folder, or the "published" ones.'
        ),
    ] = None,
    split: Annotated[
        str, typer.Option(help='"test", "validation" while you tune, or "all".')
    ] = "test",
    seed: Seed = 0,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    timeout: Timeout = 600,
    force: Renew = False,
    remove: Annotated[
        list[str] | None,
        typer.Option(help="Take the policy with this label out of the folder; repeat it for more."),
    ] = None,
    episode_days: EpisodeDays = None,
    seeds: Annotated[
        int | None,
        typer.Option(min=1, help="Draws of each day, from --seed upwards; by default one."),
    ] = None,
    sweep: Annotated[
        list[str] | None,
        typer.Option(
            help="A key and its values, like battery.capacity_kwh=0,50,100 or error_scale=0.5,1,2; "
            "repeat it for a second key."
        ),
    ] = None,
) -> None:
    """Score policies on the same days against the rule and the bound; write tables and a page."""
    from microgym.leaderboard.report.terminal import progress_bars
    from microgym.leaderboard.run.planning import Request
    from microgym.leaderboard.run.policies import from_options
    from microgym.leaderboard.run.sweep import sweep_of
    from microgym.leaderboard.runner import run_request

    asked = scenario or (), from_options(policy or ()), days, track or (), beside or ()
    request = Request(
        *asked,
        split,
        seed,
        timeout_s=timeout,
        force=force,
        remove=remove or (),
        episode_days=episode_days,
        n_seeds=seeds,
        sweep=sweep_of(sweep or ()),
    )
    workers = n_jobs(jobs, scheduler), scheduler
    with stoppable(), progress_bars() as show:
        scores = run_request(request, out.expanduser(), *workers, show, command_line())
    show_scores(scores, out)
