"""The ranking across systems, against scipy and against known truths."""

import numpy as np
import pytest
from scipy import stats

from microgym.leaderboard.report.overall import Overall


def test_the_score_is_the_trimmed_mean_of_all_weeks_and_runs():
    scores = np.random.default_rng(0).standard_cauchy((3, 2, 8))
    overall = Overall({name: {"mine": own} for name, own in zip("abc", scores, strict=True)})
    assert overall.ranking["score"][0] == pytest.approx(stats.trim_mean(scores.ravel(), 0.25))


def test_systems_count_alike_whatever_their_weeks_and_runs():
    overall = Overall({"a": {"mine": np.full((3, 8), 10.0)}, "b": {"mine": np.full((1, 2), 30.0)}})
    assert overall.ranking.loc[0].tolist() == [1, "mine", *[pytest.approx(20)] * 3]


def test_the_chance_to_win_is_paired_by_week_and_counts_ties_as_half():
    weeks = np.array([[0.0, 100, 200, 300]])
    systems = {
        "a": {"mine": weeks + 1, "yours": weeks},
        "b": {"mine": weeks + np.array([[0, 0, -1, -1], [1, 1, 0, -1]]), "yours": weeks},
    }
    chances = Overall(systems).chances.set_index("policy")["chance"]
    assert chances.to_dict() == pytest.approx({"mine": 23 / 32, "yours": 9 / 32})


def test_only_the_main_systems_and_the_policies_on_all_of_them_count():
    one = np.ones((1, 1))
    systems = {"community": {"a": one, "b": one}, "islanded": {"a": one}, "rye": {"a": 9 * one}}
    ranking = Overall(systems).ranking
    assert ranking[["policy", "score"]].values.tolist() == [["a", 1]]
    assert ranking["score_low"].isna().all()  # one week says nothing of the spread
    assert Overall({"community": systems["community"]}).ranking.empty


@pytest.mark.slow
def test_its_intervals_cover_the_truth():
    rng, n_covered = np.random.default_rng(0), 0
    for _ in range(200):
        systems = {
            str(mean): {"mine": mean + rng.normal(0, 9, 8) + rng.normal(0, 3, (3, 1))}
            for mean in (-10, -5, 0, 5, 10)
        }
        row = Overall(systems).ranking.loc[0]
        n_covered += row.score_low < 0 < row.score_high
    assert 0.91 <= n_covered / 200 <= 0.99
