"""The open, high and low beside a history's close, which they also check."""

import numpy as np

from sweepfarm._core import Doubt, Floats, Indices, InputError
from sweepfarm.market._options import FileOptions, setting
from sweepfarm.market._read.fields import Cells, match_fields, underlying_name
from sweepfarm.market._read.layouts import PRICE_FIELDS, name_forms
from sweepfarm.market._read.table import Table
from sweepfarm.market._report import Stamps, listed

_NAMES = {
    "open": "open openprice pxopen o abertura abe apertura eroffnung ouverture 开盘 开盘价",
    "high": "high highprice pxhigh h maxima maximo max hoch plushaut 最高 最高价",
    "low": "low lowprice pxlow l minima minimo min tief plusbas 最低 最低价",
}
BAR_FIELDS = {field: tuple(names.split()) for field, names in _NAMES.items()}
_UNADJUSTED = ("close", "closeprice", "fechamento", "cierre")
# Closes from another source or a settlement are often a little outside the range.
_LEAST_EXCESS, _USUAL_MOVES = 0.01, 5
_COMPARED = "the close with the high and low"


def find_bars(table: Table, found: dict[str, list[int]], options: FileOptions) -> dict[str, int]:
    """The columns of `BAR_FIELDS`, and the unadjusted `close` if that is not the price."""
    if "price" not in found:
        return {}
    fields = {**dict.fromkeys((*PRICE_FIELDS, "returns"), ()), **BAR_FIELDS}
    matched = {n: at for n, at in match_fields(table, fields, options).items() if n in BAR_FIELDS}
    if not matched:
        return {}
    forms = [name_forms(header) for header in table.headers]
    matched["close"] = [i for i, form in enumerate(forms) if any(n in form for n in _UNADJUSTED)]
    wanted, bars = underlying_name(options.underlying or ""), {}
    for name, indices in matched.items():
        if len(indices) > 1:  # A column for each ticker.
            indices = [i for i in indices if wanted in map(underlying_name, table.labels[i])]
        if len(indices) == 1 and indices[0] not in found["price"]:
            bars[name] = indices[0]
    return bars


def read_bars(
    cells: Cells, columns: dict[str, int], rows: Indices, stamps: Stamps, prices: Floats
) -> tuple[list[Floats], list[tuple[int, Doubt]]]:
    """The open, high and low of `rows`, on the scale of their `prices`, and the rows to doubt."""
    if not columns.keys() & BAR_FIELDS.keys():
        return [], []
    account, read = cells.account, {}
    for name, index in columns.items():
        try:
            values = cells.parse_numbers(cells.columns[index])[rows]
        except InputError:  # No reason to refuse the closes.
            remedy = setting("decimal", "point")
            account.note(f"the open, high and low are left out until {remedy} or 'comma' is given")
            return [], []
        read[name] = np.where(values > 0, values, np.nan)
        if bad := np.count_nonzero(cells.columns[index].present()[rows] & np.isnan(values)):
            account.note(f"cells of the {name} that are not numbers are left empty ({bad:,})")
    scale = prices / read.get("close", prices)
    bars = [read.get(name, np.nan) * scale for name in BAR_FIELDS]
    excess = np.fmax(prices / bars[1] - 1, bars[2] / prices - 1)
    usual = np.median(np.abs(np.diff(np.log(prices)))) if len(prices) > 1 else 0.0
    known = np.count_nonzero(np.isfinite(excess))
    if 4 * np.count_nonzero(excess > max(usual, 1e-4)) > known:
        evidence = (
            "the price is often outside the high and low, as an adjusted price is beside "
            "unadjusted ones, so those are left out. If it is the wrong column, give "
            + setting("columns.price", "HEADER")
        )
        account.followed("price", _COMPARED, evidence)
        return [], []
    for name in columns.keys() & BAR_FIELDS.keys():
        cells.use(name, columns[name])
    strays = np.flatnonzero(excess > max(_LEAST_EXCESS, _USUAL_MOVES * usual))
    if not strays.size:
        if known:
            account.agreed("price", _COMPARED)
        return bars, []
    text = "the close lies far outside the high and low on {}. Correct the row, or delete it"
    days = [f"{stamps[at].astype('M8[D]')} (by {excess[at]:.1%})" for at in strays]
    account.doubted("price", _COMPARED, "close-off-range", text.format(listed(days, 3)))
    doubts = [Doubt("close-off-range", f"{text.format(day)}.") for day in days]
    return bars, list(zip(rows[strays].tolist(), doubts, strict=True))
