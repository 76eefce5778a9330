"""Rerun the papers' experiments for the manual: `python scripts/run_reproductions.py [PAPER ...]`.

Each is `microgym reproduce PAPER`. What that prints is written into results/reproductions/.
"""

import json
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from pathlib import Path
from typing import Annotated

import pandas as pd
import typer

from microgym.data.files import write_atomically
from microgym.reproduce import PAPERS

FOLDER = Path(__file__).parents[1] / "results" / "reproductions"
N_DAYS = {"du": 56, "fan": 56, "lei": 28, "wang": 28, "xu": 14}  # some ten minutes each
SEED = 0


def _cells(table: pd.DataFrame) -> dict[str, list]:
    return table.round(4).to_dict("split", index=False)


def reproduce(paper: str) -> None:
    report = import_module(f"microgym.reproduce.{PAPERS[paper]}").run(N_DAYS[paper], SEED)
    record = {
        "title": report.title,
        "fallbacks": report.fallbacks,
        "findings": _cells(report.findings_table()),
        "summaries": {title: _cells(own.reset_index()) for title, own in report.summaries.items()},
    }
    text = json.dumps(record, indent=1, ensure_ascii=False) + "\n"
    write_atomically(FOLDER / f"{paper}.json", text.encode())


def main(papers: Annotated[list[str] | None, typer.Argument()] = None) -> None:
    with ProcessPoolExecutor() as pool:
        list(pool.map(reproduce, papers or PAPERS))


if __name__ == "__main__":
    typer.run(main)
