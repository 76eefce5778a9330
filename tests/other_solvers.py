"""Power flows that share no code with the simulator: power-grid-model, and a nodal solve."""

from collections import defaultdict

import numpy as np
import power_grid_model as pgm
import pytest
from scipy import optimize


def terminals_kw(step, site):
    """What each device of a microgrid puts on the feeder."""
    power_kw = {device.name: step[f"{device.name}.kw"] for device in site.devices}
    for load in site.load:
        power_kw[load.name] = power_kw[load.name] + step[f"{load.name}.shed"]
    sources = [device.name for device in (*site.battery, *site.generator, *site.charger)]
    generated_kw = sum(np.maximum(power_kw[name], 0) for name in sources) + 1e-300
    for name in sources:
        share = np.maximum(power_kw[name], 0) / generated_kw
        power_kw[name] = power_kw[name] + share * step[f"{site.name}.dumped.kw"]
    return power_kw


def bus_loads_kva(step, site):
    load_kva, power_kw = defaultdict(complex), terminals_kw(step, site)
    for device in site.devices:
        parts = [
            (tap.bus, tap.kw, tap.kvar, tap.power_factor) for tap in getattr(device, "spread", ())
        ]
        parts = parts or [(device.bus, 1, None, getattr(device, "power_factor", None))]
        for bus, kw, kvar, factor in parts:
            kvar = kvar or kw * np.sqrt(1 / (factor or 1) ** 2 - 1)
            load_kva[bus] -= (
                power_kw[device.name] * (kw + 1j * kvar) / sum(part[1] for part in parts)
            )
    return load_kva


def solve_ac(feeder, load_kva, method="newton_raphson"):
    """The table's columns for a feeder, from power-grid-model."""
    buses = sorted({bus for line in feeder.line for bus in line.between})
    ids = iter(range(len(buses), 10**6))

    def table(kind, n_rows, **columns):
        rows = pgm.initialize_array(pgm.DatasetType.input, kind, n_rows)
        for name, values in {"id": [next(ids) for _ in range(n_rows)], **columns}.items():
            rows[name] = values
        return {kind: rows}

    kinds, drawn_va = pgm.ComponentType, 1e3 * np.array([load_kva[bus] for bus in buses])
    model = pgm.PowerGridModel(
        table(kinds.node, len(buses), id=range(len(buses)), u_rated=feeder.voltage_v)
        | table(
            kinds.line,
            len(feeder.line),
            from_node=[buses.index(line.between[0]) for line in feeder.line],
            to_node=[buses.index(line.between[1]) for line in feeder.line],
            r1=[line.r_ohm for line in feeder.line],
            x1=[line.x_ohm for line in feeder.line],
            **{"from_status": 1, "to_status": 1, "c1": 0, "tan1": 0},
        )
        | table(
            kinds.sym_load,
            len(buses),
            node=range(len(buses)),
            p_specified=drawn_va.real,
            q_specified=drawn_va.imag,
            **{"status": 1, "type": pgm.LoadGenType.const_power},
        )
        | table(
            kinds.source,
            1,
            node=buses.index(feeder.root),
            status=1,
            u_ref=feeder.root_voltage_pu,
            sk=1e40,
        )
    )
    result = model.calculate_power_flow(
        error_tolerance=1e-11, max_iterations=2000, calculation_method=method
    )
    lines = result[kinds.line]
    columns = {f"{bus}.pu": pu for bus, pu in zip(buses, result[kinds.node]["u_pu"], strict=True)}
    for line, own in zip(feeder.line, lines, strict=True):
        columns[f"{line.name}.flow"] = own["p_from"] / 1e3
        if line.limit_kva:
            columns[f"{line.name}.kva"] = max(own["s_from"], own["s_to"]) / 1e3
    return columns | {"losses.kw": -(lines["p_from"] + lines["p_to"]).sum() / 1e3}


def solve_dc(system, step):
    """The same for the exchange, from the conductance matrix in volts and amperes."""
    exchange = system.exchange
    buses = sorted({bus for line in exchange.line for bus in line.between})
    conductance, export_w = np.zeros((len(buses), len(buses))), np.zeros(len(buses))
    for line in exchange.line:
        ends = [buses.index(bus) for bus in line.between]
        conductance[np.ix_(ends, ends)] += np.array([[1, -1], [-1, 1]]) / line.r_ohm
    for site in system.microgrid:
        if site.name == exchange.hub:
            is_free = np.arange(len(buses)) != buses.index(site.bus or site.name)
        elif site.exchange_kw:
            export_w[buses.index(site.bus or site.name)] += 1e3 * step[f"{site.name}.export.flow"]
    hub_v, free = exchange.voltage_v * exchange.root_voltage_pu, conductance[is_free][:, is_free]
    rise_v = np.zeros(len(buses))
    rise_v[is_free] = optimize.root(
        lambda rise: free @ rise - export_w[is_free] / (hub_v + rise),
        rise_v[is_free],
        jac=lambda rise: free + np.diag(export_w[is_free] / (hub_v + rise) ** 2),
        tol=1e-14,
    ).x
    columns = dict(
        zip([f"{bus}.pu" for bus in buses], (hub_v + rise_v) / exchange.voltage_v, strict=True)
    )
    columns["losses.kw"] = 0.0
    for line in exchange.line:
        first_v, second_v = (rise_v[buses.index(bus)] for bus in line.between)
        current_a = (first_v - second_v) / line.r_ohm
        columns[f"{line.name}.flow"] = (hub_v + first_v) * current_a / 1e3
        columns["losses.kw"] -= line.r_ohm * current_a**2 / 1e3
        if line.limit_kva:
            columns[f"{line.name}.kva"] = (hub_v + max(first_v, second_v)) * abs(current_a) / 1e3
    return columns


def expect_same_flow(step, circuit, columns):
    # Near a collapse the iteration closes in slowly, and so stops further from the answer.
    is_weak = any(value < 0.8 for name, value in columns.items() if name.endswith(".pu"))
    for name, expected in columns.items():
        tolerance = (1e-7 if name.endswith(".pu") else 1e-4) * (10 if is_weak else 1)
        assert step[f"{circuit}.{name}"] == pytest.approx(expected, abs=tolerance), name
