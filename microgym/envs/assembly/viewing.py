"""Copy what a policy may know out of the simulator's tables."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from microgym.compiled.blocks import Block
from microgym.data.arrays import Floats, Floats32
from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.data.system.layout import Layout
from microgym.data.system.schema import System
from microgym.data.uncertainty.forecast_distribution import ForecastDistribution
from microgym.data.uncertainty.traces import Trace
from microgym.envs.assembly.present import Present
from microgym.envs.assembly.setup import Setup
from microgym.envs.kernel.hooks import kinds
from microgym.envs.kernel.observation import fill_forecast
from microgym.envs.kernel.tables import State
from microgym.envs.view import Calls, DeviceStates, GridTerms, Profiles, View


@dataclass
class Known:
    """What the views of one episode share."""

    system: System
    layout: Layout
    start: int  # its first step in the data
    start_time: pd.Timestamp
    history: tuple[Floats, ...]  # consecutive (steps, series), up to today
    rng: np.random.Generator
    scratch: Block[State]  # room for one state
    n_days_gone: int = 0  # of the episode's own, in `history`


def make_view(
    setup: Setup,
    states: Block[State],
    traces: Block[Trace],
    index: int,
    observation: Floats32,
    known: Known,
) -> View:
    """The view of one episode before its next step. After the last, it holds that step's values."""
    model, state, trace = setup.models[0], states[index], traces[index]
    step, n_steps = int(state.clock["step"][0]), int(state.clock["n_steps"][0])
    now = min(step, n_steps - 1)
    ahead = slice(now, min(now + STEPS_PER_DAY - now % STEPS_PER_HOUR, n_steps))
    forecast = np.empty((ahead.stop - now, len(model.forecasts)))
    if step < n_steps:
        fill_forecast(setup.models, states, traces, index, forecast)
    else:
        forecast[:] = trace.actual[now]
    if (day := now // STEPS_PER_DAY) > known.n_days_gone:
        gone = trace.actual[known.n_days_gone * STEPS_PER_DAY : day * STEPS_PER_DAY].copy()
        known.history, known.n_days_gone = (*known.history, gone), day
    first, devices = max(step - STEPS_PER_DAY, 0), dict[str, Any]()
    for part, rows, own in zip(kinds().values(), model.devices, state.devices, strict=True):
        if part.view:
            devices |= part.view(rows, own, state)
    today = slice(24 * day, 24 * (day + 1))
    hour_mark = now - now % STEPS_PER_HOUR
    return View(
        system=known.system,
        layout=known.layout,
        step=step,
        n_steps=n_steps,
        devices=DeviceStates(
            **devices,
            export_kw=state.trades["export_kw"][:-1].copy(),
            voltage_pu=state.buses["voltage_pu"].copy(),
        ),
        past=Profiles.of(model, trace.actual[first:step]),
        forecast=Profiles.of(model, forecast),
        day_ahead=Profiles.of(model, trace.day_ahead[ahead]),
        nomination_kw=state.nomination_kw[today].copy(),
        calls=Calls(
            state.reserved_kw[:, today].copy(),
            state.day_call_kw[:, today].copy(),
            state.hour_call_kw[:, hour_mark : hour_mark + STEPS_PER_HOUR].copy(),
        ),
        observation=observation.copy(),
        action_names=setup.coder.names,
        encode=setup.coder.encode,
        rng=known.rng,
        _model=model,
        _distribution=ForecastDistribution(
            setup.uncertainty.error_model(known.start + day * STEPS_PER_DAY),
            trace.actual[first:step].copy(),
            np.concatenate([trace.smoothed[first:step], trace.smoothed[ahead]]),
            forecast,
            setup.uncertainty.n_published(trace, now),
        ),
        _start_time=known.start_time,
        _history=known.history,
        terms=GridTerms.of(trace.terms[ahead]),
        _present=(setup.blind, Present.of(states, index, trace, observation, known.scratch))
        if step < n_steps
        else None,
    )
