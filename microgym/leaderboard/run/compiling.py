"""After installing, compile the simulator and the controllers side by side, in a process each.

Machine code depends on the types of the tables alone, so any scenario serves to make it.
"""

import subprocess
import sys
from collections.abc import Iterable
from contextlib import ExitStack

import numpy as np

from microgym.baselines.rule import decision
from microgym.baselines.rule.policy import Rule
from microgym.compiled.decorators import announce_compiling, needs_compiling
from microgym.envs.assembly.keywords import LEAD_HOURS, Keywords
from microgym.envs.assembly.setup import Setup
from microgym.envs.assembly.simulator import Simulator
from microgym.envs.kernel import batch
from microgym.envs.merit import step
from microgym.envs.merit.coder import PriceCoder
from microgym.leaderboard.run.children import start_module
from microgym.leaderboard.store.software import n_cores
from microgym.policies.catalogue import Family, family_of, name_in
from microgym.policies.fitted.policy import Fitted
from microgym.policies.fitted.step import dispatch
from microgym.policies.shipped import FOLDER
from microgym.policies.weights import FITTED_VALUE, Weights

_SCENARIO = "islanded"
_ENTRY_POINTS = {
    "simulator": batch.run,
    "rule": decision.decide,
    FITTED_VALUE: dispatch.act,
    "merit-order": step.run,
}


class _Standing(Simulator):
    """It never steps, so the simulator need not be compiled before a controller is."""

    def _bind(self) -> None:
        pass


def _compile(part: str) -> None:
    keywords = Keywords("train", 1, "none", 1.0, None, "cost", None, False, False, LEAD_HOURS)
    simulator = (Simulator if part == "simulator" else _Standing)(Setup(_SCENARIO, keywords), 1)
    if part == "rule":
        simulator.choose(0, np.random.default_rng(0), 0)
        simulator.states[0].clock["n_steps"] = simulator.setup.days.n_steps
        Rule().prepare(simulator.view(0))
    elif part == FITTED_VALUE:
        Fitted(Weights.load(FOLDER / _SCENARIO / f"{part}-0.safetensors"), simulator)
    elif part == "merit-order":
        PriceCoder(simulator)


def compile_for(policies: Iterable[object]) -> None:
    """What a leaderboard of these named policies lacks. Anything else is compiled on first use."""
    names = {name_in(policy) or "" for policy in policies}
    families = set(map(family_of, names))
    parts = ["simulator", "rule", *[FITTED_VALUE] * (Family.FITTED in families)]
    parts += ["merit-order"] * bool(Family.DEEP_RL in families or "merit-order" in names)
    parts = [part for part in parts if needs_compiling(_ENTRY_POINTS[part])]
    if len(parts) < 2 or n_cores() == 1:
        return
    announce_compiling()
    with ExitStack() as stack:
        helpers = []
        for part in parts[1:]:
            helper = start_module(__name__, part, stderr=subprocess.DEVNULL)
            helpers.append(stack.enter_context(helper))
            stack.callback(helper.kill)  # if this process is interrupted
        _compile(parts[0])
        for helper in helpers:
            helper.wait()


if __name__ == "__main__":
    _compile(sys.argv[1])
