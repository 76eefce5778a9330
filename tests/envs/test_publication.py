"""Prices that are published on the day before."""

import gymnasium
import numpy as np
import pandas as pd
import pytest
from helpers import battery, fit, generator, make, site
from random_systems import Wild

import microgym

ZONE, DAY = "Europe/Berlin", "2024-03-30"  # the clocks change on the next day
PUBLISHED = 12 * 13


def market(factor=1.0, **keys):
    """Tomorrow's prices, and those of all later days, have this factor."""
    times = pd.date_range("2024-03-01", periods=24 * 34, freq="h", tz=ZONE)
    wave = 0.2 + 0.1 * np.sin(2 * np.pi * times.hour / 24)
    price = pd.Series(wave + np.random.default_rng(0).normal(0, 0.03, len(times)), times)
    price[times >= "2024-03-31"] *= factor
    devices = {"battery": [battery(capacity_kwh=900)], "generator": [generator(min_kw=10)]}
    scenario = site(top={"timezone": ZONE}, grid={"deviation_fee": 0.02}, **devices)
    own = {"file": price.to_frame("EUR/kWh"), "column": "EUR/kWh", "known": True}
    scenario["series"]["price"] = own | {"published": "13:00"} | keys
    scenario["splits"] = {
        "train": ["2024-03-01", "2024-03-22"],
        "validation": ["2024-03-23", "2024-03-29"],
        "test": [DAY, "2024-04-03"],
    }
    return scenario


class Seen(gymnasium.Wrapper):
    """Keeps all that a policy saw and did, and stops it soon after the auction."""

    def reset(self, **keywords):
        self.seen = []
        return super().reset(**keywords)

    def step(self, action):
        view = self.unwrapped.view()
        outlook = view.interval() if view.step % 12 == 0 else ()
        prices = [each.buy_price for each in (view.forecast, view.day_ahead, *outlook)]
        self.seen.append(np.concatenate([view.observation, action, *prices]).tolist())
        if view.step > PUBLISHED:
            raise StopIteration
        return super().step(action)


@pytest.mark.parametrize("policy", [Wild(), "rule", "merit-order", "mpc", "fitted", "value-mpc"])
def test_no_unpublished_price_changes_what_is_seen_or_done(policy, tmp_path):
    if policy in ("fitted", "value-mpc"):
        fit(market() | {"episode_days": 2}, tmp_path, 2)
        policy = tmp_path if policy == "fitted" else f"value-mpc,weights={tmp_path}"
    runs = []
    for factor in (1.0, 3.0):
        env = Seen(make(market(factor), split="all", episode_days=3, lead_hours=(0, 1, 2, 4, 8)))
        with pytest.raises(StopIteration):
            microgym.rollout(env, policy, DAY, 0)
        runs.append(env.seen)
    assert runs[0][:PUBLISHED] == runs[1][:PUBLISHED]
    assert runs[0][PUBLISHED] != runs[1][PUBLISHED]


def test_prices_are_exact_once_published_by_the_local_clock_and_uncertain_before():
    env = make(market(), split="all", episode_days=3).unwrapped
    actual = microgym.rollout(env, "idle", DAY, 0).steps["grid.buy_price"].to_numpy()
    env.reset(seed=0, options={"day": DAY})
    for step in range(600):
        view = env.view()
        if step % 12 in (0, 11):
            times = pd.date_range(view.time, periods=len(view.forecast.buy_price), freq="5min")
            is_known = (times.date == view.time.date()) | (view.time.hour >= 13)
            is_exact = np.isclose(view.forecast.buy_price, actual[step:][: len(times)], 0, 1e-12)
            low, high = view.interval()
            assert (is_exact == is_known).all()
            assert ((high.buy_price - low.buy_price > 0.02) == ~is_known).all()
        env.step(env.encode({}))


def test_a_single_day_and_exact_forecasts_are_as_if_all_were_known():
    for keywords in ({}, {"episode_days": 2, "uncertainty": "none"}):
        costs = [
            microgym.rollout(
                make(market(published=hour), split="all", **keywords), "rule", DAY
            ).cost
            for hour in ("13:00", None)
        ]
        assert costs[0] == costs[1]
