"""The bootstrap against Student's closed forms and simulated coverage, and CVaR against an LP."""

import numpy as np
import pytest
from scipy import optimize, stats

from microgym.leaderboard.report.intervals import cvar, half_width

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("n_weeks", [2, 3, 8, 40])
def test_with_one_run_each_it_is_the_paired_t_interval_of_the_weeks(n_weeks):
    first, second = RNG.normal(size=(2, 1, n_weeks)) + 100 * RNG.normal(size=n_weeks)
    low, high = stats.ttest_rel(first[0], second[0]).confidence_interval()
    assert half_width(first, second, np.ones(n_weeks)) == pytest.approx((high - low) / 2, rel=0.03)


def test_where_only_the_runs_differ_it_is_welchs_interval():
    first, second = RNG.normal(size=3), 2 * RNG.normal(size=5)
    low, high = stats.ttest_ind(first, second, equal_var=False).confidence_interval()
    width = half_width(np.outer(first, np.ones(8)), np.outer(second, np.ones(8)), np.ones(8))
    assert width == pytest.approx((high - low) / 2, rel=0.03)


def test_one_week_gives_no_interval():
    assert np.isnan(half_width(np.ones((3, 1)), np.zeros((1, 1)), np.ones(1)))


@pytest.mark.parametrize(("n_runs", "run_sd"), [(1, 0.0), (3, 0.05), (3, 0.3)])
def test_it_covers_the_true_score_when_weeks_and_runs_both_vary(n_runs, run_sd):
    rng, n_covered = np.random.default_rng(1), 0
    for _ in range(600):
        room = rng.lognormal(0, 0.4, 8)
        shares = 0.3 + rng.normal(0, 0.2, 8) + rng.normal(0, run_sd, (n_runs, 1))
        savings = room * (shares + rng.normal(0, 0.05, (n_runs, 8)))
        error = savings.mean() / room.mean() - 0.3
        n_covered += abs(error) <= half_width(savings, np.zeros((1, 8)), room)
    assert 0.92 < n_covered / 600 < 0.98


@pytest.mark.parametrize("n_days", [1, 7, 10, 56])
def test_cvar_is_the_minimum_of_rockafellar_and_uryasev(n_days):
    costs = RNG.exponential(size=n_days)
    best = optimize.linprog(
        np.append(1, np.full(n_days, 10 / n_days)),
        np.hstack([-np.ones((n_days, 1)), -np.eye(n_days)]),
        -costs,
        bounds=[(None, None)] + [(0, None)] * n_days,
    )
    assert cvar(costs) == pytest.approx(best.fun)
