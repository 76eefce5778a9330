"""Copy what a policy may know out of the simulator's tables."""

from typing import Any

import numpy as np

from microgym.compiled.blocks import Block
from microgym.data.arrays import Floats32
from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.data.uncertainty.forecast_distribution import ForecastDistribution
from microgym.data.uncertainty.traces import Trace
from microgym.envs.assembly.setup import Setup
from microgym.envs.kernel.hooks import by_kind
from microgym.envs.kernel.observation import fill_forecast
from microgym.envs.kernel.tables import State
from microgym.envs.view import Calls, DeviceStates, Profiles, View


def make_view(
    setup: Setup,
    states: Block[State],
    traces: Block[Trace],
    index: int,
    observation: Floats32,
    rng: np.random.Generator,
) -> View:
    """The view of one episode before its next step."""
    model, state, trace = setup.models[0], states[index], traces[index]
    step, n_steps = int(state.clock["step"][0]), setup.days.n_steps
    n_ahead = min(STEPS_PER_DAY - step % STEPS_PER_HOUR, n_steps - step)
    forecast = np.empty((n_ahead, len(model.forecasts)))
    fill_forecast(setup.models, states, traces, index, forecast)
    first, devices = max(step - STEPS_PER_DAY, 0), dict[str, Any]()
    for kind, states in by_kind("view").items():
        rows, own = getattr(model.devices, kind.plural), getattr(state.devices, kind.plural)
        devices |= states(rows, own, state)
    today = slice(24 * (step // STEPS_PER_DAY), 24 * (step // STEPS_PER_DAY + 1))
    hour_mark = step - step % STEPS_PER_HOUR
    return View(
        system=setup.system,
        layout=setup.layout,
        step=step,
        n_steps=n_steps,
        devices=DeviceStates(
            **devices,
            export_kw=state.trades["export_kw"][:-1].copy(),
            voltage_pu=state.buses["voltage_pu"].copy(),
        ),
        past=Profiles.of(model, trace.actual[first:step]),
        forecast=Profiles.of(model, forecast),
        day_ahead=Profiles.of(model, trace.day_ahead[step : step + n_ahead]),
        nomination_kw=state.nomination_kw[today].copy(),
        calls=Calls(
            state.reserved_kw[:, today].copy(),
            state.day_call_kw[:, today].copy(),
            state.hour_call_kw[:, hour_mark : hour_mark + STEPS_PER_HOUR].copy(),
        ),
        observation=observation.copy(),
        action_names=setup.coder.names,
        encode=setup.coder.encode,
        rng=rng,
        _model=model,
        _distribution=ForecastDistribution(
            setup.uncertainty.error_model(),
            trace.actual[first:step].copy(),
            trace.smoothed[first : step + n_ahead].copy(),
            forecast,
        ),
    )
