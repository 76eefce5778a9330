"""Imagined environments have the real physics, and nothing of the real future."""

import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from helpers import battery, make, site
from test_causality import CHANGE_AT, reachable, scenario_with_future

import microgym
from microgym.envs.base import simulator_of


def after(env, n_steps, day=None):
    env.reset(seed=0, options=day and {"day": day})
    env.action_space.seed(0)
    for _ in range(n_steps):
        env.step(env.action_space.sample())
    return env.unwrapped.view()


def played(envs, n_steps):
    """All that they show under fixed actions."""
    envs.action_space.seed(0)
    seen = [envs.reset()[0].ravel()]
    for _ in range(n_steps):
        observations, rewards, *_, info = envs.step(envs.action_space.sample())
        seen += [observations.ravel(), rewards, info["cost"]]
    return np.concatenate(seen)


@pytest.mark.parametrize(
    "name",
    [
        "community",
        "islanded",
        "dc-cluster",
        "reserve",
        "demand-response",
        "commercial/12",
        "home/6",
    ],
)
@pytest.mark.parametrize("n_gone", [0, 101])
def test_with_no_uncertainty_they_cost_what_the_real_one_does(name, n_gone):
    env = make(name, uncertainty="none", episode_days=2)
    view = after(env, n_gone)
    assert not view.layout.chargers
    envs, n_steps = view.imagine(2), len(view.forecast.buy_price)
    assert (envs.reset()[0] == view.observation).all()
    for step in range(n_steps):
        observation, reward, *_, info = env.step(action := env.action_space.sample())
        observations, rewards, ended, cut, infos = envs.step(np.tile(action, (2, 1)))
        assert infos["cost"] == pytest.approx([info["cost"]] * 2, rel=1e-9, abs=1e-9)
        assert rewards[0] == pytest.approx(reward)
        assert (cut.tolist(), ended.any()) == ([step == n_steps - 1] * 2, False)
        if step < 130:  # later ones look beyond the forecast
            assert observations[0] == pytest.approx(observation, abs=1e-6)
    with pytest.raises(ResetNeeded):
        envs.step(np.tile(action, (2, 1)))


@pytest.mark.parametrize("keys", [{}, {"known": True, "published": "13:00"}])
def test_future_actuals_change_nothing_in_them(tmp_path, keys):
    seen = []
    for changed_from in (288, CHANGE_AT, CHANGE_AT - 1):
        scenario = scenario_with_future(tmp_path / str(changed_from), 12, 4, changed_from)
        scenario["grid"]["outage_rate"] = 0.1
        if keys:  # a price that tomorrow's publication would give away
            scenario["series"]["price"] = {"market_seed": 1, **keys}
        env = make(scenario, split="all", episode_days=3)
        after(env, CHANGE_AT, "2024-01-05")
        if changed_from == CHANGE_AT:
            trace = simulator_of(env.unwrapped).traces[0]
            trace.in_service[CHANGE_AT + 1 :] = False
            trace.publication["price"][288:] = 9.0
            beyond = 288 + CHANGE_AT // 12 * 12  # later forecasts may rest on today's actuals
            trace.day_ahead[beyond:] = trace.smoothed[beyond:] = 7.0
            simulator_of(env.unwrapped).states[0].nomination_kw[beyond // 12 :] = 7.0
        envs = env.unwrapped.view().imagine(3)
        seen.append(np.append(played(envs, 284), played(microgym.VectorPriceActions(envs), 284)))
    assert (seen[0] == seen[1]).all()
    assert (seen[0] != seen[2]).any()


def test_no_data_is_reachable_from_them(community):
    envs = after(community, 10, "2020-06-01").imagine(1)
    future = simulator_of(community.unwrapped).trace(0).actual[11:, 2]
    items = reachable(vars(envs) | {"_simulator": simulator_of(envs).__getstate__()})  # no code
    arrays = [each for each in items if isinstance(each, np.ndarray)]
    assert not np.isin(
        future, np.concatenate([e.ravel() for e in arrays if e.dtype == float])
    ).any()
    assert not [each for each in items if isinstance(each, microgym.Scenario)]


def test_their_futures_are_the_views_samples_and_copies_share_them(community):
    prices = after(community, 30).sample(4, 20).buy_price
    envs = after(community, 30).imagine(4, 3, 20)
    assert (
        simulator_of(envs).traces.stacked.actual[:, 30:50, 0].tolist()
        == prices.repeat(3, 0).tolist()
    )
    assert (played(envs, 20) == played(envs, 20)).all()


def test_outages_come_at_their_rate():
    env = make(site(battery=[battery()], grid={"outage_rate": 0.2, "repair_minutes": 90}))
    in_service = simulator_of(after(env, 0).imagine(1000)).traces.stacked.in_service
    assert 1 - in_service[:, 144:, -1].mean() == pytest.approx(0.2, abs=0.02)


def test_price_actions_go_on_within_an_hour_as_the_real_ones_do():
    env = microgym.PriceActions(make("village/3", uncertainty="none"))
    env.reset(seed=0)
    zero = np.zeros(env.action_space.shape)
    for _ in range(19 * 12 + 3):
        env.step(zero)
    view = env.unwrapped.view()
    assert view.devices.generator_on.any()
    envs = microgym.VectorPriceActions(view.imagine(1))
    for _ in range(57):
        assert envs.step(zero[None])[4]["cost"][0] == pytest.approx(env.step(zero)[4]["cost"])


def test_what_cannot_be_imagined_is_refused(community):
    view = after(community, 0)
    for arguments in ([0], [1, 0], [1, 1, 0], [1.5], [10**4, 10**4]):
        with pytest.raises(microgym.InputError, match="n_"):
            view.imagine(*arguments)
    with pytest.raises(microgym.InputError, match="are fixed"):
        view.imagine(1).reset(seed=1)
    with pytest.raises(microgym.InputError, match="running episode"):
        after(community, 288).imagine(1)
