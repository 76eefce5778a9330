"""The policy that acts at random."""

from microgym.data.arrays import Floats
from microgym.envs.view import Policy, View


class Random(Policy):
    """Uniform noise over the action space."""

    def act(self, view: View) -> Floats:
        """Draw each entry uniformly, from the policy's own stream."""
        return view.rng.uniform(-1.0, 1.0, len(view.action_names))
