"""The command `microgym train`."""

import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from microgym.cli.shared import (
    Force,
    Out,
    ScenarioName,
    Seed,
)
from microgym.data.errors import InputError, check_choice


def train(
    scenario: ScenarioName,
    algo: Annotated[
        str,
        typer.Option(
            help="fitted-value, ppo, sac, imitation, hierarchical-ppo, mappo, ppo-setpoints, "
            "sac-setpoints or mappo-setpoints."
        ),
    ] = "ppo",
    steps: Annotated[
        int | None,
        typer.Option(
            min=1,
            help="Environment steps, rounded up to whole rounds; by default the tuned number.",
        ),
    ] = None,
    seed: Seed = 0,
    setpoints: Annotated[
        bool, typer.Option("--setpoints", help="Act on set-points, without price actions.")
    ] = False,
    out: Out = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on with the interrupted run in --out.")
    ] = False,
    force: Force = False,
    episode_days: Annotated[
        int | None, typer.Option(min=1, help="Days in each episode, if not the scenario's own.")
    ] = None,
    start: Annotated[
        str | None,
        typer.Option(help="For fitted-value: go on from `generalist`, or from a folder of one."),
    ] = None,
) -> None:
    """Train an agent on a scenario's training days, and keep its weights.

    On many generated sites, such as sites/0-31, fitted-value makes a generalist.
    """
    from microgym import load_scenario
    from microgym.data.sites.names import sites_in
    from microgym.leaderboard.report.terminal import progress_bars
    from microgym.leaderboard.store.folders import results_folder
    from microgym.policies.shipped import ALGORITHMS, GENERALIST_FILE, SETPOINTS
    from microgym.policies.training.fitted import Fitting
    from microgym.policies.training.folder import CHECKPOINT, CURVE_PLOT, FILES, Checkpoint
    from microgym.policies.training.generalist import GeneralFitting
    from microgym.policies.training.rounds import Rounds
    from microgym.policies.training.run import Training
    from microgym.policies.weights import FITTED_VALUE, GENERALIST, TEAM, Weights

    if resume and (out is None or force):
        raise InputError("--resume needs --out, the folder of the run, and no --force")
    if out and (out / CHECKPOINT).exists() and not (resume or force):
        raise InputError(f"{out} holds a run; add --resume to go on, or --force to replace it")
    words = ["microgym", "train", scenario, "--algo", algo, "--seed", str(seed)]
    words += ["--steps", str(steps)] * bool(steps) + ["--setpoints"] * setpoints
    words += ["--episode-days", str(episode_days)] * bool(episode_days)
    words += ["--start", str(start)] * bool(start)
    is_many, command = len(sites_in(scenario)) > 1, shlex.join(words)
    if algo != FITTED_VALUE and (start or is_many):
        raise InputError(f"--start and several sites are for --algo {FITTED_VALUE} alone")
    if is_many and episode_days:
        raise InputError("each of several sites has its own episodes; leave out --episode-days")
    loaded = load_scenario(sites_in(scenario)[0] if is_many else scenario)
    first = Weights.load(GENERALIST_FILE if start == GENERALIST else Path(start)) if start else None
    changes: dict[str, Any] = {"steps": steps} if steps else {}
    if algo.removesuffix(SETPOINTS) not in ALGORITHMS:
        check_choice(
            "algorithm", algo, [*ALGORITHMS, *(e + SETPOINTS for e in ("ppo", "sac", TEAM))]
        )
    algorithm = algo.removesuffix(SETPOINTS)
    price_actions = not (setpoints or algorithm != algo)
    begun = Checkpoint.load(out).run if resume and out else {}
    # A later release may have other defaults.
    stored = begun["settings"] if begun.get("algorithm") == algorithm else None
    if stored and algorithm == TEAM:  # in a release, that name alone meant set-points
        price_actions &= bool(begun["price_actions"])
    training: Rounds
    if algorithm != FITTED_VALUE:
        training = Training(
            loaded, algorithm, seed, price_actions, command, episode_days, stored, **changes
        )
    elif not price_actions:
        raise InputError(f"{FITTED_VALUE} sets its own set-points; ask for it without setpoints")
    elif is_many:
        training = GeneralFitting(scenario, seed, command, stored, first, **changes)
    else:
        training = Fitting(loaded, seed, command, episode_days, stored, first, **changes)
    name, files = GENERALIST if is_many else f"{loaded.name}-{algo}", () if resume else FILES
    with results_folder(out, name, files, force, locks=True) as folder:
        training.checkpoint(folder, resume)  # a refusal comes before the advice
        again = shlex.join([*words, "--out", str(folder), "--resume"])
        print(f"If it is interrupted, go on with: {again}")
        with progress_bars() as show:
            record = training.run(folder, resume, show).record
    chosen, n_steps = record["chosen_at_steps"], record["steps"]
    print(f"Kept the weights from step {chosen:,} of {n_steps:,}; see {CURVE_PLOT}.")
    if (costs := dict(record["curve"]))[chosen] >= costs[0]:
        print("On validation days it is no better than before training; try more --steps.")
    print(f"The agent is in {folder}; give that as --policy to `microgym run` or `leaderboard`.")
