"""The utility grid in the merit order."""

from microgym.compiled.decorators import kernel_part
from microgym.data.arrays import Floats
from microgym.data.clock import STEPS_PER_HOUR
from microgym.data.series.dataset import SELL
from microgym.envs.kernel.devices.grid import deviation_price
from microgym.envs.kernel.observation import forecast_at
from microgym.envs.kernel.tables import GRID_PORT
from microgym.envs.merit.offers import buy_price_at, offer, start_at, this_step
from microgym.envs.merit.tables import Tables


@kernel_part
def offer_forecast(tables: Tables, step: int, load_factor: float, plant_factor: float) -> None:
    """Offer exports, the range between zero and the nomination, and imports, each with its fee."""
    model, state, trace, market, memory = tables
    grid, nominated_kw = model.devices.grid[0], state.nomination_kw[step // STEPS_PER_HOUR]
    if grid.slot < 0 or not state.clock[0].grid_available:
        return
    buy = buy_price_at(model, state, trace, step)
    sell, fee = min(forecast_at(model, state, trace, step, SELL), buy), deviation_price(grid, buy)
    low_kw, high_kw = min(nominated_kw, 0.0), max(nominated_kw, 0.0)
    between = buy - fee if nominated_kw > 0 else sell + fee
    start_at(market, memory, 0, GRID_PORT, -grid.export_kw)
    offer(market, memory, 0, GRID_PORT, sell - fee, sell - fee, low_kw + grid.export_kw)
    offer(market, memory, 0, GRID_PORT, between, between, high_kw - low_kw)
    offer(market, memory, 0, GRID_PORT, buy + fee, buy + fee, grid.import_kw - high_kw)


@kernel_part
def encode(tables: Tables, out: Floats) -> None:
    """Write the cleared exchange as its distance from the nomination."""
    model, state, _, _, memory = tables
    grid, hour = model.devices.grid[0], this_step(state) // STEPS_PER_HOUR
    if grid.slot >= 0:
        offset_kw = memory.ports_kw[GRID_PORT] - state.nomination_kw[hour]
        out[grid.slot] = offset_kw / max(grid.import_kw + grid.export_kw, 1e-9)
