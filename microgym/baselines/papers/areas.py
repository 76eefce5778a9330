"""Part of a system as a system of its own, for the methods that work level by level."""

from microgym.data.system.devices.grid import Grid
from microgym.data.system.schema import Microgrid
from microgym.envs.view import View, ViewPart


class Area(ViewPart):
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
        super().__init__(view, view.system.model_copy(update=own | {"exchange": None}))
