"""The grid nomination that stands when no plan is submitted."""

from microgym.data.arrays import Floats, kernel_part
from microgym.data.clock import STEPS_PER_HOUR
from microgym.data.dataset import BUY, SELL
from microgym.envs.balancing import route
from microgym.envs.tables import Model, State


@kernel_part
def _hour_mean(series: Floats, hour: int, column: int) -> float:
    total = 0.0
    for step in range(hour * STEPS_PER_HOUR, (hour + 1) * STEPS_PER_HOUR):
        total += series[step, column]
    return total / STEPS_PER_HOUR


@kernel_part
def _pass_up(model: Model, state: State, at: int, power_kw: float) -> float:
    """How much of a new injection reaches the root, past shortages and within the links."""
    while model.nodes[at].parent >= 0:
        node = state.nodes[at]
        local_kw = min(power_kw, max(-node.stuck_kw, 0.0))
        power_kw = min(power_kw - local_kw, model.nodes[at].limit_kw - node.flow_kw)
        node.stuck_kw += local_kw
        node.flow_kw += power_kw
        at = model.nodes[at].parent
    return power_kw


@kernel_part
def nominate_by_merit(model: Model, state: State, day_ahead: Floats) -> None:
    """Each hour's forecast net load, less what the generators cheaper than the grid would give.

    Only what the links can carry counts. The nodes' state is used as scratch.
    """
    system = model.system[0]
    for hour in range(len(state.nomination_kw)):
        for node in state.nodes:
            node.net_kw = 0.0
        for load in model.loads:
            state.nodes[load.node].net_kw -= load.scale * _hour_mean(day_ahead, hour, load.column)
        for plant in model.renewables:
            state.nodes[plant.node].net_kw += plant.scale * _hour_mean(
                day_ahead, hour, plant.column
            )
        route(model, state, 1.0)
        import_kw = -state.nodes[0].stuck_kw
        buy = _hour_mean(day_ahead, hour, BUY) + system.import_fee
        sell = min(_hour_mean(day_ahead, hour, SELL), buy)
        for place in model.generators:
            unit = model.generators[place.by_merit]
            if model.nodes[unit.node].root == 0 and unit.full_load_cost < buy:
                floor_kw = -system.export_kw if unit.full_load_cost < sell else 0.0
                if import_kw - floor_kw >= unit.min_kw:
                    arriving_kw = _pass_up(model, state, unit.node, unit.max_kw)
                    import_kw -= min(arriving_kw, import_kw - floor_kw)
        state.nomination_kw[hour] = min(max(import_kw, -system.export_kw), system.import_kw)
