"""The PettingZoo environment: each microgrid is an agent."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pettingzoo import ParallelEnv

from microgym.data.arrays import Floats32
from microgym.data.errors import InputError, check_choice
from microgym.envs.agents import agents_of
from microgym.envs.assembly.actions import as_action
from microgym.envs.assembly.keywords import RENDERING
from microgym.envs.base import Described, action_box, observation_box, simulator_of
from microgym.envs.env import MicrogridEnv
from microgym.envs.plan import Plan
from microgym.envs.price_actions import PriceActions
from microgym.envs.view import View

_Infos = dict[str, dict[str, Any]]


class MicrogridParallelEnv(Described, ParallelEnv[str, Floats32, Any]):  # type: ignore[misc]
    """Microgrids as PettingZoo agents.

    `microgym.parallel_env` builds one, and a microgrid with nothing to control is no agent.
    """

    metadata = RENDERING | {"name": "microgym", "is_parallelizable": True}

    def __init__(self, env: MicrogridEnv, account: str, price_actions: bool = False) -> None:
        check_choice("account", account, ("team", "own"))
        self._env, self._is_team = env, account == "team"
        self._describe(simulator_of(env))
        self._outer = outer = PriceActions(env, local=True) if price_actions else env
        self.action_names, self.observation_names = outer.action_names, outer.observation_names
        self._simulator.keep_accounts()
        self._reference = env._reference  # noqa: SLF001 - it is the same environment
        parts = agents_of(self._setup, self.action_names, self.observation_names)
        self._node_of = {agent: part.node for agent, part in parts.items()}
        self.possible_agents = list(self._node_of)
        self.agents: list[str] = []
        self._slots, self._seen = {}, {}
        self.agent_action_names, self.agent_observation_names = {}, {}
        self.action_spaces, self.observation_spaces = {}, {}
        for agent, (_, slots, seen) in parts.items():
            self._slots[agent], self._seen[agent] = slots, seen
            self.agent_action_names[agent] = [self.action_names[at] for at in slots]
            self.agent_observation_names[agent] = [self.observation_names[at] for at in seen]
            self.action_spaces[agent] = action_box(len(slots))
            self.observation_spaces[agent] = observation_box(len(seen))
        self.state_space = outer.observation_space

    def observation_space(self, agent: str) -> Any:
        """An agent's observation space: its own microgrid's entries, and the public ones."""
        return self.observation_spaces[self._checked(agent)]

    def action_space(self, agent: str) -> Any:
        """An agent's action space: its own microgrid's entries."""
        return self.action_spaces[self._checked(agent)]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Floats32], _Infos]:
        """Start an episode as the single environment does, and give each agent its part."""
        options = None if options == {"options": 1} else options  # what PettingZoo's checker passes
        state, info = self._outer.reset(seed=seed, options=options)
        self.agents = list(self.possible_agents)
        return self.local_observations(state), {agent: dict(info) for agent in self.agents}

    def step(
        self, actions: Mapping[str, ArrayLike]
    ) -> tuple[dict[str, Floats32], dict[str, float], dict[str, bool], dict[str, bool], _Infos]:
        """Run one step on an action for each agent. `info["account"]` is the agent's own cost."""
        simulator, agents = self._simulator, self.possible_agents
        if not self.agents:
            raise simulator.not_running(0)
        state, reward, ended, _, info = self._outer.step(self.joint_action(actions))
        nodes = simulator.states[0].nodes
        accounts = nodes["account"].tolist()
        if self._is_team:
            rewards = dict.fromkeys(agents, reward)
        elif self._reference:
            relative = self._reference.node_rewards()[0].tolist()
            rewards = {agent: relative[node] for agent, node in self._node_of.items()}
        elif self._setup.is_shaped:
            shaped = (nodes["saving"] / self._setup.models[0].scales["cost_per_step"]).tolist()
            rewards = {agent: shaped[node] for agent, node in self._node_of.items()}
        else:
            rewards = {agent: -accounts[node] for agent, node in self._node_of.items()}
        infos = {agent: {**info, "account": accounts[at]} for agent, at in self._node_of.items()}
        for own in infos.values() if "ledger" in info else ():
            own["ledger"] = dict(info["ledger"])
        if ended:
            self.agents = []
        endings = dict.fromkeys(agents, ended), dict.fromkeys(agents, False)
        return self.local_observations(state), rewards, *endings, infos

    def state(self) -> Floats32:
        """The observation of the single environment, under price actions if the agents are."""
        if not self._simulator.days[0]:
            raise self._simulator.not_running(0)
        state: Floats32 = self._simulator.observations[0].copy()
        return self._outer.observation(state) if isinstance(self._outer, PriceActions) else state

    def local_observations(self, state: ArrayLike) -> dict[str, Floats32]:
        """Each agent's part of a state, or of a batch of them."""
        state = np.asarray(state)
        if state.shape[-1:] != (len(self.observation_names),):
            raise InputError(
                f"a state has {len(self.observation_names)} entries, not the shape {state.shape}"
            )
        return {agent: state.take(seen, -1) for agent, seen in self._seen.items()}

    def joint_action(self, actions: Mapping[str, ArrayLike]) -> NDArray[np.float64]:
        """The single environment's action, from an action for each agent."""
        if not hasattr(actions, "keys"):
            raise InputError(f"give an action for each agent by name, not {actions!r:.60}")
        if actions.keys() != self._slots.keys():
            for agent in actions:
                self._checked(agent)
            missing = ", ".join(agent for agent in self._slots if agent not in actions)
            raise InputError(f"there is no action for {missing}; every agent acts in every step")
        action = np.empty(len(self.action_names))
        for agent, slots in self._slots.items():
            action[slots] = as_action(actions[agent], slots.shape, f"the action of {agent}")
        return action

    def local_actions(self, action: ArrayLike) -> dict[str, NDArray[Any]]:
        """Each agent's part of the single environment's action, such as one from `encode`."""
        action = as_action(action, (len(self.action_names),))
        return {agent: action[slots] for agent, slots in self._slots.items()}

    def submit(self, plan: Plan) -> None:
        """Put a plan for the whole system in force for the rest of this episode."""
        self._env.submit(plan)

    def view(self) -> View:
        """What a policy for the whole system may know now."""
        return self._env.view()

    def render(self) -> NDArray[np.uint8] | None:
        """The episode so far as an image, if made with `render_mode="rgb_array"`."""
        return self._env.render()

    def _checked(self, agent: str) -> str:
        if agent not in self._node_of:
            check_choice("agent", agent, self.possible_agents)
        return agent
