"""One ranking across generated sites, which are a sample of their families."""

import pandas as pd

from microgym.data.sites.names import site_named
from microgym.leaderboard.report.intervals import student_margin
from microgym.leaderboard.store.records import MAIN

ALL = "all"
_COLUMNS = ["family", "policy", "score", "score_low", "score_high", "sites"]


def suite_table(scores: pd.DataFrame) -> pd.DataFrame:
    """Each policy's mean score and worst site, over all generated sites and in each family.

    A mean leaves no site out, so a policy that lacks one has none. The best comes first.
    """
    is_generated = scores["scenario"].map(site_named).notna() & ~scores["own_site"]
    own = scores[is_generated & (scores["track"] == MAIN)]
    by_site = own.pivot(index="scenario", columns="policy", values="score").astype(float)
    by_site = by_site.reindex(own["scenario"].unique()).dropna(how="all")  # those have no scale
    rows = []
    if len(by_site) > 1:
        families = by_site.groupby(lambda name: name.partition("/")[0], sort=False)
        for family, sites in [(ALL, by_site), *families]:
            whole, count = sites.dropna(axis=1), len(sites)
            for policy, mean in whole.mean().sort_values(ascending=False, kind="stable").items():
                column = whole[policy]
                margin = student_margin(column)
                figures = mean, mean - margin, mean + margin, count
                rows.append([family, policy, *figures, column.idxmin(), column.min()])
    return pd.DataFrame(rows, columns=[*_COLUMNS, "worst_site", "worst_score"])
