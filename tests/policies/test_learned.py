"""The weights that come with the package."""

import subprocess
import sys
from itertools import product

import numpy as np
import pytest
from helpers import make, site

import microgym
from microgym import InputError
from microgym.policies.shipped import FOLDER
from microgym.policies.weights import Weights

MAIN = ("community", "islanded", "dc-cluster", "reserve", "demand-response")
EVERYWHERE = ("ppo", "sac", "imitation", "ppo-setpoints", "sac-setpoints")


@pytest.mark.parametrize("scenario", MAIN)
def test_each_records_its_training_and_runs_far_better_than_no_control(scenario):
    env = make(scenario, split="validation")
    day = env.unwrapped.dates[21]
    idle, rule = (microgym.rollout(env, name, day, 0).cost for name in ("idle", "rule"))
    own = ("mappo", "mappo-setpoints") if scenario in MAIN[:3] else ("hierarchical-ppo",)
    for name, seed in product([*EVERYWHERE, *own], range(3)):
        record = Weights.load(FOLDER / scenario / f"{name}-{seed}.safetensors").record
        asked = name.replace("mappo-setpoints", "mappo")  # the released files, as they were
        assert record["command"] == f"microgym train {scenario} --algo {asked} --seed {seed}"
        assert 0 < record["cpu_seconds"] < 600
        assert record["chosen_at_steps"] > 0
        cost = microgym.rollout(env, f"{name},seed={seed}", day, 0).cost
        assert cost - rule < (0.1 if record["price_actions"] else 0.5) * (idle - rule)


def test_they_are_small_and_need_neither_torch_nor_a_solver():
    assert sum(path.stat().st_size for path in FOLDER.rglob("*.safetensors")) < 15e6
    program = (
        "import sys, gymnasium, microgym; microgym.rollout(gymnasium.make('microgym/Reserve-v0'), "
        "'ppo'); assert not {'torch', 'cvxpy', 'highspy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_other_scenarios_and_seeds_are_refused(workshop, community):
    changed = microgym.load_scenario("community").model_dump()
    changed["grid"]["import_fee"] = 0.02
    for env, policy, message in (
        (make(workshop), "ppo", "not for 'workshop'.*microgym train"),
        (make(changed), "imitation", "differs from the one"),
        (community, "sac,seed=3", "not trained with seed 3"),
    ):
        with pytest.raises(InputError, match=message):
            microgym.rollout(env, policy)


def test_an_agent_acts_under_an_optimisers_plan_for_each_day():
    contract = {"max_kw": 20, "max_hours": 3, "capacity_cost": 0.01, "day_notice_cost": 0.1}
    contract |= {"hour_notice_cost": 0.3, "no_notice_cost": 0.35}
    hall = {"max_curtail_share": 0.5, "contract": contract}
    scenario = site(
        price=[0.05] * 2 + [0.4] * 3 + [0.05] * 19, hall=hall, grid={"deviation_fee": 0.05}
    )

    class Fixed(microgym.Policy):
        def plan(self, view):
            return microgym.Plan(np.full(24, 10.0 + view.step // 288))

    for planner, first_hours_kw in ((Fixed(), [[10] * 3, [11] * 3]), ("mpc", [[50, 50, 30]] * 2)):
        env = microgym.DayPlans(make(scenario, split="all", episode_days=2), planner)
        episode = microgym.rollout(env, lambda _, env=env: np.zeros(env.action_space.shape))
        nominated_kw = episode.steps["grid.nomination"].to_numpy().reshape(2, 24, 12)[:, :3, 0]
        assert nominated_kw == pytest.approx(np.array(first_hours_kw))
        assert episode.metrics["plans"] == 2
    assert microgym.rollout(make("reserve"), "ppo,planner=mpc").metrics["plans"] == 1
