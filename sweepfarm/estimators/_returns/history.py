"""A checked price history: its stamps, its closes and any ranges, with bad ticks dealt with."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from sweepfarm._core import Doubt, Flags, Floats, InputError, Integers, doubts_in, unknown_name
from sweepfarm.estimators._returns.bad_ticks import find_bad_ticks
from sweepfarm.estimators._returns.calendar import DAY
from sweepfarm.estimators._returns.period import dated
from sweepfarm.estimators._returns.sampling import counted, parse_hours
from sweepfarm.estimators._returns.warning_signs import filled_weekends, splits

BAD_TICKS = ("name", "drop", "keep")
_MOST_NAMED = 5


@dataclass(frozen=True, eq=False)
class History:
    """`stamps` are local clock times. `ranges` has a row of open, high and low for each price.

    `suspects` has the doubt about each price that looks like a bad tick, by its row. `measured`
    keeps the daily variances that have been worked out, which the slices of a history share.
    """

    stamps: Integers
    prices: Floats
    ranges: Floats | None
    notes: tuple[str, ...] = ()
    doubts: tuple[Doubt, ...] = ()
    suspects: dict[int, Doubt] = field(default_factory=dict)
    measured: dict[str, pd.DataFrame] = field(default_factory=dict)
    own_doubts: tuple[Doubt, ...] = ()  # Those among `doubts` of which no reader has warned.

    def take(self, rows: Flags, note: str) -> "History":
        ranges = None if self.ranges is None else self.ranges[rows]
        notes = (*self.notes, note)
        return History(
            self.stamps[rows],
            self.prices[rows],
            ranges,
            notes,
            self.doubts,
            own_doubts=self.own_doubts,
        )

    def bad_ticks_among(self, used: Floats) -> tuple[Doubt, ...]:
        """The doubts about those suspects that are among the prices `used`."""
        rows = np.array(list(self.suspects), np.int64)
        rows = rows[np.isin(self.prices[rows], used)]
        found = list(dict.fromkeys(self.suspects[row] for row in rows.tolist()))
        if (more := len(found) - _MOST_NAMED) > 0:
            found[_MOST_NAMED:] = [Doubt("bad-tick", f"So do {more:,} later prices.")]
        return tuple(found)


def checked_history(
    prices: pd.Series | pd.DataFrame, hours: str | None = None, bad_ticks: str = "name"
) -> History:
    """The prices within `hours`. A table has the column close, and may have open, high and low."""
    if bad_ticks not in BAD_TICKS:
        raise unknown_name("treatment of bad ticks:", bad_ticks, BAD_TICKS)
    history = _read(dated(prices))
    if (filled := filled_weekends(history.stamps, history.prices)).any():
        count = counted(np.count_nonzero(filled), "price")
        history = history.take(~filled, f"Left out {count} on weekends, when it never moves.")
    if hours is not None:
        opens, closes = parse_hours(hours)
        late, early = history.stamps % DAY >= opens, history.stamps % DAY <= closes
        inside = late & early if opens < closes else late | early
        note = f"Left out {counted(np.count_nonzero(~inside), 'price')} outside {hours}."
        history = history.take(inside, note)
    if np.count_nonzero(np.diff(history.stamps) > 0) < 2:
        where = f" within {hours}" if hours else ""
        raise InputError(f"there are prices at fewer than three times{where}; more are needed.")
    if bad_ticks != "keep" and not history.doubts and "report" not in prices.attrs:
        jumps = splits(history.stamps, history.prices)
        history = replace(history, doubts=jumps, own_doubts=jumps)
    found = [] if bad_ticks == "keep" else find_bad_ticks(history.prices)
    suspects = {
        row: each.doubt(history.stamps)
        for each in found
        for row in range(each.rows.start, each.rows.stop)
    }
    if bad_ticks != "drop" or not found:
        return replace(history, suspects=suspects)
    sound = ~np.isin(np.arange(len(history.prices)), list(suspects))
    times = named([each.when(history.stamps) for each in found])
    return history.take(sound, f"Dropped {counted(len(suspects), 'bad tick')}: {times}.")


def named(texts: list[str]) -> str:
    more = len(texts) - _MOST_NAMED
    return ", ".join(texts[:_MOST_NAMED]) + (f" and {more:,} more" if more > 0 else "")


def _numbers(column: pd.Series) -> Floats:
    return np.asarray(pd.to_numeric(column, errors="coerce").to_numpy(np.float64, na_value=np.nan))


def _read(given: pd.Series | pd.DataFrame) -> History:
    prices, ranges = given, None
    if isinstance(given, pd.DataFrame):
        columns = {str(name).lower(): given[name] for name in given}
        prices = columns.get("close")
        if columns.keys() >= {"open", "high", "low"}:
            ranges = np.column_stack([_numbers(columns[name]) for name in ("open", "high", "low")])
    if not (isinstance(prices, pd.Series) and isinstance(prices.index, pd.DatetimeIndex)):
        raise InputError(
            "prices must be a Series on a DatetimeIndex, or such a table with the column close, "
            "as read_prices returns."
        )
    if prices.index.hasnans or not prices.index.is_monotonic_increasing:
        raise InputError("the prices' times must all be known and ascend; use sort_index().")
    values = _numbers(prices)
    if len(bad := np.flatnonzero(~((values > 0) & (values < np.inf)))):
        raise InputError(
            f"{len(bad):,} prices are missing or not positive, the first at "
            f"{prices.index[bad[0]]}. Remove them."
        )
    stamps = prices.index.tz_localize(None).as_unit("ns").to_numpy().view(np.int64)
    return History(stamps, values, ranges, doubts=_doubts_of(given))


def _doubts_of(prices: pd.Series | pd.DataFrame) -> tuple[Doubt, ...]:
    """Those of `read_prices` that concern a return of these prices, which may be a slice."""
    if not (spans := prices.attrs.get("doubts")) or prices.empty:
        return ()
    start, end = prices.index[[0, -1]].tz_localize(None)
    lines = [
        line
        for first, last, line in spans
        if pd.Timestamp(first) <= end and pd.Timestamp(last) > start
    ]
    return doubts_in({"doubts": lines})
