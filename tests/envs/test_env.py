"""The Gymnasium face: its contract, its keywords, its plans and its refusals."""

import copy
import datetime
import pickle
import subprocess
import sys

import gymnasium
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env
from helpers import EXAMPLE, battery, generator, make, site, steps_of

import microgym
from microgym import Balancing, InputError, Plan, Response
from microgym.data.shipped import BUNDLED

EVERY_ENV = [(env_id, {}) for env_id in BUNDLED.values()]
EVERY_ENV.append(("microgym/Custom-v0", {"scenario": EXAMPLE / "workshop.toml"}))


def play(env, n_steps, seed=0):
    actions = np.random.default_rng(seed).uniform(-1, 1, (n_steps, *env.action_space.shape))
    return [(result[0].tolist(), *result[1:]) for result in map(env.step, actions)]


@pytest.mark.parametrize(("env_id", "keywords"), EVERY_ENV)
def test_gymnasiums_checker_passes_without_a_warning(env_id, keywords):
    check_env(gymnasium.make(env_id, **keywords).unwrapped)


@pytest.mark.parametrize(("env_id", "keywords"), EVERY_ENV)
def test_sb3s_checker_passes_without_a_warning(env_id, keywords):
    checker = pytest.importorskip("stable_baselines3.common.env_checker")
    checker.check_env(gymnasium.make(env_id, **keywords))


@pytest.mark.parametrize(("env_id", "keywords"), EVERY_ENV)
def test_contract(env_id, keywords):
    env = gymnasium.make(env_id, reward="cost", **keywords)
    base = env.unwrapped
    assert len(set(base.action_names)) == env.action_space.shape[0]
    assert len(set(base.observation_names)) == env.observation_space.shape[0]
    assert base.encode({}) in env.action_space
    assert env.reset(seed=2**64 - 1)[1]["day"] in base.dates
    _, rewards, terminated, truncated, infos = zip(*play(env, 288), strict=True)
    assert terminated == (False,) * 287 + (True,)
    assert not any(truncated)
    assert list(rewards) == [-info["cost"] for info in infos]


def test_importing_and_stepping_load_no_heavy_library():
    program = (
        "import sys, gymnasium, microgym;"
        "env = gymnasium.make('microgym/Community-v0');"
        "env.reset(); env.step(env.action_space.sample());"
        "print(sorted({'torch', 'cvxpy', 'matplotlib'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"


def test_every_public_name_loads():
    assert [getattr(microgym, name).__name__ for name in microgym.__all__] == microgym.__all__


def test_observations_are_what_their_names_say():
    scenario = site(
        load=np.arange(24) + 17,
        sun=10,
        price=np.linspace(0.1, 0.2, 24),
        battery=[battery(initial_soc=0.75)],
        generator=[generator(min_up_minutes=120)],
    )
    env = make(scenario).unwrapped
    env.reset(seed=0)
    for _ in range(6):
        observation = env.step(env.encode({"diesel.power": 60}))[0]
    seen = dict(zip(env.observation_names, observation, strict=True))
    expected = {
        "time.sin": np.sin(np.pi / 24),
        "time.in_hour": 0.5,
        "time.left": 282 / 288,
        "grid.power": -53 / 1000,
        "site.load": 17 / 40,
        "site.renewable": 10 / 40,
        "site.net_load_4h": 11 / 40,
        "grid.buy_2h": (0.1 + 0.2 / 23 - 0.15) / 0.075,
        "pack.soc": 0.5,
        "diesel.power": 0.6,
        "diesel.on": 1,
        "diesel.locked": 18 / 24,
    }
    assert {name: seen[name] for name in expected} == pytest.approx(expected, abs=1e-6)


def test_encode():
    env = make(
        site(sun=5, battery=[battery(charge_kw=50)], generator=[generator(min_kw=20)])
    ).unwrapped
    assert env.action_names == [
        "pack.power",
        "diesel.power",
        "diesel.on",
        "roof.spill",
        "grid.power",
    ]
    assert env.encode({}).tolist() == [0, -1, -1, 0, 0]
    assert env.encode({"pack.power": -25, "diesel.power": 80, "grid.power": 1e9}).tolist() == [
        -0.5,
        0.5,
        1,
        0,
        1,
    ]
    assert env.encode({"diesel.power": 80, "diesel.on": False})[2] == -1
    for values, message in (
        ({"pack.pwer": 1}, "did you mean 'pack.power'"),
        ({"roof.spill": 20}, "share from 0 to 1"),
        ({"pack.power": float("nan")}, "finite"),
    ):
        with pytest.raises(InputError, match=message):
            env.encode(values)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda action: np.append(action[:-1], np.nan), "NaN or infinite at grid.power"),
        (lambda action: action + np.inf, "NaN or infinite"),
        (lambda action: action[:-1], "shape"),
        (lambda action: action[None], "shape"),
        (lambda action: 0.0, "shape"),
        (lambda action: {"grid.power": 1}, "encode"),
        (lambda action: None, "array of numbers"),
    ],
)
def test_a_bad_action_raises_and_changes_nothing(community, spoil, message):
    community.reset(seed=3)
    expected = play(community, 5), play(community, 5)
    community.reset(seed=3)
    play(community, 5)
    with pytest.raises(InputError, match=message):
        community.step(spoil(np.zeros(community.action_space.shape)))
    assert play(community, 5) == expected[1]


def test_values_outside_the_box_are_clipped(community):
    signs = np.resize([1, -1, 1], community.action_space.shape)
    costs = []
    for action in (signs.tolist(), signs * 1e300):
        community.reset(seed=0)
        costs.append(community.step(action)[4]["cost"])
    assert costs[0] == costs[1]


def test_a_step_outside_an_episode_raises(community):
    env = community.unwrapped
    with pytest.raises(ResetNeeded, match="no episode has started"):
        env.step(env.encode({}))
    env.reset()
    play(env, 288)
    with pytest.raises(ResetNeeded, match="has ended"):
        env.step(env.encode({}))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"scenario": None}, "needs scenario="),
        ({"scenario": "comunity"}, "did you mean 'community'"),
        ({"split": "val"}, "did you mean 'validation'"),
        ({"reward": "profit"}, "choose from 'shaped', 'relative', 'cost'"),
        ({"uncertainty": "low"}, "choose from 'data'"),
        ({"error_scale": -1}, "from 0 up"),
        ({"episode_days": 0}, "from 1 up"),
        ({"episode_days": 8, "split": "test"}, 'split="all"'),
    ],
)
def test_bad_keywords_name_their_cure(keywords, message):
    with pytest.raises(InputError, match=message):
        make(**{"scenario": "community"} | keywords)


def test_any_day_can_be_picked(community):
    for day in ("2020-01-01", datetime.date(2020, 1, 1)):
        assert community.reset(options={"day": day})[1] == {"day": "2020-01-01"}
    with pytest.raises(InputError, match="did you mean 'day'"):
        community.reset(options={"date": "2020-01-01"})
    with pytest.raises(InputError, match="from 2020-01-01 to 2020-12-31"):
        community.reset(options={"day": "2021-01-01"})


def test_sampled_episodes_stay_in_their_split():
    test_days = make("community", split="test").unwrapped.dates
    env = make("community", split="test", episode_days=3)
    env.reset(seed=0)
    first_days = {env.reset()[1]["day"] for _ in range(500)}
    assert len(first_days) == 8 * 5
    assert {
        str(np.datetime64(day) + np.timedelta64(later, "D"))
        for day in first_days
        for later in range(3)
    } == set(test_days)


def test_a_longer_episode_meets_the_same_data_as_its_days(community):
    loads = ["mg1_load.kw", "grid.buy_price"]
    long = microgym.rollout(
        make("community", split="all", episode_days=2), "idle", "2020-03-01"
    ).steps
    second = microgym.rollout(community, "idle", "2020-03-02").steps
    assert long[loads][288:].to_numpy().tolist() == second[loads].to_numpy().tolist()


def test_a_year_long_episode_runs():
    env = gymnasium.make("microgym/Community-v0", split="all", episode_days=366)
    env.reset(seed=0)
    action = np.zeros(env.action_space.shape)
    results = [env.step(action)[1:3] for _ in range(366 * 288)]
    assert np.isfinite([reward for reward, _ in results]).all()
    assert [at for at, (_, ended) in enumerate(results) if ended] == [366 * 288 - 1]


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_made_mid_episode_goes_on_alone(community, duplicate):
    community.reset(seed=1)
    play(community, 30)
    twin = duplicate(community)
    assert play(twin, 30, seed=1) == play(community, 30, seed=1)


def test_the_default_nomination_is_the_merit_order():
    units = [generator("dear", fuel_cost=0.3), generator("cheap", max_kw=30, fuel_cost=0.1)]
    scenario = site(
        price=np.resize([0.05, 0.2, 0.32, 0.5], 24),
        grid={"import_fee": 0.03, "sell": 0.15},
        generator=units,
    )
    assert steps_of(scenario)["grid.nomination"][:48:12].tolist() == [50, 20, 0, 0]


def test_a_nomination_closes_when_its_day_starts():
    env = make(site(), split="all", episode_days=2).unwrapped
    env.reset(seed=0)
    env.submit(Plan(nomination_kw=[5000] * 24))
    assert env.view().observation[env.observation_names.index("grid.nomination")] == 1
    play(env, 1)
    with pytest.raises(InputError, match="day 0 is closed"):
        env.submit(Plan(nomination_kw=[0] * 24))
    env.submit(Plan(nomination_kw=range(24), day=1))
    assert env.view().nomination_kw.tolist() == [1000] * 24
    play(env, 287)
    assert env.view().nomination_kw.tolist() == list(range(24))


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"nomination_kw": [1, 2]}, "24 finite numbers"),
        ({"nomination_kw": [np.nan] * 24}, "24 finite numbers"),
        ({"day": 1}, "no day 1"),
        ({"balancing": {"gird": Balancing()}}, "did you mean 'grid'"),
        ({"balancing": {"grid": Response()}}, "must be a Balancing"),
    ],
)
def test_a_faulty_plan_changes_nothing(fault, message):
    env = make(site()).unwrapped
    env.reset(seed=0)
    sound = {"nomination_kw": [0] * 24, "balancing": {"grid": Balancing(Response(band_kw=0))}}
    with pytest.raises(InputError, match=message):
        env.submit(Plan(**sound | fault))
    assert env.view().nomination_kw.tolist() == [50] * 24
    assert env.step(env.encode({"grid.power": -50}))[4]["cost"] == pytest.approx(5 / 12)


@pytest.mark.parametrize("keys", [{"rank": 0.5}, {"share": -1}, {"band_kw": float("nan")}])
def test_a_faulty_response_is_refused(keys):
    with pytest.raises(InputError, match=next(iter(keys))):
        Response(**keys)


def test_render_shows_the_steps_so_far():
    env = make(site(battery=[battery()]), render_mode="rgb_array")
    env.reset(seed=0)
    empty = env.render()
    play(env, 100)
    assert env.render().shape == empty.shape
    assert (env.render() != empty).mean() > 0.02
