"""Rewrite the tables that the docs take from the code: `python docs/update_tables.py`."""

import re
from pathlib import Path

from microgym.data import devices, schema

DOCS = Path(__file__).parent
_MARKED = re.compile(r"(<!-- keys: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def _key_table(name: str) -> str:
    table = getattr(schema, name, None) or getattr(devices, name)
    rows = ["| Key | Unit | Default | Meaning |", "|---|---|---|---|"]
    for key, field in table.model_fields.items():
        if field.description:
            default = "required" if field.is_required() else _as_toml(field.default)
            rows.append(
                f"| `{key}` | {field.json_schema_extra['unit']} | {default} | {field.description} |"
            )
    return "\n".join(rows) + "\n"


def _as_toml(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:g}"
    return f'"{value}"' if value else "none"


def updated(text: str) -> str:
    return _MARKED.sub(lambda found: found[1] + _key_table(found[2]) + found[3], text)


if __name__ == "__main__":
    for page in DOCS.glob("*.md"):
        page.write_text(updated(page.read_text(encoding="utf-8")), encoding="utf-8")
