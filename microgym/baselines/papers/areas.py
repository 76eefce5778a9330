"""Part of a system as a system of its own, for the methods that work level by level."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from microgym.data.arrays import Ints
from microgym.data.system.devices.battery import Grid
from microgym.data.system.layout import Layout
from microgym.data.system.schema import Microgrid
from microgym.envs.plan import Plan
from microgym.envs.view import Calls, DeviceStates, Profiles, View


class Area:
    """What a microgrid's own controller knows: its devices, its feeder and the prices."""

    def __init__(self, view: View, *sites: Microgrid, grid: Grid | None = None) -> None:
        """Several `sites` keep their links. With a `grid`, the first trades on those terms."""
        self.name, names = sites[0].name, {site.name for site in sites}
        alone = {"exchange_kw": None, "bus": None}
        own = {
            "microgrid": tuple(site.model_copy(update=alone) for site in sites),
            "grid": grid and grid.model_copy(update={"at": self.name}),
            "link": tuple(link for link in view.system.link if names >= set(link.between)),
        }
        self.system = view.system.model_copy(update=own | {"exchange": None})
        self.layout, whole = Layout.of(self.system), view.layout

        def places(kind: str) -> Ints:
            names = [device.name for device in getattr(whole, kind)]
            return np.array([names.index(each.name) for each in getattr(self.layout, kind)], int)

        self._loads, self._plants = places("loads"), places("renewables")
        self._batteries, self._units = places("batteries"), places("generators")
        self._contracts = places("contracted")
        buses_of = [circuit.name for circuit in whole.circuits for _ in circuit.buses]
        self._buses = np.flatnonzero([name in names for name in buses_of])
        self._model = view._model._replace(
            loads=view._model.loads[self._loads], renewables=view._model.renewables[self._plants]
        )

    def view(self, view: View) -> View:
        """Its part of the whole system's view. Observations and actions stay the whole system's."""
        devices, calls = view.devices, view.calls
        return replace(
            view,
            system=self.system,
            layout=self.layout,
            devices=DeviceStates(
                stored_kwh=devices.stored_kwh[self._batteries],
                battery_kw=devices.battery_kw[self._batteries],
                generator_kw=devices.generator_kw[self._units],
                generator_on=devices.generator_on[self._units],
                locked_steps=devices.locked_steps[self._units],
                generator_available=devices.generator_available[self._units],
                grid_kw=devices.grid_kw,
                grid_available=devices.grid_available,
                export_kw=np.empty(0),
                voltage_pu=devices.voltage_pu[self._buses],
            ),
            past=self.profiles(view.past),
            forecast=self.profiles(view.forecast),
            day_ahead=self.profiles(view.day_ahead),
            calls=Calls(*(each[self._contracts] for each in vars(calls).values())),
            _model=self._model,
        )

    def profiles(self, whole: Profiles) -> Profiles:
        return Profiles(
            whole.load_kw[..., self._loads, :],
            whole.renewable_kw[..., self._plants, :],
            whole.buy_price,
            whole.sell_price,
        )


def join_plans(plans: Iterable[Plan]) -> Plan:
    """The microgrids' plans as one. Their nominations add up."""
    plans = list(plans)
    nominations_kw = [plan.nomination_kw for plan in plans if plan.nomination_kw is not None]
    by_load = {
        field: {name: kw for plan in plans for name, kw in (getattr(plan, field) or {}).items()}
        for field in ("reserved_kw", "day_call_kw", "hour_call_kw")
    }
    return Plan(
        np.sum(np.array(nominations_kw), axis=0) if nominations_kw else None,
        reserved_kw=by_load["reserved_kw"],
        day_call_kw=by_load["day_call_kw"],
        hour_call_kw=by_load["hour_call_kw"],
    )
