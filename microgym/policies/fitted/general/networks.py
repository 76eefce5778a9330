"""The generalist's networks, one for each kind, and their copies for the devices of one site."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from microgym.data.errors import DataWarning
from microgym.envs.assembly.setup import Setup
from microgym.policies.fitted.general import traits
from microgym.policies.fitted.general.features import OWN, SITE
from microgym.policies.fitted.gradients import new_networks
from microgym.policies.fitted.step.features import CHOICE, places_of
from microgym.policies.fitted.step.hooks import deciding_units, valued_devices
from microgym.policies.fitted.step.networks import Networks
from microgym.policies.fitted.step.settings import N_CELLS

# The kinds that have a network of values. Those of heat and generators did worse than their priors.
KINDS = ("battery",)
N_INPUTS = len(OWN) + len(SITE)
_FAR = 1.0  # beyond a trait's range in training. For large traits, that is a factor of e


def new_general(width: int, rng: np.random.Generator) -> tuple[Networks, Networks]:
    """Values and savings that add nothing to the priors yet."""
    values, savings = (np.arange(N_INPUTS + more)[None] for more in (0, len(CHOICE)))
    values = values.repeat(len(KINDS), axis=0)
    return new_networks(values, width, N_CELLS, rng), new_networks(savings, width // 2, 1, rng)


def for_site(values: Networks, savings: Networks, setup: Setup) -> tuple[Networks, Networks]:
    """A copy of its kind's network for each valued device, and for each unit that decides."""
    names, devices = traits.feature_names(setup), valued_devices(setup)
    units = [setup.layout.generators[index] for index in deciding_units(setup)]
    rows = [KINDS.index(each.kind) if each.kind in KINDS else 0 for each in devices]
    own = _copies(values, rows, [traits.input_names(each) for each in devices], names)
    own.last[[each.kind not in KINDS for each in devices]] = 0.0
    inputs = [traits.input_names(each) + CHOICE for each in units]
    return own, _copies(savings, [0] * len(units), inputs, names)


def _copies(
    networks: Networks, rows: Sequence[int], inputs: list[list[str]], names: list[str]
) -> Networks:
    places = places_of(inputs, names) if rows else networks.inputs[:0]
    return Networks(places, *(each[np.array(rows, int)] for each in networks[1:]))


def traits_of(setup: Setup) -> Iterator[tuple[str, str, int, float]]:
    """Each one's name among all sites, its owner here, its place among the features, and value."""
    names, values = traits.feature_names(setup), traits.fixed_features(setup)
    owners = [("site", "", traits.site_traits(setup))]
    owners += [
        (e.kind, f"{e.name}.", traits.device_traits(setup, e)) for e in valued_devices(setup)
    ]
    for kind, prefix, own in owners:
        for at, name in enumerate(own, names.index(f"{prefix}trait.0")):
            yield f"{kind}: {name}", prefix[:-1] or "the site", at, float(values[at])


def hold_within(ranges: Mapping[str, Any], setup: Setup, copies: Sequence[Networks]) -> None:
    """Let a site's networks read its traits as the nearest seen in training.

    Far outside those, it warns, and leaves commitment to the forecast.
    """
    far = []
    for name, owner, at, value in traits_of(setup):
        low, high = ranges.get(name, (value, value))
        for each in copies:
            each.centre[each.inputs == at] += value - min(max(value, low), high)
        if not low - _FAR < value < high + _FAR:
            far.append(f"a {'higher' if value > high else 'lower'} {name.split(': ')[1]} ({owner})")
    layout = setup.layout
    far += ["a demand-response contract"] * bool(layout.contracted)
    far += ["a DC network"] * bool(setup.system.exchange and setup.system.exchange.line)
    if far:
        copies[1].last[:] = 0.0  # a wrong commitment costs far more than a right one saves
        warnings.warn(
            f"{setup.scenario.name} lies far outside the sites that generalist has seen: it has "
            f"{', '.join(far[:4])}{' and more' * (len(far) > 4)}. To adapt it, run `microgym train "
            "SCENARIO --algo fitted-value --start generalist`",
            DataWarning,
            stacklevel=2,
        )
