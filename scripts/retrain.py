"""Train the shipped weights again, with the settings in settings.toml.

    python scripts/retrain.py                 # all of them
    python scripts/retrain.py ppo mappo       # only these
    python scripts/retrain.py --scenario rye  # only this system's

Stop it at any time: the same command goes on from the checkpoints in --out. Afterwards publish the
rows of these policies again, as docs/contributing.md says.
"""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import groupby
from pathlib import Path
from typing import Annotated

import typer
from run_published import DEEP_RL

from microgym.data import shipped
from microgym.data.files import write_atomically
from microgym.data.shipped import MAIN_SCENARIOS
from microgym.policies.shipped import FOLDER
from microgym.policies.training.folder import CHECKPOINT
from microgym.policies.weights import FILE_NAME, FITTED_VALUE, Weights

SEEDS = (0, 1, 2)
SHIPPED = {
    FITTED_VALUE: (tuple(shipped.SHIPPED), (0,)),
    **dict.fromkeys(DEEP_RL, ((*MAIN_SCENARIOS, "charging"), SEEDS)),
    **dict.fromkeys(("mappo", "mappo-setpoints"), (MAIN_SCENARIOS[:3], SEEDS)),
    "hierarchical-ppo": (MAIN_SCENARIOS[3:], SEEDS),
}


def train(out: Path, policy: str, scenario: str, seed: int) -> float:
    """Run or resume one training, and ship its weights. Returns its processor minutes."""
    folder = out / f"{scenario}-{policy}-{seed}"
    words = ["train", scenario, "--algo", policy, "--seed", str(seed), "--out", str(folder)]
    words += ["--resume"] * (folder / CHECKPOINT).exists()
    done = subprocess.run(
        [sys.executable, "-m", "microgym", *words], capture_output=True, check=False
    )
    if done.returncode:
        sys.exit(f"microgym {' '.join(words)} failed:\n{(done.stdout + done.stderr).decode()}")
    target = FOLDER / scenario / f"{policy}-{seed}.safetensors"
    write_atomically(target, (folder / FILE_NAME).read_bytes())
    minutes = float(Weights.load(target).record["cpu_seconds"]) / 60
    print(f"{folder.name}: {minutes:.1f} processor minutes", flush=True)
    return minutes


def main(
    policies: Annotated[list[str] | None, typer.Argument()] = None,
    scenario: Annotated[list[str] | None, typer.Option(help="Only on this one.")] = None,
    jobs: Annotated[int, typer.Option(min=1, help="Runs at a time.")] = os.cpu_count() or 1,
    out: Annotated[Path, typer.Option(help="For the checkpoints.")] = Path("runs/shipped"),
) -> None:
    """Train these policies, or all."""
    if unknown := set(policies or ()) - SHIPPED.keys():
        raise typer.BadParameter(f"no weights are shipped for {', '.join(sorted(unknown))}")
    runs = [
        (out, policy, name, seed)
        for policy, (scenarios, seeds) in SHIPPED.items()
        if policy in (policies or SHIPPED)
        for seed in seeds
        for name in scenarios
        if name in (scenario or scenarios)
    ]
    # `imitation` learns from the shipped `fitted-value`, so those runs must end first.
    stages = groupby(runs, lambda run: run[1] == FITTED_VALUE)
    with ThreadPoolExecutor(jobs) as pool:
        minutes = sum(sum(pool.map(lambda run: train(*run), stage)) for _, stage in stages)
    print(f"{len(runs)} runs took {minutes:.0f} processor minutes.")


if __name__ == "__main__":
    typer.run(main)
