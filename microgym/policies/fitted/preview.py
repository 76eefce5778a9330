"""`fitted-value` run some steps ahead of an episode, in a simulator whose actuals are forecasts."""

import numpy as np

from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.envs.assembly.model import port_names
from microgym.envs.assembly.simulator import Simulator
from microgym.envs.kernel import batch
from microgym.envs.kernel.observation import fill_forecast
from microgym.envs.plan import Balancing, Plan, Response, needs_day_plan
from microgym.envs.view import View
from microgym.policies.fitted.policy import Fitted
from microgym.policies.weights import Weights

_NOW, _AHEAD = 0, 1  # its two episodes: one follows the real one, and the other runs on from it


class Preview:
    """What the fitted policy would do from now on, if the forecast came true."""

    def __init__(self, weights: Weights, real: Simulator, submits_plans: bool) -> None:
        self.setup, self._real, self._own = real.setup, real, Simulator(real.setup, 2)
        self._fitted = Fitted(weights, self._own, submits_plans)
        self.knots = self._fitted.dispatcher.fit.knots

    def run(self, view: View, n_steps: int) -> None:
        """Set this step's `action` and `orders`, each step's `on` and `power_kw`, and `values`.

        `descends` says whether a generator is ordered down towards a stop in this step.
        """
        own, dispatcher = self._own, self._fitted.dispatcher
        self._follow(view, n_steps := min(n_steps, view.n_steps - view.step))
        self.action = action = self._fitted.decide(1)[_NOW]
        prompt = [f"{unit.name}.on" for unit in view.layout.generators if unit.is_prompt]
        self.orders = {
            name: float(entry > 0)
            for name, entry in zip(view.action_names, action, strict=True)
            if name in prompt or (name.endswith(".on") and entry < 0)
        }
        wanted = dispatcher.memories[_NOW].devices.generators.wanted
        is_stopping = (own.states[_NOW].devices.generators["on"] > wanted).any()
        self.descends = bool(is_stopping and view.step % STEPS_PER_HOUR)
        for block in (own.states, own.traces, dispatcher.memories, dispatcher.works):
            block.copy_set(_NOW, _AHEAD)
        own.actions[_AHEAD] = action
        self.on = np.zeros((n_steps, len(view.layout.generators)), bool)
        self.power_kw = np.zeros((len(own.states[_AHEAD].ports), n_steps))
        for step in range(n_steps):
            if step:
                dispatcher.act(_AHEAD, _AHEAD + 1)
                own.actions[_AHEAD] = dispatcher.setpoints[_AHEAD]
            own.run(batch.STEP, _AHEAD, _AHEAD + 1)
            self.on[step] = own.states[_AHEAD].devices.generators["on"]
            self.power_kw[:, step] = own.states[_AHEAD].ports["power_kw"]
        work = dispatcher.works[_AHEAD]
        self.values, self.is_valued = work.values, work.levels["is_valued"]

    def _follow(self, view: View, n_steps: int) -> None:
        """No actual, no outage and no later car is copied."""
        real, own, trace = self._real, self._own, self._own.traces[_NOW]
        own.states.copy_set(0, _NOW, real.states)
        own.observations[_NOW] = real.observations[0]
        steps = slice(view.step, view.step + 2 * STEPS_PER_DAY)  # as they are published by now
        trace.day_ahead[steps] = real.traces[0].day_ahead[steps]
        trace.smoothed[steps] = real.traces[0].smoothed[steps]
        if view.step == 0:
            trace.terms[:] = real.traces[0].terms
            trace.terms["carbon_kg_per_kwh"] = trace.terms["surcharge"] = 0.0
        ahead = trace.actual[view.step : min(view.step + n_steps + 1, view.n_steps)]
        fill_forecast(self.setup.models, real.states, real.traces, 0, ahead)
        trace.in_service[:] = [*view.devices.generator_available, view.devices.grid_available]

    def plan(self, view: View) -> Plan:
        """What it planned in this step."""
        state, layout, names = self._own.states[_NOW], view.layout, port_names(view.layout)
        up, down = (
            {names[e["port"]]: Response(int(e["rank"])) for e in side} for side in state.rule
        )
        fields: dict[str, object] = {
            "balancing": {
                name: Balancing(up[name], down[name])
                for name in up
                if name != "grid" or view.system.grid
            }
        }
        loads, hour = [load.name for load in layout.contracted], view.step // STEPS_PER_HOUR
        if view.step % STEPS_PER_HOUR == 0:
            calls_kw = state.hour_call_kw[:, view.step : view.step + STEPS_PER_HOUR]
            fields["hour_call_kw"] = dict(zip(loads, calls_kw, strict=True))
        if view.step % STEPS_PER_DAY == 0 and needs_day_plan(view.system, layout):
            hours = slice(hour, hour + 24)
            fields["nomination_kw"] = state.nomination_kw[hours] if view.system.grid else None
            for field in ("reserved_kw", "day_call_kw"):
                fields[field] = dict(zip(loads, getattr(state, field)[:, hours], strict=True))
        return Plan(**fields)  # type: ignore[arg-type]
