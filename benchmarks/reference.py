"""CartPole-v1, against which all times are given. A machine's speed varies; the ratios hold."""

import time

import gymnasium

REFERENCE = "CartPole-v1"


def steps_per_second(env: gymnasium.Env, n_steps: int = 8640) -> float:
    """With random actions, resets included."""
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(288)] * (n_steps // 288)
    env.reset(seed=0)
    started_s = time.perf_counter()
    for action in actions:
        _, _, terminated, truncated, _ = env.step(action)
        if terminated or truncated:
            env.reset()
    return len(actions) / (time.perf_counter() - started_s)


def reference_speed() -> float:
    return steps_per_second(gymnasium.make(REFERENCE))
