"""The hyperparameters of `microgym train`."""

import tomllib
from pathlib import Path
from typing import Any

from microgym.data.errors import check_choice
from microgym.data.system.schema import Scenario
from microgym.policies.shipped import ALGORITHMS
from microgym.policies.weights import FITTED_VALUE


def settings_for(scenario: Scenario, algorithm: str, price_actions: bool) -> dict[str, Any]:
    """Those of an algorithm on a scenario, from settings.toml."""
    check_choice("algorithm", algorithm, ALGORITHMS)
    tables = tomllib.loads(Path(__file__).with_name("settings.toml").read_text("utf-8"))
    if algorithm == FITTED_VALUE:
        return dict(tables[algorithm])
    last = tables["scenario"].get(scenario.name, {}) if price_actions else tables["setpoints"]
    if algorithm == "sac":  # those were chosen for PPO
        last = {key: last[key] for key in ("n_twins", "reward_scale") if key in last}
    return dict(tables["all"] | tables["ppo"] | tables[algorithm] | last)
