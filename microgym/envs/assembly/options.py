"""The options of `reset`: an episode's day, and the state that its devices start in."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from microgym.data.errors import InputError, check_choice, is_number, suggest
from microgym.data.system.devices import DEVICE_KINDS
from microgym.data.system.schema import System, components
from microgym.envs.assembly.setup import Setup

DRAWN = "random"
START_KEYS = {
    key: [own for own in DEVICE_KINDS if key in own.reset_keys]
    for kind in DEVICE_KINDS
    for key in kind.reset_keys
}
# By key and then by device: a value, or the range that it is drawn from.
Starts = dict[str, dict[str, Any]]


class Options(NamedTuple):
    """Checked options."""

    day: tuple[str, int] | None  # its date and its first step in the data
    starts: Starts


NO_OPTIONS = Options(None, {})


def warn_of_unknown(options: Mapping[str, Any], others: Iterable[str] = ()) -> None:
    """Only a warning, since wrappers may pass on options of their own."""
    if not isinstance(options, Mapping):
        raise InputError(f'options is a dict, like {{"day": "2020-06-01"}}, not {options!r:.60}')
    known = ["day", *START_KEYS, *others]
    for key in options:
        if key not in known and str(key).lower() in ("day", "days", "date"):
            raise InputError(f"unknown reset option {key!r}; did you mean 'day'?")
        if key not in known:
            message = f"microgym ignores the reset option {key!r}; {suggest(key, known)}"
            warnings.warn(message, stacklevel=3)


def read_options(setup: Setup, options: Mapping[str, Any]) -> Options:
    """One episode's options, or an error."""
    day = None if options.get("day") is None else setup.days.start(options["day"])
    given = {key: options[key] for key in START_KEYS if options.get(key) is not None}
    return Options(day, {key: _by_device(setup.system, key, own) for key, own in given.items()})


def _by_device(system: System, key: str, given: Any) -> dict[str, Any]:
    kind = START_KEYS[key][0]
    devices = {device.name: device for device in components(system, *START_KEYS[key])}
    if not devices:
        warnings.warn(f"{system.name} has no {kind.kind}, so {key} does nothing", stacklevel=5)
    values = dict(given) if isinstance(given, Mapping) else dict.fromkeys(devices, given)
    for name, value in values.items():
        check_choice(kind.kind, name, devices)
        low, high = (getattr(devices[name], end) for end in devices[name].reset_keys[key])
        is_drawn = isinstance(value, str) and value == DRAWN
        if not (is_drawn or (is_number(value) and low <= value <= high)):
            raise InputError(
                f'{key} of {name!r} must be "{DRAWN}" or a number from {low:g} to {high:g}, not '
                f"{value!r}; give one for all, or a dict by name"
            )
        values[name] = (low, high) if is_drawn else float(value)
    return values


def drawn(starts: Starts, rng: np.random.Generator) -> Starts:
    """The same with a value in place of each range."""
    return {
        key: {
            name: float(rng.uniform(*value)) if isinstance(value, tuple) else value
            for name, value in sorted(own.items())
        }
        for key, own in starts.items()
    }


def started(system: System, starts: Starts) -> System:
    """The system whose keys hold these values."""
    sites = system.microgrid
    for key, kind in ((name, own.kind) for name in starts for own in START_KEYS[name]):
        values, changed = starts[key], []
        for site in sites:
            devices = tuple(
                each.model_copy(update={key: values.get(each.name, getattr(each, key))})
                for each in getattr(site, kind)
            )
            changed.append(site.model_copy(update={kind: devices}))
        sites = tuple(changed)
    return system.model_copy(update={"microgrid": sites})
