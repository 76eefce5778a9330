"""Stated error laws, and a view's intervals and sampled futures, by statistical tests."""

import numpy as np
import pytest
from helpers import EXAMPLE, by_hour, make, site, slow, stated_errors
from scipy import stats

import microgym
from microgym import InputError
from microgym.data.shipped import BUNDLED
from microgym.envs.base import simulator_of

LAWS = {
    "gaussian": ({}, stats.norm(0, 0.1)),
    "bounded": ({}, stats.uniform(-0.1, 0.2)),
    "beta": (
        {"shape": [2, 5]},
        stats.beta(2, 5, -0.1 * 2 / 7 / (sd := stats.beta(2, 5).std()), 0.1 / sd),
    ),
}
LASTING = {"correlation": 0.7, "white_share": 0.2}


def with_laws(load_law, sun_law=None, **keywords):
    scenario = site(100, sun=100)
    scenario["series"]["load"] = by_hour(100) | {"error": {"share": 0.1} | load_law}
    scenario["series"]["sun"] = by_hour(100) | {"error": sun_law and {"share": 0.1} | sun_law}
    return make(scenario, uncertainty="paper", **keywords).unwrapped


def errors(env, n_episodes=1500):
    """(episodes, load and sun, steps) as shares of the profile."""
    futures = []
    for seed in range(n_episodes):
        env.reset(seed=seed)
        futures.append(
            [
                simulator_of(env).hindsight(0)[0].load_kw[0],
                simulator_of(env).hindsight(0)[0].renewable_kw[0],
            ]
        )
    return np.array(futures) / 100 - 1


def advanced(env, n_steps, **reset):
    env.reset(**reset)
    for _ in range(n_steps):
        env.step(env.encode({}))
    return env.view()


def correlation(first, second):
    return np.corrcoef(first.ravel(), second.ravel())[0, 1]


@pytest.mark.parametrize("law", LAWS)
def test_each_law_passes_a_kolmogorov_smirnov_test_and_no_other_does(law):
    drawn = errors(with_laws({"law": law} | LAWS[law][0] | LASTING))[:, 0, [0, 144, 287]].ravel()
    for name, (_, expected) in LAWS.items():
        assert (stats.kstest(drawn, expected.cdf).pvalue > 0.01) == (name == law)


def test_errors_are_correlated_in_time_and_between_series_as_stated():
    shared = {"law": "gaussian", "factor": "weather"} | LASTING
    env = with_laws(shared | {"factor_weight": 0.9}, shared | {"factor_weight": -0.5})
    load, sun = errors(env, 4000).transpose(1, 0, 2)
    # The autocorrelation of an ARIMA(1, 0, 1) process.
    for lag in (1, 12, 36):
        expected = 0.8 * 0.7 ** (lag / 12)
        assert correlation(load[:, lag:], load[:, :-lag]) == pytest.approx(expected, abs=0.02)
    assert correlation(load, sun) == pytest.approx(-0.45, abs=0.03)
    futures = advanced(env, 0, seed=0).sample(2000)
    load, sun = futures.load_kw[:, 0], futures.renewable_kw[:, 0]
    assert correlation(load[:, 12:], load[:, :-12]) == pytest.approx(0.56, abs=0.02)
    assert correlation(load, sun) == pytest.approx(-0.45, abs=0.02)


def test_error_scale_scales_a_law_and_a_series_without_one_keeps_its_data():
    plain, doubled, exact = (
        errors(with_laws({"law": "bounded"}, error_scale=k), 3) for k in (1, 2, 0)
    )
    assert doubled == pytest.approx(2 * plain)
    assert plain[:, 0].all()
    assert not exact.any()
    assert not plain[:, 1].any()


def test_one_price_series_is_one_price_both_ways():
    env = make("community", uncertainty="paper").unwrapped
    futures = advanced(env, 5, seed=0).sample(20)
    assert (
        simulator_of(env).hindsight(0)[0].buy_price == simulator_of(env).hindsight(0)[0].sell_price
    ).all()
    assert futures.buy_price == pytest.approx(futures.sell_price)
    assert (futures.buy_price[:, 0] == env.view().buy_price).all()
    assert futures.buy_price[:, 1].std() > 0


def test_xus_errors_stay_within_a_tenth_of_the_day_ahead_forecast():
    env = make("dc-cluster", uncertainty="paper").unwrapped
    view = advanced(env, 0, seed=0)
    (low, high), actual = view.interval(1), simulator_of(env).hindsight(0)[0]
    assert low.load_kw == pytest.approx(0.9 * view.day_ahead.load_kw)
    assert high.load_kw == pytest.approx(1.1 * view.day_ahead.load_kw)
    assert 0.09 < np.abs(actual.load_kw / view.day_ahead.load_kw - 1).max() <= 0.1


@pytest.mark.parametrize("law", LAWS)
def test_sampled_futures_follow_the_law_given_the_errors_seen(law):
    env, ranks = with_laws({"law": law} | LAWS[law][0] | LASTING), []
    for seed in range(300):
        futures_kw = advanced(env, 6, seed=seed).sample(200, 24).load_kw[:, 0]
        ranks.append((futures_kw < simulator_of(env).hindsight(0)[0].load_kw[0, 6:30]).mean(axis=0))
    for lead in (0, 5, 23):
        assert stats.kstest(np.array(ranks)[:, lead], "uniform").pvalue > 0.01
    assert futures_kw[:, 0].std() < 0.8 * futures_kw[:, 23].std()


def coverage(env):
    """Of validation actuals by 90% intervals: by kind of series, within an hour and beyond."""
    counts = {}
    for index, day in enumerate(env.dates):
        env.reset(seed=index, options={"day": day})
        future = simulator_of(env).hindsight(0)[0]
        for step in range(288):
            if step % 41 == index % 41:
                low, high = env.view().interval()
                for kind in ("load_kw", "renewable_kw", "buy_price"):
                    lowest, highest = getattr(low, kind), getattr(high, kind)
                    actual = getattr(future, kind)[..., step:]
                    is_inside = (lowest <= actual) & (actual <= highest)
                    # A tariff, or the sun at night, is certain, and would flatter the figure.
                    counted = (highest > lowest) | ~is_inside
                    for lead, steps in (("near", slice(12)), ("far", slice(12, None))):
                        own = np.array(
                            [(is_inside & counted)[..., steps].sum(), counted[..., steps].sum()]
                        )
                        counts[kind, lead] = counts.get((kind, lead), 0) + own
            env.step(env.encode({}))
    return {key: inside / total for key, (inside, total) in counts.items() if total}


@pytest.mark.parametrize("uncertainty", ["data", "paper"])
@pytest.mark.parametrize("name", ["community", *slow(*list(BUNDLED)[1:])])
def test_90_percent_intervals_cover_85_to_95_percent_of_validation_actuals(name, uncertainty):
    if uncertainty not in ("data", stated_errors(name)):
        pytest.skip("it comes from no paper")
    shares = coverage(make(name, split="validation", uncertainty=uncertainty).unwrapped)
    assert len(shares) >= 4
    assert all(0.85 <= share <= 0.95 for share in shares.values()), shares


def test_futures_from_the_data_agree_with_the_intervals_and_move_smoothly(community):
    view = advanced(community.unwrapped, 100, seed=0)
    futures, (low, high) = view.sample(4000), view.interval(0.8)
    for kind in ("load_kw", "renewable_kw", "buy_price"):
        assert getattr(futures, kind).shape == (4000, *getattr(view.forecast, kind).shape)
        assert (getattr(futures, kind) < getattr(low, kind)).mean(axis=0).max() < 0.125
        assert (getattr(futures, kind) > getattr(high, kind)).mean(axis=0).max() < 0.125
    assert (futures.load_kw < low.load_kw).mean() == pytest.approx(0.1, abs=0.01)
    assert futures.renewable_kw.min() == 0
    wind_kw = futures.renewable_kw[:, 1]
    assert (
        correlation(wind_kw[:, 100], wind_kw[:, 101])
        > 0.95
        > correlation(wind_kw[:, 100], wind_kw[:, 136])
    )
    assert correlation(wind_kw[:, 100], futures.renewable_kw[:, 5, 100]) > 0.1


def test_without_uncertainty_every_future_is_the_actual_one():
    for scenario in ("reserve", EXAMPLE / "workshop.toml"):
        env = make(scenario, uncertainty="none").unwrapped
        view = advanced(env, 7, seed=0)
        for profiles in (*view.interval(), view.sample(2)):
            assert (profiles.load_kw == simulator_of(env).hindsight(0)[0].load_kw[:, 7:]).all()


def test_data_with_no_held_out_day_still_gives_intervals():
    view = advanced(make(EXAMPLE / "workshop.toml").unwrapped, 7, seed=0)
    low, high = view.interval()
    assert (low.load_kw < high.load_kw).all()
    assert np.isfinite(view.sample(3).renewable_kw).all()


def test_futures_come_from_the_policys_own_stream(community):
    env = community.unwrapped
    first, again, other = (
        advanced(env, 3, seed=seed, options={"day": "2020-06-01"}) for seed in (1, 1, 2)
    )
    futures_kw = first.sample(2).load_kw
    assert (futures_kw == again.sample(2).load_kw).all()
    assert (futures_kw != first.sample(2).load_kw).all()
    assert (futures_kw != other.sample(2).load_kw).all()


def test_bad_requests_are_refused(community):
    view = advanced(community.unwrapped, 0, seed=0)
    for call, message in [
        (lambda: view.interval(90), "share from 0 to 1"),
        (lambda: view.sample(0), "n_futures must be"),
        (lambda: view.sample(2, 1.5), "n_steps must be"),
        (lambda: make(site(), uncertainty="paper"), "states none; give a series an error key"),
        (lambda: with_laws({"law": "beta"}), "error: give shape"),
        (lambda: with_laws({"law": "normal"}), "error: law: must be 'gaussian', 'beta' or"),
        (lambda: with_laws({"law": "bounded", "factor": "a"}), "both factor and factor_weight"),
        (lambda: microgym.evaluate("community", ["idle"], seed=None), "seed must be"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_futures_drawn_at_every_fourth_step_keep_their_spread_and_correlation():
    env = make("demand-response", uncertainty="paper")
    env.reset(seed=0)
    view = env.unwrapped.view()
    whole, thinned = (
        view.sample(3000, 25).load_kw[:, 0, ::4],
        view.sample(3000, 25, 4).load_kw[:, 0],
    )
    assert thinned.mean(axis=0) == pytest.approx(whole.mean(axis=0), rel=2e-3)
    assert np.cov(thinned.T) == pytest.approx(np.cov(whole.T), rel=0.15)
