"""A shipped scenario with some of its numbers changed."""

from collections.abc import Callable
from typing import Any

from microgym.data.scenario_file import load_scenario
from microgym.envs.env import MicrogridEnv
from microgym.envs.view import View

Keys = dict[str, Any]


def paper_env(
    name: str, change: Callable[[Keys], object] | None = None, uncertainty: str = "paper"
) -> MicrogridEnv:
    """A scenario on validation days, with its keys edited by `change`."""
    keys = load_scenario(name).model_dump()
    if change:
        change(keys)
    return MicrogridEnv(keys, split="validation", uncertainty=uncertainty)


def first_view(env: MicrogridEnv, day: str, seed: int) -> View:
    """Reset to a day and seed, and give the view at midnight."""
    env.reset(seed=seed, options={"day": day})
    return env.view()
