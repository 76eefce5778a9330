"""Score policies on the months after `solar-home`'s test: `python scripts/measure_home.py AEMO`.

AEMO is a folder of that operator's NSW1 price files for 2025. The home runs under its own tariff,
under a flat one and under those spot prices; the site of `microgym new` runs on its test days. The
figures are written into results/measured/tariffs.csv.
"""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import pandas as pd
import typer

import microgym
from microgym.data.files import write_atomically
from microgym.data.starter import write_starter
from microgym.policies.shipped import FOLDER
from microgym.policies.training.fitted import Fitting

RESULT = Path(__file__).parents[1] / "results" / "measured" / "tariffs.csv"
_LATER = ("2011-12-29", "2012-06-30")
_RIVAL, _OWN = "self-consumption", "time of use"


def homes(aemo: Path) -> dict[str, microgym.Scenario]:
    keys = microgym.load_scenario("solar-home").model_dump()
    keys["splits"]["test"] = _LATER
    spot = {"file": str(aemo.absolute() / "*.csv"), "column": "RRP", "forecast": "history"}
    spot |= {"unit": "AUD/MWh", "stamps": "end"}
    changes: dict[str, dict[str, Any]] = {
        _OWN: {},
        "flat": {"grid": keys["grid"] | {"buy": 0.2}},
        "spot": {
            "series": keys["series"] | {"tariff": spot},
            "grid": keys["grid"] | {"import_fee": 0.1},
            "currency": "AUD",
            "align": "day-of-year",
            "unserved_cost": 25,  # above the market's highest price
        },
    }
    return {name: microgym.load_scenario(keys | own) for name, own in changes.items()}


def measure(name: str, scenario: microgym.Scenario) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        weights, out = FOLDER / "solar-home" / "fitted-value-0.safetensors", Path(folder) / "board"
        if name != _OWN:
            Fitting(scenario, 0).run(weights := Path(folder))
        policies = {each: each for each in (_RIVAL, "rule", "mpc", "oracle")}
        scores = microgym.evaluate(scenario, policies | {"fitted-value": weights}, out=out)
        pairs = pd.read_csv(out / "head_to_head.csv").query(f"rival == '{_RIVAL}'")
    savings = pairs[["policy", "saving", "saving_low", "saving_high"]]
    table = scores[["policy", "currency", "days", "cost", "unserved_kwh"]].merge(savings, "left")
    print(name, table.to_string(), sep="\n", flush=True)
    return table.assign(case=name).set_index("case")


def main(aemo: str) -> None:
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor() as pool:
        starter = microgym.load_scenario(write_starter(Path(folder), None, False))
        cases = homes(Path(aemo)) | {"starter": starter}
        table = pd.concat(pool.map(measure, cases, cases.values()))
    write_atomically(RESULT, table.round(5).to_csv().encode())


if __name__ == "__main__":
    typer.run(main)
