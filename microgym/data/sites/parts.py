"""The parts of a generated site, each drawn from its range and sized for what is there already.

Every draw has a name, and depends on no other. Numbers keep three digits, as on a data sheet, so
that no machine's rounding shows. docs/sites.md gives the ranges' sources.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

from microgym.compiled.noise import drawn
from microgym.data.arrays import Floats
from microgym.data.clock import STEPS_PER_DAY
from microgym.data.series.synthetic import synthetic_year
from microgym.data.system.synthetic import Synthetic

Keys = dict[str, Any]
_Option = TypeVar("_Option")
_TARIFFS = ("flat", "time-of-use", "spot")


def rounded(value: float) -> float:
    """To three digits."""
    return float(f"{value:.3g}")


class Demand(NamedTuple):
    """What an engineer knows of a load."""

    mean_kw: float
    peak_kw: float

    @property
    def day_kwh(self) -> float:
        """Its mean energy in a day."""
        return 24 * self.mean_kw


class Site:
    """A scenario's keys in the making. Devices go to the microgrid that was added last."""

    price: float  # the usual cost of a kWh. A tariff or a genset sets it, before any battery

    def __init__(self, family: str, seed: int) -> None:
        self._stream, self._is_detailed = ("site", family, seed), seed // 4 % 2 == 1
        self.keys: Keys = {"format": 1, "name": f"{family}/{seed}", "currency": "EUR"}
        self.keys |= {"unserved_cost": self.scale("lost load", 2, 15), "series": {}}
        self.keys["microgrid"] = []

    def between(self, name: str, low: float, high: float) -> float:
        """Uniform over a range."""
        return rounded(low + (high - low) * drawn(*self._stream, name))

    def scale(self, name: str, low: float, high: float) -> float:
        """Uniform in the logarithm."""
        return rounded(low * (high / low) ** drawn(*self._stream, name))

    def pick(self, name: str, options: Sequence[_Option]) -> _Option:
        """One of them, each as likely."""
        return options[int(len(options) * drawn(*self._stream, name))]

    def has(self, name: str, chance: float) -> bool:
        """True with this chance."""
        return drawn(*self._stream, name) < chance

    def detail(self, name: str, chance: float, **keys: Any) -> Keys:
        """These keys with this chance, on every other four seeds. The rest stay plain."""
        return keys if self._is_detailed and self.has(name, chance) else {}

    def microgrid(self, name: str) -> Keys:
        """Start one."""
        microgrid = {"name": name}
        self.keys["microgrid"].append(microgrid)
        return microgrid

    def _add(self, kind: str, name: str, **keys: Any) -> Keys:
        device = {"name": name} | {
            k: rounded(v) if isinstance(v, float) else v for k, v in keys.items()
        }
        self.keys["microgrid"][-1].setdefault(kind, []).append(device)
        return device

    def _series(self, name: str, kind: str, forecast: Keys, **keys: Any) -> Floats:
        made_up = {"kind": kind, "seed": self.pick(f"{name} seed", range(10**6)), **keys}
        self.keys["series"][name] = {"synthetic": made_up, **forecast}
        return synthetic_year(Synthetic(**made_up))

    def load(self, name: str, kind: str, mean_kw: float, count: int = 1, **keys: Any) -> Demand:
        """A lone home is forecast from its past. Larger loads may have a generated forecast."""
        is_lone = kind == "homes" and count == 1
        method = self.pick("load forecast", ["history", "history", "generated"][: 3 - is_lone])
        forecast = {"forecast": method}
        load_kw = self._series(name, kind, forecast, mean=rounded(mean_kw), count=count)
        self._add("load", name, series=name, **keys)
        return Demand(mean_kw, rounded(load_kw.max()))

    def plant(self, name: str, kind: str, mean_kw: float, **keys: Any) -> float:
        """PV or wind with this mean output. A site's plants share its weather. Returns its kW."""
        if kind == "sun":
            method = self.pick("sun forecast", ("generated", "generated", "history", "persistence"))
            latitude = self.between("latitude", -40, 55)
            shares = self._series(kind, kind, {"forecast": method}, latitude=latitude)
        else:
            shares = self._series(kind, kind, {"forecast": "generated"})
        rated_kw = rounded(mean_kw / float(shares.mean()))
        self._add("renewable", name, series=kind, rated_kw=rated_kw, **keys)
        return rated_kw

    def battery(self, name: str, power_kw: float, hours: float, **keys: Any) -> None:
        """Lithium-ion. What it lacks at the end costs a refill at the usual price."""
        efficiency = math.sqrt(self.between(f"{name} round trip", 0.83, 0.94))
        wear_cost = self.between(f"{name} wear", 0.005, 0.025)
        self._add(
            "battery",
            name,
            capacity_kwh=power_kw * hours,
            power_kw=power_kw,
            min_soc=self.pick(f"{name} floor", (0.05, 0.1, 0.2)),
            charge_efficiency=efficiency,
            discharge_efficiency=efficiency,
            wear_cost=wear_cost,
            deficit_cost=self.price / efficiency + wear_cost,
            surplus_value=self.price * self.between("surplus value", 0.3, 0.6),
            **self.detail("leaks", 0.7, self_discharge=self.scale("leak", 0.001, 0.01)),
            **keys,
        )

    def heat(self, mean_kw: float, count: int) -> float:
        """Perhaps a heat pump, which covers the worst day with room to spare. Returns its kW."""
        if not self.detail("heat", 0.6, heat=True):
            return 0.0
        weather = {"latitude": self.between("latitude", -40, 55)}
        weather["seed"] = self.pick("weather", range(10**6))
        forecast = {"forecast": self.pick("heat forecast", ("history", "generated"))}
        mean_kw = rounded(mean_kw * self.between("heat share", 0.8, 2.0))
        demand_kw = self._series("heat", "heating", forecast, mean=mean_kw, count=count, **weather)
        cop = self._series("cop", "cop", forecast, **weather)
        day_kw = float((demand_kw / cop).reshape(-1, STEPS_PER_DAY).mean(axis=1).max())
        pump_kw, price = day_kw * self.between("pump", 1.5, 2.5), self.price / float(cop.mean())
        self._add(
            "heat",
            "tank",
            demand="heat",
            cop="cop",
            pump_kw=pump_kw,
            capacity_kwh=mean_kw * self.between("tank hours", 4, 12),
            self_discharge=self.between("standing loss", 0.05, 0.3),
            unmet_cost=self.between("cold", 1, 3),
            deficit_cost=1.2 * price,
            surplus_value=price * self.between("surplus value", 0.3, 0.6),
        )
        return pump_kw

    def genset(self, name: str, max_kw: float) -> float:
        """A diesel unit. Returns its cost per kWh at full load."""
        per_litre = self.between("diesel price", 0.9, 1.8)
        fuel_cost = per_litre * self.between(f"{name} slope", 0.24, 0.26)
        no_load_cost = per_litre * self.between(f"{name} intercept", 0.02, 0.08)
        self._add(
            "generator",
            name,
            max_kw=max_kw,
            min_kw=max_kw * self.between(f"{name} minimum", 0.2, 0.4),
            fuel_cost=fuel_cost,
            no_load_cost=max_kw * no_load_cost,
            start_cost=max_kw * self.between("start cost", 0.01, 0.08),
            min_up_minutes=self.pick(f"{name} run", (60, 60, 120)),
            **self.detail("starts", 0.7, start_minutes=self.pick("start time", (0, 5, 5, 10))),
        )
        return fuel_cost + no_load_cost

    def chargers(self, name: str, count: int, power_kw: float, sessions: Keys) -> None:
        """A kWh that a car misses costs about what a fast charger asks."""
        self.keys.setdefault("sessions", {})[name] = sessions
        keys = {"power_kw": power_kw, "shortfall_cost": self.between("shortfall", 1, 1.9)}
        keys |= self.detail("least current", 0.5, min_kw=4.14 if power_kw > 8 else 1.38)  # 6 A
        for number in range(1, 1 + count):
            self._add("charger", f"{name}{number}", sessions=name, **keys)

    def residents(self) -> Keys:
        """The sessions of private cars."""
        return {"seed": self.pick("residents", range(10**6))}

    def shift(self, name: str, hours: tuple[int, int], energy_kwh: float) -> Keys:
        """A session every day, within an hour or so of these."""
        halves = (2 * hour + self.pick(f"{name} {hour}", range(-2, 3)) for hour in hours)
        arrival, departure = (f"{half // 2:02}:{half % 2 * 30:02}" for half in halves)
        return {"arrival": arrival, "departure": departure, "energy_kwh": rounded(energy_kwh)}

    def tariff(self, prices: tuple[float, float], kinds: Sequence[str] = _TARIFFS) -> str:
        """Connect the first microgrid, at a usual price from this range. Returns the kind."""
        price = self.price = self.between("price", *prices)
        grid = self.keys["grid"] = {"at": self.keys["microgrid"][0]["name"], "buy": price}
        grid["sell"] = rounded(price * self.between("feed-in", 0.1, 0.45))
        if (kind := self.pick("tariff", kinds)) == "spot":
            mean = rounded(price * self.between("wholesale share", 0.35, 0.7))
            is_known = self.has("day-ahead", 0.7)
            forecast = {"known": is_known} | self.detail("auction", is_known, published="13:00")
            self._series("price", "price", forecast, mean=mean)
            grid |= {"buy": "price", "sell": "price", "import_fee": rounded(price - mean)}
        elif kind == "time-of-use":
            start, days = self.pick("peak start", (14, 16, 17)), self.has("weekday peak", 0.5)
            peak: Keys = {"from": f"{start}:00", "to": f"{start + 5}:00"}
            peak |= {"value": rounded(price * self.between("peak price", 1.3, 2.0))}
            peak |= self.detail("season", 0.4, dates=["05-16", "10-15"])
            night = {"from": "23:00", "to": "07:00"}
            periods = [
                peak | ({"days": "weekdays"} if days else {}),
                night | {"value": rounded(price * self.between("night price", 0.5, 0.8))},
                {"value": price},
            ]
            own = {"periods": periods} | self.detail("tax", 0.3, factor=1.2)
            self.keys["series"]["price"], grid["buy"] = own, "price"
        return kind

    def limits(self, import_kw: float, export_kw: float) -> None:
        """Those of the connection."""
        self.keys["grid"] |= {"import_kw": rounded(import_kw), "export_kw": rounded(export_kw)}

    def demand_charge(self) -> None:
        """Episodes are then weeks, since a day's peak says little of a month's."""
        self.keys["grid"] |= {"peak_cost": self.between("demand charge", 5, 25)}
        self.keys["grid"] |= {"peak_minutes": self.pick("block", (15, 15, 30, 60))}
        if self.detail("window", 0.5, peak_cost="demand charge"):
            window = {"days": "weekdays", "from": "11:00", "to": "21:00"}
            periods = [window | {"value": self.keys["grid"]["peak_cost"]}, {"value": 0}]
            self.keys["series"]["demand charge"] = {"periods": periods}
            self.keys["grid"]["peak_cost"] = "demand charge"
        self.keys |= {"episode_days": 7, "unserved_cost": self.scale("lost load", 10, 30)}
