"""Tells returns from prices, and their kind and unit, by the column's name and by its values."""

import re

import numpy as np

from sweepfarm._core import Doubt, Floats
from sweepfarm.market._options import UNITS, setting
from sweepfarm.market._read.dates import DAY
from sweepfarm.market._read.fields import Cells
from sweepfarm.market._read.layouts import KNOWN_NAMES, plain
from sweepfarm.market._report import FileAccount, Stamps, rows_were

_RETURNS = re.compile(
    r"return|retorno|rendimi?ento|rendite|rendement|rentabilida|收益率|涨跌幅|(pct|percent) ?ch"
    r"|(change|chg|var\w*) ?\(?%|% ?(change|chg)|\b(r|lr|(log|ln|l|gross)?(ret|rets|retx|rtn))\b"
)
_LOG = re.compile(r"log|\bln|\bl(r|ret|rets)\b|continu|stetig|对数")
_SIMPLE = re.compile(r"simple|arithm|discret|ch(ange|g)|%")
_GROSS = re.compile(r"gross|brut")
# A year's volatility, in the column's own unit: decimals lie below the first figure, and
# percentages between the other two.
_DECIMAL_UP_TO, _PERCENT_FROM, _PERCENT_UP_TO = 1.5, 3.0, 300.0
_PLAUSIBLE_VOLS = (0.003, 5.0)
# How many rows show whether each value stays near the last, as prices do and returns do not.
_TELLING_ROWS = 20
# Of `_roughness`, which is 1.4 for independent values. That of n prices is rarely over 7/√n.
_WANDERING, _INDEPENDENT, _ROUGHEST_WALK = 0.7, 1.2, 7.0
_MISSING_CODES = (-66, -77, -88, -99, -99.99, -999, -9999)  # CRSP's and Kenneth French's
_COMPARED = "the column's name with its values"
_NAME_IT = f"{setting('units.returns', 'UNIT')}, one of {', '.join(UNITS['returns'])}"


def _words(header: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[_.\d]", " ", header).lower()


def names_returns(header: str) -> bool:
    return _RETURNS.search(_words(header)) is not None


Verdict = tuple[str | None, list[Doubt]]
"""The unit of the returns, or None for prices, and any doubts."""


def tell(cells: Cells, field: str, index: int, stamps: Stamps, values: Floats) -> Verdict:
    """`field` is what the column's name or the user made of it. `values` are in order of time."""
    if np.count_nonzero(known := ~np.isin(values, _MISSING_CODES)) >= _TELLING_ROWS:
        values = values[known]
    column = _Column(cells, index, values, _per_year(stamps))
    if unit := cells.options.unit("returns"):
        return unit, column.doubt_given(unit)
    return column.named_returns() if field == "returns" else column.named_otherwise(field)


class _Column:
    def __init__(self, cells: Cells, index: int, values: Floats, per_year: float) -> None:
        self.cells, self.index, self.values, self.per_year = cells, index, values, per_year
        self.account, self.by_hand = cells.account, cells.options.columns or {}
        self.header = cells.columns[index].header
        self.name, self.words = f"column {self.header!r}", _words(self.header)
        self.is_telling, self.base = len(values) >= _TELLING_ROWS, _gross_base(values)
        self.roughness = _roughness(values) if self.is_telling else np.nan
        self.wanders = self.roughness <= _WANDERING

    def named_returns(self) -> Verdict:
        positive = self.values.min() > 0
        high = positive and self.base is None and np.median(self.values) > 5
        if not (self.wanders or (high and not self.is_telling)):
            if self.is_telling and self.base is None and self.values.min() >= 0:
                evidence = f"{self.name} never falls, like the sizes or squares of returns"
                raise self.account.refused("returns", _COMPARED, f"{evidence}. Give {_NAME_IT}")
            return self._unit()
        if positive and "returns" not in self.by_hand:  # As is a total return index.
            self.account.followed("price", _COMPARED, f"{self.name} is taken for an index's level")
            self.account.columns["price"] = self.account.columns.pop("returns")
            return None, []
        raise self.account.refused(
            "returns",
            _COMPARED,
            f"each value in {self.name} stays near the last, like a price or a cumulative return. "
            f"Give {setting('columns.price', 'HEADER')}, or if they are returns {_NAME_IT}",
        )

    def named_otherwise(self, field: str) -> Verdict:
        account, chosen = self.account, "price" in self.by_hand
        called_price = field != "price" or chosen or plain(self.header) in KNOWN_NAMES
        negative = np.mean(self.values < 0)
        if negative > 0.1 and self.roughness > _WANDERING and not called_price:
            account.warnings.append(
                f"{self.name} holds returns, by its values alone. To be sure, give {_NAME_IT}."
            )
            return self._unit()
        if negative > 0.25:
            raise account.refused(
                "price",
                _COMPARED,
                f"{self.name} is often negative, like returns and unlike prices. Name the prices "
                f"with {setting('columns.price', 'HEADER')}, or for returns give {_NAME_IT}",
            )
        by_chance = _ROUGHEST_WALK / np.sqrt(len(self.values))
        scatters = self.roughness > max(
            _WANDERING, by_chance if called_price else min(by_chance, 1)
        )
        if self.cells.options.unit("price") == "plain":
            return None, []
        if not (scatters and self.base):
            return None, self._doubt_prices()
        gross = "gross" if self.base == 1 else "gross-percent"
        seen = f"{self.name} scatters about {self.base:g}, like gross returns or a pegged price"
        remedy = f"Give {setting('units.returns', gross)} or {setting('units.price', 'plain')}"
        if called_price and not chosen and self.roughness > _INDEPENDENT:
            raise account.refused("price", _COMPARED, f"{seen}. {remedy}")
        evidence = f"{seen}, and is taken for {'prices' if called_price else 'returns'}. {remedy}"
        doubt = account.doubted("price", _COMPARED, "returns-or-prices", evidence)
        return None if called_price else gross, [doubt]

    def _doubt_prices(self) -> list[Doubt]:
        values = self.values
        if not self.is_telling or np.median(np.abs(np.diff(values))) <= 0.3 * np.median(values):
            self.account.agreed("price", _COMPARED)
            return []
        evidence = (
            f"{self.name} usually moves by over 30% a step, like a variance or a volume. Name the "
            f"prices with {setting('columns.price', 'HEADER')}, or confirm these with "
            + setting("units.price", "plain")
        )
        return [self.account.doubted("price", _COMPARED, "implausible-prices", evidence)]

    def doubt_given(self, unit: str) -> list[Doubt]:
        vol, compared = self._volatility(_net(self.values, unit)), "the unit given with the values"
        if self.wanders:
            seen = "each stays near the last, as prices do"
        elif vol >= _PLAUSIBLE_VOLS[1] or (vol <= _PLAUSIBLE_VOLS[0] and len(self.values) > 4):
            seen = f"they have a volatility of {vol:.2%} a year"
        else:
            self.account.agreed("returns", compared)
            return []
        evidence = f"{self.name} is read as returns of the unit {unit}, but {seen}. Check the unit"
        return [self.account.doubted("returns", compared, "implausible-returns", evidence)]

    def _volatility(self, values: Floats) -> float:
        """A year's, in the values' own unit, and unmoved by a few wild ones."""
        sizes = np.minimum(np.abs(values), np.quantile(np.abs(values), 0.99))
        return float(np.sqrt(self.per_year * np.mean(sizes**2)))

    def _unit(self) -> Verdict:
        values, base = self.values, self.base
        if _GROSS.search(self.words) and 0.5 < values.min() <= values.max() < 2:
            base = 1.0
        percent = base == 100 if base else self._is_percent()
        is_log = _LOG.search(self.words) or values.min() <= (-100 if percent else -1)
        kind = "gross" if base else "log" if is_log else "simple"
        unit = f"{kind}-percent".removeprefix("simple-") if percent else kind
        net = _net(values, unit)
        taken = (
            f"{self.name} is taken for {kind} returns{' in percent' * percent} (a volatility of "
            f"about {self._volatility(net):.0%} a year), and compounded from 100"
        )
        self.account.followed("returns", _COMPARED, taken)
        if kind != "simple" or _SIMPLE.search(self.words) or not net.std():
            return unit, []
        # Whether they are logarithms cannot be seen, and matters only if they are large.
        if (gap := abs(np.log1p(net).std() / net.std() - 1)) <= 0.03:
            return unit, []
        evidence = (
            f"nothing says whether the returns in {self.name} are simple, as assumed, or "
            f"logarithms, which moves their volatility by {gap:.0%}. Give "
            f"{setting('units.returns', unit)} or {'log-percent' if percent else 'log'!r}"
        )
        doubt = self.account.doubted("returns", "simple with log", "returns-assumed", evidence)
        return unit, [doubt]

    def _is_percent(self) -> bool:
        column, vol = self.cells.columns[self.index], self._volatility(self.values)
        if column.cell(int(np.argmax(column.present()))).endswith("%"):
            return True
        is_large = vol > _DECIMAL_UP_TO
        # pandas calls its decimals pct_change.
        marked = self.cells.says_percent(self.index) and (is_large or "pct ch" not in self.words)
        percent = marked or vol > _PERCENT_FROM or np.count_nonzero(self.values <= -1) > 1
        if vol > _PERCENT_UP_TO or percent != is_large:
            raise self.account.refused(
                "returns",
                _COMPARED,
                f"the returns in {self.name} have a volatility of {vol:.3g} a year, which leaves "
                f"their unit open. Give {_NAME_IT}",
            )
        return bool(percent)


def _roughness(values: Floats) -> float:
    """How far the values step, over how far they lie from their middle."""
    distance = np.abs(values - np.median(values)).mean()
    return float(np.abs(np.diff(values)).mean() / distance) if distance else 0.0


def _gross_base(values: Floats) -> float | None:
    """1 or 100, if the values are positive and lie close on both sides of it."""
    for base in (1.0, 100.0) if values.min() > 0 else ():
        if abs(np.median(values) / base - 1) < 0.15 and values.min() <= base <= values.max():
            return base
    return None


def _net(values: Floats, unit: str) -> Floats:
    return values / (100 if "percent" in unit else 1) - unit.startswith("gross")


def _per_year(stamps: Stamps) -> float:
    days = stamps.astype("M8[D]")
    gaps = np.diff(days) / DAY
    apart = float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0
    return (252 if apart < 4 else 365 / apart) * len(days) / (1 + np.count_nonzero(gaps))


def check_one_unit(accounts: list[FileAccount]) -> None:
    """A few small percentages look like decimals, so a short file must agree with the others."""
    by_unit = {"percent" in each.units["returns"]: each for each in accounts}
    for each in accounts if len(by_unit) > 1 else ():
        if each.kept < _TELLING_ROWS:
            other = by_unit["percent" not in each.units["returns"]]
            raise each.error(
                f"its few returns seem to have the unit {each.units['returns']}, and those of "
                f"{other.file} {other.units['returns']}. Give {_NAME_IT}."
            )


def in_logs(cells: Cells, index: int, values: Floats, unit: str) -> Floats:
    """Every row's log return. Rows that hold a code for a missing value are dropped."""
    account, kept = cells.account, cells.sieve.kept
    account.columns.pop("price", None)
    account.units["returns"] = unit
    cells.use("returns", index)
    usual = np.median(np.abs(values[kept] - np.median(values[kept])))
    coded = np.isin(values, _MISSING_CODES) & (np.abs(values) > 10 * usual)
    if count := cells.sieve.drop("no return", coded):
        code = values[coded][0]
        account.warnings.append(f"{rows_were(count)} dropped: {code:g} marks a missing return.")
    net = _net(values, unit)
    if not unit.startswith("log"):
        if (ruined := kept & (net <= -1)).any():
            row = int(np.argmax(ruined))
            raise account.error(
                f"{cells.table.place(row)} has {values[row]:g}, a loss of everything or more for "
                f"returns of the unit {unit}. Correct it, or give {_NAME_IT}."
            )
        net = np.log1p(np.where(kept, net, 0))
    if np.abs(np.cumsum(net[kept])).max(initial=0) > 300:
        raise account.error(
            f"as returns of the unit {unit}, its values compound beyond any price. Give {_NAME_IT}."
        )
    return net


def start_of(stamps: Stamps, dated: Stamps) -> np.datetime64:
    """When the first return began: on an earlier row that has none, or else one step before."""
    first: np.datetime64 = stamps[0]
    if (dated < first).any():
        return np.datetime64(dated[dated < first].max())
    gaps = np.diff(stamps)
    step = np.median(gaps[gaps > np.timedelta64(0)]) if gaps.any() else DAY
    days = stamps.astype("M8[D]")
    if step == DAY and np.is_busday(days).all():
        step = days[0] - np.busday_offset(days[0], -1)
    return np.datetime64(first - (step if step < DAY else step.astype("m8[D]")))


def compounded(log_returns: Floats) -> Floats:
    return np.asarray(100 * np.exp(np.concatenate([[0.0], np.cumsum(log_returns)])))
