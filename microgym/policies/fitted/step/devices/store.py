"""What a battery and a heat store have in common under `fitted-value`."""

from typing import Any

import numpy as np

from microgym.compiled.decorators import kernel_part
from microgym.data.arrays import Floats, Records
from microgym.data.system.devices.store import Store
from microgym.envs.dispatch.devices.store import value_at
from microgym.envs.dispatch.tables import NEAR
from microgym.policies.fitted.step.cells import point_level
from microgym.policies.fitted.step.settings import (
    LEAST_KNOT_SHARE,
    LEAST_PRIOR,
    MOST_PRIOR,
    N_CELLS,
)
from microgym.policies.fitted.step.tables import Curves, StepInputs


def knots(store: Store) -> Floats:
    """Closer towards empty and full, and one at the starting energy, where the settlement bends."""
    even = np.linspace(0, 1, N_CELLS + 1)
    shares = (even + np.sin(np.pi * even / 2) ** 2) / 2
    start = (store.initial_kwh - store.min_kwh) / (store.max_kwh - store.min_kwh)
    if LEAST_KNOT_SHARE < start < 1 - LEAST_KNOT_SHARE:
        nearest = 1 + np.abs(shares[1:-1] - start).argmin()
        shares = np.interp(shares, [0, shares[nearest], 1], [0, start, 1])
    return np.asarray(store.min_kwh + shares * (store.max_kwh - store.min_kwh))


def traits(store: Store, price: float, power_kw: float) -> dict[str, float]:
    """At the usual price of a stored kWh, and the power at which it fills."""
    range_kwh = store.max_kwh - store.min_kwh
    return {
        "duration": range_kwh / power_kw,
        "starting level": (store.initial_kwh - store.min_kwh) / range_kwh,
        "deficit_cost": store.deficit_cost / price,
        "surplus_value": store.surplus_value / price,
        "self_discharge": 3 * store.self_discharge,
    }


def scatter(own: Records, levels: Floats) -> None:
    """Start training episodes from these levels, with the settlement as it was."""
    own["stored_kwh"] = np.where(np.isnan(levels), own["stored_kwh"], levels)


@kernel_part
def read_energies(inputs: StepInputs, rows: Any, states: Any) -> None:
    """The levels of all of one kind."""
    for index, store in enumerate(rows):
        own = inputs.work.levels[inputs.fit.row_of[store.port]]
        own.level, own.is_valued = states[index].stored_kwh, True


@kernel_part
def read_merit_values(inputs: StepInputs, rows: Any, energies_kwh: Floats) -> None:
    """Those at the middle of each cell, for all of one kind."""
    for index, store in enumerate(rows):
        row = inputs.fit.row_of[store.port]
        for cell in range(N_CELLS):
            middle_kwh = (inputs.fit.knots[row, cell] + inputs.fit.knots[row, cell + 1]) / 2
            value = value_at(inputs.tables.market, energies_kwh[index, NEAR], middle_kwh, False)
            scale = inputs.fit.valued[row].scale
            inputs.work.values[row, cell] = min(max(value, LEAST_PRIOR * scale), MOST_PRIOR * scale)


@kernel_part
def settle(inputs: StepInputs, curves: Curves, rows: Any, states: Any) -> None:
    """The final settlement of each level, for all of one kind."""
    for index, store in enumerate(rows):
        row = inputs.fit.row_of[store.port]
        for point in range(len(curves.earlier)):
            more_kwh = point_level(inputs.fit.knots[row], point)[1] - states[index].initial_kwh
            price = store.surplus_value if more_kwh > 0 else store.deficit_cost
            curves.paths[row, point] = price * more_kwh
