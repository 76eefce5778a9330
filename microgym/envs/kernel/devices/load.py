"""Contracts for interruptible load in the simulator: what is called, and what is paid."""

from microgym.compiled.decorators import kernel_part
from microgym.data.clock import STEPS_PER_HOUR
from microgym.envs.kernel.tables import Model, State


@kernel_part
def called_kw(state: State, contract: int, step: int) -> float:
    """What was called with notice, as far as it is reserved."""
    hour = step // STEPS_PER_HOUR
    asked_kw: float = state.day_call_kw[contract, hour] + state.hour_call_kw[contract, step]
    reserved_kw: float = state.reserved_kw[contract, hour]
    return min(asked_kw, reserved_kw)


@kernel_part
def contract_payment(model: Model, state: State, index: int, cut_kw: float) -> float:
    """Per hour. What is delivered counts first towards the call with the longest notice."""
    contract, step = model.contracts[index], state.clock[0].step
    hour = step // STEPS_PER_HOUR
    day_kw = min(cut_kw, state.day_call_kw[index, hour])
    hour_kw = min(cut_kw - day_kw, state.hour_call_kw[index, step])
    payment: float = (
        contract.capacity_cost[hour % 24] * state.reserved_kw[index, hour]
        + contract.day_notice_cost[hour % 24] * day_kw
        + contract.hour_notice_cost[hour % 24] * hour_kw
        + contract.no_notice_cost[hour % 24] * (cut_kw - day_kw - hour_kw)
    )
    return payment
