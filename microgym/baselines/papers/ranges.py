"""What a device can do in the coming step, as the simulator will hold it."""

from typing import TypeVar

from microgym.data.arrays import Floats
from microgym.data.clock import STEP_HOURS, STEPS_PER_HOUR
from microgym.data.system.devices.battery import Generator
from microgym.envs.kernel.setpoints import ROUNDING
from microgym.envs.view import View

_Steps = TypeVar("_Steps", float, Floats)


def descent_kw(unit: Generator, steps_gone: _Steps) -> _Steps:
    """The most that a unit may give in a step of an hour, if it is to stop after that hour."""
    return unit.stop_kw + unit.fall_kw * (STEPS_PER_HOUR - 1 - steps_gone)


def battery_range_kw(view: View, index: int) -> tuple[float, float]:
    battery, last_kw = view.layout.batteries[index], view.devices.battery_kw[index]
    stored_kwh = view.devices.stored_kwh[index]
    empty_kw = (stored_kwh - battery.min_kwh) * battery.discharge_efficiency / STEP_HOURS
    fill_kw = (battery.max_kwh - stored_kwh) / battery.charge_efficiency / STEP_HOURS
    low_kw, high_kw = -min(battery.max_charge_kw, fill_kw), min(battery.power_kw, empty_kw)
    return (
        min(max(last_kw - battery.ramp_kw, low_kw), high_kw),
        max(min(last_kw + battery.ramp_kw, high_kw), low_kw),
    )


def generator_range_kw(view: View, index: int, runs: bool, stops_next: bool) -> tuple[float, float]:
    """If it is told to run or not. One that `stops_next` stays low enough to do so."""
    unit, devices = view.layout.generators[index], view.devices
    last_kw, steps_gone = devices.generator_kw[index], view.step % STEPS_PER_HOUR
    may_change = not steps_gone and not devices.locked_steps[index]
    low_kw = max(unit.min_kw, last_kw - unit.fall_kw)
    high_kw = min(unit.max_kw, last_kw + unit.rise_kw)
    if not devices.generator_on[index]:
        if not (runs and may_change and devices.generator_available[index]):
            return 0.0, 0.0
        low_kw, high_kw = unit.min_kw, unit.start_kw
    elif not runs:
        stops = may_change and last_kw <= unit.stop_kw + ROUNDING * unit.max_kw
        return (0.0, 0.0) if stops else (low_kw, low_kw)
    if stops_next:
        high_kw = max(min(high_kw, descent_kw(unit, steps_gone)), low_kw)
    return low_kw, high_kw
