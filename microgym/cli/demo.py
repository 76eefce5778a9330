"""The command `microgym demo`."""

from dataclasses import replace
from typing import Annotated

import typer

from microgym.cli.shared import PLOT_FILE, STEPS_FILE, Force, Out, save_episode, show_scores

_LABEL = "your agent"


def demo(
    steps: Annotated[int, typer.Option(min=1, help="Environment steps to train for.")] = 400_000,
    days: Annotated[
        int | None, typer.Option(min=1, help="Test days to evaluate on; by default all.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**32 - 1, help="Seed of the training.")] = 0,
    out: Out = None,
    force: Force = False,
) -> None:
    """Fit values briefly on the community system, and rank it beside the published results."""
    from microgym import evaluate, load_scenario, rollout
    from microgym.envs.env import MicrogridEnv
    from microgym.leaderboard.report import files
    from microgym.leaderboard.report.terminal import progress_bars
    from microgym.leaderboard.run.beside import PUBLISHED_NAME
    from microgym.leaderboard.store.folders import results_folder
    from microgym.policies.training.fitted import Fitting
    from microgym.policies.training.folder import FILES

    scenario, names = load_scenario("community"), [*FILES, *files.FILES, STEPS_FILE, PLOT_FILE]
    with results_folder(out, "demo", names, force) as folder:
        with progress_bars() as show:
            Fitting(scenario, seed, steps=steps).run(folder, show=show)
            scores = evaluate(
                scenario,
                {_LABEL: folder},
                days,
                beside=PUBLISHED_NAME,
                out=folder,
                force=force,
                on_progress=show,
            )
        env = MicrogridEnv(scenario, split="test")
        episode = rollout(env, folder, env.dates[len(env.dates) // 2])
        save_episode(replace(episode, policy=_LABEL), folder)
    show_scores(scores, folder)
