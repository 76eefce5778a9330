"""The utility grid in the simulator: its prices, nomination, limits, outages and bill."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from microgym.compiled.decorators import Unsigned, kernel_part, signed
from microgym.data.arrays import Floats, Floats32, Records
from microgym.data.clock import STEP_HOURS, STEP_MINUTES, STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.data.series.dataset import BUY, SELL, Dataset
from microgym.data.system.devices.grid import Grid
from microgym.data.system.schema import System
from microgym.data.uncertainty.traces import Trace
from microgym.envs.kernel.hooks import EXPECTED, Columns, Curve, History, Panel, SimulatedKind, Span
from microgym.envs.kernel.ledger import book, book_rate, trade_rate
from microgym.envs.kernel.setpoints import action_entry, set_port
from microgym.envs.kernel.tables import GRID_PORT, ITEM, Model, State, record

RECORD = record(
    floats="import_kw export_kw import_fee deviation_fee deviation_factor outage_rate "
    "standing_cost peak_cost paid_peak_kw most_carbon ramp_cost",
    ints="slot seen block_steps n_windows",
    places="node port",
    flags="charges_deviation nominates has_meters has_terms sees_import sees_export sees_carbon",
)
# The coming step's terms. `block_kwh` is the import so far in its block of the peak charge, and
# `billed_kw` the peak as the last step left it, which a new month does not reset. `hour_kwh` is the
# net import so far in this hour, and `last_hour_kw` the mean of the hour before.
STATE = record(
    floats="import_kw export_kw carbon_kg_per_kwh peak_cost peak_price block_kwh billed_kw "
    "hour_kwh last_hour_kw",
    ints="window",
)
# An island has this row, which trades nothing, so that compiled code need not ask if there is one.
IF_ABSENT = [Grid(at="", buy=0.0, import_kw=0.0, export_kw=0.0)]
COLOUR = "#999999"
_OBSERVED = {"import": "import_kw", "export": "export_kw", "carbon": "carbon_kg_per_kwh"}
_TIE_LINE = Panel(1, "grid import\nkW")
_MARKS: dict[str, tuple[str, int, dict[str, Any]]] = {
    "peak": ("peak so far", 1, {"color": "#CC79A7"}),
    "import_limit": ("import limit", 1, {"color": COLOUR, "linestyle": ":"}),
    "export_limit": ("export limit", -1, {"color": COLOUR, "linestyle": "-."}),
}

# The schema's own method, for a row in place of a `Grid`: (grid, buying price).
deviation_price = kernel_part(Grid.deviation_price)


def columns(grids: Sequence[Grid], system: System, dataset: Dataset) -> dict[str, list[Any]]:
    """Under battery-first nothing is nominated, lest it keep the batteries from the net load."""
    (grid,), sees = grids, {f"sees_{name}": key for name, key in _OBSERVED.items()}
    own: dict[str, Any] = {name: grid.varies(key) for name, key in sees.items()}
    own["nominates"] = grid.charges_deviation or system.balancing != "battery-first"
    own["most_carbon"], own["block_steps"] = (
        grid.carbon_kg_per_kwh or 1.0,
        grid.peak_minutes // STEP_MINUTES,
    )
    own["n_windows"] = len(grid.peak_costs)
    own["has_terms"] = any(own[name] for name in sees) or grid.peak_cost + grid.ramp_cost > 0
    return {name: [value] for name, value in own.items()}


def actions(grid: Grid) -> dict[str, Span]:
    """Its distance from the nomination."""
    range_kw = grid.import_kw + grid.export_kw
    return {"power": Span(0.0, range_kw, range_kw)}


def observations(grid: Grid) -> list[str]:
    """The last exchange, the nomination, the availability and the terms. The prices follow."""
    names = ["power", "nomination"] + ["nomination_1h"] * grid.charges_deviation
    names += ["available"] * bool(grid.outage_rate) + ["peak", "block"] * bool(grid.peak_cost)
    if len(grid.peak_costs) > 1:
        names += ["peak_cost", *(f"peak_{window}" for window in range(len(grid.peak_costs)))]
    limits = [f"{way}_limit" for way in ("import", "export") if grid.varies(f"{way}_kw")]
    names += limits + ["carbon"] * grid.varies("carbon_kg_per_kwh")
    return names + ["last_hour", "hour"] * bool(grid.ramp_cost)


def response(grid: Grid, system: System) -> tuple[int, float]:
    """The grid balances first, or second, or by droop; under a deviation fee it is last."""
    is_droop = system.balancing == "droop"
    share = max(grid.import_kw, grid.export_kw) if is_droop else 1.0
    return 4 if grid.charges_deviation else int(system.balancing != "order"), share


def prices(import_fee: Any, series: Floats) -> tuple[Floats, Floats]:
    """The buying price with its fee, and the selling price, from raw `series`."""
    return series[..., BUY] + import_fee, series[..., SELL].copy()


@kernel_part
def planning_prices(buy: float, sell: float, is_exporting: bool) -> tuple[float, float]:
    """Where exports pay more than imports cost, plan both ways at the expected way's price.

    That makes the cost convex, and never understates it.
    """
    price = sell if is_exporting else buy
    return (price, price) if sell > buy else (buy, sell)


@kernel_part
def limits_kw(model: Model, trace: Trace, step: int) -> tuple[float, float]:
    """Its import and export limits in any step, which are known ahead."""
    if len(trace.terms):
        return trace.terms[step].import_kw, trace.terms[step].export_kw
    return model.devices.grid[0].import_kw, model.devices.grid[0].export_kw


@kernel_part
def _start_month(grid: Any, state: State) -> None:
    for window in range(len(state.peaks_kw)):
        state.peaks_kw[window] = grid.paid_peak_kw


@kernel_part
def reset(model: Model, state: State, trace: Trace) -> None:
    """Start the bill, and hold the default nomination within limits that vary."""
    grid, own = model.devices.grid[0], state.devices.grid[0]
    own.import_kw, own.export_kw, own.block_kwh = grid.import_kw, grid.export_kw, 0.0
    own.hour_kwh = own.last_hour_kw = 0.0
    _start_month(grid, state)
    for step in range(len(trace.terms)):
        terms, hour = trace.terms[step], step // STEPS_PER_HOUR
        state.nomination_kw[hour] = min(
            max(state.nomination_kw[hour], -terms.export_kw), terms.import_kw
        )


@kernel_part
def publish(model: Model, state: State, trace: Trace) -> None:
    """Make the coming step's prices, its terms and any repair known, but not a failure."""
    clock, now = state.clock[0], state.clock[0].step
    clock.buy_price = trace.actual[now, BUY] + model.devices.grid[0].import_fee
    clock.sell_price = trace.actual[now, SELL]
    clock.grid_available = trace.in_service[max(now - 1, 0), -1] or trace.in_service[now, -1]
    if len(trace.terms):
        grid, own, terms = model.devices.grid[0], state.devices.grid[0], trace.terms[now]
        own.import_kw, own.export_kw = terms.import_kw, terms.export_kw
        own.carbon_kg_per_kwh, own.window = terms.carbon_kg_per_kwh, terms.window
        own.peak_cost, own.peak_price = terms.peak_cost, terms.peak_cost * terms.month_share
        if now > 0 and trace.terms[now - 1].month_left == 1:
            _start_month(grid, state)


@kernel_part
def set_points(model: Model, state: State, trace: Trace, action: Floats) -> None:
    """Offset the exchange from the nomination. In an outage nothing is traded, nor charged."""
    grid, clock = model.devices.grid[0], state.clock[0]
    is_up = clock.grid_available = trace.in_service[clock.step, -1]
    clock.deviation_price = deviation_price(grid, clock.buy_price) * is_up
    wanted_kw = action_entry(action, grid.slot) * (grid.import_kw + grid.export_kw)
    wanted_kw += state.nomination_kw[clock.step // STEPS_PER_HOUR]
    own = state.devices.grid[0]
    set_port(state.ports[GRID_PORT], wanted_kw, -own.export_kw * is_up, own.import_kw * is_up)


@kernel_part
def _book_energy(model: Model, state: State, node: int, import_kw: float) -> None:
    """What one meter bills."""
    book_rate(state, node, ITEM.grid, trade_rate(state, import_kw))
    if model.system[0].carbon_price:  # which the buying price holds
        carbon_kg_per_kwh = state.devices.grid[0].carbon_kg_per_kwh
        rate = model.system[0].carbon_price * carbon_kg_per_kwh * max(import_kw, 0.0)
        book_rate(state, node, ITEM.carbon, rate)
        book_rate(state, node, ITEM.grid, -rate)


@kernel_part
def _book_meters(model: Model, state: State, grid_kw: float) -> None:
    """In an outage the meters stand still, and neighbours trade as they do behind one meter."""
    for index in range(model.trees[0].last_node):
        node = state.nodes[index]
        node.metered_kw = (grid_kw * (index == 0) - node.net_kw) * state.clock[0].grid_available
        _book_energy(model, state, signed(index), node.metered_kw)


@kernel_part
def _book_ramp(grid: Any, state: State, grid_kw: float) -> None:
    """The episode's first hour has none."""
    own, step = state.devices.grid[0], state.clock[0].step
    own.hour_kwh += grid_kw * STEP_HOURS
    if (step + 1) % STEPS_PER_HOUR == 0:
        change_kw = abs(own.hour_kwh - own.last_hour_kw) * (step >= STEPS_PER_HOUR)
        book(state, 0, ITEM.ramp, grid.ramp_cost * change_kw)
        own.last_hour_kw, own.hour_kwh = own.hour_kwh, 0.0


@kernel_part
def book_costs(model: Model, state: State, is_last: bool) -> None:
    """Book the energy traded, the fee on its distance from the nomination, and the bill."""
    clock, grid_kw = state.clock[0], state.ports[GRID_PORT].power_kw
    off_plan_kw = abs(grid_kw - state.nomination_kw[clock.step // STEPS_PER_HOUR])
    grid, own = model.devices.grid[0], state.devices.grid[0]
    if grid.has_meters:
        _book_meters(model, state, grid_kw)
    else:
        _book_energy(model, state, 0, grid_kw)
    book_rate(state, 0, ITEM.deviation, clock.deviation_price * off_plan_kw)
    if grid.standing_cost:  # the shaped reward leaves it out
        book(state, 0, ITEM.standing, grid.standing_cost / STEPS_PER_DAY)
        state.nodes[0].credit += grid.standing_cost / STEPS_PER_DAY
    if grid.ramp_cost:
        _book_ramp(grid, state, grid_kw)
    if grid.peak_cost:
        own.block_kwh += max(grid_kw, 0.0) * STEP_HOURS
        own.billed_kw = state.peaks_kw[own.window]
        if (clock.step + 1) % grid.block_steps == 0:
            rise_kw = max(own.block_kwh / (grid.block_steps * STEP_HOURS) - own.billed_kw, 0.0)
            book(state, 0, ITEM.peak, own.peak_price * rise_kw)
            own.billed_kw, own.block_kwh = own.billed_kw + rise_kw, 0.0
            state.peaks_kw[own.window] = own.billed_kw


@kernel_part
def _observe_terms(grid: Any, state: State, size_kw: float, out: Floats32, at: int) -> int:
    """Write after `at`, and return the last place written."""
    own = state.devices.grid[0]
    if grid.peak_cost:
        hours = max(state.clock[0].step % grid.block_steps, 1) * STEP_HOURS
        out[at + 1] = state.peaks_kw[own.window] / size_kw
        out[at + 2], at = own.block_kwh / hours / size_kw, at + 2
    if grid.n_windows > 1:
        out[at + 1], at = own.peak_cost / grid.peak_cost, at + 1
        for peak_kw in state.peaks_kw:
            out[at + 1], at = peak_kw / size_kw, at + 1
    if grid.sees_import:
        out[at + 1], at = own.import_kw / size_kw, at + 1
    if grid.sees_export:
        out[at + 1], at = own.export_kw / size_kw, at + 1
    if grid.sees_carbon:
        out[at + 1], at = own.carbon_kg_per_kwh / grid.most_carbon, at + 1
    if grid.ramp_cost:
        hours = max(state.clock[0].step % STEPS_PER_HOUR, 1) * STEP_HOURS
        out[at + 1] = own.last_hour_kw / size_kw
        out[at + 2], at = own.hour_kwh / hours / size_kw, at + 2
    return at


@kernel_part
def observe(model: Model, state: State, trace: Trace, out: Floats32) -> None:
    """Write the entries that `observations` names."""
    grid, clock, scales = model.devices.grid[0], state.clock[0], model.scales[0]
    if grid.seen < 0:
        return
    at, step, last = Unsigned(grid.seen), clock.step, Unsigned(clock.n_steps - 1)
    size_kw = max(grid.import_kw, grid.export_kw, 1e-9)
    out[at] = state.ports[GRID_PORT].power_kw / size_kw
    out[at + 1] = state.nomination_kw[min(step, last) // STEPS_PER_HOUR] / size_kw
    if grid.charges_deviation:
        next_hour, at = min(step + STEPS_PER_HOUR, last) // STEPS_PER_HOUR, Unsigned(at + 1)
        out[at + 1] = state.nomination_kw[next_hour] / size_kw
    if grid.outage_rate > 0.0:
        at = Unsigned(at + 1)
        out[at + 1] = 1.0 if clock.grid_available else -1.0
    if grid.has_terms:
        at = Unsigned(_observe_terms(grid, state, size_kw, out, signed(at) + 1) - 1)
    buy, sell, per_spread = clock.buy_price, clock.sell_price, 1 / scales.price_spread
    for lead in range(model.system[0].n_leads):
        if model.leads[lead] > 0 and step < last:
            buy = state.ahead[BUY, lead] + grid.import_fee
            sell = state.ahead[SELL, lead]
        out[at + 2 + 2 * lead] = (buy - scales.price_centre) * per_spread
        out[at + 3 + 2 * lead] = (sell - scales.price_centre) * per_spread


@dataclass(frozen=True)
class GridStates:
    """The grid between two steps."""

    grid_kw: float  # in the last step
    grid_available: bool  # False in an outage that is already known
    peak_kw: float  # this month's highest block so far in this window, or the peak that is paid for
    peaks_kw: Floats  # the same for each window, in the order of the grid's `peak_costs`
    block_kwh: float  # imported so far in this block of the peak charge
    last_hour_kw: float  # the last hour's mean net import, if ramps have a cost
    hour_kwh: float  # the net import so far in this hour, likewise


def view(rows: Records, own: Records, state: State) -> dict[str, Any]:
    """The last step's exchange, whether the grid is in service, and the peak so far."""
    grid_kw, is_up = state.ports["power_kw"][GRID_PORT], state.clock["grid_available"][0]
    bill: dict[str, Any] = {"peak_kw": float(state.peaks_kw[own["window"][0]])}
    bill |= {name: float(own[name][0]) for name in ("block_kwh", "last_hour_kw", "hour_kwh")}
    bill["peaks_kw"] = state.peaks_kw.copy()
    return {"grid_kw": float(grid_kw), "grid_available": bool(is_up), **bill}


def status_columns(histories: Sequence[History]) -> Columns:
    """Its moves in balancing, the nomination, the prices and their forecasts, outages and terms."""
    for grid, _, own, port, _, state, trace in histories:
        yield "grid.balancing", port["power_kw"] - port["set_kw"]
        yield "grid.nomination", state.nomination_kw.repeat(STEPS_PER_HOUR)
        for ending, series in (("price", trace.actual), ("forecast", trace.day_ahead)):
            names = f"grid.buy_{ending}", f"grid.sell_{ending}"
            yield from zip(names, prices(grid.import_fee, series), strict=True)
        if grid.outage_rate:
            yield "grid.available", trace.in_service[:, -1].astype(np.int64)
        for way in (way for way in ("import", "export") if grid.varies(f"{way}_kw")):
            yield f"grid.{way}_limit", trace.terms[f"{way}_kw"]
        if grid.peak_cost:
            yield "grid.peak", own["billed_kw"]
        if grid.varies("peak_cost"):
            yield "grid.peak_cost", trace.terms["peak_cost"]
        if grid.carbon_kg_per_kwh is not None:
            yield "grid.carbon", trace.terms["carbon_kg_per_kwh"]


def metrics(grids: Sequence[Grid], steps: pd.DataFrame) -> Iterator[tuple[str, float]]:
    """The emissions of its imports, and the highest block, where they matter."""
    import_kw = steps["grid.kw"].clip(lower=0)
    if "grid.carbon" in steps:
        meters_kw = steps.filter(regex=r"\.metered$").clip(lower=0)
        billed_kw = meters_kw.sum(axis=1) if grids[0].has_meters else import_kw
        yield "carbon_kg", billed_kw @ steps["grid.carbon"] * STEP_HOURS
    if grids[0].peak_cost:
        n_steps = grids[0].peak_minutes // STEP_MINUTES
        yield "peak_kw", np.bincount(steps.index // n_steps, import_kw, 1).max() / n_steps


def curves(grids: Sequence[Grid], steps: pd.DataFrame, system: System) -> Iterator[Curve]:
    """The exchange against its nomination, peak and limits, where those matter, and the prices."""
    panel, buy = Panel(3, f"price\n{system.currency}/kWh"), steps["grid.buy_price"]
    marks = {"nomination": ("nominated", 1, EXPECTED)} if grids[0].charges_deviation else {}
    marks |= {name: own for name, own in _MARKS.items() if f"grid.{name}" in steps}
    if marks:
        yield _TIE_LINE, steps["grid.kw"], {"color": "black", "label": "metered"}
    for name, (label, sign, style) in marks.items():
        yield _TIE_LINE, sign * steps[f"grid.{name}"], {"label": label, **style}
    if grids[0].varies("carbon_kg_per_kwh"):
        yield Panel(3, "carbon\nkg/kWh"), steps["grid.carbon"], {"color": "black"}
    if grids[0].export_kw and not steps["grid.sell_price"].equals(buy):
        yield panel, steps["grid.sell_price"], {"color": COLOUR, "label": "sell"}
    if not steps["grid.buy_forecast"].equals(buy):
        yield panel, steps["grid.buy_forecast"], {"label": "day ahead", **EXPECTED}
    yield panel, buy, {"color": "black", "label": "buy"}


KIND = SimulatedKind(
    record=RECORD,
    columns=columns,
    if_absent=IF_ABSENT,
    state=STATE,
    actions=actions,
    observations=observations,
    response=response,
    reset=reset,
    publish=publish,
    observe=observe,
    set_points=set_points,
    book_costs=book_costs,
    view=view,
    status_columns=status_columns,
    metrics=metrics,
    colour=COLOUR,
    curves=curves,
    view_fields=GridStates,
)
