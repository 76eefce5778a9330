"""Seeded random scenarios and a policy that tries everything."""

import numpy as np
from helpers import write_series

import microgym


def random_scenario(seed, folder, harsh=True, most_generators=8):
    """One day of a random system. A harsh one also has prices above the cost of lost load."""
    rng = np.random.default_rng(seed)

    def between(low, high):
        return float(rng.uniform(low, high))

    def perhaps(chance=0.5, **keys):
        return {key: value for key, value in keys.items() if rng.random() < chance}

    def wander(mean, swing):
        hourly = np.interp(np.arange(288) / 12, np.arange(25), rng.normal(size=25))
        return mean + swing * (hourly + 0.2 * rng.normal(size=288))

    def load(name):
        columns[f"{name}_kw"] = np.maximum(wander(between(10, 60), 15), 0)
        return {"name": name, "series": name, "curtail_cost": between(0, 0.4)} | perhaps(
            max_curtail_share=between(0.05, 1),
            curtail_cost_quadratic=between(0, 0.01),
            standby_cost=between(0, 1),
            regulation_cost=between(0, 0.05),
        )

    def renewable(name):
        columns[f"{name}_kw"] = np.maximum(wander(between(0, 50), 30), 0)
        return {"name": name, "series": name}

    def battery(name):
        return {
            "name": name,
            "capacity_kwh": between(10, 200),
            "power_kw": between(5, 60),
            "initial_soc": between(0.3, 0.7),
            "deficit_cost": between(0.1, 0.3),
        } | perhaps(
            charge_kw=between(5, 60),
            min_soc=between(0, 0.3),
            max_soc=between(0.7, 1),
            charge_efficiency=between(0.8, 1),
            discharge_efficiency=between(0.8, 1),
            wear_cost=between(0, 0.05),
            wear_cost_quadratic=between(0, 0.001),
            holding_cost=between(0, 0.002),
            surplus_value=between(0, 0.1),
            regulation_cost=between(0, 0.05),
        )

    def generator(name):
        max_kw = between(20, 100)
        return (
            {"name": name, "max_kw": max_kw, "fuel_cost": between(0.03, 0.3)}
            | perhaps(
                min_kw=between(0, 0.5) * max_kw,
                fuel_cost_quadratic=between(0, 0.002),
                no_load_cost=between(0, 2),
                maintenance_cost=between(0, 0.02),
                start_cost=between(0, 5),
                stop_cost=between(0, 1),
                ramp_up_kw_per_min=between(0.2, 5),
                ramp_down_kw_per_min=between(0.2, 5),
                min_up_minutes=between(0, 240),
                min_down_minutes=between(0, 240),
                regulation_cost=between(0, 0.05),
            )
            | perhaps(0.15, must_run=True, initial_kw=between(0.5, 1) * max_kw)
        )

    columns = {"buy_EUR/kWh": wander(0.12, 0.1), "sell_EUR/kWh": wander(0.08, 0.08)}
    if harsh:
        columns["buy_EUR/kWh"][rng.integers(288, size=5)] = 8.0
        columns["sell_EUR/kWh"][rng.integers(288, size=40)] = 9.0
    names = [f"m{index}" for index in range(rng.integers(1, 5))]
    microgrids = [
        {"name": name}
        | {
            kind.__name__: [
                kind(f"{name}_{kind.__name__}{number}")
                for number in range(rng.choice(3, p=[0.3, 0.55, 0.15]) or name == "m0")
            ]
            for kind in (load, renewable, battery, generator)
        }
        for name in names
    ]
    for microgrid in microgrids:
        del microgrid["generator"][most_generators:]
        most_generators -= len(microgrid["generator"])
    links = [
        {
            "between": rng.permutation([name, rng.choice(names[:index])]).tolist(),
            "limit_kw": between(5, 80),
        }
        for index, name in enumerate(names)
        if index and rng.random() < 0.9
    ]
    write_series(folder / f"{seed}.csv", **columns)
    scenario = {
        "format": 1,
        "name": f"random-{seed}",
        "currency": "EUR",
        "unserved_cost": between(1, 5),
        "series": {
            column.rpartition("_")[0]: {"file": str(folder / f"{seed}.csv"), "column": column}
            for column in columns
        },
        "microgrid": [microgrids[index] for index in rng.permutation(len(names))],
        "link": links,
    } | perhaps(0.3, spill_cost=between(0, 0.05))
    if rng.random() < 0.75:
        scenario["grid"] = {
            "at": str(rng.choice(names)),
            "buy": "buy",
            "sell": "sell",
            "import_kw": between(10, 200),
            "export_kw": between(0, 200),
        } | perhaps(import_fee=between(0, 0.05), deviation_fee=between(0, 0.1))
    return scenario


class Wild(microgym.Policy):
    """Holds random actions, in and out of the box, for random spells, under random plans."""

    def reset(self):
        self._action = None

    def plan(self, view):
        rng, layout = view.rng, view.layout
        if view.step and rng.random() > 0.05:
            return None

        def response():
            return microgym.Response(
                int(rng.integers(3)),
                float(rng.choice([0, 1e-3, 1, 50])),
                float(rng.choice([0, 5, np.inf])),
            )

        names = [device.name for device in (*layout.batteries, *layout.generators, *layout.loads)]
        names += ["grid"] * bool(view.system.grid)
        rule = {
            name: microgym.Balancing(response(), response()) for name in names if rng.random() < 0.7
        }
        nominates = view.step == 0 and view.system.grid and rng.random() < 0.5
        return microgym.Plan(rng.uniform(-250, 250, 24) if nominates else None, rule)

    def act(self, view):
        if self._action is None or view.rng.random() < 0.15:
            self._action = view.rng.uniform(-1.5, 1.5, len(view.action_names))
        return self._action
