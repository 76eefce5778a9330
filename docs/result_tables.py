"""The docs' tables of published results, from results/leaderboard.csv."""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from microgym.data.shipped import MAIN_SCENARIOS
from microgym.leaderboard.report.measures import measures_of
from microgym.leaderboard.report.tables import cells, matrices, matrix_cell, number
from microgym.policies.catalogue import NAMED
from microgym.policies.settings import as_text

RESULTS = Path(__file__).parents[1] / "results"
_LARGE = ("dc-cluster-30", "demand-response-33")
_HEADLINE = (
    "value-mpc",
    "fitted-value",
    "stochastic-mpc",
    "mpc",
    "mpc-no-plan",
    "imitation",
    "ppo",
    "sac",
    "merit-order",
    "ppo-setpoints",
    "sac-setpoints",
    "mappo",
)
_OWN_METHOD = ("mean-variance", "hierarchical-mpc", "robust-admm", "bilayer-reserve", "three-stage")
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


def markdown(headers: list[str], rows: list[list[str]]) -> str:
    sides = ["---", *["--:"] * (len(headers) - 1)]
    return "".join(f"| {' | '.join(row)} |\n" for row in (headers, sides, *rows))


def _names(names: Any) -> list[str]:
    return [f"`{name}`" for name in names]


def _rows(track: str, is_large: bool = False) -> tuple[list[str], dict[str, dict[str, Any]]]:
    scores = pd.read_csv(RESULTS / "leaderboard.csv").query(f"track == '{track}'")
    return next(matrices(scores[scores["scenario"].isin(_LARGE if is_large else MAIN_SCENARIOS)]))[
        1:
    ]


def _matrix(name: str, show: Callable[[Any], str]) -> str:
    scenarios, policies = _rows("main", True) if name == "large" else _rows(name)
    rows = [
        [f"`{policy}`", *(show(own[each]) if each in own else "" for each in scenarios)]
        for policy, own in policies.items()
    ]
    return markdown(["Policy", *_names(scenarios)], rows)


def _headline(_: str) -> str:
    scenarios, policies = _rows("main")
    rows = [
        [f"`{name}`", *(matrix_cell(policies[name].get(s)) for s in scenarios)]
        for name in _HEADLINE
    ]
    for label, ending in (("as published", ""), ("as tuned", "-tuned")):
        names = (method + ending for method in _OWN_METHOD)
        own = [policies[name][each] for name, each in zip(names, MAIN_SCENARIOS, strict=True)]
        extra = [
            f"{number(row.cost - policies['rule'][row.scenario].cost, 2)} {row.currency}"
            for row in own
        ]
        rows += [[f"Its paper's method, {label}", *map(matrix_cell, own)]]
        rows += [["Its cost a day, less the rule's", *extra]]
    return markdown(["Score", *_names(scenarios)], rows)


def _paper_track(scenario: str) -> str:
    scores = pd.read_csv(RESULTS / "leaderboard.csv").query("track == 'paper'")
    own = scores[(scores["scenario"] == scenario) & (scores["policy"] != "oracle")]
    headers = ["score", "± 95%", *(m.header for m in measures_of(scenario, "paper").values())]
    rows = [[f"`{row.policy}`", *map(cells(row).get, headers)] for row in own.itertuples()]
    return markdown(["Policy", "Score", *headers[1:]], rows)


def _tuned(_: str) -> str:
    rows = [
        [
            f"`{name}`",
            f"`{entry.tuned_on}`",
            f"`{as_text('', entry.preset)[1:]}`".replace(",", "`, `"),
        ]
        for name, entry in NAMED.items()
        if entry.preset
    ]
    return markdown(["Name", "Tuned on", "Setting"], rows).replace("--:", "---")


def _sites(_: str) -> str:
    scores = pd.read_csv(RESULTS / "leaderboard.csv").query("track == 'main'")
    episodes = pd.read_csv(RESULTS / "episodes.csv").query("scenario == 'charging'")
    cars = episodes.groupby("policy")[["cars_short", "cars", "shortfall_kwh"]].sum()
    _, scenarios, policies = next(matrices(scores[scores["scenario"].isin(["charging", "rye"])]))
    rows = [
        [
            f"`{policy}`",
            *(
                text
                for name in scenarios
                for text in (matrix_cell(own[name]), cells(own[name])["cost"])
            ),
            "{:,.0f} of {:,.0f}, by {:.1f} kWh".format(*cars.loc[policy]),
        ]
        for policy, own in policies.items()
    ]
    headers = [
        e for name in scenarios for e in (f"`{name}`", f"{policies['rule'][name].currency} a day")
    ]
    return markdown(["Policy", *headers, "Cars left short"], rows)


def _overall(_: str) -> str:
    page = (RESULTS / "leaderboard.md").read_text("utf-8")
    table = page.split("\n## Overall")[1].split("\n\n")[1]
    return re.sub(r"(?m)^(\| \d+ \| )(\S+)", r"\1`\2`", table) + "\n"


def _stakes(_: str) -> str:
    rows = []
    for scenarios, policies in (_rows("main"), _rows("main", True)):
        for name in scenarios:
            own = [policies[policy][name] for policy in ("idle", "rule", "oracle")]
            above = [number(row.above_bound, 2) for row in own]
            rows.append(
                [f"`{name}`", str(own[0].days), own[0].currency, number(own[0].bound, 2), *above]
            )
    return markdown(
        ["Scenario", "Days", "In", "Bound", "Above it: `idle`", "`rule`", "`oracle`"], rows
    )


def _duels(_: str) -> str:
    pairs = pd.read_csv(RESULTS / "head_to_head.csv").query("track == 'main'")
    pairs = pairs.set_index(["policy", "rival", "scenario"])

    def cell(pair: Any) -> str:
        text = f"{number(pair.points, 1)} ± {number(pair.points_high - pair.points, 1)}"
        return f"**{text}**" if pair.points_low * pair.points_high > 0 else text

    rows = [
        [" over ".join(_names(duel)), *(cell(pairs.loc[*duel, name]) for name in MAIN_SCENARIOS)]
        for duel in _DUELS
    ]
    return markdown(["Lead in score", *_names(MAIN_SCENARIOS)], rows)


def _commands(_: str) -> str:
    commands = json.loads((RESULTS / "record.json").read_text("utf-8"))["commands"]
    lines = []
    for each in commands:
        if each["episodes"]:
            lines.append(f"# {each['episodes']:,} episodes in {each['seconds'] / 60:.0f} minutes")
            lines.append(each["command"])
    return "\n".join(["```text", *lines, "```", ""])


MAKERS = {
    "headline": _headline,
    "scores": lambda name: _matrix(name, matrix_cell),
    "risks": lambda name: _matrix(
        name, lambda row: f"{cells(row)['score']} ({number(row.cvar_above_bound, 0)})"
    ),
    "sites": _sites,
    "overall": _overall,
    "stakes": _stakes,
    "paper": _paper_track,
    "tuned": _tuned,
    "duels": _duels,
    "commands": _commands,
}
