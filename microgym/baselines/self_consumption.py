"""What most real batteries do."""

from microgym.data.arrays import Floats32
from microgym.envs.plan import Balancing, Plan, Response
from microgym.envs.view import Policy, View


class SelfConsumption(Policy):
    """Batteries take any surplus and cover any shortage, as far as they can. The grid is next."""

    def plan(self, view: View) -> Plan | None:
        """Submit that order, unless it is the scenario's own."""
        system, grid = view.system, view.system.grid
        is_default = system.balancing == "battery-first" and not (grid and grid.charges_deviation)
        if view.step or is_default:
            return None
        ranks = {each.name: -2 for each in view.layout.batteries} | ({"grid": -1} if grid else {})
        return Plan(balancing={n: Balancing(Response(r), Response(r)) for n, r in ranks.items()})

    def act(self, view: View) -> Floats32:
        """Order no exchange with the grid, whatever is nominated."""
        no_exchange = {"grid.power": -view.nomination_kw[view.hour]}
        return view.encode(no_exchange if view.system.grid else {})
