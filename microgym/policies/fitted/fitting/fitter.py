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
from microgym.policies.fitted.dispatcher import (
    Dispatcher,
    deciding_units,
    new_fit,
    valued_devices,
)
from microgym.policies.fitted.fitting.days import has_scarce_data, with_other_errors
from microgym.policies.fitted.fitting.episodes import Episodes
from microgym.policies.fitted.gradients import (
    Adam,
    activations,
    gathered,
    new_networks,
    standardise,
)
from microgym.policies.fitted.policy import PARTS, as_tensors
from microgym.policies.fitted.step import features, hooks
from microgym.policies.fitted.step.cells import stretched
from microgym.policies.fitted.step.settings import (
    CHOICE_BATCHES,
    CHOICE_STEPS,
    CHOICES_AT_ONCE,
    MOST_SAVING_ERROR,
    MOST_VALUE_ERROR,
    N_CELLS,
    PLANS_FROM,
)


class Fitter:
    """The networks of one system, and the episodes that they learn from."""

    def __init__(self, setup: Setup, settings: Mapping[str, Any], rng: np.random.Generator) -> None:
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
        plans = new_networks(np.arange(planner.N_INPUTS)[None], width, n_outputs, rng)
        decay = settings["scarce_decay" if has_scarce_data(setup.scenario) else "weight_decay"]
        decays = decay, settings["choice_decay"], settings["weight_decay"]
        self._adams = dict(zip(PARTS, map(Adam, (values, savings, plans), decays), strict=True))

        episode_days = setup.days.n_steps // STEPS_PER_DAY
        count = 2 * -(-settings["n_envs"] // (2 * episode_days))
        self.batch_steps = count * setup.days.n_steps
        self.fit = new_fit(setup, values, savings, episode_days)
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
        # It warms up, and then falls along a cosine.
        pace = min(0.1 + 50 * done, 1) * (0.51 + 0.49 * math.cos(math.pi * done))
        if len(self.fit.valued):
            self._fit_values(episodes.dispatcher, rng, pace * settings["learning_rate"])
        if episodes.twins:
            self._choices.append(episodes.twins.finish())
            self._fit_savings(rng, pace * settings["choice_rate"])
        for plan in plans if done > PLANS_FROM else ():
            self._fit_plans(episodes, plan, rng, pace * settings["plan_rate"] / len(plans))

    def _fit_values(self, dispatcher: Dispatcher, rng: np.random.Generator, rate: float) -> None:
        """Least squares, so that the values are means. An error counts relative to its value."""
        settings, adam, logs = self._settings, self._adams["values"], dispatcher.logs.stacked
        dispatcher.make_targets(settings["trace_decay"])
        targets = logs.targets / self.fit.valued["scale"][:, None].astype(np.float32)
        knots = self.fit.knots
        middles, ranges = (knots[:, 1:] + knots[:, :-1]) / 2, knots[:, -1:] - knots[:, :1]
        far = (logs.levels["level"][..., None] - middles) / (settings["near_share"] * ranges)
        weights = (logs.levels["is_valued"][..., None] / (1 + far**2)).astype(np.float32)
        kept = logs.features.copy(), targets, weights
        self._steps.append(tuple(each.reshape(self.batch_steps, *each.shape[2:]) for each in kept))
        if not adam.n_steps[0]:
            standardise(adam.networks, gathered(adam.networks, self._steps[0][0]))
        n_each = -(-settings["batch_size"] // len(self._steps))
        for _ in range(-(-self.batch_steps // settings["batch_size"])):
            picks = rng.integers(self.batch_steps, size=n_each)
            known, targets, weights = (
                np.concatenate([each[picks] for each in part])
                for part in zip(*self._steps, strict=True)
            )
            found = activations(adam.networks, gathered(adam.networks, known))
            errors = (stretched(found[-1]) - targets.swapaxes(0, 1)) / (1 + found[-1] ** 2 / 2)
            errors = errors.clip(-MOST_VALUE_ERROR, MOST_VALUE_ERROR) * weights.swapaxes(0, 1)
            adam.step(found, errors / len(known), rate)

    def _fit_savings(self, rng: np.random.Generator, rate: float) -> None:
        """The networks correct the forecast's saving, and mind close choices most."""
        turns, known, targets = map(np.concatenate, zip(*self._choices, strict=True))
        adam, networks = self._adams["savings"], self.fit.savings
        prior = features.feature_names(self._setup).index("choice.prior")
        by_unit = [np.flatnonzero(turns == turn) for turn in range(len(self.fit.units))]
        has_any = np.array([len(each) > 0 for each in by_unit])
        if not has_any.any():
            return
        if not adam.n_steps[0]:
            standardise(networks, gathered(networks, known))
        for _ in range(CHOICE_STEPS):
            picks = np.array(
                [rng.choice(each if len(each) else 1, CHOICES_AT_ONCE) for each in by_unit]
            )
            inputs = known[picks[..., None], networks.inputs[:, None]]
            found = activations(networks, inputs)
            saving = np.sinh(known[picks, prior]) + found[-1][..., 0]
            errors = (saving - targets[picks]) / (1 + np.abs(saving))
            errors = errors.clip(-MOST_SAVING_ERROR, MOST_SAVING_ERROR) * has_any[:, None]
            adam.step(found, errors[..., None] / CHOICES_AT_ONCE, rate)

    def _fit_plans(
        self, episodes: Episodes, plan: planner.DayPlan, rng: np.random.Generator, rate: float
    ) -> None:
        assert episodes.planner
        adam, prices = self._adams["plans"], episodes.dispatcher.logs.stacked.prices
        slopes = episodes.planner.slopes(plan, prices)
        for hours in np.array_split(rng.permutation(slopes.shape[1]), 2):
            found = activations(adam.networks, plan.inputs[:, hours])
            adam.step(found, slopes[:, hours] / np.float32(len(hours)), rate)

    def policy_tensors(self) -> dict[str, np.ndarray]:
        """What its weights file holds."""
        return as_tensors({part: adam.networks for part, adam in self._adams.items()})

    def tensors(self) -> dict[str, np.ndarray]:
        """The networks and their optimisers, as they are and not as copies."""
        return {
            f"{part}/{index}": np.asarray(array)
            for part, adam in self._adams.items()
            for index, array in enumerate((*adam.networks, *adam.moments, adam.n_steps))
        }

    def restore(self, tensors: Mapping[str, np.ndarray]) -> None:
        """Load what `tensors` gave. The remembered episodes start anew."""
        for name, array in self.tensors().items():
            if not name.endswith("/0"):  # where its inputs stand among today's features
                array[:] = tensors[name]
