"""From raw quotes to the rows that a model is fitted to, a day at a time."""

import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pandas as pd
import pyarrow as pa

from sweepfarm._core import InputError
from sweepfarm.market._checks import READING_DOUBTS, STATED_VOL
from sweepfarm.market._options import PrepareOptions, setting
from sweepfarm.market._prepare.checks import CHECK_FORWARD, CHECK_RATE, CHECKS
from sweepfarm.market._prepare.day import AMERICAN_RATE, DayAccount, prepare_day
from sweepfarm.market._prepare.screen import CLOSED, CONFLICTING, OFF_RECORD
from sweepfarm.market._prepare.values import KEPT_IN_THE_MONEY
from sweepfarm.market._read.curves import GivenTerms
from sweepfarm.market._read.dates import rows_by_stamp
from sweepfarm.market._read.files import Paths
from sweepfarm.market._read.quotes import as_frame, joined, quote_tables
from sweepfarm.market._report import FileAccount, Report, counted, file_report, listed, total, warn

_HELD_BYTES = 32e6
_READING_OPTIONS = ("columns", "units", "underlying", "date", "expiry", "kind", "kind_codes")
_NUMBERS = (
    *("strike", "price", "bid", "ask", "volume", "tau", "spot", "rate", "dividend", "forward"),
    *("implied_vol", "bid_vol", "ask_vol", STATED_VOL),
)
_WARNINGS = {
    "rate-off-parity": f"the rates given are far from those of put-call parity. {CHECK_RATE}",
    "forward-off-parity": "the spot, rate and dividend given make forwards far from those of "
    f"put-call parity. {CHECK_FORWARD}",
    "spot-off-forward": "the spot is far from the nearest forward. Check it",
    "corrected spot": "put-call parity contradicts the file's spot, which was moved to agree with "
    f"the options. To insist on a spot, give {setting('spot', 'PRICE')}",
    "corrected forward": "put-call parity contradicts the forwards that the file gives or "
    f"implies, so parity's are used. To insist on a yield, give {setting('dividend', 'YIELD')}",
    OFF_RECORD: "the calendar has no record of the holidays up to every expiry, so beyond its "
    "record each day of the nearest trading week counts as open",
    "assumed rate": "parity gives no reliable rate, so zero is assumed. Give "
    + setting("rate", "RATE"),
    AMERICAN_RATE: "the American quotes fix no reliable rate, so the forwards' growth or zero is "
    f"assumed. Give {setting('rate', 'RATE')}",
    "assumed forward": "there are no call-put pairs, so forwards are the spot grown at the rate, "
    f"less any yield given with {setting('dividend', 'YIELD')}",
    "no forward": f"there is neither a spot nor a call-put pair. Give {setting('spot', 'PRICE')}",
    CONFLICTING: "contracts with two different prices were dropped. If they are different series, "
    f"name the column that tells them apart with {setting('columns.series', 'HEADER')}",
}
_NOTES = {
    CLOSED: "left out, since the market was closed (a holiday or a weekend)",
    KEPT_IN_THE_MONEY: "some expiries have only calls or only puts, so those in the money are kept "
    "where they have enough time value",
    "inferred spot": "no spot is given, so it is the nearest forward, discounted. Give your own "
    f"with {setting('spot', 'PRICE')}",
    "interpolated forward": "some expiries have no call-put pair, and take their forward from the "
    "day's others",
    "interpolated rate": "parity is too imprecise for the rate of some expiries, which take it "
    "from the day's others",
}


def prepare_quotes(quotes: Paths, **options: object) -> pd.DataFrame:
    """Screen option quotes, and give each its time to expiry, forward and implied volatility.

    Each day is prepared from its own rows alone, and comes out the same to the bit whatever else
    is read with it. Rows are sorted by date, expiry, strike and kind, and satisfy
    forward = spot exp((rate - dividend) tau).

    Parameters
    ----------
    quotes
        What `read_quotes` returns, or anything that it reads. Files are taken one at a time, so
        their raw rows are never all in memory.
    **options
        Those of `read_quotes`. The screen: `min_days` (7), `max_days` (730), `max_deviations` (3),
        `min_bid` (0), `max_spread`, `min_volume`, `keep_crossed` and `keep_in_the_money`.
        Conventions: `settlement` ("auto", "evening", "morning"), `forwards` ("auto", "parity"),
        `clock` ("calendar", "trading") and `calendar`. With `exercise` ("auto", "european",
        "american"), American prices, bids and asks lose their early-exercise premium, and gain the
        columns quoted_price and early_exercise_premium. `dividends` is a file of cash dividends.

    Returns
    -------
    DataFrame
        The usable rows, with `tau` in years; `spot` and `forward`; `rate` and `dividend`,
        continuously compounded; `implied_vol` per √year; `rate_source`, `forward_source` and
        `doubts`. That holds the day's doubts, a line each, and its fits inherit them.
        `.attrs["report"]` counts every other row under its day and its reason.

    Examples
    --------
    >>> from sweepfarm.market import prepare_quotes, simulate_quotes
    >>> day = prepare_quotes(simulate_quotes(days=1, noise=0, rate=0.03))
    >>> print(f"{day.rate.median():.3f}")  # Found by put-call parity.
    0.030
    """
    days = PreparedDays(quotes, **options)
    return as_frame(joined(list(days.tables())), days.report)


class PreparedDays:
    """The days of `prepare_quotes` one at a time, in order, for panels larger than memory.

    Iterating gives a DataFrame a day. Days with no usable quote are passed over.

    Parameters
    ----------
    quotes, **options
        As in `prepare_quotes`.

    Attributes
    ----------
    report
        The account of every row, filled once the last day is out.
    """

    def __init__(self, quotes: Paths, **options: object) -> None:
        self._quotes = quotes
        self._options = PrepareOptions.of(options)
        self.report = Report()

    def __iter__(self) -> Iterator[pd.DataFrame]:
        return (as_frame(table, self.report) for table in self.tables() if len(table))

    def tables(self) -> Iterator[pa.Table]:
        """As iterating, but as Arrow tables, and with the empty days too."""
        options, accounts = self._options, list[FileAccount]()
        standard = _standard_table(self._quotes, options)
        if standard is None:
            tables: Iterable[pa.Table] = quote_tables(self._quotes, options, accounts)
        else:
            given = GivenTerms(options)
            tables = [given.apply(standard)]

        def reading() -> Report:
            report = file_report(accounts)
            if standard is not None:
                earlier = getattr(self._quotes, "attrs", {}).get("report", {})
                if isinstance(earlier, dict) and earlier.keys() == report.keys():
                    report.update(earlier)
                report["notes"] = [*report["notes"], *given.notes]
            return report

        yield from prepared_days(tables, options, reading, self.report)


def prepared_days(
    tables: Iterable[pa.Table],
    options: PrepareOptions,
    report_of_reading: Callable[[], Report],
    report: Report,
) -> Iterator[pa.Table]:
    """Each day of one underlying's quotes. `report` is filled once the last is out."""
    days = {}
    for date, quotes in by_day(tables):
        prepared, days[date] = prepare_day(quotes, options)
        yield prepared
    report.update(report_of_days(days, report_of_reading()))


def report_of_days(days: dict[str, DayAccount], reading: Report) -> Report:
    """The account of one underlying's files and days. The days' warnings are issued."""
    screen = screen_summary(days)
    for message in screen["warnings"]:
        warn(message)
    return Report(
        screen,
        files=reading["files"],
        rows=screen["rows"] + sum(reading["dropped"].values()),
        dropped=total([screen["dropped"], reading["dropped"]]),
        notes=[*reading["notes"], *screen["notes"]],
        warnings=[*reading["warnings"], *screen["warnings"]],
    )


def _standard_table(quotes: Paths, options: PrepareOptions) -> "pa.Table | None":
    """A frame that is already in the standard form, with all its columns; otherwise None."""
    if not isinstance(quotes, pd.DataFrame) or any(vars(options)[n] for n in _READING_OPTIONS):
        return None
    names = set(quotes.columns)
    if not {"date", "expiry", "strike", "kind", "price"} <= names or not quotes.columns.is_unique:
        return None
    if quotes.empty:
        raise InputError("there are no quotes to prepare: the DataFrame has no rows")
    numbers = [name for name in _NUMBERS if name in names]
    stamps = [quotes[name] for name in ("date", "expiry", "time") if name in names]
    if not (
        all(pd.api.types.is_datetime64_dtype(one) for one in stamps)
        and all(pd.api.types.is_numeric_dtype(quotes[name]) for name in numbers)
    ):
        return None
    columns = {name: quotes[name].to_numpy(float, na_value=np.nan) for name in numbers}
    columns |= {one.name: one.to_numpy().astype("M8[us]") for one in stamps}
    yields = [columns[name] for name in ("rate", "dividend") if name in columns]
    prepared = "forward_source" in names
    vouched = prepared or "report" in quotes.attrs
    if not (
        all((columns[name] == columns[name].astype("M8[D]")).all() for name in ("date", "expiry"))
        and (columns["strike"] > 0).all()
        and set(quotes["kind"].unique()) <= {"call", "put"}
        and ("underlying" not in names or quotes["underlying"].nunique() <= 1)
        and not any((np.abs(one) > (1 if vouched else 0.2)).mean() > 0.5 for one in yields)
    ):
        return None
    for name in sorted(names - columns.keys(), key=str):
        try:
            cells = pa.array(quotes[name], from_pandas=True)
        except pa.ArrowException:
            cells = pa.array(quotes[name].astype(str))
        if name in ("kind", "settlement", "series", "style", "calendar", READING_DOUBTS):
            cells = cells.cast(pa.string())
        # Only text beside the mark of an earlier preparation can be the doubts that it raised.
        if name == "doubts" and not (prepared and pd.api.types.is_string_dtype(quotes[name])):
            name = "own_doubts"
        columns[str(name)] = cells
    return pa.table(columns)


def by_day(tables: Iterable[pa.Table]) -> Iterator[tuple[str, pa.Table]]:
    """Regroup files into days, which may be split between them. The surplus waits on disk."""
    pieces: dict[str, list[pa.Table | tuple[int, int]]] = defaultdict(list)
    held = 0
    with tempfile.SpooledTemporaryFile(max_size=1) as spill:
        for table in tables:
            dates = table["date"].to_numpy()
            for rows in rows_by_stamp(dates):
                together = rows[-1] - rows[0] == len(rows) - 1
                piece = table.slice(rows[0], len(rows)) if together else table.take(rows)
                held += piece.nbytes
                if held > _HELD_BYTES:
                    start = spill.tell()
                    with pa.ipc.new_stream(spill, piece.schema) as writer:
                        writer.write_table(piece)
                    piece = (start, spill.tell() - start)
                pieces[str(dates[rows[0]])[:10]].append(piece)

        def fetched(piece: "pa.Table | tuple[int, int]") -> pa.Table:
            if not isinstance(piece, tuple):
                return piece
            spill.seek(piece[0])
            return pa.ipc.open_stream(spill.read(piece[1])).read_all()

        for date in sorted(pieces):
            yield date, joined([fetched(piece) for piece in pieces.pop(date)])


def screen_summary(days: dict[str, DayAccount]) -> Report:
    """The days' counts, and what the user should be told about them."""
    marks = {date: {*day.flags, *day.doubts, *day.notes} for date, day in days.items()}

    def told(messages: dict[str, str]) -> list[str]:
        dates = {flag: [d for d in days if flag in marks[d]] for flag in messages}
        return [_dated(dates[flag], text) for flag, text in messages.items() if dates[flag]]

    warnings = told(_WARNINGS)
    kept = sum(day.kept for day in days.values())
    # A holiday among trading days is routine, and gets only a note.
    empty = [d for d, day in days.items() if not day.kept and not (CLOSED in day.flags and kept)]
    if empty:
        reasons = counted(total(days[date].dropped for date in empty))
        remedy = (
            ". A file that was saved on a closed day holds the last session's quotes, so give that "
            f"day with {setting('date', 'YYYY-MM-DD')}. If the market was open, give "
            f"{setting('calendar', 'none')}"
        )
        remedy = remedy if CLOSED in reasons else ""
        warnings.append(_dated(empty, f"no quote passes the screen ({reasons}){remedy}"))
    codes = dict.fromkeys(code for day in days.values() for code in day.doubts)
    doubts = {code: [d for d, day in days.items() if code in day.doubts] for code in codes}
    for code, dates in doubts.items():
        if code in CHECKS and code not in _WARNINGS and not code.endswith("-assumed"):
            warnings.append(_dated(dates, days[dates[0]].doubts[code].removesuffix(".")))
    return Report(
        rows=sum(day.rows for day in days.values()),
        kept=kept,
        dropped=total(day.dropped for day in days.values()),
        days={date: dict(vars(day)) for date, day in days.items()},
        doubts=doubts,
        notes=told({text: text for day in days.values() for text in day.notes} | _NOTES),
        warnings=warnings,
    )


def _dated(dates: list[str], text: str) -> str:
    count = "" if len(dates) <= 3 else f"{len(dates):,} days ("
    return f"{count}{listed(dates, 3)}{')' if count else ''}: {text}."
