"""Decode text that may be in a legacy code page."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

from microgym.data.files import plain_lines, unicode_encoding
from microgym.data.reading.tables.cells import plain

_EAST_ASIAN = ("gb18030", "cp932", "cp949", "cp950", "euc_jp")
_ALPHABETS = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("iso8859_15", "iso8859_2", "mac_roman", "cp850", "cp852", "cp437", "cp866", "koi8_r"),
)


def decode(data: bytes, words: Sequence[str]) -> str:
    """Decode a file. `words` are what the user says that it holds, and tell code pages apart."""
    encoding = unicode_encoding(data)
    try:
        return plain_lines(data.decode(encoding))
    except UnicodeDecodeError:
        if encoding == "utf-8":
            encoding = _code_page(data, [plain(word) for word in words if not word.isascii()])
    return plain_lines(data.decode(encoding, errors="replace"))


def _code_page(data: bytes, words: list[str]) -> str:
    lines = data[:2_000_000].splitlines()
    sample = b"\n".join([line for line in lines if not line.isascii()][:500])
    if re.search(rb"\d{4}[\x80-\xff].\d\d?[\x80-\xff]", sample):
        words = [*words, "年"]  # in its dates
    found = {}
    for encoding in _guesses(sample):
        with suppress(UnicodeDecodeError):
            text = plain(sample.decode(encoding))
            found[encoding] = sum(word in text for word in words)
            if found[encoding] == len(words):
                break
    return max(found, key=found.__getitem__, default="cp1252")


def _guesses(sample: bytes) -> Iterator[str]:
    """A few accented letters are too little for statistics, and are most often Western."""
    if re.search(rb"[\x80-\xff]{4}", sample):
        from charset_normalizer import from_bytes

        matches = from_bytes(sample, cp_isolation=[*_EAST_ASIAN, *_ALPHABETS])
        yield from (match.encoding for match in matches)
    yield from (*_ALPHABETS, *_EAST_ASIAN)
