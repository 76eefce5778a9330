"""Rewrite the tables that the docs take from the code: `python scripts/update_tables.py`."""

import re
import sys
from pathlib import Path

import environment_tables
import measured_tables
import result_tables
import saved_tables
import training_tables

import microgym.policies.catalogue  # noqa: F401 - so that every table of keys is defined
from microgym.baselines.search_ranges import Between, OneOf, declared_ranges
from microgym.data.system.fields import Table
from microgym.leaderboard.report.tables import markdown_table

ROOT = Path(__file__).parents[1]
_MARKED = re.compile(r"(<!-- (\w+): ([\w-]+) -->\n).*?(<!-- end -->)", re.DOTALL)


def _subclasses(base: type[Table]) -> dict[str, type[Table]]:
    found = {base.__name__: base}
    for each in base.__subclasses__():
        found |= _subclasses(each)
    return found


def _key_table(name: str) -> str:
    table = _subclasses(Table)[name]
    ranges = declared_ranges(table)
    headers = [
        "Key",
        "Unit",
        "Default",
        "Meaning",
        *["[Tuned](hierarchies.md#tuning) over"] * bool(ranges),
    ]
    rows = []
    for key, field in table.model_fields.items():
        if field.description:
            default = "required" if field.is_required() else _as_toml(field.default)
            cells = [
                f"`{field.alias or key}`",
                field.json_schema_extra["unit"],
                default,
                field.description,
            ]
            rows.append(cells + [_range_text(ranges.get(key))] * bool(ranges))
    return markdown_table(headers, rows, None)


def _range_text(searched: Between | OneOf | None) -> str:
    if isinstance(searched, Between):
        return f"{searched.low:g} to {searched.high:g}"
    return ", ".join(map(_as_toml, searched.values)) if searched else ""


def _as_toml(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:g}"
    if isinstance(value, int) or (value and isinstance(value, tuple)):
        return str(list(value) if isinstance(value, tuple) else value)
    return f'"{value}"' if value else "none"


def updated(text: str) -> str:
    makers = {"keys": _key_table, **environment_tables.MAKERS, **result_tables.MAKERS}
    makers |= measured_tables.MAKERS | training_tables.MAKERS
    makers |= saved_tables.MAKERS
    return _MARKED.sub(lambda found: found[1] + makers[found[2]](found[3]) + found[4], text)


def main() -> None:
    faults = []
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), *ROOT.glob("results/*.md")]:
        try:
            page.write_text(updated(page.read_text(encoding="utf-8")), encoding="utf-8")
        except KeyError as missing:
            faults.append(f"{page.name} needs {missing}; if that is a policy, publish its rows")
    if faults:
        sys.exit("\n".join(faults))


if __name__ == "__main__":
    main()
