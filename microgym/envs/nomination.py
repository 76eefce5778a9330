"""The grid nomination that stands when no plan is submitted."""

from microgym.data.arrays import Floats, kernel_part
from microgym.data.clock import STEPS_PER_HOUR
from microgym.data.dataset import BUY, SELL
from microgym.envs.tables import Model


@kernel_part
def _hour_mean(series: Floats, hour: int, column: int) -> float:
    total = 0.0
    for step in range(hour * STEPS_PER_HOUR, (hour + 1) * STEPS_PER_HOUR):
        total += series[step, column]
    return total / STEPS_PER_HOUR


@kernel_part
def nominate_by_merit(model: Model, day_ahead: Floats, nomination_kw: Floats) -> None:
    """Each hour's forecast net load, less what the generators cheaper than the grid would give."""
    system = model.system[0]
    for hour in range(len(nomination_kw)):
        import_kw = 0.0
        for load in model.loads:
            if model.nodes[load.node].root == 0:
                import_kw += load.scale * _hour_mean(day_ahead, hour, load.column)
        for plant in model.renewables:
            if model.nodes[plant.node].root == 0:
                import_kw -= plant.scale * _hour_mean(day_ahead, hour, plant.column)
        buy = _hour_mean(day_ahead, hour, BUY) + system.import_fee
        sell = min(_hour_mean(day_ahead, hour, SELL), buy)
        for place in model.generators:
            unit = model.generators[place.by_merit]
            if model.nodes[unit.node].root == 0 and unit.full_load_cost < buy:
                floor_kw = -system.export_kw if unit.full_load_cost < sell else 0.0
                output_kw = min(unit.max_kw, import_kw - floor_kw)
                if output_kw >= unit.min_kw:
                    import_kw -= output_kw
        nomination_kw[hour] = min(max(import_kw, -system.export_kw), system.import_kw)
