"""Picklable settings from which a worker builds an environment."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Self

import numpy as np

from microgym.baselines.rule import policy as rule
from microgym.data.clock import EpisodeLength
from microgym.data.errors import check_choice
from microgym.data.scenario_file import generate_site, load_scenario
from microgym.data.shipped import SHIPPED
from microgym.data.sites.names import site_named
from microgym.data.system.schema import Scenario
from microgym.data.uncertainty.stress import STRESSES
from microgym.envs.base import simulator_of
from microgym.envs.env import MicrogridEnv
from microgym.leaderboard.run.sweep import ERROR_SCALE, Point, at_point
from microgym.leaderboard.store.records import MAIN, PAPER, Task, point_label
from microgym.leaderboard.store.software import short_hash, software_hash
from microgym.policies.weights import digest_of, environment_of

_ALL_STRESSES = "stress"


def expand_tracks(names: Iterable[str]) -> list[str]:
    """The tracks that these names stand for, each once."""
    tracks: list[str] = []
    for name in names:
        check_choice("track", name, (MAIN, PAPER, *STRESSES, _ALL_STRESSES))
        tracks += STRESSES if name == _ALL_STRESSES else [name]
    return list(dict.fromkeys(tracks))


def spread_days(dates: Sequence[str], n_days: int | None) -> list[str]:
    """A day from each of `n_days` equal parts, so that a few span the year and the weekdays.

    It is the one nearest the part's middle, of those whose weekday has been taken least.
    """
    n_days, chosen = min(n_days or len(dates), len(dates)), []
    weekdays, n_taken = [date.fromisoformat(day).weekday() for day in dates], Counter[int]()
    for part in range(n_days):
        first, middle, end = ((2 * part + half) * len(dates) // (2 * n_days) for half in range(3))
        at = min((n_taken[weekdays[at]], abs(at - middle), at) for at in range(first, end))[-1]
        n_taken[weekdays[at]] += 1
        chosen.append(dates[at])
    return chosen


@dataclass(frozen=True)
class EnvConfig:
    """A scenario with the keywords and the seed that it is evaluated under."""

    scenario: Scenario
    track: str
    split: str
    uncertainty: str
    error_scale: float
    seed: int
    episode_days: EpisodeLength = 1
    point: Point = ()  # of a sweep, at which `scenario` and `error_scale` stand

    def at(self, point: Point) -> Self:
        """At one point of a sweep."""
        error_scale = dict(point).get(ERROR_SCALE, self.error_scale)
        scenario = at_point(self.scenario, point)
        return replace(self, scenario=scenario, error_scale=error_scale, point=point)

    @property
    def _uncertainty(self) -> str:
        return "paper" if self.track == PAPER else self.uncertainty

    def build(self) -> MicrogridEnv:
        """Make the environment."""
        return MicrogridEnv(
            self.scenario,
            split=self.split,
            episode_days=self.episode_days,
            uncertainty=self._uncertainty,
            error_scale=self.error_scale,
            stress=self.track if self.track in STRESSES else None,
        )

    def needs_no_data_for(self, task: Task) -> bool:
        """Whether its keys alone show that it is this task, as a download's checksum is pinned."""
        if self.scenario.files or not any(each.download for each in self.scenario.series.values()):
            return False
        own = self.split, self.seed, self._uncertainty, self.error_scale, self.episode_days
        known = task.split, task.seed, task.uncertainty, task.error_scale, task.episode_days
        return own == known and digest_of(self.scenario) == task.scenario_hash

    def task(self, env: MicrogridEnv, days: Sequence[str]) -> Task:
        """The record of what is evaluated: these days, and hashes of scenario, data and code."""
        known = environment_of(simulator_of(env).setup)
        # In single precision, so that the last digits of another machine's arithmetic do not count.
        values = (
            np.frombuffer(simulator_of(env).setup.uncertainty.data_bytes()).astype(np.float32) + 0.0
        )
        first = date.fromisoformat(simulator_of(env).setup.days.data_dates[0])
        name, digest = self.scenario.name, known["scenario_digest"]
        site = site_named(name)
        named = generate_site(*site) if site else load_scenario(name) if name in SHIPPED else None
        return Task(
            scenario=name + point_label(dict(self.point)),
            point=dict(self.point),
            track=self.track,
            split=self.split,
            seed=int(self.seed),
            uncertainty=self._uncertainty,
            error_scale=float(self.error_scale),
            scenario_hash=digest,
            is_namesake=bool(named and digest != digest_of(named)),
            data_hash=short_hash(str(first), np.nan_to_num(values, nan=np.inf).tobytes()),
            software_hash=software_hash(),
            environment_version=known["environment_version"],
            rule_version=rule.VERSION,
            currency=self.scenario.currency,
            shared_days=env.splits_share_days,
            week_of={day: (date.fromisoformat(day) - first).days // 7 for day in days},
            shown_day=days[len(days) // 2],
            episode_days=self.episode_days,
            generated_forecasts=simulator_of(env).setup.uncertainty.generates_forecasts,
        )
