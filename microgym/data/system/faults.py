"""Find every fault of a scenario in one pass, and word each for its author."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sized
from contextlib import suppress
from typing import Any

from pydantic import BaseModel, ValidationError

from microgym.data import limits
from microgym.data.errors import suggest
from microgym.data.system.contracts import Contract
from microgym.data.system.devices import DEVICE_KINDS
from microgym.data.system.devices.grid import SERIES_KEYS, GridKeys
from microgym.data.system.network_faults import exchange_faults, feeder_faults
from microgym.data.system.networks import Exchange, Feeder, Line, Tap
from microgym.data.system.periods import Period
from microgym.data.system.schema import (
    FORMAT,
    ErrorDistribution,
    Link,
    Microgrid,
    Scenario,
    Series,
    Splits,
)
from microgym.data.system.sessions import Sessions
from microgym.data.system.synthetic import Synthetic

_DEVICE_TABLES = {kind.kind: kind for kind in DEVICE_KINDS}
_SINGLE_TABLES: dict[str, type[BaseModel]] = {
    "grid": GridKeys,
    "exchange": Exchange,
    "feeder": Feeder,
    "contract": Contract,
    "error": ErrorDistribution,
    "splits": Splits,
    "synthetic": Synthetic,
}
_TABLES: dict[str, type[BaseModel]] = {
    **_SINGLE_TABLES,
    "series": Series,
    "sessions": Sessions,
    "periods": Period,
    "line": Line,
    "spread": Tap,
    "microgrid": Microgrid,
    "link": Link,
    **_DEVICE_TABLES,
}

# Keys that are easily put in the wrong table.
_HOMES = {
    "contract": "to a load; head it [microgrid.load.contract]",
    "feeder": "to a microgrid; head it [microgrid.feeder]",
    "exchange_kw": "to a microgrid; put it right under [[microgrid]] and its name",
    "from": "in between = [first, second]",
    "to": "in between = [first, second]",
}

Raw = Mapping[str, Any]


def key_faults(raw: Raw, error: ValidationError) -> list[str]:
    """pydantic's findings, each under its device's name."""
    faults = []
    for finding in error.errors():
        place, table, field = _locate(raw, finding["loc"])
        kind = finding["type"]
        if kind == "too_short" and finding["input"] and finding["ctx"]["min_length"] == 1:
            continue  # its only entry is faulty, and is reported itself
        if kind == "extra_forbidden" and field in _DEVICE_TABLES:
            cause = f"belongs to a microgrid; head it [[microgrid.{field}]]"
        elif kind == "extra_forbidden" and field in _HOMES and table is not Sessions:
            cause = f"belongs {_HOMES[field]}"
        elif kind == "extra_forbidden":
            keys = {each.alias or name for name, each in table.model_fields.items()}
            cause = f"unknown key; {suggest(field, keys - {'folder'})}"
        elif kind == "missing" and isinstance(finding["loc"][-1], int):
            cause = "must hold two values"
        elif kind == "missing" and field == "format":
            cause = f"missing; start the file with format = {FORMAT}"
        elif kind == "missing":
            cause = "missing; add it"
        elif kind == "value_error":
            cause = str(finding["ctx"]["error"])
        elif kind == "tuple_type" and field in ("line", "spread", "periods"):
            cause = "must be a list of tables, written [{...}, {...}]"
        elif kind == "tuple_type" and field == "holidays":
            cause = "must be a list of dates, like [2024-12-25, 2025-01-01]"
        elif kind == "tuple_type" and field in _TABLES:
            header = f"microgrid.{field}" if field in _DEVICE_TABLES else field
            cause = f"must be a list of tables; head each with [[{header}]], in double brackets"
        elif kind in ("model_type", "dict_type"):
            cause = "must be one table of keys, headed in single brackets"
        else:
            wording = finding["msg"].replace("Input should", "must").replace("Tuple should", "must")
            cause = f"{wording.replace(' after validation', '')}; got {finding['input']!r:.60}"
            if kind == "less_than_equal" and finding["ctx"]["le"] < 2 <= finding["input"] <= 100:
                cause += f". For {finding['input']:g}% write {finding['input'] / 100:g}"
            elif field == "window":
                cause += ". Write whole hours, such as [16, 22]"
        faults.append(": ".join(filter(None, [place, field, cause])))
    return faults


def _locate(raw: Raw, path: tuple[int | str, ...]) -> tuple[str, type[BaseModel], str]:
    """The wording of the table that `path` leads into, its class, and the key within it."""
    places: list[str] = []
    table: type[BaseModel] = Scenario
    rest = list(path)
    while len(rest) > 1 and rest[0] in _TABLES and rest[0] in table.model_fields:
        kind = str(rest.pop(0))
        table, raw = _TABLES[kind], raw[kind]
        if kind in _SINGLE_TABLES:
            places.append(kind)
            continue
        entry: Any = rest.pop(0)
        raw = raw[entry]
        is_named = kind in ("series", "sessions")
        places.append(
            f"{kind} {entry!r}" if is_named else _label(kind.removesuffix("s"), entry, raw)
        )
    return ", ".join(places), table, str(rest[0]) if rest else ""


def _label(kind: str, index: int, table: object) -> str:
    name = table.get("name") if isinstance(table, Mapping) else None
    return f"{kind} {name!r}" if isinstance(name, str) else f"{kind} number {index + 1}"


def _entries(parent: Raw, kind: str) -> Iterator[tuple[str, Raw]]:
    tables = parent.get(kind)
    for index, table in enumerate(tables if isinstance(tables, list | tuple) else ()):
        if isinstance(table, Mapping):
            yield _label(kind, index, table), table


def _devices(raw: Raw) -> Iterator[tuple[str, str, Raw]]:
    for place, microgrid in _entries(raw, "microgrid"):
        for kind in _DEVICE_TABLES:
            for label, device in _entries(microgrid, kind):
                yield f"{place}, {label}", kind, device


def check_counts(raw: Raw, source: str) -> None:
    """Raise if a scenario has more microgrids, devices or lines than the limits allow."""
    networks = [
        raw.get("exchange"),
        *(site.get("feeder") for _, site in _entries(raw, "microgrid")),
    ]
    lines = [each.get("line") for each in networks if isinstance(each, Mapping)]
    for count, limit, things in (
        (len(list(_entries(raw, "microgrid"))), limits.MICROGRIDS, "microgrids"),
        (len(list(_devices(raw))), limits.DEVICES, "devices"),
        (sum(len(each) for each in lines if isinstance(each, Sized)), limits.LINES, "lines"),
    ):
        limits.check_limit(source, count, limit, things, "merge like ones, or split the system")


def series_uses(raw: Raw) -> Iterator[tuple[str, str, str]]:
    """Where each series is named: the place, the series and its role there."""
    for place, kind, device in _devices(raw):
        for key, role in _DEVICE_TABLES[kind].series_keys.items():
            if isinstance(device.get(key), str):
                yield f"{place}: {key}", device[key], role
    grid = raw.get("grid")
    for name, role in SERIES_KEYS.items():
        if isinstance(grid, Mapping) and isinstance(grid.get(name), str):
            yield f"grid: {name}", grid[name], role


def reference_faults(raw: Raw) -> list[str]:
    """Faults between tables. These read the raw file, so faulty keys do not hide them."""
    return [*_name_faults(raw), *_series_faults(raw), *_link_faults(raw), *_network_faults(raw)]


def _name_faults(raw: Raw) -> Iterator[str]:
    named = [*_entries(raw, "microgrid"), *((place, table) for place, _, table in _devices(raw))]
    seen: Counter[str] = Counter()
    for place, table in named:
        if isinstance(name := table.get("name"), str):
            seen[name] += 1
            if seen[name] > 1:
                yield f"{place}: name: {name!r} is taken; give each device and microgrid its own"


def _series_faults(raw: Raw) -> Iterator[str]:
    known = raw["series"] if isinstance(raw.get("series"), Mapping) else {}
    roles: dict[str, str] = {}
    for place, name, role in series_uses(raw):
        if name not in known and place.startswith("grid") and name.replace(".", "", 1).isdigit():
            yield f"{place}: write the number without quotes"
        elif name not in known:
            yield f"{place}: no series is called {name!r}; {suggest(name, known)}"
        elif roles.setdefault(name, role) != role:
            yield f"{place}: {name!r} is also used as a {roles[name]} series; declare another"
    known = raw["sessions"] if isinstance(raw.get("sessions"), Mapping) else {}
    for place, _, device in _devices(raw):
        if isinstance(own := device.get("sessions"), str) and own not in known:
            yield f"{place}: sessions: no such table is called {own!r}; {suggest(own, known)}"


def _network_faults(raw: Raw) -> Iterator[str]:
    """Those of feeders and of the exchange, once their own tables are sound."""
    tables, sites = [table for _, table in _entries(raw, "microgrid")], []
    for table in tables:
        with suppress(ValidationError):
            sites.append(Microgrid.model_validate(table))
    for site in sites:
        yield from feeder_faults(site)
    with suppress(ValidationError):
        exchange = None if raw.get("exchange") is None else Exchange.model_validate(raw["exchange"])
        links = [Link.model_validate(table) for _, table in _entries(raw, "link")]
        if len(sites) == len(tables):
            yield from exchange_faults(exchange, sites, links)


def _link_faults(raw: Raw) -> Iterator[str]:
    names = [str(microgrid.get("name")) for _, microgrid in _entries(raw, "microgrid")]
    grid = raw.get("grid")
    if isinstance(grid, Mapping) and isinstance(at := grid.get("at"), str) and at not in names:
        yield f"grid: at: no microgrid is called {at!r}; {suggest(at, names)}"
    joined = {name: {name} for name in names}
    for place, link in _entries(raw, "link"):
        ends = link.get("between")
        if not isinstance(ends, list | tuple) or len(ends) != 2:
            continue
        first, second = map(str, ends)
        if unknown := [end for end in (first, second) if end not in joined]:
            for end in unknown:
                yield f"{place}: between: no microgrid is called {end!r}; {suggest(end, names)}"
        elif second in joined[first]:
            yield (
                f"{place}: between: {first!r} and {second!r} are already joined; lossless links "
                "cannot form a loop, so remove one"
            )
        else:
            group = joined[first] | joined[second]
            joined.update(dict.fromkeys(group, group))
