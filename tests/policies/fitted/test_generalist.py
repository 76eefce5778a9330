"""One set of weights on any site, and the fits that make and adapt it."""

import copy
import warnings
from pathlib import Path

import numpy as np
import pytest
from helpers import battery, make, site

import microgym
from microgym.data.sites.families import site_keys
from microgym.data.sites.names import FAMILIES
from microgym.policies.fitted.general.features import _unstretched
from microgym.policies.fitted.step.cells import stretched
from microgym.policies.shipped import GENERALIST_FILE
from microgym.policies.training.fitted import Fitting
from microgym.policies.training.generalist import GeneralFitting
from microgym.policies.weights import Weights

_POWERS = ("_kw", "_kwh", "mean")
_PER_ENERGY = ("fuel_cost", "wear_cost", "deficit_cost", "surplus_value", "unserved_cost", "value")
_PER_EVENT = ("no_load_cost", "start_cost")
SMALL = {"steps": 4 * 2 * 288 * 2, "n_envs": 2, "sites_at_once": 2, "rounds": 2}


def cost(scenario, policy="generalist", n_days=6):
    env = make(scenario, split="validation", episode_days=1)
    return sum(microgym.rollout(env, policy, day).cost for day in env.unwrapped.dates[::8][:n_days])


def scaled(keys, power=1.0, money=1.0, name=""):
    if isinstance(keys, dict):
        return {key: scaled(own, power, money, key) for key, own in keys.items()}
    if isinstance(keys, list):
        return [scaled(each, power, money, name) for each in keys]
    factor = power if name.endswith(_POWERS + _PER_EVENT) else 1
    factor *= money if name in _PER_ENERGY + _PER_EVENT else 1
    return keys * factor if factor != 1 else keys


def test_priors_come_back_from_the_networks_scale():
    values = [-30.0, -0.2, 0.0, 1.0, 500.0]
    assert [stretched(_unstretched(each)) for each in values] == pytest.approx(values, abs=1e-9)


def test_the_weights_are_small_and_have_seen_no_test_site():
    record = Weights.load(GENERALIST_FILE).record
    assert GENERALIST_FILE.stat().st_size < 1e6
    assert record["sites"] == ["sites/0-31"]
    assert record["command"] == "microgym train sites/0-31 --algo fitted-value --seed 0"


@pytest.mark.parametrize("family", FAMILIES)
def test_it_saves_over_no_control_on_an_unseen_site_and_gives_no_warning(family):
    assert cost(f"{family}/896", n_days=3) < cost(f"{family}/896", "idle", n_days=3)


def test_size_currency_and_order_do_not_matter():
    keys = site_keys("village", 898)
    keys["series"]["wind"]["forecast"] = "history"  # a generated one is drawn by its place
    reordered = copy.deepcopy(keys)
    for kind in ("generator", "renewable"):
        reordered["microgrid"][0][kind].reverse()
    plain, point = cost(keys), 0.01 * 6 * 11.7  # a day of the rule is 11.7 above the bound
    assert cost(scaled(keys, power=2)) / 2 == pytest.approx(plain, abs=point)
    assert cost(scaled(keys, money=7)) / 7 == pytest.approx(plain, abs=point)
    assert cost(reordered) == pytest.approx(plain, abs=point)


def test_it_says_when_a_site_is_unlike_any_that_it_has_seen():
    scenario = site(battery=[battery(capacity_kwh=15_000)], price=[0.1] * 12 + [0.3] * 12)
    with pytest.warns(microgym.DataWarning, match=r"far outside .* a higher duration \(pack\)"):
        microgym.rollout(make(scenario), "generalist")


def test_fine_tuning_starts_from_it_and_keeps_the_best_round(tmp_path):
    scenario, start = microgym.load_scenario("home/896"), Weights.load(GENERALIST_FILE)
    tuning = Fitting(scenario, 0, start=start, steps=2 * 288 * 4, n_envs=4, rounds=1)
    before = tuning.as_weights(tuning.fitter.policy_tensors())
    assert cost(scenario, before) == pytest.approx(cost(scenario), rel=1e-4)
    record = tuning.run(tmp_path).record
    curve = dict(record["curve"])
    assert curve[record["chosen_at_steps"]] == min(curve.values())
    with pytest.raises(microgym.InputError, match="trained on 'home/896'"):
        microgym.rollout(make("home/897"), tmp_path)


@pytest.mark.filterwarnings("ignore::microgym.DataWarning")
def test_it_nominates_the_arbitrage_that_it_will_do():
    prices, pack = [0.1] * 12 + [0.3] * 12, battery(capacity_kwh=300, deficit_cost=0.15)
    env = make(
        site(price=prices, battery=[pack], grid={"deviation_factor": 0.9}), uncertainty="none"
    )
    planned, bound = microgym.rollout(env, "generalist", seed=0), microgym.lower_bound(env, seed=0)
    unplanned = microgym.rollout(env, "generalist,submits_plans=false", seed=0)
    assert planned.cost - bound < 0.25 * (unplanned.cost - bound)


def test_a_fit_on_many_sites_is_repeatable_and_runs_anywhere(tmp_path):
    found = [GeneralFitting("village/0-2", 0, **SMALL).run(tmp_path).tensors for _ in range(2)]
    assert found[0]["values.last"].any()
    assert all(np.array_equal(found[0][name], found[1][name]) for name in found[0])
    with warnings.catch_warnings(action="ignore", category=microgym.DataWarning):
        assert cost("home/896", tmp_path, 2) < cost("home/896", "idle", 2)


def test_the_command_takes_sites_and_refuses_those_for_tests(command):
    words = ("--algo", "fitted-value", "--steps", 1)
    assert command("train", "home/0-1", *words, "--start", "generalist", "--out", "more")[0] == 0
    assert Weights.load(Path("more")).record["sites"][-1] == "home/0-1"
    code, said = command("train", "suite", *words)
    assert (bool(code), "home/1000 is kept for tests" in said) == (True, True)
    code, said = command("train", "home/0-1", "--algo", "ppo")
    assert (bool(code), "for --algo fitted-value alone" in said) == (True, True)
