"""An episode's series, and the compiled draws that fill many of them at once."""

from typing import NamedTuple

from microgym.compiled.blocks import Block
from microgym.compiled.decorators import compiled, record_type
from microgym.data.arrays import Flags, Floats, Records
from microgym.data.series.day_ahead import draw_day_ahead
from microgym.data.series.publication import withhold
from microgym.data.series.sessions import draw_sessions
from microgym.data.series.terms import draw_terms
from microgym.data.uncertainty.error_distributions import Distributions, draw_actuals
from microgym.data.uncertainty.outages import draw_outages

# An episode's first step in the data, its length, the key of its random streams, and whether to
# draw it now.
DRAW = record_type([("start", "i8"), ("n_steps", "i8"), ("key", "u8"), ("is_due", "?")])


class Trace(NamedTuple):
    """One episode's series. Where episodes differ in length, a last step repeats to fill them."""

    actual: Floats  # (steps, series)
    day_ahead: Floats  # (steps, series)
    smoothed: Floats  # (steps, series) the day-ahead forecast that intraday corrections start from
    in_service: Flags  # (steps, generators and then the grid)
    scratch: Floats  # (3, at least the series)
    terms: Records  # (steps, or none if the grid needs none) terms.TERM
    sessions: Records  # (steps, devices that take sessions) as `draw_sessions` fills it
    publication: Records  # (steps, or none if no price is withheld) publication.PUBLICATION


class Origin(NamedTuple):
    """What traces are drawn from."""

    actual: Floats  # (steps of the data, series)
    centre: Floats  # likewise: the day-ahead forecast before any generated error
    forecasts: Records  # (series,) day_ahead.FORECAST
    has_distribution: Flags  # (series,)
    distributions: Distributions
    outages: Records  # (generators and then the grid,) outages.OUTAGE
    terms: Records  # (steps of the data, or none)
    sessions: Records  # sessions.SESSION
    publication: Records  # (steps of the data, or none)


@compiled
def draw_from_data(
    origins: Block[Origin], traces: Block[Trace], draws: Records, first: int, last: int
) -> None:
    """Copy the actuals, and draw their day-ahead forecasts."""
    origin = origins[0]
    for index in range(first, last):
        draw, trace = draws[index], traces[index]
        if draw.is_due:
            steps = slice(draw.start, draw.start + draw.n_steps)
            source, target = origin.actual[steps].flat, trace.actual.flat
            for at in range(draw.n_steps * len(origin.forecasts)):
                target[at] = source[at]
            draw_day_ahead(
                origin.forecasts,
                draw.key,
                origin.centre[steps],
                trace.scratch[0],
                trace.day_ahead,
                trace.smoothed,
            )
            for series in (trace.actual, trace.day_ahead, trace.smoothed):
                for step in range(draw.n_steps, len(series)):
                    for column in range(len(origin.forecasts)):
                        series[step, column] = series[step - 1, column]


@compiled
def draw_from_distributions(
    origins: Block[Origin], traces: Block[Trace], draws: Records, first: int, last: int
) -> None:
    """Where a series has a stated distribution, draw its actuals around the smoothed forecast."""
    origin = origins[0]
    for index in range(first, last):
        draw, trace = draws[index], traces[index]
        if draw.is_due:
            for step in range(len(trace.actual)):
                for column in range(len(origin.forecasts)):
                    if origin.has_distribution[column]:
                        profile = trace.smoothed[step, column]
                        trace.actual[step, column] = trace.day_ahead[step, column] = profile
            draw_actuals(
                origin.distributions,
                origin.forecasts,
                trace.smoothed,
                draw.key,
                trace.scratch,
                trace.actual,
            )


@compiled
def draw_failures(
    origins: Block[Origin], traces: Block[Trace], draws: Records, first: int, last: int
) -> None:
    """Draw the forced outages of the traces that are due."""
    for index in range(first, last):
        if draws[index].is_due:
            draw_outages(origins[0].outages, draws[index].key, traces[index].in_service)


@compiled
def draw_site(
    origins: Block[Origin], traces: Block[Trace], draws: Records, first: int, last: int
) -> None:
    """Copy the grid's terms and the sessions of the traces that are due."""
    for index in range(first, last):
        draw, trace = draws[index], traces[index]
        if draw.is_due:
            draw_terms(origins[0].terms, draw.start, draw.n_steps, trace.terms)
            draw_sessions(origins[0].sessions, draw.start, trace.sessions)


@compiled
def withhold_prices(
    origins: Block[Origin], traces: Block[Trace], draws: Records, first: int, last: int
) -> None:
    """Leave only forecasts of the prices that the simulator is yet to publish."""
    for index in range(first, last):
        draw, trace = draws[index], traces[index]
        if draw.is_due:
            forecasts = trace.day_ahead, trace.smoothed
            withhold(
                origins[0].publication, draw.start, draw.n_steps, *forecasts, trace.publication
            )
