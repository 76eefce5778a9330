"""What a device can do in the coming step, as the simulator will hold it."""

from microgym.baselines.model.devices.generator import descent_kw
from microgym.data.clock import STEPS_PER_HOUR
from microgym.envs.kernel.devices.battery import range_kw
from microgym.envs.kernel.devices.generator import next_step
from microgym.envs.kernel.setpoints import ROUNDING
from microgym.envs.view import View


def battery_range_kw(view: View, index: int) -> tuple[float, float]:
    """A battery's lowest and highest power."""
    stored_kwh, last_kw = view.devices.stored_kwh[index], view.devices.battery_kw[index]
    return range_kw(view.layout.batteries[index], stored_kwh, last_kw)


def generator_range_kw(view: View, index: int, runs: bool, stops_next: bool) -> tuple[float, float]:
    """A generator's, if it is told to run or not. One that `stops_next` stays low enough to."""
    unit, devices = view.layout.generators[index], view.devices
    last_kw, steps_gone = devices.generator_kw[index], view.step % STEPS_PER_HOUR
    is_free = not (steps_gone or devices.locked_steps[index]) and devices.generator_available[index]
    _, low_kw, high_kw = next_step(
        unit, last_kw, devices.generator_on[index], runs, is_free, ROUNDING
    )
    return low_kw, max(
        min(high_kw, descent_kw(unit, steps_gone)), low_kw
    ) if stops_next else high_kw
