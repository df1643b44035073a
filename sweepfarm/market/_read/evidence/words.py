"""Headers that nobody listed, understood from their words where their values bear it out."""

import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from sweepfarm._core import Flags, Floats, Integers
from sweepfarm.market._options import setting
from sweepfarm.market._read.dates import read_stamps
from sweepfarm.market._read.fields import Cells, underlying_name
from sweepfarm.market._read.layouts import KNOWN_NAMES, SIDES, plain
from sweepfarm.market._read.table import Table
from sweepfarm.market._report import Stamps, listed


@dataclass(frozen=True)
class _Meaning:
    keys: str
    """Words of which the header needs one; `a+b` needs both."""
    beside: str = ""
    """Other words that do not change the meaning."""
    takes_name: bool = True
    """Whether one unknown word, such as a ticker, may stand beside them."""


_ENDS = "expiry expiration expire expires expir exp maturity mat"
_QUOTED = "price px option opt premium quote best close closing last call put"
# In the order in which they are tried, since the later ones are checked against the earlier.
_MEANINGS = {
    "expiry": _Meaning(_ENDS, "date dt day datetime timestamp option contract"),
    "date": _Meaning(
        "date dt datetime timestamp time ts snapshot asof as+of updated update last+updated "
        "last+update created fetched retrieved collected scraped downloaded",
        "quote quotes trade trading time day data obs observation valuation pricing price ref "
        "reference business current download fetch capture utc",
    ),
    "strike": _Meaning("strike strikes k exercise+price", "price px level option opt"),
    "kind": _Meaning(
        "type kind cp pc right call+put is+call is+put", "option opt contract flag code or ind"
    ),
    "days": _Meaning(
        "days dte dtm",
        f"{_ENDS} to until till left remaining calendar cal trading business bus time t n num",
        takes_name=False,
    ),
    "tau": _Meaning(
        "tau texp ttm tte yte years yrs year+frac yearfrac months maturity time+exp time+expiry "
        "time+expiration time+expire t+exp",
        f"{_ENDS} to until left remaining time t year fraction",
        takes_name=False,
    ),
    "implied_vol": _Meaning(
        "iv ivol impvol sigma implied+vol implied+volatility impl+vol impl+volatility imp+vol",
        "vol mid mark bs black option opt call put",
    ),
    "bid": _Meaning("bid", _QUOTED),
    "ask": _Meaning("ask offer", _QUOTED),
    "spot": _Meaning(
        "spot s0 s underlying und stock stk index underlier",
        "price px level close closing last mid current value ref asset",
    ),
    "forward": _Meaning("forward fwd f0 futures future fut", "price px level implied impl close"),
    "price": _Meaning(
        "price px premium mid mark settle settlement close option+value market+value v+mkt",
        f"{_QUOTED} value daily observed",
    ),
    "dividend": _Meaning(
        "q div+yield dividend+yield div+rate dividend+rate dvd+yield r+for foreign+rate",
        "div dividend dividends yield rate continuous cont annual implied",
        takes_name=False,
    ),
    "rate": _Meaning(
        "r rf rfr rate risk+free riskfree interest+rate",
        "risk free interest i zero dom domestic continuous cont annual discount short sofr ois",
        takes_name=False,
    ),
}
_NEUTRAL = {"the", "of", "in", "at", "market", "mkt", "eod", "usd", "eur", "pct", "percent"}
# Words that make a column something else: a bid's size, a price's change, a model's price.
_OTHERWISE = set(
    """size sz qty quantity volume vol count change chg diff distance ratio return ret spread log
    prev previous prior pre next open high low min max avg average std error err delta gamma vega
    theta rho model theo theoretical fair fit fitted pred predicted true bs heston intrinsic
    extrinsic moneyness norm normalized scaled exchange exch id name symbol ticker ex earnings
    listing list issue first start end delivery last time settle style exercise hist historical
    realized realised atm rank limit dividend div security instrument product value""".split()  # noqa: SIM905
)
_RESERVED = _OTHERWISE.union(*(re.split("[ +]", one.keys) for one in _MEANINGS.values()))
# Listed names that have a second meaning.
_TWO_FACED = ("maturity", "settlement")


def words_of(header: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", header))
    return list(filter(None, map(plain, re.split(r"[\W_]+", spaced))))


def candidates(
    table: Table, lacking: Collection[str], taken: Collection[int]
) -> dict[str, list[int]]:
    """For each field that is `lacking`, the free columns whose words could mean it."""
    found: dict[str, list[int]] = {}
    for index, header in enumerate(table.headers):
        if index in taken or (plain(header) in KNOWN_NAMES and plain(header) not in _TWO_FACED):
            continue
        words = set(words_of(header))
        for name in lacking:
            if name in _MEANINGS and _could_mean(words, _MEANINGS[name]):
                found.setdefault(name, []).append(index)
        if "kind" in lacking and index not in found.get("kind", ()):
            cells = {plain(row[index]) for row in table.sample[:50] if index < len(row)} - {""}
            if cells and cells <= SIDES.keys() and (len(cells) > 1 or len(min(cells)) > 1):
                found.setdefault("kind", []).append(index)
    return found


def _keys_in(words: set[str], meaning: _Meaning) -> list[set[str]]:
    return [key for one in meaning.keys.split() if (key := set(one.split("+"))) <= words]


def _unknown(words: set[str], meaning: _Meaning) -> set[str]:
    return words.difference(_NEUTRAL, meaning.beside.split(), *_keys_in(words, meaning))


def _could_mean(words: set[str], meaning: _Meaning) -> bool:
    if not _keys_in(words, meaning):
        return False
    unknown = _unknown(words, meaning)
    return len(unknown) <= meaning.takes_name and not unknown & _RESERVED


def borne_out(
    cells: Cells, found: dict[str, list[int]], guesses: dict[str, list[int]]
) -> dict[str, list[int]]:
    """Those `guesses` whose values suit their field, beside the fields already `found`."""
    values, headers = _Values(cells, dict(found)), cells.table.headers
    for name in _MEANINGS:
        taken = {index for indices in values.found.values() for index in indices}
        fit = [at for at in guesses.get(name, ()) if at not in taken and values.suit(name, at)]
        if len(fit) > 1:
            fit = _narrowed(cells, values.found, fit)
        if len(fit) == 1 or _are_sides([headers[at] for at in fit]):
            values.found[name] = fit
        elif fit and name == "date" and values.same_days(fit):
            values.found[name] = fit[:1]
        elif fit and name not in ("days", "tau", "implied_vol"):
            cells.account.warnings.append(
                f"{listed(repr(headers[at]) for at in fit)} could each be the {name}, so none is "
                f"used. Choose with {setting(f'columns.{name}', headers[fit[0]])}."
            )
    return {name: at for name, at in values.found.items() if name not in found}


def tell(cells: Cells, name: str, index: int) -> None:
    header = cells.table.headers[index]
    cells.account.followed(
        name,
        f"the words of {header!r} with its values",
        f"column {header!r} is taken for {name}, by its words and its values",
    )


def _are_sides(headers: list[str]) -> bool:
    sides = [{"call", "put"} & set(words_of(header)) for header in headers]
    return sides in ([{"call"}, {"put"}], [{"put"}, {"call"}])


def _narrowed(cells: Cells, found: dict[str, list[int]], fit: list[int]) -> list[int]:
    """Of several columns, the one that names the underlying, or any if they are all alike."""
    first, *others = (cells.columns[index].translate(str) for index in fit)
    if all(first.equals(other) for other in others):
        return fit[:1]
    name = cells.options.underlying
    if name is None and "underlying" in found:
        name = cells.columns[found["underlying"][0]].cell(int(np.argmax(cells.sieve.kept)))
    word = plain(underlying_name(name or ""))
    return [at for at in fit if word in words_of(cells.table.headers[at])] or fit


@dataclass
class _Values:
    cells: Cells
    found: dict[str, list[int]]

    def suit(self, name: str, index: int) -> bool:
        column = self.cells.columns[index]
        rows = self.cells.sieve.kept & column.present()
        if not rows.any():
            return False
        if name == "kind":
            return len(np.unique(self._codes(index)[rows])) <= 3
        if name in ("date", "expiry"):
            return self._suit_dates(name, index, rows)
        values = self.cells.witness(index)
        if np.isfinite(values[rows]).mean() < 0.9:
            return False
        return self._suit_numbers(name, column.header, values, rows & np.isfinite(values))

    def same_days(self, indices: list[int]) -> bool:
        first, *others = (self._readings(at, past=True)[0] for at in indices)
        return all(np.array_equal(first, other, equal_nan=True) for other in others)

    def _suit_dates(self, name: str, index: int, rows: Flags) -> bool:
        readings = [one[rows] for one in self._readings(index, past=name == "date")]
        # Counts and clocks, read as days of a spreadsheet or as Unix times, fall long ago.
        readings = [one for one in readings if (one > np.datetime64("1980")).mean() > 0.9]
        other = self.found.get("expiry" if name == "date" else "date")
        if other is None:
            return bool(readings)
        for theirs in self._readings(other[0], past=name != "date"):
            for ours in readings:
                start, end = (ours, theirs[rows]) if name == "date" else (theirs[rows], ours)
                if (start > end).mean() < 0.1 and (start != end).any():
                    return True
        return False

    def _suit_numbers(self, name: str, header: str, values: Floats, rows: Flags) -> bool:
        own = values[rows]
        middle, varies = float(np.median(own)), own.min() < own.max()
        if name == "strike":
            return middle > 0 and (varies or len(own) < 3)
        if name in ("bid", "ask", "price"):
            # Zeros and ones are a flag, such as that of morning settlement.
            return bool((own >= 0).mean() > 0.9 and varies and not np.isin(own, (0, 1)).all())
        if name == "implied_vol":
            return 0.005 < middle < 500
        if self._spread_within_expiries(values, rows) > 0.1 * abs(middle):
            return False
        if name in ("rate", "dividend"):
            return abs(middle) < 30
        if name in ("days", "tau"):
            return 0 <= middle < 10_000
        if "strike" not in self.found:
            return middle > 0 and "contract" in self.found
        strikes = self.cells.witness(self.found["strike"][0])[rows]
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = strikes / own
        ratio = ratio[ratio > 0]
        # Strikes may be in cents, but an index with a name, such as VIX, may just be another.
        scales = (1,) if _unknown(set(words_of(header)), _MEANINGS[name]) else (1, 100, 1000)
        return bool(ratio.size) and any(0.5 < np.median(ratio) / n < 2 for n in scales)

    def _spread_within_expiries(self, values: Floats, rows: Flags) -> float:
        """How far the values range among the strikes of one day, expiry and underlying."""
        alike = rows.copy()
        for name in self.found.keys() & {"date", "expiry", "days", "tau", "underlying"}:
            codes = self._codes(self.found[name][0])
            alike &= codes == codes[np.argmax(rows)]
        if not self.found.keys() & {"expiry", "days", "tau"}:
            # Nothing marks the expiries yet, but each must then have several rows.
            return 0.0 if 2 * len(np.unique(values[alike])) <= max(alike.sum(), 2) else np.inf
        return float(np.ptp(values[alike]))

    def _codes(self, index: int) -> Integers:
        codes = self.cells.columns[index].as_text().codes
        assert codes is not None
        return codes.astype(np.int64)

    def _readings(self, index: int, *, past: bool) -> list[Stamps]:
        column = self.cells.columns[index]
        readings = {id(one): one for one in read_stamps(column, past=past).values()}
        return [column.spread(one.stamps).astype("M8[D]") for one in readings.values()]
