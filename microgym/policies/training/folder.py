"""What a training folder holds: the chosen weights, the learning curve, and a checkpoint."""

import shlex
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from microgym.data.errors import InputError
from microgym.data.files import write_atomically
from microgym.policies.training.migration import from_format_1
from microgym.policies.weights import FILE_NAME, FITTED_VALUE, Weights, load_tensors, save_tensors

CHECKPOINT, CURVE, CURVE_PLOT = "checkpoint.safetensors", "curve.csv", "curve.png"
FILES = (FILE_NAME, CHECKPOINT, CURVE, CURVE_PLOT)
FORMAT = 2
# What a command decides of a run.
_ASKED = {
    "algorithm": "algorithm",
    "seed": "seed",
    "price_actions": "kind of action",
    "episode_days": "length of episode",
    "settings": "number of steps",
}


def holds_finished_weights(folder: Path) -> bool:
    """Whether a folder holds the weights of a run that has ended."""
    try:
        return not Weights.load(folder).record.get("unfinished")
    except InputError:
        return False


@dataclass
class Checkpoint:
    """All that a run needs to go on. It is one file, so an interruption never tears it."""

    run: dict[str, Any]  # what is being trained, and how
    curve: list[dict[str, Any]] = field(default_factory=list)  # a row for each finished round
    groups: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)

    def save(self, folder: Path) -> None:
        """Write it and the learning curve into a folder."""
        tensors = {
            f"{group}:{name}": tensor
            for group, own in self.groups.items()
            for name, tensor in own.items()
        }
        header = {"format": FORMAT, "run": self.run, "curve": self.curve}
        save_tensors(folder / CHECKPOINT, tensors, "checkpoint", header)
        write_atomically(folder / CURVE, pd.DataFrame(self.curve).to_csv(index=False).encode())

    @classmethod
    def load(cls, folder: Path) -> Self:
        """Read it from a folder, or raise if there is nothing to resume."""
        path = folder / CHECKPOINT
        try:
            tensors, header = load_tensors(path, "checkpoint")
            is_newer, found = header["format"] > FORMAT, cls(header["run"], header["curve"])
            for key, tensor in tensors.items():
                group, _, name = key.partition(":")
                found.groups.setdefault(group, {})[name] = tensor
            if header["format"] == 1 and found.run["algorithm"] != FITTED_VALUE:
                from_format_1(found.run, found.groups)
        except (KeyError, TypeError, ValueError):
            raise InputError(
                f"{path} is missing or damaged, so there is nothing to resume; start anew with "
                "--force in place of --resume"
            ) from None
        if is_newer:
            raise InputError(f"{path} is of a later format than {FORMAT}; upgrade microgym")
        return found

    def check_continues(self, run: dict[str, Any], folder: Path) -> None:
        """Raise unless `run` has the settings, scenario and data that it began with."""
        changed = [key for key in run if ({"episode_days": 1} | self.run).get(key) != run[key]]
        changed = [key for key in changed if key != "feature_names"]  # new ones come last
        if asked := [words for key, words in _ASKED.items() if key in changed]:
            raise InputError(
                f"the run in {folder} has another {asked[0]}; resume it with the command that "
                f"began it: {self.run.get('command')} --out {shlex.quote(str(folder))} --resume"
            )
        if changed:
            raise InputError(
                f"the scenario or its data has changed since the run in {folder} began; undo "
                "that, or start anew with --force in place of --resume"
            )

    def plot(self, folder: Path) -> None:
        """Draw the learning curve into a folder."""
        from microgym.envs.record.plots import plot_curve, to_png

        title = f"{self.run['scenario']}: {self.run['algorithm']}, seed {self.run['seed']}"
        write_atomically(folder / CURVE_PLOT, to_png(plot_curve(title, pd.DataFrame(self.curve))))
