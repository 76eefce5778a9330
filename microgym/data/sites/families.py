"""How a site of each family is put together. Released sites rest on every number here."""

import math
from collections.abc import Callable

import numpy as np

from microgym.data.sites.parts import Demand, Keys, Site, rounded
from microgym.data.sites.variations import vary

_HOUSEHOLD_PRICES, _BUSINESS_PRICES = (0.10, 0.39), (0.09, 0.28)  # per kWh
_VARYING = ("time-of-use", "spot")
_BAND_PU = 0.05


def _home(site: Site) -> None:
    site.microgrid("home")
    demand = site.load("house", "homes", site.between("size", 0.5, 1.7))
    tariff = site.tariff(_HOUSEHOLD_PRICES)
    pv_kw = site.plant("roof", "sun", demand.mean_kw * site.between("PV share", 0.6, 1.5))
    hours = site.between("hours", 2, 4)
    site.battery("battery", demand.day_kwh * site.between("storage", 0.25, 0.7) / hours, hours)
    # On a flat tariff with no car, nothing beats self-consumption.
    car_kw = site.pick("charger", (3.7, 7.4, 11.0)) * (tariff == "flat" or site.has("car", 0.35))
    if car_kw:
        site.chargers("car", 1, car_kw, site.residents())
    pump_kw = site.heat(demand.mean_kw, 1)
    site.limits(
        1.2 * demand.peak_kw + car_kw + pump_kw, pv_kw * site.pick("export", (0, 0.3, 0.6, 1))
    )


def _commercial(site: Site) -> None:
    site.microgrid("campus")
    demand = site.load("building", "workplace", site.scale("size", 25, 400))
    site.tariff(_BUSINESS_PRICES)
    site.demand_charge()
    if site.has("PV", 0.5):
        site.plant("roof", "sun", demand.mean_kw * site.between("PV share", 0.1, 0.35))
    power_kw = demand.peak_kw * site.between("storage", 0.12, 0.3)
    site.battery("battery", power_kw, site.between("hours", 1.5, 4))
    if site.has("genset", 0.25):
        site.genset("genset", demand.peak_kw * site.between("genset size", 0.15, 0.35))
    if n_cars := site.pick("chargers", range(2, 7)) * site.has("cars", 0.3):
        site.chargers(
            "car", n_cars, 11.0, site.shift("staff", (8, 17), site.between("need", 8, 25))
        )
    import_kw = 1.3 * demand.peak_kw + 11 * n_cars + site.heat(0.5 * demand.mean_kw, 30)
    site.limits(import_kw, demand.peak_kw * site.pick("export", (0, 0.5)))


def _village(site: Site) -> None:
    site.microgrid("village")
    mean_kw = site.scale("size", 10, 200)
    demand = site.load("homes", "village", mean_kw, math.ceil(mean_kw))
    shares = site.pick("gensets", ((1.0,), (0.62, 0.38), (0.62, 0.38), (0.45, 0.33, 0.22)))
    total_kw = demand.peak_kw * site.between("margin", 1.0, 1.25)
    costs = [site.genset(f"genset{at}", total_kw * share) for at, share in enumerate(shares, 1)]
    site.price = sum(costs) / len(costs)
    kinds = site.pick("plants", (["sun"], ["sun"], ["wind"], ["sun", "wind"]))
    for kind in kinds:
        site.plant(kind, kind, mean_kw * site.between("renewable share", 0.3, 0.9) / len(kinds))
    hours = site.between("hours", 2, 4)
    site.battery("battery", demand.day_kwh * site.between("storage", 0.1, 0.5) / hours, hours)


def _weak_grid(site: Site) -> None:
    site.microgrid("site")
    kind = site.pick("load", ("workplace", "village"))
    demand = site.load("demand", kind, site.scale("size", 10, 150), 20 if kind == "village" else 1)
    site.tariff(_BUSINESS_PRICES, ("flat", "time-of-use"))
    import_kw = max(demand.peak_kw * site.between("connection", 0.55, 0.85), 1.4 * demand.mean_kw)
    site.limits(import_kw, 0.0)
    hours = site.between("outage hours", 2.1, 6.6)
    site.keys["grid"]["repair_minutes"] = rounded(60 * hours)
    site.keys["grid"]["outage_rate"] = rounded(site.between("outages", 3.7, 10.7) * hours / 730)
    if site.has("PV", 0.7):
        site.plant("roof", "sun", demand.mean_kw * site.between("PV share", 0.2, 0.7))
    if has_genset := site.has("genset", 0.6):
        site.genset("backup", demand.peak_kw * site.between("genset size", 0.5, 0.9))
    power_kw = demand.peak_kw * site.between("storage", *((0.3, 0.6) if has_genset else (0.6, 0.9)))
    site.battery("battery", power_kw, site.between("hours", 2, 4))


def _depot(site: Site) -> None:
    site.microgrid("depot")
    n_cars, power_kw = site.pick("chargers", range(8, 25)), site.pick("rating", (7.4, 11.0, 22.0))
    if site.has("fleet", 0.5):
        need_kwh, n_late = power_kw * site.between("charging hours", 2, 4), n_cars // 2
        site.chargers("early", n_cars - n_late, power_kw, site.shift("early", (16, 6), need_kwh))
        site.chargers("late", n_late, power_kw, site.shift("late", (20, 8), need_kwh))
        cars_kw = n_cars * need_kwh / 12
    else:
        site.chargers("car", n_cars, power_kw, site.residents())
        cars_kw = 0.9 * n_cars
    demand = site.load("building", "workplace", cars_kw * site.between("building", 0.2, 0.6))
    site.tariff(_BUSINESS_PRICES, _VARYING)
    site.limits(demand.peak_kw + cars_kw * site.between("connection", 1.0, 1.8), demand.peak_kw)
    if has_charge := site.has("peak charge", 0.4):
        site.demand_charge()
    if site.has("PV", 0.4):
        site.plant("roof", "sun", demand.mean_kw * site.between("PV share", 0.3, 1.0))
    if site.has("battery", 0.4) or not has_charge:  # else cheapest-first charging is all there is
        site.battery("battery", cars_kw * site.between("storage", 0.3, 0.7), 2.0)


def _feeder(site: Site) -> None:
    microgrid, is_low_voltage = site.microgrid("feeder"), site.has("low voltage", 0.5)
    n_lines = site.pick("lines", range(5, 21))
    # Bus 0 is the root. A line mostly goes on from the last bus, and else branches.
    on_path, lines = np.zeros((1 + n_lines, n_lines)), []
    for bus in range(1, 1 + n_lines):
        parent = (
            site.pick(f"parent {bus}", range(bus)) if site.has(f"branch {bus}", 0.25) else bus - 1
        )
        on_path[bus] = on_path[parent] + np.eye(n_lines)[bus - 1]
        lines.append([parent, bus])
    lengths = np.array([site.between(f"length {bus}", 0.5, 1.5) for _, bus in lines])
    shared = on_path * lengths @ on_path.T  # the length that two buses' paths have in common
    far = [int(bus) for bus in np.argsort(-shared.diagonal().round(6), kind="stable")]
    x_over_r = site.between("X/R", *((0.13, 0.4) if is_low_voltage else (0.4, 1.8)))

    n_homes = site.pick("homes", range(20, 80) if is_low_voltage else range(400, 2000))
    spread = [{"bus": bus, "kw": 1.0, "power_factor": 0.95} for _, bus in lines]
    demand = site.load("homes", "homes", n_homes * 0.7, n_homes, spread=spread)
    site.tariff(_BUSINESS_PRICES)
    has_much_pv = site.has("much PV", 0.6)
    pv_share = site.between("PV share", *((1.0, 2.0) if has_much_pv else (0.1, 0.3)))
    buses = far[: 2 * site.pick("plants", (1, 2, 3)) : 2]
    mean_kw = demand.mean_kw * pv_share / len(buses)
    pv_kw = [site.plant(f"pv{bus}", "sun", mean_kw, bus=bus) for bus in buses]
    for bus in far[: site.pick("batteries", (1, 2))]:
        power_kw = demand.peak_kw * site.between("storage", 0.1, 0.2)
        site.battery(f"battery{bus}", power_kw, site.between("hours", 2, 4), bus=bus)
    site.limits(2 * demand.peak_kw, 2 * demand.peak_kw + sum(pv_kw))

    # The lines are as long as takes the voltage out of its band, by the linearised power flow.
    drop = shared[:, 1:].mean(axis=1) * (1 + x_over_r * math.tan(math.acos(0.95)))
    if has_much_pv:
        worst = (0.8 * shared[:, buses] @ pv_kw - demand.mean_kw * drop).max()
        worst /= site.between("excess", 1.2, 1.8)
    else:
        worst = 1.6 * demand.mean_kw * drop.max() / site.between("excess", 1.0, 1.2)
    voltage_v = 400 if is_low_voltage else site.pick("voltage", (11_000, 20_000))
    ohm = _BAND_PU * voltage_v**2 / (1000 * worst)  # for each unit of length
    volts_per_kw = 1000 * ohm * shared.max() / voltage_v
    per_kwh = site.keys["unserved_cost"] * site.between("voltage price", 0.15, 0.4)
    microgrid["feeder"] = {
        "root": 0,
        "voltage_v": voltage_v,
        "min_voltage_pu": 1 - _BAND_PU,
        "max_voltage_pu": 1 + _BAND_PU,
        "voltage_cost": rounded(per_kwh / volts_per_kw),
        "line": [
            {"between": ends, "r_ohm": rounded(r_ohm), "x_ohm": rounded(r_ohm * x_over_r)}
            for ends, r_ohm in zip(lines, ohm * lengths, strict=True)
        ],
    }


def _member(site: Site, name: str, needs_battery: bool) -> tuple[Demand, float]:
    """The devices of one microgrid of a network. Returns its load, and its own firm power."""
    kind, mean_kw = site.pick(f"{name} kind", ("homes", "workplace")), site.scale(name, 15, 80)
    demand = site.load(f"{name}_load", kind, mean_kw, math.ceil(mean_kw) if kind == "homes" else 1)
    firm_kw = 0.0
    if site.has(f"{name} PV", 0.7):
        site.plant(f"{name}_pv", "sun", mean_kw * site.between(f"{name} PV share", 0.3, 1.3))
    if needs_battery or site.has(f"{name} battery", 0.6):
        power_kw = demand.peak_kw * site.between(f"{name} storage", 0.25, 0.5)
        site.battery(f"{name}_battery", power_kw, site.between(f"{name} hours", 2, 4))
        firm_kw += power_kw / 2
    if site.has(f"{name} genset", 0.15):
        site.genset(f"{name}_genset", 0.4 * demand.peak_kw)
        firm_kw += 0.4 * demand.peak_kw
    return demand, firm_kw


def _network(site: Site) -> None:
    names = [f"mg{number}" for number in range(1, 1 + site.pick("count", range(2, 9)))]
    has_exchange, needs_kw, peak_kw = site.has("exchange", 0.35), list[float](), 0.0
    for name in names:
        site.microgrid(name)
        if not needs_kw:
            site.tariff(_BUSINESS_PRICES, _VARYING)
        # Trade through an exchange is scheduled, so each member must take its own errors.
        demand, firm_kw = _member(site, name, has_exchange or not needs_kw)
        needs_kw.append(max(0.9 * demand.peak_kw - firm_kw, demand.mean_kw))
        peak_kw += demand.peak_kw
    site.limits(peak_kw, peak_kw * site.pick("export", (0.2, 0.5, 1)))
    if site.has("deviation fee", 0.3):
        site.keys["grid"]["deviation_factor"] = site.between("deviation", 0.1, 0.5)
    if has_exchange:
        site.keys["exchange"] = {"hub": names[0]}
        for microgrid, need_kw in zip(site.keys["microgrid"][1:], needs_kw[1:], strict=True):
            microgrid["exchange_kw"] = rounded(need_kw)
        return
    site.keys["link"] = []
    for place in range(len(names) - 1, 0, -1):
        parent = site.pick(f"parent {place}", range(place))
        link = {"between": [names[parent], names[place]], "limit_kw": rounded(needs_kw[place])}
        site.keys["link"].insert(0, link)
        needs_kw[parent] += needs_kw[place]


# Each one's builder, its description, and its balancing rules, as often as each is drawn.
_FAMILIES: dict[str, tuple[Callable[[Site], None], str, tuple[str, ...]]] = {
    "home": (_home, "A home with PV and a battery", ("battery-first", "battery-first", "order")),
    "commercial": (_commercial, "A workplace with a demand charge", ("battery-first", "order")),
    "village": (_village, "A village with gensets and no grid", ("order", "order", "droop")),
    "weak-grid": (
        _weak_grid,
        "A tight connection with outages",
        ("order", "order", "battery-first"),
    ),
    "depot": (_depot, "Many chargers behind a limit", ("battery-first", "order")),
    "feeder": (_feeder, "A radial feeder on which voltage binds", ("order",)),
    "network": (_network, "Microgrids that trade", ("order", "battery-first", "droop")),
}


def site_keys(family: str, seed: int, is_varied: bool = False) -> Keys:
    """The keys of a generated site's scenario file, or of a less ordinary form of it."""
    site, (build, description, rules) = Site(family, seed), _FAMILIES[family]
    site.keys |= {"description": description, "balancing": site.pick("balancing", rules)}
    build(site)
    if is_varied:
        vary(site)
    return site.keys
