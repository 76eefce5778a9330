"""The docs' tables of published results."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import published
from run_published import LARGE, OWN_METHOD

from microgym.data.shipped import MAIN_SCENARIOS, SHIPPED
from microgym.data.uncertainty.stress import STRESSES
from microgym.leaderboard.report.measures import measures_of
from microgym.leaderboard.report.tables import (
    cells,
    markdown_table,
    matrices,
    matrix_cell,
    number,
    overall_grid,
    points,
)
from microgym.policies.catalogue import CAUSAL_BOUND, NAMED
from microgym.policies.settings import as_text

RESULTS = Path(__file__).parents[1] / "results"
HEADLINE = ("fitted-value", "stochastic-mpc", "mpc", "generalist", "imitation", "mpc-no-plan")
HEADLINE += ("ppo", "merit-order", "ppo-setpoints")
_DUELS = (
    ("fitted-value", "mpc"),
    ("fitted-value", "stochastic-mpc"),
    ("value-mpc", "fitted-value"),
    ("stochastic-mpc", "mpc"),
    ("mpc", "rule"),
    ("imitation", "mpc-no-plan"),
    ("imitation", "merit-order"),
    ("ppo", "mpc-no-plan"),
    ("ppo", "merit-order"),
    ("sac", "merit-order"),
    ("ppo-setpoints", "rule"),
)


def as_code(names: Any) -> list[str]:
    return [f"`{name}`" for name in names]


def scores_on(track: str) -> pd.DataFrame:
    return published.table("leaderboard").query(f"track == '{track}'")


def rows_on(track: str, among: Any = MAIN_SCENARIOS) -> tuple[list[str], dict[str, dict[str, Any]]]:
    scores = scores_on(track)
    _, found, policies = next(matrices(scores[scores["scenario"].isin(among)]))
    return [name for name in among if name in found], policies


def _matrix(track: str, among: Any, show: Callable[[Any], str]) -> str:
    scenarios, policies = rows_on(track, among)
    rows = [
        [f"`{policy}`", *(show(own[each]) if each in own else "" for each in scenarios)]
        for policy, own in policies.items()
    ]
    return markdown_table(["Policy", *as_code(scenarios)], rows)


def _headline(_: str) -> str:
    scenarios, policies = rows_on("main")
    overall = published.table("overall").set_index("policy")
    margins = overall["score_high"] - overall["score"]
    rows = [
        [
            f"`{name}`",
            f"{points(overall['score'][name])} ± {points(margins[name])}",
            *(matrix_cell(policies[name][each]) for each in scenarios),
        ]
        for name in HEADLINE
    ]
    return markdown_table(["Score", "Overall", *as_code(scenarios)], rows)


def _own(_: str) -> str:
    """Each paper's method on its own system."""
    (scenarios, policies), rows = rows_on("main"), []
    for name in scenarios:
        method, rule = OWN_METHOD[name], policies["rule"][name]
        own = [policies[method + ending][name] for ending in ("", "-tuned")]
        extra = (f"{number(row.cost - rule.cost, 2)} {row.currency}" for row in own)
        rows.append([f"`{method}`", *extra])
    return markdown_table(
        ["Extra cost a day over the rule, on its own system", "As published", "As tuned"], rows
    )


def _days(row: Any) -> str:
    return f"{row.days} days" + f" × {row.seeds} draws" * bool(row.seeds > 1)


def _paper_track(scenario: str) -> str:
    own = scores_on("paper").query(
        f"scenario == '{scenario}' and policy not in ('oracle', 'random')"
    )
    headers = ["score", "± 95%", *(m.header for m in measures_of(scenario, "paper").values())]
    rows = [[f"`{row.policy}`", *map(cells(row).get, headers)] for row in own.itertuples()]
    return markdown_table([f"On {_days(own.iloc[0])}", "Score", *headers[1:]], rows)


def _coverage(_: str) -> str:
    scores, tracks = published.table("leaderboard"), ["main", "paper", *STRESSES]
    texts = {
        key: f"{len(own)} on {_days(own.iloc[0])}"
        for key, own in scores.groupby(["scenario", "track"])
    }
    rows = [[f"`{name}`", *(texts.get((name, e), "") for e in tracks)] for name in SHIPPED]
    seconds = published.table("episodes")["seconds"]
    total = f"These {len(seconds):,} episodes take {seconds.sum() / 3600:.1f} hours on one core.\n"
    return markdown_table(["Rows", *as_code(tracks)], rows) + "\n" + total


def _tuned(_: str) -> str:
    rows = [
        [
            f"`{name}`",
            f"`{entry.tuned_on}`",
            f"`{as_text('', entry.preset)[1:]}`".replace(",", "`, `"),
        ]
        for name, entry in NAMED.items()
        if entry.tuned_on
    ]
    return markdown_table(["Name", "Tuned on", "Setting"], rows, None)


def _sites(_: str) -> str:
    episodes = published.table("episodes").query("scenario == 'charging'")
    cars = episodes.groupby("policy")[["cars_short", "cars", "shortfall_kwh"]].sum()
    charged_kwh = episodes.groupby("policy")["charged_kwh"].mean()
    scenarios, policies = rows_on("main", ("charging", "rye"))

    def score_and_cost(row: Any) -> tuple[str, str]:
        return matrix_cell(row), cells(row)["cost"]

    rows = [
        [
            f"`{policy}`",
            *(
                text
                for name in scenarios
                for text in (score_and_cost(own[name]) if name in own else ("", ""))
            ),
            "{:,.0f} of {:,.0f}, by {:.1f} kWh".format(*cars.loc[policy]),
            number(charged_kwh[policy], 0),
        ]
        for policy, own in policies.items()
    ]
    headers = [
        e for name in scenarios for e in (f"`{name}`", f"{policies['rule'][name].currency} a day")
    ]
    return markdown_table(["Policy", *headers, "Cars left short", "kWh charged a day"], rows)


def _overall(_: str) -> str:
    _, headers, rows = overall_grid(published.overall())
    return markdown_table(
        headers, [[rank, f"`{name}`", *rest] for rank, name, *rest in rows], (1, 2)
    )


def _stakes(_: str) -> str:
    (scenarios, policies), rows = rows_on("main", OWN_METHOD), []
    for name in scenarios:
        *_, oracle = own = [policies[policy][name] for policy in ("idle", "rule", "oracle")]
        money = [number(each, 2) for each in (oracle.bound, *(row.above_bound for row in own))]
        rows.append([f"`{name}`", oracle.currency, *money, number(oracle.seconds, 1)])
    headers = ["Scenario", "In", "Bound", "Above it: `idle`", "`rule`", "`oracle`"]
    return markdown_table([*headers, "Seconds to solve the bound"], rows)


def _duels(_: str) -> str:
    pairs = published.table("head_to_head").query("track == 'main'")
    pairs = pairs.set_index(["policy", "rival", "scenario"])

    def cell(pair: Any) -> str:
        text = f"{number(pair.points, 1)} ± {number(pair.points_high - pair.points, 1)}"
        return f"**{text}**" if pair.points_low * pair.points_high > 0 else text

    rows = [
        [" over ".join(as_code(duel)), *(cell(pairs.loc[*duel, name]) for name in MAIN_SCENARIOS)]
        for duel in _DUELS
    ]
    return markdown_table(["Lead in score", *as_code(MAIN_SCENARIOS)], rows)


def _limits(_: str) -> str:
    (scenarios, policies), rows = rows_on("main"), []
    pairs = published.table("head_to_head").query("track == 'main'")
    pairs = pairs.set_index(["policy", "rival", "scenario"])
    for name in scenarios:
        best = scores_on("main").query(f"scenario == '{name}' and rank == 1").iloc[0]
        limit, left = "100", points(100 - best["score"])
        if row := policies[CAUSAL_BOUND].get(name):
            pair = pairs.loc[CAUSAL_BOUND, best["policy"], name]
            limit, left = (
                matrix_cell(row),
                f"{points(pair.points)} ± {points(pair.points_high - pair.points)}",
            )
        rows.append([f"`{name}`", f"`{best['policy']}`", limit, left])
    return markdown_table(["System", "Best policy", "Limit", "Left, at most"], rows, (0, 1))


MAKERS = {
    "limits": _limits,
    "headline": _headline,
    "own": _own,
    "scores": lambda name: _matrix(
        "main", LARGE if name == "large" else MAIN_SCENARIOS, matrix_cell
    ),
    "risks": lambda track: _matrix(
        track, OWN_METHOD, lambda row: f"{cells(row)['score']} ({number(row.cvar_above_bound, 0)})"
    ),
    "sites": _sites,
    "overall": _overall,
    "stakes": _stakes,
    "paper": _paper_track,
    "tuned": _tuned,
    "duels": _duels,
    "coverage": _coverage,
}
