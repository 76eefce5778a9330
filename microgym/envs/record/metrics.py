"""An episode's energies, and the five papers' indices, from its table of steps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from microgym.data.arrays import Floats
from microgym.data.clock import STEP_HOURS, STEPS_PER_HOUR
from microgym.data.system.devices.base import Role
from microgym.data.system.layout import Layout
from microgym.data.system.schema import System, components
from microgym.envs.kernel.hooks import kinds, total
from microgym.envs.kernel.setpoints import ROUNDING
from microgym.envs.record.citylearn import citylearn_metrics


def episode_metrics(steps: pd.DataFrame, system: System, layout: Layout) -> dict[str, float]:
    """The energies, indices and accounts of a table of steps."""

    def total_kw(*columns: str) -> Floats:
        return np.asarray(np.abs(steps[list(columns)].to_numpy(float)).sum(axis=1))

    def ending(text: str) -> list[str]:
        return [name for name in steps if name.endswith(text)]

    wanted_kw = total_kw(*(f"{load.name}.kw" for load in layout.loads))
    curtailed_kw, unserved_kw = total_kw(*ending(".curtailed")), total_kw(*ending(".unserved.kw"))
    grid_kw = steps["grid.kw"].to_numpy() if system.grid else np.zeros(1)
    powers_kw = {
        "demand": wanted_kw + curtailed_kw,
        "curtailed": curtailed_kw,
        "unserved": unserved_kw,
        "spilled": total_kw(*ending(".spilled")),
        "dumped": total_kw(*ending(".dumped.kw")),
        "import": np.maximum(grid_kw, 0),
        "export": np.maximum(-grid_kw, 0),
        "losses": total_kw(*ending(".losses.kw")),
    }
    metrics = {f"{name}_kwh": float(kw.sum()) * STEP_HOURS for name, kw in powers_kw.items()}
    unmet_kw, ordered_kw = _unmet_and_ordered_kw(steps, layout)
    metrics |= {
        "ebr": 1 - _ratio(unserved_kw.sum(), wanted_kw.sum()),  # Du, eq. 30
        "lowest_ebr": float(_ebr_by_hour(unserved_kw, wanted_kw).min(initial=1.0)),
        "ordered_ebr": 1 - _ratio(unmet_kw.sum(), ordered_kw.sum()),
        "lowest_ordered_ebr": float(_ebr_by_hour(unmet_kw, ordered_kw).min(initial=1.0)),
        "lnsp": _ratio(metrics["unserved_kwh"], metrics["demand_kwh"]),  # Lei, eq. 40
        "pnup": _ratio(metrics["spilled_kwh"] + metrics["dumped_kwh"], metrics["demand_kwh"]),
        "outage_hours": float((1 - steps[ending(".available")].to_numpy()).sum()) * STEP_HOURS,
    }
    if units := layout.generators:
        moves_kw = [steps[f"{unit.name}.kw"] - steps[f"{unit.name}.ordered"] for unit in units]
        metrics |= _adjustments("generator", np.array(moves_kw), [unit.max_kw for unit in units])
    if grid := system.grid:
        metrics |= _grid_metrics(steps)
        moves = steps["grid.balancing"].to_numpy()[None]
        metrics |= _adjustments("grid", moves, [grid.import_kw + grid.export_kw])
    for kind, part in kinds().items():
        if part.metrics and (own := components(system, kind)):
            for name, value in part.metrics(own, steps):
                metrics[name] = metrics.get(name, 0) + float(value)
    metrics |= citylearn_metrics(steps, system, layout)
    if layout.members:
        metrics["off_schedule_kwh"] = float(off_schedule_kw(steps).sum()) * STEP_HOURS
    if layout.circuits:
        voltages_pu = steps[ending(".pu")]
        metrics |= {
            "min_voltage_pu": float(voltages_pu.min(axis=None, skipna=False)),
            "max_voltage_pu": float(voltages_pu.max(axis=None, skipna=False)),
            "diverged_steps": int(steps[ending(".diverged")].any(axis=1).sum()),
        }
    return metrics | {name: float(steps[name].sum()) for name in ending(".account")}


def ordered_ebr_by_hour(steps: pd.DataFrame, layout: Layout) -> Floats:
    """Du's eq. 30: supply over the demand that is left after the policy's own cut."""
    return _ebr_by_hour(*_unmet_and_ordered_kw(steps, layout))


def _ebr_by_hour(unmet_kw: Floats, wanted_kw: Floats) -> Floats:
    hour = np.arange(len(wanted_kw)) // STEPS_PER_HOUR
    by_hour = np.bincount(hour, unmet_kw), np.bincount(hour, wanted_kw)
    return np.array([1 - share for share in map(_ratio, *by_hour)])


def _unmet_and_ordered_kw(steps: pd.DataFrame, layout: Layout) -> tuple[Floats, Floats]:
    """The load that was shed or cut by balancing, and that which the policy meant to serve."""
    moved_kw, shed_kw, injected_kw = (
        steps[[f"{load.name}.{column}" for load in layout.loads]].to_numpy(float)
        for column in ("balancing", "shed", "kw")
    )
    forced_kw = moved_kw.clip(min=0)
    return (forced_kw + shed_kw).sum(axis=1), (forced_kw - injected_kw).sum(axis=1)


def off_schedule_kw(steps: pd.DataFrame) -> Floats:
    """The power by which the exchanges, all together, missed their schedules in each step."""
    scheduled_kw = steps.filter(like=".export.scheduled")
    flow_kw = steps[scheduled_kw.columns.str.replace(".scheduled", ".flow")].to_numpy()
    return np.asarray(np.abs(flow_kw - scheduled_kw.to_numpy()).sum(axis=1))


def supplies_kw(steps: pd.DataFrame, members: Sequence[Any]) -> dict[str, Floats]:
    """What these devices or grid inject in each step, by kind, in the order of a stacked plot."""
    drawn = [kind for kind, part in kinds().items() if part.colour]
    drawn.sort(key=lambda kind: (kind.role == Role.GRID, -kind.role))
    return {k.plural: total(steps, [e for e in members if isinstance(e, k)]) for k in drawn}


def _adjustments(name: str, moves_kw: Floats, sizes_kw: list[float]) -> dict[str, float]:
    """Fan's Table 3, from each source's distance from its set-point (sources, steps)."""
    moves_kw = np.abs(moves_kw)
    moves_kw *= moves_kw > ROUNDING * np.array(sizes_kw)[:, None]
    return {
        f"{name}_fpar": int(moves_kw.any(axis=0).sum()),
        f"{name}_aapr_kw": float(moves_kw.sum()),
    }


def _grid_metrics(steps: pd.DataFrame) -> dict[str, float]:
    grid_kw, nominated_kw = steps["grid.kw"], steps["grid.nomination"]
    prices = np.where(nominated_kw > 0, steps["grid.buy_forecast"], steps["grid.sell_forecast"])
    paid = steps["cost.grid"].sum() + steps["cost.deviation"].sum()
    return {
        "fopp": _ratio(((grid_kw - nominated_kw) ** 2).sum(), (grid_kw**2).sum()) ** 0.5,  # eq. 39
        "imbalance_cost": float(paid - prices @ nominated_kw * STEP_HOURS),  # Wang, eq. 31
    }


def _ratio(part: float, whole: float) -> float:
    """Nothing out of nothing is 0; anything more is undefined."""
    if whole:
        return float(part / whole)
    return np.nan if part > 1e-9 else 0.0
