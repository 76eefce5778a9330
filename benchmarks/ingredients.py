"""What each ingredient adds to a learner, on the validation days of one system."""

import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import torch
from stable_baselines3 import PPO

import microgym
from microgym.policies.training.run import Training

STEPS, SEEDS = 500_000, (0, 1, 2)


def plain(scenario: str, seed: int, n_steps: int = STEPS, **keywords) -> PPO:
    envs = microgym.sb3_env(scenario, 32, **keywords)
    quiet = {"log_std_init": -1.5}
    model = PPO(
        "MlpPolicy",
        envs,
        learning_rate=1e-3,
        n_steps=288,
        batch_size=1024,
        policy_kwargs=quiet,
        seed=seed,
    )
    return model.learn(n_steps)


def ours(scenario: str, seed: int, algorithm: str = "ppo", **changes):
    training = Training(microgym.load_scenario(scenario), algorithm, seed, steps=STEPS, **changes)
    with tempfile.TemporaryDirectory() as folder:
        return training.run(Path(folder))


LEARNERS = {
    "SB3 PPO on set-points": plain,
    "  with the relative reward": partial(plain, reward="relative"),
    "SB3 PPO on price actions": partial(plain, price_actions=True),
    "  and the relative reward, as in the README": partial(
        plain, price_actions=True, reward="relative"
    ),
    "  and twice the steps": partial(
        plain, n_steps=2 * STEPS, price_actions=True, reward="relative"
    ),
    "microgym train ppo": ours,
    "microgym train sac": partial(ours, algorithm="sac"),
    "  deciding in every step": partial(ours, algorithm="sac", hold_steps=1, replays=2),
    "  without twins": partial(ours, algorithm="sac", n_twins=1),
}


def main(scenario: str = "dc-cluster", *rows: str) -> None:
    """`rows` picks learners by number."""
    torch.set_num_threads(1)
    for number, (name, learn) in enumerate(LEARNERS.items()):
        if rows and str(number) not in rows:
            continue
        started_s = time.process_time()
        agents = {str(seed): learn(scenario, seed) for seed in SEEDS}
        spent_s = (time.process_time() - started_s) / len(SEEDS)
        table = microgym.evaluate(scenario, agents, split="validation").set_index("policy")
        scores = table["score"][list(agents)].to_numpy()
        print(
            f"{name:46}{scores.mean():8.1f}  seeds {np.round(scores, 1)}  {spent_s:4.0f} s a run",
            flush=True,
        )
