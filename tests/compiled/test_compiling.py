"""The compiled simulator: against plain Python, within its arrays, and with nowhere to write."""

import copy
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np
import pytest
from helpers import ROOT, edit, site, write_series
from random_systems import networked_scenario

from microgym.compiled.blocks import Block
from microgym.compiled.decorators import compiled, in_turn, kernel_part, shared_part, source_digest

PLAY = """
import json, sys, gymnasium, microgym
costs = []
for scenario in json.load(sys.stdin):
    env = gymnasium.make("microgym/Custom-v0", scenario=scenario)
    env = microgym.PriceActions(env) if scenario["name"] == "random-1003" else env
    env.reset(seed=0)
    env.action_space.seed(0)
    costs.append(sum(env.step(env.action_space.sample())[4]["cost"] for _ in range(288)))
print(json.dumps(costs))
"""
# Permissions do not bind root, so this fails the probe by which numba looks for a cache folder.
READ_ONLY = """
import tempfile
def refuse(*arguments, **keywords):
    raise OSError(30, "Read-only file system")
tempfile.TemporaryFile = refuse
"""


def costs_in_new_process(scenarios, prelude="", **environment):
    command, given = [sys.executable, "-c", prelude + PLAY], json.dumps(scenarios, default=str)
    done = subprocess.run(
        command, input=given, env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.slow
def test_plain_python_gives_the_same_costs_and_finds_no_index_out_of_range(tmp_path):
    write_series(tmp_path / "sun.csv", minutes=60, kW=[40] * 24)
    sunny = site(sun=0, grid=None)
    sunny["series"]["sun"] = {"file": str(tmp_path / "sun.csv"), "column": "kW"}
    sunny["microgrid"][0]["renewable"] = [{"name": f"roof{n}", "series": "sun"} for n in range(9)]
    scenarios = [sunny]
    for seed in (1001, 1003):
        (folder := tmp_path / str(seed)).mkdir()
        scenarios.append(networked_scenario(seed, folder))
    wanted = costs_in_new_process(scenarios)
    assert costs_in_new_process(scenarios, NUMBA_DISABLE_JIT="1") == pytest.approx(wanted)


@pytest.mark.slow
def test_it_runs_where_no_folder_is_writable(tmp_path):
    costs = costs_in_new_process([site()], READ_ONLY, NUMBA_CACHE_DIR=str(tmp_path))
    assert costs == pytest.approx([50 * 24 * 0.1])
    assert not any(map(Path.is_file, tmp_path.rglob("*")))


class Inner(NamedTuple):
    flags: np.ndarray


class Tables(NamedTuple):
    grid: np.ndarray
    nothing: np.ndarray
    inner: Inner


def test_compiled_code_reaches_each_set_of_a_block_and_of_its_copy():
    @numba.njit
    def mark(block, index):
        block[index].grid[1, 2] += len(block[index].nothing) + len(block[index].inner.flags)
        block[index].inner.flags[-1] = True

    block = Block.repeat(Tables(np.ones((2, 3)), np.zeros(0), Inner(np.zeros(5, bool))), 3)
    mark(block, 2)
    twin = copy.deepcopy(block)
    mark(twin, 1)
    assert block.stacked.grid[:, 1, 2].tolist() == [1, 1, 6]
    assert twin.stacked.grid[:, 1, 2].tolist() == [1, 6, 6]
    assert np.argwhere(twin.stacked.inner.flags).tolist() == [[1, 4], [2, 4]]


def test_an_edit_in_any_folder_of_compiled_code_or_its_constants_recompiles(tmp_path):
    """Cached code is filed under a digest of the source, which each of these edits must change."""
    package = tmp_path / "microgym"
    unused = shutil.ignore_patterns("__pycache__", "*.safetensors", "*.gz")
    shutil.copytree(ROOT / "microgym", package, ignore=unused)
    modules = [path for path in package.rglob("*.py") if path.name != "__init__.py"]
    users = [path for path in modules if "compiled.decorators" in path.read_text("utf-8")]
    users.remove(package / "leaderboard" / "run" / "compiling.py")  # it only starts the others
    assert {path.relative_to(package).parts[0] for path in users} <= {
        "compiled",
        "data",
        "envs",
        "baselines",
        "policies",
    }
    folders = {path.parent: path for path in users}
    assert len(folders) > 8
    for folder, path in folders.items():
        before = [source_digest(package, each) for each in folders]
        path.write_text(path.read_text("utf-8") + "\n", "utf-8")
        is_simulator = path.relative_to(package).parts[0] not in ("baselines", "policies")
        for each, digest in zip(folders, before, strict=True):
            is_used = is_simulator or folder.is_relative_to(each)
            assert (source_digest(package, each) != digest) == is_used


@pytest.mark.slow
def test_an_edited_device_runs_its_new_code_and_not_the_cached(tmp_path):
    shutil.copytree(ROOT / "microgym", tmp_path / "microgym")  # with its compiled cache
    prelude = f"import sys; sys.path.insert(0, {str(tmp_path)!r})\n"
    grid = tmp_path / "microgym" / "envs" / "kernel" / "devices" / "grid.py"
    edit(grid, "ITEM.grid, trade_rate", "ITEM.grid, 2 * trade_rate")
    assert costs_in_new_process([site()], prelude) == pytest.approx([2 * 50 * 24 * 0.1])


class Sums(NamedTuple):
    values: np.ndarray


def test_numbas_compiler_still_builds_parts_as_we_assume():
    """If this fails after an upgrade of numba, adapt microgym/compiled/decorators.py."""

    @kernel_part
    def doubled(value):
        return 2 * value

    @shared_part
    def add_one(sums):
        sums.values[0] = doubled(sums.values[0]) + 1

    @kernel_part
    def square(sums):
        sums.values[0] **= 2

    both, block = in_turn(lambda: [add_one, square]), Block.repeat(Sums(np.ones(1)), 2)
    numba.njit(lambda block: both(block[1]))(block)
    both(block[0])  # the same as plain Python
    assert block.stacked.values.ravel().tolist() == [9, 9]


@pytest.mark.parametrize("fault", ["*.nbc", "*.nbi", "full"])
def test_a_damaged_or_full_cache_only_costs_a_compile(fault, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(28, "No space left on device")

    def doubled():
        def double(value):
            return 2 * value

        function = compiled(double)
        return function(4), sum(function.stats.cache_hits.values())

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    if fault == "full":
        monkeypatch.setattr(numba.core.caching.IndexDataCacheFile, "_open_for_write", refuse)
    assert doubled() == (8, 0)
    for path in tmp_path.rglob(fault):
        os.truncate(path, 60)
    assert [doubled(), doubled()] == [(8, 0), (8, int(fault != "full"))]


SIDE_BY_SIDE = """
import microgym
from microgym.leaderboard.run import compiling
compiling.n_cores = lambda: 2
scores = microgym.evaluate("community", ["rule", "fitted-value", "merit-order"], 1)
assert scores["score"].notna().all()
print([part for part, entry in compiling._ENTRY_POINTS.items() if entry.stats.cache_misses])
"""


@pytest.mark.slow
def test_on_an_empty_cache_helpers_compile_the_controllers_for_any_scenario(tmp_path):
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    printed = subprocess.check_output(
        [sys.executable, "-c", SIDE_BY_SIDE], env=variables, text=True
    )
    assert printed.strip() == "['simulator']"
