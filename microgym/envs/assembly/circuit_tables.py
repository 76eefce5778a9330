"""Fill the simulator's tables of feeders and of the exchange."""

from typing import Any

import numpy as np

from microgym.data.system.layout import Layout
from microgym.data.system.networks import EXCHANGE
from microgym.envs.assembly.actions import ActionCoder
from microgym.envs.assembly.elimination import Elimination
from microgym.envs.kernel import tables


def circuit_tables(layout: Layout, coder: ActionCoder, port_of: dict[str, int]) -> dict[str, Any]:
    """The fields of `tables.Model` that describe networks. All circuits share each table."""
    traders = tables.fill(
        tables.TRADER,
        layout.traders,
        limit_kw=[site.exchange_kw or np.inf for site in layout.traders],
        node=[layout.node_of[site.name] for site in layout.traders],
        port=[port_of[f"{site.name}.export"] for site in layout.traders],
        slot=[coder.slot_of.get(f"{site.name}.export", -1) for site in layout.traders],
        bus=0,
        tree=np.searchsorted(layout.roots, [layout.root_of(site.name) for site in layout.traders]),
    )
    buses: list[tuple[complex, int]] = []
    lines: list[tuple[float, ...]] = []
    taps: list[tuple[complex, int]] = []
    tapped: list[int] = []  # the bus of each
    dc, sizes = Elimination(), [(0, 0, 0)]
    for circuit in layout.circuits:
        first = len(buses)
        buses += [(0j, first)] * len(circuit.buses)
        ends = (first + circuit.ends).tolist()
        if circuit.name == EXCHANGE:
            traders["bus"][:-1] = first + circuit.p_share.argmax(axis=0)
            dc = Elimination.of(first, ends, circuit.r_pu.tolist())
            for bus, r_pu in dc.resistance_of.items():
                buses[bus] = (r_pu, first)
            for (edge, share), pair, limit_kva in zip(
                dc.lines, ends, circuit.limit_kva, strict=True
            ):
                lines.append((limit_kva, share, *pair, edge))
        else:
            impedances = circuit.r_pu + 1j * circuit.x_pu
            for pair, impedance, limit_kva in zip(ends, impedances, circuit.limit_kva, strict=True):
                buses[max(pair)] = (impedance, min(pair))
                lines.append((limit_kva, 0.0, *pair, 0))
            shares = circuit.p_share - 1j * circuit.q_share
            for bus, terminal in np.argwhere(shares):
                taps.append((shares[bus, terminal], port_of[circuit.terminals[terminal]]))
                tapped.append(first + bus)
        sizes.append((len(buses), len(lines), len(taps)))
    spans = {
        f"{end}_{kind}": [size[column] for size in chosen]
        for end, chosen in (("first", sizes[:-1]), ("last", sizes[1:]))
        for column, kind in enumerate(("bus", "line", "tap"))
    }
    is_dc = [circuit.name == EXCHANGE for circuit in layout.circuits]
    first_tap = np.searchsorted(tapped, range(len(buses) + 1))
    return {
        "traders": traders,
        "circuits": tables.fill(tables.CIRCUIT, layout.circuits, is_dc=is_dc, **spans),
        "buses": np.array(
            [(*bus, *first_tap[at : at + 2]) for at, bus in enumerate(buses)], tables.BUS
        ),
        "lines": np.array(lines, tables.LINE),
        "taps": np.array(taps, tables.TAP),
        "edges": np.array(dc.edges, tables.EDGE),
        "triangles": np.array(dc.triangles, tables.TRIANGLE),
    }
