"""The utility grid in the simulator: its prices, nomination, limits and outages."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from microgym.compiled.decorators import Place, kernel_part
from microgym.data.arrays import Floats, Floats32, Records
from microgym.data.clock import STEPS_PER_HOUR
from microgym.data.series.dataset import BUY, SELL
from microgym.data.system.devices.grid import Grid
from microgym.data.system.schema import System
from microgym.data.uncertainty.traces import Trace
from microgym.envs.kernel.hooks import EXPECTED, Columns, Curve, History, Panel, Span
from microgym.envs.kernel.ledger import book_rate, trade_rate
from microgym.envs.kernel.setpoints import action_entry, place
from microgym.envs.kernel.tables import GRID_PORT, ITEM, Model, State, record

RECORD = record(
    floats="import_kw export_kw import_fee deviation_fee deviation_factor outage_rate",
    ints="slot seen",
    places="node port",
    flags="charges_deviation nominates",
)
# An island has this row, which trades nothing, so that compiled code need not ask if there is one.
IF_ABSENT = [Grid(at="", buy=0.0, import_kw=0.0, export_kw=0.0)]
COLOUR = "#999999"
_TIE_LINE = Panel(1, "grid import\nkW")

# The schema's own method, for a row in place of a `Grid`: (grid, buying price).
deviation_price = kernel_part(Grid.deviation_price)


def columns(grids: Sequence[Grid], system: System) -> dict[str, list[bool]]:
    """A nominated exchange would keep the batteries from covering the net load."""
    return {
        "nominates": [g.charges_deviation or system.balancing != "battery-first" for g in grids]
    }


def actions(grid: Grid) -> dict[str, Span]:
    """Its distance from the nomination."""
    range_kw = grid.import_kw + grid.export_kw
    return {"power": Span(0.0, range_kw, range_kw)}


def observations(grid: Grid) -> list[str]:
    """The last exchange, the nomination and the availability. The prices at each lead follow."""
    names = ["power", "nomination"] + ["nomination_1h"] * grid.charges_deviation
    return names + ["available"] * bool(grid.outage_rate)


def response(grid: Grid, system: System) -> tuple[int, float]:
    """The grid balances first, or second, or by droop; under a deviation fee it is last."""
    is_droop = system.balancing == "droop"
    share = max(grid.import_kw, grid.export_kw) if is_droop else 1.0
    return 4 if grid.charges_deviation else int(system.balancing != "order"), share


def prices(import_fee: Any, series: Floats) -> tuple[Floats, Floats]:
    """The buying price with its fee, and the selling price capped at it, from raw `series`."""
    buy_price = series[..., BUY] + import_fee
    return buy_price, np.minimum(series[..., SELL], buy_price)


@kernel_part
def publish(model: Model, state: State, trace: Trace) -> None:
    """Make the coming step's prices and any repair known, but not a failure."""
    clock, now = state.clock[0], state.clock[0].step
    clock.buy_price = trace.actual[now, BUY] + model.devices.grid[0].import_fee
    clock.sell_price = min(trace.actual[now, SELL], clock.buy_price)
    clock.grid_available = trace.in_service[max(now - 1, 0), -1] or trace.in_service[now, -1]


@kernel_part
def set_points(model: Model, state: State, trace: Trace, action: Floats) -> None:
    """Offset the exchange from the nomination. In an outage nothing is traded, nor charged."""
    grid, clock = model.devices.grid[0], state.clock[0]
    is_up = clock.grid_available = trace.in_service[clock.step, -1]
    clock.deviation_price = deviation_price(grid, clock.buy_price) * is_up
    wanted_kw = action_entry(action, grid.slot) * (grid.import_kw + grid.export_kw)
    wanted_kw += state.nomination_kw[clock.step // STEPS_PER_HOUR]
    place(state.ports[GRID_PORT], wanted_kw, -grid.export_kw * is_up, grid.import_kw * is_up)


@kernel_part
def charge(model: Model, state: State, is_last: bool) -> None:
    """Book the energy traded, and the fee on its distance from the nomination."""
    clock, grid_kw = state.clock[0], state.ports[GRID_PORT].power_kw
    off_plan_kw = abs(grid_kw - state.nomination_kw[clock.step // STEPS_PER_HOUR])
    book_rate(state, 0, ITEM.grid, trade_rate(state, grid_kw))
    book_rate(state, 0, ITEM.deviation, clock.deviation_price * off_plan_kw)


@kernel_part
def observe(model: Model, state: State, trace: Trace, out: Floats32) -> None:
    """Write the entries that `observations` names."""
    grid, clock, scales = model.devices.grid[0], state.clock[0], model.scales[0]
    if grid.seen < 0:
        return
    at, step, last = Place(grid.seen), clock.step, Place(len(trace.actual) - 1)
    size_kw = max(grid.import_kw, grid.export_kw, 1e-9)
    out[at] = state.ports[GRID_PORT].power_kw / size_kw
    out[at + 1] = state.nomination_kw[min(step, last) // STEPS_PER_HOUR] / size_kw
    if grid.charges_deviation:
        next_hour, at = min(step + STEPS_PER_HOUR, last) // STEPS_PER_HOUR, Place(at + 1)
        out[at + 1] = state.nomination_kw[next_hour] / size_kw
    if grid.outage_rate > 0.0:
        at = Place(at + 1)
        out[at + 1] = 1.0 if clock.grid_available else -1.0
    buy, sell, per_spread = clock.buy_price, clock.sell_price, 1 / scales.price_spread
    for lead in range(model.system[0].n_leads):
        if model.leads[lead] > 0 and step < last:
            buy = state.ahead[BUY, lead] + grid.import_fee
            sell = min(state.ahead[SELL, lead], buy)
        out[at + 2 + 2 * lead] = (buy - scales.price_centre) * per_spread
        out[at + 3 + 2 * lead] = (sell - scales.price_centre) * per_spread


def view(rows: Records, own: Records, state: State) -> dict[str, Any]:
    """The last step's exchange, and whether the grid is in service."""
    grid_kw, is_up = state.ports["power_kw"][GRID_PORT], state.clock["grid_available"][0]
    return {"grid_kw": float(grid_kw), "grid_available": bool(is_up)}


def status_columns(histories: Sequence[History]) -> Columns:
    """Its moves in balancing, the nomination, the prices and their forecasts, and outages."""
    for grid, *_, port, _, state, trace in histories:
        yield "grid.balancing", port["power_kw"] - port["set_kw"]
        yield "grid.nomination", state.nomination_kw.repeat(STEPS_PER_HOUR)
        for ending, series in (("price", trace.actual), ("forecast", trace.day_ahead)):
            names = f"grid.buy_{ending}", f"grid.sell_{ending}"
            yield from zip(names, prices(grid.import_fee, series), strict=True)
        if grid.outage_rate:
            yield "grid.available", trace.in_service[:, -1].astype(np.int64)


def curves(grids: Sequence[Grid], steps: pd.DataFrame, system: System) -> Iterator[Curve]:
    """The exchange against its nomination, where that matters, and the prices."""
    panel, buy = Panel(3, f"price\n{system.currency}/kWh"), steps["grid.buy_price"]
    if grids[0].charges_deviation:
        yield _TIE_LINE, steps["grid.kw"], {"color": "black", "label": "metered"}
        yield _TIE_LINE, steps["grid.nomination"], {"label": "nominated", **EXPECTED}
    if grids[0].export_kw and not steps["grid.sell_price"].equals(buy):
        yield panel, steps["grid.sell_price"], {"color": COLOUR, "label": "sell"}
    if not steps["grid.buy_forecast"].equals(buy):
        yield panel, steps["grid.buy_forecast"], {"label": "day ahead", **EXPECTED}
    yield panel, buy, {"color": "black", "label": "buy"}
