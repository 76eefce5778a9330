"""A charger under `fitted-value`. It bids by the load plan, as in the merit order."""

from microgym.compiled.decorators import kernel_part
from microgym.envs.merit.devices.charger import offer_bids
from microgym.policies.fitted.step.tables import Scene


@kernel_part
def offer_step(scene: Scene) -> None:
    """Enter the cars' bids."""
    for index in range(len(scene.tables.model.devices.chargers)):
        offer_bids(scene.tables, index, 0.0)
