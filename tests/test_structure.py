"""The shape of the package: small folders, and one seam for kinds of device."""

import ast
import io
import re
import tokenize
from collections import Counter

import pytest
from helpers import ROOT

from microgym.data.system.devices import KINDS

PACKAGE = ROOT / "microgym"
SOURCE = {path: path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}


def test_no_folder_holds_more_than_fifteen_modules():
    counts = Counter(path.parent for path in SOURCE if path.name != "__init__.py")
    assert {folder.name: count for folder, count in counts.items() if count > 15} == {}


def identifiers(path):
    tokens = tokenize.generate_tokens(io.StringIO(SOURCE[path]).readline)
    return {each.string.lower() for each in tokens if each.type == tokenize.NAME}


def test_few_files_have_code_for_batteries():
    general = [path for path in SOURCE if not {"papers", "reproduce"} & set(path.parts)]
    naming = [path.name for path in general if any("batter" in e for e in identifiers(path))]
    assert len(naming) <= 17, naming


@pytest.mark.parametrize("layer", ["envs/kernel", "envs/merit"])
@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.kind)
def test_a_kinds_function_is_a_hook_or_is_called_by_name(layer, kind):
    """Hooks are found by name, so a misspelt one would otherwise never run."""
    path = PACKAGE / layer / "devices" / f"{kind.kind}.py"
    hooks = re.findall(r'[`"](\w+)[`"(]', SOURCE[PACKAGE / layer / "hooks.py"])
    for node in ast.parse(SOURCE[path]).body:
        if isinstance(node, ast.FunctionDef) and node.name not in hooks:
            users = [path] + [each for each in SOURCE if f".{kind.kind} import" in SOURCE[each]]
            assert any(re.search(rf"(?<!def )\b{node.name}\(", SOURCE[e]) for e in users), node.name
