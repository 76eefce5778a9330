"""`value-mpc`: a short horizon of dispatch, with the fitted values as its terminal cost.

`fitted-value` is first run over the horizon on the forecast. That gives the values at its end, the
commitment, the plans, the cars' charging and the peak. The optimiser then sets the powers.
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np
from scipy.optimize import isotonic_regression

from microgym.baselines.model.devices.base import DeviceModel
from microgym.baselines.model.devices.generator import GeneratorModel
from microgym.baselines.mpc.optimiser import Optimiser
from microgym.baselines.mpc.rolling import Rolling
from microgym.baselines.solver.form import Input
from microgym.baselines.solver.program import Program
from microgym.data.arrays import Floats, Floats32
from microgym.data.clock import STEPS_PER_HOUR
from microgym.envs.assembly.model import port_names
from microgym.envs.assembly.simulator import Simulator
from microgym.envs.kernel.tables import GRID_PORT
from microgym.envs.plan import Plan
from microgym.envs.view import Profiles, View
from microgym.policies.fitted.preview import Preview
from microgym.policies.fitted.step.hooks import valued_devices
from microgym.policies.shipped import ValueMpcParameters
from microgym.policies.weights import Weights


class _Terminal:
    """The value of one device's level after the last active slot, cell by cell."""

    def __init__(self, model: DeviceModel, knots: Floats) -> None:
        assert model.level is not None
        self._widths, self._top = np.diff(knots), knots[-1]
        self._values, self._slack = Input(len(self._widths)), Input(model.horizon.n_slots)
        self._is_open, filled = Input(1), cp.Variable(len(self._widths))
        beyond = model.level - knots[0] - cp.sum(filled)
        self.constraints = [filled >= 0, filled <= self._widths]
        self.constraints += [beyond <= self._slack, beyond >= -self._slack]
        self.cost = -self._values @ filled - self._is_open[0] * model.settlement

    def update(self, values: Floats, last_slot: int, is_valued: bool, is_end: bool) -> None:
        """At the episode's end the model's own settlement stands, which is exact."""
        concave = isotonic_regression(values, weights=self._widths, increasing=False).x
        self._values.set(concave * (is_valued and not is_end))
        self._is_open.set(float(not is_end))
        self._slack.set(self._top)
        self._slack.numbers[last_slot] *= is_end or not is_valued


class _Valued(Rolling):
    """A rolling dispatch that ends where its preview does."""

    def __init__(self, view: View, preview: Preview, n_steps: int) -> None:
        # Every step is a slot. The last hour is never active: it spares the work of an exact one.
        self._n_firm_hours = -(-(n_steps + STEPS_PER_HOUR - 1) // STEPS_PER_HOUR)
        self._slots, self._preview = (*[STEPS_PER_HOUR] * self._n_firm_hours, 1), preview
        super().__init__(view, may_call=False)
        self._program = self._compile()  # at once, since `_update` needs its terminals

    def _compile(self) -> Program:
        dispatch, preview = self.dispatch, self._preview
        models = {model.name: model for model in dispatch.models}
        self._terminals = [
            _Terminal(models[device.name], knots)
            for device, knots in zip(valued_devices(preview.setup), preview.knots, strict=True)
        ]
        cost = dispatch.cost + sum(each.cost for each in self._terminals)
        constraints = [constraint for each in self._terminals for constraint in each.constraints]
        return Program(cost, dispatch.constraints + constraints, drifts=True)

    def _update(self, view: View) -> None:
        dispatch, preview = self.dispatch, self._preview
        n_steps, horizon = len(preview.on), dispatch.horizon
        forecast = Profiles(*(each[..., :n_steps] for each in vars(view.forecast).values()))
        dispatch.update(_under_cap(view, preview.power_kw[GRID_PORT]), forecast, may_call=False)
        if dispatch.grid and dispatch.grid.ramps:
            # So short a horizon would spend energy on putting off a ramp that comes anyway.
            dispatch.grid.ramps.waive()
        injections_kw = dict(zip(port_names(view.layout), preview.power_kw, strict=True))
        for model in dispatch.models:
            model.follow(injections_kw[model.name])
        is_end, last_slot = view.step + n_steps == view.n_steps, horizon.now + n_steps - 1
        for terminal, *own in zip(self._terminals, preview.values, preview.is_valued, strict=True):
            terminal.update(own[0], last_slot, own[1], is_end)
        for model in dispatch.of(GeneratorModel):
            if model.unit.committable:
                price = view.system.dearest_loss * model.unit.max_kw
                marks = model.periods.first_steps - horizon.steps_gone
                model.hold(preview.on[marks.clip(0, n_steps - 1), model.index], price)


def _under_cap(view: View, previewed_kw: Floats) -> View:
    """So short a horizon cannot weigh a peak. It may import as far as the preview or the peak."""
    if not (view.terms and view.terms.peak_price.any()):
        return view
    terms, n_steps = view.terms, len(previewed_kw)
    peaks_kw = np.where(terms.peak_price, view.devices.peaks_kw[terms.peak_window], np.inf)
    import_kw = np.minimum(terms.import_kw[:n_steps], previewed_kw.clip(peaks_kw[:n_steps]))
    return replace(view, terms=replace(terms, import_kw=import_kw, peak_price=0 * terms.peak_price))


class ValueMpc(Optimiser[ValueMpcParameters]):
    """Acts in the simulator that it is given, and reads of it only what a `View` holds."""

    def __init__(
        self, parameters: ValueMpcParameters, weights: Weights, simulator: Simulator
    ) -> None:
        self._preview = Preview(weights, simulator, parameters.submits_plans)
        super().__init__(parameters)

    def reset(self) -> None:
        """Forget the last episode, and drop its solver."""
        super().reset()
        self._rolling: _Valued | None = None

    def plan(self, view: View) -> Plan | None:
        """Preview the horizon, and submit what `fitted-value` would."""
        self._n_steps = max(self._parameters.horizon_steps, view.system.decision_steps)
        self._preview.run(view, self._n_steps if view.decides else 1)
        return self._preview.plan(view) if self._parameters.submits_plans else None

    def act(self, view: View) -> Floats32:
        """The program cannot see a stop beyond its horizon, so the preview takes the way down."""
        is_previewed = self._preview.descends or not view.decides
        return self._preview.action.astype("f4") if is_previewed else super().act(view)

    def _setpoints(self, view: View) -> dict[str, float] | None:
        preview = self._preview
        self._rolling = self._rolling or _Valued(view, preview, self._n_steps)
        setpoints = self._rolling.setpoints(view)
        return setpoints and setpoints | preview.orders
