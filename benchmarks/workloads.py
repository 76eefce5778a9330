"""What `release.py` times, through the public API alone. It reads names, and prints seconds."""

import subprocess
import sys
import tempfile
import time
from functools import partial
from itertools import cycle

import gymnasium
import numpy as np
import pandas as pd
from reference import steps_per_second
from scaling import made, step_us, system
from steps import N_ENVS, batched_speed

import microgym

N_PRICED_ENVS, N_FRAMES = 64, 4
SCENARIOS = {
    spec.kwargs["scenario"]: env_id
    for env_id, spec in gymnasium.registry.items()
    if spec.namespace == microgym.__name__ and "scenario" in spec.kwargs
}


def single_step(scenario: str):
    env = gymnasium.make(SCENARIOS[scenario])
    return lambda: 1 / steps_per_second(env)


def batched_step(scenario: str):
    env = gymnasium.make_vec(SCENARIOS[scenario], N_ENVS)
    env.reset(seed=0)
    actions = np.random.default_rng(0).uniform(-1, 1, (289, *env.action_space.shape))
    return lambda: 1 / batched_speed(env.step, actions.astype(np.float32))


def rebuild(scenario: str):
    keys = microgym.load_scenario(scenario).model_dump()

    def measure() -> float:
        for site in keys["microgrid"]:
            for device in site["battery"]:
                device["capacity_kwh"] *= 1.01
        keys["unserved_cost"] *= 1.01
        return seconds(lambda: gymnasium.make("microgym/Custom-v0", scenario=keys).reset(seed=0))

    return measure


def priced_step(scenario: str, wrap=microgym.VectorPriceActions, n_threads: int = 1):
    env = wrap(gymnasium.make_vec(SCENARIOS[scenario], N_PRICED_ENVS, n_threads=n_threads))
    actions = np.random.default_rng(0).normal(0, 0.3, (288, *env.action_space.shape))

    def measure() -> float:
        env.reset(seed=0)
        return seconds(lambda: [*map(env.step, actions)]) / (288 * N_PRICED_ENVS)

    return measure


def validation_days(scenario: str):
    env = gymnasium.make(SCENARIOS[scenario], split="validation")
    return env, cycle(env.unwrapped.dates[5::8])


def decision(name: str, scenario: str):
    """A view, a plan and an action, as the leaderboard times them, on another day in each round."""
    (env, days), policy = validation_days(scenario), microgym.make_policy(name)
    microgym.rollout(env, policy, env.unwrapped.dates[0], 0)  # so that it is compiled
    base = env.unwrapped

    def measure() -> float:
        env.reset(seed=0, options={"day": next(days)})
        policy.reset()
        spent_s = 0.0
        for _ in range(288):
            started_s = time.perf_counter()
            if (plan := policy.plan(view := base.view())) is not None:
                base.submit(plan)
                view = base.view()
            action = policy.act(view)
            spent_s += time.perf_counter() - started_s
            env.step(action)
        return spent_s / 288

    return measure


def bound(scenario: str):
    env, days = validation_days(scenario)
    return lambda: seconds(lambda: microgym.lower_bound(env, next(days), 0))


def street(n_buses: int) -> dict:
    """A home's load and battery under a daily tariff. With several buses, on a feeder."""
    hours = np.arange(24)
    series = {"demand": 10 + 5 * np.sin(hours / 4), "price": 0.2 - 0.1 * np.sin(hours / 3.82)}
    keys = {"format": 1, "name": "street", "currency": "EUR", "unserved_cost": 5}
    keys["series"] = {name: {"hourly": values.tolist()} for name, values in series.items()}
    keys["grid"] = {"at": "street", "buy": "price", "import_kw": 50, "export_kw": 50}
    load, pack = {"name": "homes", "series": "demand"}, {"name": "pack", "capacity_kwh": 20}
    pack |= {"power_kw": 5, "charge_efficiency": 0.9, "deficit_cost": 0.2}
    keys["microgrid"] = [site := {"name": "street", "load": [load], "battery": [pack]}]
    if buses := range(1, n_buses):
        ohms = {"r_ohm": 0.1 / n_buses, "x_ohm": 0.05 / n_buses}
        lines = [{"between": [at - 1 if at % 5 else at // 2, at], **ohms} for at in buses]
        site["feeder"] = {"root": 0, "voltage_v": 400, "line": lines}
        load["spread"], pack["bus"] = [{"bus": at, "kw": 1} for at in buses], n_buses // 2
    return keys


def long_bound(n_days: int):
    env = gymnasium.make("microgym/Custom-v0", scenario=street(1), split="all", episode_days=n_days)
    return lambda: seconds(lambda: microgym.lower_bound(env, seed=0))


def feeder_loading(n_buses: int):
    return lambda: seconds(lambda: gymnasium.make("microgym/Custom-v0", scenario=street(n_buses)))


def feeder_rule(n_buses: int):
    env, rule = (
        gymnasium.make("microgym/Custom-v0", scenario=street(n_buses)),
        microgym.make_policy("rule"),
    )
    env.reset(seed=0)
    env.step(rule.act(env.unwrapped.view()))
    return lambda: (
        seconds(lambda: [env.step(rule.act(env.unwrapped.view())) for _ in range(12)]) / 12
    )


def chain(n_microgrids: int):
    env = made(8, {"scenario": system("chain", n_microgrids)})
    step_us(env, 1)
    return lambda: step_us(env, 1) / 1e6


def frame(scenario: str):
    """Frames in a row, from a later hour in each round."""
    env = gymnasium.make(SCENARIOS[scenario], render_mode="rgb_array")
    env.reset(seed=0)
    env.action_space.seed(0)

    def step():
        return env.step(env.action_space.sample())

    def measure() -> float:
        for _ in range(80):
            step()
        env.render()
        return seconds(lambda: [(step(), env.render()) for _ in range(N_FRAMES)]) / N_FRAMES

    return measure


def wide_file(n_series: int):
    """A month at 15 minutes. Each round has a file of its own, so that nothing is cached."""
    stamps = pd.date_range("2024-01-01", periods=31 * 96, freq="15min", name="time")
    names, rng = [f"home{index}" for index in range(n_series)], np.random.default_rng(0)
    keys = {"format": 1, "name": "street", "currency": "EUR", "unserved_cost": 5}
    keys["grid"] = {"at": "street", "buy": 0.2, "import_kw": 1e4, "export_kw": 0}
    keys["microgrid"] = [{"name": "street", "load": [{"name": e, "series": e} for e in names]}]

    def measure() -> float:
        with tempfile.TemporaryDirectory() as folder:
            values = rng.uniform(0, 3, (len(stamps), n_series)).round(3)
            pd.DataFrame(values, stamps, names).to_csv(path := f"{folder}/homes.csv")
            series = {name: {"file": path, "column": name, "unit": "kW"} for name in names}
            scenario = keys | {"series": series}
            return seconds(lambda: gymnasium.make("microgym/Custom-v0", scenario=scenario))

    return measure


def command(line: str):
    """From its start to its end. A small run comes first, so that all is compiled."""

    def run(words: str) -> None:
        with tempfile.TemporaryDirectory() as folder:
            arguments = [sys.executable, "-P", "-m", "microgym", *words.split(), "--out", folder]
            subprocess.run(arguments, check=True, capture_output=True)

    small = "leaderboard --scenario reserve --days 1 --policy value-mpc --policy ppo"
    run(small if line.startswith("leaderboard") else "train islanded --algo fitted-value --steps 1")
    return lambda: seconds(lambda: run(line))


def fit(scenario: str):
    return command(f"train {scenario} --algo fitted-value --steps 1")


def main_table(n_days: int):
    return command(f"leaderboard --split validation --days {n_days} --jobs 2")


def seconds(work) -> float:
    started_s = time.perf_counter()
    work()
    return time.perf_counter() - started_s


MAIN = ("community", "islanded", "dc-cluster", "reserve", "demand-response")
# By name: what prepares a function that gives the seconds, and how many rounds to take.
WORKLOADS = {
    f"{what}, {scenario}": (partial(prepare, scenario), n_rounds)
    for what, prepare, n_rounds, scenarios in (
        ("step", single_step, 21, SCENARIOS),
        ("batched step", batched_step, 15, SCENARIOS),
        ("rebuild", rebuild, 5, SCENARIOS),
        ("set-points of 64", partial(priced_step, wrap=lambda env: env), 7, MAIN),
        ("price actions of 64", priced_step, 3, MAIN),
        ("price actions of 64, two threads", partial(priced_step, n_threads=2), 3, MAIN),
        ("rule", partial(decision, "rule"), 3, MAIN),
        ("mpc", partial(decision, "mpc"), 7, MAIN),
        ("bound", bound, 3, [*MAIN, "dc-cluster-30"]),
        ("days of a bound", long_bound, 3, [1, 10]),
        ("buses to load", feeder_loading, 3, [300, 3000]),
        ("buses under the rule", feeder_rule, 3, [100, 1000]),
        ("microgrids in a chain", chain, 21, [10, 100]),
        ("frame", frame, 3, MAIN[::3]),
        ("a round of a fit", fit, 1, ["dc-cluster-30"]),
        ("table of days", main_table, 1, [2]),
        ("series in one file", wide_file, 1, [1000]),
    )
    for scenario in scenarios
}

if __name__ == "__main__":
    last = None
    for name in map(str.strip, sys.stdin):
        if name not in WORKLOADS:  # a scenario that this release lacks
            print("nan", flush=True)
            continue
        if name != last:
            last, measure = name, WORKLOADS[name][0]()
        print(measure(), flush=True)
