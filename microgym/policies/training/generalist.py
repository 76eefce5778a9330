"""Fit a generalist on generated sites."""

import warnings
from collections import defaultdict
from typing import Any

import numpy as np

from microgym.data.clock import STEPS_PER_DAY
from microgym.data.errors import DataWarning, InputError
from microgym.data.scenario_file import load_scenario
from microgym.data.series.dataset import load_dataset
from microgym.data.sites.families import site_keys
from microgym.data.sites.names import site_named, training_sites
from microgym.envs.assembly.days import EpisodeDays
from microgym.envs.assembly.setup import Setup
from microgym.envs.base import simulator_of
from microgym.envs.env import MicrogridEnv
from microgym.policies.fitted.fitting.many_sites import ManySiteFitter
from microgym.policies.fitted.general import features
from microgym.policies.fitted.general.networks import traits_of
from microgym.policies.fitted.policy import GENERAL, general_networks
from microgym.policies.fitted.step.hooks import valued_devices
from microgym.policies.training.fitted import FittedRounds
from microgym.policies.training.rounds import daily_cost, training_days, validation_days
from microgym.policies.training.settings import Settings, table
from microgym.policies.weights import ENVIRONMENT_VERSION, FITTED_VALUE, GENERALIST, Weights

_MOST_VALIDATED = 14  # sites


class GeneralFitting(FittedRounds):
    """One run of fitted policy iteration over many sites. It keeps its last round."""

    _chooses = False

    def __init__(
        self,
        sites: str,
        seed: int,
        command: str = "",
        stored: Settings | None = None,
        start: Weights | None = None,
        **changes: Any,
    ) -> None:
        """`stored` are the settings of a run that is resumed. It may go on from `start`."""
        settings = (stored or table(FITTED_VALUE) | table(GENERALIST)) | changes
        names, networks = training_sites(sites), general_networks(start) if start else None
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # of the variations
            self._setups = [each for each in map(_setup, names) if valued_devices(each)]
        if not self._setups:
            raise InputError(f"{sites} have no store or generator to learn from; name more sites")
        self.fitter = ManySiteFitter(self._setups, settings, np.random.default_rng(seed), networks)
        self._divide(settings)
        seen = defaultdict(list, start.record["trait_ranges"] if start else {})
        for name, _, _, value in (trait for each in self._setups for trait in traits_of(each)):
            seen[name] = [*seen[name], round(value, 4)]
        self._facts = {"trait_ranges": {name: [min(own), max(own)] for name, own in seen.items()}}
        self._command, self._days_used = command, []
        self._run = {
            "algorithm": FITTED_VALUE,
            "seed": seed,
            "settings": settings,
            GENERAL: features.VERSION,
            "scenario": sites,
            "sites": [*(start.record["sites"] if start else ()), sites],
            "environment_version": ENVIRONMENT_VERSION,
            "episode_days": 1,
        }

    def _validation_cost(self, weights: Weights) -> float:
        """The mean over some sites, each in units of its own typical cost."""
        costs = []
        for setup in self._setups[:: -(-len(self._setups) // _MOST_VALIDATED)]:
            days = EpisodeDays(load_dataset(setup.scenario), "validation", 1).dates
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                cost = daily_cost(weights, setup.scenario, validation_days(days, 1), 1)
            costs.append(cost / setup.models[0].scales[0]["cost_per_step"] / STEPS_PER_DAY)
        return float(np.mean(costs))


def _setup(name: str) -> Setup:
    """Of each four seeds, two are varied, and two have episodes of two days or more."""
    family, seed = site_named(name) or ("", 0)
    scenario = load_scenario(site_keys(family, seed, is_varied=seed % 4 > 1))
    env = MicrogridEnv(scenario, episode_days=max(training_days(scenario), 1 + seed % 2))
    return simulator_of(env).setup
