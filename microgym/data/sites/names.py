"""The names of generated sites, and of sets of them."""

import re

from microgym.data import limits
from microgym.data.errors import InputError

FAMILIES = ("home", "commercial", "village", "weak-grid", "depot", "feeder", "network")
FIRST_TEST_SEED = 1000
_ALL_FAMILIES = "sites"
_SUITE, _SUITE_SITES = "suite", "sites/1000-1003"
_SEED = r"(0|[1-9][0-9]{0,17})"


def site_named(name: object) -> tuple[str, int] | None:
    """The family and the seed of a name like "village/17", or None."""
    found = isinstance(name, str) and re.fullmatch(rf"({'|'.join(FAMILIES)})/{_SEED}", name)
    return (found[1], int(found[2])) if found else None


def sites_in(name: object) -> list[str]:
    """The sites of a name like "village/0-3", "sites/0-3" or "suite". Any other has none."""
    pattern = rf"({'|'.join([*FAMILIES, _ALL_FAMILIES])})/{_SEED}(?:-{_SEED})?"
    if not isinstance(name, str) or not (
        found := re.fullmatch(pattern, _SUITE_SITES if name == _SUITE else name)
    ):
        return []
    first, last = int(found[2]), int(found[3] or found[2])
    if not 0 <= last - first < limits.SITES:
        raise InputError(
            f"{name!r} must give the lower seed first, and at most {limits.SITES:,} seeds"
        )
    families = FAMILIES if found[1] == _ALL_FAMILIES else [found[1]]
    return [f"{family}/{seed}" for family in families for seed in range(first, last + 1)]


def training_sites(name: object) -> list[str]:
    """The same, or an error if there is none, or if any is kept for tests."""
    if not (names := sites_in(name)):
        raise InputError(f'{name!r} names no generated sites; write "sites/0-31" or "home/0-99"')
    if tested := [each for each in names if int(each.partition("/")[2]) >= FIRST_TEST_SEED]:
        raise InputError(f"{tested[0]} is kept for tests; train on seeds below {FIRST_TEST_SEED:,}")
    return names
