"""Fill the simulator's tables of feeders and of the exchange."""

from typing import Any

import numpy as np

from microgym.data.layout import Layout
from microgym.data.networks import EXCHANGE
from microgym.envs import tables
from microgym.envs.actions import ActionCoder


def circuit_tables(layout: Layout, coder: ActionCoder, port_of: dict[str, int]) -> dict[str, Any]:
    """The fields of `tables.Model` that describe networks. All circuits share each table."""
    traders = tables.fill(
        tables.TRADER,
        layout.traders,
        limit_kw=[site.exchange_kw or np.inf for site in layout.traders],
        node=[layout.node_of[site.name] for site in layout.traders],
        port=[port_of[f"{site.name}.export"] for site in layout.traders],
        slot=[coder.slot_of.get(f"{site.name}.export", -1) for site in layout.traders],
        bus=-1,
    )
    buses: list[tuple[complex, int]] = []
    lines: list[tuple[float, int, int]] = []
    taps: list[tuple[complex, int, int]] = []
    dc_rise, dc_current, sizes = np.zeros((0, 0)), np.zeros((0, 0)), [(0, 0, 0)]
    for circuit in layout.circuits:
        first = len(buses)
        buses += [(0j, first)] * len(circuit.buses)
        for ends, r_pu, x_pu, limit_kva in zip(
            first + circuit.ends, circuit.r_pu, circuit.x_pu, circuit.limit_kva, strict=True
        ):
            buses[ends.max()] = (r_pu + 1j * x_pu, ends.min())
            lines.append((limit_kva, *ends))
        if circuit.name == EXCHANGE:
            traders["bus"][:-1] = first + circuit.p_share.argmax(axis=0)
            transfer = circuit.transfer()
            dc_current = transfer @ circuit.p_share
            dc_rise = (circuit.r_pu * transfer.T) @ dc_current
        else:
            shares = circuit.p_share - 1j * circuit.q_share
            taps += [
                (shares[bus, terminal], first + bus, port_of[circuit.terminals[terminal]])
                for bus, terminal in np.argwhere(shares)
            ]
        sizes.append((len(buses), len(lines), len(taps)))
    spans = {
        f"{end}_{kind}": [size[column] for size in chosen]
        for end, chosen in (("first", sizes[:-1]), ("last", sizes[1:]))
        for column, kind in enumerate(("bus", "line", "tap"))
    }
    is_dc = [circuit.name == EXCHANGE for circuit in layout.circuits]
    return {
        "traders": traders,
        "circuits": tables.fill(tables.CIRCUIT, layout.circuits, is_dc=is_dc, **spans),
        "buses": np.array(buses, tables.BUS),
        "lines": np.array(lines, tables.LINE),
        "taps": np.array(taps, tables.TAP),
        "dc_rise": np.ascontiguousarray(dc_rise),
        "dc_current": np.ascontiguousarray(dc_current),
    }
