"""The utility grid in the merit order."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from microgym.compiled.decorators import kernel_part, signed
from microgym.data.arrays import Floats, Floats32, Ints
from microgym.data.clock import STEPS_PER_HOUR
from microgym.data.system.devices.grid import BEYOND_REACH, Grid
from microgym.envs.assembly.setup import Setup
from microgym.envs.dispatch.hooks import OfferingKind
from microgym.envs.dispatch.offers import offer, prices_at, start_at, this_step
from microgym.envs.dispatch.schedule.bids import cap_on_imports
from microgym.envs.dispatch.tables import Market, Tables
from microgym.envs.kernel.devices.grid import deviation_price, limits_kw
from microgym.envs.kernel.setpoints import action_entry
from microgym.envs.kernel.tables import GRID_PORT

CAP_SHARE = 0.5  # how much higher an action of 1 lets the peak go


class Peak(NamedTuple):
    """What the merit order keeps of the grid."""

    slots: Ints
    factor: Floats  # (1,) on the schedule's cap, in the coming step
    most_kw: Floats  # (1,) of an offer


def action_names(grids: Sequence[Grid]) -> list[str]:
    """A shift of the peak that it aims at. The same name observes that aim."""
    return ["grid.cap" for grid in grids if grid.peak_cost]


observation_names = action_names


def new_memory(setup: Setup, market: Market, slots: Ints) -> Peak:
    """With the plan's own cap."""
    series_kw = (1 / setup.models[0].observed["per_kw"]).sum()
    size_kw = series_kw + sum(device.size_kw for device in setup.layout.devices)
    return Peak(slots, np.ones(1), np.array([BEYOND_REACH * size_kw]))


@kernel_part
def note_action(tables: Tables, action: Floats) -> None:
    """Shift the cap."""
    own = tables.memory.devices.grid
    if tables.model.devices.grid[0].peak_cost:
        own.factor[0] = 1 + CAP_SHARE * action_entry(action, own.slots[0])


@kernel_part
def _offer_imports(
    tables: Tables, node: int, price: float, low_kw: float, high_kw: float, cap: tuple[float, float]
) -> None:
    _, _, _, market, memory = tables
    edge_kw, beyond = min(max(cap[0], low_kw), high_kw), price + cap[1]
    offer(market, memory, node, GRID_PORT, price, price, edge_kw - low_kw)
    if edge_kw < high_kw:
        offer(market, memory, node, GRID_PORT, beyond, beyond, high_kw - edge_kw)


@kernel_part
def offer_forecast(tables: Tables, step: int, load_factor: float, plant_factor: float) -> None:
    """Offer exports, the range between zero and the nomination, and imports, each with its fee."""
    model, state, trace, market, memory = tables
    grid, nominated_kw = model.devices.grid[0], state.nomination_kw[step // STEPS_PER_HOUR]
    if grid.slot < 0 or not state.clock[0].grid_available:
        return
    buy, sell = prices_at(model, state, trace, step)
    import_kw, export_kw = limits_kw(model, trace, step)
    most_kw, fee = memory.devices.grid.most_kw[0], deviation_price(grid, buy)
    import_kw, export_kw = min(import_kw, most_kw), min(export_kw, most_kw)
    low_kw, high_kw = (
        max(min(nominated_kw, 0.0), -export_kw),
        min(max(nominated_kw, 0.0), import_kw),
    )
    between, is_now = buy - fee if nominated_kw > 0 else sell + fee, step == this_step(state)
    factor = memory.devices.grid.factor[0] if is_now else 1.0
    cap = cap_on_imports(grid, memory.schedule, step - this_step(state), is_now, factor)
    if grid.has_meters:  # each keeps to an equal part of it
        cap = cap[0] / max(len(model.observed), 1), cap[1]
    start_at(market, memory, 0, GRID_PORT, -export_kw)
    offer(market, memory, 0, GRID_PORT, sell - fee, sell - fee, low_kw + export_kw)
    _offer_imports(tables, 0, between, low_kw, high_kw, cap)
    _offer_imports(tables, 0, buy + fee, high_kw, import_kw, cap)
    for node in range(1, signed(model.trees[0].last_node) * grid.has_meters):
        limit_kw = min(model.nodes[node].limit_kw, most_kw)
        start_at(market, memory, node, GRID_PORT, -min(limit_kw, export_kw))
        offer(market, memory, node, GRID_PORT, sell, sell, min(limit_kw, export_kw))
        _offer_imports(tables, node, buy, 0.0, min(limit_kw, import_kw), cap)


@kernel_part
def describe(tables: Tables, out: Floats32) -> None:
    """Observe the cap of the dearest window ahead, over the import limit."""
    grid, memory = tables.model.devices.grid[0], tables.memory
    if grid.peak_cost:
        cap_kw = memory.schedule.windows[memory.schedule.status[0].dearest].cap_kw
        cap_kw = cap_kw if cap_kw < math.inf else grid.import_kw
        out[memory.devices.grid.slots[1]] = cap_kw / max(grid.import_kw, 1e-9)


@kernel_part
def encode(tables: Tables, out: Floats) -> None:
    """Write the cleared exchange as its distance from the nomination."""
    model, state, _, _, memory = tables
    grid, hour = model.devices.grid[0], this_step(state) // STEPS_PER_HOUR
    if grid.slot >= 0:
        offset_kw = memory.ports_kw[GRID_PORT] - state.nomination_kw[hour]
        out[grid.slot] = offset_kw / max(grid.import_kw + grid.export_kw, 1e-9)


KIND = OfferingKind(
    action_names=action_names,
    observation_names=observation_names,
    new_memory=new_memory,
    note_action=note_action,
    offer_forecast=offer_forecast,
    encode=encode,
    describe=describe,
    n_offers=5,
)
