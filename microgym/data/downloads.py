"""Measured data that is fetched on first use, because its licence or size keeps it out of here."""

import hashlib
import os
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

import pandas as pd
from platformdirs import user_cache_path

from microgym.data.errors import InputError
from microgym.data.files import read_bytes, unzipped, write_atomically

VARIABLE = "MICROGYM_DATA"  # names the folder
_TIMEOUT_S, _TRIES = 30, 4
_BUSY = (429, 502, 503, 504)


@dataclass(frozen=True)
class Download:
    """One file at an address that never changes."""

    file_name: str
    url: str
    sha256: str
    credit: str
    repair: Callable[[pd.DataFrame], pd.DataFrame] | None = None  # of a fault that it is known for


def _with_wind_dates_repaired(table: pd.DataFrame) -> pd.DataFrame:
    """Rye's wind has day and month exchanged on days 1 to 12, on the clock in Oslo."""
    table = table.set_index(pd.DatetimeIndex(table.pop("index"), tz="UTC"))
    shown = table.index.tz_convert("Europe/Oslo").tz_localize(None)
    is_swapped = shown.day <= 12
    true = pd.to_datetime(shown[is_swapped].strftime("%Y-%d-%m %H:%M"))
    # No clock change falls on those days.
    true = true.tz_localize("Europe/Oslo").tz_convert("UTC")
    wind_kw = table["Wind"][is_swapped].set_axis(true).reindex(table.index)
    return table.assign(Wind=table["Wind"].mask(is_swapped, wind_kw))


DOWNLOADS = {
    "ausgrid-home": Download(
        "ausgrid_customer12_2011-2012.csv",
        "https://raw.githubusercontent.com/pierre-haessig/ausgrid-solar-data/"
        "5bdbc2d4edd73e137667cdadd51ca6b6059fedbe/customer/12/data_2011-2012.csv",
        "4292385624653d7cced9ae8da4fb039fa57a3f478ceae5dfee72c7ca77c3f00a",
        "Ausgrid, Solar home electricity data, CC BY 3.0 AU; extract by Pierre Haessig, CC BY 4.0",
    ),
    "rye": Download(
        "rye_2020_as_published.csv",
        "https://zenodo.org/records/4448894/files/rye_generation_and_load.csv",
        "980e8be3cb32b310679fbad741762f24b624597a9cef7872cc84acac1b3a5c9d",
        "Per Aaslid (SINTEF Energy Research), with Gro Klæboe (TrønderEnergi), "
        "doi:10.5281/zenodo.4448894, CC BY 4.0; wind timestamps corrected",
        _with_wind_dates_repaired,
    ),
}
_CITYLEARN_SHA256 = {
    "Building_1": "7c80028c65f636dfdaea168447fddc1cd71da4cc16329e2e0fba1f723d2c916e",
    "Building_2": "9742af5be4e83606b0f0c9a83ecc6312b860a049cbced7e6142a169769b57cf9",
    "Building_3": "981b24cd13fdfc1ffc688fa7a96e83e138be073b5ec3e27cd4ce3e457bbe87f1",
    "Building_4": "eff80b585e2e839b95f591914c83e6daefad01884ab8acdd381cc0ba5134a530",
    "Building_5": "0579790ee34c11b8ba6b7430e1b85d0506353399da76621d018b552f8d5d62d9",
    "Building_6": "ead9a4c2a6c5ca2526dbf747584a84c06d5990eb62c9482db607dc5719c02176",
    "Building_7": "d140651d84c05dbd1f9a32a17fba5aaa21204685d37d508ebd17398783ccd1dc",
    "Building_8": "a912f82d8e11aef7e40f6e1af087ac975c5d41dd570dbba50eb5ac0a5f715db5",
    "Building_9": "9be368c246f58050f56fc64d31df2966be2e74127aade0b330b2c40849ca08d6",
    "Building_10": "d8e4abd5d71ce889423e3239244940ed1c7f7efd0312b17c313ec138883739a4",
    "Building_11": "c836eed05a64c8d1b1b1e01292f0dd1c4e41f884b5567020a8047af98fe506c9",
    "Building_13": "77a0bb52f706c32a67938e4db02796ac8ad16f97ab8665eb748a4d1824f0fbe2",
    "Building_14": "07f855121c0084552925579e7e33cf128050745b97e989a227570ef4e1470a1b",
    "Building_16": "16da28c7e6ea9bd496945e3e2d402d10aac6a1f71840b0f691a7539165ca0486",
    "Building_17": "cab102276853fce3455b2d21f3d8435e5381079de59a34390985d1f8bb9893c6",
    "pricing": "bb94629d83146658c38015ebf8dade815c2557cd8a6c1abb7e1edc5012a483c6",
    "carbon_intensity": "3f54295997075a3643a7e5ddee8d8b56fc1c63531ab4387cac77ae1888e1dd93",
}
DOWNLOADS |= {
    f"citylearn/{name}": Download(
        f"citylearn_2022_{name}.csv",
        "https://raw.githubusercontent.com/intelligent-environments-lab/CityLearn/"
        "cb22c99abb8f9b6d6016709634f5f8dad70a50de/data/datasets/"
        f"citylearn_challenge_2022_phase_all/{name}.csv",
        sha256,
        "the CityLearn Challenge 2022, Intelligent Environments Laboratory",
    )
    for name, sha256 in _CITYLEARN_SHA256.items()
}


def _folder() -> Path:
    return Path(os.environ.get(VARIABLE) or user_cache_path("microgym") / "data").expanduser()


def local_copy(name: str) -> Path | None:
    """Its file on this machine, which may be gzipped, if there is one."""
    paths = (_folder() / f"{DOWNLOADS[name].file_name}{end}" for end in ("", ".gz"))
    return next((path.absolute() for path in paths if path.is_file()), None)


def fetch(name: str) -> Path:
    """Its file, checked. It is downloaded if it is not here yet."""
    wanted = DOWNLOADS[name]
    if (path := local_copy(name)) is None:
        return _download(wanted, _folder().absolute())
    if hashlib.sha256(unzipped(str(path), read_bytes(path))).hexdigest() != wanted.sha256:
        raise InputError(
            f"{path} is not the published file, or was saved again by another program; move it "
            f"away, and it is downloaded anew from {wanted.url}"
        )
    return path


def opened(name: str) -> Path | pd.DataFrame:
    """Its file, or its table if that needs a repair."""
    repair, path = DOWNLOADS[name].repair, fetch(name)
    return repair(pd.read_csv(path)) if repair else path


def _download(wanted: Download, folder: Path) -> Path:
    import pooch  # it loads requests, which nothing else needs

    path, client = folder / wanted.file_name, {"User-Agent": f"microgym/{version('microgym')}"}
    get = pooch.HTTPDownloader(progressbar=True, timeout=_TIMEOUT_S, headers=client)
    print(f"The data is from {wanted.credit}.", file=sys.stderr)
    for n_left in reversed(range(_TRIES)):
        try:
            pooch.retrieve(wanted.url, f"sha256:{wanted.sha256}", path.name, folder, downloader=get)
            write_atomically(path, path.read_bytes())  # pooch's own file is for its owner alone
            break
        except (OSError, ValueError) as error:
            is_other = not isinstance(error, OSError)
            cause = "what arrived has another checksum" if is_other else type(error).__name__
            if (answer := getattr(error, "response", None)) is not None:
                cause, wait = f"HTTP {answer.status_code}", answer.headers.get("Retry-After", "")
                if n_left and answer.status_code in _BUSY:
                    time.sleep(min(int(wait) if wait.isdecimal() else 2, _TIMEOUT_S))
                    continue
            raise InputError(
                f"cannot download {wanted.url} into {folder} ({cause}). Fetch it another way and "
                f"save it as {path}, or set {VARIABLE} to a folder that holds {path.name}"
            ) from error
    return path
