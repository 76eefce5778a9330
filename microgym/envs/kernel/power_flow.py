"""Exact power flows: a sweep over a radial AC feeder, and a fixed point over a DC network."""

import math
from typing import Any

import numpy as np

from microgym.compiled.decorators import kernel_part, shared_part
from microgym.data.system.circuit import HIGHEST_PU, LOWEST_PU
from microgym.envs.kernel.tables import Model, State

SETTLED_PU = 2e-8
_MOST_ROUNDS = 200
_STRAIN_PU = 0.2  # nearer than this to the root's voltage, there is only one solution to find


@shared_part
def flatten(model: Model, state: State, index: int) -> None:
    """Put a circuit at its root's voltage, with no flows."""
    circuit, status = model.circuits[index], state.circuits[index]
    status.losses_kw = status.charge_per_hour = 0.0
    status.lowest_pu = status.highest_pu = circuit.root_pu
    for at in range(circuit.first_bus, circuit.last_bus):
        bus = state.buses[at]
        bus.voltage, bus.current, bus.voltage_pu = circuit.root_pu + 0j, 0j, circuit.root_pu
    for at in range(circuit.first_line, circuit.last_line):
        state.lines[at].flow_kw = state.lines[at].loading_kva = 0.0


@kernel_part
def _squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@kernel_part
def _times(value: complex, factor: float) -> complex:
    """Half the work of `*`, which makes the factor complex first."""
    return complex(value.real * factor, value.imag * factor)


@shared_part
def sweep_feeder(model: Model, state: State, index: int) -> tuple[float, float]:
    """One backward and forward sweep. Returns the losses, and how far the voltages moved."""
    circuit = model.circuits[index]
    first, last = circuit.first_bus, circuit.last_bus
    losses_kw = moved = 0.0
    for at in range(last - 1, first, -1):
        branch, bus, injected = model.buses[np.uint64(at)], state.buses[np.uint64(at)], 0j
        for place in range(branch.first_tap, branch.last_tap):
            tap = model.taps[place]
            injected += _times(tap.conjugate_share, state.ports[tap.port].terminal_kw)
        current = bus.gathered + _times(injected * bus.voltage, 1 / _squared(bus.voltage))
        bus.current, bus.gathered = current, 0j
        state.buses[branch.parent].gathered += current
        losses_kw += branch.impedance.real * _squared(current)
    state.buses[first].gathered = 0j
    for at in range(first + 1, last):
        branch, bus = model.buses[at], state.buses[at]
        voltage = state.buses[branch.parent].voltage + branch.impedance * bus.current
        if not LOWEST_PU**2 <= _squared(voltage) <= HIGHEST_PU**2:
            return 0.0, math.nan
        moved = max(moved, _squared(voltage - bus.voltage))
        bus.voltage = voltage
    return losses_kw, math.sqrt(moved)


@shared_part
def has_collapsed(model: Model, state: State, index: int) -> bool:
    """Whether a settled feeder is on a low-voltage solution, where load shedding can hold it.

    Sweeps at fixed powers never end on one, so they are run afresh and must find the same losses.
    """
    circuit, strain = model.circuits[index], 0.0
    for at in range(circuit.first_bus, circuit.last_bus):
        strain = max(strain, _squared(state.buses[at].voltage - circuit.root_pu))
    if strain < _STRAIN_PU**2:
        return False
    settled_kw: float = state.circuits[index].losses_kw
    flatten(model, state, index)
    state.circuits[index].losses_kw = settled_kw
    for _ in range(_MOST_ROUNDS):
        losses_kw, moved_pu = sweep_feeder(model, state, index)
        if not moved_pu >= SETTLED_PU:
            return math.isnan(moved_pu) or abs(losses_kw - settled_kw) > 1e-5 * settled_kw
    return True


@shared_part
def solve_dc(model: Model, state: State) -> float:
    """The losses of the exchange's network at the members' exports, or NaN if it collapses."""
    circuit, n_members, buses = model.circuits[-1], len(model.traders) - 1, state.buses
    for _ in range(_MOST_ROUNDS):
        for at in range(circuit.first_bus, circuit.last_bus):
            buses[at].given = 0.0
        for member in range(n_members):
            trade, bus = state.trades[member], buses[model.traders[member].bus]
            trade.current = trade.export_kw / bus.voltage_pu
            bus.given += trade.current
        for edge in model.edges:
            if edge.other != circuit.first_bus:  # the hub's voltage is held
                buses[edge.other].given += edge.share * buses[edge.bus].given
        for at in range(circuit.first_bus, circuit.last_bus):
            buses[at].rise_pu = model.buses[at].impedance.real * buses[at].given
        for at in range(len(model.edges) - 1, -1, -1):
            edge = model.edges[at]
            if edge.other != circuit.first_bus:
                buses[edge.bus].rise_pu += edge.share * buses[edge.other].rise_pu
        moved = losses_kw = 0.0
        for member in range(n_members):
            bus = buses[model.traders[member].bus]
            voltage_pu = circuit.root_pu + bus.rise_pu
            if not LOWEST_PU <= voltage_pu <= HIGHEST_PU:
                return math.nan
            moved = max(moved, abs(voltage_pu - bus.voltage_pu))
            bus.voltage_pu = voltage_pu
            losses_kw += bus.rise_pu * state.trades[member].current
        if moved < SETTLED_PU / 2:
            return losses_kw
    return math.nan


@kernel_part
def _find_edge_currents(model: Model, state: State) -> None:
    currents = state.edge_currents
    for at in range(len(model.edges)):
        currents[at] = model.edges[at].share * state.buses[model.edges[at].bus].given
    for triangle in model.triangles:
        current = triangle.share * currents[triangle.edge]
        currents[triangle.back] -= current
        currents[triangle.onward] += current


@kernel_part
def meter(model: Model, state: State, index: int) -> None:
    """Read the voltages and flows of a solved circuit, and price them."""
    circuit, status = model.circuits[index], state.circuits[index]
    lowest_pu = highest_pu = circuit.root_pu
    for at in range(circuit.first_bus, circuit.last_bus):
        bus = state.buses[at]
        if circuit.is_dc:
            bus.voltage_pu = circuit.root_pu + bus.rise_pu
        else:
            bus.voltage_pu = math.sqrt(_squared(bus.voltage))
        lowest_pu, highest_pu = min(lowest_pu, bus.voltage_pu), max(highest_pu, bus.voltage_pu)
    if circuit.is_dc:
        _find_edge_currents(model, state)
    overload_kva = 0.0
    for at in range(circuit.first_line, circuit.last_line):
        line, flow = model.lines[at], state.lines[at]
        first, second = state.buses[line.first], state.buses[line.second]
        if circuit.is_dc:
            current = line.edge_share * state.edge_currents[line.edge] + 0j
            flow.flow_kw = first.voltage_pu * current.real
        else:
            current = first.current if line.first > line.second else -second.current
            flow.flow_kw = (first.voltage * current.conjugate()).real
        flow.loading_kva = math.sqrt(_squared(current)) * max(first.voltage_pu, second.voltage_pu)
        overload_kva += max(flow.loading_kva - line.limit_kva, 0.0)
    status.lowest_pu, status.highest_pu = lowest_pu, highest_pu
    status.charge_per_hour = voltage_charge(circuit, lowest_pu, highest_pu)
    status.charge_per_hour += circuit.overload_cost * overload_kva


@kernel_part
def voltage_charge(circuit: Any, lowest_pu: float, highest_pu: float) -> float:
    """A circuit's charge per hour for these extreme voltages."""
    beyond_pu = max(circuit.min_pu - lowest_pu, 0.0) + max(highest_pu - circuit.max_pu, 0.0)
    charge: float = circuit.limit_cost * beyond_pu + circuit.drop_cost * max(1 - lowest_pu, 0.0)
    return charge
