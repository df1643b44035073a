"""Price histories: daily closes, intraday bars and ticks, or the returns between them."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pandas as pd

from sweepfarm._core import Doubt, Flags, Floats, Indices, InputError
from sweepfarm.market._options import EVERY_UNDERLYING, FileOptions, setting
from sweepfarm.market._read.each_file import read_each
from sweepfarm.market._read.fields import Cells, match_fields, underlying_name
from sweepfarm.market._read.files import Paths
from sweepfarm.market._read.history import returns
from sweepfarm.market._read.history.bars import BAR_FIELDS, find_bars, read_bars
from sweepfarm.market._read.history.columns import (
    FIELDS,
    Found,
    dated_rows,
    find_columns,
    holds_curve as holds_curve,
    no_dates,
)
from sweepfarm.market._read.layouts import PRICE_FIELDS, name_forms
from sweepfarm.market._read.table import Table
from sweepfarm.market._report import FileAccount, Stamps, file_report, listed, rows_were

# Ratios of shares after a split to shares before, and how near to one a price's jump must be.
_SPLITS = {1.5: 0.02} | {float(n): 0.08 for n in (*range(2, 9), 10, 15, 20, 25, 30, 50, 100)}
# Rows without dates are put on weekdays from one that no real history has, up to pandas' last.
_FIRST_INVENTED_DAY, _MOST_INVENTED_DAYS = np.datetime64("1800-01-02"), 120_000

Bars = bool | Literal["auto"]
Span = tuple[np.datetime64, np.datetime64, Doubt]
"""A doubt, after the first and last stamps that it concerns."""


@dataclass(frozen=True)
class History:
    """`values` has a row for each stamp: the price, and any open, high and low, or a log return."""

    stamps: Stamps
    values: Floats
    doubts: list[Span] = field(default_factory=list)
    start: np.datetime64 | None = None
    """For returns, when the first one began."""

    def as_prices(self) -> "History":
        if self.start is None:
            return self
        prices = returns.compounded(self.values[:, 0])[:, None]
        return History(np.insert(self.stamps, 0, self.start), prices, self.doubts)


def read_prices(path: Paths, *, bars: Bars = False, **options: object) -> pd.Series | pd.DataFrame:
    """Read a price history as a Series on an ascending DatetimeIndex.

    The adjusted close is preferred, then the close or last price, then the middle of bid and ask.
    Ticks that share a stamp are all kept, in the file's order. The index has no time zone: it
    shows the times as written, or in `timezone` if that is given and the stamps state their zone.
    Jumps that look like splits are doubted, and left in. A file of returns gives an index that is
    100 one step before the first of them.

    Parameters
    ----------
    path
        A file, folder, glob, DataFrame or Series, or a list of them.
    bars
        Give a DataFrame of open, high, low and close, adjusted alike, with NaN where none is known.
        "auto" does so if the file has them, and otherwise gives the Series.
    **options
        For what a file leaves open: `columns`, `units`, `underlying`, `date_order`, `decimal`,
        `separator`, `encoding`, `sheet`, `timezone` and `max_megabytes`. `units={"returns": ...}`
        is "simple", "log", "gross", "percent", "log-percent" or "gross-percent".

    Returns
    -------
    Series | DataFrame
        The prices, with an account of the reading in `.attrs["report"]`. Any doubts are in
        `.attrs["doubts"]`, each as its first stamp, its last, and "code: message".

    Examples
    --------
    >>> import pandas as pd
    >>> from sweepfarm.market import read_prices
    >>> table = pd.DataFrame({"Date": ["2024-01-03", "2024-01-02"], "Close": [101.5, 100.0]})
    >>> read_prices(table).tolist()
    [100.0, 101.5]
    """
    accounts: list[FileAccount] = []
    parts = list(read_each(path, FileOptions.of(options), read_part, accounts))
    return assembled(parts, accounts, bars=bars)


def assembled(
    parts: list[History], accounts: list[FileAccount], *, bars: Bars
) -> pd.Series | pd.DataFrame:
    """What `read_prices` returns, from each file's part of the history."""
    history = (parts[0] if len(parts) == 1 else _joined(parts, accounts)).as_prices()
    stamps, prices = history.stamps, history.values[:, 0]
    doubts = history.doubts + flag_splits(stamps, prices, accounts[-1])
    index = pd.DatetimeIndex(stamps, name="date")
    if not bars or (bars == "auto" and history.values.shape[1] == 1):
        result = pd.Series(np.ascontiguousarray(prices), index=index, name="price")
    elif history.values.shape[1] == 1:
        raise InputError(
            f"{accounts[-1].file}: has no open, high or low that goes with its prices. Name them "
            f"with {setting('columns.high', 'HEADER')} and the like, or leave out bars."
        )
    else:
        result = pd.DataFrame(history.values[:, [1, 2, 3, 0]], index, [*BAR_FIELDS, "close"])
    result.attrs["report"] = file_report(accounts)
    if doubts:
        result.attrs["doubts"] = [[str(each) for each in span] for span in doubts]
    return result


def read_history(table: Table, options: FileOptions) -> tuple[Stamps, Floats]:
    """The stamps and prices of one table."""
    history = read_part(table, options).as_prices()
    return history.stamps, history.values[:, 0]


def read_part(table: Table, options: FileOptions) -> History:
    account = table.account
    found = find_columns(table, options)
    bars = find_bars(table, found, options)
    found = {name: at for name, at in found.items() if name not in BAR_FIELDS}
    wanted = [index for indices in found.values() for index in indices]
    cells = Cells(table, [*wanted, *bars.values()], options)
    _choose_rows(cells, found)
    stamps = dated_rows(cells, found) if "date" in found else _invented_dates(cells)
    sources = [name for name in ("returns", "price", "bid", "ask") if name in found]
    columns = [_one_column(cells, found[name]) for name in sources]
    quotes = [cells.numbers(name, at) for name, at in zip(sources, columns, strict=True)]
    values, dated = np.mean(quotes, axis=0), cells.sieve.kept.copy()
    if not (rows := _in_order(stamps, dated & ~np.isnan(values))).size:
        raise account.error(f"has no prices in column {account.columns[sources[0]]!r}.")
    unit, doubts = returns.tell(cells, sources[0], columns[0], stamps[rows], values[rows])
    cells.sieve.drop("no return" if unit else "no price", np.isnan(values))
    if unit:
        values = returns.in_logs(cells, columns[0], values, unit)
    elif count := cells.sieve.drop("price not positive", np.min(quotes, axis=0) <= 0):
        account.warnings.append(f"{rows_were(count)} dropped for a price of zero or less.")
    if not (rows := rows[cells.sieve.kept[rows]]).size:
        raise account.error(f"has no prices in column {account.columns[sources[0]]!r}.")
    rows = _without_repeated_days(cells, stamps, values, rows)
    if "date" not in found:
        doubts += _doubt_dates(cells, is_returns=bool(unit))
    account.close(cells.sieve, stamps[rows])
    spans = [(stamps[rows[0]], stamps[rows[-1]], doubt) for doubt in doubts]
    if unit:
        start = returns.start_of(stamps[rows], stamps[dated])
        return History(stamps[rows], values[rows, None], spans, start)
    beside, strays = read_bars(cells, bars, rows, stamps[rows], values[rows])
    spans += [(stamps[row], stamps[row], doubt) for row, doubt in strays]
    return History(stamps[rows], np.column_stack([values[rows], *beside]), spans)


def _choose_rows(cells: Cells, found: Found) -> None:
    """Keep one underlying's rows, and pass over a column of prices that is empty."""
    table, options, account = cells.table, cells.options, cells.account
    if "price" in found and not any(cells.columns[at].present().any() for at in found["price"]):
        empty = table.headers[found["price"][0]]
        others = [name for name in PRICE_FIELDS["price"] if name not in name_forms(empty)]
        instead = match_fields(table, {**FIELDS, "price": others}, options).get("price", [])
        if instead and instead != found["price"]:
            account.warnings.append(
                f"{empty!r} is empty, so {table.headers[instead[0]]!r} is used."
            )
            cells.also_load(instead)
            found["price"] = instead
    if "kind" in found:
        kinds = cells.columns[found["kind"][0]].translate(str).to_numpy(zero_copy_only=False)
        cells.sieve.drop("not a share", kinds != "share")
    if "underlying" in found:
        cells.choose_underlying(cells.tickers(found["underlying"][0]))


def _in_order(stamps: Stamps, kept: Flags) -> Indices:
    rows = np.flatnonzero(kept)
    steps = np.diff(stamps[rows].view(np.int64))
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):
        rows = rows[::-1]  # Before sorting, so that ticks with one stamp come out oldest first.
    return rows[np.argsort(stamps[rows], kind="stable")]


def _invented_dates(cells: Cells) -> Stamps:
    kept = cells.sieve.kept
    if kept.sum() > _MOST_INVENTED_DAYS:
        raise no_dates(cells.table, ": there are too many rows for them to be days")
    # With no date to keep it in play, a row without a value would pass for a blank line.
    inside = np.flatnonzero(kept)
    if gaps := int(inside[-1] - inside[0] + 1 - len(inside)):
        cells.account.dropped["no value"] = cells.account.dropped.get("no value", 0) + gaps
    return np.busday_offset(_FIRST_INVENTED_DAY, np.cumsum(kept) - 1).astype("M8[us]")


def _doubt_dates(cells: Cells, *, is_returns: bool) -> list[Doubt]:
    taken = "rows are taken as trading days, oldest first, and given dates from the year 1800"
    if (cells.options.columns or {}).get("date") == "":
        cells.account.note(taken)
        return []
    confirm = setting("columns.date", "")
    if not is_returns:
        raise no_dates(cells.table, f", or give {confirm} if rows are trading days, oldest first")
    evidence = f"there are no dates, so {taken}. If that is right, give {confirm}; else add dates"
    compared = "what is needed with what is known"
    return [cells.account.doubted("date", compared, "dates-assumed", evidence)]


def _one_column(cells: Cells, indices: list[int]) -> int:
    """The column of the chosen ticker, where several have the same header."""
    tickers = {
        underlying_name(labels[0]): index
        for index in indices
        if (labels := cells.table.labels[index])
    }
    if len(indices) == 1:
        if tickers and "Ticker" in cells.table.labels[0]:
            _note_ticker(cells, *tickers)
        return indices[0]
    if len(tickers) < len(indices):
        raise cells.account.error(
            f"has several columns called {cells.table.headers[indices[0]]!r}. "
            f"Choose with {setting('columns.price', str(indices[0] + 1))}."
        )
    return tickers[cells.pick_underlying(list(tickers))]


def _note_ticker(cells: Cells, name: str) -> None:
    """The one ticker of yfinance's header. It may be another vendor's name for the one chosen."""
    if (chosen := underlying_name(cells.options.underlying or name)) == name:
        cells.account.underlying = name
    else:
        cells.account.note(f"its header names the ticker {name}, and not {chosen}")


def _without_repeated_days(cells: Cells, stamps: Stamps, prices: Floats, rows: Indices) -> Indices:
    """A daily series has one price a day. Intraday stamps may repeat."""
    repeats = np.flatnonzero(stamps[rows][1:] == stamps[rows][:-1]) + 1
    if not repeats.size:
        return rows
    if (stamps[rows] != stamps[rows].astype("M8[D]")).any():
        cells.account.note(f"rows that repeat a stamp are kept ({len(repeats):,})")
        return rows
    differing = repeats[prices[rows[repeats]] != prices[rows[repeats - 1]]]
    if differing.size:
        first, second = sorted(rows[differing[0] - 1 : differing[0] + 1])
        raise cells.account.error(
            f"{cells.table.place(first)} and {cells.table.place(second)} give different prices for "
            f"{stamps[first].astype('M8[D]')}. Delete one, or name the column that tells them "
            f"apart with {setting('columns.time', 'HEADER')} or the same for underlying."
        )
    cells.sieve.drop("duplicate", np.isin(np.arange(cells.rows), rows[repeats]))
    return np.delete(rows, repeats)


def _joined(parts: list[History], accounts: list[FileAccount]) -> History:
    """Several files as one history. Where they overlap they must agree."""
    read = [account for account in accounts if account.kept]
    returns.check_one_unit([each for each in read if "returns" in each.units])
    ordered = sorted(zip(parts, read, strict=True), key=lambda pair: pair[0].stamps[0])
    first, width = ordered[0][0], max(part.values.shape[1] for part in parts)
    all_stamps, all_values = list[Stamps](), list[Floats]()
    for part, account in ordered:
        if (part.start is None) != (first.start is None):
            raise account.error("the files mix returns with prices. Read one kind at a time.")
        if "date" not in account.columns:
            raise account.error("has no dates to join it to the other files by. Make them one.")
        stamps, values = part.stamps, np.full((len(part.stamps), width), np.nan)
        values[:, : part.values.shape[1]] = part.values
        overlapping = [i for i, earlier in enumerate(all_stamps) if earlier[-1] >= stamps[0]]
        for index in overlapping:
            seen, earlier = np.isin(stamps, all_stamps[index]), np.isin(all_stamps[index], stamps)
            if seen.sum() != earlier.sum() or not np.allclose(
                values[seen, 0], all_values[index][earlier, 0], rtol=1e-9, atol=0
            ):
                raise InputError(
                    f"{account.file}: gives other prices than an earlier file for the same dates, "
                    f"from {account.first} on. Read one history at a time. If each file is an "
                    f"underlying, give {setting('underlying', EVERY_UNDERLYING)}."
                )
            if count := int(seen.sum()):
                account.dropped["duplicate"] = account.dropped.get("duplicate", 0) + count
                account.kept -= count
                stamps, values = stamps[~seen], values[~seen]
        if len(stamps):
            all_stamps.append(stamps)
            all_values.append(values)
    stamps, values = np.concatenate(all_stamps), np.concatenate(all_values)
    order, doubts = np.argsort(stamps, kind="stable"), [d for part in parts for d in part.doubts]
    return replace(first, stamps=stamps[order], values=values[order], doubts=doubts)


def flag_splits(stamps: Stamps, prices: Floats, account: FileAccount) -> list[Span]:
    moves = np.diff(np.log(prices))
    if not moves.size:
        return []
    usual = np.quantile(np.abs(moves), 0.75) if len(moves) > 4 else 0.0
    suspects = {}
    for row in np.flatnonzero(np.abs(moves) > max(0.38, 8 * usual)):
        size = abs(moves[row])
        ratio = min(_SPLITS, key=lambda ratio: abs(size - np.log(ratio)))
        if ratio < 2 and moves[row] > 0:  # Shares are not merged three into two.
            continue
        if abs(size - np.log(ratio)) < _SPLITS[ratio] or size > np.log(3):
            shares = f"{ratio:g}-for-1" if moves[row] < 0 else f"1-for-{ratio:g}"
            day = stamps[row + 1].astype("M8[D]")
            jump = f"{day} ({prices[row]:g} to {prices[row + 1]:g}, near {shares})"
            suspects[stamps[row + 1]] = jump
    compared = "its jumps with the ratios of splits"
    if not suspects:
        account.agreed("price", compared)
        return []
    text = (
        "the price jumps like a split on {}. If it is one, use adjusted prices: the jump would be "
        "taken for volatility"
    )
    account.doubted("price", compared, "split", text.format(listed(suspects.values(), 3)))
    return [(at, at, Doubt("split", f"{text.format(jump)}.")) for at, jump in suspects.items()]
