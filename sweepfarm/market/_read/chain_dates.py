"""The quote date and expiry of each row of a chain, from every place where the file keeps them."""

import re
from collections.abc import Callable

import numpy as np
import pyarrow.compute as pc

from sweepfarm._core import Flags, Floats, InputError
from sweepfarm.market._options import QuoteOptions, setting
from sweepfarm.market._read.blocks.facts import facts_in
from sweepfarm.market._read.dates import DAY, Reading, in_sequence, in_zone, read_stamps
from sweepfarm.market._read.evidence import lives
from sweepfarm.market._read.evidence.columns import Columns
from sweepfarm.market._read.evidence.lives import Count, same_expiry
from sweepfarm.market._read.evidence.quote_date import GIVEN, QuoteDate, dates_around, days_of
from sweepfarm.market._read.symbols import Contracts
from sweepfarm.market._report import Stamps

_SYMBOLS = "the symbols"


class ChainDates:
    def __init__(
        self,
        columns: Columns,
        shared: dict[str, int],
        contract: Contracts | None,
        options: QuoteOptions,
    ) -> None:
        self.cells, self.account, self.options = columns.cells, columns.cells.account, options
        self.shared, self.guessed = dict(shared), columns.guessed
        self.witnesses = {name: indices[0] for name, indices in columns.witnesses.items()}
        self.by_hand = {name for name, header in (options.columns or {}).items() if header}
        self.by_symbol = contract.expiries() if contract else None
        self.expiry: Stamps | None = None
        self.expiry_source = ""
        self.expiry_confirmed = np.zeros(self.cells.rows, dtype=bool)

    def read(self) -> tuple[dict[str, Stamps], dict[str, Floats]]:
        """The columns date, expiry and perhaps time; and tau, where the file gives it."""
        shared, cells = self.shared, self.cells
        if "date" not in shared and "time" in shared and self.options.date is None:
            shared["date"] = shared.pop("time")
        counts = self._counts()
        indices: dict[str, int] = {n: shared[n] for n in ("date", "expiry") if n in shared}
        readings = cells.dates(indices, self._date_evidence(list(indices), counts))
        if self._dates_are_expiries(readings, counts):
            self.account.columns["expiry"] = self.account.columns.pop("date")
            shared["expiry"], readings = shared.pop("date"), {"expiry": readings["date"]}
        if "date" in readings:
            readings["date"] = self._with_times(readings["date"])
        self._find_expiry(readings.get("expiry"), counts)
        date = self._find_date(readings.get("date"), counts)
        tau = None
        if self.expiry is None:
            count = counts.pop(0)
            unit = lives.unit_of(cells, count, date.days)
            name = "days" if unit in (lives.CALENDAR, lives.TRADING) else "tau"
            self.expiry, tau = lives.ends_of(date.days, cells.numbers(name, count.index), unit)
            self.expiry_source = count.source
            self._check_count_in_use(count, date.days)
        else:
            self._against_symbols(date.days, counts)
            tau = self._exact_years(counts, date.days)
        for count in counts:
            self._check_count(count, date)
        if self.options.expiry is not None and self.expiry_source != "the option expiry":
            own, self.expiry = self.expiry, self._obeyed("expiry", self.expiry, self.expiry_source)
            tau = tau if own is self.expiry else None
        found = {"date": date.days, "expiry": self.expiry}
        exact = {} if tau is None else {"tau": tau}
        if "date" in readings and _has_times(stamps := readings["date"].stamps):
            found["time"] = stamps
            if (hour := cells.table.layout.expiry_hour_utc) is not None:
                utc = stamps - np.nan_to_num(readings["date"].offsets).astype("m8[m]")
                exact["tau"] = (self.expiry + np.timedelta64(hour, "h") - utc) / (365 * DAY)
        return found, exact

    def _dates_are_expiries(self, readings: dict[str, Reading], counts: list[Count]) -> bool:
        """Whether a lone column of dates, less the lives beside them, always gives one day."""
        stated = self.by_symbol is not None or "date" in self.by_hand
        if list(readings) != ["date"] or stated or not counts:
            return False
        kept = self.cells.sieve.kept
        starts, agreed = counts[0].dates(days_of(readings["date"].stamps), kept)
        if not agreed or len(np.unique(starts[kept & ~np.isnat(starts)])) > 1:
            return False
        source, count = f"column {self.account.columns['date']!r}", counts[0].source
        evidence = f"{source} holds the expiries, since less {count} it always gives one day"
        self.account.followed("expiry", f"{source} with {count}", evidence)
        return True

    def _with_times(self, reading: Reading) -> Reading:
        reading = self.cells.with_times(reading, self.shared.get("time"))
        if not self.options.timezone:
            return reading
        local = in_zone(reading, self.options.timezone)
        return Reading(local, reading.offsets + (local - reading.stamps) / np.timedelta64(1, "m"))

    def _counts(self) -> list[Count]:
        """Takes out the columns that give a length of time, the foremost first."""
        counts = []
        for among in (self.shared, self.witnesses):
            for name in ("tau", "days", "expiry"):
                if name not in among:
                    continue
                column = self.cells.columns[among[name]]
                example = column.cell(int(np.argmax(column.present() & self.cells.sieve.kept)))
                if name != "expiry" or re.fullmatch(r"\d{1,4}([.,]\d+(e.*)?)?", example):
                    index = among.pop(name)
                    counts.append(Count(name, index, column.header, self.cells.witness(index)))
        return counts

    def _date_evidence(
        self, names: list[str], counts: list[Count]
    ) -> list[Callable[[list[Stamps]], float]]:
        def ends(columns: list[Stamps]) -> tuple[Stamps | None, Stamps | None]:
            dates = dict(zip(names, columns, strict=True))
            return dates.get("date", self._given("date")), dates.get("expiry", self.by_symbol)

        def matches_symbols(columns: list[Stamps]) -> float:
            if self.by_symbol is None or "expiry" not in names:
                return 0
            return int(np.count_nonzero(days_of(columns[-1]) == self.by_symbol))

        def quoted_before_expiry(columns: list[Stamps]) -> float:
            start, end = ends(columns)
            if start is None or end is None:
                return 0
            return float(np.mean(start > end + 5 * DAY) < 0.01)

        def matches_counts(columns: list[Stamps]) -> float:
            start, end = ends(columns)
            if start is None or end is None:
                return 0
            kept = self.cells.sieve.kept
            return sum(c.best_unit(days_of(start), end, kept)[1].mean() < 0.1 for c in counts)

        evidence = [matches_symbols, quoted_before_expiry, matches_counts]
        return [*evidence, *([in_sequence] if "date" in names else [])]

    def _given(self, name: str) -> Stamps | None:
        date = vars(self.options)[name]
        return None if date is None else np.full(self.cells.rows, np.datetime64(date, "us"))

    def _around(self, name: str) -> tuple[Stamps, str] | None:
        for place, dates in dates_around(self.cells, name, self.expiry).items():
            if len(dates) == 1:
                return np.full(self.cells.rows, np.datetime64(dates.pop(), "us")), place
        return None

    def _find_expiry(self, reading: Reading | None, counts: list[Count]) -> None:
        """From a column, the symbols, the option or the titles. None leaves it to a count."""
        counted = (
            bool(self.by_hand & {"days", "tau", "expiry"}) and reading is None and bool(counts)
        )
        if reading is not None:
            self.expiry = days_of(reading.stamps)
            self.expiry_source = f"column {self.account.columns['expiry']!r}"
        elif counted:
            return
        elif self.by_symbol is not None:
            self.expiry, self.expiry_source = self.by_symbol, _SYMBOLS
        elif counts and self._has_several_lives(counts[0]):
            return
        elif self.options.expiry is not None:
            self.expiry, self.expiry_source = self._given("expiry"), "the option expiry"
        elif around := self._around("expiry"):
            self.expiry, self.expiry_source = around
            self.account.note(f"the expiry is taken from {self.expiry_source}")

    def _has_several_lives(self, count: Count) -> bool:
        """One expiry has one count a day."""
        dates = self.cells.columns[self.shared["date"]].values if "date" in self.shared else [None]
        return len(np.unique(count.values[self.cells.sieve.kept])) > len(set(dates))

    def _find_date(self, reading: Reading | None, counts: list[Count]) -> QuoteDate:
        cells, given, stamps = self.cells, self._given("date"), None
        unconfirmed = np.zeros(cells.rows, dtype=bool)
        if self.expiry is None and not counts:
            dated = reading is not None or given is not None or self._around("date")
            raise self._lacks(["expiry"] if dated else ["expiry", "date"])
        if reading is not None:
            source = f"column {self.account.columns['date']!r}"
            stamps = reading.stamps if _has_times(reading.stamps) else None
            days, firm = days_of(reading.stamps), stamps is None or "date" in self.by_hand
            if given is not None:
                days, firm, source = self._obeyed("date", days, source), True, GIVEN
            date = QuoteDate(cells, days, source, firm or "time" in self.shared, unconfirmed)
        elif given is not None:
            date = QuoteDate(cells, given, GIVEN, True, unconfirmed)
        elif around := self._around("date"):
            date = QuoteDate(cells, *around, False, unconfirmed)
        else:
            date = self._date_from_counts(counts)
        first = date.days
        if "last_trade" in self.witnesses:
            date.against_trades(
                self.witnesses["last_trade"], self.expiry, stamped=stamps is not None
            )
        if "stamp" in self.witnesses:
            date.against_stamps(self.witnesses["stamp"])
        if date.days is first or np.array_equal(date.days, first, equal_nan=True):
            date.against_text(self.expiry, stamps)
            if reading is None and given is None and not self._recounted(date, counts):
                self.account.note(f"the date is taken from {date.source}")
        return date

    def _date_from_counts(self, counts: list[Count]) -> QuoteDate:
        """The expiry less the days to it, if another expiry or the trades say the same."""
        cells = self.cells
        for count in counts if self.expiry is not None else ():
            assert self.expiry is not None
            days, agreed = count.dates(self.expiry, cells.sieve.kept)
            source = f"the expiry less {count.source}"
            date = QuoteDate(cells, days, source, True, np.zeros(cells.rows, dtype=bool))
            if not agreed and "last_trade" in self.witnesses:
                agreed = date.has_trades(self.witnesses["last_trade"])
            if agreed or lives.stated_unit(cells, count) == lives.CALENDAR:
                return date
        raise self._lacks(["date"])

    def _recounted(self, date: QuoteDate, counts: list[Count]) -> bool:
        """A name may be that of the day on which the file was saved: the counts are stronger."""
        kept = self.cells.sieve.kept
        if self.expiry is None or not counts or date.firm or date.confirmed.any():
            return False
        days, agreed = counts[0].dates(self.expiry, kept)
        if not agreed or not (np.abs(days - date.days)[kept] > DAY).any():
            return False
        source = f"the expiry less {counts[0].source}"
        evidence = f"the quote date is {source}, and not that of {date.source}"
        self.account.followed("date", f"{date.source} with {source}", evidence)
        date.days, date.source = days, source
        return True

    def _obeyed(self, name: str, own: Stamps, source: str) -> Stamps:
        """The option `date` or `expiry`, for a file that has its own."""
        given, compared = self._given(name), f"the option {name} with {source}"
        assert given is not None
        kept = self.cells.sieve.kept & ~np.isnat(own)
        if (own == given)[kept].all():
            self.account.agreed(name, compared)
            return own
        if len(np.unique(own[kept])) > 1:
            raise self.account.refused(
                name,
                compared,
                f"has its own {name}, which differs from the option {name}. Leave the "
                f"option out, or ignore the column with {setting(f'columns.{name}', '')}",
            )
        evidence = (
            f"the {name} is as given, but by {source} it is {str(own[kept][0])[:10]}. Leave the "
            f"option out, or ignore the column with {setting(f'columns.{name}', '')}"
        )
        self.cells.doubt(name, compared, evidence, kept)
        return given

    def _against_symbols(self, date: Stamps, counts: list[Count]) -> None:
        """Where a column and the symbols differ, the quote date or a count decides."""
        own, rival, source = self.expiry, self.by_symbol, self.expiry_source
        if own is None or rival is None or own is rival:
            return
        kept, compared = self.cells.sieve.kept, f"{source} with {_SYMBOLS}"
        differs = ~same_expiry(own, rival) & kept
        self.expiry_confirmed = ~differs & ~np.isnat(rival)
        if not differs.any():
            self.account.agreed("expiry", compared)
            return
        score = (own < date - 5 * DAY).astype(int) - (rival < date - 5 * DAY)
        for count in counts:
            misfits = [count.best_unit(date, one, kept) for one in (own, rival)]
            unit = min(misfits, key=lambda each: np.count_nonzero(each[1]))[0]
            score += count.fits(unit, date, rival).astype(int) - count.fits(unit, date, own)
        if len(verdicts := np.unique(np.sign(score[differs & (score != 0)]))) == 1:
            score[:] = verdicts[0]  # What is wrong wherever it can be tested is not believed.
        # A column may hold the last trading day, or midnight in another zone.
        score += (score == 0) & (np.abs(rival - own) == DAY)
        obeyed = "expiry" in self.by_hand
        conflict = f"{source} and {_SYMBOLS} differ on some expiries"
        if (differs & (score > 0)).any() and not obeyed:
            evidence = f"{conflict}. The symbols are used, since the dates and counts suit them"
            self.account.followed("expiry", compared, evidence)
        if (differs & (score < 0)).any():
            evidence = f"{conflict}. The column is used, since the dates and counts suit it"
            self.account.followed("expiry", f"{_SYMBOLS} with {source}", evidence)
        evidence = (
            f"{conflict}, and {'the column is' if obeyed else 'the symbols are'} used. Keep the "
            f"column with {setting('columns.contract', '')}, or the symbols with "
            f"{setting('columns.expiry', '')}"
        )
        self.cells.doubt(
            "expiry", compared, evidence, differs & (score >= 0 if obeyed else score == 0)
        )
        if not obeyed:
            self.expiry = np.where(differs & (score >= 0), rival, own)

    def _exact_years(self, counts: list[Count], date: Stamps) -> Floats | None:
        """Years that say more than the dates: our own `tau`, or any beside no column of them."""
        assert self.expiry is not None
        kept = self.cells.sieve.kept
        for count in counts:
            days = (self.expiry - date) / DAY
            if count.header == "tau":
                fits = [
                    count.fits(u, date, self.expiry) for u in (lives.YEARS, lives.TRADING_YEARS)
                ]
                suits = np.any(fits, axis=0)
            elif "expiry" not in self.shared and count.field not in self.guessed:
                suits = ~(np.abs(count.values * 365 - days) > 1) & (count.field != "days")
            else:
                continue
            if suits[kept].mean() > 0.5:
                return np.where(suits, self.cells.numbers("tau", count.index), np.nan)
        return None

    def _check_count(self, count: Count, date: QuoteDate) -> None:
        """A count that is not used must still suit the dates, in some unit."""
        assert self.expiry is not None
        kept = self.cells.sieve.kept & np.isfinite(count.values)
        if not kept.any():
            return
        unit, misfits = count.best_unit(date.days, self.expiry, kept)
        compared = f"{count.source} with {self.expiry_source} and the quote date"
        shifted, in_step = date.days, False
        if misfits.any() or unit not in (lives.CALENDAR, lives.YEARS):
            shifted, in_step = count.dates(self.expiry, kept)
        conflict = f"{count.source} is not the time from the quote date to the expiry"
        if in_step and (off := kept & (np.abs(shifted - date.days) > 2 * DAY)).any():
            conflict = f"the expiry less {count.source} is not the quote date of {date.source}"
            if (off & date.confirmed).any():
                self.account.followed("date", compared, f"{conflict}, which other stamps confirm")
            evidence = f"{conflict}. Check it, or {self._ignoring(count)}"
            self.cells.doubt("date", compared, evidence, off & ~date.confirmed)
        elif not misfits.any() and unit in (lives.CALENDAR, lives.YEARS):
            self.account.agreed("expiry", compared, f"it counts {unit}")
        elif not misfits.any():
            evidence = f"{count.source} counts {unit}, and the expiry is from {self.expiry_source}"
            self.account.followed("expiry", compared, evidence)
        elif misfits[kept].mean() <= 0.5 or count.field not in self.guessed:
            # A figure that is the same for every expiry is no life at all.
            level = np.ptp(count.values[kept]) == 0 and np.ptp(self.expiry[kept]) > 7 * DAY
            outvoted = misfits & (level | self.expiry_confirmed & date.confirmed)
            if outvoted.any():
                self.account.followed("expiry", compared, f"{conflict}, and is ignored")
            evidence = f"{conflict}. The dates are used: check them, or {self._ignoring(count)}"
            self.cells.doubt("expiry", compared, evidence, misfits & ~outvoted)

    def _ignoring(self, count: Count) -> str:
        return f"ignore the column with {setting(f'columns.{count.field}', '')}"

    def _check_count_in_use(self, count: Count, date: Stamps) -> None:
        """The user named a count, although the file has expiries."""
        assert self.expiry is not None
        rivals: dict[str, list[Stamps]] = {}
        if self.by_symbol is not None:
            rivals[_SYMBOLS] = [self.by_symbol]
        if "expiry" in self.witnesses:
            column = self.cells.columns[self.witnesses["expiry"]]
            readings = read_stamps(column, past=False).values()
            rivals[f"column {column.header!r}"] = [column.spread(one.stamps) for one in readings]
        stated = lives.stated_unit(self.cells, count) or lives.CALENDAR
        units = [stated, lives.TRADING_YEARS] if stated == lives.YEARS else [stated]
        for source, readings_ in rivals.items():
            options: list[Flags] = [
                ~count.fits(unit, date, days_of(expiry)) & self.cells.sieve.kept
                for expiry in sorted(readings_, key=lambda one: np.isnat(one).sum())
                if np.isnat(expiry).sum() == min(np.isnat(one).sum() for one in readings_)
                for unit in units
            ]
            misfits, compared = min(options, key=np.count_nonzero), f"{count.source} with {source}"
            if not misfits.any():
                self.account.agreed("expiry", compared)
            evidence = (
                f"{count.source} is taken for {stated}, as given, but {source} would give other "
                f"lives. Leave out columns.{count.field}, or give its unit"
            )
            self.cells.doubt("expiry", compared, evidence, misfits)

    def _lacks(self, lacking: list[str]) -> InputError:
        what = " and no ".join({"date": "quote date"}.get(name, name) for name in lacking)
        message = f"has no {what}. Give {' and '.join(setting(n, 'YYYY-MM-DD') for n in lacking)}"
        if "date" in lacking and "last_trade" in self.witnesses:
            trades = self.cells.columns[self.witnesses["last_trade"]].as_text().values
            message += f"; its latest trade is of {str(pc.max(trades).as_py())[:10]}"
        has_spot = {"spot", "forward", "underlying_bid"} & self.shared.keys()
        in_title = "spot" in facts_in(self.cells.table.titles)
        if not has_spot and not in_title and self.options.spot is None:
            message += ". It has no spot either, but pairs of calls and puts can supply that"
        return self.account.error(message + ".")


def _has_times(stamps: Stamps) -> bool:
    return bool((stamps > days_of(stamps)).any())
