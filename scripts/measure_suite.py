"""Score the general policies on the generated test sites: `python scripts/measure_suite.py`.

Each site's scores are kept under runs/suite/, so a run that is stopped goes on where it was. They
are written into results/measured/suite.csv, and their means into suite.md.
"""

from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd
import typer
from measure_sites import COLUMNS, scores_of
from result_tables import RESULTS

from microgym.data.files import write_atomically
from microgym.data.sites.names import sites_in
from microgym.leaderboard.report.tables import markdown_table, number

FOLDER = Path("runs") / "suite"
MARGIN_POINTS = 10


def measure(site: str) -> pd.Series:
    if not (path := FOLDER / f"{site}.csv").exists():
        # All commercial sites have episodes of a week, and two would say little.
        scores = scores_of(site, 28 if site.startswith("commercial/") else 14)
        write_atomically(path, scores.to_csv().encode())
        print(site, *scores.round(1), flush=True)
    return pd.read_csv(path, index_col=0).squeeze().rename(site)


def summary(scores: pd.DataFrame) -> str:
    """Each family's means, those of all sites, and how often a policy holds up."""
    means = scores.groupby(lambda site: f"`{site.partition('/')[0]}`").mean()
    means.loc[f"All {len(scores)}"] = scores.mean()
    rows = [[name, *(number(score, 0) for score in own)] for name, own in means.iterrows()]
    holds = scores[COLUMNS[1:]].ge(scores[COLUMNS[0]] - MARGIN_POINTS, axis=0).sum()
    title = f"Sites at most {MARGIN_POINTS} points below the best simple policy"
    return markdown_table(["Family", *COLUMNS], [*rows, [title, "", *map(str, holds)]])


def main(jobs: int = 2) -> None:
    with ProcessPoolExecutor(jobs) as pool:
        scores = pd.DataFrame(list(pool.map(measure, sites_in("suite"))))
    plain = scores.rename(columns=lambda name: name.strip("`")).round(1)
    write_atomically(RESULTS / "measured" / "suite.csv", plain.to_csv(index_label="site").encode())
    write_atomically(RESULTS / "measured" / "suite.md", summary(scores).encode())


if __name__ == "__main__":
    typer.run(main)
