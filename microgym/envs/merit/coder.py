"""Price-like actions and their extra observations, for all episodes of a simulator."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from microgym.compiled.blocks import Block
from microgym.compiled.decorators import bind
from microgym.data.arrays import Floats, Floats32
from microgym.data.errors import InputError
from microgym.envs.assembly.actions import as_action
from microgym.envs.assembly.simulator import Simulator
from microgym.envs.dispatch.hooks import new_tables
from microgym.envs.dispatch.tables import usual_price
from microgym.envs.kernel.observation import LIMIT
from microgym.envs.merit import step

# Weights are trained on its numbers: raise the version with any change to them.
VERSION = 1


class PriceCoder:
    """Turns price-like actions into set-points, and adds marginal values to observations."""

    def __init__(
        self, simulator: Simulator, host: Simulator | None = None, is_local: bool = False
    ) -> None:
        """It works on the threads of `host`, if given, which has as many episodes.

        If it `is_local`, every entry belongs to a microgrid: each has a margin of its own in place
        of the first entry, and observes its own price.
        """
        self._host, self._first = host or simulator, int(is_local)
        self.simulator, setup, n_episodes = simulator, simulator.setup, len(simulator.days)
        market, memory, actions, added = new_tables(setup)
        self._n_values, self._price = len(added), usual_price(setup)
        sites, place_of = setup.system.microgrid if is_local else (), setup.layout.joined.node_of
        for site in (site for site in sites if site.load):
            market.places["margin_slot"][place_of[site.name]] = len(actions)
            actions.append(f"{site.name}.margin")
        self._priced = [place_of[site.name] for site in sites]
        self.action_names = actions[self._first :]
        self.observation_names = [*setup.observation_names, *added]
        self.observation_names += [f"{site.name}.price" for site in sites]
        self._markets, self._memories = Block(market), Block.repeat(memory, n_episodes)
        self._n_plans = list(simulator.n_plans)
        self._bind()

    def _bind(self) -> None:
        simulator, n_episodes = self.simulator, len(self.simulator.days)
        entries = np.zeros((n_episodes, self._first + len(self.action_names)))
        self._actions = entries[:, self._first :]
        self._setpoints = np.zeros_like(simulator.actions)
        self._values = np.zeros((n_episodes, self._n_values), np.float32)
        blocks = simulator.setup.models, simulator.states, simulator.traces
        tables = *blocks, self._markets, self._memories
        buffers = entries, self._setpoints, self._values
        self._run = bind(step.run, (*tables, *buffers), (True, 0, 0))
        self._value_gains: Callable[..., None] | None = None  # compiled only if it is needed

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if name not in ("_run", "_value_gains")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._bind()

    def observe(self, observations: Floats32) -> Floats32:
        """Call after every reset and step, with or without a first axis of episodes."""
        self.look_ahead()
        values = np.hstack([self._values, self._last_prices()]) if self._priced else self._values
        values = values.reshape(*observations.shape[:-1], -1)
        return np.concatenate([observations, values.clip(-LIMIT, LIMIT)], axis=-1)

    def _last_prices(self) -> Floats32:
        """On the scale of the marginal values, and like those zero outside an episode's steps."""
        clock = self.simulator.states.stacked.clock
        is_cleared = (clock["step"] > 0) & (clock["step"] < clock["n_steps"])
        prices = self._memories.stacked.nodes["price"][:, self._priced] / self._price
        return np.where(is_cleared, np.arcsinh(2 * (prices - 1)), 0).astype(np.float32)

    def resume(self) -> None:
        """Take up episodes that are under way, with each generator's status as it stands."""
        memories, units = self._memories.stacked, self.simulator.states.stacked.devices.generators
        memories.status["hour"] = -1
        memories.devices.generators.wanted[:] = units["on"] | units["starting"]

    def look_ahead(self) -> None:
        """Work out the marginal values for the coming step."""
        if self._n_plans != (n_plans := self.simulator.n_plans):
            # What was worked out for later hours rested on the old plan.
            self._memories.stacked.status["hour"][np.not_equal(n_plans, self._n_plans)] = -1
            self._n_plans = list(n_plans)
        self._host.share(partial(self._run, False))

    def decode(self, actions: ArrayLike, is_batch: bool = False) -> Floats:
        """The simulator's actions."""
        self._actions[:] = as_action(actions, self._actions.shape[1 - is_batch :])
        if not np.isfinite(self._actions).all():
            wrong = np.array(self.action_names)[~np.isfinite(self._actions).all(axis=0)]
            raise InputError(
                f"the action is NaN or infinite at {', '.join(wrong)}; no step was run"
            )
        if self._n_plans != self.simulator.n_plans:
            self.look_ahead()
        self._host.share(partial(self._run, True))
        return self._setpoints.copy() if is_batch else self._setpoints[0].copy()

    def gains(self, simulator: Simulator) -> Floats:
        """(episodes, nodes) the value of the energy stored since the start, as last looked ahead.

        `simulator` is its own, or one with several episodes in a row for each of its own.
        """
        own, n_episodes = self.simulator, len(simulator.days)
        later = (
            simulator.states,
            np.empty((n_episodes, len(own.setup.layout.nodes))),
            n_episodes // len(own.days),
        )
        if self._value_gains is None:
            tables = own.setup.models, own.traces, self._markets, self._memories
            self._value_gains = bind(step.value_gains, tables, later)
        self._value_gains(*later)
        return later[1]
