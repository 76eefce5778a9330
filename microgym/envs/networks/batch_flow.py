"""The networks' losses and charges under several dispatches at once, compiled for the rule.

The equations and their matrices are those of `BranchFlow`. Arrays have a last axis of dispatches.
Its sums are plain loops and not calls of BLAS, since rounding decides the rule's ties on a network.
A large feeder has the updates of `sweeps.py` in place of its matrix.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from microgym.compiled.decorators import allocating_part, shared_part, vectorised_part
from microgym.data.arrays import Floats, Records
from microgym.data.system.circuit import HIGHEST_PU, LOWEST_PU
from microgym.data.system.layout import Layout
from microgym.data.system.networks import EXCHANGE
from microgym.envs.kernel.tables import record
from microgym.envs.networks.branch_flow import MOST_ROUNDS, SETTLED, SHRINK, BranchFlow
from microgym.envs.networks.sweeps import SOURCE, TARGET, WEIGHT, updates_of

# A circuit's rows of the matrix give P, Q and v at each line's first end, each bus's squared
# voltage, and P and Q at the first and then the second end of each rated line.
CIRCUIT = record(
    floats="root_pu min_pu max_pu limit_cost drop_cost overload_cost",
    ints="node n_terminals n_lines n_buses n_rated n_updates",
)
MOST_DENSE_BUSES = 200  # up to which the rule's released numbers rest on the matrix's rounding


class Circuits(NamedTuple):
    """All circuits. Each array has a first axis for them, and is padded with zeros."""

    rows: Records  # CIRCUIT
    matrix: Floats  # (rows, terminals + lines) maps the injections and the squared currents
    reach: Floats  # (terminals, ports) what a device's injection adds to a terminal's
    r_pu: Floats  # (lines,)
    limit_kva: Floats  # (rated lines,)
    updates: Floats  # (updates, 3)


class Flow(NamedTuple):
    """One circuit under each of several dispatches."""

    point: Floats  # (terminals + lines, dispatches) injections, less if they could not be carried
    values: Floats  # (rows of the matrix, dispatches)
    collapsed_kw: Floats  # (dispatches,) all that was asked, where it could not be carried


def circuits_of(layout: Layout) -> Circuits:
    """The tables of a layout's circuits."""
    names = ["grid", *(device.name for device in layout.devices)]
    roots = [0, *map(layout.root_of, names[1:])]
    rows, parts = np.zeros(len(layout.circuits), CIRCUIT), []
    for row, circuit in zip(rows, layout.circuits, strict=True):
        if circuit.name == EXCHANGE:
            reach = np.equal.outer([*map(layout.root_of, circuit.terminals)], roots)
        else:
            reach = np.equal.outer(circuit.terminals, names)
        limit_kva = circuit.limit_kva[np.isfinite(circuit.limit_kva)]
        if len(circuit.buses) > MOST_DENSE_BUSES and len(circuit.ends) < len(circuit.buses):
            updates, n_rows = updates_of(circuit)
            matrix = np.zeros((n_rows, 0))
        else:
            updates, matrix = np.zeros((0, 3)), BranchFlow(circuit).stacked()
        parts.append((matrix, reach, circuit.r_pu, limit_kva, updates))
        own = {"node": layout.joined.node_of[layout.nodes[circuit.node].name]}
        own |= {"n_terminals": len(reach), "n_lines": len(circuit.ends)}
        own |= {"n_buses": len(circuit.buses), "n_rated": len(limit_kva), "n_updates": len(updates)}
        for field in CIRCUIT.names or ():
            row[field] = own[field] if field in own else getattr(circuit, field)
    return Circuits(
        rows, *(_padded([e[at] for e in parts], n) for at, n in enumerate((2, 2, 1, 1, 2)))
    )


def _padded(arrays: list[Any], n_axes: int) -> Floats:
    shape = np.max([(1,) * n_axes, *(array.shape for array in arrays)], axis=0)
    padded = np.zeros((len(arrays), *shape))
    for own, array in zip(padded, arrays, strict=True):
        own[tuple(map(slice, array.shape))] = array
    return padded


@allocating_part
def table(n_rows: int, n_columns: int) -> Floats:
    """A matrix of zeros, compiled once."""
    return np.zeros((n_rows, n_columns))


@vectorised_part
def _multiply(
    matrix: Floats, first: int, last: int, factors: Floats, start: Floats, out: Floats, n_rows: int
) -> None:
    """Set `n_rows` of `out` to `start`, plus some columns of `matrix` times those of `factors`."""
    for row in range(n_rows):
        own, before = out[row], start[row]
        for at in range(len(own)):
            own[at] = before[at]
        for column in range(first, last):
            weight, factor = matrix[row, column], factors[column]
            if weight:
                for at in range(len(own)):
                    own[at] += weight * factor[at]


@allocating_part
def _sweep_space(circuits: Circuits, index: int, count: int) -> Floats:
    circuit = circuits.rows[index]
    n_rows = circuits.matrix.shape[1]
    return table(circuit.n_terminals + circuit.n_lines + n_rows + 2 * circuit.n_buses, count)


@allocating_part
def _map(
    circuits: Circuits, index: int, first: int, last: int, point: Floats, start: Floats, out: Floats
) -> None:
    """Set `out` to `start`, plus what some entries of a point add to the matrix's rows."""
    circuit = circuits.rows[index]
    if not circuit.n_updates:
        _multiply(circuits.matrix[index], first, last, point, start, out, len(out))
        return
    work, count = _sweep_space(circuits, index, point.shape[1]), point.shape[1]
    for row in range(first, last):
        for at in range(count):
            work[row, at] = point[row, at]
    for update in circuits.updates[index, : circuit.n_updates]:
        target, source = int(update[TARGET]), int(update[SOURCE])
        for at in range(count):
            work[target, at] += update[WEIGHT] * work[source, at]
    for row in range(3 * circuit.n_lines + circuit.n_buses + 4 * circuit.n_rated):
        for at in range(count):
            out[row, at] = start[row, at] + work[len(point) + row, at]


@allocating_part
def _settle(circuit: Any, flow: Flow, at: int) -> tuple[bool, bool]:
    """Update one dispatch's currents. Gives whether they moved, and whether it left the range."""
    n_lines, values, change, size, is_outside = circuit.n_lines, flow.values, 0.0, 0.0, False
    for line in range(n_lines):
        fresh = values[line, at] ** 2 + values[n_lines + line, at] ** 2
        fresh /= max(values[2 * n_lines + line, at], LOWEST_PU**2)
        change = max(change, abs(fresh - flow.point[circuit.n_terminals + line, at]))
        flow.point[circuit.n_terminals + line, at], size = fresh, max(size, fresh)
    for row in range(3 * n_lines, 3 * n_lines + circuit.n_buses):
        is_outside |= values[row, at] < LOWEST_PU**2 or values[row, at] > HIGHEST_PU**2
    return change > SETTLED * size, is_outside


@allocating_part
def solve(circuits: Circuits, index: int, power_kw: Floats) -> Flow:
    """Solve one circuit for each column of injections (ports, dispatches)."""
    circuit, matrix, count = circuits.rows[index], circuits.matrix[index], power_kw.shape[1]
    n, n_all = circuit.n_terminals, circuit.n_terminals + circuit.n_lines
    n_rows, marks = 3 * circuit.n_lines + circuit.n_buses, table(3, count)
    point, (is_moving, is_outside) = table(n_all, count), (marks[0], marks[1])
    flow, fixed = Flow(point, table(len(matrix), count), marks[2]), table(len(matrix), count)
    _multiply(circuits.reach[index], 0, len(power_kw), power_kw, point, point, n)
    n_moving, n_outside = 1, 0
    while n_moving or n_outside:
        for row in range(len(fixed)):
            for at in range(count):
                fixed[row, at] = circuit.root_pu**2 * (2 * circuit.n_lines <= row < n_rows)
        _map(circuits, index, 0, n, point, fixed, fixed)
        for _ in range(MOST_ROUNDS):
            _map(circuits, index, n, n_all, point, fixed, flow.values)
            n_moving = n_outside = 0
            for at in range(count):
                moved, left = _settle(circuit, flow, at)
                is_moving[at], is_outside[at] = moved, left
                n_moving, n_outside = n_moving + moved, n_outside + left
            if n_outside or not n_moving:
                break
        for at in range(count):
            is_first = not flow.collapsed_kw[at]
            if (is_outside if n_outside else is_moving)[at]:
                for row in range(n_all):
                    flow.collapsed_kw[at] += abs(point[row, at]) * (is_first and row < n)
                    point[row, at] *= SHRINK * (row < n)
    return flow


@shared_part
def losses_kw(circuits: Circuits, index: int, point: Floats, at: int) -> float:
    """The losses under one dispatch."""
    total, circuit = 0.0, circuits.rows[index]
    for line in range(circuit.n_lines):
        total += circuits.r_pu[index, line] * point[circuit.n_terminals + line, at]
    return total


@shared_part
def charge(
    circuits: Circuits, index: int, values: Floats, at: int, slope: Floats
) -> tuple[float, float]:
    """The charge per hour under one dispatch, and the part of it that no broken limit causes.

    Its derivatives along `values` are added to `slope`.
    """
    circuit = circuits.rows[index]
    first = lowest = highest = 3 * circuit.n_lines
    for row in range(first, first + circuit.n_buses):
        lowest = row if values[row, at] < values[lowest, at] else lowest
        highest = row if values[row, at] > values[highest, at] else highest
    low_pu, high_pu, total = math.sqrt(values[lowest, at]), math.sqrt(values[highest, at]), 0.0
    for cost, level_pu in ((circuit.limit_cost, circuit.min_pu), (circuit.drop_cost, 1.0)):
        total += cost * max(level_pu - low_pu, 0.0)
        slope[lowest] -= cost * (low_pu < level_pu) / (2 * low_pu)
    cost = circuit.limit_cost / (2 * circuit.max_pu)
    total += cost * max(high_pu**2 - circuit.max_pu**2, 0.0)
    slope[highest] += cost * (high_pu > circuit.max_pu)
    for line in range(circuit.n_rated):
        most_kva, worst = 0.0, 0
        for end in range(2):
            row = first + circuit.n_buses + 2 * end * circuit.n_rated + line
            loading_kva = math.hypot(values[row, at], values[row + circuit.n_rated, at])
            if loading_kva > most_kva:
                most_kva, worst = loading_kva, row
        if most_kva > circuits.limit_kva[index, line]:
            total += circuit.overload_cost * (most_kva - circuits.limit_kva[index, line])
            for row in (worst, worst + circuit.n_rated):
                slope[row] += circuit.overload_cost * values[row, at] / most_kva
    return total, circuit.drop_cost * max(1 - low_pu, 0.0)


@vectorised_part
def _add_rows(matrix: Floats, weights: Floats, out: Floats) -> None:
    for row in range(len(weights)):
        weight, own = weights[row], matrix[row]
        if weight:
            for at in range(len(out)):
                out[at] += weight * own[at]


@allocating_part
def _map_back(circuits: Circuits, index: int, weights: Floats, out: Floats) -> None:
    """Add the matrix's rows to `out`, each times its weight."""
    circuit = circuits.rows[index]
    if not circuit.n_updates:
        _add_rows(circuits.matrix[index], weights, out)
        return
    work = _sweep_space(circuits, index, 1)
    for row in range(len(weights)):
        work[len(out) + row, 0] = weights[row]
    for at in range(circuit.n_updates - 1, -1, -1):
        update = circuits.updates[index, at]
        work[int(update[SOURCE]), 0] += update[WEIGHT] * work[int(update[TARGET]), 0]
    for at in range(len(out)):
        out[at] += work[at, 0]


@allocating_part
def add_slopes(circuits: Circuits, index: int, flow: Flow, price: float, slopes: Floats) -> bool:
    """Add each device's marginal cost under the only dispatch. True if a limit is broken there."""
    circuit, matrix, values = circuits.rows[index], circuits.matrix[index], flow.values
    n, n_lines, weights = circuit.n_terminals, circuit.n_lines, table(2, len(matrix))
    # The adjoint of the squared currents, for the cost of losses and the charge together.
    work, (total, drop) = table(3, n + n_lines), charge(circuits, index, values, 0, weights[0])
    direct, last, adjoint, tangents = work[0], work[1], work[2], weights[1]
    for line in range(n_lines):
        direct[n + line] = price * circuits.r_pu[index, line]
    _map_back(circuits, index, weights[0], direct)
    for _ in range(MOST_ROUNDS):
        for line in range(n_lines):
            share = adjoint[n + line] / values[2 * n_lines + line, 0]
            tangents[line] = 2 * share * values[line, 0]
            tangents[n_lines + line] = 2 * share * values[n_lines + line, 0]
            tangents[2 * n_lines + line] = -share * flow.point[n + line, 0]
        for at in range(n + n_lines):
            last[at], adjoint[at] = adjoint[at], direct[at]
        _map_back(circuits, index, tangents, adjoint)
        change = size = 0.0
        for at in range(n, n + n_lines):
            change, size = max(change, abs(adjoint[at] - last[at])), max(size, abs(adjoint[at]))
        if change <= SETTLED * size:
            break
    for terminal in range(n):
        for port in range(len(slopes)):
            slopes[port] += circuits.reach[index, terminal, port] * adjoint[terminal]
    return total > drop + 1e-9
