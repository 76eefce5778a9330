"""The simulator's clock, and time zones."""

import re
from datetime import timedelta, timezone, tzinfo
from typing import Final, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from microgym.data.errors import InputError

STEP_MINUTES = 5
STEP_HOURS = STEP_MINUTES / 60
STEPS_PER_HOUR = 60 // STEP_MINUTES
STEPS_PER_DAY = 24 * STEPS_PER_HOUR
MONTH: Final = "month"  # as `episode_days`: a calendar month on the local clock
EpisodeLength = int | Literal["month"]


def parse_timezone(name: str) -> tzinfo:
    """A zone from its IANA name, or from a fixed offset such as "UTC+10" or "-03:30"."""
    if fixed := re.fullmatch(r"(?:UTC)?([+-])([01]?\d)(?::?([0-5][05]))?", name):
        offset = timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0))
        return timezone(offset if fixed[1] == "+" else -offset)
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"unknown time zone {name!r}; write a name like 'Europe/Berlin' or an offset like "
            "'UTC+10'"
        ) from None
