"""All of an environment that no episode changes."""

import warnings
from dataclasses import replace
from functools import cached_property
from types import SimpleNamespace

from microgym.compiled.blocks import Block
from microgym.data.clock import MONTH
from microgym.data.doubts import doubts
from microgym.data.errors import DataWarning, InputError
from microgym.data.scenario_file import ScenarioLike, load_scenario
from microgym.data.series.dataset import load_dataset
from microgym.data.system.layout import Layout
from microgym.data.uncertainty.sampler import uncertainty_of
from microgym.data.uncertainty.stress import stressed, with_grid_outages
from microgym.envs.assembly.actions import ActionCoder
from microgym.envs.assembly.balancing_rules import BalancingRules
from microgym.envs.assembly.days import EpisodeDays, check_length
from microgym.envs.assembly.keywords import Keywords
from microgym.envs.assembly.model import build_model

_STATIC = ("system", "layout", "coder", "rules", "models", "observation_names", "splits_share_days")


class Setup:
    """A scenario under the keywords that every environment takes."""

    def __init__(self, scenario: ScenarioLike | None, keywords: Keywords) -> None:
        if scenario is None:
            raise InputError("microgym/Custom-v0 needs scenario=, a path to a file or a Scenario")
        self.scenario, self.keywords = load_scenario(scenario), keywords
        if (episode_days := keywords.episode_days) is None:
            episode_days = self.scenario.episode_days
            self.keywords = replace(keywords, episode_days=episode_days)
        check_length(episode_days)
        if episode_days == MONTH and not self.scenario.splits:  # it changes how days are dealt
            self.scenario = self.scenario.model_copy(update={"episode_days": MONTH})
        self.is_shaped = keywords.reward == "shaped"
        # The model is built from the plain system, so that a stress adds no observation.
        dataset = load_dataset(self.scenario)
        system = dataset.system_of(self.scenario)
        for doubt in doubts(system, dataset):
            warnings.warn(f"{self.scenario.name}: {doubt}", DataWarning, stacklevel=2)
        self.system = stressed(system, keywords.stress, keywords.uncertainty)
        system = with_grid_outages(system) if keywords.observe_outages else system
        self.layout = layout = Layout.of(system)
        self.coder = ActionCoder(system, layout)
        if not self.coder.names:
            raise InputError(f"{self.scenario.name} has nothing to control; add a device or a grid")
        self.rules = BalancingRules(system, layout)
        self.times, self.splits_share_days = dataset.steps, dataset.shares_days
        self.sessions = dataset.sessions
        self.days = EpisodeDays(dataset, keywords.split, episode_days)
        units = [*layout.generators, self.system.grid]
        self.uncertainty = uncertainty_of(
            dataset,
            units,
            keywords.uncertainty,
            keywords.error_scale,
            keywords.stress,
            system.decision_steps,
        )
        tables = build_model(
            system, layout, self.coder, self.rules, dataset, self.uncertainty, keywords.lead_hours
        )
        self.models, self.observation_names = Block(tables[0]), tables[1]

    @cached_property
    def blind(self) -> "Setup":
        """All of it but its data and its days, for episodes whose series are imagined."""
        blind = Setup.__new__(Setup)
        reward = "shaped" if (is_shaped := self.keywords.reward != "cost") else "cost"
        vars(blind).update(
            {name: vars(self)[name] for name in _STATIC},
            scenario=self.system,
            keywords=replace(self.keywords, reward=reward, render_mode=None),
            is_shaped=is_shaped,
            days=SimpleNamespace(n_steps=self.days.n_steps, dates=()),
            uncertainty=self.uncertainty.blank(),
        )
        return blind
