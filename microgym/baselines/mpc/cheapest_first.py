"""A balancing rule that moves devices in the order of what their next kW costs."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np

from microgym.data.arrays import Floats
from microgym.data.system.devices.battery import Battery
from microgym.envs.kernel.devices.heat import outlooks
from microgym.envs.plan import Balancing, Response
from microgym.envs.view import View

_Rate = Callable[[float], float]  # a device's cost per hour at an injection
_TIE = 1e-7  # per kWh: HiGHS's tolerance on marginal costs


def ranks_by_cost(
    view: View,
    setpoints: Mapping[str, float],
    marginal_values: Floats,
    error_kw: float,
    is_at_peak: bool = False,
) -> dict[str, tuple[int, int]]:
    """Each device's rank for a shortage and for a surplus of `error_kw`."""
    devices = list(_devices(view, setpoints, marginal_values, is_at_peak))
    up, down = (
        _turns([(rate(kw + move_kw) - rate(kw)) / error_kw + fee for _, kw, rate, fee in devices])
        for move_kw in (error_kw, -error_kw)
    )
    return {name: (up[at], down[at]) for at, (name, *_) in enumerate(devices)}


def _turns(prices: list[float]) -> list[int]:
    """Each one's place, from the cheapest. Of equal ones, the first listed goes first.

    An optimum makes marginal costs equal, so ties are usual, and rounding must not decide them.
    """
    rising = np.sort(prices)
    steps = rising[1:][np.diff(rising) > _TIE]
    turns: list[int] = (
        np.searchsorted(steps, prices, "right").argsort(kind="stable").argsort().tolist()
    )
    return turns


def as_balancing(ranks: Mapping[str, tuple[int, int]]) -> dict[str, Balancing]:
    """Turn each device's upward and downward rank into a balancing rule."""
    return {name: Balancing(Response(up), Response(down)) for name, (up, down) in ranks.items()}


def _devices(
    view: View, setpoints: Mapping[str, float], marginal_values: Floats, is_at_peak: bool
) -> Iterator[tuple[str, float, _Rate, float]]:
    """Each one's name, set-point, cost and cost of regulation."""
    layout = view.layout
    if grid := view.system.grid:
        nominated_kw = float(view.nomination_kw[view.hour])
        fee, peak_price = grid.deviation_price(view.buy_price), 0.0
        if is_at_peak and view.terms:
            peak_price = view.terms.peak_price[0] / (grid.peak_minutes / 60)
        grid_kw = nominated_kw + setpoints["grid.power"]
        traded = partial(_traded, view, fee, nominated_kw, (grid_kw, peak_price))
        yield "grid", grid_kw, traded, 0.0
    values = iter(marginal_values.tolist())
    for battery, value in zip(layout.batteries, values, strict=False):
        drawn = partial(_drawn, battery, value)
        yield battery.name, setpoints[f"{battery.name}.power"], drawn, battery.regulation_cost
    for unit in layout.generators:
        burnt = _quadratic(unit.energy_cost, unit.fuel_cost_quadratic)
        yield unit.name, setpoints[f"{unit.name}.power"], burnt, unit.regulation_cost
    for load, demand_kw in zip(layout.loads, view.forecast.load_kw[:, 0].tolist(), strict=True):
        price = load.curtail_cost + (load.contract.cost_now(view.hour) if load.contract else 0.0)
        cut_kw = demand_kw * setpoints.get(f"{load.name}.curtail", 0.0)
        yield (
            load.name,
            cut_kw,
            _quadratic(price, load.curtail_cost_quadratic),
            load.regulation_cost,
        )
    for charger in layout.chargers:
        set_kw = setpoints[f"{charger.name}.power"]
        yield charger.name, set_kw, partial(_missed, charger.shortfall_cost, set_kw), 0.0
    cops = outlooks(layout, view.forecast.other[:, :1])[1] if layout.heat_stores else ()
    for heat, value, (cop,) in zip(layout.heat_stores, values, cops, strict=True):
        stored = _quadratic(value * cop, 0.0)
        yield heat.name, setpoints[f"{heat.name}.power"], stored, heat.regulation_cost


def _missed(price: float, set_kw: float, kw: float) -> float:
    """At worst, what a car does not get now is missing when it leaves."""
    return price * max(kw - set_kw, 0.0)


def _traded(
    view: View, fee: float, nominated_kw: float, peak: tuple[float, float], kw: float
) -> float:
    """`peak` is the import beyond which the peak rises, and the price of that per kWh."""
    rate = (view.buy_price if kw > 0 else view.sell_price) * kw + fee * abs(kw - nominated_kw)
    return rate + peak[1] * max(kw - max(peak[0], 0.0), 0.0)


def _drawn(battery: Battery, value: float, kw: float) -> float:
    drawn_kw = kw / battery.discharge_efficiency if kw > 0 else kw * battery.charge_efficiency
    return value * drawn_kw + (battery.wear_cost + battery.wear_cost_quadratic * abs(kw)) * abs(kw)


def _quadratic(linear: float, square: float) -> _Rate:
    return lambda kw: (linear + square * kw) * kw
