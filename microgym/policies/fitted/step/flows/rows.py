"""A system's balance, links, voltages and ratings as rows, which are charged if they are broken.

Rows are in kW. A circuit's voltage rows share one scale: the kW at the terminal that moves a
voltage most.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from microgym.data.arrays import Floats, Ints
from microgym.data.system.circuit import HIGHEST_PU, LOWEST_PU, Circuit
from microgym.data.system.networks import EXCHANGE
from microgym.envs.assembly.model import port_names
from microgym.envs.assembly.setup import Setup
from microgym.envs.dispatch.tables import usual_price
from microgym.envs.kernel.tables import record
from microgym.envs.networks.branch_flow import BranchFlow
from microgym.policies.fitted.step.settings import VOLTAGE_MARGIN_PU
from microgym.policies.fitted.step.tables import Flows

BALANCE, LINK, ON_FEEDER, ON_EXCHANGE = range(4)

# A row costs `price` for each kW above zero; a price of 0 marks a hard row, such as a balance.
# A voltage row has `free` kW of room before its limit. A rating's row names its `line`.
# It keeps a margin of `caution` times the mean error of its `tree`, as in `hedges.py`.
ROW = record(floats="price free limit_kva caution", ints="kind line tree")
EXTREME = record(floats="price width", ints="group")  # a part of a voltage extreme's range
LINE = record(floats="r_pu", ints="circuit")


@dataclass
class _Row:
    """A ROW, with the linear function that it limits."""

    slopes: Floats  # by group, and then by each line's squared current
    offset: float
    kind: int
    price: float = 0.0
    free: float = 0.0
    limit_kva: float = 0.0
    line: int = -1
    caution: float = 0.0
    tree: int = 0


def new_flows(setup: Setup, caution: float) -> Flows:
    """The tables for clearing on this system's networks, with this factor on voltage margins."""
    layout, joined, ports = setup.layout, setup.layout.joined, port_names(setup.layout)
    fed = [name for each in layout.circuits if each.name != EXCHANGE for name in each.terminals]
    n_places, circuits = len(joined.nodes), layout.circuits
    group_of = np.full(len(ports) + 1, -1)
    group_of[[ports.index(name) for name in fed]] = n_places + np.arange(len(fed))
    place_of = [
        *range(n_places),
        *(joined.node_of[name] for name in fed),
        *[-1, -1] * len(circuits),
    ]
    n_groups, lines = len(place_of), np.zeros(sum(len(each.ends) for each in circuits), LINE)
    lines["r_pu"] = [r_pu for each in circuits for r_pu in each.r_pu]
    lines["circuit"] = [index for index, each in enumerate(circuits) for _ in each.ends]
    is_below = np.eye(n_places + 1, n_places)  # (place and none, subtree)
    for index, node in enumerate(joined.nodes):
        is_below[index] += is_below[node.parent]
    within = is_below[place_of].T
    subtree_has_circuit = is_below[[joined.node_of[each.name] for each in circuits]].T
    flows_up = np.hstack([within, -subtree_has_circuit[:, lines["circuit"]] * lines["r_pu"]])
    rows, row_loss_weights = [], []
    for index, node in enumerate(joined.nodes if circuits else ()):
        signs = [1] if node.parent < 0 else [1, -1] if np.isfinite(node.limit_kw) else []
        kind = BALANCE if node.parent < 0 else LINK
        rows += [_Row(sign * flows_up[index], -node.limit_kw, kind) for sign in signs]
        row_loss_weights += [-sign * subtree_has_circuit[index] for sign in signs]
    extremes: list[tuple[float, float, int]] = []
    parts, roots, curvature = [np.zeros((3, 0, flows_up.shape[1]))], [], []
    for index, circuit in enumerate(circuits):
        terminals = np.array(
            [
                within[joined.node_of[name]]
                if circuit.name == EXCHANGE
                else np.eye(n_groups)[group_of[ports.index(name)]]
                for name in circuit.terminals
            ]
        )
        point = block_diag(terminals, np.eye(len(lines))[lines["circuit"] == index])
        n_lines, stacked = len(circuit.ends), BranchFlow(circuit).stacked() @ point
        parts.append(stacked[: 3 * n_lines].reshape(3, n_lines, -1))
        roots += [circuit.root_pu**2] * n_lines
        powers = parts[-1][:2, :, :n_groups]
        curvature.append(2 * np.einsum("l,ila,ilb->ab", circuit.r_pu, powers, powers))
        squares = stacked[3 * n_lines :][1 : len(circuit.buses)]
        first = n_groups - 2 * (len(circuits) - index)
        tree, price = layout.roots.index(layout.nodes[circuit.node].root), usual_price(setup)
        voltage_rows = _voltage_rows(circuit, squares, n_groups, first, extremes, price)
        rows += [replace(row, tree=tree, caution=caution * row.caution) for row in voltage_rows]
        own_lines = np.flatnonzero(lines["circuit"] == index)
        rows += _rating_rows(circuit, parts[-1][0], own_lines, n_groups)
    slopes = np.vstack([*(row.slopes for row in rows), *np.concatenate(parts, axis=1)])
    row_loss_weights += [np.zeros(len(circuits))] * (len(rows) - len(row_loss_weights))
    offsets = [*(row.offset for row in rows), *[0.0] * (2 * len(lines)), *roots]
    table = np.vstack([slopes.T, offsets])
    return Flows(
        group_of,
        np.array(place_of),
        np.array(extremes, EXTREME),
        np.array([tuple(getattr(row, name) for name in ROW.names or ()) for row in rows], ROW),
        table[:, : len(rows)].copy(),
        table[:, len(rows) :].copy(),
        slopes[:, :n_groups].copy(),
        lines,
        np.array(row_loss_weights).reshape(len(rows), len(circuits)),
        np.array(curvature).reshape(len(circuits), n_groups, n_groups),
    )


def _kind(circuit: Circuit) -> int:
    return ON_EXCHANGE if circuit.name == EXCHANGE else ON_FEEDER


def _voltage_rows(
    circuit: Circuit,
    squares: Floats,
    n_groups: int,
    first: int,
    extremes: list[tuple[float, float, int]],
    price: float,
) -> Iterator[_Row]:
    """Each bus's distance from nominal is at most an extreme's, whose range is priced in parts."""
    unit = max(np.abs(squares[:, :n_groups]).max(), 1e-12)  # of squared voltage
    sides = (
        (-1, circuit.drop_cost, circuit.min_pu + VOLTAGE_MARGIN_PU, LOWEST_PU),
        (1, 0.0, circuit.max_pu - VOLTAGE_MARGIN_PU, HIGHEST_PU),
    )
    for group, (sign, cost, limit_pu, last_pu) in enumerate(sides, first):
        # A circuit with no price on its limits is still kept from a collapse.
        has_limit = circuit.limit_cost and abs(limit_pu - last_pu) > 2 * VOLTAGE_MARGIN_PU
        limit_pu = limit_pu if has_limit else (1 + last_pu) / 2
        nominal_pu = 1.0 if sign * (limit_pu - 1) > 0 else limit_pu
        free = sign * (limit_pu**2 - nominal_pu**2) / unit
        extremes.append((cost * unit / 2, max(free, 1e-6), group))
        if has_limit:
            extremes.append(((cost + circuit.limit_cost) * unit / (2 * limit_pu), 1 / unit, group))
        odds = circuit.limit_cost * unit / (2 * price) * has_limit * (circuit.name != EXCHANGE)
        for own in squares if has_limit or sign < 0 else ():
            slopes = sign * own / unit - np.eye(len(own))[group]
            offset = sign * (circuit.root_pu**2 - nominal_pu**2) / unit
            yield _Row(
                slopes,
                offset,
                _kind(circuit),
                free=free,
                caution=np.log(max(odds, 1.0)) * np.abs(own[:n_groups]).max() / unit,
            )


def _rating_rows(circuit: Circuit, powers: Floats, lines: Ints, n_groups: int) -> Iterator[_Row]:
    """The real power into a rated line, at either end, is at most what the rating leaves."""
    for own in np.flatnonzero(np.isfinite(circuit.limit_kva) * circuit.overload_cost):
        backward = -powers[own]
        backward[n_groups + lines[own]] += circuit.r_pu[own]
        for slopes in (powers[own], backward):
            terms = circuit.overload_cost, 0.0, circuit.limit_kva[own], lines[own]
            yield _Row(slopes, 0.0, _kind(circuit), *terms)
