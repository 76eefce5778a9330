"""Turn stored episodes into scores, ranks and differences between policies."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, compress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from microgym.data.arrays import Floats
from microgym.data.clock import MONTH
from microgym.envs.assembly.days import n_days
from microgym.envs.kernel.tables import LEDGER
from microgym.leaderboard.report.intervals import cvar, half_width
from microgym.leaderboard.report.measures import measures_of
from microgym.leaderboard.store.records import RULE, SELF_CONSUMPTION, Result, Row, Task, is_limit
from microgym.leaderboard.store.results import ResultStore
from microgym.policies.catalogue import ORACLE

COMPLETE, INCOMPLETE, FAILED = "complete", "incomplete", "failed"
# fmt: off
_COLUMNS = [
    "scenario", "policy", "score", "score_low", "score_high", "cost", "track", "rank", "status",
    "above_bound", "cvar_above_bound", "bound", "currency", "unserved_kwh", "fallbacks",
    "decision_ms", "seconds", "days", "days_asked", "weeks", "runs", "submits_plans", "uses_solver",
    "below_bound", "split", "shared_days", "rule_version", "source", "reason", "episode_days",
    "generated_forecasts", "seeds", "own_site",
]
_PAIR_COLUMNS = [
    "scenario", "track", "policy", "rival", "points", "points_low", "points_high", "saving",
    "saving_low", "saving_high", "currency", "days_won", "days",
]
# fmt: on
YEARLY = ["cost_per_year", "saving_per_year", "saving_per_year_low", "saving_per_year_high"]
YEARLY += ["saving_over", "peak_is_prorated"]
# Before the name of a policy's own metric, in the columns of its mean and of that one's interval.
METRIC, METRIC_LOW, METRIC_HIGH = "metric.", "metric_low.", "metric_high."
_FAILURES = ("unserved", "shortfall", "network")  # the ledger's items for a site that is not served
_FAILING_SHARE = 0.05  # of the rule's turnover
_YEAR_DAYS = 365


@dataclass(frozen=True)
class _Complete:
    """A row that has all its episodes."""

    row: Row
    results: list[Result]
    costs: Floats  # (training runs, episodes) a day
    day_costs: Floats  # (episodes, days) the mean over training runs; NaN if they are not stored

    def mean(self, name: str) -> float:
        """The mean of one field of its results."""
        return float(np.mean([getattr(each, name) for each in self.results]))

    def total(self, metric: str) -> float:
        """The sum of one metric over its results."""
        return math.fsum(each.metrics.get(metric, 0.0) for each in self.results)


class Standings:
    """One task. Only rows with every day and run, and with the rule and the bound, are scored."""

    def __init__(self, store: ResultStore, task: Task) -> None:
        self._store, self.task, self._episodes = store, task, task.episodes
        self._length = length = task.n_days / len(task.week_of)  # months differ, so their mean
        longest = max(n_days(day, task.episode_days) for day in task.week_of)
        weeks = np.array([task.week_of[day] for day, _ in self._episodes])
        self._in_week = (weeks[:, None] == np.unique(weeks)).astype(float)  # (episodes, weeks)
        rule, oracle = self._finished((RULE,)), self._finished((ORACLE,))
        self._has_scale = len(rule) == len(oracle) == len(self._episodes)
        self._rule = np.array([each.cost for each in rule], float) / length
        self._bound = np.array([each.bound for each in oracle], float) / length
        self._tolerance = np.array([each.tolerance for each in oracle], float) / length
        self._complete: dict[str, _Complete] = {}
        for row in store.rows_of(task):
            results = self._finished(row.hashes)
            if self._has_scale and len(results) == len(row.hashes) * len(self._episodes):
                costs = np.array([each.cost for each in results]).reshape(len(row.hashes), -1)
                days = [each.day_costs or [math.nan] * longest for each in results]
                days = [each + [0.0] * (longest - len(each)) for each in days]
                by_day = np.reshape(days if longest > 1 else costs, (*costs.shape, longest))
                self._complete[row.policy] = _Complete(
                    row, results, costs / length, by_day.mean(axis=0)
                )

    def _stored(self, hashes: tuple[str, ...]) -> list[Result]:
        found = (self._store.result(self.task, one, *e) for one in hashes for e in self._episodes)
        return [result for result in found if result]

    def _finished(self, hashes: tuple[str, ...]) -> list[Result]:
        return [result for result in self._stored(hashes) if not result.failure]

    def table(self) -> list[dict[str, Any]]:
        """A row for each policy: the best first, then the oracle, then the incomplete."""
        task, rows = self.task, []
        for row in self._store.rows_of(task):
            complete = self._complete.get(row.policy)
            facts = {
                **row.model_dump(include={"scenario", "track", "policy", "uses_solver", "source"}),
                **task.model_dump(include={"currency", "split", "shared_days", "rule_version"}),
                "generated_forecasts": task.generated_forecasts,
                "own_site": task.is_own_site,
                "days_asked": task.n_days,
                "seeds": task.n_seeds,
                "episode_days": task.episode_days,
                "weeks": self._in_week.shape[1],
                "runs": len(row.hashes),
                **{f"sweep.{key}": value for key, value in task.point.items()},
            }
            rows.append(facts | (self._figures(complete) if complete else self._excuse(row)))
        return sorted(rows, key=lambda row: (row["status"] != COMPLETE, row["rank"] or math.inf))

    def _points(self, costs: Floats, rivals: Floats) -> tuple[float, float]:
        """The lead in score, and half of its interval."""
        room = self._rule - self._bound
        if room.mean() <= self._tolerance.mean():
            return math.nan, math.nan  # the rule is already perfect, so there is no scale
        margin = half_width(rivals @ self._in_week, costs @ self._in_week, room @ self._in_week)
        return 100 * (rivals.mean(axis=0) - costs.mean(axis=0)).mean() / room.mean(), 100 * margin

    def _figures(self, complete: _Complete) -> dict[str, Any]:
        costs, rounding = complete.costs, self._tolerance.mean()
        score, margin = self._points(costs, self._rule[None])
        rivals = [each.costs.mean() for each in self._complete.values() if _is_ranked(each.row)]
        n_better = sum(cost < costs.mean() - rounding for cost in rivals)
        is_below = (costs < self._bound - self._tolerance).any(axis=0)
        below = dict.fromkeys(day for day, _ in compress(self._episodes, is_below))
        means = {
            "status": COMPLETE,
            "rank": 1 + n_better if _is_ranked(complete.row) else None,
            "score": score,
            "score_low": score - margin,
            "score_high": score + margin,
            "cost": costs.mean(),
            "above_bound": (costs - self._bound).mean(),
            "bound": self._bound.mean(),
            "seconds": complete.mean("seconds") / self._length,
            "days": self.task.n_days,
        }
        if is_limit(complete.row.hashes[0]):  # of which only the mean says anything
            reason = "" if score < 100 else "it is no tighter than perfect foresight here"
            return means | {"below_bound": False, "reason": reason}
        return means | {
            "cvar_above_bound": cvar(costs - self._bound),
            "unserved_kwh": complete.total("unserved_kwh") / (costs.size * self._length),
            "fallbacks": int(complete.total("fallbacks")),
            "decision_ms": complete.mean("decision_ms"),
            "submits_plans": bool(complete.total("plans")),
            "below_bound": bool(len(below)),
            "reason": f"below the bound on {', '.join(below)}"
            if len(below)
            else complete.row.caveat,
            **(self._yearly(complete.results) if self.task.is_own_site else {}),
            **dict(self._own_metrics(complete)),
            **{
                column: each.of(complete.results, self._length)
                for column, each in measures_of(*self.task.key).items()
            },
        }

    def _own_metrics(self, complete: _Complete) -> Iterator[tuple[str, float]]:
        """The means of the policy's `metrics()`, over the episodes that have each."""
        for name in dict.fromkeys(name for each in complete.results for name in each.own_metrics):
            found = [each.metrics.get(name, math.nan) for each in complete.results]
            values = np.reshape(found, complete.costs.shape)
            if (is_given := ~np.isnan(values)).any():
                sums, counts = np.nan_to_num(values) @ self._in_week, is_given @ self._in_week
                mean = sums.sum() / counts.sum()
                margin = half_width(sums, np.zeros_like(sums[:1]), counts.mean(axis=0))
                margin *= bool(np.nanstd(values))  # of a constant, it is only rounding
                ends = {METRIC: mean, METRIC_LOW: mean - margin, METRIC_HIGH: mean + margin}
                yield from ((prefix + name, value) for prefix, value in ends.items())

    def lead(self, own: Floats, rival: Floats) -> tuple[float, float]:
        """The mean of `own` less `rival`, each (training runs, episodes), and half its interval."""
        weeks = self._in_week
        return own.mean() - rival.mean(), half_width(own @ weeks, rival @ weeks, weeks.sum(axis=0))

    @property
    def complete_policies(self) -> list[str]:
        """The labels of the rows that have all their episodes."""
        return list(self._complete)

    def results_of(self, policy: str) -> list[Result]:
        """Those of a complete row, one training run after another. Any other has none."""
        return self._complete[policy].results if policy in self._complete else []

    def by_day(self, totals: ArrayLike) -> Floats:
        """(training runs, episodes) a day, from a total for each of a row's results."""
        by_run: Floats = np.reshape(totals, (-1, len(self._episodes))) / self._length
        return by_run

    def lasting_costs(self, results: list[Result]) -> Floats:
        """(training runs, episodes) a day. Over a year, charging cannot be put off for good."""
        costs = [(each.cost or 0.0) + each.metrics.get("carried_cost", 0.0) for each in results]
        return self.by_day(costs)

    def _plain_policy(self) -> str:
        """Self-consumption, unless it lacks episodes or fails the site far more than the rule."""
        plain, rule = self._finished((SELF_CONSUMPTION,)), self._finished((RULE,))
        plain_cost, rule_cost = (
            math.fsum(each.ledger.get(item, 0.0) for each in results for item in _FAILURES)
            for results in (plain, rule)
        )
        turnover = math.fsum(abs(cost) for each in rule for cost in each.ledger.values())
        can_run = plain_cost - rule_cost <= _FAILING_SHARE * turnover
        return SELF_CONSUMPTION if can_run and len(plain) == len(rule) else RULE

    def _yearly(self, results: list[Result]) -> dict[str, float | str]:
        """A year of these days: its cost, and its saving over a plain policy."""
        name = self._plain_policy()
        costs, rival = self.lasting_costs(results), self.lasting_costs(self._finished((name,)))
        saving, margin = self.lead(rival, costs)
        figures = _YEAR_DAYS * np.array([costs.mean(), saving, saving - margin, saving + margin])
        pays_peaks = any(each.ledger.get("peak") for each in results)
        is_prorated = pays_peaks and self.task.episode_days != MONTH
        return dict(zip(YEARLY, [*figures, name, is_prorated], strict=True))

    def _excuse(self, row: Row) -> dict[str, Any]:
        """No figure is given: the days that were finished may be the easy ones."""
        n_episodes = min(len(self._finished((each,))) for each in row.hashes)
        n_days, n_asked = round(self._length * (n_episodes // self.task.n_seeds)), self.task.n_days
        status, reason = INCOMPLETE, f"{n_days} of {n_asked} days were run"
        if failed := [each for each in self._stored(row.hashes) if each.failure]:
            status, reason = FAILED, f"{failed[0].day}: {failed[0].failure}"
        elif failed := [each for each in self._stored((RULE, ORACLE)) if each.failure]:
            reason = f"{failed[0].hash}, which sets the scale, failed: {failed[0].failure}"
        elif n_days == n_asked:
            reason = "the rule or the bound is missing on some days"
        return {
            "status": status,
            "rank": None,
            "days": n_days,
            "below_bound": False,
            "reason": reason,
        }

    def weekly_scores(self) -> dict[str, Floats]:
        """Each ranked row's scores (training runs, weeks), on the scale of the whole task.

        A week's own scale would blow up where the rule happens to be near the bound.
        """
        if (
            not self._complete
            or (room := (self._rule - self._bound).mean()) <= self._tolerance.mean()
        ):
            return {}
        week_means = self._in_week / self._in_week.sum(axis=0)
        return {
            policy: 100 * (self._rule - each.costs) @ week_means / room
            for policy, each in self._complete.items()
            if _is_ranked(each.row)
        }

    def pairs(self) -> Iterator[dict[str, Any]]:
        """Each policy's lead over each other, in score and in money a day."""
        for pair in combinations(self._complete.values(), 2):
            margin = self.lead(pair[0].costs, pair[1].costs)[1]
            lead, lead_margin = self._points(pair[0].costs, pair[1].costs)
            for (own, rival), points in ((pair, lead), (pair[::-1], -lead)):
                savings = rival.costs.mean(axis=0) - own.costs.mean(axis=0)
                yield {
                    **own.row.model_dump(include={"scenario", "track", "policy"}),
                    "rival": rival.row.policy,
                    "points": points,
                    "points_low": points - lead_margin,
                    "points_high": points + lead_margin,
                    "saving": savings.mean(),
                    "saving_low": savings.mean() - margin,
                    "saving_high": savings.mean() + margin,
                    "currency": self.task.currency,
                    "days_won": self._days_won(own, rival),
                    "days": self.task.n_days,
                }

    def _days_won(self, own: _Complete, rival: _Complete) -> int | None:
        """On the mean over draws. None if long episodes were stored without their days' costs."""
        if is_limit(own.row.hashes[0]) or is_limit(rival.row.hashes[0]):
            return None
        leads = rival.day_costs - own.day_costs - self._tolerance[:, None]
        by_day = leads.reshape(-1, self.task.n_seeds, leads.shape[1]).sum(axis=1)
        return None if np.isnan(by_day).any() else int((by_day > 0).sum())

    def episodes(self) -> Iterator[dict[str, Any]]:
        """A row for each stored episode, beside the rule and the bound of its day."""
        task = self.task
        for row in self._store.rows_of(task):
            for result in self._stored(row.hashes):
                rule, oracle = (
                    self._store.result(task, end, result.day, result.draw) for end in (RULE, ORACLE)
                )
                fields = {
                    "scenario": task.scenario,
                    "policy": row.policy,
                    "day": result.day,
                    "seed": task.seed + result.draw,
                    "cost": result.cost,
                    "bound": oracle and oracle.bound,
                    "rule": rule and rule.cost,
                    "track": task.track,
                    "week": task.week_of[result.day],
                    "run": row.hashes.index(result.hash),
                    "status": FAILED if result.failure else COMPLETE,
                    "reason": result.failure or "",
                    "decision_ms": result.decision_ms,
                    "seconds": result.seconds,
                }
                unspent = None if result.failure else 0.0
                fields |= {f"cost.{item}": result.ledger.get(item, unspent) for item in LEDGER}
                yield fields | {
                    f"metric.{name}" if name in fields else name: value
                    for name, value in result.metrics.items()
                }

    def ledger(self, policy: str | None) -> dict[str, float]:
        """The mean cost a day by item, of a whole row or else of the rule."""
        results = self._finished((RULE,)) if policy is None else self._complete[policy].results
        return {
            item: math.fsum(each.ledger.get(item, 0.0) / len(results) for each in results)
            / self._length
            for item in LEDGER
        }


def _is_ranked(row: Row) -> bool:
    return ORACLE not in row.hashes and not is_limit(row.hashes[0])


def standings(store: ResultStore) -> list[Standings]:
    """The standings of each task that has a policy."""
    return [Standings(store, task) for task in store.tasks.values() if store.rows_of(task)]


def score_table(tasks: list[Standings]) -> pd.DataFrame:
    """A row for each task and policy."""
    measures = {column: None for each in tasks for column in measures_of(*each.task.key)}
    rows = [row for each in tasks for row in each.table()]
    yearly = YEARLY * any(each.task.is_own_site for each in tasks)
    further = {e: None for row in rows for e in row if e.startswith(("metric", "sweep."))}
    table = pd.DataFrame(rows, columns=[*_COLUMNS, *yearly, *measures, *further])
    kinds = {"rank": "Int64", "fallbacks": "Int64", "submits_plans": "boolean"}
    return table.astype(kinds | {"uses_solver": "boolean", "generated_forecasts": "boolean"})


def pair_table(tasks: list[Standings]) -> pd.DataFrame:
    """A row for each task and ordered pair of policies."""
    pairs = [pair for each in tasks for pair in each.pairs()]
    return pd.DataFrame(pairs, columns=_PAIR_COLUMNS).astype({"days_won": "Int64"})


def episode_table(tasks: list[Standings]) -> pd.DataFrame:
    """A row for each episode."""
    rows = [episode for each in tasks for episode in each.episodes()]
    return pd.DataFrame(
        rows, columns=None if rows else ["scenario", "policy", "day", "seed", "cost"]
    )
