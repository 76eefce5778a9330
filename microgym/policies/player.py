"""Ask any kind of controller for its plans and its actions, in one episode."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol, runtime_checkable

from numpy.typing import ArrayLike

from microgym.data.errors import InputError
from microgym.envs.assembly.simulator import Simulator
from microgym.envs.view import Policy, View

Controller = Policy | Callable[[Any], ArrayLike]


@runtime_checkable
class Compiled(Protocol):
    """Weights that read a simulator and act in all its episodes at once."""

    def plan_day(self) -> None:
        """Put midnight's plans in force before `decide`, which else does so itself."""

    def decide(self) -> Any:
        """A row of set-points for each episode."""

    def __call__(self, _: object) -> ArrayLike:
        """Those of the first."""


class Player:
    """A controller at the start of an episode."""

    def __init__(self, controller: Controller, simulator: Simulator, index: int = 0) -> None:
        self._controller, self._simulator, self._index = controller, simulator, index
        self._has_planned = False
        if isinstance(controller, Policy):
            controller.reset()

    def plan_day(self) -> None:
        """At midnight, let it submit its own plan before `act`, which else does so itself."""
        if isinstance(self._controller, Policy):
            self._planned_view(self._controller)
            self._has_planned = True
        elif isinstance(self._controller, Compiled):
            self._controller.plan_day()

    def act(self, observation: Any) -> ArrayLike:
        """Its action in the coming step."""
        if not isinstance(controller := self._controller, Policy):
            return controller(observation)
        has_planned, self._has_planned = self._has_planned, False
        view = self._simulator.view(self._index) if has_planned else self._planned_view(controller)
        return controller.act(view)

    def metrics(self) -> dict[str, float]:
        """Its own figures, once the episode has ended."""
        found = self._controller.metrics() if isinstance(self._controller, Policy) else {}
        if not isinstance(found, Mapping):
            raise InputError(f"metrics() must return a dict of numbers by name, not {found!r:.60}")
        return dict(found)

    def _planned_view(self, policy: Policy) -> View:
        simulator, index = self._simulator, self._index
        if (plan := policy.plan(view := simulator.view(index))) is None:
            return view
        simulator.submit({index: plan})
        return simulator.view(index)
