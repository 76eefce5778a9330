"""Run the solar home benchmark's own methods beside ours: `python scripts/measure_benchmarks.py`.

Each runs on every 30 days of the data. The cost of each day goes to results/measured/months.csv.
"""

from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import pandas as pd

import microgym
from microgym.data.clock import STEP_HOURS, STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.data.files import write_atomically

RESULT = Path(__file__).parents[1] / "results" / "measured" / "months.csv"
MONTHS = pd.date_range("2011-08-01", periods=11, freq="30D").strftime("%Y-%m-%d")  # the test is one
_MEAN_DAYS, _HALF_HOUR = 31, 6
_MORNING_KWH, _NIGHT_STEPS = 1.74, 6 * STEPS_PER_HOUR  # the benchmark's


class MonthlyMean:
    """The benchmark's forecast: the mean day of the month before. It sees the present half-hour."""

    def __call__(self, view: microgym.View) -> dict[str, Any]:
        if view.step == 0:
            self._past = view.history(_MEAN_DAYS)
        steps, found = view.step + np.arange(len(view.forecast.buy_price)), {}
        for name in ("load_kw", "renewable_kw"):
            mean_kw = np.nanmean(getattr(self._past, name).reshape(-1, STEPS_PER_DAY), axis=0)
            is_now = steps // _HALF_HOUR == view.step // _HALF_HOUR
            found[name] = np.where(
                is_now, getattr(view.forecast, name), mean_kw[steps % STEPS_PER_DAY]
            )
        return found


class NightCharge(microgym.Policy):
    """The benchmark's rule: self-consumption, but at night move evenly to a tuned level."""

    def plan(self, view: microgym.View) -> microgym.Plan:
        rank = microgym.Response(-1 if view.step % STEPS_PER_DAY < _NIGHT_STEPS else 1)
        return microgym.Plan(balancing={"grid": microgym.Balancing(rank, rank)})

    def act(self, view: microgym.View) -> Any:
        if (n_left := _NIGHT_STEPS - view.step % STEPS_PER_DAY) <= 0:
            return view.encode({})
        spare_kwh = view.devices.stored_kwh[0] - _MORNING_KWH
        return view.encode({"battery.power": spare_kwh / (n_left * STEP_HOURS)})


def policies() -> dict[str, Any]:
    theirs = microgym.make_policy("mpc", forecaster=MonthlyMean(), reserve=0)
    ours = ("mpc", "fitted-value", "value-mpc")
    return {"benchmark-mpc": theirs, "benchmark-rule": NightCharge()} | {e: e for e in ours}


def month(day: str) -> pd.DataFrame:
    env, costs = gymnasium.make("microgym/SolarHome-v0"), {}
    for name, policy in policies().items():
        steps = microgym.rollout(env, policy, day).steps
        costs[name] = steps.filter(like="cost.").sum(axis=1).groupby(steps["time"].dt.date).sum()
    return pd.DataFrame(costs).rename_axis("day")


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        table = pd.concat(pool.map(month, MONTHS))
    write_atomically(RESULT, table.round(5).to_csv().encode())
