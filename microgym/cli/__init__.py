"""The `microgym` command. Each command imports what it needs, so that `--help` is quick."""

import io
import shlex
import sys
import warnings
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.console import Console

from microgym import __version__
from microgym.data.errors import InputError, check_choice
from microgym.reproduce import PAPERS

if TYPE_CHECKING:
    import pandas as pd

    from microgym.envs.record.episode import Episode

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)

ScenarioName = Annotated[
    str, typer.Argument(help="A name from `microgym list`, or a scenario file.")
]
Out = Annotated[
    Path | None, typer.Option(help="Folder for the results; by default a new one in runs/.")
]
Force = Annotated[bool, typer.Option("--force", help="Replace results already in that folder.")]
Seed = Annotated[int, typer.Option(min=0, max=2**32 - 1, help="Seed of all random draws.")]
Steps = Annotated[int, typer.Option(min=1, help="Environment steps to train for.")]

_STEPS_FILE, _PLOT_FILE, _SERIES_FILE = "steps.csv", "dispatch.png", "series.png"
_DEMO_LABEL = "your agent"


def _show_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Microgrid environments, with optimisation baselines and a proved bound."""


@app.command()
def demo(
    steps: Steps = 400_000,
    days: Annotated[
        int | None, typer.Option(min=1, help="Test days to evaluate on; by default all.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**32 - 1, help="Seed of the training.")] = 0,
    out: Out = None,
    force: Force = False,
) -> None:
    """Train PPO briefly on the community system, and rank it beside the published results."""
    from microgym import evaluate, load_scenario, rollout
    from microgym.envs.env import MicrogridEnv
    from microgym.leaderboard.report import files as report
    from microgym.leaderboard.report.terminal import progress_bars
    from microgym.leaderboard.run.beside import PUBLISHED_NAME
    from microgym.leaderboard.store.folders import results_folder
    from microgym.policies.training.folder import FILES
    from microgym.policies.training.run import Training

    scenario, files = load_scenario("community"), [*FILES, *report.FILES, _STEPS_FILE, _PLOT_FILE]
    with results_folder(out, "demo", files, force) as folder:
        with progress_bars() as show:
            Training(scenario, "ppo", seed, steps=steps).run(folder, show=show)
            scores = evaluate(
                scenario,
                {_DEMO_LABEL: folder},
                days,
                beside=PUBLISHED_NAME,
                out=folder,
                force=force,
                on_progress=show,
            )
        env = MicrogridEnv(scenario, split="test")
        episode = rollout(env, folder, env.dates[len(env.dates) // 2])
        _save(replace(episode, policy=_DEMO_LABEL), folder)
    _show_scores(scores, folder)


@app.command()
def leaderboard(
    out: Annotated[Path, typer.Option(help="Its folder. A later command goes on from it.")],
    scenario: Annotated[
        list[str] | None,
        typer.Option(help="A name or a file; repeat it for more. By default the five main ones."),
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
        int | None, typer.Option(min=1, help="How many days, spread evenly; by default all.")
    ] = None,
    track: Annotated[
        list[str] | None,
        typer.Option(help="main, errors, outages, spikes, or stress for the last three."),
    ] = None,
    beside: Annotated[
        list[str] | None,
        typer.Option(
            help='Add the rows of another leaderboard\'s folder, or the "published" ones.'
        ),
    ] = None,
    split: Annotated[str, typer.Option(help='"test", or "validation" while you tune.')] = "test",
    seed: Seed = 0,
    jobs: Annotated[
        int | None, typer.Option(min=1, help="Processes; by default one a core, up to 8.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(help="Address of a Dask scheduler, or its .json file.")
    ] = None,
    timeout: Annotated[float, typer.Option(help="Seconds that a policy has for a day.")] = 600,
    force: Annotated[
        bool, typer.Option("--force", help="Replace stored results of whatever has changed.")
    ] = False,
) -> None:
    """Score policies on the same days against the rule and the bound; write tables and a page."""
    from microgym.leaderboard.report.terminal import progress_bars
    from microgym.leaderboard.run.planning import Request
    from microgym.leaderboard.run.policies import from_options
    from microgym.leaderboard.runner import compete
    from microgym.leaderboard.store.software import n_cores

    asked = scenario or (), from_options(policy or ()), days, track or (), beside or ()
    request = Request(*asked, split, seed, timeout_s=timeout, force=force)
    jobs = jobs or (None if scheduler else min(n_cores(), 8))
    command = shlex.join(["microgym", *sys.argv[1:]])
    try:
        with progress_bars() as show:
            scores = compete(request, out.expanduser(), jobs, scheduler, show, command)
    except KeyboardInterrupt:
        print("Stopped. The finished episodes are kept, and the same command goes on from there.")
        raise typer.Exit(130) from None
    _show_scores(scores, out)


@app.command(name="list")
def list_names() -> None:
    """List the shipped scenarios, the named policies and their parameters."""
    from microgym import load_scenario
    from microgym.data.shipped import SHIPPED
    from microgym.leaderboard.report.terminal import text_table
    from microgym.policies.catalogue import NAMED

    scenarios = [
        [name, env_id, load_scenario(name).description] for name, env_id in SHIPPED.items()
    ]
    scenarios.append(["a file's path", "microgym/Custom-v0", "Your own system"])
    policies = [[name, entry.summary] for name, entry in NAMED.items()]
    Console().print(text_table("Scenarios", ["name", "environment", "what it is"], scenarios, 3))
    Console().print(text_table("Policies", ["name", "what it is"], policies, 2))
    parameters = [
        [name if index == 0 else "", f"{key}={str(field.default).lower()}", field.description or ""]
        for name, entry in NAMED.items()
        if entry.parameters
        for index, (key, field) in enumerate(entry.parameters.model_fields.items())
    ]
    title = "Parameters, set like --policy mean-variance,risk_weight=1,n_kept=20"
    Console().print(text_table(title, ["policy", "default", "what it is"], parameters, 3))


@app.command()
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
        typer.Option(help='"data", "paper" for stated error laws, or "none" for exact forecasts.'),
    ] = "data",
    out: Out = None,
    force: Force = False,
) -> None:
    """Run one policy for one day: print the ledger, and save the steps and a plot."""
    from microgym import rollout
    from microgym.envs.env import MicrogridEnv
    from microgym.leaderboard.report.terminal import ledger_table
    from microgym.leaderboard.store.folders import results_folder
    from microgym.policies.catalogue import label

    env = MicrogridEnv(scenario, split="test", uncertainty=uncertainty)
    day = day or env.dates[0]
    name = f"{env.scenario.name}-{label(policy)}-{day}"
    with results_folder(out, name, [_STEPS_FILE, _PLOT_FILE], force) as folder:
        episode = rollout(env, policy, day, seed)
        Console().print(ledger_table(episode))
        _save(episode, folder)
    if fallbacks := episode.metrics["fallbacks"]:
        print(f"The solver failed in {fallbacks} steps, and the rule acted in its place.")
    print(f"{_STEPS_FILE} and {_PLOT_FILE} are in {folder}")


@app.command()
def train(
    scenario: ScenarioName,
    algo: Annotated[str, typer.Option(help="ppo, sac or imitation.")] = "ppo",
    steps: Annotated[
        int | None, typer.Option(min=1, help="Environment steps; by default the tuned number.")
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
) -> None:
    """Train an agent on a scenario's training days, and keep its best weights."""
    from microgym import load_scenario
    from microgym.leaderboard.report.terminal import progress_bars
    from microgym.leaderboard.store.folders import results_folder
    from microgym.policies.training.folder import CHECKPOINT, CURVE_PLOT, FILES, Checkpoint
    from microgym.policies.training.run import Training

    if resume and (out is None or force):
        raise InputError("--resume needs --out, the folder of the run, and no --force")
    if out and (out / CHECKPOINT).exists() and not (resume or force):
        raise InputError(f"{out} holds a run; add --resume to go on, or --force to replace it")
    words = ["microgym", "train", scenario, "--algo", algo, "--seed", str(seed)]
    words += ["--steps", str(steps)] * bool(steps) + ["--setpoints"] * setpoints
    loaded, changes = load_scenario(scenario), {"steps": steps} if steps else {}
    if resume and out and (begun := Checkpoint.load(out).run)["algorithm"] == algo:
        changes = begun["settings"] | changes  # a later release may have other defaults
    training = Training(loaded, algo, seed, not setpoints, shlex.join(words), **changes)
    with results_folder(out, f"{loaded.name}-{algo}", FILES, force or resume) as folder:
        training.checkpoint(folder, resume)  # a refusal comes before the advice
        again = shlex.join([*words, "--out", str(folder), "--resume"])
        print(f"If it is interrupted, go on with: {again}")
        with progress_bars() as show:
            record = training.run(folder, resume, show).record
    chosen, n_steps = record["chosen_at_steps"], record["steps"]
    print(f"Kept the weights from step {chosen:,} of {n_steps:,}; see {CURVE_PLOT}.")
    print(f"The agent is in {folder}; give that as --policy to `microgym run` or `leaderboard`.")


@app.command()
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


@app.command()
def new(
    folder: Annotated[Path, typer.Argument(help="Where to write it.")],
    copy: Annotated[
        str | None, typer.Option("--from", help="Copy this shipped scenario.", metavar="NAME")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace files already there.")] = False,
) -> None:
    """Write a commented scenario that runs as it is, to edit into your own."""
    from microgym.data.starter import write_starter

    path = write_starter(folder, copy, force)
    print(f"Wrote {path}. Edit it, and see what is understood with: microgym check {path}")


@app.command()
def check(scenario: ScenarioName, out: Out = None, force: Force = False) -> None:
    """Validate a scenario, show what was understood of it, and plot its series."""
    from microgym.cli.overview import Overview
    from microgym.data.files import write_atomically
    from microgym.envs.record.plots import to_png
    from microgym.leaderboard.store.folders import results_folder

    overview = Overview(scenario)
    overview.show(Console())
    with results_folder(out, f"{overview.scenario.name}-check", [_SERIES_FILE], force) as folder:
        write_atomically(folder / _SERIES_FILE, to_png(overview.plot()))
    print(f"The plot is {folder / _SERIES_FILE}")


def _show_scores(scores: "pd.DataFrame", folder: Path) -> None:
    from microgym.leaderboard.report.files import PAGE
    from microgym.leaderboard.report.terminal import ranking_tables

    for table in ranking_tables(scores):
        Console().print(table)
    print("A score of 0 is the rule, and 100 is perfect foresight.")
    print(f"The tables are in {folder}. Open {folder / PAGE} in a browser.")


def _save(episode: "Episode", folder: Path) -> None:
    from microgym.data.files import write_atomically
    from microgym.envs.record.plots import to_png

    write_atomically(folder / _STEPS_FILE, episode.steps.to_csv().encode())
    write_atomically(folder / _PLOT_FILE, to_png(episode.plot()))


def main() -> None:
    """Run the command, with a message and no traceback for bad input."""
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a name may not fit the terminal's code page
    try:
        app()
    except (InputError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(1)
