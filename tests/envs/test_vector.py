"""The native vector environment, against Gymnasium's and SB3's own loops over single ones."""

import copy
import gc
import multiprocessing
import pickle
import threading
from functools import partial

import gymnasium
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers.vector import RecordEpisodeStatistics
from helpers import EXAMPLE, Script, make, slow, stated_errors, twin_of
from random_systems import networked_scenario

import microgym
from microgym import InputError, Plan
from microgym.data.shipped import BUNDLED
from microgym.envs.assembly.threads import Threads

COMMUNITY = BUNDLED["community"]
WORKSHOP = EXAMPLE / "workshop.toml"
# Python 3.12 warns of any fork in a process with threads, such as pytest's workers.
forks = pytest.mark.filterwarnings("ignore:.*use of fork")


def native(n_envs=3, scenario=WORKSHOP, **keywords):
    return gymnasium.make_vec("microgym/Custom-v0", n_envs, scenario=scenario, **keywords)


def looped(n_envs, mode=AutoresetMode.NEXT_STEP, **keywords):
    """Gymnasium's own. Copies save loading the data again."""
    first = make(**keywords).unwrapped
    return gymnasium.vector.SyncVectorEnv([lambda: twin_of(first)] * n_envs, autoreset_mode=mode)


def plain(value):
    """Lists and dicts, with what a mask hides left out."""
    if isinstance(value, dict) and all(f"_{key}" in value for key in value if key[0] != "_"):
        return {
            key: plain(item if isinstance(item, dict) else item[mask]) | {"mask": mask.tolist()}
            if isinstance(item, dict)
            else (plain(item[mask]), mask.tolist())
            for key, item in value.items()
            if key[0] != "_" and (mask := value[f"_{key}"]).any()
        }
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray) and value.dtype != object:
        return str(value.dtype), value.tolist()
    return list(map(plain, value)) if isinstance(value, tuple | list | np.ndarray) else value


def play(env, n_steps, seed=0):
    shape = (n_steps, env.num_envs, getattr(env, "single_action_space", env.action_space).shape[0])
    actions = np.random.default_rng(seed).uniform(-1, 1, shape).astype(np.float32)
    return [plain(env.step(action)) for action in actions]


def staggered(env):
    """Episodes that end at different steps, through their ends."""
    results = [plain(env.reset(seed=7)), *play(env, 5)]
    results.append(plain(env.reset(options={"reset_mask": np.array([False, True, False])})))
    return results + play(env, 295)


@pytest.mark.parametrize("name", [*list(BUNDLED)[:3], *slow(*list(BUNDLED)[3:])])
def test_it_gives_the_numbers_of_single_environments(name):
    env = gymnasium.make_vec(BUNDLED[name], 3, uncertainty=stated_errors(name), n_threads=2)
    assert not isinstance(env, gymnasium.vector.SyncVectorEnv)
    assert staggered(env) == staggered(looped(3, scenario=name, uncertainty=stated_errors(name)))


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize(("seed", "reward"), [(1, "cost"), (2, "relative"), (3, "shaped")])
def test_likewise_on_random_networks_in_both_modes(tmp_path, mode, seed, reward):
    keywords = {"scenario": networked_scenario(seed, tmp_path), "reward": reward}
    env = native(autoreset_mode=mode, n_threads=seed, **keywords)
    assert env.metadata["autoreset_mode"] is mode
    assert staggered(env) == staggered(looped(3, mode, **keywords))


def test_without_autoreset_an_ended_episode_must_be_reset():
    env = native(autoreset_mode="Disabled")
    with pytest.raises(ResetNeeded, match="call reset"):
        play(env, 1)
    env.reset(seed=0)
    play(env, 288)
    env.reset(options={"reset_mask": np.array([True, True, False])})
    with pytest.raises(ResetNeeded, match="environment 2 has ended"):
        play(env, 1)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_days_seeds_and_plans_are_those_of_a_rollout(community, mode):
    days, plan = community.unwrapped.dates[:2], Plan(nomination_kw=np.full(24, 50.0))
    env = native(2, "community", reward="cost", autoreset_mode=mode)
    assert env.reset(seed=[5, 9], options={"day": days})[1]["day"].tolist() == days
    env.submit([None, plan])
    assert env.view(1).nomination_kw.tolist() == [50] * 24
    steps = [env.step(np.stack([env.encode({})] * 2)) for _ in range(288)]
    expected = [
        microgym.rollout(community, Script(plan=own), day, seed).cost
        for day, seed, own in zip(days, (5, 9), (None, plan), strict=True)
    ]
    assert sum(step[4]["cost"] for step in steps) == pytest.approx(expected, rel=1e-12)
    assert -sum(step[1] for step in steps) == pytest.approx(expected, rel=1e-12)


def test_gymnasiums_statistics_wrapper_counts_whole_episodes():
    env = RecordEpisodeStatistics(native(2))
    env.reset(seed=0)
    infos = [env.step(env.action_space.sample())[4] for _ in range(577)]
    assert [info["episode"]["l"].tolist() for info in infos if "episode" in info] == [[288] * 2] * 2


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda env: env.step(np.zeros(4)), r"shape \(3, 4\)"),
        (lambda env: env.step(np.outer([0, 0, np.nan], [1] * 4)), "environment 2 is NaN"),
        (lambda env: env.reset(seed=[1, 2]), "2 entries"),
        (lambda env: env.reset(seed=[1, 2, -3]), "from 0 up"),
        (lambda env: env.reset(options={"day": ["2024-06-01"] * 2 + ["soon"]}), "no whole day"),
        (lambda env: env.reset(options={"date": "2024-06-01"}), "did you mean 'day'"),
        (lambda env: env.reset(options={"reset_mask": [0, 1, 2]}), "booleans"),
        (lambda env: env.submit({3: Plan()}), "no environment 3"),
        (lambda env: env.submit([Plan(balancing={}), None, Plan(np.zeros(24))]), "closed"),
        (lambda env: env.view(-1), "no environment -1"),
    ],
)
def test_misuse_raises_and_changes_nothing(misuse, message):
    env = native(n_threads=2)
    env.reset(seed=0)
    play(env, 3)
    twin = copy.deepcopy(env)
    with pytest.raises(InputError, match=message):
        misuse(env)
    assert play(env, 3) == play(twin, 3)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"n_envs": 0}, "num_envs"),
        ({"n_threads": 0}, "n_threads"),
        ({"autoreset_mode": "same_step"}, "did you mean 'SameStep'"),
    ],
)
def test_bad_keywords_are_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        native(**keywords)


def test_it_renders_each_episode():
    env = native(2, render_mode="rgb_array")
    env.reset(seed=0)
    play(env, 30)
    first, second = env.render()
    assert first.shape == second.shape
    assert (first != second).any()


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_alike_and_apart(clone):
    env = native(scenario="reserve", n_threads=2)
    env.reset(seed=0)
    play(env, 280)
    twin = clone(env)
    assert play(env, 20) == play(twin, 20)


@forks
def test_threads_work_in_a_forked_child():
    env = native(n_threads=2)
    env.reset(seed=0)
    context = multiprocessing.get_context("fork")
    results = context.SimpleQueue()
    child = context.Process(target=lambda: results.put(play(env, 2)), daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0
    assert results.get() == play(env, 2)


@pytest.mark.parametrize("closes", [True, False])
def test_threads_end_with_their_environment(closes):
    before = set(threading.enumerate())
    env = native(n_threads=3)
    env.reset(seed=0)
    workers = set(threading.enumerate()) - before
    assert len(workers) == 2
    env = env.close() if closes else None
    gc.collect()
    for worker in workers:
        worker.join(60)
        assert not worker.is_alive()


def test_a_workers_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        Threads(2, 10).run(lambda first, last: 1 / (last - 10))


@forks
@pytest.mark.parametrize("context", ["fork", *slow("spawn")])
def test_single_environments_run_in_other_processes(context):
    remote = gymnasium.make_vec(COMMUNITY, 3, "async", {"context": context})
    assert staggered(remote) == staggered(gymnasium.make_vec(COMMUNITY, 3))
    remote.close()


@forks
@pytest.mark.parametrize("kind", ["DummyVecEnv", "SubprocVecEnv"])
def test_the_sb3_face_gives_the_numbers_of_sb3s_own(community, kind):
    vec_env = pytest.importorskip("stable_baselines3.common.vec_env")
    theirs = partial(vec_env.SubprocVecEnv, start_method="fork")
    theirs = vec_env.DummyVecEnv if kind == "DummyVecEnv" else theirs
    results = []
    for env in (
        theirs([lambda: twin_of(community)] * 2),
        microgym.sb3_env("community", 2, split="validation"),
    ):
        env.seed(3)
        env.set_options([{}, {"day": "2020-06-01"}])
        first = env.reset().tolist(), list(env.reset_infos)
        env.env_method("submit", Plan(nomination_kw=np.zeros(24)), indices=1)
        steps = [
            (seen, np.float32(paid[1]).tolist(), *rest) for seen, paid, *rest in play(env, 290)
        ]
        results.append((first, steps, list(env.reset_infos), env.get_attr("action_names")))
        env.close()
    assert results[0] == results[1]


def test_it_reports_each_environments_seed():
    env = native()
    env.reset(seed=5)
    assert env.np_random_seed == (5, 6, 7)


def test_the_sb3_face_describes_itself_and_checks_a_plan(community):
    pytest.importorskip("stable_baselines3")
    env = microgym.sb3_env("community", 2)
    assert env.action_names == community.unwrapped.action_names
    env.reset()
    for keywords in ({}, {"plan": Plan(), "index": 1}):
        with pytest.raises(InputError, match="one plan"):
            env.env_method("submit", **keywords)


def test_threads_change_no_price_action():
    runs = []
    for n_threads in (1, 3):
        keywords = {"scenario": "islanded", "n_threads": n_threads}
        env = microgym.VectorPriceActions(gymnasium.make_vec("microgym/Custom-v0", 7, **keywords))
        env.reset(seed=0)
        actions = np.random.default_rng(0).uniform(-1, 1, (300, *env.action_space.shape))
        runs.append(np.array([np.column_stack(env.step(action)[:2]) for action in actions]))
        env.close()
    assert (runs[0] == runs[1]).all()
