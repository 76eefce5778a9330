"""The registry of kinds of device. Every other layer loops over it.

A kind is one field of `DeviceGroup`, and one module of that field's name in each of these packages:
this one, `envs.kernel.devices`, `envs.merit.devices` and `baselines.model.devices`.
"""

from collections.abc import Sequence
from importlib import import_module
from typing import Any, get_args

from microgym.data.system.devices.base import Component, Device
from microgym.data.system.devices.battery import Battery
from microgym.data.system.devices.charger import Charger
from microgym.data.system.devices.generator import Generator
from microgym.data.system.devices.grid import Grid
from microgym.data.system.devices.load import Load
from microgym.data.system.devices.renewable import Renewable
from microgym.data.system.fields import Name, Table, key

Kind = type[Component]


class DeviceGroup(Table):
    """A name, and a list of devices of each kind."""

    name: Name = key("Unique among devices and microgrids")
    load: tuple[Load, ...] = key("Its loads", default=())
    renewable: tuple[Renewable, ...] = key("Its solar and wind plants", default=())
    battery: tuple[Battery, ...] = key("Its batteries", default=())
    generator: tuple[Generator, ...] = key("Its generators", default=())
    charger: tuple[Charger, ...] = key("Its EV chargers, and loads with a deadline", default=())

    @property
    def devices(self) -> tuple[Device, ...]:
        """All of its devices, kind by kind."""
        return tuple(device for kind in DEVICE_KINDS for device in getattr(self, kind.kind))


_, *_LISTS = DeviceGroup.model_fields.values()
DEVICE_KINDS: tuple[type[Device], ...] = tuple(get_args(each.annotation)[0] for each in _LISTS)
KINDS: tuple[Kind, ...] = (*DEVICE_KINDS, Grid)
BY_ROLE = tuple(sorted(KINDS, key=lambda kind: kind.role))


def parts(package: str, name: str, kinds: Sequence[Kind] = BY_ROLE) -> dict[Kind, Any]:
    """By kind, the attribute `name` of its module in `package`, for the kinds that define it."""
    modules = {kind: import_module(f"{package}.{kind.kind}") for kind in kinds}
    return {kind: vars(module)[name] for kind, module in modules.items() if name in vars(module)}
