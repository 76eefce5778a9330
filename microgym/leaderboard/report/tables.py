"""The scores as CSV, Markdown and LaTeX. Users' text stays text in each."""

import math
import re
from collections.abc import Container, Iterable, Iterator, Sequence
from itertools import zip_longest
from typing import Any

import pandas as pd

from microgym.data.clock import MONTH
from microgym.data.shipped import MAIN_SCENARIOS
from microgym.data.uncertainty.stress import STRESSES
from microgym.leaderboard.report.measures import measures_of
from microgym.leaderboard.report.overall import Overall
from microgym.leaderboard.report.scores import COMPLETE, METRIC, METRIC_HIGH
from microgym.leaderboard.report.suite import ALL, suite_table
from microgym.leaderboard.store.records import MAIN, PAPER, task_title
from microgym.policies.catalogue import CAUSAL_BOUND, Family, family_of, is_bound

LEGEND = (
    "A score of 0 is the rule, and 100 is perfect foresight. ± is half of a 95% interval, from a "
    "paired bootstrap over weeks and training runs. Money and energy are means a day. CVaR is the "
    "cost above the bound on the worst tenth of days."
)
YEARLY_LEGEND = (
    "A year is 365 days like those that were run, and the saving is over self-consumption, or "
    "over the rule where self-consumption cannot run the site. "
    "Where there are cars, it includes charging that they put off beyond an episode. A cost is "
    'marked "too low" if it has a peak charge, and its episodes are not whole months: '
    "run with --episode-days month."
)
LIMIT_LEGEND = (
    "The row causal-bound is no policy: it is the most that any could score on average without "
    "seeing generated prices and outages in advance."
)
METRICS_LEGEND = "These come from each policy's own metrics(), and microgym does not check them."
OVERALL_LEGEND = (
    "The overall score is the mean of the middle half of all weeks' scores, with each system "
    "counting alike. The last columns give how often a policy is the cheaper in one week."
)
SUITE_LEGEND = (
    "Each figure is a mean of sites' scores. Its 95% interval is Student's, over those sites."
)
_EXAGGERATES = -100  # a score at which a policy is twice as far from the bound as the rule
_FEW_WEEKS = 4
_TEX = {
    **{char: f"\\{char}" for char in "#$%&_{}"},
    **{char: f"{{{char}}}" for char in "[]*"},  # else the line break before them takes them
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "−": "$-$",
}

Grid = tuple[str, list[str], list[list[str]]]  # caption, headers, rows


def has_limit(scores: pd.DataFrame) -> bool:
    """Whether these scores need `LIMIT_LEGEND`."""
    return bool((scores["policy"] == CAUSAL_BOUND).any())


def legend(scores: pd.DataFrame) -> str:
    """What the columns of these scores mean."""
    yearly = "cost_per_year" in scores
    return LEGEND + f" {YEARLY_LEGEND}" * yearly + f" {LIMIT_LEGEND}" * has_limit(scores)


def to_csv(table: pd.DataFrame) -> bytes:
    """A table as CSV, in which no text can be taken for a formula."""

    def guarded(cell: object) -> object:
        """A spreadsheet would take it for a formula."""
        is_risky = isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell)
        cell = f"'{cell}" if is_risky else cell
        # The writer quotes a line feed, but not a carriage return, which also ends a row.
        return cell.replace("\r", "\n") if isinstance(cell, str) else cell

    words = {name: table[name].map(guarded) for name in table.select_dtypes(["object", "string"])}
    text = table.assign(**words).rename(columns=guarded).to_csv(index=False, lineterminator="\n")
    return bytes(text.encode(errors="replace"))


def number(value: Any, decimals: int) -> str:
    """A number as people read it, or nothing if it is missing."""
    return "" if pd.isna(value) else f"{value:z,.{decimals}f}".replace("-", "−")


def points(value: Any) -> str:
    """A score, or a margin of one. In the thousands it has no decimals."""
    return number(value, 0 if abs(value) >= 999.95 else 1)


def cells(row: Any) -> dict[str, str]:
    """A row of `evaluate`'s table as people read it, by header."""
    milliseconds = float(f"{row.decision_ms:.2g}")
    decimals = 1 - math.floor(math.log10(milliseconds)) if milliseconds > 0 else 0
    score = points(row.score) or "n/a"
    return {
        "rank": number(row.rank, 0),
        "policy": row.policy,
        "score": "below bound"
        if row.below_bound
        else score
        if row.status == COMPLETE
        else row.status,
        "± 95%": points((row.score_high - row.score_low) / 2),
        "cost": number(row.cost, 2),
        **{
            each.header: number(getattr(row, column), each.decimals)
            for column, each in measures_of(row.scenario, row.track).items()
        },
        **(_yearly_cells(row) if row.own_site else {}),
        "above bound": number(row.above_bound, 2),
        "CVaR": number(row.cvar_above_bound, 2),
        "unserved kWh": number(row.unserved_kwh, 1),
        "fallbacks": number(row.fallbacks, 0),
        "ms a decision": number(milliseconds, max(decimals, 0)),
        "runs": str(row.runs),
        "solver": _yes_or_no(row.uses_solver),
        "plans": _yes_or_no(row.submits_plans),
    }


def _yearly_cells(row: Any) -> dict[str, str]:
    margin = number(row.saving_per_year_high - row.saving_per_year, 0)
    saving = " ± ".join(filter(None, [number(row.saving_per_year, 0), margin]))
    over = "" if pd.isna(row.saving_over) else row.saving_over
    cost = number(row.cost_per_year, 0) + " (too low)" * (row.peak_is_prorated in (True,))
    return {"cost a year": cost, "saving a year": saving, "over": over}


def _yes_or_no(flag: Any) -> str:
    return "?" if pd.isna(flag) else "yes" if flag else "no"


def by_task(scores: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """The rows of each scenario and track in turn."""
    return (own for _, own in scores.groupby(["scenario", "track"], sort=False))


def track_title(track: str) -> str:
    """A track in words, to follow "Scores"."""
    words = STRESSES | {PAPER: "the paper's errors"}
    return "on ordinary days" if track == MAIN else f"with {words.get(track, track)}"


def caption(own: pd.DataFrame) -> str:
    """The caption of one task's table."""
    first = own.iloc[0]
    stress = "" if first.track == MAIN else f" {track_title(first.track)}"
    split = "" if first.split == "all" else f"{first.split} "
    days = f"{first.days_asked} {split}day{'s' * int(first.days_asked > 1)}"
    is_by_month = first.episode_days == MONTH
    length = " in calendar months" if is_by_month else f" in episodes of {first.episode_days}"
    days += length * bool(first.episode_days != 1)
    days += f", each drawn {first.seeds} times" * int(first.seeds > 1)
    shared = ", which are also the training days" * bool(first.shared_days)
    is_generated = own["generated_forecasts"].any()
    generated = "; some forecasts are the actuals plus simulated errors" * bool(is_generated)
    notes = shared + generated
    if (n_weeks := own["weeks"].max()) < _FEW_WEEKS:
        unit = "month" if is_by_month else "episode" if first.episode_days > 7 else "week"
        few = f"one {unit} gives no" if n_weeks == 1 else f"{n_weeks:.0f} {unit}s give very wide"
        notes += f"; {few} intervals, so the ranks are uncertain"
    return f"{first.scenario}{stress}: {first.currency} a day, over {days}{notes}"


def matrices(scores: pd.DataFrame) -> Iterator[tuple[str, list[str], dict[str, dict[str, Any]]]]:
    """For each track: its scenarios, and each policy's rows by scenario.

    Policies go by family, and within one by their mean score, on the main systems if any.
    """
    for track, own in scores.groupby("track", sort=False):
        is_main = own["scenario"].isin(MAIN_SCENARIOS) & ~own["own_site"]
        counted = own["score"].where(is_main | ~is_main.groupby(own["policy"]).transform("any"))
        means = counted.groupby(own["policy"], sort=False).mean()
        by_score = means.sort_values(ascending=False, kind="stable").index
        order = sorted(by_score, key=lambda policy: list(Family).index(family_of(policy)))
        rows: dict[str, dict[str, Any]] = {policy: {} for policy in order}
        for row in own.itertuples():
            rows[row.policy][row.scenario] = row
        yield track, list(own["scenario"].unique()), rows


def matrix_cell(row: Any) -> str:
    """A score with its interval, or nothing for a missing row."""
    if row is None:
        return ""
    own = cells(row)
    return " ± ".join(filter(None, [own["score"], own["± 95%"]]))


def money_behind(row: Any) -> str:
    """What a row costs more than the rule a day, where its score is so low that it exaggerates."""
    if not row.score <= _EXAGGERATES:
        return ""
    amount = row.above_bound * row.score / (row.score - 100)
    return f"+{number(amount, 0 if amount >= 100 else 2)} {row.currency}"


def overall_grid(overall: Overall) -> Grid:
    """The overall ranking, with each policy's chances against the next one and the rule."""

    def percent(policy: str, rival: str | None) -> str:
        chance, low, high = (number(100 * each, 0) for each in overall.chance(policy, rival))
        return f"{chance}%" + f" ({low} to {high})" * (low != high)  # equal if every week agrees

    policies = list(overall.ranking["policy"])
    rows = [
        [
            str(row.rank),
            row.policy,
            family_of(row.policy),
            points(row.score),
            points(row.score_high - row.score),
            percent(row.policy, following) if following else "",
            "" if overall.is_rule(row.policy) else percent(row.policy, None),
        ]
        for row, following in zip_longest(overall.ranking.itertuples(), policies[1:])
    ]
    headers = ["rank", "policy", "family", "score", "± 95%", "beats the next", "beats the rule"]
    return f"Overall, on {', '.join(overall.scenarios)}", headers, rows


def suite_grid(scores: pd.DataFrame) -> Grid | None:
    """The ranking over generated sites, by family and with each policy's worst site."""
    suite = suite_table(scores)
    if not len(ranked := suite[suite["family"] == ALL]):
        return None
    families, means = suite["family"].unique(), {}
    for row in suite.itertuples():
        figures = points(row.score), points(row.score_high - row.score)
        means[row.family, row.policy] = " ± ".join(filter(None, figures))
    ranks = (
        ranked["score"].where(~ranked["policy"].map(is_bound)).rank(method="min", ascending=False)
    )
    rows = [
        [
            *(number(rank, 0), row.policy, family_of(row.policy)),
            *(means[family, row.policy] for family in families),
            *(points(row.worst_score), row.worst_site),
        ]
        for rank, row in zip(ranks, ranked.itertuples(), strict=True)
    ]
    headers = ["rank", "policy", "family", *families, "worst", "on"]
    return f"Over {ranked['sites'].iloc[0]} generated sites", headers, rows


def metrics_grid(scores: pd.DataFrame) -> Grid | None:
    """The figures that users' policies gave of themselves."""
    names, rows = [e.removeprefix(METRIC) for e in scores if e.startswith(METRIC)], []
    for _, row in scores[scores["policy"].map(family_of) == Family.OWN].iterrows():
        for name in (name for name in names if pd.notna(row[METRIC + name])):
            figures = row[METRIC + name], row[METRIC_HIGH + name] - row[METRIC + name]
            texts = ["" if pd.isna(e) else f"{e:z,.4g}".replace("-", "−") for e in figures]
            rows.append([task_title(row["scenario"], row["track"]), row["policy"], name, *texts])
    headers = ["scenario", "policy", "metric", "mean", "± 95%"]
    return ("The policies' own metrics, for an episode", headers, rows) if rows else None


def rankings(scores: pd.DataFrame, overall: Overall) -> Iterator[tuple[Grid, str]]:
    """Those across scenarios, each with its legend."""
    if len(overall.ranking):
        yield overall_grid(overall), OVERALL_LEGEND
    if grid := suite_grid(scores):
        yield grid, SUITE_LEGEND
    if grid := metrics_grid(scores):
        yield grid, METRICS_LEGEND


def _grids(scores: pd.DataFrame, overall: Overall) -> Iterator[Grid]:
    yield from (grid for grid, _ in rankings(scores, overall))
    for track, scenarios, policies in matrices(scores):
        if len(scenarios) > 1:
            rows = [
                [policy, *(matrix_cell(own.get(name)) for name in scenarios)]
                for policy, own in policies.items()
            ]
            yield f"Scores {track_title(track)}", ["policy", *scenarios], rows
    for own in by_task(scores):
        shown = [cells(row) for row in own.itertuples()]
        yield caption(own), list(shown[0]), [list(row.values()) for row in shown]


def marked_rows(scores: pd.DataFrame) -> list[str]:
    """A line for each row that is incomplete, has failed, is below the bound or has a caveat."""
    marked = scores[scores["reason"] != ""].itertuples()
    return [f"{row.policy} on {row.scenario}, {row.track}: {row.reason}" for row in marked]


def markdown_text(words: str) -> str:
    """Text on one line, in which nothing can be taken for markup."""
    return re.sub(r"([\\`*_\[\]<>|&#$~!])", r"\\\1", " ".join(words.split()))


def markdown_table(
    headers: Sequence[str], rows: Iterable[Iterable[object]], left: Container[int] | None = (0,)
) -> str:
    """Cells may hold markup. The columns in `left`, or all for None, are set to the left."""
    sides = ["---" if left is None or at in left else "--:" for at in range(len(headers))]
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in (headers, sides, *rows))


def to_markdown(scores: pd.DataFrame, overall: Overall) -> str:
    """All tables of scores as one Markdown page."""
    lines = ["# Leaderboard", "", legend(scores)]
    for title, headers, rows in _grids(scores, overall):
        left = [at for at, header in enumerate(headers) if header in ("policy", "family")]
        head, *body = ([*map(markdown_text, row)] for row in (headers, *rows))
        lines += ["", f"## {markdown_text(title)}", "", markdown_table(head, body, left).rstrip()]
    if notes := marked_rows(scores):
        lines += ["", "## Marked rows", "", *(f"- {markdown_text(note)}" for note in notes)]
    return "\n".join([*lines, ""])


def to_latex(scores: pd.DataFrame, overall: Overall) -> str:
    """All tables of scores as LaTeX."""

    def text(words: str) -> str:
        plain = "".join(char for char in " ".join(words.split()) if char.isprintable())
        return "".join(_TEX.get(char, char) for char in plain).replace("--", "-{}-")

    def line(row: list[str]) -> str:
        return " & ".join(map(text, row)) + r" \\"

    lines = [
        r"% Needs \usepackage{booktabs,graphicx}, and LuaLaTeX for names beyond Latin.",
        f"% {text(legend(scores))}",
    ]
    for title, headers, rows in _grids(scores, overall):
        sides = "".join("l" if header in ("policy", "family") else "r" for header in headers)
        lines += ["", r"\begin{table*}[htp]", r"\centering", rf"\caption{{{text(title)}}}"]
        lines += [r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"]
        lines += [rf"\begin{{tabular}}{{{sides}}}", r"\toprule", line(headers), r"\midrule"]
        lines += [*map(line, rows), r"\bottomrule", r"\end{tabular}}", r"\end{table*}"]
    return "\n".join([*lines, ""])
