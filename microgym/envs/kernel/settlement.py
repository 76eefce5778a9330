"""Balance the microgrids and solve their networks in turn, until the losses agree."""

import math

from microgym.compiled.decorators import kernel_part
from microgym.envs.kernel import hooks
from microgym.envs.kernel.exchange import balance_hub, balance_on_schedule, follow_cuts
from microgym.envs.kernel.power_flow import (
    SETTLED_PU,
    flatten,
    has_collapsed,
    meter,
    solve_dc,
    sweep_feeder,
)
from microgym.envs.kernel.tables import Model, State

_SETTLED_KW, _SETTLED_SHARE = 1e-7, 2e-7  # of the losses
_MOST_ROUNDS = 200


@kernel_part
def _find_terminal_powers(model: Model, state: State) -> None:
    """What each device puts on its bus. Dumping is at the sources, pro rata."""
    for port in state.ports:
        port.terminal_kw = port.power_kw
    hooks.deliver(model, state)
    first, last = 1, 1 + model.system[0].n_sources
    for site in model.nodes:
        dumped_kw = -state.ports[site.dump_port].power_kw
        if dumped_kw > 0.0:
            sources_kw = 0.0
            for at in range(site.first_port, site.last_port):
                if first <= model.node_ports[at].port < last:
                    sources_kw += max(state.ports[model.node_ports[at].port].power_kw, 0.0)
            for at in range(site.first_port, site.last_port):
                port = state.ports[model.node_ports[at].port]
                if first <= model.node_ports[at].port < last and port.power_kw > 0.0:
                    port.terminal_kw *= max(1 - dumped_kw / sources_kw, 0.0)


@kernel_part
def _update_losses(model: Model, state: State, index: int, may_go_on: bool) -> bool:
    """True if the circuit's losses stand as they were balanced."""
    status = state.circuits[index]
    if status.diverged:
        return True
    if model.circuits[index].is_dc:
        losses_kw, moved_pu = solve_dc(model, state), 0.0
    else:
        losses_kw, moved_pu = sweep_feeder(model, state, index)
    tolerance_kw = _SETTLED_KW + _SETTLED_SHARE * status.losses_kw
    if abs(losses_kw - status.losses_kw) < tolerance_kw and moved_pu < SETTLED_PU:
        if model.circuits[index].is_dc or not has_collapsed(model, state, index):
            return True
        losses_kw = math.nan
    status.losses_kw = losses_kw
    if math.isnan(losses_kw + moved_pu) or not may_go_on:
        # The fault may lie with where the sweeps started, which was the step before.
        status.diverged, status.started_flat = status.started_flat or not may_go_on, True
        flatten(model, state, index)
    return False


@kernel_part
def settle(model: Model, state: State) -> None:
    """Turn set-points into real flows. A circuit that diverges carries on without losses.

    Feeders start from the last step's answer, and the DC network from what members can trade.
    """
    for status in state.circuits:
        status.diverged = status.started_flat = False
    has_dc = len(model.edges) > 0
    n_feeders, n_rounds, is_settled = len(model.circuits) - has_dc, 0, False
    while not is_settled:
        # Only a feeder's losses change what the members do, and only a feeder needs to know it.
        if n_feeders or not n_rounds:
            for index in range(n_feeders):
                state.nodes[model.circuits[index].node].losses_kw = state.circuits[index].losses_kw
            balance_on_schedule(model, state)
        if has_dc and not n_rounds:
            state.circuits[n_feeders].losses_kw = solve_dc(model, state)
            if math.isnan(state.circuits[n_feeders].losses_kw):
                flatten(model, state, n_feeders)
        if len(model.traders):
            balance_hub(model, state, state.circuits[n_feeders].losses_kw if has_dc else 0.0)
        if n_feeders:
            follow_cuts(model, state)
            _find_terminal_powers(model, state)
        n_rounds, is_settled = n_rounds + 1, True
        for index in range(len(model.circuits)):
            is_settled &= _update_losses(model, state, index, n_rounds < _MOST_ROUNDS)
    if not n_feeders:
        follow_cuts(model, state)
        hooks.deliver(model, state)
    for index in range(len(model.circuits)):
        if not state.circuits[index].diverged:
            meter(model, state, index)
