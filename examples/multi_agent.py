"""Train one agent for each microgrid with multi-agent PPO: local actors and one central critic.

python examples/multi_agent.py [SCENARIO] [ROUNDS]

The agents act on local price actions, and learn from the saving over the plain merit order.
It needs the `marl` and `rl` extras. It is a short pattern to start from, and is not tuned.
"""

import sys

import numpy as np
import torch
from torch import nn
from torch.distributions import Normal

import microgym

DAYS_PER_ROUND, DISCOUNT, SMOOTHING, CLIP, SPREAD = 4, 0.95, 0.8, 0.2, 0.2


def network(n_inputs: int, n_outputs: int) -> nn.Module:
    layers = nn.Sequential(nn.Linear(n_inputs, 64), nn.Tanh(), nn.Linear(64, n_outputs))
    nn.init.zeros_(layers[-1].weight)
    nn.init.zeros_(layers[-1].bias)
    return layers


@torch.no_grad()
def play(env, actors: dict, spread: float, **start) -> tuple[list, list, list, float]:
    """One day's states, actions, rewards and cost. Each agent acts on its own observation."""
    (observations, _), states, joint, rewards, cost = env.reset(**start), [], [], [], 0.0
    while env.agents:
        states.append(env.state())
        means = {agent: actors[agent](torch.as_tensor(observations[agent])) for agent in actors}
        joint.append({a: (m + spread * torch.randn_like(m)).numpy() for a, m in means.items()})
        observations, reward, _, _, infos = env.step(joint[-1])
        anyone = env.possible_agents[0]  # all have the team's reward and cost
        rewards.append(reward[anyone])
        cost += infos[anyone]["cost"]
    return states, joint, rewards, cost


def advantages(rewards: torch.Tensor, values: torch.Tensor) -> torch.Tensor:
    """Generalised advantage estimates, for (days, steps). Nothing follows a day's last step."""
    gains = rewards + DISCOUNT * nn.functional.pad(values[:, 1:], (0, 1)) - values
    for step in reversed(range(gains.shape[1] - 1)):
        gains[:, step] += DISCOUNT * SMOOTHING * gains[:, step + 1]
    return gains


def improve(env, actors: dict, critic: nn.Module, optimiser: torch.optim.Optimizer) -> None:
    days = [play(env, actors, SPREAD) for _ in range(DAYS_PER_ROUND)]
    states = torch.as_tensor(np.concatenate([day[0] for day in days]))
    seen = {a: torch.as_tensor(own) for a, own in env.local_observations(states).items()}
    taken = {a: torch.as_tensor(np.array([at[a] for day in days for at in day[1]])) for a in actors}

    def log_chance(agent: str, steps) -> torch.Tensor:
        return (
            Normal(actors[agent](seen[agent][steps]), SPREAD).log_prob(taken[agent][steps]).sum(1)
        )

    with torch.no_grad():
        rewards, values = torch.tensor([day[2] for day in days]), critic(states)[:, 0]
        gains = advantages(rewards, values.reshape(rewards.shape)).ravel()
        returns, gains = gains + values, (gains - gains.mean()) / gains.std()
        before = {agent: log_chance(agent, slice(None)) for agent in actors}
    for steps in torch.cat([torch.randperm(len(states)) for _ in range(4)]).split(288):
        loss = nn.functional.huber_loss(critic(states[steps])[:, 0], returns[steps])
        for agent in actors:
            ratio = (log_chance(agent, steps) - before[agent][steps]).exp()
            clipped = ratio.clamp(1 - CLIP, 1 + CLIP)
            loss = loss - torch.minimum(ratio * gains[steps], clipped * gains[steps]).mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()


def main(scenario: str = "dc-cluster", n_rounds: str = "50") -> list[float]:
    torch.manual_seed(0)
    torch.set_num_threads(1)
    env, held_out = (
        microgym.parallel_env(scenario, price_actions=True, reward="relative", split=split)
        for split in ("train", "validation")
    )
    env.reset(seed=0)
    actors = {
        agent: network(env.observation_space(agent).shape[0], env.action_space(agent).shape[0])
        for agent in env.possible_agents
    }
    critic = network(env.state_space.shape[0], 1)
    optimiser = torch.optim.Adam(nn.ModuleList([critic, *actors.values()]).parameters(), 1e-3)
    costs = []
    for done in range(int(n_rounds) + 1):
        if done:
            improve(env, actors, critic, optimiser)
        if done % 10 == 0 or done == int(n_rounds):
            starts = [{"seed": 0, "options": {"day": day}} for day in held_out.dates[::8]]
            costs.append(np.mean([play(held_out, actors, 0.0, **each)[3] for each in starts]))
            print(f"after {done:3} rounds: {costs[-1]:9.2f} a validation day")
    return costs


if __name__ == "__main__":
    main(*sys.argv[1:])
