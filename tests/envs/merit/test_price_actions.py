"""Price-like actions: the merit order behind them, and the wrappers."""

import copy
import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import battery, generator, make, neighbours, site, slow, twin_of, write_series
from random_systems import networked_scenario, random_scenario

import microgym
from microgym import InputError, PriceActions, VectorPriceActions


def episode(scenario, day=None, keywords=(), **entries):
    env = PriceActions(make(scenario, **dict(keywords)))
    action = np.array([entries.get(name.replace(".", "_"), 0.0) for name in env.action_names])
    return microgym.rollout(env, lambda _: action, day, 0)


def test_a_step_is_cleared_at_equal_marginal_cost():
    units = [
        generator(name, fuel_cost=0.1, fuel_cost_quadratic=a)
        for name, a in (("a", 1e-3), ("b", 2e-3))
    ]
    steps = episode(site(90, grid=None, generator=units)).steps
    assert steps[["a.kw", "b.kw"]].to_numpy() == pytest.approx(
        np.tile([60, 30], (288, 1)), abs=0.01
    )


def test_trade_stops_at_its_limit():
    steps = episode(neighbours(25)).steps
    assert steps[["cheap.kw", "dear.kw"]].mean().tolist() == pytest.approx([85, 35], abs=0.01)


def test_left_at_zero_it_plays_a_tariff_to_near_the_bound():
    pack = battery(capacity_kwh=300, wear_cost=0.01, deficit_cost=0.2, surplus_value=0.05)
    unit = generator(ramp_up_kw_per_min=1, ramp_down_kw_per_min=1)
    scenario = site(price=[0.1] * 8 + [0.3] * 8 + [0.1] * 8, battery=[pack], generator=[unit])
    idle, bound = (
        microgym.rollout(make(scenario), "idle").cost,
        microgym.lower_bound(make(scenario)),
    )
    assert episode(scenario).cost - bound < 0.05 * (idle - bound)


def test_each_entry_moves_its_device_the_way_that_its_name_says():
    pack = battery(capacity_kwh=100, wear_cost=0.01, deficit_cost=0.1, surplus_value=0.1)
    unit = generator(fuel_cost=0.09, min_kw=10, no_load_cost=1.5)
    scenario = site(battery=[pack], generator=[unit, generator("gas", fuel_cost=0.12)])
    last = {
        way: episode(scenario, pack_worth=way, diesel_running=way, gas_output=way).steps.iloc[-1]
        for way in (-1, 1)
    }
    for way, expected in ((-1, [0, 0, 0]), (1, [100, 100, 100])):
        assert last[way][["pack.kwh", "diesel.kw", "gas.kw"]].tolist() == pytest.approx(
            expected, abs=0.01
        )


@pytest.mark.parametrize("seed", [0, 1, 1001, 1003, *slow(*range(2, 20), *range(1004, 1030))])
def test_on_random_systems_every_action_gives_a_step(seed, tmp_path):
    scenario = (networked_scenario if seed > 1000 else random_scenario)(seed, tmp_path)
    env = PriceActions(make(scenario))
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(288):
        observation, reward, *_ = env.step(3 * env.action_space.sample())
        assert observation in env.observation_space
        assert np.isfinite(reward)


def test_later_actuals_change_nothing_earlier(tmp_path):
    runs = []
    for change in (0, 1):
        rng = np.random.default_rng(0)
        load_kw, price = rng.uniform(20, 80, 288), rng.uniform(0.05, 0.3, 288)
        load_kw[100:] += 30 * change
        price[101:] += change
        columns = {"kW": load_kw, "ahead": [50] * 288, "EUR/kWh": price}
        write_series(tmp_path / "a.csv", **columns)
        scenario = site(battery=[battery()], generator=[generator(ramp_up_kw_per_min=1)])
        scenario["series"] = {
            "load": {"file": tmp_path / "a.csv", "column": "kW", "forecast_column": "ahead"},
            "price": {"file": tmp_path / "a.csv", "column": "EUR/kWh"},
        }
        env = PriceActions(make(scenario))
        seen, zero = [env.reset(seed=0)[0]], np.zeros(env.action_space.shape)
        seen += [env.step(zero)[0] for _ in range(100)]
        runs.append(
            (np.array(seen).tolist(), env._coder.decode(zero).tolist(), env.step(zero)[0].tolist())
        )
    assert runs[0][:2] == runs[1][:2]
    assert runs[0][2] != runs[1][2]


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_vector_wrapper_gives_the_numbers_of_single_ones(mode):
    first = make("reserve").unwrapped
    looped = gymnasium.vector.SyncVectorEnv(
        [lambda: PriceActions(twin_of(first))] * 2, autoreset_mode=mode
    )
    native = VectorPriceActions(gymnasium.make_vec("microgym/Reserve-v0", 2, autoreset_mode=mode))
    assert native.reset(seed=3)[0].tolist() == looped.reset(seed=3)[0].tolist()
    for action in np.random.default_rng(0).uniform(-1, 1, (300, *native.action_space.shape)):
        own, other = native.step(action), looped.step(action)
        assert (own[0].tolist(), own[1].tolist()) == (other[0].tolist(), other[1].tolist())
        if "final_obs" in own[4]:
            assert own[4]["final_obs"][1].tolist() == other[4]["final_obs"][1].tolist()


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_it_passes_gymnasiums_checker_and_copies(community, clone):
    check_env(env := PriceActions(community))
    env.reset(seed=0)
    action = env.action_space.sample()
    env.step(action)
    twin = clone(env)
    assert [twin.step(action)[1] for _ in range(30)] == [env.step(action)[1] for _ in range(30)]


def test_misuse_names_its_cure(community):
    env = PriceActions(community)
    env.reset(seed=0)
    with pytest.raises(InputError, match=r"NaN or infinite at load\.margin"):
        env.step(np.append(np.nan, np.zeros(len(env.action_names) - 1)))
    with pytest.raises(InputError, match="inside any wrapper"):
        PriceActions(env)
    with pytest.raises(InputError, match="use PriceActions"):
        VectorPriceActions(community)
    assert microgym.rollout(env, "rule").cost == microgym.rollout(community, "rule").cost


def test_a_plan_counts_at_once():
    costs = []
    for is_wrapped_first in (True, False):
        base = make("demand-response").unwrapped
        env = PriceActions(base)
        observation, _ = (env if is_wrapped_first else base).reset(seed=0)
        base.submit(microgym.Plan(nomination_kw=np.zeros(24)))
        if not is_wrapped_first:
            env._coder.observe(observation)
        costs.append([env.step(np.zeros(env.action_space.shape))[4]["cost"] for _ in range(24)])
    assert costs[0] == costs[1]


def test_a_reset_leaves_the_other_episodes_alone():
    costs = []
    for mask in ([False, False], [False, True]):
        env = VectorPriceActions(gymnasium.make_vec("microgym/Reserve-v0", 2))
        env.reset(seed=0)
        costs.append([])
        for step in range(60):
            if step % 12 == 5 and any(mask):
                env.reset(options={"reset_mask": np.array(mask)})
            costs[-1].append(env.step(np.zeros(env.action_space.shape))[4]["cost"][0])
    assert costs[0] == costs[1]
