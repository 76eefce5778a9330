"""The diagram and the table of a shipped environment, from the environment itself."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache, partial

from microgym import load_scenario
from microgym.data.errors import DataWarning
from microgym.data.shipped import SHIPPED
from microgym.data.system.circuit import Circuit
from microgym.data.system.devices.base import Device
from microgym.envs.base import simulator_of
from microgym.envs.env import MicrogridEnv
from microgym.leaderboard.report.tables import markdown_table

_MOST_SHOWN = 6
_MOST_BUSES = 20  # a larger network is drawn without the buses where nothing happens
# The keys that put a price on each item of the ledger.
_PRICED_BY = {
    "grid": "buy sell import_fee",
    "deviation": "deviation_fee deviation_factor",
    "fuel": "fuel_cost fuel_cost_quadratic no_load_cost",
    "start_stop": "start_cost stop_cost",
    "maintenance": "maintenance_cost",
    "regulation": "regulation_cost",
    "wear": "wear_cost wear_cost_quadratic holding_cost",
    "demand_response": "curtail_cost curtail_cost_quadratic standby_cost capacity_cost "
    "day_notice_cost hour_notice_cost no_notice_cost",
    "unserved": "unserved_cost",
    "spill": "spill_cost",
    "network": "voltage_cost voltage_drop_cost overload_cost",
    "storage_end": "deficit_cost surplus_value",
    "standing": "standing_cost",
    "peak": "peak_cost",
    "carbon": "carbon_price",
    "shortfall": "shortfall_cost",
    "ramp": "ramp_cost",
}


@cache
def _env(name: str) -> MicrogridEnv:
    """A flat series stands in for a download. The tables do not depend on the values."""
    keys = load_scenario(name).model_dump()
    if downloads := [each for each, series in keys["series"].items() if series["download"]]:
        keys["series"] |= {each: {"hourly": [1.0] * 24} for each in downloads}
        keys |= {"splits": None, "episode_days": 1}
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # of those stand-ins
        return MicrogridEnv(keys)


_table = partial(markdown_table, left=None)


def _some(texts: Iterable[str], form: str = "{}") -> str:
    shown = [form.format(text) for text in dict.fromkeys(texts)]
    if len(shown) > _MOST_SHOWN:
        return f"{', '.join(shown[:2])} and {len(shown) - 2} more"
    return ", ".join(shown)


def _ranges(name: str) -> dict[str, list[str]]:
    """By owner, its entries of an action, each with its range where that is a power."""
    found = defaultdict(list)
    for each, (centre, down, up, _, is_share) in simulator_of(_env(name)).setup.coder.spans.items():
        owner, _, entry = each.rpartition(".")
        ends = f" {centre - down:g} to {centre + up:g}".replace("-", "−")
        found[owner].append(f"`.{entry}`" + ends * (not is_share and entry != "on"))
    return found


def spaces(name: str) -> str:
    env, ranges, seen, owners = _env(name), _ranges(name), defaultdict(list), defaultdict(list)
    for each in env.observation_names:
        owner, _, entry = re.sub(r"(buy|sell|load)_\dh", r"\1_<lead>", each).rpartition(".")
        seen[owner].append(f"`.{entry}`")
    for owner in dict.fromkeys([*seen, *ranges]):
        if owner != "time":
            owners[", ".join(ranges[owner]), ", ".join(dict.fromkeys(seen[owner]))].append(owner)
    in_use = set(_keys_in_use(env.scenario.system().model_dump()))
    items = [f"`{item}`" for item, keys in _PRICED_BY.items() if in_use & set(keys.split())]
    counts = (
        f"{len(env.action_names)} actions, with powers in kW",
        f"{len(env.observation_names)} observations",
    )
    rows = ([_some(names, "`{}`"), *own] for own, names in owners.items())
    file = f"[Its file](../microgym/data/scenarios/{name}.toml) has these costs:"
    return _table([f"`{SHIPPED[name]}`", *counts], rows) + f"\n{file} {', '.join(items)}.\n"


def _keys_in_use(table: object) -> Iterator[str]:
    if isinstance(table, dict):
        yield from (key for key, value in table.items() if value)
    if isinstance(table, dict | tuple):
        for value in table.values() if isinstance(table, dict) else table:
            yield from _keys_in_use(value)


def _label(device: Device) -> str:
    keys = ("peak_kw", "rated_kw", "max_kw", "power_kw")
    size_kw = next(filter(None, (getattr(device, key, None) for key in keys)), None)
    return f"{device.name} {size_kw:g} kW" if size_kw else device.name


def _drawn_lines(circuit: Circuit, kept: set[str]) -> list[tuple[str, str]]:
    pairs = [line.between for line in circuit.network.line]
    for bus in reversed(circuit.buses) if len(circuit.buses) > _MOST_BUSES else ():
        others = [pair[pair[0] == bus] for pair in pairs if bus in pair]
        if bus not in kept and len(others) <= 2:
            pairs = [pair for pair in pairs if bus not in pair]
            pairs += [
                (min(others, key=circuit.buses.index), max(others, key=circuit.buses.index))
            ] * (len(others) - 1)
    return sorted(pairs, key=lambda pair: max(map(circuit.buses.index, pair)))


def diagram(name: str) -> str:
    system, layout = _env(name).scenario, simulator_of(_env(name)).setup.layout
    labels: dict[str, list[str]] = defaultdict(list)
    edges, place = [], {}
    for site in system.microgrid:
        place[site.name] = site.feeder.root if site.feeder else site.bus or site.name
        labels[place[site.name]].append(f"<b>{site.name}</b>")
        for device in site.devices if len(system.microgrid) <= _MOST_SHOWN else ():
            is_apart = len(device.taps) <= 1 and device not in site.charger
            labels[device.bus or place[site.name]] += [_label(device)] * is_apart
        if site.charger:
            size_kw = sum(each.power_kw for each in site.charger)
            labels[place[site.name]].append(f"{len(site.charger)} chargers, {size_kw:g} kW")
    for link in system.link:
        edges.append((*(place[end] for end in link.between), f'---|"{link.limit_kw:g} kW"|'))
    for site in layout.members if layout.hub and not system.exchange.line else ():
        edges.append((place[site.name], place[layout.hub.name], f'-.-|"{site.exchange_kw:g} kW"|'))
    for circuit in layout.circuits:
        edges += [(*pair, "---") for pair in _drawn_lines(circuit, set(labels))]
    if system.grid:
        labels["utility"].append("utility grid")
        edges.insert(0, ("utility", place[system.grid.at], f'===|"{system.grid.import_kw:g} kW"|'))
    lines = ["flowchart TB" if len(edges) > 20 else "flowchart LR"]
    for node in dict.fromkeys(end for edge in edges for end in edge[:2]):
        text = "<br>".join([f"bus {node}"] * node.isdigit() + labels[node])
        lines.append(f'  n_{node}["{text}"]' if labels[node] else f'  n_{node}(("{node}"))')
    lines += [f"  n_{first} {arrow} n_{second}" for first, second, arrow in edges]
    return "\n".join(["```mermaid", *lines, "```\n"])


MAKERS = {maker.__name__: maker for maker in (diagram, spaces)}
