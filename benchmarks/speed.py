"""Steps per second through `gymnasium.make`, resets included, as ratios to CartPole-v1."""

import statistics
import time

import gymnasium

from microgym.data.shipped import SHIPPED

REFERENCE = "CartPole-v1"
ROUNDS, STEPS = 7, 30_000


def steps_per_second(env: gymnasium.Env) -> float:
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(1000)] * (STEPS // 1000)
    env.reset(seed=0)
    started_s = time.perf_counter()
    for action in actions:
        _, _, terminated, truncated, _ = env.step(action)
        if terminated or truncated:
            env.reset()
    return len(actions) / (time.perf_counter() - started_s)


def main() -> None:
    envs = {env_id: gymnasium.make(env_id) for env_id in (REFERENCE, *SHIPPED.values())}
    # Taking turns spreads any change in the machine's load over all environments alike.
    rounds = [
        {env_id: steps_per_second(env) for env_id, env in envs.items()} for _ in range(ROUNDS)
    ]
    for env_id in envs:
        speed = statistics.median(speeds[env_id] for speeds in rounds)
        ratio = statistics.median(speeds[env_id] / speeds[REFERENCE] for speeds in rounds)
        print(f"{env_id:32} {speed:10,.0f} steps/s {ratio:6.2f} x {REFERENCE}")


if __name__ == "__main__":
    main()
