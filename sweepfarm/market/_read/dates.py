"""Dates and times in any usual spelling, and the evidence that settles day-first or month-first."""

import datetime as dt
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sweepfarm._core import Floats, Indices, InputError, Integers
from sweepfarm.market._read.table import Column
from sweepfarm.market._report import Stamps

ORDERS = ("dmy", "mdy", "ymd")
DAY = np.timedelta64(1, "D")
NO_TIME = np.datetime64("NaT", "us")
_MONTH_NAMES = (
    "january janeiro enero januar janner janvier",
    "february fevereiro febrero februar fevrier",
    "march marco marzo marz maerz mrz mars",
    "april abril avril",
    "may maio mayo mai",
    "june junho junio juni juin",
    "july julho julio juli juillet",
    "august agosto aout",
    "september setembro septiembre septembre",
    "october outubro octubre oktober octobre",
    "november novembro noviembre novembre",
    "december dezembro diciembre dezember decembre",
)
_MONTHS = {
    name[:length]: number + 1
    for number, names in enumerate(_MONTH_NAMES)
    for name in names.split()
    for length in (3, 4, len(name))
    if name[:length] != "jui"  # June or July.
}
_ZONE_HOURS = {
    **{"": np.nan, "z": 0, "utc": 0, "gmt": 0, "est": -5, "edt": -4, "cst": -6, "cdt": -5},
    **{"pst": -8, "pdt": -7, "brt": -3, "cet": 1, "cest": 2, "bst": 1, "jst": 9},
    **{"mez": 1, "mesz": 2, "hkt": 8},
}
_CLOCK = (
    r"(?P<hour>\d{1,2})[:h](?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,:](?P<fraction>\d+))?)?"
    r"\s*(?:(?P<half>[ap])\.? ?m\b\.?)?\s*(?P<zone>.*)"
)
_STAMP = rf"(?i)^(?:(?P<day>.*?)(?:[\sT@,_]|\bat\b)+)??{_CLOCK}$"
_RESPELLINGS = {
    r"^(\d{8})[ T]?(\d\d)(\d\d)(\d\d)(Z?)$": r"\1 \2:\3:\4\5",
    r"^(\d{8})[ T]?(\d\d)(\d\d)$": r"\1 \2:\3",
    r"(\d) (\d\d?)\.(\d\d)\.(\d\d)$": r"\1 \2:\3:\4",
    r"^(.*) (\d\d?:[\d:]+(?: [A-Z]+)?) (\d{4})$": r"\1 \3 \2",  # As Unix's `date` prints.
}
_EXCEL_ORIGIN = np.datetime64("1899-12-30", "us")


@dataclass(frozen=True)
class Reading:
    """Times as written, and each one's distance from UTC in minutes, or NaN if it is not stated."""

    stamps: Stamps
    offsets: Floats


@lru_cache(maxsize=1 << 16)
def parse_day(text: str) -> tuple[dt.date | None, ...]:
    """The date under each of `ORDERS`. A two-digit year is from 1970 to 2069."""
    text = re.sub("[年月]", "-", text)
    text = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode().lower()
    tokens = re.findall(r"\d+|[a-z]+", text)
    figures = [token for token in tokens if token.isdigit()]
    months = [_MONTHS[token] for token in tokens if token in _MONTHS]
    if months and len(figures) == 2:
        day, year = figures[::-1] if len(figures[0]) == 4 else figures
        return (_date(year, months[-1], day),) * 3
    if len(tokens) == len(figures) == 1 and len(text) in (6, 8):
        if len(text) == 8 and (date := _date(text[:4], text[4:6], text[6:])):
            return (date,) * 3
        figures = [text[:2], text[2:4], text[4:]]
    if months or len(figures) != 3:
        return (None,) * 3
    first, second, third = figures
    if len(first) == 4:
        return (_date(first, second, third),) * 3
    year_first = _date(first, second, third) if len(third) <= 2 else None
    return _date(third, second, first), _date(third, first, second), year_first


@lru_cache(maxsize=1 << 14)
def _parsed_day(text: str) -> Stamps:
    return np.array(parse_day(text), "M8[D]")  # NumPy is slow to convert Python's dates.


def _date(year: str, month: str | int, day: str) -> dt.date | None:
    if len(year) not in (2, 4) or len(day) > 2 or len(str(month)) > 2:
        return None
    number = int(year) if len(year) == 4 else 1970 + (int(year) - 70) % 100
    try:
        return dt.date(number, int(month), int(day)) if 1700 <= number <= 2200 else None
    except ValueError:
        return None


def dates_in(text: str) -> list[dt.date]:
    """The dates in a title or a file name that can be read only one way."""
    return [dates.pop() for dates in readings_in(text) if len(dates) == 1]


def readings_in(text: str) -> list[set[dt.date]]:
    """Each date in a title or a file name, in every way that it can be read."""
    pattern = (
        r"(?<!\d)(?:\d{4}[-/._年]\d\d?[-/._月]\d\d?|\d\d?[-/._]\d\d?[-/._]\d{4}|(?:19|20)\d{6}"
        r"|\d\d?(?: de |\. ?|er |[- ])?[A-Za-zçäéû]{3,10}\.?(?: de |[- ,]*)\d{4}"
        r"|[A-Za-z]{3,9}\.? \d\d?[ ,|]+\d{4})(?!\d)"
    )
    readings = [set(filter(None, parse_day(found))) for found in re.findall(pattern, text)]
    return list(filter(None, readings))


def read_stamps(column: Column, *, past: bool = True) -> dict[str, Reading]:
    """The column under each order of day and month, for its distinct values.

    Where the order does not matter, all three entries are one object. With `past`, a two-digit
    year that would lie in the future belongs to the century before.
    """
    values = column.values
    if column.is_text:
        values = _typed(values)
    if pa.types.is_string(values.type):
        return _read_text(values, past)
    if pa.types.is_timestamp(values.type) or pa.types.is_date(values.type):
        return dict.fromkeys(ORDERS, _read_typed(values))
    if pa.types.is_temporal(values.type) or pa.types.is_boolean(values.type):
        return _read_text(values.cast(pa.string()), past)
    return _read_figures(values.cast(pa.float64(), safe=False).to_numpy(False), past)


def _typed(text: pa.Array) -> pa.Array:
    """ISO stamps and plain numbers need no pattern matching."""
    if len(text) and "/" in (text[0].as_py() or ""):
        return text
    for kind in (pa.timestamp("us"), pa.float64()):
        try:
            text[:20].cast(kind)
            typed = text.cast(kind)
        except pa.ArrowInvalid:
            continue
        return text if pc.any(pc.starts_with(text, "0")).as_py() else typed
    return text


def _read_typed(values: pa.Array) -> Reading:
    zone = getattr(values.type, "tz", None)
    instants = values.cast(pa.timestamp("us", zone), safe=False)
    utc = instants.to_numpy(zero_copy_only=False)
    if zone is None:
        return Reading(utc, np.full(len(utc), np.nan))
    local = pd.DatetimeIndex(instants.to_pandas()).tz_localize(None).to_numpy().astype("M8[us]")
    return Reading(local, (local - utc) / np.timedelta64(1, "m"))


def _read_figures(figures: Floats, past: bool) -> dict[str, Reading]:
    """Digits run together as in 20190425, spreadsheet day numbers, or Unix times."""
    known = np.isfinite(figures)
    size = float(np.median(np.abs(figures[known]))) if known.any() else 0.0
    digits = len(str(int(size)))
    if digits in (6, 7, 8) or (digits in (12, 14) and str(int(size))[:2] in ("19", "20")):
        whole = pa.array(figures, mask=~known).cast(pa.int64(), safe=False).cast(pa.string())
        return _read_text(pc.utf8_lpad(whole, digits + digits % 2, "0"), past)
    stamps, offsets = np.full(len(figures), NO_TIME), np.full(len(figures), np.nan)
    # Row numbers reach that size too, but they start from nothing.
    if 10_000 <= size < 80_000 and np.count_nonzero((figures > 0) & (figures < 10)) < 5:
        today = (np.datetime64("today") - _EXCEL_ORIGIN) / DAY
        known &= (figures > 60) & (figures < (today + 1826 if past else 110_000))
        # A day number holds the time to about a microsecond, and was meant in milliseconds.
        stamps[known] = _EXCEL_ORIGIN + np.rint(figures[known] * 864e5).astype("m8[ms]")
    elif size >= 1e8:
        per_second = 1000.0 ** sum(size >= limit for limit in (1e11, 1e14, 1e17))
        known &= np.abs(figures) < 7e9 * per_second
        stamps[known] = np.rint(figures[known] * (1e6 / per_second)).astype("M8[us]")
        offsets[:] = 0.0
    return dict.fromkeys(ORDERS, Reading(stamps, offsets))


def _read_text(text: pa.Array, past: bool) -> dict[str, Reading]:
    examples = text.drop_null()[:1].to_pylist()
    for unusual, usual in _RESPELLINGS.items():
        if any(re.search(unusual, example) for example in examples):
            text = pc.replace_substring_regex(text, unusual, usual)
    day_text, clock, offsets = text, np.zeros(len(text), "m8[us]"), np.full(len(text), np.nan)
    if pc.match_substring_regex(text, r"\d[:hH]\d").true_count:
        parts = pc.extract_regex(text, _STAMP)
        day_text, (clock, offsets) = pc.coalesce(pc.struct_field(parts, "day"), text), _clock(parts)
    day_text = day_text.fill_null("").dictionary_encode()
    spellings = day_text.dictionary.to_pylist()
    days = np.array([_parsed_day(one) for one in spellings], dtype="M8[D]").reshape(-1, 3)
    if np.isnat(days).all(axis=1).mean() > 0.5 if len(days) else False:
        # Day numbers or Unix times, among which is a footer or a decimal comma.
        is_figure = pc.match_substring_regex(text, r"^\d{5}([.,]\d+)?$|^\d{9,19}(\.\d+)?$|e\+\d+$")
        if 2 * is_figure.true_count >= len(text) - text.null_count > 0:
            figures = pc.replace_substring(pc.if_else(is_figure, text, None), ",", ".")
            try:
                return _read_figures(figures.cast(pa.float64()).to_numpy(False), past)
            except pa.ArrowInvalid:
                pass
    if past:
        for row, order in np.argwhere(days > np.datetime64("today") + 366 * DAY):
            date = days[row, order].item()
            if str(date.year) not in spellings[row]:
                days[row, order] = date.replace(year=date.year - 100)
    codes = day_text.indices.to_numpy()
    if (days.view(np.int64) == days.view(np.int64)[:, :1]).all():
        return dict.fromkeys(ORDERS, Reading(days[codes, 0] + clock, offsets))
    return {order: Reading(days[codes, at] + clock, offsets) for at, order in enumerate(ORDERS)}


def _clock(parts: pa.Array) -> tuple[NDArray[np.timedelta64], Floats]:
    def number(name: str) -> Integers:
        digits = pc.struct_field(parts, name).fill_null("")
        if name == "fraction":
            digits = pc.utf8_slice_codeunits(pc.utf8_rpad(digits, 6, "0"), 0, 6)
        return np.asarray(pc.utf8_lpad(digits, 1, "0").cast(pa.int64()))

    hour, minute, second = number("hour"), number("minute"), number("second")
    half = pc.ascii_lower(pc.struct_field(parts, "half").fill_null(""))
    for letter, start in (("a", 0), ("p", 12)):
        hour = np.where(np.asarray(pc.equal(half, letter)), hour % 12 + start, hour)
    clock = (((hour * 60 + minute) * 60 + second) * 1_000_000 + number("fraction")).astype("m8[us]")
    clock[(hour > 24) | (minute > 59) | (second > 60)] = np.timedelta64("NaT")
    zones = pc.struct_field(parts, "zone").fill_null("").dictionary_encode()
    offsets = np.array([_offset_minutes(zone) for zone in zones.dictionary.to_pylist()])
    return clock, offsets[zones.indices.to_numpy()]


def _offset_minutes(zone: str) -> float:
    if found := re.match(r"(?i)(?:gmt|utc)?\s*([-+])(\d\d?):?(\d\d)?\b", zone):
        return (60.0 * int(found[2]) + int(found[3] or 0)) * (-1 if found[1] == "-" else 1)
    return 60.0 * _ZONE_HOURS.get(zone.lower(), np.nan)


def read_times(column: Column) -> tuple[NDArray[np.timedelta64], Floats]:
    """Times of day and their offsets, per row: `17:50`, `5:50 PM`, 1750, 175000 or 0.743."""
    text = column.as_text()
    values = text.values
    if not pc.any(pc.match_substring_regex(values, r"\d[:h]\d")).as_py():
        figures = pd.to_numeric(pc.replace_substring(values, ",", ".").to_pandas(), "coerce")
        figures = figures.to_numpy(float)
        largest = np.nanmax(figures, initial=0)
        if largest < 1:
            seconds = figures * 86400
        elif largest <= 24:
            seconds = figures * 3600
        else:
            figures = figures * (100 if largest <= 2400 else 1)
            seconds = figures // 10000 * 3600 + figures // 100 % 100 * 60 + figures % 100
        clock = pd.to_timedelta(np.rint(seconds * 1000), unit="ms").to_numpy().astype("m8[us]")
        return text.spread(clock), text.spread(np.full(len(clock), np.nan))
    parts = pc.extract_regex(values, _STAMP)
    clock, offsets = _clock(parts)
    clock[np.asarray(parts.is_null())] = np.timedelta64("NaT")
    return text.spread(clock), text.spread(offsets)


def in_zone(reading: Reading, zone: str) -> Stamps:
    """Wall-clock times in `zone`. Stamps that state no zone are left as they are."""
    stated = np.isfinite(reading.offsets)
    utc = reading.stamps - np.nan_to_num(reading.offsets).astype("m8[m]")
    try:
        local = pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(zone).tz_localize(None)
    except (KeyError, ValueError, OSError):
        raise InputError(f"unknown timezone {zone!r}. Give one such as America/New_York.") from None
    return np.where(stated, local.to_numpy().astype("M8[us]"), reading.stamps)


def possible_orders(
    candidates: dict[str, list[Stamps]], evidence: Sequence[Callable[[list[Stamps]], float]] = ()
) -> list[str]:
    """The orders left once the evidence has been heard, without those that agree.

    `candidates` holds the file's date columns under each order. Each piece of evidence scores a
    reading, and those with less than the best score are struck out.
    """

    def unreadable(columns: list[Stamps]) -> float:
        return -sum(int(np.count_nonzero(np.isnat(column))) for column in columns)

    orders = list(candidates)
    for judge in (unreadable, *evidence):
        scores = [judge(candidates[order]) for order in orders]
        orders = [
            order for order, score in zip(orders, scores, strict=True) if score == max(scores)
        ]
        if len(orders) == 1 or all(_agree(candidates[orders[0]], candidates[o]) for o in orders):
            return orders[:1]
    days = {order: distinct_days(np.concatenate(candidates[order])) for order in orders}
    for oddity, margin in ((_weekend_days, 3), (_uneven_gaps, 1)):
        least = min(oddity(days[order]) for order in orders)
        if least == 0:
            orders = [order for order in orders if oddity(days[order]) < margin]
    return orders


def _agree(columns: list[Stamps], others: list[Stamps]) -> bool:
    return all(a.tobytes() == b.tobytes() for a, b in zip(columns, others, strict=True))


def rows_by_stamp(stamps: Stamps) -> list[Indices]:
    """The rows of each distinct stamp, earliest first."""
    if len(_run_starts(stamps)) == 1 and not np.isnat(stamps[0]):
        return [np.arange(len(stamps))]
    order = np.argsort(stamps, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(stamps[order])) + 1) if len(order) else []


def distinct_days(stamps: Stamps) -> Stamps:
    stamps = _run_starts(stamps)
    return np.unique(stamps[~np.isnat(stamps)].astype("M8[D]"))


def _run_starts(stamps: Stamps) -> Stamps:
    """Without those that repeat the one before, as most do."""
    ticks = stamps.view(np.int64)
    return np.concatenate([stamps[:1], stamps[1:][ticks[1:] != ticks[:-1]]])


def _weekend_days(days: Stamps) -> int:
    return int(np.count_nonzero(~np.is_busday(days)))


def _uneven_gaps(days: Stamps) -> int:
    """Reading months as days leaves runs of dates with most of a year between them."""
    gaps = np.diff(days) / DAY
    return int(len(gaps) > 5 and gaps.max() > max(200, 8 * np.median(gaps)))


def in_sequence(columns: list[Stamps]) -> float:
    """Evidence: rows of many dates run forward or backward in time."""
    days = columns[0][~np.isnat(columns[0])].astype("M8[D]")
    steps = np.diff(days.view(np.int64))
    return float(np.count_nonzero(steps) > 4 and ((steps >= 0).all() or (steps <= 0).all()))
