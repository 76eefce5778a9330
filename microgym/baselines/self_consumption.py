"""What most real batteries do."""

import numpy as np

from microgym.data.arrays import Floats32
from microgym.envs.plan import Balancing, Plan, Response
from microgym.envs.view import Policy, View


class SelfConsumption(Policy):
    """Batteries take any surplus and cover any shortage, as far as they can. The grid is next."""

    def plan(self, view: View) -> Plan | None:
        """Submit that order, unless it is the scenario's own."""
        system, grid = view.system, view.system.grid
        is_default = system.balancing == "battery-first" and not (grid and grid.charges_deviation)
        if view.step or is_default:
            return None
        ranks = {each.name: -2 for each in view.layout.batteries} | ({"grid": -1} if grid else {})
        return Plan(balancing={n: Balancing(Response(r), Response(r)) for n, r in ranks.items()})

    def act(self, view: View) -> Floats32:
        """Order no exchange with the grid, whatever is nominated.

        A battery that balancing cannot use for this is set to its part of the forecast net load.
        """
        no_exchange = {"grid.power": -view.nomination_kw[view.hour]}
        return view.encode((no_exchange if view.system.grid else {}) | _setpoints(view))


def _setpoints(view: View) -> dict[str, float]:
    layout, grid, forecast = view.layout, view.system.grid, view.forecast
    has_meters = bool(grid and grid.has_meters)
    if not view.decides or (not has_meters and all(each.balances for each in layout.batteries)):
        return {}
    meter_of = layout.node_of.__getitem__ if has_meters else layout.root_of
    net_kw, storage_kw = np.zeros((2, len(layout.nodes)))
    series_kw = np.vstack([forecast.load_kw, -forecast.renewable_kw])[
        :, : view.system.decision_steps
    ]
    for device, own_kw in zip((*layout.loads, *layout.renewables), series_kw, strict=True):
        net_kw[meter_of(device.name)] += own_kw.mean()
    for each in layout.batteries:
        storage_kw[meter_of(each.name)] += each.power_kw
    shares = net_kw / np.maximum(storage_kw, 1e-9)
    return {f"{e.name}.power": e.power_kw * shares[meter_of(e.name)] for e in layout.batteries}
