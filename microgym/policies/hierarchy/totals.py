"""Add up the infos of a day's steps."""

from typing import Any

from microgym.envs.assembly.details import KEYS
from microgym.envs.kernel.tables import LEDGER

_SUMMED = {"cost", "ledger", *LEDGER, *KEYS}


def added_up(before: dict[str, Any], info: dict[str, Any]) -> dict[str, Any]:
    """A step's info, with the costs and details of the steps `before` added to its own."""
    total = dict(info)
    for key in before.keys() & info.keys() & _SUMMED:
        own = info[key]
        total[key] = added_up(before[key], own) if type(own) is dict else before[key] + own
    if "final_info" in info:  # of a vector environment that has reset in this step
        total["final_info"] = added_up(before, info["final_info"])
    return total
