"""Train one small policy for all sites, and rank it on sites that it has not seen.

    python examples/transfer.py [ROUNDS]

The same weights turn each device's row into that device's action, so they fit any site. They are
trained by an evolution strategy: each episode tries other weights, once in each direction.
"""

import sys

import gymnasium
import numpy as np

import microgym

TRAINING_SITES, TEST_SITES = "village/0-15", "village/896-899"
N_EPISODES, NOISE, RATE = 128, 0.03, 0.004


def act(weights, observation):
    """Linear in each row. With a first axis of episodes, each has its own weights."""
    return np.tanh(observation["devices"] @ weights) * observation["mask"][..., None]


def returns(envs, weights, seed):
    observations, total = envs.reset(seed=seed)[0], 0.0
    for _ in range(288):
        observations, rewards, *_ = envs.step(act(weights, observations))
        total += rewards
    return total


def train(n_rounds):
    envs = gymnasium.make_vec("microgym/Sites-v0", N_EPISODES, sites=TRAINING_SITES, max_devices=8)
    rng, weights = np.random.default_rng(0), np.zeros((len(envs.unwrapped.columns), 2))
    for number in range(n_rounds):
        noise = rng.normal(size=(N_EPISODES, *weights.shape))
        # One seed gives both directions the same sites, days and draws.
        more, less = (returns(envs, weights + way * NOISE * noise, number) for way in (1, -1))
        gains = (more - less) / (more - less).std()
        weights += RATE * np.tensordot(gains, noise, 1) / N_EPISODES**0.5
        print(f"round {number + 1}: return {(more + less).mean() / 2:.2f} over the merit order's")
    return weights


if __name__ == "__main__":
    weights = train(int(sys.argv[1]) if sys.argv[1:] else 40)
    agent = microgym.Agent(
        lambda observation: act(weights, observation),
        wrap=microgym.DeviceTable,
        trained_on=TRAINING_SITES,
    )
    policies = {"mine": agent, "merit-order": "merit-order", "generalist": "generalist"}
    scores = microgym.evaluate(TEST_SITES, policies, n_days=7)
    print(scores.groupby("policy")["score"].mean())
