"""The worked example, whose steps, ledger and bound were computed outside this project."""

import pandas as pd
import pytest
from helpers import EXAMPLE, Script, make

import microgym


@pytest.fixture(scope="module")
def env():
    return make(EXAMPLE / "workshop.toml", uncertainty="none")


@pytest.fixture(scope="module")
def episode(env):
    def setpoints(step):
        hour = step / 12
        return {
            "pack.power": -20 if hour < 1 else 20 if hour >= 17 else 0,
            "diesel.power": 30 if 18 <= hour < 21 else 0,
        }

    return microgym.rollout(env, Script(setpoints), day="2024-06-01")


def test_steps(episode):
    expected = pd.read_csv(EXAMPLE / "expected_steps.csv", index_col="step")
    assert (episode.steps[expected.columns] - expected).abs().to_numpy().max() < 1e-5


def test_ledger(episode):
    expected = {
        "grid": 186.8467,
        "fuel": 19.8,
        "wear": 1.1411,
        "unserved": 56.6667,
        "storage_end": 8,
    }
    assert episode.ledger == pytest.approx(dict.fromkeys(episode.ledger, 0) | expected, abs=1e-4)
    assert episode.cost == pytest.approx(272.4544, abs=1e-4)
    assert episode.metrics["unserved_kwh"] == pytest.approx(56.6667 / 5, abs=1e-4)


def test_no_control(env):
    assert microgym.rollout(env, "idle").cost == pytest.approx(246.5144, abs=1e-4)


def test_bound(env):
    assert microgym.lower_bound(env, day="2024-06-01") == pytest.approx(229.4668, abs=1e-4)


@pytest.mark.parametrize("policy", ["oracle", "mpc"])
def test_exact_forecasts_reach_the_bound(env, policy):
    assert microgym.rollout(env, policy).cost == pytest.approx(229.4668, abs=1e-3)
