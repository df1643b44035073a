"""Reads the cells of a volatility table: each one's date, expiry, label, volatility and market."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa

from sweepfarm._core import Flags, Floats
from sweepfarm.market._options import QuoteOptions, setting
from sweepfarm.market._read.blocks.labels import Label, month_of, parse_label, terms_of
from sweepfarm.market._read.curves import GivenTerms
from sweepfarm.market._read.dates import DAY, NO_TIME, dates_in, parse_day
from sweepfarm.market._read.evidence import lives
from sweepfarm.market._read.fields import Cells, underlying_name
from sweepfarm.market._read.layouts import SIDES, plain
from sweepfarm.market._read.table import Column
from sweepfarm.market._read.vol_tables.melt import MARKET, Melted
from sweepfarm.market._read.vol_tables.shape import Shape
from sweepfarm.market._report import Stamps

_DAYS = {"D": 1.0, "W": 7.0, "M": 365 / 12, "Y": 365.0}
_OF_DAYS = re.compile(r"(?i)day|dte|dias|tage|jours|天")


class Points:
    def __init__(self, melted: Melted, shape: Shape, options: QuoteOptions) -> None:
        self.melted, self.shape, self.options = melted, shape, options
        self.text, self.account = melted.text, melted.table.account
        if "time" not in self.text:
            raise self.account.error(
                "is a table of volatilities with no expiries. Give "
                f"{setting('expiry', 'YYYY-MM-DD')} if they have one, or name their column with "
                f"{setting('columns.expiry', 'HEADER')}."
            )
        self.cells = Cells(melted.table, range(len(self.text.columns)), options)

    def read(self) -> pd.DataFrame:
        """Numbers as written, but for the market's, which are decimals."""
        cells, sieve = self.cells, self.cells.sieve
        if "underlying" in self.text:
            cells.choose_underlying(self._column("underlying").translate(underlying_name))
        sieve.drop("empty cell", ~self._column("vol").present())
        vol = cells.numbers("implied_vol", self.melted.at("vol"))
        form, value = self._labels()
        date, expiry, tau = self._times()
        if not sieve.kept.any():
            raise self.account.error("has no volatilities.")
        frame = pd.DataFrame({"date": date, "expiry": expiry, "tau": tau, "form": form})
        frame = frame.assign(value=value, vol=vol, side=self.text["side"], kind=self._kinds())
        frame["in_percent"] = self.text["vol"].str.endswith("%", na=False).astype(bool)
        market = {name: self._numbers(name) for name in MARKET}
        return self._with_market(frame.assign(**market)[sieve.kept].reset_index(drop=True))

    def _column(self, name: str) -> Column:
        return self.cells.columns[self.melted.at(name)]

    def _numbers(self, name: str) -> Floats:
        if name not in self.text:
            return np.full(len(self.text), np.nan)
        return self.cells.numbers(name, self.melted.at(name))

    def _kinds(self) -> list[str]:
        if "kind" not in self.text:
            return [""] * len(self.text)
        codes = self.options.kind_codes or {}
        kinds = self._column("kind").translate(lambda c: codes.get(c) or SIDES.get(plain(c)))
        return list(kinds.fill_null("").to_pylist())

    def _parsed(self, name: str) -> list[Label]:
        return [(isinstance(one, str) and parse_label(one)) or Label() for one in self.text[name]]

    def _figures(self, name: str, figures: list[str]) -> Floats:
        return self.cells.parse_numbers(Column.of(self._column(name).header, pa.array(figures)))

    def _labels(self) -> tuple[list[str], Floats]:
        labels = self._parsed("point")
        forms = [f"atm {one.figure}".strip() if one.form == "atm" else one.form for one in labels]
        value = self._figures("point", ["0" if o.form == "atm" else o.figure for o in labels])
        column = self._column("point")
        self.cells.refuse("strike", column, np.isnan(value), "a strike, a moneyness or a delta")
        self.cells.require("strike", np.isnan(value))
        return forms, value

    def _times(self) -> tuple[Stamps, Stamps, Floats]:
        """The quote date and the expiry; and the years between, where they are given as such."""
        labels = self._parsed("time")
        terms = [one.time or (f"{one.rough_value:g}D" if one.form == "d" else "") for one in labels]
        counts = self._figures("time", [one.figure * (one.form == "number") for one in labels])
        dated = [bool(one) and not terms_of(one) and not month_of(one) for one in terms]
        # Spreadsheets' day numbers and Unix times are dates too.
        date, expiry = self._dates(np.array(dated) | (counts > 20_000), terms)
        day = date.astype("M8[D]").astype("M8[us]")
        for term in {one for one in terms if terms_of(one) or month_of(one)}:
            rows = np.array(terms) == term
            expiry[rows] = self._end_of(term, day[rows])
        tau = np.full(len(date), np.nan)
        if (counted := (counts <= 20_000) & self.cells.sieve.kept).any():
            count = self._count(np.where(counted, counts, np.nan))
            ends, years = lives.ends_of(day, count.values, lives.unit_of(self.cells, count, day))
            expiry[counted], tau = ends[counted], tau if years is None else years
        self.cells.refuse("expiry", self._column("time"), np.isnat(expiry), "a term or a date")
        self.cells.require("date", np.isnat(date))
        self.cells.require("expiry", np.isnat(expiry))
        self._check_terms((expiry - day) / DAY)
        return date, expiry, tau

    def _term_days(self) -> Floats:
        """The length of the terms that stand beside dates of expiry."""
        terms = [terms_of(one.time) for one in self._parsed("term")] if "term" in self.text else []
        days = [sum(count * _DAYS[unit] for count, unit in term) or np.nan for term in terms]
        return np.array(days or [np.nan] * len(self.text))

    def _dates(self, dated: Flags, terms: list[str]) -> tuple[Stamps, Stamps]:
        cells, size = self.cells, len(self.text)
        indices = {"date": self.melted.at("date")} if "date" in self.text else {}
        given = None if indices else np.datetime64(self._lone_date(), "us")
        if dated.any():
            written = [term or cell for term, cell in zip(terms, self.text["time"], strict=True)]
            only = pa.array(written, pa.string(), mask=~dated, from_pandas=True)
            cells.columns[-1], indices["expiry"] = Column.of(self._column("time").header, only), -1

        def days_to(columns: list[Stamps]) -> Floats:
            return np.asarray((columns[-1] - (columns[0] if given is None else given)) / DAY)

        def match_terms(columns: list[Stamps]) -> float:
            return int(np.count_nonzero(np.abs(days_to(columns) - self._term_days()) < 6))

        def follow_date(columns: list[Stamps]) -> float:
            return float(not (days_to(columns) < 0).any())

        found = cells.dates(indices, [match_terms, follow_date] if dated.any() else [])
        date = found["date"].stamps if given is None else np.full(size, given)
        expiry = found["expiry"].stamps if dated.any() else np.full(size, NO_TIME)
        return date, expiry.astype("M8[D]").astype("M8[us]")

    def _lone_date(self) -> str:
        if self.options.date:
            return str(self.options.date)
        named = set(dates_in(self.cells.around()[-1]))
        if len(named) != 1:
            raise self.account.error(f"has no quote date. Give {setting('date', 'YYYY-MM-DD')}.")
        self.account.note("the date is taken from its name")
        return str(named.pop())

    def _end_of(self, term: str, days: Stamps) -> Stamps:
        if month := month_of(term):
            first = np.datetime64(parse_day(f"1 {month[0]} {month[1]}")[0], "D")
            self.doubt(
                "expiry",
                "months with the usual day",
                "expiry-assumed",
                "the expiries are given as months, and taken to be their third Fridays. If they "
                "are not, write their dates",
            )
            return np.full(len(days), np.busday_offset(first, 2, "forward", "Fri"), "M8[us]")
        ends = pd.DatetimeIndex(days)
        for count, unit in terms_of(term):
            months = count * {"M": 1, "Y": 12}.get(unit, 0)
            if 0 < months < 1200 and months.is_integer():
                ends = ends + pd.DateOffset(months=int(months))
            else:
                ends = ends + pd.Timedelta(days=min(round(count * _DAYS[unit]), 36_500))
        self.account.note("terms run from the quote date in calendar months and days")
        return np.asarray(ends.to_numpy(), "M8[us]")

    def _count(self, values: Floats) -> lives.Count:
        words = self.melted.time_words
        field = next(
            (name for name in ("days", "tau") if (self.options.columns or {}).get(name)), ""
        )
        field = field or ("days" if _OF_DAYS.search(words) else "expiry")
        return lives.Count(field, self.melted.at("time"), words or "times to expiry", values)

    def _check_terms(self, days: Floats) -> None:
        stated, compared = self._term_days(), "the terms with the dates of expiry"
        gaps = (np.abs(days - stated) - 0.25 * stated)[self.cells.sieve.kept]
        if (gaps > 7).any():
            self.doubt(
                "expiry",
                compared,
                "expiry-contradicted",
                "the dates of expiry, which are used, are far from the terms beside them. Check "
                f"the quote date and {setting('date_order', 'dmy')}",
            )
        elif np.isfinite(gaps).any():
            self.account.agreed("expiry", compared)

    def doubt(self, fact: str, compared: str, code: str, evidence: str) -> None:
        self.cells.doubt(fact, compared, evidence, self.cells.sieve.kept, code)

    def _with_market(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Rates as decimals, the user's terms over the file's, and forwards from their points."""
        days = (frame["expiry"] - frame["date"].dt.normalize()) / pd.Timedelta(days=365)
        frame["years"] = frame["tau"].fillna(days)
        for name in ("spot", "forward"):
            frame[name] = frame[name].where(frame[name] > 0)
        scales = self._rate_scales(frame)
        for name, scale in scales.items():
            frame[name] *= scale
        dates = pa.table({"date": frame["date"].dt.normalize(), "expiry": frame["expiry"]})
        given = GivenTerms(self.options).apply(dates)
        for name in {"spot", "rate", "dividend"} & set(given.column_names):
            frame[name] = given[name].to_numpy()
        if "dividend" in given.column_names:
            frame["forward"] = frame["points"] = np.nan
        if frame["points"].notna().any():
            frame["forward"] = frame["forward"].fillna(self._outrights(frame))
        self._check_forwards(frame)
        return frame.drop(columns="points")

    def _rate_scales(self, frame: pd.DataFrame) -> dict[str, float]:
        """Rates and yields in one table share a unit, which the forwards may show."""
        names = [
            n for n in ("rate", "dividend") if n in self.text and vars(self.options)[n] is None
        ]
        units = {
            name: self.options.unit(name)
            or ("percent" if self.cells.says_percent(self.melted.at(name)) else None)
            for name in names
        }
        size = max((frame[name].abs().max() for name in names if not units[name]), default=0.0)
        lowest = min((frame[name].min() for name in names if not units[name]), default=0.0)
        common = "percent" if size > 1 else "decimal"
        # No currency's rate has been as low as -3%, though many were at -0.3%.
        small = size <= 1 and ("percent" in units.values() or size > 0.15 or lowest < -0.03)
        if small and size > 0:
            drift = np.log(frame["forward"] / frame["spot"]) / frame["years"]
            ratio = (drift / (frame["rate"] - frame["dividend"].fillna(0))).median()
            if not (0.005 < ratio < 0.02 or 0.5 < ratio < 2):
                name = next(name for name in names if not units[name])
                raise self.account.refused(
                    name,
                    "its size with each unit",
                    f"a {name} of {size:g} could be a decimal or a percentage. Give "
                    f"{setting(f'units.{name}', 'percent')} or 'decimal'",
                )
            common = "percent" if ratio < 0.1 else "decimal"
        for name in names:
            self.account.units[name] = units[name] or common
            if self.account.units[name] == "percent":
                self.account.note(f"{name} is in percent")
        return {name: 0.01 if self.account.units[name] == "percent" else 1.0 for name in names}

    def _outrights(self, frame: pd.DataFrame) -> pd.Series:
        """Points are pips of 0.0001, or of 0.01 where the spot is large, unless rates say not."""
        pip = 0.01 if frame["spot"].median() > 50 else 1e-4
        carried = frame["spot"] * np.expm1((frame["rate"] - frame["dividend"]) * frame["years"])
        ratio = (carried / frame["points"]).median()
        if ratio > 0:
            pip = 10.0 ** round(np.log10(ratio))
        self.account.followed(
            "forward", "the points with the spot and rates", f"a forward point is {pip:g}"
        )
        return frame["spot"] + pip * frame["points"]

    def _check_forwards(self, frame: pd.DataFrame) -> None:
        carried = frame["spot"] * np.exp((frame["rate"] - frame["dividend"]) * frame["years"])
        gaps = np.abs(np.log(frame["forward"] / carried)) - 0.01 * frame["years"]
        compared = "the forwards with the spot and rates"
        if (gaps > 0.005).mean() > 0.25:
            self.doubt(
                "forward",
                compared,
                "forward-contradicted",
                "the forwards, which are used, are not those of the spot and rates beside them. "
                f"Check {setting('units.rate', 'percent')}, and which rate is the foreign one",
            )
        elif gaps.notna().any():
            self.account.agreed("forward", compared)
