"""The most that microgym reads. Each is several times real use, and is checked before the work."""

from microgym.data.errors import InputError

FILE_BYTES = 2_000_000_000
SCENARIO_BYTES = 50_000_000
ROWS = 25_000_000  # ten years at one minute are 5.3 million
CELLS = 250_000_000
YEARS = 50
MICROGRIDS = 5_000
DEVICES = 50_000
LINES = 50_000  # of all networks together
DAYS = 366 * YEARS
EPISODE_DAYS_AT_ONCE = 1_000_000  # over all environments of a batch
DRAWS = 1_000_000
SITES = 10_000  # seeds of one family, in one name
WORKERS = 4_096
SERIES_VALUES = 1_000_000_000  # 5-minute steps times series


def check_limit(what: object, count: int, limit: int, things: str, cure: str) -> None:
    """Raise if `what` has more than `limit` of these things."""
    if count > limit:
        raise InputError(f"{what} has {count:,} {things}, and the limit is {limit:,}; {cure}")
