"""The ledger worked out again from a table of steps, as docs/model.md words it."""

import numpy as np
import pandas as pd
from helpers import HOURS
from other_solvers import terminals_kw


def previous(values, first):
    return np.append(first, values[:-1])


def by_step(hourly):
    return np.broadcast_to(hourly, 24).repeat(12)


def contract_rate(steps, load):
    contract, left_kw = load.contract, steps[f"{load.name}.curtailed"]
    rate = by_step(contract.capacity_cost) * steps[f"{load.name}.reserved"]
    for call, cost in (("day", contract.day_notice_cost), ("hour", contract.hour_notice_cost)):
        part_kw = np.minimum(left_kw, steps[f"{load.name}.{call}_call"])
        rate, left_kw = rate + by_step(cost) * part_kw, left_kw - part_kw
    return rate + by_step(contract.no_notice_cost) * left_kw


def network_rate(steps, name, network, asked_kw, lost_price):
    is_diverged = steps[f"{name}.diverged"] == 1
    volts = steps.filter(regex=rf"^{name}\..*\.pu$") * network.voltage_v
    lowest_v = volts.min(axis=1).mask(is_diverged, 0.5 * network.voltage_v)
    highest_v = volts.max(axis=1).mask(is_diverged, 1.5 * network.voltage_v)
    rate = network.voltage_drop_cost * (network.voltage_v - lowest_v).clip(lower=0)
    if network.voltage_cost:
        rate += network.voltage_cost * (
            (network.min_voltage_pu * network.voltage_v - lowest_v).clip(lower=0)
            + (highest_v - network.max_voltage_pu * network.voltage_v).clip(lower=0)
        )
    for line in filter(lambda line: line.limit_kva, network.line):
        excess_kva = (steps[f"{name}.{line.name}.kva"] - line.limit_kva).clip(lower=0)
        rate += network.overload_cost * excess_kva.fillna(0)
    return rate + is_diverged * 2 * lost_price * asked_kw


def metered_kw(system, site, steps):
    """What a microgrid pays the grid for."""
    drawn_kw = steps["grid.kw"] * (system.grid.at == site.name)
    if f"{site.name}.metered" not in steps:
        return drawn_kw
    for link in system.link:
        inwards = (link.between[1] == site.name) - (link.between[0] == site.name)
        drawn_kw = drawn_kw + inwards * steps[f"{link.name}.flow"]
    return drawn_kw * steps.get("grid.available", 1)


def site_rates(system, site, steps):
    """Each item's costs per hour, in each step."""
    buy, sell = (steps.get(f"grid.{side}_price", 0.0) for side in ("buy", "sell"))
    grid, fee = system.grid, 0.0
    if grid:
        fee = (grid.deviation_fee + grid.deviation_factor * buy.abs()) * steps.get(
            "grid.available", 1
        )
    if grid:
        billed_kw = metered_kw(system, site, steps)
        carbon = system.carbon_price * steps.get("grid.carbon", 0) * billed_kw.clip(lower=0)
        yield "grid", buy * billed_kw.clip(lower=0) + sell * billed_kw.clip(upper=0) - carbon
        yield "carbon", carbon
    if grid and grid.at == site.name:
        import_kw = steps["grid.kw"].clip(lower=0)
        hourly_kw = steps["grid.kw"].groupby(steps.index // 12).mean()
        yield "ramp", grid.ramp_cost * hourly_kw.diff().abs().sum() / 24
        yield "standing", grid.standing_cost / 24
        n_days = steps["time"].dt.days_in_month[0]
        blocks = steps["time"].dt.floor(f"{grid.peak_minutes}min")
        costs = steps.get("grid.peak_cost", grid.peak_cost + 0 * import_kw)
        for cost, own_kw in import_kw.groupby(costs):
            rise_kw = max(own_kw.groupby(blocks).mean().max() - grid.paid_peak_kw, 0)
            yield "peak", cost * rise_kw / (24 * n_days)  # the days of its month are all alike
        yield "deviation", fee * (steps["grid.kw"] - steps["grid.nomination"]).abs()
    for unit in site.generator:
        power_kw, on = (steps[f"{unit.name}.{entry}"].to_numpy() for entry in ("kw", "on"))
        curve = [unit.fuel_cost_quadratic, unit.fuel_cost, unit.no_load_cost]
        carbon = system.carbon_price * (unit.carbon_kg_per_kwh or 0) * power_kw
        yield "fuel", np.polyval(curve, power_kw) * on - carbon
        yield "carbon", carbon
        yield "maintenance", unit.maintenance_cost * power_kw
        change = (on - previous(on, unit.starts_on)) * steps.get(f"{unit.name}.available", 1)
        events = unit.start_cost * (change > 0) + unit.stop_cost * (change < 0)
        yield "start_stop", unit.committable * events / HOURS
    for pack in site.battery:
        power_kw, stored_kwh = steps[f"{pack.name}.kw"], steps[f"{pack.name}.kwh"]
        yield "wear", np.polyval([pack.wear_cost_quadratic, pack.wear_cost, 0], power_kw.abs())
        yield "wear", pack.holding_cost * stored_kwh
    for tank in site.heat:
        yield "shortfall", tank.unmet_cost * steps[f"{tank.name}.unmet"]
    for pack in site.battery + site.heat:
        gain_kwh = steps[f"{pack.name}.kwh"].iloc[-1] - pack.initial_soc * pack.capacity_kwh
        end = pack.deficit_cost * max(-gain_kwh, 0) - pack.surplus_value * max(gain_kwh, 0)
        yield "storage_end", end / HOURS / len(steps)
    for load in site.load:
        curve = [load.curtail_cost_quadratic, load.curtail_cost, load.standby_cost]
        yield "demand_response", np.polyval(curve, steps[f"{load.name}.curtailed"])
        yield "demand_response", contract_rate(steps, load) if load.contract else 0
        price = np.maximum(load.unserved_cost or system.unserved_cost, buy)
        yield "unserved", price * steps[f"{load.name}.shed"]
    for charger in site.charger:
        yield "wear", charger.wear_cost * steps[f"{charger.name}.kw"].clip(lower=0)
        yield "shortfall", charger.shortfall_cost * steps[f"{charger.name}.shortfall"] / HOURS
    for device in (*site.battery, *site.generator, *site.load, *site.charger, *site.heat):
        yield "regulation", device.regulation_cost * steps[f"{device.name}.balancing"].abs()
    for plant in site.renewable:
        yield "spill", system.spill_cost * steps[f"{plant.name}.spilled"]
        yield "maintenance", plant.maintenance_cost * steps[f"{plant.name}.kw"]
    yield (
        "spill",
        np.maximum(system.spill_cost, fee - np.minimum(sell, buy))
        * -steps[f"{site.name}.dumped.kw"],
    )
    costs = [
        load.unserved_cost or system.unserved_cost
        for each in system.microgrid
        for load in each.load
    ]
    lost_price = np.maximum(max(costs, default=system.unserved_cost), buy)
    if site.feeder:
        asked_kw = sum(np.abs(power_kw) for power_kw in terminals_kw(steps, site).values())
        yield "network", network_rate(steps, site.name, site.feeder, asked_kw, lost_price)
    if system.exchange and system.exchange.line and system.exchange.hub == site.name:
        exports_kw = steps.filter(regex=r"\.export\.flow$").drop(columns=f"{site.name}.export.flow")
        asked_kw = exports_kw.abs().sum(axis=1)
        yield "network", network_rate(steps, "exchange", system.exchange, asked_kw, lost_price)


def recomputed_accounts(episode):
    """A row for each microgrid and a column for each item, without payments between them."""
    system, steps = episode.system, episode.steps
    accounts = pd.DataFrame(0.0, [site.name for site in system.microgrid], list(episode.ledger))
    for site in system.microgrid:
        for item, rate in site_rates(system, site, steps):
            accounts.loc[site.name, item] += np.broadcast_to(rate, len(steps)).sum() * HOURS
    return accounts
