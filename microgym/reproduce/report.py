"""What a reproduction finds, and how it is shown and saved."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from rich.console import Console

from microgym.data.files import write_atomically
from microgym.envs.record.plots import to_png
from microgym.leaderboard.report.terminal import text_table

FINDINGS_FILE = "findings.csv"

_VERDICTS = {True: "holds", False: "does not hold", None: ""}


@dataclass(frozen=True)
class Finding:
    """One claim of a paper, with its figure and ours."""

    claim: str
    paper: str
    ours: str
    holds: bool | None = None  # None for a figure that is only set beside the paper's
    on_days: ArrayLike | None = None  # whether it holds on each day alone

    def row(self) -> list[str]:
        """Its cells in the table of findings."""
        days = np.asarray([] if self.on_days is None else self.on_days, bool)
        count = f"{days.sum()} of {len(days)}" if len(days) else ""
        return [self.claim, self.paper, self.ours, _VERDICTS[self.holds], count]


def below(claim: str, paper: str, low: pd.Series, high: pd.Series, form: str = "z,.2f") -> Finding:
    """That `low` is below `high`, in the mean over their days, by more than rounding."""
    rounding = 1e-6 * float(np.abs([low, high]).max())
    ours = f"{low.mean():{form}} against {high.mean():{form}}"
    return Finding(
        claim, paper, ours, bool(low.mean() < high.mean() - rounding), low < high - rounding
    )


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
        headers = ["finding", "paper", "ours", "verdict", "days"]
        return pd.DataFrame([each.row() for each in self.findings], columns=headers)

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
        table = text_table(self.title, list(findings), findings.to_numpy().tolist(), n_left=5)
        table.leading = 1
        console.print(table)
        if self.fallbacks:
            console.print(f"A solver failed in {self.fallbacks} steps, and the rule acted instead.")
