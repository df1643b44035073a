"""The quote date and expiry of each row of a chain, wherever the file keeps them."""

import datetime as dt
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from sweepfarm._core import Floats
from sweepfarm.market._options import QuoteOptions, setting
from sweepfarm.market._read.dates import DAY, Reading, dates_in, in_sequence, in_zone
from sweepfarm.market._read.fields import Cells
from sweepfarm.market._read.layouts import plain
from sweepfarm.market._read.symbols import Contracts
from sweepfarm.market._read.table import Column
from sweepfarm.market._report import Stamps


@dataclass
class ChainDates:
    cells: Cells
    shared: dict[str, int]
    contract: Contracts | None
    options: QuoteOptions

    def read(self) -> tuple[dict[str, Stamps], dict[str, Floats]]:
        """The columns date, expiry and perhaps time; and tau, where the file gives it."""
        shared, cells = dict(self.shared), self.cells
        if "date" not in shared and "time" in shared and self.options.date is None:
            shared["date"] = shared.pop("time")
        years = self._years(shared)
        indices: dict[str, int] = {n: shared[n] for n in ("date", "expiry") if n in shared}
        readings = cells.dates(indices, self._date_evidence(list(indices)))
        if "date" in readings:
            readings["date"] = cells.with_times(readings["date"], shared.get("time"))
            if self.options.timezone:
                local = in_zone(readings["date"], self.options.timezone)
                shift = (local - readings["date"].stamps) / np.timedelta64(1, "m")
                readings["date"] = Reading(local, readings["date"].offsets + shift)
        found = {name: _days(reading.stamps) for name, reading in readings.items()}
        if "expiry" not in found and years is None and self.contract is not None:
            found["expiry"] = self.contract.expiries()
        self._add_missing_dates(found, needs_expiry=years is None)
        if years is not None:
            days = np.where(np.abs(years) < 100, np.rint(years * 365), np.nan)
            found.setdefault("expiry", found["date"] + days.astype("m8[D]"))
        exact = {} if years is None or "days" in cells.account.columns else {"tau": years}
        if "date" in readings and (readings["date"].stamps > found["date"]).any():
            found["time"] = stamps = readings["date"].stamps
            if (hour := cells.table.layout.expiry_hour_utc) is not None:
                utc = stamps - np.nan_to_num(readings["date"].offsets).astype("m8[m]")
                exact["tau"] = (found["expiry"] + np.timedelta64(hour, "h") - utc) / (365 * DAY)
        return found, exact

    def _years(self, shared: dict[str, int]) -> Floats | None:
        """Years to expiry, where the file gives a length of time. Takes its column out."""
        name = next((name for name in ("tau", "days", "expiry") if name in shared), None)
        if name is None:
            return None
        column = self.cells.columns[shared[name]]
        if name == "expiry" and not re.fullmatch(r"\d{1,4}([.,]\d+(e.*)?)?", self._example(column)):
            return None
        values = self.cells.parse_numbers(column)
        stated = name in (self.options.columns or {}) and name != "expiry"
        if name != "days" and not stated and not re.match("tau|year|ano", plain(column.header)):
            whole, longest = not (values % 1 > 0).any(), np.nanmax(values, initial=0)
            if whole == (longest <= 10) or (whole and longest > 1900):
                raise self.cells.account.error(
                    f"column {column.header!r} could hold days or years. Give "
                    f"{setting('columns.days', column.header)} or the same for tau, in years."
                )
            unit = "calendar days" if whole else "years"
            self.cells.account.note(f"column {column.header!r} is taken to be in {unit}")
            shared["days" if whole else "tau"] = shared.pop(name)
            name = "days" if whole else "tau"
        return self.cells.numbers(name, shared.pop(name)) / (365 if name == "days" else 1)

    def _example(self, column: Column) -> str:
        return column.cell(int(np.argmax(column.present() & self.cells.sieve.kept)))

    def _date_evidence(self, names: list[str]) -> list[Callable[[list[Stamps]], float]]:
        def matches_symbols(columns: list[Stamps]) -> float:
            if self.contract is None or "expiry" not in names:
                return 0
            return int(np.count_nonzero(_days(columns[-1]) == self.contract.expiries()))

        def quoted_before_expiry(columns: list[Stamps]) -> float:
            dates = dict(zip(names, columns, strict=True))
            given = None if self.options.date is None else np.datetime64(self.options.date)
            start, end = dates.get("date", given), dates.get("expiry")
            if end is None and self.contract is not None:
                end = self.contract.expiries()
            if start is None or end is None:
                return 0
            return float(np.mean(start > end + 5 * DAY) < 0.01)

        return [matches_symbols, quoted_before_expiry, *([in_sequence] if "date" in names else [])]

    def _add_missing_dates(self, found: dict[str, Stamps], *, needs_expiry: bool) -> None:
        """Take from the options, the titles or the file's name what the columns lack."""
        lacking, kept = [], self.cells.sieve.kept
        for name in ("expiry", "date") if needs_expiry else ("date",):
            date = vars(self.options)[name]
            if name in found:
                if date is not None and (found[name] != np.datetime64(date))[kept].any():
                    raise self.cells.account.error(
                        f"has its own {name}, which differs from the option {name}. Leave the "
                        f"option out, or ignore the column with {setting(f'columns.{name}', '')}."
                    )
            elif date := date or self._date_around(name, found.get("expiry")):
                found[name] = np.full(self.cells.rows, np.datetime64(date, "us"))
            else:
                lacking.append(name)
        if not lacking:
            return
        what = " and no ".join({"date": "quote date"}.get(name, name) for name in lacking)
        message = f"has no {what}. Give {' and '.join(setting(n, 'YYYY-MM-DD') for n in lacking)}"
        if "date" in lacking and "last_trade" in self.shared:
            trades = self.cells.columns[self.shared["last_trade"]].as_text().values
            message += f"; its latest trade is of {str(pc.max(trades).as_py())[:10]}"
        has_spot = {"spot", "forward", "underlying_bid"} & self.shared.keys()
        if not has_spot and self.options.spot is None:
            message += ". It has no spot either, but put-call parity can supply that"
        raise self.cells.account.error(message + ".")

    def _date_around(self, name: str, expiries: Stamps | None) -> dt.date | None:
        *titles, file_name = self.cells.around()
        for place, texts in (("the text around the table", titles), ("its name", [file_name])):
            dates = set()
            for text in texts:
                of_expiry = bool(re.search(r"(?i)(?<![a-z])(exp(?!ort)|venc|maturity)", text))
                of_expiry |= text is file_name and self.cells.table.layout.expiry_in_name
                if of_expiry == (name == "expiry"):
                    dates.update(dates_in(text))
            if name == "date" and texts is not titles and expiries is not None:
                # A chain is often saved under the name of its one expiry.
                kept = expiries[self.cells.sieve.kept]
                ahead = np.greater_equal if len(np.unique(kept)) > 1 else np.greater
                dates = {date for date in dates if ahead(kept, np.datetime64(date)).all()}
            if len(dates) == 1:
                self.cells.account.note(f"the {name} is taken from {place}")
                return dates.pop()
        return None


def _days(stamps: Stamps) -> Stamps:
    return stamps.astype("M8[D]").astype("M8[us]")
