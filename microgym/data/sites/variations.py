"""Less ordinary forms of generated sites, so that a generalist meets more than the families hold.

They are for training alone, and no name stands for them, so their numbers may change.
"""

from microgym.data.sites.parts import Keys, Site

_MARKET_PRICE = 0.09  # the mean of generated market prices, per kWh


def vary(site: Site) -> None:
    """Give a finished site some of: odd batteries, loads that give way, slow units, a market."""
    grid, microgrids = site.keys.get("grid"), site.keys["microgrid"]
    has_no_unit = not grid and site.has("no gensets", 0.4)
    for microgrid in microgrids:
        load, name = microgrid["load"][0], microgrid["name"]
        mean_kw = site.keys["series"][load["series"]]["synthetic"]["mean"]
        for battery in microgrid.get("battery", ()) if site.has("odd batteries", 0.6) else ():
            battery["capacity_kwh"] *= site.scale(f"{battery['name']} longer", 0.4, 4)
            battery["charge_efficiency"] *= site.between(f"{battery['name']} lossier", 0.6, 1)
            battery["discharge_efficiency"] *= site.between(f"{battery['name']} leakier", 0.75, 1)
        if has_no_unit or site.has("curtailment", 0.3):
            load["max_curtail_share"] = 1.0 if has_no_unit else site.between("share", 0.1, 0.5)
            load["curtail_cost"] = site.price * site.between(f"{name} curtailing", 0.1, 1.5)
            load["curtail_cost_quadratic"] = site.price * site.scale(name, 0.3, 3) / mean_kw
        if has_no_unit:
            microgrid["generator"] = []
        elif grid and "charger" not in microgrid and site.has("slow units", 0.7):
            on_feeder = {"bus": 1} if "feeder" in microgrid else {}
            microgrid.setdefault("generator", []).append(
                _slow_unit(site, name, mean_kw) | on_feeder
            )
    if grid and "peak_cost" not in grid and site.has("market", 0.4):
        market = {"market_seed": 10**6 + site.pick("market seed", range(10**6))}
        site.keys["series"]["market"] = market | {"factor": site.price / _MARKET_PRICE}
        grid |= {"buy": "market", "sell": "market", "export_kw": grid["import_kw"]}
        grid.pop("import_fee", None)


def _slow_unit(site: Site, name: str, mean_kw: float) -> Keys:
    """Its fuel costs about as much as imports, so that its every hour is a decision."""
    max_kw, price = mean_kw * site.between(f"{name} unit", 0.4, 1.6), site.price
    ramp_kw_per_min = max_kw / site.scale(f"{name} minutes to ramp", 5, 120)
    return {
        "name": f"{name}_turbine",
        "max_kw": max_kw,
        "min_kw": max_kw * site.between(f"{name} least", 0, 0.25),
        "fuel_cost": price * site.between(f"{name} fuel", 0.2, 1.1),
        "fuel_cost_quadratic": price * site.between(f"{name} curve", 0, 0.4) / max_kw,
        "no_load_cost": price * max_kw * site.between(f"{name} idling", 0, 0.08),
        "start_cost": price * max_kw * site.scale(f"{name} start", 0.01, 0.5),
        "ramp_up_kw_per_min": ramp_kw_per_min,
        "ramp_down_kw_per_min": ramp_kw_per_min,
        "min_up_minutes": site.pick(f"{name} shortest", (0, 60, 120)),
        "initial_kw": max_kw / 2 if site.has(f"{name} running", 0.5) else None,
    }
