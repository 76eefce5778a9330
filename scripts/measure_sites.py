"""Score the general policies on sites of measured series: `python scripts/measure_sites.py AEMO`.

AEMO is a folder of that operator's NSW1 files for 2025. None of these series shaped the generator
of sites. The table is written into results/measured/real-sites.md.
"""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import pandas as pd
import typer
from result_tables import RESULTS, as_code

import microgym
from microgym.data.files import write_atomically
from microgym.leaderboard.report.tables import markdown_table, number
from microgym.policies.training.fitted import Fitting

Keys = dict[str, Any]
SIMPLE = ["rule", "merit-order", "self-consumption"]
GENERAL = ["generalist", "fitted-value", "mpc", "stochastic-mpc", "oracle"]
COLUMNS = ["Best simple", *as_code(GENERAL)]


def _battery(capacity_kwh: float, power_kw: float, price: float) -> list[Keys]:
    keys = {"name": "battery", "capacity_kwh": capacity_kwh, "power_kw": power_kw, "min_soc": 0.1}
    keys |= {"charge_efficiency": 0.95, "discharge_efficiency": 0.95, "wear_cost": 0.01}
    return [keys | {"deficit_cost": price, "surplus_value": price / 2}]


def _genset(name: str, max_kw: float) -> Keys:
    keys = {"name": name, "max_kw": max_kw, "min_kw": 0.3 * max_kw, "fuel_cost": 0.35}
    return keys | {"no_load_cost": 0.06 * max_kw, "start_cost": 0.04 * max_kw}


def _site(series: Keys, grid: Keys | None, devices: Keys, **keys: Any) -> Keys:
    microgrid = {"name": "site", "load": [{"name": "demand", "series": "load"}]} | devices
    keys = {"format": 1, "name": "site", "currency": "EUR", "unserved_cost": 20} | keys
    return keys | {
        "series": series,
        "grid": grid and {"at": "site"} | grid,
        "microgrid": [microgrid],
    }


def sites(aemo: Path) -> dict[str, Keys]:
    home, farm = (
        microgym.load_scenario(name).model_dump(exclude_defaults=True)["series"]
        for name in ("solar-home", "rye")
    )
    market = {"file": str(aemo.absolute() / "*.csv"), "stamps": "end", "forecast": "history"}
    spot = market | {"column": "RRP", "unit": "AUD/MWh"}
    sydney = {"timezone": "UTC+10", "currency": "AUD", "align": "day-of-year"}
    roof = [{"name": "roof", "series": "sun", "rated_kw": 4}]
    plants = [{"name": n, "series": n, "rated_kw": kw} for n, kw in (("sun", 60), ("wind", 60))]
    return {
        "Ausgrid home with a car, at AEMO's spot prices": _site(
            home | {"tariff": spot},
            {"buy": "tariff", "sell": "tariff", "import_fee": 0.1, "import_kw": 12, "export_kw": 5},
            {"renewable": roof, "battery": _battery(10, 4, 0.22)}
            | {"charger": [{"name": "car", "sessions": "car", "power_kw": 7, "shortfall_cost": 2}]},
            sessions={"car": {"seed": 1}},
            balancing="battery-first",
            **sydney,
        ),
        "Ausgrid home on a weak grid": _site(
            home,
            {"buy": "tariff", "import_kw": 1.5, "export_kw": 0}
            | {"outage_rate": 0.05, "repair_minutes": 240},
            {"renewable": roof, "battery": _battery(8, 3, 0.2)},
            timezone="UTC+10",
            unserved_cost=5,
        ),
        "Rye as an island with two gensets": _site(
            {name: farm[name] for name in ("load", "sun", "wind")},
            None,
            {"renewable": plants, "battery": _battery(150, 50, 0.45)}
            | {"generator": [_genset("large", 50), _genset("small", 25)]},
            timezone="Europe/Oslo",
            unserved_cost=5,
        ),
        "Rye's load under a demand charge": _site(
            {name: farm[name] for name in ("load", "tariff")},
            {"buy": "tariff", "import_kw": 100, "export_kw": 0, "peak_cost": 15},
            {"battery": _battery(40, 15, 0.35)},
            timezone="Europe/Oslo",
            episode_days=7,
        ),
        "AEMO's demand and prices, scaled to a plant with a genset": _site(
            {"load": market | {"column": "TOTALDEMAND", "unit": "MW"}, "tariff": spot},
            {"buy": "tariff", "sell": "tariff", "import_fee": 0.05}
            | {"import_kw": 500, "export_kw": 100},
            {"load": [{"name": "demand", "series": "load", "peak_kw": 400}]}
            | {"battery": _battery(300, 100, 0.17), "generator": [_genset("genset", 150)]},
            **sydney,
        ),
    }


def scores_of(site: str | Keys, n_days: int | None = None) -> pd.Series:
    """Those of a table's columns, on test days, with one default fit of `fitted-value`."""
    scenario = microgym.load_scenario(site)
    with tempfile.TemporaryDirectory() as folder:
        Fitting(scenario, 0).run(Path(folder))
        policies = {name: name for name in SIMPLE + GENERAL} | {"fitted-value": folder}
        scores = microgym.evaluate(scenario, policies, n_days).set_index("policy")["score"]
    return pd.Series([scores[SIMPLE].max(), *scores[GENERAL]], COLUMNS)


def measure(title: str, keys: Keys) -> list[str]:
    print(row := [title, *(number(score, 0) for score in scores_of(keys))], flush=True)
    return row


def main(aemo: str, jobs: int = 2) -> None:
    cases = sites(Path(aemo))
    with ProcessPoolExecutor(jobs) as pool:
        rows = list(pool.map(measure, cases, cases.values()))
    table = markdown_table(["Site", *COLUMNS], rows)
    write_atomically(RESULTS / "measured" / "real-sites.md", table.encode())


if __name__ == "__main__":
    typer.run(main)
