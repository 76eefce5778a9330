"""All of an environment that no episode changes."""

from typing import Any

from microgym.compiled.blocks import Block
from microgym.data.errors import InputError, check_choice
from microgym.data.scenario_file import ScenarioLike, load_scenario
from microgym.data.series.dataset import load_dataset
from microgym.data.system.layout import Layout
from microgym.data.uncertainty.sampler import Uncertainty
from microgym.data.uncertainty.stress import stressed
from microgym.envs.assembly.actions import ActionCoder
from microgym.envs.assembly.balancing_rules import BalancingRules
from microgym.envs.assembly.days import EpisodeDays
from microgym.envs.assembly.model import build_model

RENDERING: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 12}


class Setup:
    """A scenario under the keywords that every environment takes."""

    def __init__(
        self,
        scenario: ScenarioLike | None,
        split: str,
        episode_days: int,
        uncertainty: str,
        error_scale: float,
        stress: str | None,
        reward: str,
        render_mode: str | None,
    ) -> None:
        if scenario is None:
            raise InputError("microgym/Custom-v0 needs scenario=, a path to a file or a Scenario")
        check_choice("reward", reward, ("shaped", "cost"))
        if render_mode is not None:
            check_choice("render_mode", render_mode, RENDERING["render_modes"])
        self.scenario = load_scenario(scenario)
        self.split, self.is_shaped, self.render_mode = split, reward == "shaped", render_mode
        # The model is built from the plain system, so that a stress adds no observation.
        system = self.scenario.system()
        self.system = stressed(system, stress, uncertainty)
        self.layout = layout = Layout.of(system)
        self.coder = ActionCoder(system, layout)
        if not self.coder.names:
            raise InputError(f"{self.scenario.name} has nothing to control; add a device or a grid")
        self.rules = BalancingRules(system, layout)
        dataset = load_dataset(self.scenario)
        self.times, self.splits_share_days = dataset.steps, dataset.shares_days
        self.days = EpisodeDays(dataset, split, episode_days)
        units = [*layout.generators, self.system.grid]
        self.uncertainty = Uncertainty(dataset, units, uncertainty, error_scale, stress)
        tables = build_model(system, layout, self.coder, self.rules, dataset, self.uncertainty)
        self.models, self.observation_names = Block(tables[0]), tables[1]
