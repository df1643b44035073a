"""Prepares one day's quotes. The result depends on those rows alone, and not on their order."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sweepfarm._core import PREPARED_BY, Doubt, Flags, Floats, Indices, InputError, doubts_in
from sweepfarm.market._checks import (
    CASH_DIVIDENDS,
    PREMIUM,
    QUOTED_PRICE,
    READING_DOUBTS,
    STATED_VOL,
    STYLE_FROM,
    Check,
    reading_doubts,
)
from sweepfarm.market._options import PrepareOptions, setting
from sweepfarm.market._prepare import calendar
from sweepfarm.market._prepare.american import EarlyExercise, solve_day
from sweepfarm.market._prepare.checks import Evidence, check_day
from sweepfarm.market._prepare.early_exercise import Chain
from sweepfarm.market._prepare.exercise import by_labels
from sweepfarm.market._prepare.forwards import Cash, Solution, Terms
from sweepfarm.market._prepare.parity import edges_of, medians
from sweepfarm.market._prepare.smile import Smile, lacks_other_kind, least_time_value
from sweepfarm.market._read.dates import DAY, rows_by_stamp
from sweepfarm.market._report import Sieve, total
from sweepfarm.models import implied_vol
from sweepfarm.models._internal import black_price

CLOSED = "market closed"
CONFLICTING = "conflicting duplicates"
OFF_RECORD, KEPT_IN_THE_MONEY = "holidays not on record", "kept in the money"
_NO_DIVIDENDS = "the dividends given have no later ex-date for this underlying, so parity finds any"
_SHORT_SCHEDULE = "the dividends given end well before the last expiry, so parity finds the rest"
AMERICAN_RATE = "assumed rate of American options"
_REMOVAL = "removing American options' early-exercise premiums"
_OUT_OF_BOUNDS = "outside the no-arbitrage bounds"
_USED_UP = (READING_DOUBTS, STATED_VOL, STYLE_FROM, CASH_DIVIDENDS, "bid_vol", "ask_vol")
_LITTLE_TIME_VALUE = "too little time value"
_KINDS = pa.array(["put", "call"])


@dataclass
class DayAccount:
    rows: int
    kept: int = 0
    dropped: dict[str, int] = field(default_factory=dict)
    rate_source: dict[str, int] = field(default_factory=dict)
    """Expiries by where their rate came from, and likewise their forward."""
    forward_source: dict[str, int] = field(default_factory=dict)
    flags: list[str] = field(default_factory=list)
    """What the user should be told about the day."""
    doubts: dict[str, str] = field(default_factory=dict)
    """Messages by code."""
    checks: list[Check] = field(default_factory=list)
    exercise: str = ""
    """The style that was decided on, and why."""
    notes: list[str] = field(default_factory=list)


def prepare_day(quotes: pa.Table, options: PrepareOptions) -> tuple[pa.Table, DayAccount]:
    day = _Day(quotes.combine_chunks(), options)
    prepared = day.prepare()
    account = day.account
    account.kept, account.dropped = len(prepared), total([day.sieve.dropped])
    account.flags += [one for one in (CLOSED, CONFLICTING, "no forward") if one in account.dropped]
    for name, sources in (("rate", account.rate_source), ("forward", account.forward_source)):
        account.flags += [f"{one} {name}" for one in ("interpolated", "assumed") if one in sources]
    if day.early and "assumed rate" in account.flags:  # It is not always zero.
        account.flags[account.flags.index("assumed rate")] = AMERICAN_RATE
    return prepared, account


class _Day:
    def __init__(self, quotes: pa.Table, options: PrepareOptions) -> None:
        self.quotes, self.names, self.options = quotes, quotes.column_names, options
        self.sieve, self.account = Sieve(len(quotes)), DayAccount(len(quotes))
        self.date = quotes["date"].to_numpy()[0].astype("M8[D]")
        self.expiry = quotes["expiry"].to_numpy().astype("M8[D]")
        self.strike, self.price = self._numbers("strike"), self._numbers("price")
        self.bid, self.ask = self._numbers("bid"), self._numbers("ask")
        self.is_call = self._is("kind", "call")
        self.settlements = self._labels("settlement")
        self.morning = self._settles("morning")
        self.quoted_vol = np.where(np.isnan(self.price), self._numbers("implied_vol"), np.nan)
        self.calendar = options.calendar or min(self._labels("calendar"), default="none")
        self.early: EarlyExercise | None = None
        self.premium, self.is_overruled = np.zeros(len(quotes)), False

    def _numbers(self, name: str) -> Floats:
        if name not in self.names:
            return np.full(len(self.quotes), np.nan)
        return np.asarray(self.quotes[name].to_numpy(), dtype=float)

    def _is(self, name: str, label: str) -> Flags:
        if name not in self.names:
            return np.zeros(len(self.quotes), dtype=bool)
        same = pc.equal(self.quotes[name].chunk(0), pa.scalar(label, pa.string()))
        return np.array(same.fill_null(False) if same.null_count else same)

    def _settles(self, when: str) -> Flags:
        return (
            self._is("settlement", when)
            if when in self.settlements
            else np.zeros_like(self.is_call)
        )

    def _labels(self, name: str) -> list[str]:
        labels = self.quotes[name].unique().to_pylist() if name in self.names else ()
        return sorted(filter(None, labels))

    def prepare(self) -> pa.Table:
        self._screen_dates()
        self._choose_series()
        rows = self._in_order()
        self._screen_quotes()
        rows = rows[self.sieve.kept[rows]]
        columns = dict.fromkeys(("tau", "spot", "rate", "dividend", "forward"), np.empty(0))
        sources = dict.fromkeys(("rate_source", "forward_source"), pa.array([], pa.string()))
        vols = np.empty(0)
        self.account.doubts = reading_doubts(self.quotes)
        if len(rows):
            term = np.cumsum(np.diff(self.expiry[rows], prepend=self.expiry[rows[0]]) > 0)
            solution = self._solve(rows, term)
            rows, smile = self._screen_values(rows, term, solution.terms)
            term, vols = smile.term, smile.vol
            columns = {name: getattr(solution.terms, name)[term] for name in columns}
            quoted = np.bincount(term, minlength=len(solution.terms.tau)) > 0
            for name in sources:
                labels = getattr(solution, name)
                sources[name] = pa.array(labels, pa.string()).take(term)
                setattr(self.account, name, dict(Counter(labels[quoted])))
            if quoted.any():
                self._check(solution, quoted, smile)
        text = "\n".join(str(Doubt(*each)) for each in self.account.doubts.items())
        columns |= sources | {
            "expiry": self.expiry[rows].astype("M8[us]"),
            "kind": _KINDS.take(self.is_call[rows].astype(np.int8)),
            "price": self.price[rows],
            "implied_vol": vols,
            "doubts": pa.DictionaryArray.from_arrays(np.zeros(len(rows), np.int32), [text]),
        }
        if "bid_vol" in self.names or self.early:
            sides = {"bid": self.bid, "ask": self.ask}
            columns |= {n: v[rows] for n, v in sides.items() if {n, "bid_vol"} & {*self.names}}
        columns |= self._exercise_columns(rows)
        # A style that only the file's name gave is no part of its rows.
        used_up = {*_USED_UP, *(["style"] * ("file name" in self._labels(STYLE_FROM)))}
        carried = [name for name in self.names if name not in columns and name not in used_up]
        kept = self.quotes.select(carried).take(rows)
        return pa.table({**dict(zip(carried, kept.columns, strict=True)), **columns})

    def _exercise_columns(self, rows: Indices) -> dict[str, pa.Array]:
        """The style becomes European, so that preparing the rows again removes nothing more."""
        style = {"style": pa.repeat("european", len(rows))}
        if self.early is None:
            return style if self.is_overruled else {}
        quoted = np.fmax(self._numbers("price"), self.price)[rows]
        treated = {PREPARED_BY: pa.repeat(_REMOVAL, len(rows))}
        return {**style, **treated, QUOTED_PRICE: quoted, PREMIUM: self.premium[rows]}

    def _check(self, solution: Solution, quoted: Flags, smile: Smile) -> None:
        account = self.account
        evidence = Evidence(solution, quoted, self.decision, self.early, smile, self.options)
        earlier = doubts_in({"doubts": self._labels("doubts")})
        account.checks, doubts = check_day(evidence, earlier)
        account.doubts |= doubts
        if solution.corrected:
            account.flags.append(f"corrected {solution.corrected}")

    def _screen_dates(self) -> None:
        options, drop = self.options, self.sieve.drop
        # A calendar that only the layout suggests is not worth building to look for holidays.
        if self.calendar == calendar.US or options.calendar not in (None, "none"):
            open_days = calendar.open_days(self.calendar, self.date)
            drop(CLOSED, not np.is_busday(self.date, busdaycal=open_days))
            # Until 2015, monthly options expired on a Saturday but settled the day before.
            saturday = self.expiry.view(np.int64) % 7 == 2
            self.expiry[saturday] = np.busday_offset(
                self.expiry[saturday], 0, "backward", busdaycal=open_days
            )
        days = (self.expiry - self.date) / DAY
        stated = self._numbers("tau")
        self.tau = np.where(np.isnan(stated), days / 365, stated)
        if options.clock == "trading":
            if self.calendar == "none":
                raise InputError(f"a trading-day clock needs {setting('calendar', 'XNYS')}")
            exchange = calendar.sessions(self.calendar, self.date)
            sessions = np.busday_count(self.date + 1, self.expiry + 1, busdaycal=exchange.days)
            # A morning settlement comes before its day's session.
            self.tau = (sessions - self.morning) / exchange.per_year
        drop("expired", ~(self.tau > 0))
        drop("too near expiry", days < options.min_days)
        drop("too far from expiry", days > options.max_days)
        if options.clock == "trading" or options.calendar not in (None, "none", calendar.US):
            exchange = calendar.sessions(self.calendar, self.date)
            counted_to = self.expiry[self.sieve.kept & (options.clock == "trading")]
            if self.date < exchange.first or counted_to.max(initial=self.date) > exchange.last:
                self.account.flags.append(OFF_RECORD)

    def _choose_series(self) -> None:
        """Leave one series in each expiry: the evening-settled, or else the most quoted."""
        choice, drop = self.options.settlement, self.sieve.drop
        evening = self._settles("evening")
        live = (self.price > 0) & ~(self.bid <= 0)
        days = np.maximum((self.expiry - self.date).astype(np.intp), 0)

        def per_expiry(rows: Flags) -> Indices:
            return np.bincount(days[rows & self.sieve.kept], minlength=days.max() + 1)

        if choice != "auto":
            other = "evening" if choice == "morning" else "morning"
            drop(f"{other}-settled series", self._settles(other))
        elif self.morning.any():
            drop("morning-settled series", self.morning & (per_expiry(evening & live) > 0)[days])
            drop("evening-settled series", evening & (per_expiry(self.morning) > 0)[days])
        names = self._labels("series")
        if len(names) < 2:
            return
        members = [self._is("series", name) for name in names]
        counts = np.array([per_expiry(member) for member in members])
        for day in np.flatnonzero(np.count_nonzero(counts, axis=0) > 1):
            rivals = [member & (days == day) & self.sieve.kept for member in members]
            best = max(rivals, key=lambda rows: np.count_nonzero(rows & live))
            for name, rows in zip(names, rivals, strict=True):
                # Before 2010 one series had a root for each range of strikes. A root that ends
                # in a digit is a contract adjusted for a corporate action.
                overlaps = np.isin(self.strike[rows], self.strike[best]).any()
                if rows is not best and (overlaps or name[-1].isdigit()):
                    drop("another series of the same expiry", rows)

    def _in_order(self) -> Indices:
        """The rows by expiry, strike and kind, with each contract once."""
        rows = np.flatnonzero(self.sieve.kept)
        keys = [~self.is_call, self.strike, self.expiry.view(np.int64)]
        rows = rows[np.lexsort([key[rows] for key in keys])]
        repeats = np.all([key[rows][1:] == key[rows][:-1] for key in keys], axis=0)
        if not repeats.any():
            return rows
        time = np.zeros(len(self.quotes), dtype=np.int64)
        if "time" in self.names:
            time = self.quotes["time"].to_numpy().view(np.int64)
        floats = [one.name for one in self.quotes.schema if pa.types.is_floating(one.type)]
        ties = [self._numbers(name) for name in sorted(floats)]
        rows = rows[np.lexsort([key[rows] for key in (*ties, time, *keys)])]
        contract = np.cumsum([0, *~repeats])
        latest = rows[np.flatnonzero([*~repeats, True])][contract]
        self._drop_rows("earlier snapshot of the day", rows[time[rows] < time[latest]])
        value = np.nan_to_num(np.where(np.isnan(self.price), self.quoted_vol, self.price))
        differs = self.sieve.kept[rows] & (value[rows] != value[latest])
        conflicting = np.isin(contract, contract[differs])
        for run in rows_by_stamp(self.expiry[rows]):
            # So many conflicts mean two series that nothing tells apart, and no one smile.
            if np.count_nonzero(differs[run]) > max(2, 0.1 * len(np.unique(contract[run]))):
                conflicting[run] = True
        self._drop_rows(CONFLICTING, rows[conflicting])
        self._drop_rows("duplicate", rows[rows != latest])
        return rows

    def _drop_rows(self, reason: str, rows: Indices) -> None:
        where = np.zeros(len(self.quotes), dtype=bool)
        where[rows] = True
        self.sieve.drop(reason, where)

    def _screen_quotes(self) -> None:
        options, drop, bid, ask = self.options, self.sieve.drop, self.bid, self.ask
        priced = np.isnan(self.quoted_vol)
        has_bids = bool(np.isfinite(bid).any())
        if has_bids and options.min_bid >= 0:
            drop(
                "no bid" if options.min_bid == 0 else "bid too low",
                ~(bid > options.min_bid) & priced,
            )
            drop("no ask", ~(ask > 0) & priced & bool(np.isfinite(ask).any()))
        drop("crossed", (bid > ask) & (not options.keep_crossed))
        drop("no price", ~((self.price > 0) & (self.price < np.inf) | (self.quoted_vol > 0)))
        drop("spread too wide", (ask - bid) / options.max_spread > self.price)
        volume = self._numbers("volume")
        if options.min_volume is not None:
            drop("too little volume", np.nan_to_num(volume) < options.min_volume)
        elif not has_bids and (volume > 0).any():
            drop("not traded", (volume == 0) & priced)

    def _solve(self, rows: Indices, term: Indices) -> Solution:
        """`term` numbers each row's expiry."""
        edges = edges_of(term, term[-1] + 1)

        def typical(values: Floats) -> Floats:
            return medians(values[rows], edges)

        stated = {name: self._numbers(name) for name in ("spot", "rate", "dividend", "forward")}
        stated["spot"] = np.where(stated["spot"] > 0, stated["spot"], np.nan)
        if self.options.forwards == "parity":
            stated |= dict.fromkeys(("rate", "dividend", "forward"), np.full(len(self.tau), np.nan))
        given = Terms(typical(self.tau), **{name: typical(one) for name, one in stated.items()})
        names = (STYLE_FROM, "settlement", "calendar", "underlying", "forward_source")
        labels = {name: self._labels(name) for name in names}
        styles = {style: self._is("style", style)[rows] for style in ("american", "european")}
        labels["style"] = [style for style, its in styles.items() if its.any()]
        removed = bool(np.isfinite(self._numbers(PREMIUM)).any())
        labelled = by_labels(self.options.exercise, labels, self.date, removed)
        american = ~self._is("style", "european") | (self.options.exercise != "auto")
        prices = self.price[rows], self.bid[rows], self.ask[rows]
        chain = Chain(term, self.strike[rows], self.is_call[rows], *prices, american[rows])
        lives = (self.expiry[rows[edges[:-1]]] - self.date) / DAY
        schedule = max(self._labels(CASH_DIVIDENDS), default="")
        cash = Cash.of(schedule, lives, given.tau)
        if CASH_DIVIDENDS in self.names and cash.ends_early(given.tau[-1]):
            self.account.notes.append(_SHORT_SCHEDULE if cash.is_given else _NO_DIVIDENDS)
        solution, self.decision, self.early = solve_day(chain, given, cash, labelled, self.options)
        self.account.exercise = str(self.decision)
        if solution.spot_is_inferred:
            self.account.flags.append("inferred spot")
        if self.early:
            self.account.notes += self.early.notes(solution, self.decision)
        elif labelled and labelled.style == "american":
            self.is_overruled = self.decision.basis == "quotes"
            self.account.notes.append(f"no premium is removed: the quotes are {self.decision}")
        return solution

    def _remove_premiums(self, solved: Indices, terms: Terms) -> Indices:
        """Make the prices European. Returns the rows that no American volatility explains."""
        if self.early is None:
            return solved[:0]
        premium = self.early.underlying.premiums(terms, self.early.chain, self.sieve.kept[solved])
        self.premium[solved] = np.nan_to_num(premium)
        self.price, self.ask = self.price - self.premium, self.ask - self.premium
        self.bid = np.maximum(self.bid - self.premium, np.minimum(self.bid, 0))
        return solved[np.isnan(premium)]

    def _screen_values(self, rows: Indices, term: Indices, terms: Terms) -> tuple[Indices, Smile]:
        """The screens that need a forward. Returns the rows left, and their volatilities."""

        def keep(reason: str, good: Flags) -> tuple[Indices, Indices]:
            if good.all():
                return rows, term
            self._drop_rows(reason, rows[~good])
            return rows[good], term[good]

        solved = rows
        rows, term = keep("no forward", np.isfinite(terms.forward[term]))
        above = self.strike[rows] >= terms.forward[term]
        if self.quotes["kind"].null_count:
            unsided = ~self.is_call[rows] & ~self._is("kind", "put")[rows]
            self.is_call[rows[unsided]] = above[unsided]
        stand_ins = their_term = rows[:0]
        if not self.options.keep_in_the_money:
            outside = self.is_call[rows] == above
            alone = ~outside & lacks_other_kind(term, self.strike[rows], self.is_call[rows])
            stand_ins, their_term = rows[alone], term[alone]
            rows, term = keep("in the money", outside | alone)
        unexplained = self._remove_premiums(solved, terms)
        if len(stand_ins):
            self._screen_time_values(stand_ins, their_term, terms)
            rows, term = rows[self.sieve.kept[rows]], term[self.sieve.kept[rows]]
        vols = self._volatilities(rows, term, terms)
        if len(unexplained):  # They cost no more than exercise would pay.
            self._drop_rows(_LITTLE_TIME_VALUE, np.intersect1d(unexplained, rows[vols > 0]))
            vols[~self.sieve.kept[rows]] = np.nan
        rows, term = keep(_OUT_OF_BOUNDS, vols > 0)
        vols = vols[vols > 0]
        moneyness = np.log(self.strike[rows] / terms.forward[term])
        distance = np.abs(moneyness)
        by_distance = np.lexsort((distance, term))
        edges = edges_of(term, len(terms.tau))
        nearest = np.where(np.arange(len(rows)) - edges[term] < 3, vols[by_distance], np.nan)
        at_the_money = medians(nearest, edges)
        deviation = (at_the_money * np.sqrt(terms.tau))[term]
        near = distance <= self.options.max_deviations * deviation
        rows, term = keep("too far from the money", near)
        if self.sieve.kept[stand_ins].any():
            self.account.flags.append(KEPT_IN_THE_MONEY)
        stated = self._numbers(STATED_VOL)[rows] if STATED_VOL in self.names else None
        # Those in the money that the user asked for are often a little under their bound.
        failed = 0 if self.options.keep_in_the_money else self.sieve.dropped.get(_OUT_OF_BOUNDS, 0)
        deviations = (moneyness / deviation)[near]
        return rows, Smile(
            term, self.is_call[rows], vols[near], deviations, at_the_money, stated, failed
        )

    def _screen_time_values(self, rows: Indices, term: Indices, terms: Terms) -> None:
        """Of quotes in the money, leave those that can stand in for the other kind."""
        spread = self.ask[rows] - self.bid[rows]
        intrinsic = np.abs(terms.forward[term] - self.strike[rows])
        value = self.price[rows] - np.exp(-terms.rate * terms.tau)[term] * intrinsic
        least = least_time_value(terms, term, spread, self.premium[rows])
        self._drop_rows(_OUT_OF_BOUNDS, rows[value < -least])
        self._drop_rows(_LITTLE_TIME_VALUE, rows[value <= least])

    def _volatilities(self, rows: Indices, term: Indices, terms: Terms) -> Floats:
        """Implied volatilities from prices, and prices for the rows quoted in volatility."""
        if not len(rows):
            return np.empty(0)
        strike, is_call, quoted = self.strike[rows], self.is_call[rows], self.quoted_vol[rows]
        tau, forward = terms.tau[term], terms.forward[term]
        market = {name: getattr(terms, name)[term] for name in ("spot", "rate", "dividend")}
        if (in_vol := quoted > 0).any():

            def priced(prices: Floats, vol: Floats) -> Floats:
                known, prices = in_vol & (vol > 0), prices.copy()
                total_vol = np.where(known, vol, 1.0) * np.sqrt(tau)
                undiscounted = black_price(forward, strike, total_vol, is_call)
                prices[rows[known]] = (np.exp(-market["rate"] * tau) * undiscounted)[known]
                return prices

            self.price = priced(self.price, quoted)
            if "bid_vol" in self.names:
                self.bid = priced(self.bid, self._numbers("bid_vol")[rows])
                self.ask = priced(self.ask, self._numbers("ask_vol")[rows])
        kind = np.where(is_call, "call", "put")
        vols = implied_vol(self.price[rows], strike, tau, kind=kind, **market)
        return np.where(in_vol & np.isfinite(vols), quoted, vols)
