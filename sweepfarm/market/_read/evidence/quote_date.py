"""The quote date by the text around a table, by its trades and by its other stamps."""

import datetime as dt
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sweepfarm._core import Flags
from sweepfarm.market._calendar import US, open_days
from sweepfarm.market._checks import with_doubt
from sweepfarm.market._options import setting
from sweepfarm.market._read.blocks.facts import OF_EXPIRY, facts_in, likely_field
from sweepfarm.market._read.dates import (
    DAY,
    Reading,
    distinct_days,
    read_stamps,
    readings_in,
    rows_by_stamp,
)
from sweepfarm.market._read.evidence.smiles import Smiles
from sweepfarm.market._read.fields import Cells
from sweepfarm.market._read.table import Column
from sweepfarm.market._report import FileAccount, Stamps

TITLES, NAME, GIVEN = "the text around the table", "its name", "the option date"
_DAY_TICKS = 86_400_000_000
_HOUR = np.timedelta64(1, "h")
# With so many contracts traded on one day, the next session would have had a trade too.
_BUSY = 10


def days_of(stamps: Stamps) -> Stamps:
    if stamps.dtype != "M8[us]" or np.isnat(stamps).any():
        return stamps.astype("M8[D]").astype("M8[us]")
    return (stamps.view(np.int64) // _DAY_TICKS * _DAY_TICKS).view("M8[us]")  # Far quicker.


def dates_around(cells: Cells, name: str, expiries: Stamps | None) -> dict[str, set[dt.date]]:
    """What the titles and the file's name could give as the "date" or as the "expiry"."""
    *titles, file_name = cells.around()
    found = {}
    for place, texts in ((TITLES, titles), (NAME, [file_name])):
        readings: list[set[dt.date]] = []
        for text in texts:
            every, word = readings_in(text), OF_EXPIRY.search(text)
            if place == NAME:
                implied = cells.table.layout.expiry_in_name
            else:  # A title may use any name that a column of expiries could have.
                implied = len(every) == 1 and likely_field(text.split(":")[0]) == "expiry"
            of_expiry = every if word or implied else []
            if word and place == NAME and len(every) > 1:
                of_expiry = readings_in(text[word.start() :])[:1] or every
            readings += of_expiry if name == "expiry" else [r for r in every if r not in of_expiry]
        if name == "date" and expiries is not None and readings:
            kept = distinct_days(expiries[cells.sieve.kept])
            readings = [_before(one, kept.tolist(), place) for one in readings]
        found[place] = {date for one in readings if len(one) == 1 for date in one}
    return found


def _before(dates: set[dt.date], expiries: list[dt.date], place: str) -> set[dt.date]:
    """The readings of one written date that could be the quote date."""
    if not expiries or (place == TITLES and len(dates) == 1):
        return dates
    # A chain is often saved under the name of its one expiry.
    if expiries[0] in dates and (len(expiries) == 1 or len(dates) > 1):
        return set()
    return {date for date in dates if date <= expiries[0]}


def _is_last_session(day: np.datetime64, saved: np.datetime64, cells: Cells) -> bool:
    """Whether the market was closed from the end of `day` to the end of the day `saved`."""
    calendar, span = cells.table.layout.calendar, np.arange(day, saved + DAY, DAY).astype("M8[D]")
    if calendar == "24/7" or len(span) < 2:
        return False
    week = open_days(US, span[0]) if calendar == US else np.busdaycalendar()
    is_open = np.is_busday(span, busdaycal=week)
    return bool(is_open[0] and not is_open[1:].any())


def _nearest_reading(column: Column, date: Stamps, order: str | None) -> Reading:
    """A witness's stamps per row, in the order that comes nearest to the quote date."""
    try:  # ISO stamps with a zone, which are many and which Arrow reads at once.
        column.values[:20].cast(pa.timestamp("us", "UTC"))
        if column.is_text:
            utc = column.values.cast(pa.timestamp("us", "UTC")).to_numpy(zero_copy_only=False)
            return Reading(column.spread(utc), np.zeros(len(date)))
    except pa.ArrowException:
        pass
    readings = read_stamps(column)

    def remoteness(reading: Reading) -> tuple[int, float]:
        gaps = np.abs(column.spread(reading.stamps) - date) / DAY
        return int(np.isnan(gaps).sum()), float(np.nansum(gaps))

    distinct = {id(one): one for one in readings.values()}
    best = readings[order] if order else min(distinct.values(), key=remoteness)
    return Reading(column.spread(best.stamps), column.spread(best.offsets))


def check_one_snapshot(
    quotes: pa.Table, smiles: Smiles, account: FileAccount, source: str
) -> pa.Table:
    """Doubt a column of dates that gives each contract's last trade, and not its quote.

    Such a file has each contract once, most of them on its last day, beside one day's market.
    """
    counts = np.bincount(smiles.day)
    counts = counts[counts > 0]
    if len(counts) < 3 or counts[-1] < max(10, 3 * np.median(counts[:-1])):
        return quotes
    names = quotes.column_names
    one_market = (
        pc.count_distinct(quotes["spot"]).as_py() == 1 if "spot" in names else "bid" in names
    )
    contracts = np.column_stack([smiles.expiry, smiles.strike, smiles.label])
    if not one_market or len(np.unique(contracts, axis=0)) < 0.95 * len(contracts):
        return quotes
    evidence = (
        f"{source} looks like the day of each contract's last trade, and not of its quote. If so, "
        f"give {setting('columns.date', '')} with {setting('date', 'YYYY-MM-DD')}"
    )
    compared = f"{source} with the contracts on each day"
    return with_doubt(quotes, account.doubted("date", compared, "date-contradicted", evidence))


@dataclass
class QuoteDate:
    """Each row's quote date, as the witnesses correct or confirm it."""

    cells: Cells
    days: Stamps
    source: str
    """Where it came from, as a message would say it."""
    firm: bool
    """Whether the user or a column of dates states it. A stamp or a name may be the download's."""
    confirmed: Flags

    def has_trades(self, index: int) -> bool:
        """Whether there is one date, and the latest trade is of it."""
        kept = self.cells.sieve.kept
        trades = _nearest_reading(self.cells.columns[index], self.days, None).stamps[kept]
        trades = trades[~np.isnat(trades)]
        return bool(len(trades) and (self.days[kept] == days_of(trades).max()).all())

    def against_trades(self, index: int, expiry: Stamps | None, *, stamped: bool) -> None:
        """`stamped`: the date is that of a stamp, which may be in UTC or the download's."""
        cells, column = self.cells, self.cells.columns[index]
        trades = _nearest_reading(column, self.days, None)
        known = cells.sieve.kept & ~np.isnat(trades.stamps) & ~np.isnat(self.days)
        if not known.any():
            return
        # In lists of contracts, the last trade date is the last day on which one may be traded.
        ahead = (trades.stamps > self.days + DAY)[known].any()
        if (
            ahead
            and expiry is not None
            and np.mean(abs(expiry - trades.stamps)[known] < 4 * DAY) > 0.9
        ):
            return
        # Some files give only the time for today's trades.
        undated = (cells.sieve.kept & column.present() & np.isnat(trades.stamps)).any()
        compared = f"{self.source} with the trades in column {column.header!r}"
        rows, days, suspect = np.flatnonzero(known), self.days.copy(), np.zeros(cells.rows, bool)
        for run in rows_by_stamp(self.days[rows]):
            stamps, day = trades.stamps[rows[run]], self.days[rows[run[0]]]
            latest, here = stamps.max(), self.days == day
            # A stamp in UTC may be a few hours into the next day or the last.
            zoned = int(np.isfinite(trades.offsets[rows[run]]).any())
            earliest, last = days_of(latest + zoned * np.array([-8, 2]) * _HOUR)
            if earliest <= day <= last:
                self.confirmed |= here
                cells.account.agreed("date", compared)
                continue
            if day > last and undated:
                continue
            traded = earliest if day < earliest else days_of(latest - 3 * zoned * _HOUR)
            busy = np.count_nonzero(stamps >= traded) >= min(_BUSY, max(len(stamps) / 2, 4))
            missed = int(np.busday_count(*np.array([traded, day], "M8[D]") + 1))
            weekend = day > last and missed == 0 and cells.table.layout.calendar != "24/7"
            if not self.firm and (
                weekend or (busy and (day < earliest or (stamped and missed <= 2)))
            ):
                days[here], self.confirmed = traded, self.confirmed | here
                evidence = f"the quote date is that of the latest trades, not of {self.source}"
                cells.account.followed("date", compared, evidence)
            elif day < earliest or (busy and missed > 2):
                suspect |= here
            elif busy:
                evidence = (
                    f"the latest trades are from before the date of {self.source}, which is kept. "
                    f"If the quotes are of their day, give {setting('date', 'YYYY-MM-DD')}"
                )
                cells.account.followed("date", f"the trades with {self.source}", evidence)
        self.days = days
        evidence = (
            f"the latest trades are not of the quote date, which is from {self.source}. Check it, "
            f"or ignore the trades with {setting('columns.last_trade', '')}"
        )
        cells.doubt("date", compared, evidence, suspect)

    def against_stamps(self, index: int) -> None:
        """A second column of stamps may be the download's or the last trade's, so it gives way."""
        column = self.cells.columns[index]
        stamps = _nearest_reading(column, self.days, self.cells.account.date_order).stamps
        known = self.cells.sieve.kept & ~np.isnat(stamps)
        if not known.any():
            return
        compared = f"{self.source} with column {column.header!r}"
        same = days_of(stamps) == self.days
        self.confirmed |= same
        if same[known].all():
            self.cells.account.agreed("date", compared)
        else:
            evidence = f"column {column.header!r} has other days than {self.source}, which is used"
            self.cells.account.checks.add("date", compared, "followed", evidence)

    def against_text(self, expiry: Stamps | None, stamps: Stamps | None) -> None:
        """What a file says within is stronger than its name, unless it is stamped overnight."""
        cells, account = self.cells, self.cells.account
        days = self.days[cells.sieve.kept]
        if not len(days) or not (days == days[0]).all():
            return
        for place, dates in dates_around(cells, "date", expiry).items():
            if len(dates) != 1 or place == self.source:
                continue
            named, compared = np.datetime64(dates.pop(), "us"), f"{self.source} with {place}"
            overnight = (
                stamps is not None
                and cells.table.layout.calendar != "24/7"
                and bool((stamps < self.days + 6 * _HOUR)[cells.sieve.kept].all())
            )
            if named == days[0]:
                account.agreed("date", compared)
            elif overnight and named == days[0] - DAY and not (self.firm or self.confirmed.any()):
                self.days = self.days - DAY
                evidence = f"it is stamped in the night after the date in {place}, which is used"
                account.followed("date", compared, evidence)
                return
            elif self.source == GIVEN and _is_last_session(days[0], named, cells):
                account.agreed("date", compared, "it was saved before the market opened again")
            elif (
                place == TITLES and self.source == GIVEN and "date" in facts_in(cells.table.titles)
            ):
                evidence = f"the date is as given, but by {place} it is {str(named)[:10]}. Check it"
                cells.doubt("date", compared, evidence, cells.sieve.kept)
            else:
                evidence = f"the quote date is from {self.source}, although {place} has another"
                account.followed("date", compared, evidence)
