"""Units of a file's values, and their conversion to kW or currency per kWh."""

import re
from dataclasses import dataclass

from microgym.data.errors import InputError

_KILO_PER = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
_CENTS = {"c", "ct", "cent", "cents", "p", "pence", "¢"}
_CURRENCY_OF_SIGN = {"€": "EUR", "EURO": "EUR", "£": "GBP"}
_UNIT = re.compile(
    r"(?:(?P<money>[^\W\d_]+\$?|[€$£¥¢])\s*/\s*)?(?P<prefix>[kmg]?)w(?P<hour>h?)|p\.?u\.?",
    re.IGNORECASE,
)
_EXAMPLES = "such as 'kW', 'MW', 'kWh' (energy per interval), 'pu' or 'EUR/MWh'"


@dataclass(frozen=True)
class Unit:
    text: str
    kind: str  # "power", "energy", "per-unit" or "price"
    factor: float  # to kW, kWh or currency per kWh
    currency: str | None = None  # None where the unit does not tell


def find_unit(header: str, stated: str | None) -> Unit:
    """The stated unit, or else the one in the header: "Load [MW]", "Load (MW)", "load_mw"."""
    if stated is not None:
        if unit := _parse(stated):
            return unit
        raise InputError(f"unit: cannot read {stated!r}; write one {_EXAMPLES}")
    in_brackets = re.findall(r"[\[(]([^\])]+)[\])]", header)
    last_word = re.split(r"[\s_]+", re.sub(r"\s*/\s*|[\s_]per[\s_]", "/", header))[-1]
    for text in [*in_brackets, last_word]:
        if unit := _parse(text):
            return unit
    raise InputError(f"the header {header!r} names no unit; set unit, {_EXAMPLES}")


def check_unit(unit: Unit, role: str, currency: str) -> None:
    """Raise if the unit does not suit the series' use."""
    if (unit.kind == "price") != (role == "price"):
        raise InputError(
            f"a {role} series cannot be in {unit.text}; choose another column, or set unit"
        )
    if unit.currency and _currency_code(currency) not in (None, unit.currency):
        raise InputError(
            f"its prices are in {unit.currency} and the scenario's currency is {currency}; change "
            f'currency, or set unit = "{currency}/{unit.text.split("/")[-1].strip()}" to take '
            "them one for one"
        )


def _parse(text: str) -> Unit | None:
    text = text.strip()
    found = _UNIT.fullmatch(text)
    if found is None or (found["money"] and not found["hour"]):
        return None
    if found["prefix"] is None:
        return Unit(text, "per-unit", 1.0)
    kilo = _KILO_PER[found["prefix"].lower()]
    if not found["money"]:
        return Unit(text, "energy" if found["hour"] else "power", kilo)
    if found["money"].lower() in _CENTS:
        return Unit(text, "price", 0.01 / kilo)
    currency = _currency_code(found["money"])
    if currency is None and found["money"].isalpha():
        return None  # it may be a hundredth part that we do not know, like öre
    return Unit(text, "price", 1 / kilo, currency)


def _currency_code(money: str) -> str | None:
    code = _CURRENCY_OF_SIGN.get(money.upper(), money.upper())
    return code if re.fullmatch("[A-Z]{3}", code) else None
