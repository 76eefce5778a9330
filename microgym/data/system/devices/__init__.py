"""The registry of kinds of device. Every other layer loops over it.

A kind is one field of `DeviceGroup`, and a module of that field's name in each layer's `devices/`.
That module's `KIND` fills the layer's interface. docs/contributing.md has the recipe.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TypeVar, get_args

from microgym.data.system.devices.base import Component, Device
from microgym.data.system.devices.battery import Battery
from microgym.data.system.devices.charger import Charger
from microgym.data.system.devices.generator import Generator
from microgym.data.system.devices.grid import Grid
from microgym.data.system.devices.heat import Heat
from microgym.data.system.devices.load import Load
from microgym.data.system.devices.renewable import Renewable
from microgym.data.system.fields import Name, Table, key

Kind = type[Component]
_Interface = TypeVar("_Interface")


class DeviceGroup(Table):
    """A name, and a list of devices of each kind."""

    name: Name = key("Unique among devices and microgrids")
    load: tuple[Load, ...] = key("Its loads", default=())
    renewable: tuple[Renewable, ...] = key("Its solar and wind plants", default=())
    battery: tuple[Battery, ...] = key("Its batteries", default=())
    generator: tuple[Generator, ...] = key("Its generators", default=())
    charger: tuple[Charger, ...] = key("Its EV chargers, and loads with a deadline", default=())
    heat: tuple[Heat, ...] = key("Its heat pumps, each with a store and a demand", default=())

    @property
    def devices(self) -> tuple[Device, ...]:
        """All of its devices, kind by kind."""
        return tuple(device for kind in DEVICE_KINDS for device in getattr(self, kind.kind))


_, *_LISTS = DeviceGroup.model_fields.values()
DEVICE_KINDS: tuple[type[Device], ...] = tuple(get_args(each.annotation)[0] for each in _LISTS)
KINDS: tuple[Kind, ...] = (*DEVICE_KINDS, Grid)
BY_ROLE = tuple(sorted(KINDS, key=lambda kind: kind.role))


def kinds_in(package: str, interface: type[_Interface]) -> dict[Kind, _Interface]:
    """The `KIND` of each kind that has a module in a layer's `package`, in the order of roles."""
    names = {kind: f"{package}.{kind.kind}" for kind in BY_ROLE}
    return {kind: import_module(name).KIND for kind, name in names.items() if find_spec(name)}
