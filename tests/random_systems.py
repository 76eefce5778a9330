"""Seeded random scenarios and a policy that tries everything."""

import numpy as np
import pandas as pd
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


def random_feeder(rng, n_buses, most_ohm):
    """A tree on buses 0 to `n_buses` - 1, its lines in any order and direction."""
    lines = [
        {
            "between": rng.permutation([bus, rng.integers(bus)]).tolist(),
            "r_ohm": float(rng.uniform(0.05, 1) * most_ohm),
            "x_ohm": float(rng.uniform(0, 1) * most_ohm),
        }
        for bus in range(1, n_buses)
    ]
    return [lines[index] for index in rng.permutation(len(lines))]


def networked_scenario(seed, folder, harsh=True, most_generators=8):
    """A random system with feeders, an exchange, contracts and outages.

    A harsh one may have lines so weak that its power flow diverges.
    """
    scenario = random_scenario(seed, folder, harsh, most_generators)
    rng, sites = np.random.default_rng([seed, 1]), scenario["microgrid"]

    def between(low, high):
        return float(rng.uniform(low, high))

    def network(lines):
        for line in lines[::2]:
            line["limit_kva"] = between(20, 90)
        return {
            "line": lines,
            "voltage_v": 400,
            "root_voltage_pu": between(0.98, 1.02),
            "min_voltage_pu": 0.95,
            "max_voltage_pu": 1.05,
            "voltage_cost": between(0, 0.3),
            "voltage_drop_cost": between(0, 0.03),
            "overload_cost": between(0, 0.3),
        }

    def fallible(table):
        if rng.random() < 0.6:
            table |= {"outage_rate": between(0.05, 0.3), "repair_minutes": between(60, 180)}

    for site in sites:
        for unit in site["generator"]:
            fallible(unit)
        for pack in site["battery"]:
            if rng.random() < 0.5:
                pack["ramp_kw_per_min"] = between(0.2, 2) * pack["power_kw"] / 5
        for plant in site["renewable"]:
            plant["maintenance_cost"] = between(0, 0.02)
        for load in site["load"]:
            load["unserved_cost"] = float(rng.choice([2, 4]))
            if rng.random() < 0.4:
                load["max_curtail_share"] = between(0.3, 1)
                load["contract"] = {
                    "min_kw": between(0, 10),
                    "max_kw": between(10, 30),
                    "window": [int(rng.integers(1, 12)), int(rng.choice([0, 18, 24]))],
                    "max_hours": int(rng.integers(1, 12)),
                    "capacity_cost": between(0, 0.02),
                    "day_notice_cost": rng.uniform(0, 0.1, 24).tolist(),
                    "hour_notice_cost": between(0.05, 0.2),
                    "no_notice_cost": between(0.1, 0.3),
                }
        if rng.random() < 0.6:
            n_buses = int(rng.integers(2, 8))
            most_ohm = rng.choice([0.05, 0.15, 1.5] if harsh else [0.05, 0.1])
            site["feeder"] = network(random_feeder(rng, n_buses, most_ohm))
            site["feeder"]["root"] = int(rng.integers(n_buses))
            for device in (*site["renewable"], *site["battery"], *site["generator"]):
                device["bus"] = int(rng.integers(n_buses))
            for load in site["load"]:
                load["spread"] = [
                    {"bus": int(bus), "kw": between(1, 2), "kvar": between(-0.2, 0.7)}
                    for bus in rng.integers(n_buses, size=2)
                ]
            if not any(site[kind] for kind in ("load", "renewable", "battery", "generator")):
                del site["feeder"]
    if "grid" in scenario:
        fallible(scenario["grid"])
        scenario["grid"]["deviation_factor"] = float(rng.choice([0, 0.5]))
    scenario["balancing"] = str(rng.choice(["order", "droop"]))
    if rng.random() < 0.5:
        scenario["trade_price"] = rng.uniform(0, 0.3, 24).tolist()
    if len(sites) > 1 and rng.random() < 0.75:
        traders, others = sites[:3], sites[3:]
        scenario["link"] = [
            {"between": [site["name"], traders[1]["name"]], "limit_kw": 30} for site in others
        ]
        for site in traders[rng.integers(2) :]:
            site["exchange_kw"] = between(10, 60)
        scenario["exchange"] = {"hub": traders[0]["name"]}
        if rng.random() < 0.6:
            pairs = [(site["name"], "junction") for site in traders]
            pairs += [(traders[0]["name"], traders[1]["name"])] * int(rng.integers(2))
            most_ohm = rng.choice([0.3, 3]) if harsh else 0.3
            lines = [{"between": pair, "r_ohm": between(0.01, most_ohm)} for pair in pairs]
            scenario["exchange"] |= network(lines)
    return scenario


def site_scenario(seed, folder, harsh=True, most_generators=8):
    """A random system with chargers, a bill, carbon, and limits and fees that vary.

    Those of odd seeds have networks too.
    """
    build = networked_scenario if seed % 2 else random_scenario
    scenario, rng = build(seed, folder, harsh, most_generators), np.random.default_rng([seed, 2])

    def between(low, high):
        return float(rng.uniform(low, high))

    def perhaps(chance=0.6, **keys):
        return {key: value for key, value in keys.items() if rng.random() < chance}

    def varying(name, low, high):
        first, last = (f"{each // 12:02}:{each % 12 * 5:02}" for each in rng.choice(288, 2, False))
        own = {"from": first, "to": last, "value": between(low, high)}
        scenario["series"][name] = {"periods": [own, {"value": between(low, high)}]}
        return name

    arrivals = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(-400, 1440, 12), "min")
    cars = {"in": arrivals, "out": arrivals + pd.to_timedelta(rng.integers(3, 700, 12), "min")}
    pd.DataFrame(cars | {"kWh": rng.uniform(0, 60, 12)}).to_csv(folder / f"cars{seed}.csv")
    columns = {"arrival_column": "in", "departure_column": "out", "energy_column": "kWh"}
    scenario["sessions"] = {
        "read": {"file": str(folder / f"cars{seed}.csv"), **columns},
        "made": {"seed": seed, "per_day": 1},
        "daily": {"arrival": "20:00", "departure": "06:30", "energy_kwh": 30},
    }
    for site in scenario["microgrid"]:
        site["charger"] = []
        for number in range(rng.integers(3) + (site["name"] == "m0")):
            charger = {
                "name": f"{site['name']}_charger{number}",
                "sessions": str(rng.choice(["read", "made", "daily"], p=[0.6, 0.2, 0.2])),
                "power_kw": between(4, 30),
                "shortfall_cost": between(0.3, 3),
            } | perhaps(0.3, regulation_cost=between(0, 0.05))
            if rng.random() < 0.5:
                charger["discharge_kw"] = between(3, 20)
                charger |= perhaps(
                    lend_kwh=between(0, 20),
                    round_trip_efficiency=between(0.7, 1),
                    wear_cost=between(0, 0.05),
                )
            site["charger"].append(charger | ({"bus": 1} if "feeder" in site else {}))
        for unit in site["generator"]:
            unit["carbon_kg_per_kwh"] = between(0, 1)
    if grid := scenario.get("grid"):
        grid |= {"carbon_kg_per_kwh": between(0, 0.5)} | perhaps(
            standing_cost=between(0, 3),
            peak_minutes=int(rng.choice([5, 10, 20, 30, 60])),
            paid_peak_kw=between(0, 30),
            import_kw=varying("import", 10, 200),
            export_kw=varying("export", 0, 100),
            import_fee=varying("fee", -0.02, 0.1),
            carbon_kg_per_kwh=varying("carbon", 0, 0.5),
        )
        grid |= perhaps(0.8, peak_cost=between(1, 30))
        scenario |= perhaps(carbon_price=between(0, 0.2))
    return scenario | perhaps(0.3, balancing="battery-first")


def ruled_scenario(seed, folder, harsh=True, most_generators=8):
    """One like the last, with prompt units, leaks, least powers, and windows of a peak charge."""
    scenario = site_scenario(seed, folder, harsh, most_generators)
    rng = np.random.default_rng([seed, 3])
    for site in scenario["microgrid"]:
        for unit in site["generator"]:
            if rng.random() < 0.8 and not unit.get("must_run"):
                unit["start_minutes"] = float(rng.choice([0, 3, 5, 10, 30]))
            if "grid" in scenario and "outage_rate" not in unit:
                unit |= {"outage_rate": 0.1, "repair_minutes": 60}
        for pack in site["battery"]:
            pack["self_discharge"] = float(rng.uniform(0, 0.5))
        for charger in site["charger"]:
            charger["min_kw"] = charger["power_kw"] * float(rng.choice([0, 0.2, 0.4, 1]))
    if grid := scenario.get("grid"):
        first, last = (f"{hour:02}:00" for hour in rng.choice(24, 2, False))
        periods = [
            {"from": first, "to": last, "dates": ["12-20", "02-10"], "value": rng.uniform(5, 30)},
            {"from": "06:00", "to": "05:00", "value": rng.uniform(1, 5)},
            {"value": 0},
        ]
        scenario["series"]["demand"] = {"periods": periods}
        grid["peak_cost"] = "demand"
        scenario["series"]["buy"] |= {"factor": 1.19, "known": True, "published": "13:00"}
    return scenario


def heated_scenario(seed, folder, harsh=True, most_generators=8):
    """A random system with heat stores. Those of odd seeds have networks too."""
    build = networked_scenario if seed % 2 else random_scenario
    scenario, rng = build(seed, folder, harsh, most_generators), np.random.default_rng([seed, 4])
    scenario["series"]["heat"] = {"hourly": (rng.uniform(-10, 60, 24)).clip(0).tolist()}
    scenario["series"]["cop"] = {"hourly": (rng.uniform(-0.3, 5, 24)).clip(0).tolist()}
    for site in scenario["microgrid"]:
        site["heat"] = [
            {
                "name": f"{site['name']}_tank{number}",
                "demand": "heat",
                "cop": "cop" if rng.random() < 0.6 else rng.uniform(0.9, 4),
                "capacity_kwh": rng.uniform(5, 200),
                "initial_soc": float(rng.choice([0, 0.3, 0.6, 1])),
                "pump_kw": rng.uniform(3, 25),
                "unmet_cost": rng.uniform(0.6, 1.5),
                "self_discharge": float(rng.choice([0, 0.1, 0.8])),
                "deficit_cost": rng.uniform(0.05, 0.2),
                "surplus_value": rng.uniform(0, 0.05),
                "regulation_cost": float(rng.choice([0, 0.02])),
            }
            | ({"bus": 1} if "feeder" in site else {})
            for number in range(rng.integers(2) + (site["name"] == "m0"))
        ]
    return scenario


def metered_scenario(seed, folder, harsh=True, most_generators=8):
    """A random system with meters, a ramp cost, held decisions and fixed batteries."""
    build = (random_scenario, networked_scenario, site_scenario, heated_scenario)[seed % 4]
    scenario, rng = build(seed, folder, harsh, most_generators), np.random.default_rng([seed, 5])
    scenario["decision_minutes"] = int(rng.choice([5, 10, 15, 20, 30, 60]))
    for site in scenario["microgrid"]:
        for pack in site["battery"]:
            pack["balances"] = bool(rng.random() < 0.5)
    if grid := scenario.get("grid"):
        grid |= {"meter": "microgrid", "ramp_cost": rng.uniform(0, 0.1)}
        if not harsh:  # or there is no bound
            grid["buy"], grid["sell"] = 0.3, 0.05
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
        names += ["grid"] * bool(view.system.grid) + [each.name for each in layout.chargers]
        names += [each.name for each in layout.heat_stores]
        rule = {
            name: microgym.Balancing(response(), response()) for name in names if rng.random() < 0.7
        }
        nominates = view.step == 0 and view.system.grid and rng.random() < 0.5
        nomination_kw = rng.uniform(-250, 250, 24) if nominates else None
        reserved_kw, day_call_kw, hour_call_kw = {}, {}, {}
        for load in layout.contracted:
            contract = load.contract
            if view.step == 0 and rng.random() < 0.8:
                hours = rng.permutation(np.flatnonzero(contract.open_hours))[: contract.max_hours]
                sizes_kw = rng.uniform(contract.min_kw, contract.max_kw, 24)
                reserved_kw[load.name] = sizes_kw * np.isin(np.arange(24), hours)
                day_call_kw[load.name] = rng.choice([0, 0, 5, 100], 24)
            if view.step < view.n_steps - 12:
                hour_call_kw[load.name] = rng.uniform(0, 10, 4)
        return microgym.Plan(nomination_kw, rule, None, reserved_kw, day_call_kw, hour_call_kw)

    def act(self, view):
        if self._action is None or view.rng.random() < 0.15:
            self._action = view.rng.uniform(-1.5, 1.5, len(view.action_names))
        return self._action
