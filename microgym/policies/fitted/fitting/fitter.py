"""Fitted policy iteration: run episodes, make targets from them, and move the networks."""

import math
from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from microgym.data.arrays import Ints
from microgym.data.clock import STEPS_PER_DAY
from microgym.data.series.dataset import BUY, load_dataset
from microgym.data.system.devices.base import Device
from microgym.envs.assembly.setup import Setup
from microgym.envs.dispatch.tables import usual_price
from microgym.policies.fitted import planner
from microgym.policies.fitted.dispatcher import Dispatcher, names_of_features, new_fit
from microgym.policies.fitted.fitting.days import has_scarce_data, with_other_errors
from microgym.policies.fitted.fitting.episodes import Episodes, episodes_for
from microgym.policies.fitted.fitting.updates import (
    Learner,
    pace,
    step_savings,
    step_values,
    value_samples,
)
from microgym.policies.fitted.gradients import (
    Adam,
    activations,
    gathered,
    new_networks,
    standardise,
)
from microgym.policies.fitted.policy import PARTS
from microgym.policies.fitted.step import features, hooks
from microgym.policies.fitted.step.hooks import deciding_units, valued_devices
from microgym.policies.fitted.step.networks import Networks
from microgym.policies.fitted.step.settings import (
    CHOICE_BATCHES,
    CHOICE_STEPS,
    CHOICES_AT_ONCE,
    MOST_SAVING_ERROR,
    N_CELLS,
    PLANS_FROM,
)


class Fitter(Learner):
    """The networks of one system, and the episodes that they learn from."""

    def __init__(
        self,
        setup: Setup,
        settings: Mapping[str, Any],
        rng: np.random.Generator,
        start: tuple[Networks, Networks] | None = None,
    ) -> None:
        """`start` holds the generalist's values and savings for this site, to go on from."""
        self._is_general = start is not None
        self._setup, self._settings, valued = setup, settings, valued_devices(setup)
        units = [setup.layout.generators[index] for index in deciding_units(setup)]
        width, n_outputs = settings["width"], 1 + 2 * len(setup.layout.contracted)
        is_varied = settings["varied_scales"] and not load_dataset(setup.scenario).known[BUY]
        added = [features.PRICE_ERROR] if is_varied else []
        values = new_networks(self._inputs(valued, added), width, N_CELLS, rng)
        for row, device in enumerate(valued):
            scale, first = hooks.levels()[type(device)].value_scale(device, usual_price(setup))
            values.last[row, -1] = math.asinh(first / scale)
        savings = new_networks(self._inputs(units, features.CHOICE + added), width // 2, 1, rng)
        values, savings = start or (values, savings)
        plans = new_networks(np.arange(planner.N_INPUTS)[None], width, n_outputs, rng)
        decay = settings["scarce_decay" if has_scarce_data(setup.scenario) else "weight_decay"]
        decays = decay, settings["choice_decay"], settings["weight_decay"]
        self._adams = dict(zip(PARTS, map(Adam, (values, savings, plans), decays), strict=True))

        episode_days = setup.days.n_steps // STEPS_PER_DAY
        count = episodes_for(setup, settings["n_envs"])
        self.batch_steps = count * setup.days.n_steps
        self.fit = new_fit(setup, values, savings, episode_days, self._is_general)
        setups = setup, *with_other_errors(setup, settings["varied_scales"])
        self._own, *self._varied = (Episodes(each, self.fit, plans, count) for each in setups)
        self.price_errors = [round(features.price_error(each), 6) for each in setups]
        self._steps: deque[tuple[np.ndarray, ...]] = deque(maxlen=settings["memory"])
        self._choices: deque[tuple[np.ndarray, ...]] = deque(maxlen=CHOICE_BATCHES)

    def _inputs(self, devices: list[Any], added: list[str]) -> Ints:
        """A unit's own planned commitment is no input to its choice."""
        valued: list[Device] = valued_devices(self._setup)
        inputs = [
            [
                name
                for name in features.input_names(self._setup, device, valued) + added
                if not (features.CHOICE[0] in added and name == f"{device.name}.wish")
            ]
            for device in devices
        ]
        return features.places_of(inputs, features.feature_names(self._setup))

    def improve(self, rng: np.random.Generator, number: int, n_batches: int) -> None:
        """Learn from one batch of episodes, which is this one of the run's."""
        settings, done, episodes = self._settings, number / n_batches, self._own
        turn, place = divmod(number, settings["varied_every"])
        if self._varied and place == 1:
            episodes = self._varied[turn % len(self._varied)]
        plans = episodes.run(rng, settings["nudge"] * (1 - done), settings["scattered_share"])
        factor = pace(done)
        if len(self.fit.valued):
            self._fit_values(episodes.dispatcher, rng, factor * settings["learning_rate"])
        if episodes.twins:
            self._choices.append(episodes.twins.finish())
            self._fit_savings(rng, factor * settings["choice_rate"])
        for plan in plans if done > PLANS_FROM else ():
            self._fit_plans(episodes, plan, rng, factor * settings["plan_rate"] / len(plans))

    def _fit_values(self, dispatcher: Dispatcher, rng: np.random.Generator, rate: float) -> None:
        settings, adam = self._settings, self._adams["values"]
        self._steps.append(value_samples(dispatcher, settings))
        if not (adam.n_steps[0] or self._is_general):
            standardise(adam.networks, gathered(adam.networks, self._steps[0][0]))
        n_each = -(-settings["batch_size"] // len(self._steps))
        for _ in range(-(-self.batch_steps // settings["batch_size"])):
            picks = rng.integers(self.batch_steps, size=n_each)
            known, targets, weights = (
                np.concatenate([each[picks] for each in part])
                for part in zip(*self._steps, strict=True)
            )
            samples = gathered(adam.networks, known), targets.swapaxes(0, 1), weights.swapaxes(0, 1)
            step_values(adam, *samples, rate, self._is_general)

    def _fit_savings(self, rng: np.random.Generator, rate: float) -> None:
        turns, known, targets = map(np.concatenate, zip(*self._choices, strict=True))
        adam, networks = self._adams["savings"], self.fit.savings
        prior = names_of_features(self._setup, self._is_general).index("choice.prior")
        by_unit = [np.flatnonzero(turns == turn) for turn in range(len(self.fit.units))]
        has_any = np.array([len(each) > 0 for each in by_unit])
        if not has_any.any():
            return
        if not (adam.n_steps[0] or self._is_general):
            standardise(networks, gathered(networks, known))
        most_error = self._settings.get("most_saving_error", MOST_SAVING_ERROR)
        for _ in range(CHOICE_STEPS):
            picks = np.array(
                [rng.choice(each if len(each) else 1, CHOICES_AT_ONCE) for each in by_unit]
            )
            inputs = known[picks[..., None], networks.inputs[:, None]]
            step_savings(
                adam,
                inputs,
                known[picks, prior],
                targets[picks],
                has_any[:, None],
                rate,
                most_error,
            )

    def _fit_plans(
        self, episodes: Episodes, plan: planner.DayPlan, rng: np.random.Generator, rate: float
    ) -> None:
        assert episodes.planner
        adam, prices = self._adams["plans"], episodes.dispatcher.logs.stacked.prices
        slopes = episodes.planner.slopes(plan, prices)
        for hours in np.array_split(rng.permutation(slopes.shape[1]), 2):
            found = activations(adam.networks, plan.inputs[:, hours])
            adam.step(found, slopes[:, hours] / np.float32(len(hours)), rate)
