"""Prepares one day's quotes. The result depends on those rows alone, and not on their order."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from sweepfarm._core import PREPARED_BY, Doubt, Flags, Floats, Indices, doubts_in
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
from sweepfarm.market._options import PrepareOptions
from sweepfarm.market._prepare.american import EarlyExercise, solve_day
from sweepfarm.market._prepare.checks import check_day
from sweepfarm.market._prepare.evidence import Evidence
from sweepfarm.market._prepare.exercise import by_labels
from sweepfarm.market._prepare.forwards import Cash, Solution, Terms
from sweepfarm.market._prepare.parity import edges_of, medians
from sweepfarm.market._prepare.rows import DayRows
from sweepfarm.market._prepare.screen import CLOSED, CONFLICTING, screen_rows
from sweepfarm.market._prepare.smile import Smile
from sweepfarm.market._prepare.underlying import Chain
from sweepfarm.market._prepare.values import screen_values
from sweepfarm.market._read.dates import DAY
from sweepfarm.market._read.dividends import REMARK
from sweepfarm.market._report import total

_NO_DIVIDENDS = "the dividends given have no later ex-date for this underlying, so parity finds any"
_SHORT_SCHEDULE = "the dividends given end well before the last expiry, so parity finds the rest"
AMERICAN_RATE = "assumed rate of American options"
_REMOVAL = "removing American options' early-exercise premiums, as with --exercise european"
_USED_UP = (READING_DOUBTS, STATED_VOL, STYLE_FROM, CASH_DIVIDENDS, "bid_vol", "ask_vol")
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


class _Day(DayRows):
    def __init__(self, quotes: pa.Table, options: PrepareOptions) -> None:
        super().__init__(quotes, options)
        self.account = DayAccount(len(quotes), flags=self.flags)
        self.early: EarlyExercise | None = None
        self.is_overruled = False

    def prepare(self) -> pa.Table:
        rows = screen_rows(self)
        columns = dict.fromkeys(("tau", "spot", "rate", "dividend", "forward"), np.empty(0))
        sources = dict.fromkeys(("rate_source", "forward_source"), pa.array([], pa.string()))
        vols = np.empty(0)
        self.account.doubts = reading_doubts(self.quotes)
        if len(rows):
            days = self.expiry.view(np.int64)[rows]
            term = np.cumsum(np.diff(days, prepend=days[0]) > 0)
            solution = self._solve(rows, term)
            rows, smile = screen_values(self, rows, term, solution.terms, self.early)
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
        used_up = {*_USED_UP, *(["style"] * ("file name" in self.labels(STYLE_FROM)))}
        carried = [name for name in self.names if name not in columns and name not in used_up]
        kept = self.quotes.select(carried).take(rows)
        return pa.table({**dict(zip(carried, kept.columns, strict=True)), **columns})

    def _exercise_columns(self, rows: Indices) -> dict[str, pa.Array]:
        """The style becomes European, so that preparing the rows again removes nothing more."""
        style = {"style": pa.repeat("european", len(rows))}
        if self.early is None:
            return style if self.is_overruled else {}
        quoted = np.fmax(self.numbers("price"), self.price)[rows]
        treated = {PREPARED_BY: pa.repeat(_REMOVAL, len(rows))}
        return {**style, **treated, QUOTED_PRICE: quoted, PREMIUM: self.premium[rows]}

    def _check(self, solution: Solution, quoted: Flags, smile: Smile) -> None:
        account = self.account
        evidence = Evidence(solution, quoted, self.decision, self.early, smile, self.options)
        earlier = doubts_in({"doubts": self.labels("doubts")})
        account.checks, doubts = check_day(evidence, earlier)
        account.doubts |= doubts
        if solution.corrected:
            account.flags.append(f"corrected {solution.corrected}")

    def _solve(self, rows: Indices, term: Indices) -> Solution:
        """`term` numbers each row's expiry."""
        edges = edges_of(term, term[-1] + 1)

        def typical(values: Floats) -> Floats:
            return medians(values[rows], edges)

        stated = {name: self.numbers(name) for name in ("spot", "rate", "dividend", "forward")}
        stated["spot"] = np.where(stated["spot"] > 0, stated["spot"], np.nan)
        if self.options.forwards == "parity":
            stated |= dict.fromkeys(("rate", "dividend", "forward"), np.full(len(self.tau), np.nan))
        given = Terms(typical(self.tau), **{name: typical(one) for name, one in stated.items()})
        names = (STYLE_FROM, "settlement", "calendar", "underlying", "forward_source")
        labels = {name: self.labels(name) for name in names}
        styles = {style: self.where("style", style)[rows] for style in ("american", "european")}
        labels["style"] = [style for style, its in styles.items() if its.any()]
        removed = bool(np.isfinite(self.numbers(PREMIUM)).any())
        labelled = by_labels(self.options.exercise, labels, self.date, removed)
        american = ~self.where("style", "european") | (self.options.exercise != "auto")
        prices = self.price[rows], self.bid[rows], self.ask[rows]
        chain = Chain(term, self.strike[rows], self.is_call[rows], *prices, american[rows])
        lives = (self.expiry[rows[edges[:-1]]] - self.date) / DAY
        schedule, _, remark = max(self.labels(CASH_DIVIDENDS), default="").partition(REMARK)
        cash = Cash.of(schedule, lives, given.tau)
        if remark:
            self.account.notes.append(remark)
        elif CASH_DIVIDENDS in self.names and cash.ends_early(given.tau[-1]):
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
