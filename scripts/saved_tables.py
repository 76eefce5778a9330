"""The docs' tables of what benchmarks, reproductions and other scripts saved in results/."""

import json
import re
from functools import partial
from typing import Any

from result_tables import RESULTS

from microgym.data.shipped import MAIN_SCENARIOS
from microgym.leaderboard.report.tables import markdown_table, number
from microgym.reproduce import PAPERS
from microgym.reproduce.report import VERDICTS


def _saved(folder: str, name: str) -> str:
    return (RESULTS / folder / f"{name}.md").read_text("utf-8")


def _speed(_: str) -> str:
    """The README's sentence, from the table of steps."""
    text = _saved("benchmarks", "steps")
    rows = [re.search(rf"`{name}` \| ([\d,]+) .*?\| ([\d,]+) ", text) for name in MAIN_SCENARIOS]
    single, batch = (
        " to ".join(
            f"{1000 * end(int(row[at].replace(',', '')) for row in rows):,}" for end in (min, max)
        )
        for at in (1, 2)
    )
    reference = re.search(r"CartPole-v1 made ([\d,]+)", text)[1]
    batched = re.search(r"it made ([\d,]+)\.", text)[1]
    return (
        f"On one core, the five main systems make {single} steps a second, or {batch} in a\n"
        f"batch of 256. CartPole-v1 makes {reference} and {batched} on the same machine.\n"
    )


def _reproduction(paper: str) -> dict[str, Any]:
    return json.loads((RESULTS / "reproductions" / f"{paper}.json").read_text("utf-8"))


def _typeset(cell: str) -> str:
    """With true minus signs, and the names of metrics as code."""
    return re.sub(r"\w+_\w+", r"`\g<0>`", re.sub(r"(?<![\w.])-(?=\d)", "−", cell))


def _findings(paper: str) -> str:
    rows = [
        [
            *map(_typeset, words),
            f"**{verdict.capitalize()}**" + f". {_typeset(cause)}" * bool(cause),
        ]
        for *words, verdict, _, cause in _reproduction(paper)["findings"]["data"]
    ]
    return markdown_table(["Finding", "The paper", "Here", "Verdict"], rows, None)


def _verdicts(_: str) -> str:
    rows = []
    for paper in PAPERS:
        verdicts = [row[3] for row in _reproduction(paper)["findings"]["data"]]
        rows.append([f"`{paper}`", *map(verdicts.count, VERDICTS)])
    rows.append(["All", *map(sum, list(zip(*rows, strict=True))[1:])])
    return markdown_table(["Paper", *map(str.capitalize, VERDICTS)], [[*map(str, e)] for e in rows])


def _means(name: str) -> str:
    """A reproduction's summary by its number, as in "wang-1"."""
    paper, _, place = name.partition("-")
    table = list(_reproduction(paper)["summaries"].values())[int(place) - 1]
    rows = [[e if isinstance(e, str) else number(e, 2) for e in row] for row in table["data"]]
    return markdown_table([f"`{name}`" for name in table["columns"]], rows)


MAKERS = {
    "benchmark": partial(_saved, "benchmarks"),
    "saved": partial(_saved, "measured"),
    "speed": _speed,
    "findings": _findings,
    "verdicts": _verdicts,
    "means": _means,
}
