"""What a controller expects of outages."""

import numpy as np

from microgym.data.arrays import Flags
from microgym.data.clock import STEPS_PER_HOUR
from microgym.envs.view import View


def expected_in_service(view: View) -> Flags:
    """Which units are expected in service: (generators and the grid, steps of the forecast).

    Nothing new fails. What is out stays out for its mean repair time, however long it has been.
    """
    units = [*view.layout.generators, view.system.grid]
    available = [*view.devices.generator_available, view.devices.grid_available]
    in_service = np.ones((len(units), len(view.forecast.buy_price)), bool)
    for row, unit, is_up in zip(in_service, units, available, strict=True):
        if unit and not is_up:
            row[: STEPS_PER_HOUR * unit.repair_hours - view.step % STEPS_PER_HOUR] = False
    return in_service
