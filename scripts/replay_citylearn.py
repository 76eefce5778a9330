"""Score our schedules in CityLearn itself: `python scripts/replay_citylearn.py SCHEMA`.

SCHEMA is the schema.json of CityLearn's `citylearn_challenge_2022_phase_all`, with its data beside
it. It needs CityLearn 2.2, which is no dependency of microgym. Each policy's hourly battery powers
on the test of `district` are replayed with no feedback, into results/measured/citylearn.csv.
"""

from pathlib import Path

import gymnasium
import numpy as np
import pandas as pd
import typer
from citylearn.citylearn import CityLearnEnv

import microgym
from microgym.data.files import write_atomically

RESULT = Path(__file__).parents[1] / "results" / "measured" / "citylearn.csv"
_POLICIES = ("oracle", "mpc", "fitted-value", "self-consumption")
_HOMES = [f"Building_{number}" for number in range(1, 18) if number not in (12, 15)]
_FIRST_STEP, _CAPACITY_KWH = 240 * 24, 6.4  # its first action is for the hour after that step
_PARTS = ["cost_total", "carbon_emissions_total", "ramping_average"]
_PARTS += ["monthly_one_minus_load_factor_average"]


def schedule_kw(policy: str) -> np.ndarray:
    steps = microgym.rollout(gymnasium.make("microgym/District-v0", split="test"), policy).steps
    return steps.filter(regex=r"^battery_\d+\.kw$").groupby(steps.index // 12).mean().to_numpy()


def score(schema: Path, hours_kw: np.ndarray) -> float:
    span = {"simulation_start_time_step": _FIRST_STEP}
    span["simulation_end_time_step"] = _FIRST_STEP + len(hours_kw)
    env = CityLearnEnv(schema, central_agent=True, buildings=_HOMES, random_seed=2022, **span)
    env.reset()
    for power_kw in hours_kw:
        env.step([list(-power_kw / _CAPACITY_KWH)])
    ratios = env.evaluate().query("level == 'district'").set_index("cost_function")["value"]
    return float(ratios[_PARTS] @ [1, 1, 0.5, 0.5] / 3)


def main(schema: Path) -> None:
    scores = pd.Series({each: score(schema, schedule_kw(each)) for each in _POLICIES}, name="score")
    write_atomically(RESULT, scores.rename_axis("policy").round(4).to_csv().encode())


if __name__ == "__main__":
    typer.run(main)
