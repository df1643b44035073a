"""The screens that need no forward: of dates, series, duplicates and the quotes themselves."""

import numpy as np
import pyarrow as pa

from sweepfarm._core import Flags, Indices, InputError
from sweepfarm.market._calendar import US, open_days, sessions
from sweepfarm.market._options import setting
from sweepfarm.market._prepare.rows import DayRows
from sweepfarm.market._read.dates import DAY, rows_by_stamp

CLOSED = "market closed"
CONFLICTING = "conflicting duplicates"
OFF_RECORD = "holidays not on record"


def screen_rows(day: DayRows) -> Indices:
    """The rows that pass, by expiry, strike and kind."""
    _screen_dates(day)
    _choose_series(day)
    rows = _in_order(day)
    _screen_quotes(day)
    return rows[day.sieve.kept[rows]]


def _screen_dates(day: DayRows) -> None:
    options, drop = day.options, day.sieve.drop
    # A calendar that only the layout suggests is not worth building to look for holidays.
    if day.calendar == US or options.calendar not in (None, "none"):
        traded = open_days(day.calendar, day.date)
        drop(CLOSED, not np.is_busday(day.date, busdaycal=traded))
        # Until 2015, monthly options expired on a Saturday but settled the day before.
        saturday = day.expiry.view(np.int64) % 7 == 2
        day.expiry[saturday] = np.busday_offset(
            day.expiry[saturday], 0, "backward", busdaycal=traded
        )
    days = (day.expiry - day.date) / DAY
    day.tau = np.where(np.isnan(day.tau), days / 365, day.tau)
    if options.clock == "trading":
        if day.calendar == "none":
            raise InputError(f"a trading-day clock needs {setting('calendar', 'XNYS')}")
        exchange = sessions(day.calendar, day.date)
        to_come = np.busday_count(day.date + 1, day.expiry + 1, busdaycal=exchange.days)
        # A morning settlement comes before its day's session.
        day.tau = (to_come - day.morning) / exchange.per_year
    drop("expired", ~(day.tau > 0))
    drop("too near expiry", days < options.min_days)
    drop("too far from expiry", days > options.max_days)
    if options.clock == "trading" or options.calendar not in (None, "none", US):
        exchange = sessions(day.calendar, day.date)
        counted_to = day.expiry[day.sieve.kept & (options.clock == "trading")]
        if day.date < exchange.first or counted_to.max(initial=day.date) > exchange.last:
            day.flags.append(OFF_RECORD)


def _choose_series(day: DayRows) -> None:
    """Leave one series in each expiry: the evening-settled, or else the most quoted."""
    choice, drop = day.options.settlement, day.sieve.drop
    evening = day.settles("evening")
    live = (day.price > 0) & ~(day.bid <= 0)
    days = np.maximum((day.expiry - day.date).astype(np.intp), 0)

    def per_expiry(rows: Flags) -> Indices:
        return np.bincount(days[rows & day.sieve.kept], minlength=days.max() + 1)

    if choice != "auto":
        other = "evening" if choice == "morning" else "morning"
        drop(f"{other}-settled series", day.settles(other))
    elif day.morning.any():
        drop("morning-settled series", day.morning & (per_expiry(evening & live) > 0)[days])
        drop("evening-settled series", evening & (per_expiry(day.morning) > 0)[days])
    names = day.labels("series")
    if len(names) < 2:
        return
    members = [day.where("series", name) for name in names]
    counts = np.array([per_expiry(member) for member in members])
    for life in np.flatnonzero(np.count_nonzero(counts, axis=0) > 1):
        rivals = [member & (days == life) & day.sieve.kept for member in members]
        best = max(rivals, key=lambda rows: np.count_nonzero(rows & live))
        for name, rows in zip(names, rivals, strict=True):
            # Before 2010 one series had a root for each range of strikes. A root that ends
            # in a digit is a contract adjusted for a corporate action.
            overlaps = np.isin(day.strike[rows], day.strike[best]).any()
            if rows is not best and (overlaps or name[-1].isdigit()):
                drop("another series of the same expiry", rows)


def _in_order(day: DayRows) -> Indices:
    """The rows by expiry, strike and kind, with each contract once."""
    rows = np.flatnonzero(day.sieve.kept)
    keys = [~day.is_call, day.strike, day.expiry.view(np.int64)]
    rows = rows[np.lexsort([key[rows] for key in keys])]
    repeats = np.all([key[rows][1:] == key[rows][:-1] for key in keys], axis=0)
    if not repeats.any():
        return rows
    time = np.zeros(len(day.quotes), dtype=np.int64)
    if "time" in day.names:
        time = day.quotes["time"].to_numpy().view(np.int64)
    floats = [one.name for one in day.quotes.schema if pa.types.is_floating(one.type)]
    ties = [day.numbers(name) for name in sorted(floats)]
    rows = rows[np.lexsort([key[rows] for key in (*ties, time, *keys)])]
    contract = np.cumsum([0, *~repeats])
    latest = rows[np.flatnonzero([*~repeats, True])][contract]
    day.drop_rows("earlier snapshot of the day", rows[time[rows] < time[latest]])
    value = np.nan_to_num(np.where(np.isnan(day.price), day.quoted_vol, day.price))
    differs = day.sieve.kept[rows] & (value[rows] != value[latest])
    conflicting = np.isin(contract, contract[differs])
    for run in rows_by_stamp(day.expiry[rows]):
        # So many conflicts mean two series that nothing tells apart, and no one smile.
        if np.count_nonzero(differs[run]) > max(2, 0.1 * len(np.unique(contract[run]))):
            conflicting[run] = True
    day.drop_rows(CONFLICTING, rows[conflicting])
    day.drop_rows("duplicate", rows[rows != latest])
    return rows


def _screen_quotes(day: DayRows) -> None:
    options, drop, bid, ask = day.options, day.sieve.drop, day.bid, day.ask
    priced = np.isnan(day.quoted_vol)
    has_bids = bool(np.isfinite(bid).any())
    if has_bids and options.min_bid >= 0:
        drop(
            "no bid" if options.min_bid == 0 else "bid too low",
            ~(bid > options.min_bid) & priced,
        )
        drop("no ask", ~(ask > 0) & priced & bool(np.isfinite(ask).any()))
    drop("crossed", (bid > ask) & (not options.keep_crossed))
    drop("no price", ~((day.price > 0) & (day.price < np.inf) | (day.quoted_vol > 0)))
    drop("spread too wide", (ask - bid) / options.max_spread > day.price)
    volume = day.numbers("volume")
    if options.min_volume is not None:
        drop("too little volume", np.nan_to_num(volume) < options.min_volume)
    elif not has_bids and (volume > 0).any():
        drop("not traded", (volume == 0) & priced)
