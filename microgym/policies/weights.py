"""A trained policy as plain tensors, which run without torch or pickle."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from microgym.data.arrays import Floats32
from microgym.data.errors import InputError
from microgym.data.files import write_atomically
from microgym.envs.env import MicrogridEnv

FILE_NAME = "policy.safetensors"
FORMAT = 1


@dataclass(frozen=True, eq=False)
class Weights:
    """A network with tanh between its layers, from the observation to the action."""

    layers: list[tuple[Floats32, Floats32]]  # weight (out, in) and bias (out,)
    record: dict[str, Any]  # what it was trained on, and how

    def __call__(self, observation: Floats32) -> Floats32:
        values = observation
        for weight, bias in self.layers[:-1]:
            values = np.tanh(weight @ values + bias)
        weight, bias = self.layers[-1]
        return np.clip(weight @ values + bias, -1.0, 1.0)

    def save(self, folder: Path) -> None:
        tensors: dict[str, Floats32] = {}
        for index, (weight, bias) in enumerate(self.layers):
            tensors |= {f"{index}.weight": weight, f"{index}.bias": bias}
        header = {"microgym": json.dumps({"format": FORMAT, **self.record})}
        write_atomically(folder / FILE_NAME, save(tensors, header))

    @classmethod
    def load(cls, path: Path) -> Self:
        """From a training folder, or the weights file in it."""
        file = path / FILE_NAME if path.is_dir() else path
        try:
            with safe_open(file, "numpy") as stored:
                record = json.loads(stored.metadata()["microgym"])
                if (found := record.pop("format")) <= FORMAT:
                    n_layers = len(stored.keys()) // 2
                    layers = [
                        (stored.get_tensor(f"{k}.weight"), stored.get_tensor(f"{k}.bias"))
                        for k in range(n_layers)
                    ]
                    return cls(layers, record)
        except (OSError, SafetensorError, KeyError, TypeError, ValueError):
            raise InputError(
                f"{file} is not a policy saved by microgym, or is damaged; give a folder that "
                "`microgym train` wrote. Load any other policy in Python, and pass the object"
            ) from None
        raise InputError(
            f"{file} has format {found}, and this microgym reads up to {FORMAT}; upgrade microgym"
        )

    def checked_for(self, env: MicrogridEnv) -> Self:
        trained_on = self.record["scenario"]
        if trained_on != env.scenario.name:
            raise InputError(
                f"this policy was trained on {trained_on!r}, not {env.scenario.name!r}; "
                "train one for this scenario"
            )
        if any(
            self.record[names] != getattr(env, names)
            for names in ("observation_names", "action_names")
        ):
            raise InputError(
                f"the devices of {trained_on!r} have changed since this policy was trained; "
                "train again"
            )
        return self
