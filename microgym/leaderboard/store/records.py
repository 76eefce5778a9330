"""What a results folder stores: each class is one kind of line in its journal."""

from collections.abc import Mapping
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, model_validator

from microgym.data.shipped import SHIPPED
from microgym.data.sites.names import site_named
from microgym.envs.assembly.days import n_days
from microgym.policies.catalogue import CAUSAL_BOUND

FORMAT = 1
MAIN = "main"  # the track with no stress
PAPER = "paper"  # the track under a scenario's stated error distributions
RULE = "rule"  # a named policy's hash is its name
SELF_CONSUMPTION = "self-consumption"
# Results that tables rest on, whether or not they have a row.
REFERENCES = (RULE, "oracle", SELF_CONSUMPTION)
OBJECT = "object-"  # starts the made-up hash of a policy in memory
PUBLISHED_HASH = "published:"  # starts the hash of a policy whose results came with microgym


def task_title(scenario: str, track: str) -> str:
    """A scenario and its track, as messages name them."""
    return scenario if track == MAIN else f"{scenario}, {track}"


def point_label(point: Mapping[str, float]) -> str:
    """What follows a scenario's name at one point of a sweep."""
    return f" [{', '.join(f'{key}={value:.12g}' for key, value in point.items())}]" * bool(point)


def is_limit(policy_hash: str) -> bool:
    """Whether its costs are the terms of the causal bound, which no episode stands behind."""
    return policy_hash.removeprefix(PUBLISHED_HASH) == CAUSAL_BOUND


class _Record(BaseModel):
    """One line of a journal."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Command(_Record):
    """One use of the runner. It is written as it starts, and again as it ends."""

    kind: Literal["command"] = "command"
    started: str
    command: str
    versions: dict[str, str]
    machine: str
    episodes: int = 0  # that it ran
    seconds: float | None = None


class Task(_Record):
    """A scenario on a track: the days and draws that all its policies meet."""

    kind: Literal["course"] = "course"
    scenario: str
    track: str
    split: str
    seed: int
    uncertainty: str
    error_scale: float
    scenario_hash: str
    data_hash: str
    software_hash: str
    environment_version: int
    rule_version: int
    currency: str
    shared_days: bool
    week_of: Annotated[dict[str, int], Field(min_length=1)]  # by each episode's first day
    shown_day: str  # whose dispatch is kept
    episode_days: Annotated[int, Field(ge=1)] | Literal["month"] = 1
    generated_forecasts: bool | None = None  # older folders do not say
    n_seeds: Annotated[int, Field(ge=1)] = 1  # draws of each day, from `seed` upwards
    is_namesake: bool = False  # a user's scenario with the name of a shipped or generated one
    point: dict[str, float] = {}  # in a sweep, its keys' values. They are in its `scenario` too

    @property
    def episodes(self) -> list[tuple[str, int]]:
        """The first day and the draw of each episode."""
        return [(day, draw) for day in self.week_of for draw in range(self.n_seeds)]

    @property
    def n_days(self) -> int:
        """The days that it covers, however often each is drawn."""
        return sum(n_days(day, self.episode_days) for day in self.week_of)

    @property
    def is_own_site(self) -> bool:
        """Whether it is a user's scenario, whose answer is also given in money a year."""
        return self.is_namesake or not (self.scenario in SHIPPED or site_named(self.scenario))

    @property
    def base_name(self) -> str:
        """That of its scenario, without any point of a sweep."""
        return self.scenario.removesuffix(point_label(self.point))

    @property
    def key(self) -> tuple[str, str]:
        """What identifies it in a store."""
        return self.scenario, self.track

    @property
    def title(self) -> str:
        """Its name in messages."""
        return task_title(self.scenario, self.track)


class Row(_Record):
    """A policy on a task."""

    kind: Literal["row"] = "row"
    scenario: str
    track: str
    policy: str
    hashes: Annotated[tuple[str, ...], Field(min_length=1)]  # one for each training run
    uses_solver: bool | None  # unknown for users' code
    source: str = ""  # "published", or the folder that it was taken from
    version: int = 1  # of a named policy
    caveat: str = ""  # why its score may mislead
    origins: tuple[str, ...] = ()  # of each run: its name or path, from which it can be replayed

    @property
    def key(self) -> tuple[str, str, str]:
        """What identifies it in a store."""
        return self.scenario, self.track, self.policy


class Result(_Record):
    """One episode. It has a cost or a failure."""

    kind: Literal["episode"] = "episode"
    scenario: str
    track: str
    hash: str
    day: str
    draw: Annotated[int, Field(ge=0)] = 0  # its seed, less the task's
    failure: str | None = None
    cost: float | None = None
    bound: float | None = None
    tolerance: float | None = None  # how far rounding may reach below the bound
    decision_ms: float | None = None
    seconds: float | None = None
    day_costs: list[float] = []  # if it has several days
    ledger: dict[str, float] = {}
    metrics: dict[str, float] = {}
    own_metrics: list[str] = []  # the names of those that the policy gave
    dispatch: dict[str, list[float]] = {}
    files: dict[str, str] = {}  # the hashes of those that a user's policy read

    @property
    def key(self) -> tuple[str, ...]:
        """What identifies it in a store."""
        return self.scenario, self.track, self.hash, self.day, str(self.draw)

    @model_validator(mode="after")
    def _has_one_outcome(self) -> "Result":
        if (self.cost is None) == (self.failure is None):
            raise ValueError("an episode has either a cost or a failure")
        return self


Record = Command | Task | Row | Result
