"""Tells returns from prices, and their kind and unit, by the column's name and by its values."""

import re

import numpy as np

from sweepfarm._core import Doubt, Floats
from sweepfarm.market._options import UNITS, setting
from sweepfarm.market._read.dates import DAY
from sweepfarm.market._read.fields import Cells
from sweepfarm.market._read.layouts import KNOWN_NAMES, plain
from sweepfarm.market._report import Stamps, rows_were

_RETURNS = re.compile(
    r"return|retorno|rendimi?ento|rendite|rendement|rentabilida|收益率|涨跌幅|(pct|percent) ?ch"
    r"|(change|chg|var\w*) ?\(?%|% ?(change|chg)|\b(r|lr|(log|ln|l|gross)?(ret|rets|retx|rtn))\b"
)
_LOG = re.compile(r"log|\bln|\bl(r|ret|rets)\b|continu|stetig|对数")
_GROSS = re.compile(r"gross|brut")
# A year's volatility, in the column's own unit: decimals lie below the first figure, and
# percentages between the other two.
_DECIMAL_UP_TO, _PERCENT_FROM, _PERCENT_UP_TO = 1.5, 3.0, 300.0
_PLAUSIBLE_VOLS = (0.003, 5.0)
# How many rows show whether each value stays near the last, as prices do and returns do not.
_TELLING_ROWS = 20
_MISSING_CODES = (-66, -77, -88, -99, -99.99, -999, -9999)  # CRSP's and Kenneth French's
_COMPARED = "the column's name with its values"
_NAME_IT = f"{setting('units.returns', 'UNIT')}, one of {', '.join(UNITS['returns'])}"


def _words(header: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[_.\d]", " ", header).lower()


def names_returns(header: str) -> bool:
    return _RETURNS.search(_words(header)) is not None


def tell(
    cells: Cells, field: str, index: int, stamps: Stamps, values: Floats
) -> tuple[str | None, list[Doubt]]:
    """The unit of the returns, or None for prices, and any doubts. `values` are in order of time.

    `field` is what the column's name or the user has made of it.
    """
    account, options, header = cells.account, cells.options, cells.columns[index].header
    by_hand, column = options.columns or {}, f"column {header!r}"
    values = values[~np.isin(values, _MISSING_CODES)] if len(values) > _TELLING_ROWS else values
    wanders, per_year = _wanders(values), _per_year(stamps)
    if unit := options.unit("returns"):
        return unit, _doubt_given_unit(cells, column, values, unit, per_year)
    base = _gross_base(values)
    signed = 4 * np.count_nonzero(values < 0) > len(values)
    if field == "returns":
        few = len(values) < _TELLING_ROWS
        level = wanders or (few and values.min() > 0 and np.median(values) > 5 and base is None)
        if (
            level
            and values.min() > 0
            and "returns" not in by_hand
            and plain(header) not in KNOWN_NAMES
        ):
            account.followed("price", _COMPARED, f"{column} is taken for an index's level")
            account.columns["price"] = account.columns.pop("returns")
            return None, []
        if level:
            raise account.refused(
                "returns",
                _COMPARED,
                f"each value in {column} stays near the last, like a price or a cumulative return. "
                f"Give {setting('columns.price', header)}, or if they are returns {_NAME_IT}",
            )
        return _unit(cells, index, values, per_year, base, named=True)
    called_price = field != "price" or "price" in by_hand or plain(header) in KNOWN_NAMES
    scatters = len(values) >= _TELLING_ROWS and not wanders
    if signed and (called_price or not scatters):
        raise account.refused(
            "price",
            _COMPARED,
            f"{column} is often negative, like returns and unlike prices. Name the prices with "
            f"{setting('columns.price', 'HEADER')}, or for returns give {_NAME_IT}",
        )
    if signed or (
        scatters
        and values.min() < 0
        and 10 * np.count_nonzero(values < 0) > len(values)
        and not called_price
    ):
        return _unit(cells, index, values, per_year, None, named=False)
    if not (scatters and base) or options.unit("price") == "plain":
        account.agreed("price", _COMPARED)
        return None, []
    gross = "gross" if base == 1 else "gross-percent"
    evidence = (
        f"{column} scatters about {base:g}, like gross returns or a pegged price, and is taken for "
        f"{'prices' if called_price else 'returns'}. Give {setting('units.returns', gross)} or "
        + setting("units.price", "plain")
    )
    doubt = account.doubted("price", _COMPARED, "returns-or-prices", evidence)
    return None if called_price else gross, [doubt]


def _wanders(values: Floats) -> bool:
    """Independent values step 1.4 times as far as they lie from their middle; prices, far less."""
    if len(values) < _TELLING_ROWS:
        return False
    distance = np.abs(values - np.median(values)).mean()
    return bool(np.abs(np.diff(values)).mean() <= 0.7 * distance)


def _gross_base(values: Floats) -> float | None:
    """1 or 100, if the values are positive and lie close on both sides of it."""
    for base in (1.0, 100.0) if values.min() > 0 else ():
        if abs(np.median(values) / base - 1) < 0.15 and values.min() <= base <= values.max():
            return base
    return None


def _per_year(stamps: Stamps) -> float:
    days = stamps.astype("M8[D]")
    gaps = np.diff(days) / DAY
    apart = float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0
    return (252 if apart < 4 else 365 / apart) * len(days) / (1 + np.count_nonzero(gaps))


def _volatility(values: Floats, per_year: float) -> float:
    """In the values' own unit, and unmoved by a few wild ones."""
    sizes = np.abs(values)
    return float(np.sqrt(per_year * np.mean(np.minimum(sizes, np.quantile(sizes, 0.99)) ** 2)))


def _unit(
    cells: Cells, index: int, values: Floats, per_year: float, base: float | None, *, named: bool
) -> tuple[str, list[Doubt]]:
    account, header = cells.account, cells.columns[index].header
    words, column = _words(header), f"column {header!r}"
    is_log = bool(_LOG.search(words))
    if base is None and _GROSS.search(words) and 0.5 < values.min() <= values.max() < 2:
        base = 1.0
    vol = _volatility(values - (base or 0), per_year)
    if base:
        unit = "gross" if base == 1 else "gross-percent"
    else:
        # pandas calls its decimals pct_change.
        marked = cells.says_percent(index) and (
            vol > _DECIMAL_UP_TO or "pctch" not in plain(header)
        )
        signs = (
            cells.columns[index].cell(int(np.argmax(cells.columns[index].present()))).endswith("%")
        )
        percent = marked or vol > _PERCENT_FROM or np.count_nonzero(values <= -1) > 1
        if not signs and (vol > _PERCENT_UP_TO or percent != (vol > _DECIMAL_UP_TO)):
            raise account.refused(
                "returns",
                _COMPARED,
                f"the returns in {column} have a volatility of {vol:.3g} a year, which leaves "
                f"their unit open. Give {_NAME_IT}",
            )
        is_log |= bool(values.min() <= (-100 if percent else -1))
        unit = (
            ("log-percent" if is_log else "percent") if percent else "log" if is_log else "simple"
        )
    scale = 100 if "percent" in unit else 1
    kind = "gross" if base else "log" if is_log else "simple"
    taken = (
        f"{column} is taken for {kind} returns{' in percent' if scale > 1 else ''} (a volatility "
        f"of about {vol / scale:.0%} a year), and compounded from 100"
    )
    account.followed("returns", _COMPARED, taken)
    if not named:
        account.warnings.append(
            f"{column} holds returns, by its values alone. To be sure, give {_NAME_IT}."
        )
    if kind != "simple" or re.search(r"simple|arithm|discret|ch(ange|g)|%", words):
        return unit, []
    # Whether they are logarithms cannot be seen, and matters only if they are large.
    gap = np.log1p(values / scale).std() / (values.std() / scale or np.inf) - 1
    if not 0.03 < abs(gap) < 1:
        return unit, []
    log_unit = "log-percent" if scale > 1 else "log"
    evidence = (
        f"nothing says whether the returns in {column} are simple, as assumed, or logarithms, "
        f"which moves their volatility by {abs(gap):.0%}. Give {setting('units.returns', unit)} "
        f"or {log_unit!r}"
    )
    return unit, [account.doubted("returns", "simple with log", "returns-assumed", evidence)]


def _doubt_given_unit(
    cells: Cells, column: str, values: Floats, unit: str, per_year: float
) -> list[Doubt]:
    net = values / (100 if "percent" in unit else 1) - unit.startswith("gross")
    vol, compared = _volatility(net, per_year), "the unit given with the values"
    if _wanders(values):
        seen = "each stays near the last, as prices do"
    elif not _PLAUSIBLE_VOLS[0] < vol < _PLAUSIBLE_VOLS[1]:
        seen = f"they have a volatility of {vol:.2%} a year"
    else:
        cells.account.agreed("returns", compared)
        return []
    evidence = f"{column} is read as returns of the unit {unit}, but {seen}. Check units.returns"
    return [cells.account.doubted("returns", compared, "implausible-returns", evidence)]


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
    net = values / (100 if "percent" in unit else 1) - unit.startswith("gross")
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
    return 100 * np.exp(np.concatenate([[0.0], np.cumsum(log_returns)]))
