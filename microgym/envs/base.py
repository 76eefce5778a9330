"""What the single, vector, multi-agent and Stable-Baselines3 environments share."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from gymnasium.spaces import Box

from microgym.data.arrays import Floats32
from microgym.envs.assembly.simulator import Simulator
from microgym.envs.kernel.observation import LIMIT

_MARK = "microgym"  # users' saved models hold this name
_Space = TypeVar("_Space")


class Described:
    """What every kind of environment tells of its scenario."""

    def _describe(self, simulator: Simulator) -> None:
        self._simulator, setup = simulator, simulator.setup
        self._setup, self.scenario = setup, setup.scenario
        self.split, self.render_mode = setup.keywords.split, setup.keywords.render_mode
        self.dates, self.splits_share_days = list(setup.days.dates), setup.splits_share_days
        self.action_names = list(setup.coder.names)
        self.observation_names = list(setup.observation_names)

    def encode(self, values: Mapping[str, float]) -> Floats32:
        """Build an action from physical set-points.

        Args:
            values: Set-points by action name. Entries left out mean no control. `.power` is in kW,
                with supply positive. `.curtail` and `.spill` are shares of the load and of the
                available power. `.on` is true or false; a generator given power runs by default.

        Returns:
            The action, clipped to the action space.

        Raises:
            InputError: If a name is unknown, a value is not finite, or a share is not from 0 to 1.

        Example:
            >>> env = gymnasium.make("microgym/Community-v0").unwrapped
            >>> action = env.encode({"community_battery.power": -1e6})
            >>> float(action[env.action_names.index("community_battery.power")])
            -1.0
        """
        return self._setup.coder.encode(values)


def simulator_of(env: Described) -> Simulator:
    """The simulator behind an unwrapped environment. It is not part of the public API."""
    return env._simulator


def action_box(n_entries: int, mark: Mapping[str, Any] | None = None) -> "Box[Any]":
    """The space of an action with so many entries."""
    return marked(Box(-1.0, 1.0, (n_entries,), np.float32), mark or {})


def observation_box(n_entries: int, mark: Mapping[str, Any] | None = None) -> "Box[Any]":
    """The space of an observation with so many entries."""
    return marked(Box(-LIMIT, LIMIT, (n_entries,), np.float32), mark or {})


def marked(space: _Space, mark: Mapping[str, Any]) -> _Space:
    """Note on a space what shapes an environment without showing in sizes or bounds.

    A saved model keeps its spaces, so this later tells what it was trained under.
    """
    vars(space)[_MARK] = dict(mark)
    return space


def mark_of(*spaces: object) -> dict[str, Any]:
    """What is noted on any of these. A wrapper that replaces one space leaves the other's."""
    return {key: own for space in spaces for key, own in getattr(space, _MARK, {}).items()}
