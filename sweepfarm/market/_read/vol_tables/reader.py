"""Hands a table of volatilities to the reader of chains, as the long table that it knows."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from sweepfarm.market._checks import with_doubt
from sweepfarm.market._options import QuoteOptions
from sweepfarm.market._read.chain import read_chain
from sweepfarm.market._read.containers import frame_table
from sweepfarm.market._read.table import Table
from sweepfarm.market._read.vol_tables.melt import melt
from sweepfarm.market._read.vol_tables.points import Points
from sweepfarm.market._read.vol_tables.shape import Shape
from sweepfarm.market._read.vol_tables.smiles import SMILE, drop, drop_and_warn, volatilities
from sweepfarm.market._read.vol_tables.strikes import Strikes
from sweepfarm.market._report import listed, total

_NUMBERS = (
    *("tau", "strike", "implied_vol", "bid_vol", "ask_vol"),
    *("spot", "forward", "rate", "dividend"),
)
BY_LABEL, MATRIX = "volatilities by label", "volatility matrix"
_PLAIN_UNITS = {"strike": "plain", **dict.fromkeys(("rate", "dividend", "implied_vol"), "decimal")}


def read_volatilities(table: Table, shape: Shape, options: QuoteOptions) -> pa.Table:
    """The quotes of a matrix, or of smiles by moneyness or delta."""
    account, compared = table.account, "the sizes of the numbers along each axis"
    if shape.problem:
        raise account.refused("expiry", compared, shape.problem)
    if shape.guessed:
        along = "columns" if shape.times_across else "rows"
        account.followed("expiry", compared, f"the {along} are taken to be the times to expiry")
    points = Points(melt(table, shape, options), shape, options)
    frame = points.read()
    account.dropped = total([account.dropped, points.cells.sieve.dropped])
    frame = _with_strikes(points, volatilities(points, frame))
    columns, units, date_order = account.columns, dict(account.units), account.date_order
    account.columns = {}
    settled = replace(options, columns=None, units=_PLAIN_UNITS, kind=None, kind_codes=None)
    long = frame_table(_long_frame(frame, account.underlying), account)
    quotes = read_chain(replace(long, titles=table.titles), settled)
    account.layout = BY_LABEL if shape.is_long else MATRIX
    account.columns, account.date_order = columns | _axes(table, shape), date_order
    account.units |= units
    for doubt in dict.fromkeys(doubt for doubt, _ in points.cells.doubts):
        quotes = with_doubt(quotes, doubt)
    return quotes


def _with_strikes(points: Points, frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.assign(strike=Strikes(points, frame).read())
    lost = ~((frame["strike"] > 0) & (frame["strike"] < np.inf))
    frame = drop_and_warn(points, frame, "no strike, for lack of a spot or of such a delta", lost)
    atm = frame["form"].str.startswith("atm")
    rounded = frame.assign(strike=np.log(frame["strike"]).round(10))
    repeated = rounded.duplicated([*SMILE, "strike"], keep=False)
    return drop(points, frame, "ATM beside the same strike", atm & repeated)


def _long_frame(frame: pd.DataFrame, underlying: str | None) -> pd.DataFrame:
    frame = frame.rename(columns={"vol": "implied_vol"})
    frame["tau"] = frame["years"] if frame["tau"].notna().any() else np.nan
    known = [name for name in _NUMBERS if name in frame and frame[name].notna().any()]
    # A volatility serves for either kind, so kinds matter only where a strike has both.
    if frame.duplicated([*SMILE, "strike"]).any() and frame["kind"].all():
        known.append("kind")
    long = frame[["date", "expiry", *known]].reset_index(drop=True)
    return long if underlying is None else long.assign(underlying=underlying)


def _axes(table: Table, shape: Shape) -> dict[str, str]:
    across = listed((table.headers[at] for at in shape.across), 4)
    time, point = (
        f"headers {across}" if at is None else table.headers[at] or f"column {at + 1}"
        for at in (shape.time, shape.point)
    )
    return {"expiry": time, "strike": point, "implied_vol": across}
