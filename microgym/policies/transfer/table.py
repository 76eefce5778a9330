"""Any site's price actions and their observations, as a table with a row for each device."""

from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from microgym.data.arrays import Floats32
from microgym.data.errors import InputError, check_count
from microgym.data.system.devices import BY_ROLE
from microgym.envs.assembly.actions import as_action
from microgym.envs.assembly.keywords import LEAD_HOURS
from microgym.envs.assembly.setup import Setup
from microgym.envs.base import simulator_of
from microgym.envs.dispatch.tables import usual_price
from microgym.envs.env import unwrap
from microgym.envs.kernel.observation import LIMIT
from microgym.envs.price_actions import PriceActions
from microgym.policies.fitted.general.features import N_SITE_TRAITS, N_TRAITS
from microgym.policies.fitted.general.traits import device_traits, site_traits
from microgym.policies.fitted.step.hooks import valued_devices

MAX_DEVICES = 40  # a generated site has up to 33, with its grid
# The entries of a price-action observation: a device's own, its microgrid's, and the whole site's.
_OWN = "soc worth power on locked starting available pull need stay urgency cop reserved called"
_OWN += " demand_0h demand_1h demand_3h demand_6h demand_12h"
_LOCAL = ["load", "renewable", *(f"net_load_{hours}h" for hours in LEAD_HOURS), "export"]
_LOCAL += ["min_voltage", "max_voltage"]
_SHARED = [f"time.{name}" for name in ("sin", "cos", "in_hour", "left")]
_SHARED += [f"grid.{name}" for name in ("power", "nomination", "available", "peak", "block", "cap")]
_SHARED += [f"grid.{side}_{hours}h" for side in ("buy", "sell") for hours in LEAD_HOURS]
_OBSERVED = [*_OWN.split(), *(f"microgrid.{name}" for name in _LOCAL), *_SHARED]
_TRUE_IF_ABSENT = ("available", "grid.available")
COLUMNS = (
    *(f"is_{kind.kind}" for kind in BY_ROLE),
    "size",
    *(f"trait_{at}" for at in range(N_TRAITS)),
    *(f"site.trait_{at}" for at in range(N_SITE_TRAITS)),
    *_OBSERVED,
)
# The endings of price actions, by their column. The grid's row also holds "load.margin".
_ACTIONS = {"worth": 0, "output": 0, "margin": 0, "running": 1, "cap": 1}


def table_spaces(max_devices: int) -> tuple[spaces.Dict, "spaces.Box[Any]"]:
    """Those of an observation and of an action."""
    check_count("max_devices", max_devices)
    parts: dict[str, gymnasium.Space[Any]] = {
        "devices": spaces.Box(-LIMIT, LIMIT, (max_devices, len(COLUMNS)), np.float32),
        "mask": spaces.MultiBinary(max_devices),
    }
    return spaces.Dict(parts), spaces.Box(-1.0, 1.0, (max_devices, 2), np.float32)


class TableCoder:
    """Lays out the entries of one site. Arrays may have a first axis of episodes."""

    def __init__(
        self, setup: Setup, observed: Sequence[str], actions: Sequence[str], max_devices: int
    ) -> None:
        """`observed` and `actions` are the names under price actions."""
        layout = setup.layout
        self.device_names = names = ["grid", *(each.name for each in layout.devices)]
        if len(names) > max_devices:
            raise InputError(
                f"{setup.scenario.name} has {len(names)} devices with its grid; give "
                f"max_devices={len(names)} or more"
            )
        place_of, first = {name: at for at, name in enumerate(observed)}, -len(_OBSERVED)
        self._places = np.full((max_devices, len(COLUMNS)), -1)  # the last entry is a zero
        self._fixed = np.zeros((max_devices, len(COLUMNS)), np.float32)
        self._fixed[: len(names), :first] = _traits(setup)
        for row, name in enumerate(names):
            site = layout.nodes[layout.node_of.get(name, 0)].name
            own = [f"{name}.{entry}" for entry in _OWN.split()]
            entries = [*own, *(f"{site}.{entry}" for entry in _LOCAL), *_SHARED]
            self._places[row, first:] = [place_of.get(entry, -1) for entry in entries]
            is_true = np.isin(_OBSERVED, _TRUE_IF_ABSENT) & (self._places[row, first:] < 0)
            self._fixed[row, first:] = is_true
        self._mask = (np.arange(max_devices) < len(names)).astype(np.int8)
        row_of = {name: row for row, name in enumerate(names)}
        self._slots = np.array(
            [
                2 * row_of.get(name, 0) + _ACTIONS[entry] if entry in _ACTIONS else -1
                for name, _, entry in (each.rpartition(".") for each in actions)
            ]
        )
        self._slots[0] = 0  # "load.margin", even if a device is called "load"

    def observe(self, flat: Floats32) -> dict[str, Any]:
        """The table and its mask."""
        devices = _with_zero(flat)[..., self._places] + self._fixed
        return {"devices": devices, "mask": np.tile(self._mask, (*flat.shape[:-1], 1))}

    def decode(self, table: Any) -> Any:
        """The price actions. Those with no column, such as a DC network's limits, are zero."""
        return _with_zero(table.reshape(*table.shape[:-2], -1))[..., self._slots]


def _with_zero(entries: Any) -> Any:
    return np.concatenate([entries, np.zeros((*entries.shape[:-1], 1), entries.dtype)], axis=-1)


def _traits(setup: Setup) -> Any:
    """Each row's columns that never change."""
    devices, valued, rows = setup.layout.devices, valued_devices(setup), []
    total_kw, shared = sum(each.size_kw for each in devices) or 1.0, site_traits(setup).values()
    for device in (setup.system.grid, *devices):
        own = [*device_traits(setup, device).values()] if device in valued else []
        own = own or [getattr(device, "shortfall_cost", 0.0) / usual_price(setup) / 10]
        ratios = [device.size_kw / total_kw if device else 0.0, *own, *[0] * (N_TRAITS - len(own))]
        is_kind = [isinstance(device, kind) for kind in BY_ROLE]
        rows.append([*is_kind, *np.arcsinh([*ratios, *shared])])
    return np.clip(rows, -LIMIT, LIMIT)


class DeviceTable(gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    """Gives any site the spaces of `microgym/Sites-v0`, so that one agent runs on all of them.

    An observation is a dict. Its "devices" has a row for the grid, one for each device, and then
    rows of zeros, which its "mask" marks with 0. An action has the same rows, with two price
    actions in each. Zero is the policy `merit-order`.

    Args:
        env: A microgym environment, inside no wrapper that changes its spaces.
        max_devices: The number of rows.

    Attributes:
        columns: The name of each column of "devices".
        device_names: The name of each row that is in use.

    Raises:
        InputError: If `env` is not such an environment, or has too many devices.

    Example:
        >>> env = microgym.DeviceTable(gymnasium.make("microgym/Custom-v0", scenario="home/0"))
        >>> observation, _ = env.reset(seed=0)
        >>> int(observation["mask"].sum()) == len(env.device_names)
        True
    """

    columns = COLUMNS

    def __init__(self, env: gymnasium.Env[Any, Any], max_devices: int = MAX_DEVICES) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self, max_devices=max_devices)
        priced = env if type(env) is PriceActions else PriceActions(env)
        gymnasium.Wrapper.__init__(self, priced)
        self.observation_space, self.action_space = table_spaces(max_devices)
        names = priced.observation_names, priced.action_names
        self._coder = TableCoder(simulator_of(unwrap(env)).setup, *names, max_devices)
        self.device_names, self._shape = self._coder.device_names, (max_devices, 2)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        """Reset the environment, and lay its observation out."""
        observation, info = self.env.reset(seed=seed, options=options)
        return self._coder.observe(observation), info

    def step(self, action: ArrayLike) -> Any:
        """Step with the price actions of the rows that are in use."""
        observation, *outcome = self.env.step(self._coder.decode(as_action(action, self._shape)))
        return self._coder.observe(observation), *outcome
