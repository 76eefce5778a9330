"""NREL's RTS-GMLC year: modelled 5-minute load, sun and wind, with hourly day-ahead forecasts."""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files

import pandas as pd

from microgym.data.arrays import Floats
from microgym.data.errors import InputError, suggest

YEAR = 2020

_FILES = {
    "load": "Load/{}_regional_Load.csv",
    "pv": "PV/{}_pv.csv",
    "rooftop": "RTPV/{}_rtpv.csv",
    "wind": "WIND/{}_wind.csv",
}


@dataclass(frozen=True)
class RtsSeries:
    """One series of the RTS-GMLC year."""

    actual_kw: Floats  # every 5 minutes
    day_ahead_kw: Floats | None  # hourly
    capacity_kw: float | None


def _read(path: str) -> pd.DataFrame:
    with (files("dispatches_data.packages.rts_gmlc") / path).open("rb") as file:
        return pd.read_csv(file)


@cache
def _table_mw(group: str, market: str) -> pd.DataFrame:
    table = _read(f"timeseries_data_files/{_FILES[group].format(market)}")
    return table.drop(columns=["Year", "Month", "Day", "Period"])


@cache
def _capacities_mw() -> pd.Series:
    return _read("SourceData/gen.csv").set_index("GEN UID")["PMax MW"]


def read_rts(name: str) -> RtsSeries:
    """The series called "group/column", such as "wind/309_WIND_1"."""
    group, _, column = name.partition("/")
    if group not in _FILES or column not in _table_mw(group, "REAL_TIME"):
        groups = [group] if group in _FILES else _FILES
        known = [f"{each}/{title}" for each in groups for title in _table_mw(each, "DAY_AHEAD")]
        raise InputError(f"rts: no series is called {name!r}; {suggest(name, known)}")
    actual_kw = 1e3 * _table_mw(group, "REAL_TIME")[column].to_numpy(float)
    if group == "load":
        # Its day-ahead load is almost the hourly mean of the actuals, and would leak them.
        return RtsSeries(actual_kw, None, None)
    day_ahead_kw = 1e3 * _table_mw(group, "DAY_AHEAD")[column].to_numpy(float)
    return RtsSeries(actual_kw, day_ahead_kw, 1e3 * float(_capacities_mw()[column]))
