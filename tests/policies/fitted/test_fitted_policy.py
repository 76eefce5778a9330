"""`fitted-value` and `value-mpc` as users meet them."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import EXAMPLE, SAMPLES, battery, fit, make, site, slow
from random_systems import networked_scenario, random_scenario

import microgym
from microgym.data.shipped import BUNDLED, MAIN_SCENARIOS
from microgym.envs.base import simulator_of
from microgym.policies.fitted import gradients
from microgym.policies.fitted.policy import Fitted
from microgym.policies.fitted.preview import Preview
from microgym.policies.training.fitted import Fitting
from microgym.policies.weights import Weights

LONG = ("charging", "dc-cluster-30")
TARIFF = site(price=[0.1] * 12 + [0.3] * 12, battery=[battery(capacity_kwh=200)])


@pytest.mark.filterwarnings("ignore::microgym.DataWarning")
@pytest.mark.parametrize(
    "seed", [0, 1005, 1017, *slow(*range(1, 40), 1001, 1003, 1004, *range(1006, 1017), 1018, 1019)]
)
def test_any_system_is_fitted_and_stays_above_its_bound(tmp_path, seed):
    draw = networked_scenario if seed > 1000 else random_scenario
    env = make(scenario := draw(seed, tmp_path, most_generators=3))
    fit(scenario, tmp_path, n_batches=3)
    bound = microgym.lower_bound(env, seed=0)
    for policy in (tmp_path, f"value-mpc,weights={tmp_path},horizon_steps=3"):
        episode = microgym.rollout(env, policy, seed=0)
        assert episode.cost > bound - 1e-3 * abs(bound)
        assert not episode.metrics.get("fallbacks")


@pytest.mark.parametrize("scenario", [*(e for e in BUNDLED if e not in LONG), *slow(*LONG)])
def test_the_shipped_weights_beat_the_merit_order(scenario):
    env = make(scenario, split="validation")
    # On charging the lead is under one EUR a day, which a day of each week does not show.
    days = env.unwrapped.dates if scenario == "charging" else env.unwrapped.dates[3::7]
    fitted, merit = (
        sum(microgym.rollout(env, policy, day, 0).cost for day in days)
        for policy in ("fitted-value", "merit-order")
    )
    assert fitted < merit


@pytest.mark.parametrize("scenario", [MAIN_SCENARIOS[0], *slow(*MAIN_SCENARIOS[1:])])
def test_the_shipped_weights_beat_the_rule_under_errors_that_they_never_met(scenario):
    env = make(scenario, split="validation", uncertainty="paper")
    fitted, rule = (
        sum(microgym.rollout(env, policy, day, 0).cost for day in env.unwrapped.dates[::4])
        for policy in ("fitted-value", "rule")
    )
    assert fitted < rule


@pytest.mark.parametrize("keeps_best", [True, False])
def test_a_fit_keeps_its_best_round_unless_it_began_without(monkeypatch, keeps_best):
    costs = iter([0, 5, 3, 4])
    monkeypatch.setattr(Fitting, "_validation_cost", lambda *_: next(costs))
    record = fit(TARIFF, n_batches=3, rounds=3, keeps_best=keeps_best).record
    assert record["chosen_at_steps"] == 576 * (2 if keeps_best else 3)


@pytest.mark.parametrize("scenario", ["reserve", "demand-response"])
def test_its_plans_are_ones_that_any_policy_may_submit(scenario):
    """It writes them into the simulator. Through `submit` and its checks the day is the same."""
    env = make(scenario, split="validation").unwrapped
    own = microgym.rollout(env, "fitted-value", env.dates[9], 0)
    weights = microgym.make_policy("fitted-value").weights_for(env)

    class Submitting(microgym.Policy):
        def reset(self):
            self.preview = Preview(weights, simulator_of(env), True)

        def plan(self, view):
            self.preview.run(view, 1)
            return self.preview.plan(view)

        def act(self, view):
            return self.preview.action

    assert microgym.rollout(env, Submitting()).cost == pytest.approx(own.cost, rel=1e-9)
    plain, default = (
        microgym.rollout(env, e) for e in ("fitted-value,submits_plans=false", "idle")
    )
    assert not plain.metrics["plans"]
    assert plain.steps["grid.nomination"].equals(default.steps["grid.nomination"])
    assert not own.steps["grid.nomination"].equals(default.steps["grid.nomination"])


def test_a_batch_of_episodes_costs_what_each_does_alone():
    batch = microgym.envs.vector.MicrogridVectorEnv("reserve", 3, split="validation")
    env, days = make("reserve").unwrapped, list(batch.dates[:3])
    batch.reset(seed=[0] * 3, options={"day": days})
    policy = Fitted(microgym.make_policy("fitted-value").weights_for(env), simulator_of(batch))
    costs = sum(batch.step(policy.decide())[4]["cost"] for _ in range(288))
    assert costs == pytest.approx(
        [microgym.rollout(env, "fitted-value", e, 0).cost for e in days], rel=1e-3
    )


def test_the_command_fits_without_torch_and_a_second_process_runs_the_folder(workshop, tmp_path):
    words = ["microgym", "train", str(workshop), "--algo", "fitted-value", "--steps", "20000"]
    code = f"""
import sys
sys.modules["torch"] = sys.modules["cvxpy"] = None
sys.argv = {[*words, "--out", str(tmp_path / "run")]}
from microgym import cli
cli.main()
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    curve = pd.read_csv(tmp_path / "run" / "curve.csv")
    env = make(workshop, split="validation")
    costs = [
        microgym.rollout(env, tmp_path / "run", day, at).cost
        for at, day in enumerate(env.unwrapped.dates)
    ]
    assert np.mean(costs) == pytest.approx(curve["validation_cost"].iloc[-1], rel=1e-4)
    assert (tmp_path / "run" / "curve.png").exists()


def test_an_interrupted_fit_goes_on_from_its_last_round(tmp_path):
    def fitting():
        return Fitting(
            microgym.load_scenario(TARIFF), 0, steps=6 * 576, n_envs=2, rounds=3, memory=1
        )

    def interrupt(title, done, total):
        if done > total / 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fitting().run(tmp_path, show=interrupt)
    assert Weights.load(tmp_path).record["unfinished"]
    (whole := tmp_path / "whole").mkdir()
    np.testing.assert_equal(
        fitting().run(tmp_path, resume=True).tensors, fitting().run(whole).tensors
    )


def test_over_several_days_it_carries_energy_through_midnight():
    """Power is cheap only in the evening, and the settlement pays nothing for a surplus."""
    pack = battery(capacity_kwh=200, initial_soc=0, surplus_value=0, wear_cost=0.01)
    scenario = site(price=[0.3] * 12 + [0.2] * 8 + [0.1] * 4, battery=[pack])
    env = make(scenario, split="all", episode_days=3)
    at_midnight = [
        microgym.rollout(
            env, fit(scenario, n_batches=60, n_envs=8, episode_days=days), seed=0
        ).steps["pack.kwh"][287::288]
        for days in (1, 2)
    ]
    np.testing.assert_allclose(at_midnight, [[0, 0, 0], [200, 200, 0]], atol=15)


def test_weights_that_do_not_fit_are_refused_with_the_cause(tmp_path):
    weights = fit(TARIFF, tmp_path)
    with pytest.raises(microgym.InputError, match=r"devices of 'test'.* have changed"):
        microgym.rollout(make(site(battery=[battery("other")])), tmp_path)
    with pytest.raises(microgym.InputError, match="holds no fitted values"):
        microgym.make_policy("value-mpc", weights=SAMPLES / "training-2")
    with pytest.raises(microgym.InputError, match="--algo fitted-value"):
        microgym.rollout(make(TARIFF), "value-mpc")
    for name, tensor in (
        ("values.second", np.zeros((1, 3, 3))),
        ("values.inputs", np.full((1, 9), 999)),
    ):
        with pytest.raises(microgym.InputError, match="damaged"):
            microgym.rollout(
                make(TARIFF), Weights([], weights.record, weights.tensors | {name: tensor})
            )
    assert (
        microgym.rollout(make(TARIFF, lead_hours=[0, 3]), tmp_path).cost
        == microgym.rollout(make(TARIFF), tmp_path).cost
    )


def test_a_leaderboard_notices_that_a_folder_of_weights_has_changed(tmp_path):
    policies, board = (
        {"mine": f"fitted-value,weights={tmp_path},submits_plans=false"},
        tmp_path / "board",
    )
    fit(TARIFF, tmp_path)
    microgym.evaluate(TARIFF, policies, 1, out=board)
    fit(TARIFF, tmp_path, seed=1)
    with pytest.raises(microgym.InputError, match="it has changed"):
        microgym.evaluate(TARIFF, policies, 1, out=board)


def test_adam_steps_along_the_gradient_that_finite_differences_give():
    rng = np.random.default_rng(0)
    networks = gradients.new_networks(np.zeros((2, 5), int), 6, 3, rng)
    networks.last[:] = rng.normal(size=networks.last.shape)
    inputs, slopes = (rng.normal(size=(2, 7, n)).astype(np.float32) for n in (5, 3))
    adam = gradients.Adam(networks)
    adam.step(gradients.activations(networks, inputs), slopes, 0.0)
    for layer, (mean, _) in zip(networks[3:], adam.moments, strict=True):
        for place in np.ndindex(layer.shape):
            losses = []
            for change in (1e-4, -2e-4):
                layer[place] += change
                losses.append(
                    (gradients.activations(networks, inputs.astype(float))[-1] * slopes).sum()
                )
            layer[place] += 1e-4
            assert 10 * mean[place] == pytest.approx(
                (losses[0] - losses[1]) / 2e-4, rel=0.01, abs=0.01
            )


def test_weights_of_format_3_still_run():
    expected = json.loads((SAMPLES / "training-3.json").read_text())["cost"]
    episode = microgym.rollout(make(EXAMPLE / "workshop.toml"), SAMPLES / "training-3")
    assert episode.cost == pytest.approx(expected, abs=1e-2)
