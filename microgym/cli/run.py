"""The command `microgym run`."""

from typing import Annotated

import typer
from rich.console import Console

from microgym.cli.shared import PLOT_FILE, STEPS_FILE, Force, Out, ScenarioName, Seed, save_episode


def run(
    scenario: ScenarioName,
    policy: Annotated[
        str,
        typer.Option(
            help="A name from `microgym list`, a training folder, an SB3 zip or module:object. "
            "Parameters follow a name: mean-variance,risk_weight=1,n_kept=20."
        ),
    ] = "mpc",
    day: Annotated[
        str | None, typer.Option(help="ISO date; by default the first test day.")
    ] = None,
    seed: Seed = 0,
    uncertainty: Annotated[
        str,
        typer.Option(
            help='"data", "paper" for stated error distributions, or "none" for exact forecasts.'
        ),
    ] = "data",
    out: Out = None,
    force: Force = False,
) -> None:
    """Run one policy for one episode: print the ledger, and save the steps and a plot."""
    from microgym import rollout
    from microgym.envs.base import simulator_of
    from microgym.envs.env import MicrogridEnv
    from microgym.leaderboard.report.terminal import ledger_table
    from microgym.leaderboard.store.folders import results_folder
    from microgym.policies.catalogue import label

    env = MicrogridEnv(scenario, split="test", uncertainty=uncertainty)
    day = day or env.dates[0]
    name = f"{env.scenario.name}-{label(policy)}-{day}"
    with results_folder(out, name, [STEPS_FILE, PLOT_FILE], force) as folder:
        episode = rollout(env, policy, day, seed)
        Console().print(ledger_table(episode))
        save_episode(episode, folder)
    if fallbacks := episode.metrics["fallbacks"]:
        print(f"The solver failed in {fallbacks} steps, and the rule acted in its place.")
    if simulator_of(env).setup.uncertainty.generates_forecasts:
        print("Some forecasts were generated from the day's own actuals.")
    print(f"{STEPS_FILE} and {PLOT_FILE} are in {folder}")
