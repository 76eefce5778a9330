"""A load under `fitted-value`: its demand on a feeder, and calls with an hour's notice."""

from microgym.compiled.decorators import kernel_part, shared_part
from microgym.data.clock import STEPS_PER_HOUR
from microgym.data.system.devices.load import Load
from microgym.envs.dispatch.offers import clear, this_step
from microgym.envs.kernel.devices.load import called_kw
from microgym.envs.kernel.observation import forecast_at
from microgym.policies.fitted.step.commitment import open_hour
from microgym.policies.fitted.step.hooks import FittedKind
from microgym.policies.fitted.step.settings import CALLS_AN_HOUR
from microgym.policies.fitted.step.tables import StepInputs


@kernel_part
def draw(inputs: StepInputs) -> None:
    """Enter each load's forecast demand."""
    (model, state, trace, _, _), _, work = inputs
    for load in model.devices.loads:
        demand = forecast_at(model, state, trace, this_step(state), load.column)
        work.ports[load.port].drawn_kw = load.scale * demand


@shared_part
def call(inputs: StepInputs) -> None:
    """Call the curtailment that would be cleared in this hour, at the price of an hour's notice."""
    model, state, _, market, memory = inputs.tables
    now, n_steps = this_step(state), STEPS_PER_HOUR // CALLS_AN_HOUR
    hour = now // STEPS_PER_HOUR
    for index, contract in enumerate(model.contracts):
        port = model.devices.loads[contract.load].port
        rebate = contract.no_notice_cost[hour % 24] - contract.hour_notice_cost[hour % 24]
        is_open = rebate > 0 and state.reserved_kw[index, hour] > state.day_call_kw[index, hour]
        for first in range(now, now + STEPS_PER_HOUR * is_open, n_steps):
            middle = first + n_steps // 2
            open_hour(inputs, middle, 1.0, 1.0)
            for each in memory.offers[: memory.status[0].n_offers]:
                each.low -= rebate * (each.port == port)
                each.high -= rebate * (each.port == port)
            clear(market, memory)
            more_kw = max(memory.ports_kw[port] - called_kw(state, index, middle), 0.0)
            for step in range(first, first + n_steps):
                state.hour_call_kw[index, step] += more_kw


KIND = FittedKind[Load](
    draw=draw,
    call=call,
)
