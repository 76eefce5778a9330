"""A sampling planner above the merit order: `python examples/planner.py [SCENARIO [DAYS]]`.

On each hour it tries a few price actions in imagined futures. Each is held for that hour, and the
merit order then finishes the day. It takes the one that is cheapest on average.
"""

import sys

import gymnasium
import numpy as np

import microgym

N_FUTURES, STEPS_HELD = 8, 12


class Planner(gymnasium.Wrapper):
    """It ignores the action that it is given, and makes up its own."""

    def __init__(self, env):
        super().__init__(microgym.PriceActions(env))
        kinds = np.array([name.rpartition(".")[2] for name in self.env.action_names])
        shifts = [way * (kinds == kind) for kind in dict.fromkeys(kinds) for way in (-0.3, 0.3)]
        self.choices = np.array([0.0 * shifts[0], *shifts])

    def step(self, _):
        if (view := self.unwrapped.view()).step % STEPS_HELD == 0:
            self.action = self.choices[self.costs(view).mean(axis=0).argmin()]
        return self.env.step(self.action)

    def costs(self, view):
        """(futures, choices)."""
        futures = microgym.VectorPriceActions(view.imagine(N_FUTURES, len(self.choices)))
        actions, costs = np.tile(self.choices, (N_FUTURES, 1)), 0.0
        for step in range(len(view.forecast.buy_price)):
            costs += futures.step(actions * (step < STEPS_HELD))[4]["cost"]
        return costs.reshape(N_FUTURES, -1)


planner = microgym.Agent(lambda observation: None, wrap=Planner)


def main(scenario="community", n_days="14"):
    policies = {"planner": planner, "merit-order": "merit-order"}
    scores = microgym.evaluate(scenario, policies, int(n_days), split="validation")
    print(scores[["policy", "score", "score_low", "score_high", "cost"]].round(1))
    return scores.set_index("policy")


if __name__ == "__main__":
    main(*sys.argv[1:])
