"""The generalist's features that never change within a site, and what each device can relieve."""

import math

import numpy as np

from microgym.data.arrays import Floats
from microgym.data.series.dataset import BUY
from microgym.data.system.devices.base import Device, Role
from microgym.envs.assembly.setup import Setup
from microgym.envs.dispatch.tables import usual_price
from microgym.policies.fitted.general import features
from microgym.policies.fitted.general.features import N_SITE_TRAITS, N_TRAITS, OWN, SITE, Reach
from microgym.policies.fitted.step.features import CHOICE
from microgym.policies.fitted.step.hooks import levels, valued_devices

_NO_LIMIT = 30.0  # in units of the storage power; a larger limit is as good as none


def feature_names(setup: Setup) -> list[str]:
    """All features, in the order in which they are written."""
    own = [f"{device.name}.{name}" for device in valued_devices(setup) for name in OWN]
    return [*SITE, *own, *(f"{unit.name}.wish" for unit in setup.layout.generators), *CHOICE]


def input_names(device: Device) -> list[str]:
    """Those that a device's network reads. Its priors come first."""
    return [*(f"{device.name}.{name}" for name in OWN), *SITE]


def _unit_kw(setup: Setup) -> float:
    devices = valued_devices(setup)
    stores = [each for each in devices if each.role == Role.STORAGE]
    return sum(each.size_kw for each in stores or devices) or 1.0


def site_traits(setup: Setup) -> dict[str, float]:
    """By what a user would call them. Each is a ratio."""
    system, layout, model = setup.system, setup.layout, setup.models[0]
    grid, price, unit_kw = model.devices.grid[0], usual_price(setup), _unit_kw(setup)
    units, price_errors = model.devices.generators, setup.uncertainty.corrector.size[:, BUY]
    outages = system.grid or (layout.generators or [None])[0]
    return {
        "import limit": min(grid["import_kw"] / unit_kw, _NO_LIMIT),
        "export limit": min(grid["export_kw"] / unit_kw, _NO_LIMIT),
        "generators' power": units["max_kw"].sum() / unit_kw,
        "cost of generation": min(units["full_load_cost"], default=0.0) / price,
        "chargers' power": sum(each.size_kw for each in layout.chargers) / unit_kw,
        "batteries' energy": sum(e.max_kwh - e.min_kwh for e in layout.batteries) / unit_kw,
        "number of stores": len(layout.batteries) + len(layout.heat_stores) - 1,
        "cost of lost load": system.dearest_loss / price / 10,
        "cost of spilling": system.spill_cost / price,
        "outage rate": 20 * outages.outage_rate if outages else 0.0,
        "length of outages": outages.repair_hours * bool(outages.outage_rate) / 4 if outages else 0,
        "deviation fee": 3 * (grid["deviation_fee"] / price + grid["deviation_factor"]),
        "error of the price's forecast": 3
        * price_errors.mean()
        * (price_errors != 1).any()
        / price,
        "priority of batteries in balancing": system.balancing == "battery-first",
        "use of droop": system.balancing == "droop",
        "use of an exchange": bool(layout.hub),
    }


def device_traits(setup: Setup, device: Device) -> dict[str, float]:
    """Likewise."""
    own = levels()[type(device)].traits(device, price := usual_price(setup))
    shared = {"share of the storage power": device.size_kw / _unit_kw(setup)}
    return shared | {"price of its local limit": _local_limits(setup, device)[3] / price / 3} | own


def fixed_features(setup: Setup) -> Floats:
    """All features, with zero for those that change."""
    parts = [(SITE, N_SITE_TRAITS, site_traits(setup))]
    parts += [(OWN, N_TRAITS, device_traits(setup, each)) for each in valued_devices(setup)]
    rows = [
        np.pad(np.arcsinh(np.array([*own.values()], float)), (len(names) - n, n - len(own)))
        for names, n, own in parts
    ]
    return np.concatenate([*rows, np.zeros(len(setup.layout.generators) + len(CHOICE))])


def _local_limits(setup: Setup, device: Device) -> tuple[dict[str, float], float, float, float]:
    """The nearest limit that a device can relieve: a feeder's voltage, a link's, or the site's.

    Returns the weight of each load and plant in a net load, that one's least and most, and the
    price per kWh of passing those, if it has one of its own.
    """
    layout, joined, grid = setup.layout, setup.layout.joined, setup.system.grid
    for circuit in (e for e in layout.circuits if e.limit_cost and device.name in e.terminals):
        lines, own = circuit.transfer(), circuit.terminals.index(device.name)
        along = lines @ circuit.p_share[:, own]
        rises_pu = (along * circuit.r_pu) @ lines @ circuit.p_share
        if (own_pu := rises_pu[own]) > 0:
            rises_pu += (along * circuit.x_pu) @ lines @ circuit.q_share
            low_kw, high_kw = (
                circuit.root_pu - np.array([circuit.max_pu, circuit.min_pu])
            ) / own_pu
            weights = dict(zip(circuit.terminals, rises_pu / own_pu, strict=True))
            return weights, low_kw, high_kw, circuit.limit_cost * own_pu
    below = {place := joined.node_of[device.name]}
    for index, node in enumerate(joined.nodes):
        below |= {index} if node.parent in below else set()
    weights = {e.name: float(joined.node_of[e.name] in below) for e in layout.devices}
    firm_kw = sum(weights[unit.name] * unit.max_kw for unit in layout.generators)
    if math.isfinite(limit_kw := joined.nodes[place].limit_kw) and limit_kw:
        return weights, -limit_kw, limit_kw + firm_kw, 0.0
    import_kw, export_kw = (grid.import_kw, grid.export_kw) if grid else (0.0, 0.0)
    return weights, -export_kw, import_kw + firm_kw, 0.0


def new_reach(setup: Setup, knots: Floats) -> Reach:
    """For the valued devices, whose cells have these ends."""
    model, layout, devices = setup.models[0], setup.layout, valued_devices(setup)
    table, price = np.zeros(len(devices), features.LOCAL), usual_price(setup)
    limits = [_local_limits(setup, each) for each in devices]
    table["low_kw"], table["high_kw"] = ([own[at] for own in limits] for at in (1, 2))
    table["scale"] = [levels()[type(each)].value_scale(each, price)[0] for each in devices]
    sizes_kw, ranges = np.array([each.size_kw for each in devices]), knots[:, -1] - knots[:, 0]
    is_store = np.array([each.role == Role.STORAGE for each in devices], bool)
    energies_kwh = np.where(is_store, ranges * table["scale"] / price, sizes_kw)  # as electricity
    table["per_kw"], table["per_kwh"] = 1 / sizes_kw, 1 / energies_kwh
    table["store_share"] = is_store * energies_kwh / (energies_kwh @ is_store or 1.0)
    table["run_share"] = ~is_store * sizes_kw / _unit_kw(setup)
    weights = np.zeros((len(devices) + 1, len(model.forecasts)))
    for row, by_name in zip(weights, [*(own[0] for own in limits), None], strict=True):
        for sign, kind in ((1, "loads"), (-1, "renewables")):
            own = [
                by_name.get(each.name, 0.0) if by_name else 1.0 for each in getattr(layout, kind)
            ]
            rows = getattr(model.devices, kind)
            np.add.at(row, rows["column"], sign * rows["scale"] * own)
    ahead = np.zeros((len(features.LEADS), len(model.forecasts)))
    return Reach(np.array([1 / _unit_kw(setup)]), table, weights, ahead)
