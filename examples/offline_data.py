"""Record a baseline's episodes on training days as a data set for offline RL.

python examples/offline_data.py [SCENARIO] [POLICY] [EPISODES] [FILE]

The arrays have D4RL's names. Choose a policy that submits no plans, as a plain agent cannot.
"""

import sys

import gymnasium
import numpy as np

import microgym

NAMES = ("observations", "actions", "rewards", "next_observations", "terminals")


def main(scenario="community", policy="mpc-no-plan", n_episodes="20", file="offline.npz") -> None:
    env = gymnasium.make("microgym/Custom-v0", scenario=scenario)
    baseline, steps = microgym.make_policy(policy), []
    with open(file, "xb") as saved:  # noqa: PTH123 - "x" refuses to replace a file
        for seed in range(int(n_episodes)):
            (observation, _), ended = env.reset(seed=seed), False
            baseline.reset()
            while not ended:
                action = baseline.act(env.unwrapped.view())
                following, reward, ended, _, _ = env.step(action)
                steps.append((observation, action, reward, following, ended))
                observation = following
        np.savez_compressed(saved, **dict(zip(NAMES, zip(*steps, strict=True), strict=True)))
    print(f"{len(steps):,} steps of {policy} are in {file}")


if __name__ == "__main__":
    main(*sys.argv[1:])
