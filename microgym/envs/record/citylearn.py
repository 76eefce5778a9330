"""The score of the CityLearn Challenge 2022, for homes with batteries and their own meters."""

import numpy as np
import pandas as pd

from microgym.data.arrays import Floats
from microgym.data.clock import STEPS_PER_HOUR
from microgym.data.system.layout import Layout
from microgym.data.system.schema import System
from microgym.envs.kernel.hooks import total

_BLOCK_HOURS = 730  # of the load factor


def citylearn_metrics(steps: pd.DataFrame, system: System, layout: Layout) -> dict[str, float]:
    """The score and its four parts, each as a ratio to no control, where the challenge applies.

    As there, only batteries count as control. Spilling or shedding cannot lower the score.
    """
    grid, n_hours = system.grid, len(steps) // STEPS_PER_HOUR
    n_known = len(layout.loads) + len(layout.renewables) + len(layout.batteries)
    if not (grid and grid.has_meters and "grid.carbon" in steps and n_hours > 1):
        return {}
    if n_known < len(layout.devices) or len(layout.roots) > 1:
        return {}

    def hourly(values: object) -> Floats:
        whole = np.asarray(values)[..., : n_hours * STEPS_PER_HOUR]
        return np.asarray(whole.reshape(*whole.shape[:-1], n_hours, -1).mean(axis=-1))

    idle, stored = [], []
    for home in (site for site in system.microgrid if site.load):
        held_back_kw = total(steps, home.load, "curtailed") - total(
            steps, home.renewable, "spilled"
        )
        idle.append(held_back_kw - total(steps, (*home.load, *home.renewable)))
        stored.append(-total(steps, home.battery))
    idle_kw, carbon = hourly(idle), hourly(steps["grid.carbon"])
    price = hourly(steps["grid.buy_price"]) - system.carbon_price * carbon
    own, none = (_parts(kw, price, carbon) for kw in (idle_kw + hourly(stored), idle_kw))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = {name: float(np.mean(own[name] / none[name])) for name in own}
    score = (
        ratios["cost"] + ratios["carbon"] + (ratios["ramping"] + ratios["load_factor"]) / 2
    ) / 3
    return {f"citylearn_{name}": value for name, value in {"score": score, **ratios}.items()}


def _parts(homes_kw: Floats, price: Floats, carbon: Floats) -> dict[str, Floats]:
    district_kw = homes_kw.sum(axis=0)
    blocks_kw = np.split(district_kw, range(_BLOCK_HOURS, len(district_kw), _BLOCK_HOURS))
    return {
        "cost": homes_kw.clip(0) @ price,
        "carbon": homes_kw.clip(0) @ carbon,
        "ramping": np.abs(np.diff(district_kw)).sum(),
        "load_factor": np.mean([1 - kw.mean() / kw.max() for kw in blocks_kw], keepdims=True),
    }
