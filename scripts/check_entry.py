"""Replay an entry for the published table, and check it against the costs that it claims.

    python scripts/check_entry.py results/entries/NAME --record   # its author writes costs.csv
    python scripts/check_entry.py results/entries/NAME            # anyone checks it

Both run the entry's code, so read that first. docs/contributing.md describes the folder.
"""

import io
import sys
import tomllib
from contextlib import chdir
from pathlib import Path
from typing import Annotated, Literal

import pandas as pd
import typer
from pydantic import Field, ValidationError

import microgym
from microgym.data import limits
from microgym.data.errors import InputError, fault_report
from microgym.data.files import read_text, write_atomically
from microgym.data.shipped import SHIPPED
from microgym.data.system.fields import Flag, Table, key
from microgym.leaderboard.report.tables import marked_rows
from microgym.leaderboard.store.folders import results_folder
from microgym.policies.sb3.models import is_zip

ENTRIES = Path(__file__).parents[1] / "results" / "entries"
KEYS_FILE, COSTS_FILE = "entry.toml", "costs.csv"
# Another processor's rounding can tip a network or a solver into another action.
MOST_POINTS = 0.5
_EPISODE = ["scenario", "run", "day"]


class LeaderboardEntry(Table):
    """The keys of entry.toml."""

    format: Literal[1] = key("The version of this format: 1")
    # The slash keeps it apart from microgym's names, and from the labels in users' own programs.
    label: Annotated[str, Field(pattern=r"^[a-z0-9][a-z0-9-]*/[a-z0-9][a-z0-9-]*$")] = key(
        "Its name in the tables, as group/method, in lower case"
    )
    description: Annotated[str, Field(min_length=1)] = key("The method, in one sentence")
    scenarios: Annotated[list[Literal[tuple(SHIPPED)]], Field(min_length=1)] = key(
        "The shipped scenarios that it runs on"
    )
    policies: Annotated[list[str], Field(min_length=1)] = key(
        "A training folder or a module:object for each training run, as --policy takes them"
    )
    training_steps: Annotated[int, Field(strict=True, ge=0)] = key("Environment steps of one run")
    training_minutes: Annotated[float, Field(ge=0)] = key("Processor time of one run", "min")
    generated_data: Flag = key("Whether it trained on generated years beside the training days")


def read_entry(folder: Path) -> LeaderboardEntry:
    path = folder / KEYS_FILE
    try:
        entry = LeaderboardEntry.model_validate(
            tomllib.loads(read_text(path, limits.SCENARIO_BYTES))
        )
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    except ValidationError as error:
        faults = [f"{each['loc'][0]}: {each['msg']}" for each in error.errors()]
        raise fault_report(str(path), faults) from None
    if zips := [each for each in folder.rglob("*") if each.is_file() and is_zip(each)]:
        raise InputError(
            f"{zips[0]} is an archive, and may hold pickles; store the weights as safetensors, and "
            "load them in a module"
        )
    return entry


def replay(folder: Path, entry: LeaderboardEntry, out: Path) -> pd.DataFrame:
    """The entry's episodes on all test days, each with the rule's cost and the bound."""
    with chdir(folder):
        runs = {entry.label: entry.policies}
        scores = microgym.evaluate(entry.scenarios, runs, beside="published", out=out)
    own = scores[scores["policy"] == entry.label]
    missing = sorted(set(entry.scenarios) - set(own["scenario"]))
    if faults := marked_rows(own) + [f"none of its policies fits {name}" for name in missing]:
        raise fault_report(str(folder), faults)
    episodes = pd.read_csv(out / "episodes.csv")
    return episodes[episodes["policy"] == entry.label].set_index(_EPISODE)


def read_costs(path: Path) -> pd.Series:
    cure = "write it with --record, and do not edit it"
    if not path.is_file():
        raise InputError(f"there is no {path}; {cure}")
    try:
        table = pd.read_csv(io.StringIO(read_text(path, limits.SCENARIO_BYTES)))
        return table.set_index(_EPISODE)["cost"].astype(float)
    except (KeyError, ValueError):
        raise InputError(f"{path} is not as it was recorded; {cure}") from None


def points_off(claimed: pd.Series, episodes: pd.DataFrame) -> pd.Series:
    """For each scenario, the mean distance of an episode from its claim, in points of score."""
    if claimed.isna().any() or sorted(claimed.index.map(str)) != sorted(episodes.index.map(str)):
        raise InputError(
            f"{COSTS_FILE} lacks a cost for some scenario, run or test day, or has others; "
            "write it anew with --record"
        )
    distance = (episodes["cost"] - claimed).abs().groupby("scenario").mean()
    return 100 * distance / (episodes["rule"] - episodes["bound"]).groupby("scenario").mean()


def check(folder: Path, records: bool = False) -> Path:
    """Gives the folder of the replay, which is always a new one, so that every episode is run."""
    entry, path = read_entry(folder), folder / COSTS_FILE
    if records and path.exists():
        raise InputError(f"{path} is there already; delete it to record the costs anew")
    claimed = None if records else read_costs(path)
    with results_folder(None, f"entry-{entry.label}", (), force=False) as out:
        episodes = replay(folder, entry, out.absolute())
    if claimed is None:
        write_atomically(path, episodes["cost"].to_csv(lineterminator="\n").encode())
        print(f"Recorded {len(episodes)} episodes in {path}. The tables are in {out}.")
        return out
    off = points_off(claimed, episodes)
    lines = {name: f"{name}: {points:.3f} points from its claim" for name, points in off.items()}
    if faults := [lines[name] for name in off.index[off > MOST_POINTS]]:
        raise fault_report(
            f"{entry.label} does not replay within {MOST_POINTS} points, and", faults
        )
    print(*lines.values(), f"It replays. Its scores are in {out}.", sep="\n")
    print(f"A maintainer publishes them with: python scripts/publish.py {out}")
    return out


def main(folder: Path, record: bool = False) -> None:
    """Replay the entry in a folder, and check its costs or record them."""
    try:
        check(folder, record)
    except InputError as error:
        sys.exit(f"Error: {error}")


if __name__ == "__main__":
    typer.run(main)
