"""The keywords that every environment takes beside its scenario."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from microgym.data.clock import STEPS_PER_HOUR, EpisodeLength
from microgym.data.errors import InputError, check_choice, is_number

RENDERING: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 12}
LEAD_HOURS = (0, 1, 2, 4, 8)
# These change what an agent is told, and never what an action costs.
AGENT_KEYWORDS = ("details", "lead_hours", "observe_outages", "reward")


@dataclass(frozen=True)
class Keywords:
    """As `MicrogridEnv` describes them. Those that need the data are checked where it is read."""

    split: str
    episode_days: EpisodeLength | None
    uncertainty: str
    error_scale: float
    stress: str | None
    reward: str
    render_mode: str | None
    details: bool
    observe_outages: bool
    lead_hours: Any

    def __post_init__(self) -> None:
        check_choice("reward", self.reward, ("shaped", "relative", "cost"))
        if self.render_mode is not None:
            check_choice("render_mode", self.render_mode, RENDERING["render_modes"])
        for name in ("details", "observe_outages"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {value!r}")
        vars(self)["lead_hours"] = _checked_leads(self.lead_hours)


def _checked_leads(given: object) -> tuple[float, ...]:
    hours = list(given) if isinstance(given, Iterable) else []
    steps = [each * STEPS_PER_HOUR for each in hours if is_number(each) and 0 <= each <= 23]
    is_rising = all(round(first) < round(second) for first, second in pairwise(steps))
    is_on_steps = all(abs(each - round(each)) < 1e-3 for each in steps)
    if not (hours and len(steps) == len(hours) and is_rising and is_on_steps):
        raise InputError(
            "lead_hours must be rising hours from 0 to 23, in steps of 5 minutes, such as "
            f"(0, 0.5, 1, 6), not {given!r}"
        )
    return tuple(round(each) / STEPS_PER_HOUR for each in steps)
