"""Why one policy of a leaderboard costs more than another."""

import os
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from microgym.data.arrays import Floats
from microgym.data.errors import InputError, check_choice, check_count
from microgym.data.scenario_file import ScenarioLike, load_scenario
from microgym.envs.env import MicrogridEnv
from microgym.envs.kernel.tables import LEDGER
from microgym.envs.record.episode import Episode
from microgym.leaderboard.report import figures
from microgym.leaderboard.report.scores import Standings
from microgym.leaderboard.run.beside import Beside
from microgym.leaderboard.run.env_config import EnvConfig
from microgym.leaderboard.run.planning import with_weights_of
from microgym.leaderboard.run.policies import spec_of
from microgym.leaderboard.run.trials import seeded_rollout
from microgym.leaderboard.store.folders import results_folder
from microgym.leaderboard.store.records import MAIN, OBJECT, PUBLISHED_HASH, Task, is_limit
from microgym.leaderboard.store.results import ResultStore, difference
from microgym.policies.agent import fresh_copy
from microgym.policies.catalogue import name_in
from microgym.policies.progress import OnProgress

_ROUNDING = 1e-6  # of an episode's turnover


@dataclass(frozen=True)
class Comparison:
    """What `compare` returns. A `difference` is the first policy's cost less the second's.

    Attributes:
        title: The two policies and their scenario, in words.
        currency: That of all costs.
        by_item: Each ledger item's `first` and `second` cost a day, and their `difference` with
            its paired 95% interval from `low` to `high`. The last row is their total.
        by_hour: The same for each hour of the day, by the local clock.
        by_episode: Each episode's costs, and their difference.
        days: Both policies' episodes where they differ most, the largest difference first.
    """

    title: str
    currency: str
    by_item: pd.DataFrame
    by_hour: pd.DataFrame
    by_episode: pd.DataFrame
    days: list[tuple[Episode, Episode]] = field(repr=False)


def compare(
    folder: str | os.PathLike[str],
    first: str,
    second: str,
    out: str | os.PathLike[str] | None = None,
    *,
    scenario: ScenarioLike | None = None,
    track: str = MAIN,
    at: Mapping[str, float] | None = None,
    policies: dict[str, Any] | None = None,
    n_shown: int = 3,
    format: str = "pdf",
    force: bool = False,
    on_progress: OnProgress | None = None,
) -> Comparison:
    """Replay two policies of a leaderboard on its days and draws, and show where they differ.

    Costs by item and by episode are the stored ones, so they add up to the leaderboard's. The
    hours and the days come from the replay, and it warns if that has other costs.

    Args:
        folder: That of a leaderboard, or "published".
        first: The label of a row.
        second: That of another.
        out: A folder for the figures, each with a CSV file of its numbers.
        scenario: Needed if the leaderboard has several, or if it is a file of your own.
        track: As for `evaluate`.
        at: In a sweep, the value of each of its keys.
        policies: By label, any policy that the folder cannot load: one that was a Python object,
            or that has moved. A list holds training runs.
        n_shown: How many episodes to show side by side.
        format: "pdf" or "svg".
        force: Replace figures in `out`. The old ones are kept under replaced/.
        on_progress: As for `evaluate`.

    Returns:
        The differences by item, hour and episode, and the episodes that differ most.

    Raises:
        InputError: If a row is missing or incomplete, a policy cannot be loaded, or the scenario
            has changed.

    Example:
        >>> found = microgym.compare("published", "idle", "merit-order", scenario="islanded")
        >>> found.by_item.set_index("item")["difference"].drop("total").idxmax()
        'unserved'
    """
    check_choice("format", format, figures.FORMATS)
    check_count("n_shown", n_shown)
    store, labels = Beside(folder).store, (first, second)
    task, base = _task_of(store, labels, scenario, track, dict(at or {}))
    replay = _Replay(store, task, base, policies or {}, on_progress or (lambda *_: None))
    if out is None:
        return replay.compare(labels, n_shown)
    names = ["by_item", "by_hour", "by_episode", *(f"day_{place + 1}" for place in range(n_shown))]
    files = [f"{name}.{ending}" for name in names for ending in (format, "csv")]
    with results_folder(Path(out).expanduser(), "", files, force) as made:
        found = replay.compare(labels, n_shown)
        for name, drawn in zip(names, _figures(found), strict=False):
            figures.save(made, name, *drawn, [format])
    return found


def _task_of(
    store: ResultStore,
    labels: tuple[str, str],
    scenario: ScenarioLike | None,
    track: str,
    point: dict[str, float],
) -> tuple[Task, EnvConfig]:
    """The task that is meant, and its settings before any point of a sweep."""
    known = dict.fromkeys(key[2] for key in store.rows)
    for label in (label for label in labels if label not in known):
        rows = ", ".join(known)
        raise InputError(
            f"no row is called {label!r}; add it to the leaderboard, or choose from {rows}"
        )
    own = None if scenario is None else load_scenario(scenario)
    tasks = [
        e for e in store.tasks.values() if all((*e.key, each) in store.rows for each in labels)
    ]
    fitting = [e for e in tasks if (e.track, e.point) == (track, point)]
    if len(fitting := [e for e in fitting if not own or e.base_name == own.name]) != 1:
        found = "; ".join(task.title for task in tasks) or "none"
        raise InputError(
            "choose one table that has both rows, by --scenario, --track, and in a sweep --at "
            f"KEY=VALUE for each key; the folder has {found}"
        )
    task = fitting[0]
    try:
        own = own or load_scenario(task.base_name)
    except InputError:
        raise InputError(f"give the file of {task.base_name!r} as --scenario") from None
    keywords = task.split, task.uncertainty, task.error_scale, task.seed, task.episode_days
    return task, EnvConfig(own, track, *keywords)


class _Replay:
    """One task's stored results, and an environment in which to play them again."""

    def __init__(
        self,
        store: ResultStore,
        task: Task,
        base: EnvConfig,
        given: dict[str, Any],
        show: OnProgress,
    ) -> None:
        self._store, self._task, self._base = store, task, base
        self._given, self._show = given, show
        config, self._standings = base.at(tuple(task.point.items())), Standings(store, task)
        self._env: MicrogridEnv = config.build()
        today = config.task(self._env, list(task.week_of))
        if what := difference(task, today.model_copy(update={"software_hash": task.software_hash})):
            raise InputError(
                f"the results on {task.title} are from another {what}; give the scenario's file as "
                "it was, or run the leaderboard again"
            )

    def compare(self, labels: tuple[str, str], n_shown: int) -> Comparison:
        """The first's costs against the second's."""
        task, runs = self._task, [self._runs(label) for label in labels]
        stored = [self._standings.results_of(label) for label in labels]
        items = [
            np.array([[e.ledger.get(item, 0.0) for item in LEDGER] + [e.cost or 0.0] for e in own])
            for own in stored
        ]
        by_item = self._differences("item", [*LEDGER, "total"], *items)
        by_item = by_item[by_item[["first", "second"]].any(axis=1) | (by_item["item"] == "total")]
        hours = [self._hour_costs(*each) for each in zip(labels, runs, strict=True)]
        by_episode = pd.DataFrame(
            [(day, task.seed + draw) for day, draw in task.episodes], columns=["day", "seed"]
        )
        for name, own in zip(("first", "second"), items, strict=True):
            by_episode[name] = own[:, -1].reshape(-1, len(by_episode)).mean(axis=0)
        by_episode["difference"] = by_episode["first"] - by_episode["second"]
        shown = by_episode.loc[by_episode["difference"].abs().nlargest(n_shown).index]
        days: list[Any] = [
            tuple(
                self._play(label, own[0], day, seed)
                for label, own in zip(labels, runs, strict=True)
            )
            for day, seed in zip(shown["day"], shown["seed"].tolist(), strict=True)
        ]
        title = f"{labels[0]} less {labels[1]}, on {task.title}"
        by_hour = self._differences("hour", list(range(24)), *hours)
        return Comparison(
            title, task.currency, by_item.reset_index(drop=True), by_hour, by_episode, days
        )

    def _runs(self, label: str) -> list[Any]:
        """The policy of each of a row's training runs."""
        row = self._store.rows[*self._task.key, label]
        if is_limit(row.hashes[0]) or not self._standings.results_of(label):
            raise InputError(f"{label!r} has no episodes for all days of {self._task.title}")
        names = [each.removeprefix(PUBLISHED_HASH) for each in row.hashes]
        origins = zip(row.origins or [""] * len(names), names, strict=True)
        sources = [origin or name * bool(name_in(name)) for origin, name in origins]
        cure = f"give it as {label}=POLICY, or in Python as policies={{{label!r}: policy}}"
        if (given := self._given.get(label)) is not None:
            sources = list(given) if isinstance(given, list | tuple) else [given]
        elif not all(sources):
            cause = "was a Python object" if names[0].startswith(OBJECT) else "has no stored path"
            raise InputError(f"{label!r} {cause}; {cure}")
        if len(sources) != len(names):
            raise InputError(f"{label!r} has {len(names)} training runs; give a list of them all")
        try:
            specs = [spec_of(each, label) for each in sources]
        except InputError as error:
            raise InputError(f"cannot load {label!r}: {error}. If it has moved, {cure}") from None
        return [(with_weights_of(self._base, e) if self._task.point else e).policy for e in specs]

    def _play(self, label: str, policy: Any, day: str, seed: int) -> Episode:
        own = fresh_copy(policy) or policy  # as on the leaderboard
        return replace(seeded_rollout(self._env, own, day, seed)[0], policy=label)

    def _hour_costs(self, label: str, runs: list[Any]) -> Floats:
        """(results, 24)."""
        results, costs, misses = self._standings.results_of(label), [], []
        for at, result in enumerate(results):
            policy = runs[at // len(self._task.episodes)]
            episode = self._play(label, policy, result.day, self._task.seed + result.draw)
            by_step = episode.steps[[f"cost.{item}" for item in LEDGER]].sum(axis=1)
            costs.append(np.bincount(episode.steps["time"].dt.hour, by_step, 24))
            if abs(miss := episode.cost - (result.cost or 0.0)) > _ROUNDING * by_step.abs().sum():
                misses.append(abs(miss))
            self._show(label, at + 1, len(results))
        if misses:
            warnings.warn(
                f"{label!r} has changed since the leaderboard ran, or this processor rounds "
                f"differently: {len(misses)} of its {len(results)} episodes now differ, by up to "
                f"{max(misses):.3g} {self._task.currency}. The hours and the days show it as "
                "it is now",
                stacklevel=4,
            )
        return np.array(costs)

    def _differences(
        self, key: str, names: list[Any], first: Floats, second: Floats
    ) -> pd.DataFrame:
        """From (results, names) of each policy."""
        rows = []
        for name, *columns in zip(names, first.T, second.T, strict=True):
            own, rival = map(self._standings.by_day, columns)
            lead, margin = self._standings.lead(own, rival)
            rows.append([name, own.mean(), rival.mean(), lead, lead - margin, lead + margin])
        return pd.DataFrame(rows, columns=[key, "first", "second", "difference", "low", "high"])


def _figures(found: Comparison) -> Iterator[tuple[pd.DataFrame, Any]]:
    """Each one's numbers, and the figure."""
    for table in (found.by_item, found.by_hour, found.by_episode):
        unit = found.currency + " a day" * (table is not found.by_episode)
        yield table, figures.differences(table, found.title, unit)
    for pair in found.days:
        steps = [
            each.steps.join(each.marginal_values.add_suffix(".marginal_value")).assign(
                policy=each.policy
            )
            for each in pair
        ]
        planned = [
            plan.reset_index().assign(policy=each.policy, planned_at=step)
            for each in pair
            for step, plan in each.planned.items()
        ]
        yield pd.concat([*steps, *planned], ignore_index=True), figures.side_by_side(pair)
