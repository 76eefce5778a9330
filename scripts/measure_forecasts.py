"""Measure forecasts from history: `python scripts/measure_forecasts.py FOLDER [SPLIT]`.

FOLDER holds the files that results/measured-data.md names. The test days' figures are written into
results/measured/forecasts.csv; those of another split are only printed.
"""

import json
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
import typer

import microgym
from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.data.downloads import opened
from microgym.data.files import write_atomically
from microgym.data.series.dataset import load_dataset
from microgym.envs.env import MicrogridEnv
from microgym.leaderboard.run.env_config import spread_days

RESULT = Path(__file__).parents[1] / "results" / "measured" / "forecasts.csv"
_N_DAYS, _STEPS_APART = 60, 23  # on which, and how often, intervals are asked for
_DARK = 0.01  # of the peak: under a day-ahead forecast of less it is night, which is not counted


class Case(NamedTuple):
    name: str
    role: str
    values: pd.Series
    timezone: str
    firsts: tuple[str, str, str]  # of the training, validation and test days
    own_forecast: pd.Series | None = None


def _elia_solar(folder: Path) -> pd.DataFrame:
    records = []
    for path in sorted(folder.glob("elia_solar_*.zip")):
        with zipfile.ZipFile(path) as archive:
            for name in archive.namelist():
                records += json.loads(archive.read(name)) if name.endswith(".json") else []
    table = pd.DataFrame(records).drop_duplicates("datetime")
    table = table.set_index(pd.to_datetime(table["datetime"], utc=True)).sort_index()
    columns = table[["measured", "dayaheadforecast"]].fillna(0)  # blank only at night
    return columns.div(table["monitoredcapacity"], axis=0)


def cases(folder: Path) -> Iterator[Case]:
    def read(name: str) -> pd.DataFrame:
        return pd.read_csv(next(folder.glob(f"{name}*")), index_col=0, parse_dates=True)

    home, firsts = read("ausgrid_customer12"), ("2011-07-02", "2011-10-30", "2011-11-29")
    yield Case("Home, load", "load", home["GC"], "UTC+10", firsts)
    yield Case("Home, sun", "renewable", home["GG"], "UTC+10", firsts)
    rye, firsts = opened("rye"), ("2020-01-03", "2020-08-01", "2020-10-01")
    yield Case("Rye, load", "load", rye["Consumption"], "Europe/Oslo", firsts)
    yield Case("Rye, sun", "renewable", rye["Solar"], "Europe/Oslo", firsts)
    yield Case("Rye, wind", "renewable", rye["Wind"], "Europe/Oslo", firsts)
    sun, firsts = _elia_solar(folder), ("2022-01-03", "2023-01-01", "2024-01-01")
    zone = "Europe/Brussels"
    yield Case("Elia, sun", "renewable", sun["measured"], zone, firsts, sun["dayaheadforecast"])
    wind, firsts = read("elia_wind").clip(lower=0), ("2022-01-03", "2023-01-01", "2023-05-01")
    wind.index = pd.to_datetime(wind.index, utc=True)
    own = wind["day-ahead_6pm_forecast_wind"]
    yield Case("Elia, wind", "renewable", wind["measured_&_upscaled_wind"], zone, firsts, own)


def scenario_of(case: Case, forecast: str | None) -> microgym.Scenario:
    """With no `forecast`, it has the data's own."""
    table = pd.DataFrame({"value": case.values, "own": case.own_forecast})
    series: dict[str, Any] = {"file": table, "column": "value", "unit": "kW"}
    series |= {"forecast": forecast} if forecast else {"forecast_column": "own"}
    firsts = pd.to_datetime([*case.firsts, "2100-01-01"])
    spans = zip(firsts[:-1], firsts[1:] - pd.Timedelta(days=1), strict=True)
    return microgym.load_scenario(
        {
            **{"format": 1, "name": "series", "currency": "EUR", "unserved_cost": 1},
            "timezone": case.timezone,
            "splits": dict(zip(("train", "validation", "test"), spans, strict=True)),
            "series": {"value": series},
            "grid": {"at": "site", "buy": 0.1, "import_kw": 1e4, "export_kw": 1e4},
            "microgrid": [{"name": "site", case.role: [{"name": "device", "series": "value"}]}],
        }
    )


def errors(case: Case, split: str) -> dict[str, float]:
    """Of the day-ahead forecasts, in percent of the mean value, on the days that all have."""
    kinds = {"history": "history", "persistence": "persistence"}
    kinds |= {} if case.own_forecast is None else {"own": None}
    datasets = {name: load_dataset(scenario_of(case, kind)) for name, kind in kinds.items()}
    starts = set.intersection(*({*d.day_start[d.splits[split]]} for d in datasets.values()))
    steps = np.add.outer(sorted(starts), np.arange(STEPS_PER_DAY))
    figures = {"days": len(steps)}
    for name, data in datasets.items():
        actual = data.actual[steps, -1]
        percent = 100 * (data.centre[steps, -1] - actual) / actual.mean()
        figures |= {f"{name}_mae": abs(percent).mean(), f"{name}_rmse": (percent**2).mean() ** 0.5}
    return figures


def coverage(case: Case, split: str) -> dict[str, float]:
    """The percentage of values within their 90% intervals: in the first hour ahead, and later."""
    env = MicrogridEnv(scenario_of(case, "history"), split=split)
    data, hits = load_dataset(env.scenario), []
    for day in spread_days(env.dates, _N_DAYS):
        env.reset(seed=0, options={"day": day})
        start = data.day_start[data.dates.index(day)]
        for step in range(STEPS_PER_DAY):
            if step % _STEPS_APART == 0:
                low, high = (getattr(e, f"{case.role}_kw")[0] for e in env.view().interval(0.9))
                lead = np.arange(len(low))
                ahead, expected = (e[start + step + lead, -1] for e in (data.actual, data.centre))
                is_inside = (low - 1e-9 <= ahead) & (ahead <= high + 1e-9)
                is_open = expected > _DARK * data.peaks[-1]
                hits.append(np.array([lead >= STEPS_PER_HOUR, is_inside])[:, is_open])
            env.step(env.encode({}))
    is_later, is_inside = np.hstack(hits)
    near, far = (100 * is_inside[is_later == each].mean() for each in (False, True))
    return {"covered_near": near, "covered_far": far}


def main(folder: str, split: Annotated[str, typer.Argument()] = "test") -> None:
    warnings.simplefilter("ignore", microgym.DataWarning)  # the files' gaps are known
    rows = {case.name: errors(case, split) | coverage(case, split) for case in cases(Path(folder))}
    table = pd.DataFrame.from_dict(rows, "index").rename_axis("series").round(2)
    print(table.to_string())
    if split == "test":
        write_atomically(RESULT, table.to_csv().encode())


if __name__ == "__main__":
    typer.run(main)
