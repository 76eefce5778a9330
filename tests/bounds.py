"""Policies against the lower bound."""

from random_systems import Wild

import microgym
from microgym.baselines.bound.hindsight import Oracle, solve_hindsight


def costs_above_bound(env, policies, day=None):
    hindsight = solve_hindsight(env, day, seed=0)
    policies = {"oracle": Oracle(hindsight), "wild": Wild()} | {name: name for name in policies}
    episodes = {name: microgym.rollout(env, policy, day) for name, policy in policies.items()}
    assert not any(episode.metrics["fallbacks"] for episode in episodes.values())
    above = {name: episode.cost - hindsight.bound for name, episode in episodes.items()}
    assert min(above.values()) > -hindsight.tolerance
    return above
