"""The hyperparameters of `microgym train`."""

import tomllib
from pathlib import Path
from typing import Any

from microgym.data.errors import check_choice
from microgym.data.system.schema import Scenario
from microgym.policies.shipped import ALGORITHMS, SETPOINTS
from microgym.policies.weights import FITTED_VALUE, HIERARCHICAL, TEAM

Settings = dict[str, Any]
_BUILT_ON = {"imitation": "ppo", TEAM: "ppo", HIERARCHICAL: "ppo"}


def _tables() -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_name("settings.toml").read_text("utf-8"))


def table(name: str) -> Settings:
    """One table of settings.toml."""
    return dict(_tables()[name])


def settings_for(scenario: Scenario, algorithm: str, price_actions: bool) -> Settings:
    """Those of an algorithm on a scenario, from settings.toml."""
    check_choice("algorithm", algorithm, ALGORITHMS)
    tables = _tables()
    own = tables["scenario"].get(scenario.name, {})
    if algorithm == FITTED_VALUE:
        return dict(tables[algorithm] | own.get(algorithm, {}))
    base = _BUILT_ON.get(algorithm, algorithm)
    kinds = [base] if price_actions else [base, "setpoints", base + SETPOINTS]
    extra = [algorithm] if algorithm != base else []
    extra += [] if price_actions else [name + SETPOINTS for name in extra]
    settings = dict(tables["all"])
    for name in (*kinds, *extra):
        settings |= tables.get(name, {})
    if not price_actions and scenario.grid and scenario.grid.charges_deviation:
        settings |= tables["deviation-fee"].get(base, {})
    for name in (kinds[-1], *extra):
        settings |= own.get(name, {})
    return settings
