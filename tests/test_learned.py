"""The weights that come with the package."""

import subprocess
import sys

import pytest
from helpers import make

import microgym
from microgym import InputError
from microgym.policies.shipped import FOLDER
from microgym.policies.weights import Weights

MAIN = ("community", "islanded", "dc-cluster", "reserve", "demand-response")
RUNS = [(name, seed) for name in ("ppo", "imitation") for seed in range(3)] + [("sac", 0)]


@pytest.mark.parametrize("scenario", MAIN)
def test_each_records_its_training_and_runs_far_better_than_no_control(scenario):
    env = make(scenario, split="validation")
    day = env.unwrapped.dates[21]
    idle, rule = (microgym.rollout(env, name, day, 0).cost for name in ("idle", "rule"))
    for name, seed in RUNS:
        record = Weights.load(FOLDER / scenario / f"{name}-{seed}.safetensors").record
        assert record["command"] == f"microgym train {scenario} --algo {name} --seed {seed}"
        assert record["steps"] > 0 < record["cpu_seconds"]
        cost = microgym.rollout(env, f"{name},seed={seed}", day, 0).cost
        assert cost - rule < 0.1 * (idle - rule)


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
        (community, "sac,seed=1", "not trained with seed 1"),
    ):
        with pytest.raises(InputError, match=message):
            microgym.rollout(env, policy)
