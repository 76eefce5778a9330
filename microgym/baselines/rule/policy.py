"""The solver-free controller that is the zero of the score."""

from typing import Any

import numpy as np

from microgym.baselines.rule.decision import decide
from microgym.baselines.rule.duty import DutyCycle
from microgym.baselines.rule.facts import Facts, new_facts, note
from microgym.baselines.rule.spill import SpillMargin
from microgym.compiled.blocks import Block
from microgym.compiled.decorators import bind
from microgym.data.arrays import Floats32
from microgym.data.clock import STEPS_PER_HOUR
from microgym.envs.scope import Scope
from microgym.envs.view import Policy, View

# Scores are measured from this policy: raise the version with any change to its actions.
VERSION = 1
SCOPE = Scope(
    "the rule",
    ("load", "renewable", "battery", "generator", "charger", "heat", "grid"),
    ("grid.ramp_cost",),
)


class Rule(Policy):
    """Dispatches by merit order, as an operator with a forecast and no solver would.

    On the hour it values stored energy and decides which generators run. At each step it takes the
    cheapest offers at the current price, and moves slow generators towards the coming need.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Forget the last episode."""
        self._hour, self._spill_margin = -1, SpillMargin()
        self._duty = DutyCycle()
        self._facts: Block[Facts] | None = None
        self._decide: Any = None
        self._layers = np.zeros((0, 3))  # as this hour ends

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_decide": None}

    def prepare(self, view: View) -> Facts:
        """Its tables for this episode. The first call compiles it."""
        if self._facts is None:
            SCOPE.warn(view.system)
            self._facts = Block.repeat(new_facts(view), 1)
        if self._decide is None:
            self._layers = self._layers.copy()  # some ways of unpickling give a read-only array
            self._decide = bind(decide, (self._facts,), (self._layers,))
        return self._facts[0]

    def act(self, view: View) -> Floats32:
        """Value storage and commit units if the hour is new, and then clear this step's offers."""
        if not view.decides:
            return view.encode({})
        hour, facts = view.step // STEPS_PER_HOUR, self.prepare(view)
        note(facts, view, hour != self._hour)
        self._hour, self._layers = hour, self._decide(self._layers)
        setpoints = self._duty.round(view, _setpoints(view, facts))
        return view.encode(self._spill_margin.ease(view, setpoints))


def _setpoints(view: View, facts: Facts) -> dict[str, float]:
    layout, (grid_kw, *devices_kw) = view.layout, facts.power_kw[0].tolist()
    power_kw = {each.name: kw for each, kw in zip(layout.devices, devices_kw, strict=False)}
    values = {
        f"{each.name}.power": power_kw[each.name]
        for each in (*layout.batteries, *layout.generators, *layout.chargers, *layout.heat_stores)
    }
    values |= {f"{heat.name}.aim": 1.0 for heat in layout.heat_stores}
    for unit, wanted in zip(layout.generators, facts.wanted.tolist(), strict=True):
        if unit.committable:
            values[f"{unit.name}.on"] = wanted
    for load, demand_kw in zip(layout.loads, facts.load_kw[:, 0].tolist(), strict=True):
        if load.max_curtail_share and demand_kw:
            values[f"{load.name}.curtail"] = _share(1 + power_kw[load.name] / demand_kw)
    for plant, most_kw in zip(layout.renewables, facts.renewable_kw[:, 0].tolist(), strict=True):
        if most_kw:
            values[f"{plant.name}.spill"] = _share(1 - power_kw[plant.name] / most_kw)
    if view.system.grid:
        values["grid.power"] = (
            sum(devices_kw[len(layout.devices) :], grid_kw) - view.nomination_kw[view.hour]
        )
    return values | _exports_kw(view, facts) if layout.hub else values


def _exports_kw(view: View, facts: Facts) -> dict[str, float]:
    """What is left over in each member's tree, as the market was cleared."""
    layout, net_kw = view.layout, [0.0] * len(view.layout.nodes)
    grid_kw, *devices_kw = facts.power_kw[1].tolist()
    power_kw = {each.name: kw for each, kw in zip(layout.devices, devices_kw, strict=False)}
    # The released numbers rest on this order of adding.
    for plant in layout.renewables:
        net_kw[layout.root_of(plant.name)] += power_kw[plant.name]
    net_kw[0] += sum(devices_kw[len(layout.devices) :], grid_kw)
    for device in (
        *layout.loads,
        *layout.batteries,
        *layout.generators,
        *layout.chargers,
        *layout.heat_stores,
    ):
        net_kw[layout.root_of(device.name)] += power_kw[device.name]
    for circuit, losses_kw in zip(layout.circuits, facts.losses_kw.tolist(), strict=True):
        net_kw[layout.nodes[circuit.node].root] -= losses_kw
    return {f"{site.name}.export": net_kw[layout.root_of(site.name)] for site in layout.members}


def _share(value: float) -> float:
    return min(max(value, 0.0), 1.0)
