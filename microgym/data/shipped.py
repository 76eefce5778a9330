"""The scenarios that come with the package."""

from pathlib import Path

FOLDER = Path(__file__).parent / "scenarios"

# Scenario name, which is also its file's stem: environment id.
SHIPPED = {"community": "microgym/Community-v0"}
