"""What the optimising policies share."""

from abc import ABC, abstractmethod
from typing import Any, Generic, Self, TypeVar

import cloudpickle

from microgym.baselines.rule.duty import DutyCycle
from microgym.baselines.rule.policy import Rule
from microgym.baselines.rule.spill import SpillMargin
from microgym.data.arrays import Floats32
from microgym.envs.view import Policy, View

_Parameters = TypeVar("_Parameters")


class Optimiser(Policy, ABC, Generic[_Parameters]):
    """Acts on its set-points. Where a solver has failed, the rule acts, and that is counted."""

    _eases_spill = True

    def __init__(self, parameters: _Parameters) -> None:
        self._parameters = parameters
        self.reset()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """cvxpy gives deep-copied variables new ids, which the compiled problems do not know."""
        copied: Self = cloudpickle.loads(cloudpickle.dumps(self))
        return copied

    def reset(self) -> None:
        """Subclasses drop their solvers here, so that no answer depends on an earlier episode."""
        self._spill_margin, self._duty = SpillMargin(), DutyCycle()
        self._fallbacks = 0

    def act(self, view: View) -> Floats32:
        """Encode this step's set-points, or let the rule act if the solver failed."""
        if (setpoints := self._setpoints(seen := self._seen(view))) is None:
            self._fallbacks += 1
            return Rule().act(view)
        if self._eases_spill:
            setpoints = self._spill_margin.ease(seen, setpoints)
        return view.encode(self._duty.round(seen, setpoints))

    def metrics(self) -> dict[str, float]:
        """How often a solver failed."""
        return {"fallbacks": self._fallbacks}

    def _seen(self, view: View) -> View:
        """The system as its method knows it."""
        return view

    @abstractmethod
    def _setpoints(self, view: View) -> dict[str, float] | None:
        """As `encode` takes them, or None if the solver failed."""
