"""The matrix of `BranchFlow.stacked` for a large radial feeder, as a list of sparse updates.

The dense matrix grows with the square of the buses, and this list only with their number. It works
on one vector: a point, then the matrix's rows, and then what each subtree injects. Each update adds
a multiple of one entry to another. In order they multiply by the matrix, and in reverse by its
transpose.
"""

from typing import Any

import numpy as np

from microgym.data.arrays import Floats
from microgym.data.system.circuit import Circuit

TARGET, SOURCE, WEIGHT = range(3)


def updates_of(circuit: Circuit) -> tuple[Floats, int]:
    """(updates, 3), and the number of the matrix's rows."""
    ends, n_buses, n_lines = circuit.ends, len(circuit.buses), len(circuit.ends)
    child, parent, lines = ends.max(axis=1), ends.min(axis=1), np.arange(n_lines)
    sign, downwards = np.where(ends[:, 0] == child, 1, -1), child.argsort()
    rated, current = np.flatnonzero(np.isfinite(circuit.limit_kva)), len(circuit.terminals) + lines
    first_row, n_rows = len(circuit.terminals) + n_lines, 3 * n_lines + n_buses + 4 * len(rated)
    voltage = first_row + 3 * n_lines
    updates: list[tuple[Any, Any, Any]] = []
    ways = (circuit.p_share, circuit.r_pu), (circuit.q_share, circuit.x_pu)
    for way, (share, z_pu) in enumerate(ways):
        below, (buses, terminals) = first_row + n_rows + way * n_buses, share.nonzero()
        updates.append((below + buses, terminals, share[buses, terminals]))
        updates += [(below + end, current, -z_pu / 2) for end in ends.T]
        updates.append((below + parent[downwards[::-1]], below + child[downwards[::-1]], 1))
        updates.append((voltage + child, below + child, 2 * z_pu))
        # The power at each line's first end, and at both ends of the rated ones.
        first_rated = voltage + n_buses + way * len(rated)
        for row, own, half in (
            (first_row + way * n_lines, lines, 0.5),
            (first_rated, rated, 0.5),
            (first_rated + 2 * len(rated), rated, -0.5),
        ):
            rows = row + np.arange(len(own))
            updates += [
                (rows, below + child[own], sign[own]),
                (rows, current[own], half * z_pu[own]),
            ]
    updates.append((voltage + child[downwards], voltage + parent[downwards], 1))
    updates.append((first_row + 2 * n_lines + lines, voltage + ends[:, 0], 1))
    return np.vstack([np.column_stack(np.broadcast_arrays(*each)) for each in updates]), n_rows
