import os
import shutil
import sys
import warnings
from pathlib import Path

import pytest
from helpers import EXAMPLE, make

from microgym import cli
from microgym.data.downloads import local_copy
from microgym.leaderboard.run.compiling import compile_for

# For the workers, which start later. Threads would fight them for the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_configure(config):
    if getattr(config.option, "numprocesses", None):  # or each worker would compile it all
        compile_for(["fitted-value", "merit-order"])


@pytest.fixture
def workshop(tmp_path):
    """A copy of the worked example that a test may edit: the path of its scenario file."""
    shutil.copytree(EXAMPLE, tmp_path / "site")
    return tmp_path / "site" / "workshop.toml"


@pytest.fixture
def community():
    return make("community", split="validation")


@pytest.fixture
def outside():
    """Find a folder of publishers' files, which are not part of the project, or skip the test."""

    def find(name):
        folder = os.environ.get("MICROGYM_TEST_DATA")
        if not (folder and Path(folder, name).is_dir()):
            pytest.skip(f"MICROGYM_TEST_DATA names no folder that holds {name}/")
        return Path(folder, name).absolute()

    return find


@pytest.fixture
def aemo(outside):
    return outside("aemo")


@pytest.fixture
def measured():
    """The folder of measured data. No test downloads it."""
    if not (path := local_copy("ausgrid-home")):
        pytest.skip("the solar home's data is not here; MICROGYM_DATA may name its folder")
    return path.parent


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """Run the command in an empty folder; give its exit code and all that it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["microgym", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return stop.value.code, "".join(capsys.readouterr())

    return run


@pytest.fixture(autouse=True, scope="session")
def no_kept_bounds():
    """Tests solve their own bounds, and leave the user's cache alone."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MICROGYM_CACHE", "")
        yield


@pytest.fixture
def measured_file():
    """The path of a file in the folder of measured data. The test is skipped without it."""

    def find(name):
        found = sorted(Path(os.environ.get("MICROGYM_DATA", ".")).glob(f"{name}*"))
        return str(found[0]) if found else pytest.skip(f"MICROGYM_DATA has no {name}")

    return find
