"""Price histories: daily closes, intraday bars and ticks."""

import numpy as np
import pandas as pd

from sweepfarm._core import Floats, Indices, InputError
from sweepfarm.market._options import FileOptions, setting
from sweepfarm.market._read.dates import in_sequence, in_zone
from sweepfarm.market._read.each_file import read_each
from sweepfarm.market._read.fields import Cells, match_fields, underlying_name
from sweepfarm.market._read.files import Paths
from sweepfarm.market._read.layouts import KNOWN_NAMES, PRICE_FIELDS, SIDES, name_forms, plain
from sweepfarm.market._read.sides import holds_options
from sweepfarm.market._read.table import Table, tenor_years
from sweepfarm.market._report import FileAccount, Stamps, file_report, listed, rows_were

# Ratios of shares after a split to shares before, and how near to one a price's jump must be.
_SPLITS = {1.5: 0.02} | {float(n): 0.08 for n in (*range(2, 9), 10, 15, 20, 25, 30, 50, 100)}


def read_prices(path: Paths, **options: object) -> pd.Series:
    """Read a price history as a Series on an ascending DatetimeIndex.

    The adjusted close is preferred, then the close or last price, then the middle of bid and ask.
    Ticks that share a stamp are all kept, in the file's order. The index has no time zone: it
    shows the times as written, or in `timezone` if that is given and the stamps state their zone.
    Jumps that look like splits are warned of, and left in.

    Parameters
    ----------
    path
        A file, folder, glob, DataFrame or Series, or a list of them.
    **options
        For what a file leaves open: `columns`, `underlying`, `date_order`, `decimal`,
        `separator`, `encoding`, `sheet`, `timezone` and `max_megabytes`.

    Returns
    -------
    The prices, with an account of the reading in `.attrs["report"]`.
    """
    accounts: list[FileAccount] = []
    parts = list(read_each(path, FileOptions.of(options), read_history, accounts))
    stamps, prices = parts[0] if len(parts) == 1 else _joined(parts, accounts)
    flag_splits(stamps, prices, accounts[-1])
    series = pd.Series(prices, index=pd.DatetimeIndex(stamps, name="date"), name="price")
    series.attrs["report"] = file_report(accounts)
    return series


def holds_curve(table: Table) -> bool:
    return sum(tenor_years(header) is not None for header in table.headers) > 1


def read_history(table: Table, options: FileOptions) -> tuple[Stamps, Floats]:
    account = table.account
    found = _find_columns(table, options)
    cells = Cells(table, [index for indices in found.values() for index in indices], options)
    if "price" in found and not any(cells.columns[at].present().any() for at in found["price"]):
        empty = table.headers[found["price"][0]]
        others = [name for name in PRICE_FIELDS["price"] if name not in name_forms(empty)]
        instead = match_fields(table, {**PRICE_FIELDS, "price": others}, options).get("price", [])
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
        names = cells.use("underlying", found["underlying"][0]).translate(underlying_name)
        cells.choose_underlying(names)
    stamps = dated_rows(cells, found)
    sources = ["price"] if "price" in found else ["bid", "ask"]
    quotes = [cells.numbers(name, _one_column(cells, found[name])) for name in sources]
    prices = np.mean(quotes, axis=0)
    cells.sieve.drop("no price", np.isnan(prices))
    if count := cells.sieve.drop("price not positive", np.min(quotes, axis=0) <= 0):
        if 4 * np.count_nonzero(prices < 0) > len(prices):
            raise account.error(
                f"column {account.columns[sources[0]]!r} is often negative, like returns and "
                f"unlike prices. Name the prices with {setting('columns.price', 'HEADER')}."
            )
        account.warnings.append(f"{rows_were(count)} dropped for a price of zero or less.")
    rows = np.flatnonzero(cells.sieve.kept)
    if not rows.size:
        raise account.error(f"has no prices in column {account.columns[sources[0]]!r}.")
    steps = np.diff(stamps[rows].view(np.int64))
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):
        rows = rows[::-1]  # Before sorting, so that ticks with one stamp come out oldest first.
    rows = _without_repeated_days(
        cells, stamps, prices, rows[np.argsort(stamps[rows], kind="stable")]
    )
    account.close(cells.sieve, stamps[rows])
    return stamps[rows], prices[rows]


def _find_columns(table: Table, options: FileOptions) -> dict[str, list[int]]:
    headers, layout = table.headers, table.layout
    found = with_date_column(table, match_fields(table, PRICE_FIELDS, options))
    by_hand = {name for name, header in (options.columns or {}).items() if header}
    if layout.has_shares:
        found["kind"] = [list(map(plain, headers)).index(layout.columns["kind"])]
    elif "price" not in by_hand and holds_options(table):
        raise table.account.error("holds option quotes, not a price history.")
    if "price" not in by_hand and by_hand & {"bid", "ask"}:
        found.pop("price", None)
    if "price" in found or {"bid", "ask"} <= found.keys():
        return {n: at for n, at in found.items() if "price" not in found or n not in ("bid", "ask")}
    if holds_curve(table):
        raise table.account.error(
            f"is a yield curve, not a price history. Give it as {setting('rate', 'FILE')}."
        )
    taken = {index for indices in found.values() for index in indices}
    others = [
        index
        for index, header in enumerate(headers)
        if index not in taken and header and plain(header) not in KNOWN_NAMES - SIDES.keys()
    ]
    if options.underlying is not None and "underlying" not in found:
        wanted = underlying_name(options.underlying)
        others = [i for i in others if underlying_name(headers[i]) == wanted] or others
    if len(others) != 1:
        raise table.account.error(
            f"does not show which column is the price, among {listed(map(repr, headers), 12)}. "
            f"Name it with {setting('columns.price', 'HEADER')}."
        )
    return {**found, "price": others}


def with_date_column(table: Table, found: dict[str, list[int]]) -> dict[str, list[int]]:
    """With no column called a date, the dates are in `time`, an unnamed column or the first."""
    if "date" in found:
        return found
    found = dict(found)
    unnamed = [i for i, name in enumerate(table.headers) if name in ("", "index", "Unnamed: 0")]
    if "time" in found or unnamed:
        found["date"] = found.pop("time", unnamed)
    elif table.headers and not any(0 in indices for indices in found.values()):
        found["date"] = [0]
    else:
        raise table.account.error(
            f"has no dates among {listed(map(repr, table.headers), 12)}. "
            f"Name their column with {setting('columns.date', 'HEADER')}."
        )
    return found


def dated_rows(cells: Cells, found: dict[str, list[int]]) -> Stamps:
    """Each row's stamp, without a zone. Rows that have none are dropped."""
    reading = cells.dates({"date": found["date"][0]}, [in_sequence])["date"]
    reading = cells.with_times(reading, found["time"][0] if "time" in found else None)
    cells.require("date", np.isnat(reading.stamps))
    if "time" in cells.account.columns:
        cells.require("time", ~cells.columns[found["time"][0]].present())
    if cells.options.timezone is not None:
        return in_zone(reading, cells.options.timezone)
    kept = cells.sieve.kept
    offsets = reading.offsets[kept]
    if np.isfinite(offsets).any() and np.nanmin(offsets) != np.nanmax(offsets):
        utc = in_zone(reading, "UTC")
        in_order = reading.stamps[kept][np.argsort(utc[kept], kind="stable")]
        backward = (np.diff(in_order) <= np.timedelta64(0)) & (np.diff(np.sort(utc[kept])) > 0)
        if backward.any() or np.nanmax(offsets) - np.nanmin(offsets) > 60:
            cells.account.note("times are in UTC, since the stamps' own zones would disorder them")
            return utc
    return reading.stamps


def _one_column(cells: Cells, indices: list[int]) -> int:
    """The column of the chosen ticker, where several have the same header."""
    tickers = {
        underlying_name(labels[0]): index
        for index in indices
        if (labels := cells.table.labels[index])
    }
    if len(indices) == 1:
        return indices[0]
    if len(tickers) < len(indices):
        raise cells.account.error(
            f"has several columns called {cells.table.headers[indices[0]]!r}. "
            f"Choose with {setting('columns.price', str(indices[0] + 1))}."
        )
    return tickers[cells.pick_underlying(list(tickers))]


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


def _joined(
    parts: list[tuple[Stamps, Floats]], accounts: list[FileAccount]
) -> tuple[Stamps, Floats]:
    """Several files as one history. Where they overlap they must agree."""
    read = [account for account in accounts if account.kept]
    ordered = sorted(zip(parts, read, strict=True), key=lambda pair: pair[0][0][0])
    all_stamps, all_prices = list[Stamps](), list[Floats]()
    for (stamps, prices), account in ordered:
        overlapping = [i for i, earlier in enumerate(all_stamps) if earlier[-1] >= stamps[0]]
        for index in overlapping:
            seen, earlier = np.isin(stamps, all_stamps[index]), np.isin(all_stamps[index], stamps)
            if seen.sum() != earlier.sum() or not np.allclose(
                prices[seen], all_prices[index][earlier], rtol=1e-9, atol=0
            ):
                raise InputError(
                    f"{account.file}: gives other prices than an earlier file for the same dates, "
                    f"from {account.first} on. Read one history at a time."
                )
            if count := int(seen.sum()):
                account.dropped["duplicate"] = account.dropped.get("duplicate", 0) + count
                account.kept -= count
                stamps, prices = stamps[~seen], prices[~seen]
        if len(stamps):
            all_stamps.append(stamps)
            all_prices.append(prices)
    stamps, prices = np.concatenate(all_stamps), np.concatenate(all_prices)
    order = np.argsort(stamps, kind="stable")
    return stamps[order], prices[order]


def flag_splits(stamps: Stamps, prices: Floats, account: FileAccount) -> None:
    moves = np.diff(np.log(prices))
    if not moves.size:
        return
    usual = np.quantile(np.abs(moves), 0.75) if len(moves) > 4 else 0.0
    suspects = []
    for row in np.flatnonzero(np.abs(moves) > max(0.38, 8 * usual)):
        size = abs(moves[row])
        ratio = min(_SPLITS, key=lambda ratio: abs(size - np.log(ratio)))
        if abs(size - np.log(ratio)) < _SPLITS[ratio] or size > np.log(3):
            shares = f"{ratio:g}-for-1" if moves[row] < 0 else f"1-for-{ratio:g}"
            day = stamps[row + 1].astype("M8[D]")
            suspects.append(f"{day} ({prices[row]:g} to {prices[row + 1]:g}, near {shares})")
    if suspects:
        account.warnings.append(
            f"the price jumps like a split on {listed(suspects, 3)}. If it is one, use adjusted "
            "prices: the jump would be taken for volatility."
        )
