"""What a battery and a heat store have in common in the simulator."""

from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from microgym.compiled.decorators import kernel_part
from microgym.data.system.devices.store import Store
from microgym.data.system.schema import System
from microgym.envs.kernel.hooks import Curve, Panel
from microgym.envs.kernel.ledger import book
from microgym.envs.kernel.tables import ITEM, State

FIELDS = "min_kwh max_kwh leak deficit_cost surplus_value"  # of its RECORD
LEVELS = "stored_kwh initial_kwh"  # of its STATE


@kernel_part
def kept_kwh(store: Any, stored_kwh: float) -> float:
    """What is left of a new level within its range, after one step's self-discharge."""
    stored_kwh = min(max(stored_kwh, store.min_kwh), store.max_kwh)
    left_kwh: float = stored_kwh - store.leak * (stored_kwh - store.min_kwh)
    return left_kwh


@kernel_part
def move_level(state: State, store: Any, own: Any, stored_kwh: float, is_last: bool) -> None:
    """Take a new level, and in the last step book the settlement.

    The shaped reward credits energy as it is stored, and takes it all back in the last step.
    """
    gain_kwh, own.stored_kwh = (
        (own.initial_kwh if is_last else stored_kwh) - own.stored_kwh,
        stored_kwh,
    )
    state.nodes[store.node].credit += (store.deficit_cost + store.surplus_value) / 2 * gain_kwh
    if is_last:
        lack_kwh = own.initial_kwh - stored_kwh
        price = store.deficit_cost if lack_kwh > 0 else store.surplus_value
        book(state, store.node, ITEM.storage_end, price * lack_kwh)


def curves(stores: Sequence[Store], steps: pd.DataFrame, system: System) -> Iterator[Curve]:
    """The states of charge."""
    for store in stores:
        soc = [store.initial_soc, *steps[f"{store.name}.kwh"] / store.capacity_kwh]
        label = store.name if len(stores) <= 8 else None
        yield Panel(2, "state of charge", (-0.02, 1.02)), soc, {"label": label}
