"""A small leaderboard for tests: a scenario file, users' policies, and ways to run the command."""

import json
import subprocess
import sys
import time

import pandas as pd

SCENARIO = """
format = 1
name = "yard"
currency = "EUR"
unserved_cost = 5

[series.load]
rts = "load/1"

[series.price]
market_seed = 1

[grid]
at = "site"
buy = "price"
sell = "price"
import_kw = 500
export_kw = 500

[[microgrid]]
name = "site"
load = [{ name = "hall", series = "load", peak_kw = 100 }]
battery = [{ name = "pack", capacity_kwh = 200, power_kw = 50, deficit_cost = 0.15 }]
"""

POLICIES = """
import os, random, time
import numpy as np
import microgym


class Noisy(microgym.Policy):
    def reset(self):
        with open("played.log", "a") as log:
            print("a day", file=log)

    def act(self, view):
        time.sleep(float(os.environ.get("PAUSE_S", 0)))
        return view.encode({"pack.power": np.random.normal(0, 20) + random.random()})


def raises(observation):
    raise KeyError("no such thing")


def undefined(observation):
    return np.full(2, np.nan)


def hangs(observation):
    time.sleep(1e6)


def crashes(observation):
    os._exit(7)


wrapped = microgym.Agent(lambda observation: 7, microgym.DiscreteActions, lead_hours=[1])


def chatty(observation):
    print("thinking", flush=True)
    return np.zeros(2)
"""
ARGUMENTS = ["leaderboard", "--scenario", "yard.toml", "--split", "validation", "--out", "board"]


def set_up(folder):
    """Gives the name of a new module of policies: a process imports each name only once."""
    (folder / "yard.toml").write_text(SCENARIO)
    name = f"agents{time.monotonic_ns()}"
    (folder / f"{name}.py").write_text(POLICIES)
    return name


def policies(*names):
    return [word for name in names for word in ("--policy", name)]


def start(folder, *arguments, **keywords):
    command = [sys.executable, "-m", "microgym", *ARGUMENTS, *map(str, arguments)]
    return subprocess.Popen(
        command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **keywords
    )


def wait_for(is_ready, seconds=180):
    end_s = time.monotonic() + seconds
    while not is_ready():
        assert time.monotonic() < end_s
        time.sleep(0.02)


def stored(store, kind="episode"):
    path = store / "journal.jsonl"
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    return [record for record in map(json.loads, lines) if record["kind"] == kind]


def table(store, name="leaderboard"):
    return pd.read_csv(store / f"{name}.csv")


def costs(store):
    episodes = table(store, "episodes").set_index(["policy", "run", "day"])
    assert episodes["cost"].notna().all()
    return episodes[["cost", "bound", "rule"]].to_dict("index")
