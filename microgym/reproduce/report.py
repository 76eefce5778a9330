"""What a reproduction finds, and how it is shown and saved."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from rich.console import Console

from microgym.data.files import write_atomically
from microgym.envs.record.plots import to_png
from microgym.leaderboard.report.intervals import student_margin
from microgym.leaderboard.report.terminal import text_table

FINDINGS_FILE = "findings.csv"

HOLDS, UNDECIDED, FAILS, UNTRIED = VERDICTS = "holds", "undecided", "fails", "not tried"

ByDay: TypeAlias = pd.Series | float  # a number is exact: a limit, or the result of a calculation


class Finding(NamedTuple):
    """One claim of a paper, with its figure and ours. One that is not tried has the reason."""

    finding: str
    paper: str
    ours: str
    verdict: str = UNTRIED
    days: str = ""  # on how many it holds alone
    cause: str = ""  # the same test with one thing changed


def half_width(values: pd.Series) -> float:
    """Half the width of the 95% interval of their mean, by Student's t. One value has none."""
    return student_margin(values) if len(values) > 1 else np.inf


def compare(
    claim: str,
    paper: str,
    first: ByDay,
    relation: Literal["<", ">"],
    second: ByDay,
    digits: int = 2,
    changed: tuple[str, ByDay, ByDay] | None = None,
) -> Finding:
    """Judge a relation by the 95% interval of the mean of the days' differences.

    It fails if the interval allows no difference in its direction. Unless it holds, it is judged
    again on the values of the experiment `changed`, which starts with what that changes.
    """
    gap, form = first - second, f"z,.{digits}f"
    means = float(np.mean(first)), float(np.mean(second))
    sign, rounding = 1 if relation == ">" else -1, 1e-6 * max(map(abs, means))
    doubt, days, ours = 0.0, "", f"{means[0]:{form}} against {means[1]:{form}}"
    if isinstance(gap, pd.Series):
        doubt, days = half_width(gap), f"{(sign * gap > rounding).sum()} of {len(gap)}"
        ours += f" ± {doubt:{form}}"
    lead = sign * float(np.mean(gap)) - rounding
    verdict = HOLDS if lead > doubt else FAILS if lead <= -doubt else UNDECIDED
    cause = ""
    if changed and verdict != HOLDS:
        again = compare(claim, paper, changed[1], relation, changed[2], digits)
        cause = f"{changed[0]}: {again.ours}, {again.verdict}"
    return Finding(claim, paper, ours, verdict, days, cause)


@dataclass(frozen=True)
class Report:
    """All findings, tables and figures of one reproduction."""

    title: str
    findings: list[Finding]
    summaries: dict[str, pd.DataFrame]  # by title; they are printed
    files: dict[str, pd.DataFrame | Figure]  # by file name
    fallbacks: int

    def findings_table(self) -> pd.DataFrame:
        """A row for each finding."""
        return pd.DataFrame(self.findings)

    def save(self, folder: Path) -> None:
        """Write the findings, tables and figures into a folder."""
        files = {FINDINGS_FILE: self.findings_table().set_index("finding"), **self.files}
        for name, each in files.items():
            content = to_png(each) if isinstance(each, Figure) else each.to_csv().encode()
            write_atomically(folder / name, content)

    def show(self, console: Console) -> None:
        """Print the summaries and the findings."""
        for title, table in self.summaries.items():
            headers = [*table.index.names, *table.columns]
            rows = [
                [value if isinstance(value, str) else f"{value:z,.2f}" for value in row]
                for row in table.reset_index().itertuples(index=False)
            ]
            console.print(text_table(title, headers, rows, table.index.nlevels))
        findings = self.findings_table()
        table = text_table(self.title, list(findings), findings.to_numpy().tolist(), n_left=6)
        table.leading = 1
        console.print(table)
        if self.fallbacks:
            console.print(f"A solver failed in {self.fallbacks} steps, and the rule acted instead.")
