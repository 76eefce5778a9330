"""Find which columns of a table tell the time."""

import re
import unicodedata
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from microgym.data.errors import InputError
from microgym.data.reading.tables.cells import as_cells, shape_of
from microgym.data.reading.tables.numbers import is_number
from microgym.data.reading.tables.spellings import holds_date, spelling_of
from microgym.data.reading.tables.table import Table
from microgym.data.reading.times.stamps import DAY, NONE, read_fields

_PARTS = {
    "year": r"year|yr|yyyy|jahr|annee|ano|anno|jaar|年",
    "month": r"month|mo|mon|monat|mois|mes|mese|maand|月",
    "day": r"day|dy|dd|day of month|tag|jour|dia|giorno|dag|日",
    "hour": r".*\b(hours?|hr|hh|he|h|stunde|heure|hora|ora|uur|godzina|时)\b.*|hourending",
    "minute": r"min|minutes?|minuto|minuut|分",
    "period": r".*(period|interval|quarter|slot|\bsp\b|\bptu\b|\bisp\b|時刻|コマ).*",
}
_TIME = re.compile(r"time|date|stamp|epoch|unix|zeit|datum|tijd|fecha|heure|hora|\b(ts?|dt|ora)\b")
_FRACTION = re.compile(r"-?\d+[.,]0*[1-9]\d*")
_ZONE = re.compile(r"time ?zone|zeitzone|tijdzone|fuseau|\btz\b|utc offset")
_START = re.compile(r"start|begin|debut|inicio|inizio|开始|\b(from|von|van|fra|desde|ab|od)\b")
_END = re.compile(
    r"(?<![ck]al)(?<!week)(?<!tr)(?<!s)end|until|结束|終了|\b(eind|slut|loppu|konie?c|final)"
    r"|\b(to|he|bis|tot|till?|fine?|fim|hasta)\b"
)


@dataclass
class TimeColumns:
    """The columns that tell the time, by role: "stamp", "serial", "date", "clock" or a part."""

    roles: dict[str, int] = field(default_factory=dict)
    has_ends: bool = False  # another column holds each interval's end
    is_utc: bool = False  # another column holds the local time
    zone: int | None = None  # a column that names each row's zone
    half: int | None = None  # a column of AM and PM

    def title(self, table: Table) -> str:
        """The headers of the time columns, joined."""
        return " ".join(table.header[index] for index in self.roles.values()).strip()

    def marks(self, table: Table) -> str | None:
        """Whether stamps mark the "start" or the "end" of intervals, if the header tells."""
        text = words_of(self.title(table))
        is_start, is_end = bool(_START.search(text)), bool(_END.search(text))
        return None if is_start == is_end else "start" if is_start else "end"


@lru_cache(20_000)
def words_of(title: str) -> str:
    """A title as lower-case words, without accents or punctuation."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", unicodedata.normalize("NFKC", title))
    letters = unicodedata.normalize("NFKD", spaced.casefold())
    return "".join(each for each in letters if not unicodedata.combining(each)).strip()


def find_time_columns(sample: Table, named: str | None, knows_zone: bool) -> TimeColumns | None:
    """Find the time columns from a `sample` of the first rows with values and some later ones."""
    n_columns = len(sample.header)
    indices = sorted({*range(min(n_columns, 30)), *range(max(n_columns - 10, 0), n_columns)})
    chosen = None if named is None else sample.index(named)
    indices = [at for at in indices if at not in (sample.values, chosen)]
    cells = {at: sample.cells(at).to_pylist() for at in [chosen, *indices] if at is not None}
    titles = {at: words_of(sample.header[at]) for at in cells}
    kinds = {at: _kind(cells[at], titles[at]) for at in cells}
    if chosen is not None and kinds[chosen] == "count":
        is_hour = re.fullmatch(_PARTS["hour"], titles[chosen])
        titles = {
            at: "" if re.fullmatch(_PARTS["period"], titles[at]) else titles[at] for at in cells
        }
        titles[chosen] = titles[chosen] if is_hour else "period"

    def n_distinct(*columns: int) -> int:
        return len(set(zip(*(cells[at] for at in columns), strict=True)))

    def best(kind: str) -> list[int]:
        """Without those that seldom change, like the time of the download."""
        if chosen is not None and kinds[chosen] == kind:
            return [chosen]
        found = [at for at in cells if kinds[at] == kind]
        most = max(map(n_distinct, found), default=0)
        return [at for at in found if 2 * n_distinct(at) > most]

    found = _split_columns(titles, kinds, best("date"), best("clock"))
    stamps = best("stamp") if chosen is None else []
    if chosen is not None and kinds[chosen] in ("stamp", "serial"):
        found = TimeColumns({kinds[chosen]: chosen})
    elif stamps and (found is None or n_distinct(stamps[0]) >= n_distinct(*found.roles.values())):
        found = _one_of(sample, stamps, titles, knows_zone)
    elif found is None and (serials := best("serial")):
        found = TimeColumns({"serial": _starts(serials, titles)[0]})
    if found and not re.search("utc|gmt", words_of(found.title(sample))):
        found.zone = next(
            (at for at in cells if kinds[at] == "other" and _ZONE.search(titles[at])), None
        )
    if found:
        is_half = {at: {cell.upper() for cell in cells[at]} <= {"AM", "PM"} for at in cells}
        found.half = next(filter(is_half.get, cells), None)
    return found


def _kind(cells: list[str], title: str) -> str:
    cells = list(filter(None, cells))
    is_timely = bool(_TIME.search(title) or re.fullmatch(_PARTS["hour"], title))
    if title and not is_timely and sum(map(bool, map(_FRACTION.fullmatch, cells[:9]))) > 4:
        return "other"  # most of a wide table, and quick to tell

    def mostly(flags: list[bool]) -> bool:
        return 2 * sum(flags) > len(flags)

    if mostly([holds_date(cell) or bool(re.fullmatch(r"\d\d?/\d\d?", cell)) for cell in cells]):
        return "stamp" if (read_fields(as_cells(cells))["clock"] > 0).any() else "date"
    spellings = [spelling_of(shape_of(cell)) for cell in cells]
    if mostly([bool(each and each.has_clock and not each.has_date) for each in spellings]) and (
        is_timely or not any(map(is_number, cells))
    ):
        return "clock"
    serial = r"(1\d{9}(\d{3}){0,3}|[2-7]\d{4})([.,]\d+)?"  # since 1970, or a spreadsheet's days
    if (is_timely or not title) and mostly([bool(re.fullmatch(serial, cell)) for cell in cells]):
        return "serial"
    count = r"\D{0,8}\d{1,4}([.,]\d+)?[abxABX*]?"
    return "count" if mostly([bool(re.fullmatch(count, cell)) for cell in cells]) else "other"


def _starts(columns: list[int], titles: dict[int, str]) -> list[int]:
    return [at for at in columns if not _END.search(titles[at])] or columns


def _split_columns(
    titles: dict[int, str], kinds: dict[int, str], dates: list[int], clocks: list[int]
) -> TimeColumns | None:
    """A date in one column or three, and a time in one or two."""
    parts: dict[str, int] = {}
    for part, pattern in _PARTS.items():
        for at, title in titles.items():
            is_free = at not in parts.values() and (kinds[at] == "count" or part == "month")
            if is_free and re.fullmatch(pattern, title) and "tari" not in title:
                parts.setdefault(part, at)
    serials = [at for at in titles if kinds[at] == "serial"]
    if dates:
        roles = {"date": _starts(dates, titles)[0]}
    elif "month" in parts and "day" in parts:
        roles = {part: parts[part] for part in ("year", "month", "day") if part in parts}
    elif serials and (clocks or "hour" in parts or "period" in parts):
        roles = {"serial": serials[0]}
    else:
        return None
    if clocks:
        starts = _starts(clocks, titles)
        return TimeColumns(roles | {"clock": starts[0]}, len(starts) < len(clocks))
    counts = [at for at in titles if kinds[at] == "count" and _TIME.search(titles[at])]
    if counts and "hour" not in parts and "period" not in parts:
        parts["period"] = counts[0]
    return TimeColumns(roles | {p: parts[p] for p in ("hour", "minute", "period") if p in parts})


def _one_of(
    sample: Table, stamps: list[int], titles: dict[int, str], knows_zone: bool
) -> TimeColumns:
    """The same instants in two zones, or the starts and ends of intervals."""
    fields = {at: read_fields(sample.cells(at)) for at in stamps}
    has_offsets = [at for at in stamps if (fields[at]["offset"] != NONE).mean() > 0.5]
    in_utc = [at for at in stamps if re.search("utc|gmt", titles[at])]
    local = [at for at in stamps if knows_zone and re.search("lo[ck]al", titles[at])]
    alike = has_offsets or in_utc or local or stamps
    first, *others = starts = _starts(alike, titles)
    times = {
        at: each["clock"].clip(0).astype(np.int64)
        - np.where(each["offset"] == NONE, 0, each["offset"])
        for at, each in fields.items()
    }
    leads = {int(np.median((times[at] - times[first]) % DAY)) for at in others} - {0}
    # Tables side by side may have the same times of day on other dates.
    dates = {at: each[["year", "month", "day"]] for at, each in fields.items()}
    if not leads and all((dates[at] == dates[first]).mean() > 0.1 for at in others):
        is_utc = alike is in_utc and len(alike) < len(stamps)
        return TimeColumns({"stamp": first}, len(starts) < len(alike), is_utc)
    spacing = np.diff(np.unique(times[first] % DAY)).min(initial=DAY)
    if leads == {spacing} and not any(re.search("lo[ck]al", titles[at]) for at in starts):
        return TimeColumns({"stamp": first}, has_ends=True)
    choices = " or ".join(repr(sample.header[at]) for at in starts)
    raise InputError(
        f"{sample.sheet.name} has columns of stamps that differ; set time_column to {choices}"
    )
