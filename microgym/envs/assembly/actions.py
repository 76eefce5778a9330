"""The entries of an action, and their physical meaning."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from microgym.data.arrays import Floats32
from microgym.data.errors import InputError, check_choice, is_number
from microgym.data.system.layout import Layout
from microgym.data.system.schema import System


class ActionCoder:
    """Turns physical set-points into actions. `setpoints.py` is the way back."""

    def __init__(self, system: System, layout: Layout) -> None:
        # By name: the physical value at action 0, and the change from there to -1 and to +1.
        self._spans: dict[str, tuple[float, float, float]] = {}
        idle = []
        for battery in layout.batteries:
            self._spans[f"{battery.name}.power"] = (0.0, battery.max_charge_kw, battery.power_kw)
        for unit in layout.generators:
            half_kw = (unit.max_kw - unit.min_kw) / 2
            self._spans[f"{unit.name}.power"] = (unit.min_kw + half_kw, half_kw, half_kw)
            idle.append(f"{unit.name}.power")
            if unit.committable:
                self._spans[f"{unit.name}.on"] = (0.5, 0.5, 0.5)
                idle.append(f"{unit.name}.on")
        for load in layout.loads:
            if load.max_curtail_share:
                self._spans[f"{load.name}.curtail"] = (0.0, 0.0, load.max_curtail_share)
        for plant in layout.renewables:
            self._spans[f"{plant.name}.spill"] = (0.0, 0.0, 1.0)
        for site in layout.members:
            limit_kw = site.exchange_kw or 0.0
            self._spans[f"{site.name}.export"] = (0.0, limit_kw, limit_kw)
        if system.grid:
            range_kw = system.grid.import_kw + system.grid.export_kw
            self._spans["grid.power"] = (0.0, range_kw, range_kw)
        self.names = tuple(self._spans)
        self.slot_of = {name: slot for slot, name in enumerate(self.names)}
        self._idle = np.zeros(len(self.names), np.float32)
        self._idle[[self.slot_of[name] for name in idle]] = -1.0

    def encode(self, values: Mapping[str, float]) -> Floats32:
        """The action for these set-points. Entries left out mean no control."""
        if not hasattr(values, "items"):
            raise InputError(f"encode takes set-points by name, like {{{self.names[0]!r}: 0.0}}")
        action = self._idle.copy()
        for name, value in values.items():
            if name not in self._spans:
                check_choice("action", name, self.names)
            if not (is_number(value) or isinstance(value, np.bool_)) or not math.isfinite(value):
                raise InputError(f"{name} must be a finite number, not {value!r}")
            device, _, kind = name.rpartition(".")
            if kind in ("curtail", "spill") and not 0 <= value <= 1:
                raise InputError(f"{name} is a share from 0 to 1, not {value:g}")
            centre, down, up = self._spans[name]
            offset = float(value > 0 if kind == "on" else value) - centre
            span = up if offset > 0 else down
            action[self.slot_of[name]] = min(max(offset / span, -1.0), 1.0) if span else 0.0
            # Asking a generator for power asks it to run, unless the caller says otherwise.
            if value > 0 and (on := f"{device}.on") in self._spans and on not in values:
                action[self.slot_of[on]] = 1.0
        return action


def as_action(action: Any, shape: tuple[int, ...], whose: str = "an action") -> NDArray[Any]:
    """An array of numbers of this shape, or an error."""
    if type(action) is np.ndarray and action.shape == shape and action.dtype.kind == "f":
        return action
    try:
        values = np.asarray(action)
    except ValueError:
        values = np.array(None)
    if values.dtype.kind not in "fiub" or values.shape != shape:
        given = f"shape {values.shape}" if values.dtype.kind in "fiub" else f"{action!r:.60}"
        raise InputError(
            f"{whose} is an array of numbers with shape {shape}, not {given}; "
            "see action_names, or build one with encode()"
        )
    return values
