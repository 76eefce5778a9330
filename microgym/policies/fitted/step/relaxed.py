"""Log the generators as if each could give any power from zero, at its mean cost at full load.

Under the commitment that was really made, stored energy is worth nothing beside a unit at its
minimum. In truth it lets the unit stop sooner, so that it pays to charge while the unit runs. The
generalist's targets therefore see this convex hull, as a market's convex hull prices do.

Beside a grid, a standing unit stays out, since it could not start in time for an outage.
"""

from microgym.compiled.decorators import kernel_part
from microgym.envs.dispatch.offers import offer, this_step
from microgym.policies.fitted.step.tables import Log, StepInputs


@kernel_part
def relax_commitment(inputs: StepInputs, log: Log) -> None:
    """Change the step that has just been logged. It uses the step's own offers as scratch."""
    (model, state, _, market, memory), fit, _ = inputs
    step = this_step(state)
    for each in fit.units:
        unit, offers = model.devices.generators[each.generator], log.offers[step]
        for own in offers[: log.n_offers[step]]:
            own.low += each.fixed_price * (own.port == unit.port)
            own.high += each.fixed_price * (own.port == unit.port)
        row, status = fit.row_of[unit.port], state.devices.generators[each.generator]
        size_kw = min(log.start_kw[step, row], unit.min_kw)
        log.start_kw[step, row] -= size_kw
        log.nodes[step, market.place_of[unit.node]].base_kw -= size_kw
        if status.available and not (log.levels[step, row].is_valued or model.system[0].has_grid):
            size_kw = unit.max_kw
        price = unit.fuel_cost + unit.maintenance_cost + each.fixed_price
        memory.status[0].n_offers = 0
        offer(market, memory, unit.node, unit.port, price, price, size_kw)
        if memory.status[0].n_offers:
            offers[log.n_offers[step]] = memory.offers[0]
            log.n_offers[step] += 1
