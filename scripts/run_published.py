"""Run the published leaderboard, or some parts of it: `python scripts/run_published.py [PART ...]`.

Each part is one `microgym leaderboard` command with a folder under runs/published/, so a run that
is stopped goes on where it was. `python scripts/publish.py --anew runs/published/*` publishes them.
"""

import subprocess
import sys
from pathlib import Path
from typing import Annotated

import typer

from microgym.data.shipped import MAIN_SCENARIOS

FOLDER = Path("runs") / "published"
FEWEST_DAYS = 16  # two from each test week
OWN_METHOD = {
    "community": "mean-variance",
    "islanded": "hierarchical-mpc",
    "dc-cluster": "robust-admm",
    "reserve": "bilayer-reserve",
    "demand-response": "three-stage",
    "dc-cluster-30": "robust-admm",
    "demand-response-33": "three-stage",
}
LARGE = tuple(name for name in OWN_METHOD if name not in MAIN_SCENARIOS)
SITES = ("solar-home", "charging", "rye", "district")
# `--beside published` checks the simulator against `idle` and `random`, so every task has them.
_EVERYWHERE = ("idle", "random", "rule", "oracle", "merit-order", "fitted-value")
# With those, the policies that are made for no one system. Each runs on every main track.
GENERAL = ("self-consumption", "generalist", "fitted-value-no-plan", "value-mpc", "mpc")
GENERAL += ("mpc-no-plan", "stochastic-mpc")
DEEP_RL = ("ppo", "sac", "imitation", "ppo-setpoints", "sac-setpoints")
_WANG_DRAWS = 8  # of each day, for the standard deviation within a day


def _options(scenario: str, track: str, policies: list[str], n_days: int | None) -> list[str]:
    options = ["--scenario", scenario, *["--track", track] * (track != "main")]
    options += [word for name in (*_EVERYWHERE, *policies) for word in ("--policy", name)]
    return options + ["--days", str(n_days)] * bool(n_days)


def parts() -> dict[str, list[str]]:
    """Each part's options, by its name."""
    found = {name: ["--scenario", name] for name in MAIN_SCENARIOS}
    for name in SITES:
        found[name] = _options(name, "main", [*GENERAL, *DEEP_RL * (name == "charging")], None)
    for name in LARGE:
        policies = [*GENERAL, OWN_METHOD[name], *["robust-central"] * (name == "dc-cluster-30")]
        found[name] = _options(name, "main", policies, FEWEST_DAYS)
    for name in MAIN_SCENARIOS:
        policies = ["mpc", OWN_METHOD[name], f"{OWN_METHOD[name]}-tuned"]
        draws = ["--seeds", str(_WANG_DRAWS)] * (name == "community")
        found[f"{name}-paper"] = _options(name, "paper", policies, FEWEST_DAYS) + draws
        policies += ["stochastic-mpc", "imitation", "ppo", "sac"]
        found[f"{name}-stress"] = _options(name, "stress", policies, FEWEST_DAYS)
    for name in LARGE:
        policies = ["mpc", OWN_METHOD[name]]
        for track in ("paper", "stress"):
            found[f"{name}-{track}"] = _options(name, track, policies, FEWEST_DAYS)
    return found


def main(names: Annotated[list[str] | None, typer.Argument()] = None) -> None:
    known = parts()
    if unknown := [name for name in names or () if name not in known]:
        sys.exit(f"There is no part {unknown[0]!r}. The parts are {', '.join(known)}.")
    for name in names or known:
        words = ["leaderboard", *known[name], "--out", (FOLDER / name).as_posix()]
        if code := subprocess.call([sys.executable, "-m", "microgym", *words]):
            sys.exit(code)


if __name__ == "__main__":
    typer.run(main)
