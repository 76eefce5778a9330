"""The news whose true law is known because microgym generates it: market prices, and outages.

Each source of news has a few *cases* of what a step might have brought. A step's `surprises` weigh
those cases: the case that came true counts 1, and each one's chance is taken off. So whatever was
known before the step, they have a mean of zero. Continuous news is shared between the two cases
around it, and its chances are the exact means of those shares.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from microgym.data.arrays import Flags, Floats
from microgym.data.clock import STEPS_PER_HOUR
from microgym.data.series.dataset import BUY, SELL, load_dataset
from microgym.data.series.market import market_news
from microgym.data.series.timeline import place_in_day
from microgym.data.system.layout import Layout
from microgym.data.system.schema import Scenario, System
from microgym.data.uncertainty.outages import outage_table
from microgym.data.uncertainty.traces import Trace

SCORES = np.linspace(-3.2, 3.2, 9)  # the cases of standard normal news


class Case(NamedTuple):
    """An episode's series, had every step by itself brought this news."""

    actual: Floats  # (steps, series)
    in_service: Flags  # (steps, generators and then the grid)
    surprises: Floats  # (steps,)
    is_outage: bool


def normal_surprises(news: Floats) -> Floats:
    """(SCORES, steps) for standard normal news."""
    shares = np.array([np.interp(news, SCORES, own) for own in np.eye(len(SCORES))])
    excess = np.exp(-(SCORES**2) / 2) / np.sqrt(2 * np.pi) - SCORES * ndtr(-SCORES)
    beyond = np.concatenate([[1.0], -np.diff(excess) / np.diff(SCORES), [0.0]])
    return np.asarray(shares + np.diff(beyond)[:, None])


def _hidden_markets(scenario: Scenario, uncertainty: str) -> dict[int, dict[int, float]]:
    """By seed, the factor on each price that follows it. No series may give its future away."""
    grid, found = scenario.grid, dict[int, dict[int, float]]()
    names = {BUY: grid.buy, SELL: grid.sell} if grid and uncertainty == "data" else {}
    for column, name in names.items():
        if isinstance(name, str) and (seed := scenario.series[name].market_seed) is not None:
            found.setdefault(seed, {})[column] = scenario.series[name].factor
    prices = {*names.values()} - {grid and grid.import_fee}
    told = [e.market_seed for name, e in scenario.series.items() if e.known or name not in prices]
    return {seed: factors for seed, factors in found.items() if seed not in told}


def _outages(system: System, uncertainty: str) -> Iterator[tuple[int, np.void]]:
    table = outage_table([*Layout.of(system).generators, system.grid])
    return ((at, each) for at, each in enumerate(table) if each["rate"] and uncertainty != "none")


def has_news(scenario: Scenario, system: System, uncertainty: str) -> bool:
    """Whether its episodes have any cases."""
    return bool(_hidden_markets(scenario, uncertainty) or [*_outages(system, uncertainty)])


def cases_of(
    scenario: Scenario, system: System, uncertainty: str, trace: Trace, start: int
) -> Iterator[Case]:
    """Those of all sources, for the episode that begins at this step of the data."""
    n_steps = len(trace.actual)
    for seed, factors in _hidden_markets(scenario, uncertainty).items():
        step_of_day = place_in_day(load_dataset(scenario).steps[: start + n_steps])
        news, prices = market_news(seed, step_of_day, start, SCORES)
        for own, surprises in zip(prices, normal_surprises(news), strict=True):
            actual = trace.actual.copy()
            for column, factor in factors.items():
                actual[:, column] = factor * own
            if BUY in factors and len(trace.terms):
                actual[:, BUY] += trace.terms["surcharge"]
            yield Case(actual, trace.in_service, surprises, False)
    for unit, outage in _outages(system, uncertainty):
        is_up = trace.in_service[:, unit]
        repair = outage["repair"] * (np.arange(1, n_steps) % STEPS_PER_HOUR == 0)
        chances = np.append(1 - outage["rate"], np.where(is_up[:-1], 1 - outage["failure"], repair))
        for sign in (1, -1):
            in_service = trace.in_service.copy()
            in_service[:, unit] = sign > 0
            yield Case(trace.actual, in_service, sign * (is_up - chances), True)
