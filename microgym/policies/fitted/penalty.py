"""A price on using the future, from the surprises in the fitted marginal values.

Let x[t] be a device's level after step t, and r[t] its level under `fitted-value`. Let v[t] be the
marginal value of r[t] once step t + 1 has brought its news. The penalty is

    sum over devices and steps of (v[t] - its mean before that news) (x[t] - r[t])

Hindsight fills a store just before its energy becomes dear, and this takes the gain back. A policy
that cannot see ahead has fixed x[t] before the news, so on average it pays nothing. That holds for
any values, however poor: they only decide how much is taken back.
"""

from typing import NamedTuple

import numpy as np

from microgym.data.arrays import Floats
from microgym.data.uncertainty.news import cases_of
from microgym.envs.assembly.simulator import Simulator
from microgym.envs.kernel import batch
from microgym.policies.fitted.policy import Fitted
from microgym.policies.fitted.step.hooks import valued_devices
from microgym.policies.weights import Weights

# An outage moves values so far that a linear price overshoots. On validation days of generated weak
# grids this share did as well as the whole, and it does less harm where the values are poor.
_OUTAGE_SHARE = 0.3


class Penalty(NamedTuple):
    """It is the sum of `prices` times levels, less `offset`."""

    prices: dict[str, Floats]  # (steps,) by device, on its level after each step
    offset: float


def penalty_of(weights: Weights, started: Simulator) -> Penalty:
    """For the episode that a simulator has just started.

    The first of its own episodes follows that one. In each step, every other branches off from it
    into one case of the news. One step of the fit's targets then gives the values in that case.
    """
    setup, trace, start = started.setup, started.trace(0), int(started.draws["start"][0])
    cases = [*cases_of(setup.scenario, setup.system, setup.keywords.uncertainty, trace, start)]
    simulator, n_steps = Simulator(setup, count := 1 + len(cases)), len(trace.actual)
    for index in range(count):
        simulator.states.copy_set(0, index, started.states)
        simulator.traces.copy_set(0, index, started.traces)
    for index, case in enumerate(cases, 1):
        own = simulator.traces[index]
        own.actual[:n_steps], own.in_service[:n_steps] = case.actual, case.in_service
    simulator.observations[:] = started.observations[0]
    fitted = Fitted(weights, simulator, n_logged=count)
    dispatcher = fitted.dispatcher
    blocks = simulator.states, dispatcher.memories, dispatcher.works
    memories = [block.bytes_of(slice(None)) for block in blocks]
    fitted.decide()
    for _ in range(n_steps - 1):
        for memory in memories:
            memory[1:] = memory[0]
        simulator.actions[:] = dispatcher.setpoints[0]
        simulator.run(batch.STEP, 0, count)
        fitted.decide()
    dispatcher.make_targets(0.0)
    logs, knots = dispatcher.logs.stacked, dispatcher.fit.knots
    levels = logs.levels["level"][0, 1:n_steps]  # (steps but the last, devices)
    surprises = np.array([e.surprises[1:] * (_OUTAGE_SHARE if e.is_outage else 1) for e in cases])
    by_cell = np.einsum("cs,csdk->sdk", surprises, logs.targets[1:, : n_steps - 1])
    prices = np.zeros(levels.shape)
    for row, middles in enumerate((knots[:, 1:] + knots[:, :-1]) / 2):
        shares = [np.interp(levels[:, row], middles, own) for own in np.eye(len(middles))]
        prices[:, row] = (by_cell[:, row].T * shares).sum(axis=0)
    names = [device.name for device in valued_devices(setup)]
    by_device = dict(zip(names, np.pad(prices, ((0, 1), (0, 0))).T, strict=True))
    return Penalty(by_device, float((prices * levels).sum()))
