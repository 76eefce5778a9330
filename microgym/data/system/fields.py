"""The kinds of value a scenario file holds, and the base of its tables."""

import os
import re
from collections.abc import Callable, Mapping
from datetime import date, datetime, time
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    SerializationInfo,
    ValidationInfo,
)

from microgym.data.arrays import Floats
from microgym.data.clock import MONTH, STEP_MINUTES, EpisodeLength, parse_timezone
from microgym.data.system.frames import Frame


class Table(BaseModel):
    """A table of a scenario file."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, validate_default=True
    )


def key(meaning: str, unit: str = "", **options: Any) -> Any:
    """Declare a key. Its meaning and unit also make the reference in the docs."""
    return Field(description=meaning, json_schema_extra={"unit": unit}, **options)


def _check_name(name: str) -> str:
    # Names become column headers: no dots to split on, no first letter that starts a formula.
    if not re.fullmatch(r"[^\W_]([\w -]*\w)?", name):
        raise ValueError("use letters, digits, '-', '_' and inner spaces; start with a letter")
    if name in ("grid", "exchange", "cost", "time"):
        raise ValueError(f"{name!r} is reserved; choose another name")
    return name


def _check_bus(bus: object) -> str:
    if type(bus) not in (int, str) or not re.fullmatch(r"[^\W_]([\w -]*\w)?", str(bus)):
        raise ValueError("a bus is a whole number, or a name of letters, digits, '-' and '_'")
    return str(bus)


def _hourly_check(lowest: float) -> BeforeValidator:
    def check(given: Any) -> object:
        values: Any = given if isinstance(given, list | tuple) and len(given) == 24 else [given]
        if not all(type(value) in (int, float) and lowest <= value < 1e12 for value in values):
            numbers = "number from 0 up" if lowest == 0 else "number"
            raise ValueError(f"must be a {numbers}, or a list of 24 of them, one for each hour")
        return given

    return BeforeValidator(check)


def by_hour(values: float | tuple[float, ...]) -> Floats:
    """The 24 hourly values of a key that holds one number or 24."""
    return np.full(24, values, np.float64)


def _check_timezone(name: str) -> str:
    parse_timezone(name)
    return name


def _check_dates(given: object) -> tuple[date, date]:
    try:
        first, last = map(_as_date, given if isinstance(given, list | tuple) else ())
    except (TypeError, ValueError):
        raise ValueError("must be a first and a last date, like [2024-01-01, 2024-06-30]") from None
    if last < first:
        raise ValueError(f"ends on {last}, before it starts on {first}; write the first date first")
    return first, last


def _as_date(given: Any) -> date:
    if isinstance(given, datetime):
        if given.time() != datetime.min.time():
            raise ValueError
        return given.date()
    return given if isinstance(given, date) else date.fromisoformat(given)


def _check_date(given: object) -> date:
    try:
        return _as_date(given)
    except (TypeError, ValueError):
        raise ValueError(f"must be dates like 2024-12-25, not {given!r:.40}") from None


def _check_stamp(given: Any) -> datetime:
    try:
        return datetime.fromisoformat(given.isoformat() if isinstance(given, date) else given)
    except (TypeError, ValueError):
        raise ValueError('must be a date and a time, like "2024-01-01 00:00"') from None


def _check_clock(given: object) -> str:
    found = (
        re.fullmatch(r"(\d\d?):([0-5]\d)(:00)?", str(given))
        if isinstance(given, str | time)
        else None
    )
    if not found or (minutes := 60 * int(found[1]) + int(found[2])) > 1440:
        raise ValueError('must be a time of day from "00:00" to "24:00", in quotes')
    if minutes % STEP_MINUTES:
        raise ValueError(f"must be a multiple of {STEP_MINUTES} minutes, the length of a step")
    return f"{int(found[1]):02}:{found[2]}"


def steps_after_midnight(clock: str) -> int:
    """The place in the day of a `Clock`."""
    return (60 * int(clock[:2]) + int(clock[3:])) // STEP_MINUTES


def _check_length(given: object) -> object:
    if given == MONTH or (type(given) is int and 1 <= given <= 5000):
        return given
    raise ValueError(f'must be a whole number from 1 to 5000, or "{MONTH}"; got {given!r:.60}')


def _check_varying(given: object) -> object:
    if isinstance(given, str) or (
        isinstance(given, int | float)
        and given is not True
        and given is not False
        and 0 <= given <= 1e12
    ):
        return given
    raise ValueError(f"must be a number from 0 up or the name of a series; got {given!r:.60}")


def _check_price(price: object) -> object:
    if isinstance(price, str) or (type(price) in (int, float) and abs(price) < 1e12):  # type: ignore[arg-type]
        return price
    raise ValueError("must be a number or the name of a series")


def _check_file(file: object) -> str | Frame:
    if isinstance(file, pd.DataFrame | pd.Series):
        return Frame(file)
    if isinstance(file, Frame):
        return file
    if isinstance(file, str | os.PathLike):
        return str(file)
    raise ValueError("must be a path in quotes, or from Python a DataFrame")


def _dumped_file(file: str | Frame, info: SerializationInfo) -> Any:
    return str(file) if info.mode_is_json() else file


def _check_where(where: object) -> object:
    def checked(value: object) -> object:
        if isinstance(value, list | tuple) and value:
            return tuple(map(checked, value))
        if isinstance(value, str | int | float | np.generic):
            return value.item() if isinstance(value, np.generic) else value
        raise ValueError('must give a value for each header, like { node = "A", type = "LMP" }')

    if not isinstance(where, Mapping):
        return checked(None)
    return {str(title): checked(value) for title, value in where.items()}


def _compare(other: str, holds: Callable[[float, float], bool], words: str) -> AfterValidator:
    def check(value: float | None, info: ValidationInfo) -> float | None:
        limit = info.data.get(other)
        if value is not None and limit is not None and not holds(value, limit):
            raise ValueError(f"{value:g} must be {words} {other}, which is {limit:g}")
        return value

    return AfterValidator(check)


def at_most(other: str) -> AfterValidator:
    """A limit set by a key declared earlier in the same table."""
    return _compare(other, lambda value, limit: value <= limit, "at most")


def above(other: str) -> AfterValidator:
    """A limit set by a key declared earlier in the same table."""
    return _compare(other, lambda value, limit: value > limit, "above")


Number = Annotated[float, Field(strict=True, ge=-1e12, le=1e12)]
Positive = Annotated[float, Field(strict=True, gt=0, le=1e12)]
NonNegative = Annotated[float, Field(strict=True, ge=0, le=1e12)]
Share = Annotated[float, Field(strict=True, ge=0, le=1)]
Efficiency = Annotated[float, Field(strict=True, gt=0, le=1)]
PowerFactor = Efficiency
PerUnit = Annotated[float, Field(strict=True, ge=0.7, le=1.3)]
Bus = Annotated[str, BeforeValidator(_check_bus)]
HourlyPrice = Annotated[float | tuple[float, ...], _hourly_check(-1e12)]
HourlyCost = Annotated[float | tuple[float, ...], _hourly_check(0.0)]
Count = Annotated[int, Field(strict=True, ge=1, le=5000)]
Length = Annotated[EpisodeLength, BeforeValidator(_check_length)]
Flag = Annotated[bool, Field(strict=True)]
Name = Annotated[str, AfterValidator(_check_name)]
Timezone = Annotated[str, AfterValidator(_check_timezone)]
DateRange = Annotated[tuple[date, date], BeforeValidator(_check_dates)]
Day = Annotated[date, BeforeValidator(_check_date)]
Stamp = Annotated[datetime, BeforeValidator(_check_stamp)]
Clock = Annotated[str, BeforeValidator(_check_clock)]
Price = Annotated[str | float, BeforeValidator(_check_price)]
Varying = Annotated[str | float, BeforeValidator(_check_varying)]
File = Annotated[str | Frame, PlainValidator(_check_file), PlainSerializer(_dumped_file)]
_Cell = str | bool | int | float
Where = Annotated[dict[str, _Cell | tuple[_Cell, ...]], BeforeValidator(_check_where)]


def _check_encoding(name: str) -> str:
    try:
        b"text".decode(name, "replace")
    except (LookupError, ValueError):
        raise ValueError(f'{name!r} is unknown; give one like "utf-8" or "cp1250"') from None
    return name


Encoding = Annotated[str, AfterValidator(_check_encoding)]
