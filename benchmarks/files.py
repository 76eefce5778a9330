"""Seconds to read a series, from a plain file and from a German one with local times."""

import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import microgym
from microgym.data.reading.tables import opening

ZONE = "Europe/Berlin"


def write(path: Path, years: int, minutes: int, is_german: bool) -> None:
    index = pd.date_range("2014", str(2014 + years), freq=f"{minutes}min", tz=ZONE)[:-1]
    values = np.random.default_rng(0).uniform(0, 2000, len(index)).round(2)
    table = pd.DataFrame({"kW": values}, index.tz_localize(None))
    if is_german:
        table.to_csv(path, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M")
    else:
        table.to_csv(path)


def seconds(path: Path) -> float:
    opening._sheets.clear()
    started_s = time.perf_counter()
    microgym.read_series(path, "kW", timezone=ZONE)
    return time.perf_counter() - started_s


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        year, decade = Path(folder, "year.csv"), Path(folder, "decade.csv")
        for is_german in (False, True):
            write(year, 1, 5, is_german)
            write(decade, 10, 5, is_german)
            rounds = [(seconds(year), seconds(decade)) for _ in range(7)]
            year_s, decade_s = np.median(rounds, axis=0)
            ratio = statistics.median(long / short for short, long in rounds)
            print(
                f"{'German' if is_german else 'plain':8}a year at 5 minutes {year_s:.2f} s, "
                f"ten years {decade_s:.2f} s, {ratio:.1f} x"
            )
        write(decade, 10, 1, False)
        print(f"plain   ten years at 1 minute {seconds(decade):.1f} s")
