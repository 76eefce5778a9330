"""Fitted policy iteration over many sites, with one network for each kind of device."""

from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from microgym.data.clock import STEPS_PER_DAY
from microgym.envs.assembly.setup import Setup
from microgym.policies.fitted.dispatcher import mute_idle_networks, new_fit
from microgym.policies.fitted.fitting.episodes import Episodes, episodes_for
from microgym.policies.fitted.fitting.updates import (
    Learner,
    pace,
    step_savings,
    step_values,
    value_samples,
)
from microgym.policies.fitted.general.networks import KINDS, for_site, new_general
from microgym.policies.fitted.gradients import Adam
from microgym.policies.fitted.planner import no_plans
from microgym.policies.fitted.policy import as_tensors
from microgym.policies.fitted.step.hooks import valued_devices
from microgym.policies.fitted.step.networks import Networks
from microgym.policies.fitted.step.settings import CHOICE_BATCHES, CHOICES_AT_ONCE

Samples = tuple[np.ndarray, ...]
_CHOICE = "choice"


class ManySiteFitter(Learner):
    """Each batch plays a few episodes on each of a few sites."""

    def __init__(
        self,
        setups: Sequence[Setup],
        settings: Mapping[str, Any],
        rng: np.random.Generator,
        start: tuple[Networks, Networks] | None = None,
    ) -> None:
        self._setups, self._settings = setups, settings
        self._networks = values, savings = start or new_general(settings["width"], rng)
        self._adams = {
            kind: Adam(
                Networks._make(each[at : at + 1] for each in values), settings["weight_decay"]
            )
            for at, kind in enumerate(KINDS)
        }
        self._adams[_CHOICE] = Adam(savings, settings["choice_decay"])
        self._mean = Networks._make(each.copy() for each in values)
        self.batch_steps = settings["sites_at_once"] * settings["n_envs"] * STEPS_PER_DAY
        self._kept = {kind: deque[Samples](maxlen=settings["memory"]) for kind in KINDS}
        self._kept[_CHOICE] = deque(maxlen=CHOICE_BATCHES * settings["sites_at_once"])

    def policy_tensors(self) -> dict[str, np.ndarray]:
        """The networks of all kinds as one part, and the savings.

        The priors and the networks err in different ways, so a blend does better than either.
        """
        values = self._mean._replace(last=self._settings["trust"] * self._mean.last)
        return as_tensors({"values": values, "savings": self._networks[1]})

    def tensors(self) -> dict[str, np.ndarray]:
        """With the mean of the values' layers."""
        return super().tensors() | {f"mean/{at}": self._mean[at] for at in (3, 4, 5)}

    def improve(self, rng: np.random.Generator, number: int, n_batches: int) -> None:
        """On one core: the steps are so short that threads would mostly wait for each other."""
        settings, done, count = self._settings, number / n_batches, self._settings["sites_at_once"]
        # The sites are listed by family, so this takes them from all families alike.
        places = (rng.random(count) + np.arange(count)) / count * len(self._setups)
        batches = (self._episodes(self._setups[int(place)]) for place in places)
        found = [self._play(each, rng, settings["nudge"] * (1 - done)) for each in batches]
        n_new = defaultdict[str, int](int)
        for kind, samples in (pair for each in found for pair in each.items() if len(pair[1][0])):
            self._kept[kind].append(samples)
            n_new[kind] += 1
        for kind in KINDS:
            for _ in range(n_new[kind] * settings["site_updates"]):
                inputs, targets, weights = _drawn(self._kept[kind], settings["batch_size"], rng)
                rate = pace(done) * settings["learning_rate"]
                step_values(self._adams[kind], inputs, targets, weights, rate, True)
        # The last weights follow the few outages and peaks that they met last. Their mean does not.
        n_averaged = max(number + 1 - settings["averaged_from"] * n_batches, 1)
        for mean, layer in zip(self._mean[3:], self._networks[0][3:], strict=True):
            mean += (layer - mean) / n_averaged
        if n_new[_CHOICE]:
            choices = [tuple(map(np.concatenate, zip(*self._kept[_CHOICE], strict=True)))]
            for _ in range(settings["choice_updates"]):
                inputs, targets = _drawn(choices, 2 * CHOICES_AT_ONCE, rng)
                rate = pace(done) * settings["choice_rate"]
                step_savings(
                    self._adams[_CHOICE],
                    inputs,
                    inputs[..., -1],
                    targets,
                    1,
                    rate,
                    settings["most_saving_error"],
                )

    def _episodes(self, setup: Setup) -> Episodes:
        n_days = setup.days.n_steps // STEPS_PER_DAY
        fit = new_fit(setup, *for_site(*self._networks, setup), n_days, is_general=True)
        mute_idle_networks(fit)
        return Episodes(setup, fit, no_plans(setup), episodes_for(setup, self._settings["n_envs"]))

    def _play(
        self, episodes: Episodes, rng: np.random.Generator, nudge: float
    ) -> dict[str, Samples]:
        """As many samples of each kind as any other site gives, however many devices it has."""
        settings, dispatcher, found = self._settings, episodes.dispatcher, dict[str, Samples]()
        episodes.run(rng, nudge, settings["scattered_share"])
        fit, devices = dispatcher.fit, valued_devices(dispatcher.simulator.setup)
        if episodes.twins:
            turns, known, targets = episodes.twins.finish()
            found[_CHOICE] = np.take_along_axis(known, fit.savings.inputs[turns], 1), targets
        known, targets, weights = value_samples(dispatcher, settings)
        for kind in KINDS:
            if rows := [row for row, each in enumerate(devices) if each.kind == kind]:
                steps, places = np.nonzero(weights[:, rows, 0])
                chosen = rng.integers(
                    len(steps) or 1, size=settings["site_samples"] * bool(len(steps))
                )
                picks = (steps := steps[chosen]), np.take(rows, places[chosen])
                inputs = known[steps[:, None], fit.values.inputs[picks[1]]]
                found[kind] = inputs, targets[picks], weights[picks]
        return found


def _drawn(kept: Sequence[Samples], count: int, rng: np.random.Generator) -> Samples:
    """So many samples from up to 32 of these sets, with a first axis for one network."""
    sets = [kept[at] for at in rng.choice(len(kept), min(len(kept), 32), replace=False)]
    picks = [rng.integers(len(each[0]), size=-(-count // len(sets))) for each in sets]
    return tuple(
        np.concatenate([each[at] for each, at in zip(part, picks, strict=True)])[None]
        for part in zip(*sets, strict=True)
    )
