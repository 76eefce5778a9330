"""The upper level as a task: plans as actions, above any lower policy."""

import copy
import pickle

import gymnasium
import numpy as np
import pytest
import stable_baselines3 as sb3
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import SyncVectorEnv
from gymnasium.wrappers import FlattenObservation, FrameStackObservation, TransformObservation
from helpers import Script, battery, garage, generator, make, site
from stable_baselines3.common.env_checker import check_env as check_for_sb3

import microgym
from microgym import InputError, PlanActions, VectorPlanActions
from microgym.envs.base import simulator_of

CONTRACT = {"min_kw": 8, "max_kw": 20, "max_hours": 3, "window": [22, 6], "capacity_cost": 0.01}
CONTRACT |= {"day_notice_cost": 0.1, "hour_notice_cost": 0.3, "no_notice_cost": 0.35}
HALL = {"max_curtail_share": 0.5, "contract": CONTRACT}
FEE = {"deviation_fee": 0.05, "import_kw": 100, "export_kw": 100}
YARD = site(price=[0.05] * 2 + [0.4] * 2 + [0.05] * 20, hall=HALL, grid=FEE, battery=[battery()])
DAY = {"seed": 3, "options": {"day": "2020-06-01"}}


def many(scenario, count, **keywords):
    return gymnasium.make_vec("microgym/Custom-v0", count, scenario=scenario, **keywords)


def zero(env):
    return np.zeros(env.action_space.shape)


def follows_the_nomination(observation):
    """Its cost depends on whether the day's first observation holds the plan."""
    return np.pad([np.ravel(observation)[5]], (0, 2))


def untrained(wrap=lambda env: env):
    env = wrap(make(YARD))
    model = (sb3.DQN if wrap is microgym.DiscreteActions else sb3.PPO)("MlpPolicy", env, seed=0)
    for parameter in model.policy.parameters():
        parameter.data *= 8
    return model


def stacked(env):
    return FlattenObservation(FrameStackObservation(env, 2))


@pytest.mark.parametrize("name", ["reserve", "demand-response"])
@pytest.mark.filterwarnings("ignore:.*is different from the unwrapped")
def test_it_passes_both_checkers(name):
    check_env(PlanActions(make(name)), skip_render_check=True)
    check_for_sb3(PlanActions(make(name)))


@pytest.mark.parametrize("name", ["reserve", "demand-response"])
@pytest.mark.parametrize(
    "lower", ["merit-order", "rule", "sac", "fitted-value", "hierarchical-ppo", "ppo,planner=mpc"]
)
def test_zero_costs_what_the_lower_policy_alone_does(name, lower):
    env = PlanActions(bare := make(name, episode_days=2), lower)
    env.reset(**DAY)
    days = [env.step(zero(env)) for _ in range(2)]
    assert [day[2] for day in days] == [False, True]
    steps = microgym.rollout(bare, lower).steps
    costs = steps.filter(like="cost.").to_numpy().reshape(2, -1).sum(axis=1)
    assert [day[4]["cost"] for day in days] == pytest.approx(costs, rel=1e-9)


LOWERS = {
    "mpc": lambda: "mpc",
    "a policy that plans": lambda: Script({"pack.power": 3}, microgym.Plan([20] * 24)),
    "a function": lambda: follows_the_nomination,
    "a model": untrained,
    "a model on prices": lambda: untrained(microgym.PriceActions),
    "a model on a menu": lambda: untrained(microgym.DiscreteActions),
    "an agent": lambda: microgym.Agent(untrained(stacked), stacked),
}


@pytest.mark.parametrize("kind", LOWERS)
def test_so_it_does_above_users_own_policies(kind):
    env = PlanActions(bare := make(YARD), lower := LOWERS[kind]())
    env.reset()
    assert env.step(zero(env))[4]["cost"] == pytest.approx(microgym.rollout(bare, lower).cost)


def test_so_it_does_where_the_merit_order_keeps_a_schedule():
    scenario = garage((1, 9, 30), (12, 20, 50), grid={"peak_cost": 9, "deviation_fee": 0.02})
    lower = microgym.Agent(lambda _: 0, microgym.DiscreteActions)
    env = PlanActions(bare := make(scenario, split="all"), lower)
    env.reset(seed=0, options={"day": "2024-01-02"})
    assert env.step(zero(env))[4]["cost"] == pytest.approx(microgym.rollout(bare, lower).cost)


def test_the_cost_of_a_shifted_plan_by_hand():
    env = PlanActions(make(site(hall=HALL, grid=FEE), reward="cost", details=True), "idle")
    assert env.action_columns == ["grid.nomination", "hall.call", "hall.reserve"]
    env.reset(seed=0)
    action = np.zeros((24, 3))
    action[10, 0] = 0.4  # of half the site's peak
    action[1, 1] = action[2, 2] = 0.5  # 10 kW called, and 10 kW only reserved
    action[3, 2] = 0.25  # 5 kW, which is nearer to the least reservation than to none
    action[12, 1] = 1  # outside the window
    _, reward, _, _, info = env.step(action.ravel())
    ledger = {"grid": 0.1 * (24 * 50 - 10), "deviation": 0.05 * 10}
    ledger["demand_response"] = 0.01 * (10 + 10 + 8) + 0.1 * 10
    assert {item: cost for item, cost in info["ledger"].items() if cost} == pytest.approx(ledger)
    assert -reward == pytest.approx(info["cost"]) == sum(ledger.values())


@pytest.mark.parametrize("scenario", [YARD, "demand-response"])
def test_any_action_gives_a_plan_that_submit_accepts_unchanged(scenario):
    env, rng, plans = PlanActions(make(scenario), "idle"), np.random.default_rng(0), set()
    for scale in (0.1, 0.5, 1, 1e9) * 3:
        env.reset()
        env.step(scale * rng.normal(size=env.action_space.shape))
        view, other = env.unwrapped.view(), env.unwrapped
        name = view.layout.contracted[0].name
        kw = [view.nomination_kw, view.calls.reserved_kw[0], view.calls.day_call_kw[0]]
        other.reset()
        other.submit(microgym.Plan(kw[0], reserved_kw={name: kw[1]}, day_call_kw={name: kw[2]}))
        view = other.view()
        again = [view.nomination_kw, view.calls.reserved_kw[0], view.calls.day_call_kw[0]]
        np.testing.assert_allclose(again, kw, atol=1e-9)
        assert (kw[2] <= kw[1] + 1e-9).all()
        plans.add(kw[1].tobytes())
    assert len(plans) > 6


def test_an_island_plans_only_its_contract():
    env = PlanActions(make(site(grid=None, hall=HALL, generator=[generator(fuel_cost=0.3)])))
    assert env.action_columns == ["hall.call", "hall.reserve"]
    costs = [env.reset(seed=0) and env.step(zero(env) + each)[4]["cost"] for each in (-1, 1)]
    assert costs[0] - costs[1] == pytest.approx(3 * 20 * (0.3 - 0.11), rel=1e-3)


def test_the_observation_has_each_hours_forecasts_and_then_the_states():
    env = PlanActions(make("demand-response"))
    seen = dict(zip(env.observation_names, env.reset(**DAY)[0], strict=True))
    view = env.unwrapped.view()
    columns = {key: [seen[f"{key}@{h:02}"] for h in range(24)] for key in env.observation_columns}
    hourly_kw = view.day_ahead.load_kw.reshape(24, 12).mean(axis=1)
    assert columns["mg.load"] == pytest.approx(hourly_kw / 750, rel=0.2)  # the training days' peak
    assert np.corrcoef(columns["mg.load"], hourly_kw)[0, 1] == pytest.approx(1)
    half_peak_kw = hourly_kw[0] / columns["mg.load"][0] / 2
    assert columns["grid.nomination"] == pytest.approx(view.nomination_kw / half_peak_kw)
    assert columns["load.called"] == pytest.approx(view.calls.day_call_kw[0] / 80)
    assert np.corrcoef(columns["grid.buy"], view.day_ahead.buy_price[::12])[0, 1] > 0.99
    assert [seen[name] for name in env.unwrapped.observation_names] == view.observation.tolist()


@pytest.mark.parametrize("scale", [None, 1, 2])
def test_a_lower_policy_sees_the_plan_from_the_days_first_step(scale):
    seen, env = [], make(YARD, split="all", episode_days=2)
    if scale:
        env = TransformObservation(env, lambda each: scale * each, env.observation_space)
    env = PlanActions(env, lambda observation: seen.append(observation[5]) or np.zeros(3))
    env.reset(seed=0)
    for shift in (0.1, 0.3):
        env.step(np.tile([shift, 0, 0], 24))
    expected = (scale or 1) * np.array([0.6, 0.6, 0.8, 0.8])
    assert [seen[at] for at in (0, 1, 288, 289)] == pytest.approx(expected)


def test_the_relative_reward_is_the_saving_over_the_default_plan():
    env, outcomes = PlanActions(make("reserve", reward="relative")), []
    for shift in (0, 0.05, -0.2):
        env.reset(**DAY)
        _, reward, _, _, info = env.step(zero(env) + shift)
        outcomes.append((reward, info["cost"]))
    (none, cost), *others = outcomes
    per_saving = [reward / (cost - own) for reward, own in others]
    assert none == pytest.approx(0, abs=1e-9)
    assert 0 < per_saving[0] == pytest.approx(per_saving[1])


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize("kind", ["merit-order", "fitted-value", "rule", *list(LOWERS)[1:-1]])
def test_the_batch_gives_what_single_environments_do(mode, kind):
    lower, scenario = (LOWERS[kind](), YARD) if kind in LOWERS else (kind, "demand-response")
    keywords = {"split": "all", "episode_days": 1 + (mode == "SameStep"), "details": True}
    native = VectorPlanActions(many(scenario, 2, autoreset_mode=mode, **keywords), lower)
    singles = [lambda: PlanActions(make(scenario, **keywords), lower)] * 2
    runs = []
    for envs in (native, SyncVectorEnv(singles, autoreset_mode=mode)):
        runs.append(run := [envs.reset(seed=5)[0]])
        for actions in np.random.default_rng(0).uniform(-0.3, 0.3, (3, *envs.action_space.shape)):
            observations, rewards, ended, _, info = envs.step(actions)
            last = info.get("final_info", info)
            run += [
                observations,
                rewards,
                ended,
                last.get("cost", [0, 0]),
                *info.get("final_obs", ()),
            ]
            run.append(last["ledger"]["deviation"] if ended.any() else 0)
    for own, expected in zip(*runs, strict=True):
        np.testing.assert_allclose(own, expected, rtol=1e-4, atol=1e-4)


def test_a_copy_in_mid_episode_goes_on_alike():
    env = PlanActions(make("reserve", episode_days=2), "sac")
    env.reset(**DAY)
    env.step(zero(env) + 0.1)
    copies = copy.deepcopy(env), pickle.loads(pickle.dumps(env)), env
    assert len({each.step(zero(env) - 0.1)[1] for each in copies}) == 1


def test_two_trained_levels_go_on_a_leaderboard_as_one_policy(tmp_path):
    prices = microgym.sb3_env("reserve", 2, price_actions=True)
    lower = sb3.PPO("MlpPolicy", prices, n_steps=32, learning_rate=0.01, seed=0).learn(1)
    plans = microgym.sb3_env("reserve", 2, plan_actions=True, lower=lower)
    upper = sb3.PPO("MlpPolicy", plans, n_steps=2, batch_size=4, learning_rate=0.01).learn(1)
    both = microgym.hierarchy(upper, lower)
    policies = {"both": both, "lower": lower, "upper": microgym.hierarchy(upper)}
    scores = microgym.evaluate("reserve", policies, 1, split="validation", jobs=2, out=tmp_path)
    costs = scores.set_index("policy")["cost"]
    env = PlanActions(make("reserve", split="validation"), lower)
    observation, _ = env.reset(seed=0, options={"day": env.unwrapped.dates[28]})
    trained_in = env.step(upper.predict(observation, deterministic=True)[0])[4]["cost"]
    assert costs["both"] == pytest.approx(trained_in)
    assert costs[list(policies)].round(3).nunique() == 3
    with pytest.raises(InputError, match=r"under PlanActions, above PPO; give microgym\.hierarchy"):
        microgym.rollout(make("reserve"), upper)


def test_a_lower_policys_keywords_and_metrics_carry_over():
    class Counting(microgym.Policy):
        def metrics(self):
            return {"fallbacks": 7}

    lower = microgym.Agent(Counting(), lead_hours=(0, 3))
    both = microgym.hierarchy(lambda _: np.zeros(72), lower)
    assert microgym.rollout(make(YARD), both).metrics["fallbacks"] == 7
    with pytest.raises(InputError, match=r"lower agent needs .*lead_hours"):
        PlanActions(make(YARD), lower)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: PlanActions(make("islanded")), "islanded has nothing to plan"),
        (lambda: microgym.sb3_env("community", plan_actions=True), "nothing to plan"),
        (lambda: PlanActions(make(YARD), "oracle"), "made for one episode"),
        (lambda: PlanActions(make(YARD), "ppo"), "has weights for"),
        (lambda: PlanActions(many(YARD, 2)), "expected one environment"),
        (lambda: VectorPlanActions(make(YARD)), "use PlanActions"),
        (lambda: VectorPlanActions(many("reserve", 2), "value-mpc"), "SyncVectorEnv"),
        (lambda: VectorPlanActions(many(YARD, 2), LOWERS["an agent"]()), "SyncVectorEnv"),
        (lambda: microgym.sb3_env(YARD, lower="rule"), "goes with plan_actions"),
        (lambda: microgym.sb3_env(YARD, plan_actions=True, price_actions=True), "goes without"),
    ],
)
def test_what_cannot_work_says_why(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_a_faulty_step_changes_nothing():
    env, envs = PlanActions(make(YARD)), VectorPlanActions(many(YARD, 2))
    for each in (env, envs):
        with pytest.raises(ResetNeeded):
            each.step(zero(each))
    env.reset(seed=0)
    before = simulator_of(env.unwrapped).states[0].nomination_kw.copy()
    for action, message in ((np.ones(24), "shape"), ([1] * 71 + [np.nan], "hall.reserve@23")):
        with pytest.raises(InputError, match=message):
            env.step(action)
    assert (env.unwrapped.view().nomination_kw == before).all()
    with pytest.raises(InputError, match="reset together"):
        envs.reset(options={"reset_mask": np.array([True, False])})
