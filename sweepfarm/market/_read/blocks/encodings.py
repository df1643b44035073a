"""The encoding of a text file, from its first bytes."""

import codecs
import re

from sweepfarm._core import InputError
from sweepfarm.market._read.layouts import KNOWN_NAMES

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def detect_encoding(head: bytes, given: str | None) -> str:
    if given is not None:
        try:
            "".encode(given)
        except LookupError:
            raise InputError(f"unknown encoding {given!r}. Try utf-8, utf-16 or cp1252.") from None
        return codecs.lookup(given).name.removesuffix("-sig")
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if head.isascii() and b"\0" not in head:
        return "utf-8"
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if 0.4 * len(head) < zeros.count(0) and head.count(0) < 0.6 * len(head):
            return encoding
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    faults = text.count("\ufffd")
    # GBK's common characters are often valid UTF-8 by chance. Korean has their codes, up to 0xC8.
    runs = re.findall(rb"[\x80-\xff]+", head[:8192].rpartition(b"\n")[0]) if faults else []
    if runs and all(re.fullmatch(rb"([\xa1\xa3\xb0-\xd7][\xa1-\xfe])+", run) for run in runs):
        is_chinese = any(len(run) > 2 and max(run[::2]) > 0xC8 for run in runs)
        return "gb18030" if is_chinese else _code_page(head)
    # A stray byte does not outweigh the accents that are valid UTF-8.
    accents = len(text) - len(text.encode("ascii", "ignore"))
    return _code_page(head) if 2 * faults > accents else "utf-8"


def _code_page(head: bytes) -> str:
    """The code page that yields known Chinese names or Western letters, or a general guess."""
    for encoding in ("gb18030", "big5"):
        words = re.findall(r"[\u4e00-\u9fff]{2,}", head[:8192].decode(encoding, "replace"))
        if any(word in KNOWN_NAMES for word in words):
            return encoding
    high = bytes(byte for byte in head[:8192] if byte > 127)

    def letters(encoding: str) -> int:
        text = high.decode(encoding, "replace").lower()
        return sum(letter in "áàâãäçéèêíñóôõöúüß€£\xa0–—" for letter in text)

    best = max(("cp1252", "cp850", "mac-roman"), key=letters)
    if 2 * letters(best) >= len(high) or len(high) < 20:
        return best
    from charset_normalizer import from_bytes

    guess = from_bytes(head[:32768]).best()
    return "cp1252" if guess is None else guess.encoding
