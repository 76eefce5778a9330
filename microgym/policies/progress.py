"""How long work reports its progress."""

from collections.abc import Callable, Iterable

OnProgress = Callable[[str, int, int], None]  # what is running, parts done, parts in all


def each_day(task: str, days: list[str], on_progress: OnProgress | None) -> Iterable[str]:
    """Go through the days, and report progress before each and at the end."""
    for done in range(len(days) + 1):
        if on_progress:
            on_progress(task, done, len(days))
        yield from days[done : done + 1]
