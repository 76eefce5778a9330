"""Units of a file's values, and their conversion to kW, or to currency or kg per kWh."""

import re
import unicodedata
from dataclasses import dataclass, replace

from microgym.data.errors import InputError

EXAMPLES = "such as 'kW', 'MW', 'kWh' (energy per interval), 'kWh cumulative', 'pu' or 'EUR/MWh'"

_KILO_PER = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
_HUNDREDTHS = {"c", "ct", "cts", "cent", "cents", "p", "pence", "¢", "öre", "øre", "ore", "rp"}
_HUNDREDTHS |= {"rappen", "snt", "c€", "€ct", "ct€", "eurocent", "eurocents", "centimes"}
_CURRENCY_OF = {"€": "EUR", "euro": "EUR", "euros": "EUR", "£": "GBP", "us$": "USD", "a$": "AUD"}
_CURRENCY_OF |= {"zł": "PLN", "kč": "CZK", "₹": "INR", "元": "CNY", "円": "JPY", "r$": "BRL"}
_SHARED_SIGNS = {"$", "¥", "kr", "₩", "rs", "fr", "c$", "au$", "nz$", "dollar", "dollars"}
_CODES = re.compile(
    "AED|AUD|BGN|BRL|CAD|CHF|CLP|CNY|CZK|DKK|EUR|GBP|HKD|HUF|IDR|ILS|INR|ISK|JPY|KES|KRW|MXN|MYR|"
    "NGN|NOK|NZD|PHP|PKR|PLN|RMB|RON|RUB|SEK|SGD|THB|TRY|TWD|UAH|USD|VND|ZAR"
)
_UNIT = re.compile(
    r"(?:(?![kmg]?wh?/)(?P<money>[^\s/\d]+)/)?"
    r"(?P<prefix>[kmg]?)w(?:atts?)?[ ·-]?(?P<hour>(?:h(?:rs?|s|ours?)?)?)"
    r"(?:/(?P<per>h|m\^?2|kwp?|interval|hh|\d+ ?(?:min|minutes|h)))?",
    re.IGNORECASE,
)
_CARBON = re.compile(r"(g|kg|t|lbs?)[ _]?(?:co2[ _-]?(?:eq?)?)?/([kmg])wh", re.IGNORECASE)
_KG_PER = {"g": 1e-3, "kg": 1.0, "t": 1e3, "lb": 0.45359237, "lbs": 0.45359237}
_CUMULATIVE = re.compile(r",?\s*\b(cumulative|counter|register|meter|reading)\b", re.IGNORECASE)
_IS_POWER = re.compile(r"power|load|demand|output|gen|solar|pv|wind|leistung|^p\b| in w$")


@dataclass(frozen=True)
class Unit:
    """A unit of power, energy, price, carbon intensity or temperature, or none."""

    text: str
    kind: str  # "power", "energy", "price", "carbon", "temperature" or "cop"
    factor: float  # to kW, to kWh, or to currency or kg per kWh
    currency: str | None = None  # None where the unit does not tell
    is_per_unit: bool = False  # of a rating; sunlight is so of 1 kW/m²
    is_cumulative: bool | None = None  # None where the unit does not tell

    @property
    def is_per_kwh(self) -> bool:
        """Whether it is a price or a carbon intensity, and so no power."""
        return self.kind in ("price", "carbon")


CELSIUS, NO_UNIT = Unit("°C", "temperature", 1.0), Unit("no unit", "cop", 1.0)


def is_money(text: str) -> bool:
    """Whether a word is a currency, its sign, or its hundredth part."""
    word = text.lower().rstrip(".")
    is_sign = word in _HUNDREDTHS or word in _CURRENCY_OF or word in _SHARED_SIGNS
    return is_sign or bool(_CODES.fullmatch(text.upper()))


def stated_unit(text: str) -> Unit:
    """The unit that a user gave, or an error."""
    bare, n_words = _CUMULATIVE.subn("", re.sub(r"\s\(.*\)$", "", text))
    unit = CELSIUS if bare == CELSIUS.text else parse_unit(bare)
    if unit is None or (n_words and unit.kind != "energy"):
        raise InputError(f"unit: cannot read {text!r}; write one {EXAMPLES}")
    return replace(unit, is_cumulative=True) if n_words else unit


def unit_in(title: str) -> Unit | None:
    """The unit in a header: "Load [MW]", "Load (MW)", "load_mw", "Price in EUR per MWh"."""
    title = _slashed(title)
    if re.search(r"(?i)[x×*]\s?10|['(]000|10\^|thousand|million|\b(tsd|mio)\b", title):
        return None
    in_brackets = re.findall(r"[\[({]([^\])}]+)[\])}]", title)
    for texts in ([text.removeprefix("in ") for text in in_brackets], _words(title)):
        if units := list(filter(None, map(parse_unit, texts))):
            return units[0] if len({(unit.kind, unit.factor) for unit in units}) == 1 else None
    return None


def _words(title: str) -> list[str]:
    """Those that may be its unit, which a rating like "10 kW" is not."""
    title = re.sub(r"(?<![\w/])\d[\d.,]*[ _]?[kmg]?w\w*", " ", title, flags=re.IGNORECASE)
    words: list[str] = []
    for word in re.findall(r"[^\s_,:;()\[\]{}]+", title):
        if words and len(words[-1]) > 1 and is_money(words[-1]) and word.lower().endswith("wh"):
            words[-1] += f"/{word}"  # price_eur_mwh
        elif word.lower() != "w" or _IS_POWER.search(title.lower().replace("_", " ")):
            name, _, rest = word.partition("/")
            is_named = len(name) > 3 and not parse_unit(word) and not rest.lower().endswith("wh")
            words.append(rest if rest and is_named else word)  # Load/kW
    return words


def _slashed(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).strip()
    text = re.sub(r"(?i)(?<![^\W_])([kmg])[\s_]+(?=wh?(?![^\W_]))", r"\1", text)  # "k W" is not W
    return re.sub(r"\s*/\s*|[\s_](?:per|pro)[\s_]", "/", text, flags=re.IGNORECASE)


def parse_unit(text: str) -> Unit | None:
    """The unit that a text is, or None."""
    text = _slashed(text)
    if re.fullmatch(r"p\.?u\.?|per[- ]unit", text, re.IGNORECASE):
        return Unit(text, "power", 1.0, is_per_unit=True)
    if re.fullmatch("[kMG]?J", text):
        return Unit(text, "energy", _KILO_PER[text[:-1].lower()] / 3600)
    if carbon := _CARBON.fullmatch(text):
        return Unit(text, "carbon", _KG_PER[carbon[1].lower()] / _KILO_PER[carbon[2].lower()])
    found = _UNIT.fullmatch(text)
    if found is None or text == "mW":
        return None
    kilo, per = _KILO_PER[found["prefix"].lower()], (found["per"] or "").lower()
    if money := found["money"]:
        if per or not found["hour"] or not (is_money(money) or re.fullmatch("[A-Z]{3}", money)):
            return None  # it may be a hundredth part that we do not know
        if money.lower().rstrip(".") in _HUNDREDTHS:
            return Unit(text, "price", 0.01 / kilo)
        return Unit(text, "price", 1 / kilo, _currency_code(money))
    is_per_unit = per.startswith(("m", "k"))
    if not found["hour"] or per == "h":
        return Unit(text, "power", kilo, is_per_unit=is_per_unit)
    return Unit(text, "energy", kilo, None, is_per_unit, False if per and not is_per_unit else None)


def check_unit(unit: Unit, role: str, currency: str) -> None:
    """Raise if the unit does not suit the series' use."""
    if unit is CELSIUS:
        raise InputError(
            f"a {role} series cannot be in °C; microgym.heat_series makes a demand and a COP from "
            "temperatures"
        )
    if (unit.is_per_kwh or role in ("price", "carbon", "cop")) and unit.kind != role:
        raise InputError(
            f"a {role} series cannot be in {unit.text}; choose another column, or set unit"
        )
    if role == "limit" and unit.is_per_unit:
        raise InputError(f"a limit cannot be in {unit.text}; give it in kW")
    if unit.currency and _currency_code(currency) not in (None, unit.currency):
        raise InputError(
            f"its prices are in {unit.currency} and the scenario's currency is {currency}; change "
            f'currency, or set unit = "{currency}/{unit.text.split("/")[-1].strip()}" to take '
            "them one for one"
        )


def _currency_code(money: str) -> str | None:
    code = _CURRENCY_OF.get(money.lower(), money.upper().replace("RMB", "CNY"))
    return code if re.fullmatch("[A-Z]{3}", code) else None
