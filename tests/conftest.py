import shutil
from pathlib import Path

import pytest
from helpers import EXAMPLE, make


@pytest.fixture
def workshop(tmp_path):
    """A copy of the worked example that a test may edit: the path of its scenario file."""
    shutil.copytree(EXAMPLE, tmp_path / "site")
    return tmp_path / "site" / "workshop.toml"


@pytest.fixture
def community():
    return make("community", split="validation")


@pytest.fixture
def aemo():
    folder = Path(__file__).parents[2] / "shared" / "data" / "aemo"
    if not folder.is_dir():
        pytest.skip("AEMO's price files are not part of the project, and are not beside it")
    return folder
