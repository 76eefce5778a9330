"""Stored weights of `fitted-value`, acting in a simulator."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from microgym.data.arrays import Floats
from microgym.data.clock import STEPS_PER_DAY
from microgym.data.errors import InputError
from microgym.envs.assembly.setup import Setup
from microgym.envs.assembly.simulator import Simulator
from microgym.envs.kernel import batch
from microgym.envs.plan import needs_day_plan
from microgym.policies.fitted.dispatcher import (
    Dispatcher,
    break_ties,
    mute_idle_networks,
    names_of_features,
    new_fit,
)
from microgym.policies.fitted.general import features as general
from microgym.policies.fitted.general.networks import for_site, hold_within, new_general
from microgym.policies.fitted.planner import Planner, no_plans
from microgym.policies.fitted.step.features import VERSION
from microgym.policies.fitted.step.hooks import valued_devices
from microgym.policies.fitted.step.networks import Networks
from microgym.policies.weights import Weights, changed_devices, check_trained_for

PARTS = ("values", "savings", "plans")
GENERAL = "general_features"  # the key of their version, in weights that have the generalist's


def as_tensors(networks: Mapping[str, Networks]) -> dict[str, np.ndarray]:
    """Each part's networks under its name. Half precision is enough for the layers."""
    return {
        f"{part}.{field}": array.astype(np.float16 if array.ndim == 3 else array.dtype)
        for part, own in networks.items()
        for field, array in own._asdict().items()
    }


def _networks(weights: Weights, part: str, names: list[str] | None) -> Networks:
    """With their inputs found among these `names`. Compiled code checks no index, so this does."""
    try:
        inputs, *others = (weights.tensors[f"{part}.{field}"] for field in Networks._fields)
        stored = np.array(weights.record["feature_names"])[inputs] if names else None
        (count, n_inputs), (*_, width, n_outputs) = inputs.shape, others[-1].shape
    except (KeyError, IndexError, ValueError):
        raise _damaged() from None
    shapes = [*[(n_inputs,)] * 2, (n_inputs + 1, width - 1), (width, width - 1), (width, n_outputs)]
    for array, shape in zip(others, shapes, strict=True):
        if array.shape != (count, *shape) or not np.isfinite(array).all():
            raise _damaged()
    if names and stored is not None:
        if not np.isin(stored, names).all():
            raise changed_devices(weights, stored.ravel(), set(names) & {*stored.ravel()})
        order = np.argsort(names)
        inputs = order[np.searchsorted(names, stored, sorter=order)]
    return Networks(inputs.astype(np.int64), *(array.astype(np.float32) for array in others))


def general_networks(weights: Weights) -> tuple[Networks, Networks]:
    """A generalist's values for each kind, and its savings."""
    if not weights.is_generalist or weights.record.get(GENERAL) != general.VERSION:
        raise InputError(
            "these are no generalist's weights of this version; fit some with `microgym train "
            "sites/0-31 --algo fitted-value`"
        )
    found = _networks(weights, "values", None), _networks(weights, "savings", None)
    for own, wanted in zip(found, new_general(2, np.random.default_rng(0)), strict=True):
        if (own.inputs.shape, own.last.shape[2]) != (wanted.inputs.shape, wanted.last.shape[2]):
            raise _damaged()
    return found


def generalist_for(weights: Weights, setup: Setup) -> tuple[Networks, Networks]:
    """Their copies for one site."""
    copies = for_site(*general_networks(weights), setup)
    hold_within(weights.record["trait_ranges"], setup, copies)
    return copies


def _damaged() -> InputError:
    return InputError("the policy's weights are damaged; give a folder that `microgym train` wrote")


class Fitted:
    """Acts in all episodes of a simulator, which must have begun together."""

    def __init__(
        self, weights: Weights, simulator: Simulator, submits_plans: bool = True, n_logged: int = 0
    ) -> None:
        setup, record = simulator.setup, weights.record
        is_general = GENERAL in record
        own = (GENERAL, general.VERSION) if is_general else ("fitted_values", VERSION)
        check_trained_for(weights, setup, {"fitted values": (record.get(own[0]), own[1])})
        if weights.is_generalist:
            values, savings = generalist_for(weights, setup)
        elif record.get("action_names") != list(setup.coder.names):
            raise changed_devices(weights, record.get("action_names", ()), setup.coder.names)
        else:
            names = names_of_features(setup, is_general)
            values, savings = (_networks(weights, part, names) for part in PARTS[:2])
        fit = new_fit(setup, values, savings, record["episode_days"], is_general)
        if values.last.shape[::2] != fit.knots[:, 1:].shape or len(savings.last) != len(fit.units):
            raise changed_devices(weights)
        mute_idle_networks(fit)
        break_ties(setup, fit)
        self.dispatcher, self._submits_plans = Dispatcher(simulator, fit, n_logged), submits_plans
        self.dispatcher.works.stacked.status["plans"] = submits_plans
        if not is_general:  # beyond the errors that they have met, they would only extrapolate
            met, sizes = record.get("price_errors", [0.0]), self.dispatcher.works.stacked.features
            sizes[:, -1] = sizes[:, -1].clip(min(met), max(met))
        self._planner = None
        if submits_plans and needs_day_plan(setup.system, setup.layout):
            is_own = not weights.is_generalist
            plans = _networks(weights, "plans", None) if is_own else no_plans(setup)
            self._planner = Planner(self.dispatcher, plans)
        self._simulator, self._steps = simulator, simulator.states[0].clock["step"]
        self._has_planned = False
        self._latest_values, self._values = self.dispatcher.works[0].values, list[bytes]()

    def plan_day(self, n_episodes: int | None = None) -> None:
        """Put midnight's plans in force before `decide`, which else does so itself."""
        simulator, step = self._simulator, int(self._steps[0])
        count = n_episodes or len(simulator.days)
        if self._planner and step % STEPS_PER_DAY == 0 and not self._has_planned:
            self._planner.plan(np.arange(count), step // STEPS_PER_DAY)
            simulator.run(batch.OBSERVE, 0, count)
            self._has_planned = True

    def decide(self, n_episodes: int | None = None) -> Floats:
        """The actions of the first episodes, by default all. It puts their plans in force."""
        simulator = self._simulator
        self.plan_day(count := n_episodes or len(simulator.days))
        self._has_planned = False
        self.dispatcher.act(0, count)
        for index in range(count * self._submits_plans):
            simulator.n_plans[index] += 1
        return self.dispatcher.setpoints

    def __call__(self, _: object) -> Floats:
        """The action of a single environment. It reads the simulator, past any wrapper."""
        action: Floats = self.decide()[0]
        self._values.append(self._latest_values.tobytes())
        return action

    def marginal_values(self, steps: pd.DataFrame) -> pd.DataFrame:
        """Of each store's energy after each of these steps, in which it has been called."""
        fit, columns = self.dispatcher.fit, {}
        values = np.frombuffer(b"".join(self._values)).reshape(len(steps), *fit.knots[:, 1:].shape)
        for row, device in enumerate(valued_devices(self._simulator.setup)):
            if (stored_kwh := steps.get(f"{device.name}.kwh")) is not None:
                cells = fit.knots[row, 1:-1].searchsorted(stored_kwh)
                columns[device.name] = values[np.arange(len(steps)), row, cells]
        return pd.DataFrame(columns, steps.index)
