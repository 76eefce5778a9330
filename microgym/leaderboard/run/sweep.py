"""The points of a sweep, and a scenario at one of them."""

import math
from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any

from microgym.data.errors import InputError, is_number, suggest
from microgym.data.scenario_file import load_scenario
from microgym.data.system.devices import DEVICE_KINDS
from microgym.data.system.schema import Scenario

Point = tuple[tuple[str, float], ...]
Sweep = Mapping[str, Iterable[float]]
ERROR_SCALE = "error_scale"
_SIZES = ("capacity_kwh", "power_kw", "rated_kw", "max_kw")  # a device with none is not there


def sweep_of(options: Iterable[str]) -> dict[str, list[float]]:
    """From the words after --sweep, each KEY=VALUE,VALUE,..."""
    sweep: dict[str, list[float]] = {}
    for option in options:
        key, _, values = option.rpartition("=")
        try:
            sweep.setdefault(key.strip(), []).extend(map(float, values.split(",")))
        except ValueError:
            raise InputError(
                f"give a key and its numbers, as in battery.capacity_kwh=0,50,100, not {option!r}"
            ) from None
    return sweep


def points_of(sweep: Sweep | None) -> list[Point]:
    """Every combination of its values. With no sweep, one empty point."""
    if not (isinstance(sweep := sweep or {}, Mapping) and len(sweep) <= 2):
        raise InputError("a sweep maps one or two keys to their values")
    axes = []
    for key, given in sweep.items():
        values = list(given) if isinstance(given, Iterable) else []
        if not (values and all(is_number(each) and math.isfinite(each) for each in values)):
            raise InputError(f"sweep {key!r} over a list of finite numbers, not {given!r:.60}")
        axes.append([(str(key), value) for value in dict.fromkeys(map(float, values))])
    return list(product(*axes))


def at_point(scenario: Scenario, point: Point) -> Scenario:
    """With these keys changed."""
    if not (changes := [each for each in point if each[0] != ERROR_SCALE]):
        return scenario
    keys = scenario.model_dump()
    for key, value in changes:
        owner, _, name = key.rpartition(".")
        if not owner and name not in keys:
            raise InputError(f"say whose {key!r} to sweep, as in battery.{key} or grid.{key}")
        for table in _tables(keys, owner, key):
            table[name] = int(value) if value.is_integer() else value
    for site in keys["microgrid"]:
        for kind in (each.kind for each in DEVICE_KINDS):
            site[kind] = [each for each in site[kind] if 0 not in map(each.get, _SIZES)]
    return load_scenario(keys)


def _tables(keys: dict[str, Any], owner: str, key: str) -> list[dict[str, Any]]:
    """Those of the scenario that the part of a key before its last dot stands for."""
    found = {"": [keys]} | {f"series.{name}": [each] for name, each in keys["series"].items()}
    found |= {name: [keys[name]] for name in ("grid", "exchange") if keys[name]}
    for kind in (each.kind for each in DEVICE_KINDS):
        if devices := [each for site in keys["microgrid"] for each in site[kind]]:
            found = {kind: devices} | found | {each["name"]: [each] for each in devices}
    found = {site["name"]: [site] for site in keys["microgrid"]} | found
    if owner not in found:
        hint = suggest(owner, filter(None, found))
        raise InputError(f"cannot sweep {key!r}: {keys['name']} has no {owner!r}; {hint}")
    return found[owner]
