"""The leaderboard as one HTML file, which loads nothing from elsewhere."""

import math
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from microgym.leaderboard.report import tables
from microgym.leaderboard.report.measures import measures_of
from microgym.leaderboard.report.overall import Overall
from microgym.leaderboard.report.scores import COMPLETE, Standings
from microgym.leaderboard.store.records import is_limit
from microgym.leaderboard.store.results import ResultStore
from microgym.policies.catalogue import family_of

_N_BARS = 10
_SORTED_BY = {
    "rank": "rank",
    "score": "score",
    "cost": "cost",
    "cost a year": "cost_per_year",
    "saving a year": "saving_per_year",
    "above bound": "above_bound",
    "CVaR": "cvar_above_bound",
    "unserved kWh": "unserved_kwh",
    "fallbacks": "fallbacks",
    "ms a decision": "decision_ms",
    "runs": "runs",
}


def render(
    store: ResultStore,
    tasks: list[Standings],
    scores: pd.DataFrame,
    pairs: pd.DataFrame,
    overall: Overall,
) -> str:
    """The page's HTML, with its data, scripts and styles inside."""
    templates = Environment(
        loader=PackageLoader("microgym.leaderboard.report", "web"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    has_copies = (scores["source"] != "").any()

    def is_new(row: Any) -> bool:
        return bool(has_copies and not row.source)

    sections, charts = [], []
    for standing, own in zip(tasks, tables.by_task(scores), strict=True):
        rows = list(own.itertuples())
        sections.append({"caption": tables.caption(own), "rows": rows, "course": standing.task})
        charts.append(_chart_data(store, standing, rows, pairs))
    new_names = {row.policy for row in filter(is_new, scores.itertuples())}
    return templates.get_template("index.html").render(
        bars=_bars(overall, new_names),
        matrices=list(tables.matrices(scores)),
        rankings=list(tables.rankings(scores, overall)),
        family_of=family_of,
        money_behind=tables.money_behind,
        new_names=new_names,
        sections=sections,
        place_of={standing.task.key: at for at, standing in enumerate(tasks)},
        charts=charts,
        commands=list(store.commands.values()),
        legend=tables.legend(scores),
        track_title=tables.track_title,
        cells=tables.cells,
        sort_value=_sort_value,
        shade=_shade,
        is_new=is_new,
    )


def _bars(overall: Overall, new_names: set[str]) -> list[tuple[Any, ...]]:
    """The leaders and any new policy: its score in words, and from 0 to 100 with its interval."""
    return [
        (
            row.policy,
            tables.points(row.score),
            *np.nan_to_num([row.score, row.score_low, row.score_high])
            .clip(0, 100)
            .round(1)
            .tolist(),
        )
        for at, row in enumerate(overall.ranking.itertuples())
        if at < _N_BARS or row.policy in new_names
    ]


def _figure(value: Any) -> float | None:
    return None if pd.isna(value) else float(f"{value:.6g}")


def _sort_value(row: Any, header: str) -> float | None:
    if header == "± 95%":
        return _figure(row.score_high - row.score_low)
    measures = measures_of(row.scenario, row.track)
    columns = _SORTED_BY | {each.header: column for column, each in measures.items()}
    return _figure(getattr(row, columns[header])) if header in columns else None


def _shade(row: Any) -> str:
    """Blue above the rule, and orange below it."""
    if pd.isna(row.score) or pd.isna(row.rank):
        return "transparent"
    colour = "0 114 178" if row.score > 0 else "213 94 0"
    strength = 0.55 * math.sqrt(min(abs(row.score) / (100 if row.score > 0 else 500), 1))
    return f"rgb({colour} / {strength:.2f})"


def _chart_data(
    store: ResultStore, standing: Standings, rows: list[Any], pairs: pd.DataFrame
) -> dict[str, Any]:
    task = standing.task
    rows = [row for row in rows if row.status == COMPLETE]
    limits = [row for row in rows if is_limit(store.rows[*task.key, row.policy].hashes[0])]
    rows = [row for row in rows if row.policy not in [each.policy for each in limits]]
    place = {row.policy: at for at, row in enumerate(rows)}
    own_pairs = pairs[(pairs["scenario"] == task.scenario) & (pairs["track"] == task.track)]
    own_pairs = own_pairs[own_pairs["policy"].isin(place) & own_pairs["rival"].isin(place)]
    has_scale = bool(own_pairs["points"].notna().any())
    leads: list[list[Any]] = [[None] * len(rows) for _ in rows]
    for pair in own_pairs.itertuples():
        lead, high = (
            (pair.points, pair.points_high) if has_scale else (pair.saving, pair.saving_high)
        )
        figures = lead, high - lead, pair.days_won
        leads[place[pair.policy]][place[pair.rival]] = list(map(_figure, figures))
    policies = []
    for row, own_leads in zip(rows, leads, strict=True):
        shown = store.result(task, store.rows[*task.key, row.policy].hashes[0], task.shown_day)
        ledger = standing.ledger(row.policy)
        policies.append(
            {
                "name": row.policy,
                "ranked": not pd.isna(row.rank),
                "score": _figure(row.score),
                "margin": _figure(row.score_high - row.score),
                "ms": _figure(row.decision_ms),
                "ledger": {item: _figure(cost) for item, cost in ledger.items()},
                "leads": own_leads,
                "dispatch": shown.dispatch if shown else {},
                "dayCost": _figure(shown.cost if shown and task.episode_days == 1 else None),
            }
        )
    return {
        "currency": task.currency,
        "leadUnit": "points of score" if has_scale else f"{task.currency} a day",
        "day": task.shown_day,
        "days": task.n_days,
        "ruleLedger": {item: _figure(cost) for item, cost in standing.ledger(None).items()},
        "policies": policies,
        "limits": [
            [_figure(e.score), _figure(e.score_high - e.score)] for e in limits if e.score < 100
        ],
    }
