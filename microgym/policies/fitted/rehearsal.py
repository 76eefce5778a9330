"""A day-ahead nomination that needs no fit: play the day on its forecast, and nominate that."""

import copy

import numpy as np

from microgym.compiled.blocks import Block
from microgym.data.arrays import Floats, Ints
from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.data.series.sessions import EARLIEST
from microgym.envs.assembly.present import Present
from microgym.envs.assembly.simulator import Simulator
from microgym.envs.kernel import batch
from microgym.envs.kernel.devices.charger import fill_later
from microgym.envs.kernel.tables import GRID_PORT
from microgym.policies.fitted.dispatcher import Dispatcher


class Rehearsal:
    """The same dispatch on a copy of the site that has no deviation fee."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._real = real = dispatcher.simulator
        setup, model = copy.copy(real.setup), real.setup.models[0]
        grid = model.devices.grid.copy()
        grid["deviation_fee"] = grid["deviation_factor"] = grid["charges_deviation"] = 0
        setup.models = Block(model._replace(devices=model.devices._replace(grid=grid)))
        self._dispatcher = Dispatcher(Simulator(setup, len(real.days)), dispatcher.fit)
        self._dispatcher.works.stacked.status["plans"] = True
        self._scratch = Block.repeat(real.states[0], 1)

    def imports_kw(self, episodes: Ints) -> Floats:
        """(episodes, 24) in the day that they are about to start."""
        real, dispatcher, count = self._real, self._dispatcher, len(episodes)
        own = dispatcher.simulator
        for place, index in enumerate(episodes.tolist()):
            known = real.traces[index], real.observations[index], self._scratch
            present = Present.of(real.states, index, *known)
            own.states.bytes_of(place)[:] = present.state
            present.put_series(own.traces, slice(place, place + 1))
        grid_kw = own.states.stacked.ports["power_kw"][:count, GRID_PORT]
        by_step_kw = np.zeros((STEPS_PER_DAY, count))
        for step_kw in by_step_kw:
            dispatcher.act(0, count)
            own.actions[:] = dispatcher.setpoints
            own.run(batch.STEP, 0, count)
            step_kw[:] = grid_kw
        imports_kw: Floats = by_step_kw.reshape(24, STEPS_PER_HOUR, count).mean(axis=1).T
        if len(chargers := own.setup.models[0].devices.chargers):
            fill_later(chargers, 0, later_kwh := np.empty((3, len(chargers), 24)))
            imports_kw += later_kwh[EARLIEST].sum(axis=0)
        return imports_kw
