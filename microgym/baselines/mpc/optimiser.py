"""What the optimising policies share."""

from abc import ABC, abstractmethod

from microgym.baselines.rule.policy import Rule
from microgym.baselines.rule.spill import SpillMargin
from microgym.data.arrays import Floats32
from microgym.envs.view import Policy, View


class Optimiser(Policy, ABC):
    """Acts on its set-points. Where a solver has failed, the rule acts, and that is counted."""

    _eases_spill = True

    def reset(self) -> None:
        """Subclasses drop their solvers here, so that no answer depends on an earlier episode."""
        self._spill_margin = SpillMargin()
        self._fallbacks = 0

    def act(self, view: View) -> Floats32:
        if (setpoints := self._setpoints(view)) is None:
            self._fallbacks += 1
            return Rule().act(view)
        if self._eases_spill:
            setpoints = self._spill_margin.ease(view, setpoints)
        return view.encode(setpoints)

    def metrics(self) -> dict[str, float]:
        return {"fallbacks": self._fallbacks}

    @abstractmethod
    def _setpoints(self, view: View) -> dict[str, float] | None:
        """As `encode` takes them, or None if the solver failed."""
