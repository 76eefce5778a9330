"""Check a plan, and work out what it changes in the simulator's state."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from microgym.data.arrays import Floats
from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.data.errors import InputError, check_choice, is_integer
from microgym.data.system.contracts import Contract
from microgym.data.system.layout import Layout
from microgym.data.system.schema import System
from microgym.envs.assembly.balancing_rules import BalancingRules
from microgym.envs.kernel.tables import State
from microgym.envs.plan import Plan

_ROUNDING = 1e-6  # of a contract's size: what a solver's answer may be off

_Change = tuple[NDArray[Any], NDArray[Any]]  # a part of the state, and its new values


def plan_changes(
    plan: Plan, system: System, layout: Layout, rules: BalancingRules, state: State
) -> list[_Change]:
    """Check a plan, and list each part of the state that it sets with its new values."""
    if not isinstance(plan, Plan):
        raise InputError(f"submit takes a microgym.Plan, not {plan!r:.60}")
    changes = [*_day_changes(plan, system, layout, state), *_hour_changes(plan, layout, state)]
    if plan.balancing is not None:
        changes.append((state.rule, rules.table(plan.balancing)))
    return changes


def _if_any(by_name: object) -> object:
    return None if isinstance(by_name, Mapping) and not by_name else by_name


def _day_changes(plan: Plan, system: System, layout: Layout, state: State) -> Iterator[_Change]:
    given = {
        "nomination": plan.nomination_kw,
        "reservation": _if_any(plan.reserved_kw),
        "call": _if_any(plan.day_call_kw),
    }
    if not (what := next((name for name, value in given.items() if value is not None), None)):
        return
    day = int(state.clock["step"][0]) // STEPS_PER_DAY if plan.day is None else plan.day
    _check_open(what, "day", day, STEPS_PER_DAY, state)
    hours = slice(24 * day, 24 * (day + 1))
    if plan.nomination_kw is not None:
        if system.grid is None:
            raise InputError("this scenario has no grid to nominate with; leave nomination_kw out")
        nomination_kw = _day_of("nomination_kw", plan.nomination_kw)
        limits_kw = (-system.grid.export_kw, system.grid.import_kw)
        yield state.nomination_kw[hours], np.clip(nomination_kw, *limits_kw)
    for index, contract, label, values in _by_contract("reserved_kw", plan.reserved_kw, layout):
        yield state.reserved_kw[index, hours], _reservation(label, contract, _day_of(label, values))
    for index, contract, label, values in _by_contract("day_call_kw", plan.day_call_kw, layout):
        yield state.day_call_kw[index, hours], _call(label, contract, _day_of(label, values))


def _hour_changes(plan: Plan, layout: Layout, state: State) -> Iterator[_Change]:
    hour = -(-int(state.clock["step"][0]) // STEPS_PER_HOUR) if plan.hour is None else plan.hour
    for index, contract, label, values in _by_contract("hour_call_kw", plan.hour_call_kw, layout):
        _check_open("call", "hour", hour, STEPS_PER_HOUR, state)
        parts_kw = np.atleast_1d(_numbers(values))
        if parts_kw.ndim != 1 or not len(parts_kw) or STEPS_PER_HOUR % len(parts_kw):
            raise InputError(
                f"{label} must be a finite number, or 2, 3, 4, 6 or 12 of them; it is for one hour"
            )
        steps = slice(STEPS_PER_HOUR * hour, STEPS_PER_HOUR * (hour + 1))
        call_kw = _call(label, contract, parts_kw).repeat(STEPS_PER_HOUR // len(parts_kw))
        yield state.hour_call_kw[index, steps], call_kw


def _check_open(what: str, period: str, number: int, n_steps: int, state: State) -> None:
    n_periods = -(-int(state.clock["n_steps"][0]) // n_steps)
    if not is_integer(number) or not 0 <= number < n_periods:
        raise InputError(f"the episode has no {period} {number!r}; its {period}s count from 0")
    if number * n_steps < state.clock["step"][0]:
        raise InputError(
            f"the {what} for {period} {number} is closed; submit it before the {period} starts"
        )


def _by_contract(
    field: str, values: Mapping[str, ArrayLike] | None, layout: Layout
) -> Iterator[tuple[int, Contract, str, ArrayLike]]:
    if values is not None and not isinstance(values, Mapping):
        raise InputError(f"{field} must map the names of loads under contract to their values")
    contracts = {load.name: load.contract for load in layout.loads if load.contract}
    for name, own in (values or {}).items():
        check_choice("load under contract", name, contracts)
        yield list(contracts).index(name), contracts[name], f"{field}[{name!r}]", own


def _numbers(values: ArrayLike) -> Floats:
    """Empty if they are not all finite numbers."""
    try:
        numbers = np.asarray(values, np.float64)
    except (TypeError, ValueError):
        return np.empty(0)
    return numbers if np.isfinite(numbers).all() else np.empty(0)


def _day_of(label: str, values: ArrayLike) -> Floats:
    if (numbers := _numbers(values)).shape != (24,):
        raise InputError(f"{label} must be 24 finite numbers, one for each hour of the day")
    return numbers


def _call(label: str, contract: Contract, call_kw: Floats) -> Floats:
    if call_kw.min() < -_ROUNDING * contract.max_kw:
        raise InputError(f"{label} is load to be cut, so it cannot be {call_kw.min():g}")
    return np.clip(call_kw, 0.0, contract.max_kw)


def _reservation(label: str, contract: Contract, reserved_kw: Floats) -> Floats:
    is_used = np.abs(reserved_kw) > _ROUNDING * contract.max_kw
    held_kw = np.where(is_used, np.clip(reserved_kw, contract.min_kw, contract.max_kw), 0.0)
    if (wrong := np.abs(held_kw - reserved_kw) > _ROUNDING * contract.max_kw).any():
        raise InputError(
            f"{label} is {reserved_kw[wrong][0]:g} in hour {wrong.argmax()}; the contract takes 0, "
            f"or from {contract.min_kw:g} to {contract.max_kw:g} kW"
        )
    if (closed := is_used & ~contract.open_hours).any():
        raise InputError(
            f"{label} reserves hour {closed.argmax()}; the contract's window is from "
            f"{contract.window[0]}:00 until {contract.window[1]}:00"
        )
    if is_used.sum() > contract.max_hours:
        raise InputError(
            f"{label} reserves {is_used.sum()} hours; the contract allows {contract.max_hours}"
        )
    return held_kw
