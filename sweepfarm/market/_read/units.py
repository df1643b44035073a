"""Settles units from the data: percent or decimal, strikes in thousandths, premiums in coin."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sweepfarm._core import Flags, Floats
from sweepfarm.market._options import given_number, setting
from sweepfarm.market._read.fields import Cells
from sweepfarm.market._read.symbols import Contracts
from sweepfarm.market._report import Stamps

# Per field: a decimal is plausible up to the first figure, and only a percentage above the second.
_RANGES = {"rate": (0.3, 1.0), "dividend": (0.2, 0.6), "implied_vol": (2.0, 4.0)}


def fractions(cells: Cells, name: str, *indices: int, beside_percent: bool = False) -> Floats:
    """Rates, yields or volatilities as decimals; several columns share a unit and come end to end.

    `beside_percent` says that a related column is in percent, so that small values prove nothing.
    """
    values = np.concatenate([cells.numbers(name, index) for index in indices])
    index, kept = indices[0], np.tile(cells.sieve.kept, len(indices))
    unit = cells.options.unit(name) or ("percent" if cells.says_percent(index) else None)
    sizes = np.abs(values[kept & np.isfinite(values) & (values != 0)])
    if unit is None and sizes.size:
        # Rates stayed near zero for years, so it is the high ones that tell.
        size = float(np.quantile(sizes, 0.99 if name == "rate" else 0.5))
        decimal_up_to, percent_from = _RANGES[name]
        if size > percent_from:
            unit = "percent"
        elif size > decimal_up_to or beside_percent:
            raise cells.account.error(
                f"{size:g} in column {cells.columns[index].header!r} could be a decimal or a "
                f"percentage. Give {setting(f'units.{name}', 'percent')} or 'decimal'."
            )
    if sizes.size:
        cells.account.units[name] = unit or "decimal"
    if unit != "percent":
        return values
    cells.account.note(f"{name} is in percent")
    return values / 100


def in_plain_units(
    quotes: pa.Table, cells: Cells, symbols: Contracts | None, given: object
) -> pa.Table:
    """The quotes, with strikes and premiums in the units of the spot, as one day shows them."""
    account, dates = cells.account, quotes["date"].to_numpy()
    rows = np.flatnonzero(dates == dates[len(dates) // 2])
    if len(rows) > 1000:  # Every eighth expiry is plenty.
        expiries = quotes["expiry"].to_numpy()[rows]
        rows = rows[np.isin(expiries, pd.unique(expiries)[::-8])]
    day, columns = quotes.take(rows), dict(zip(quotes.column_names, quotes.columns, strict=True))
    own = next((name for name in ("forward", "spot") if name in columns), None)
    given = given_number(given) or np.nan
    spot = day[own].to_numpy() if own else np.full(len(day), given)
    in_symbols = symbols.some_strikes(np.flatnonzero(cells.sieve.kept)[rows]) if symbols else None
    strike_unit, price_unit = _strike_and_price_units(cells, day, spot, in_symbols)
    account.units |= {"strike": strike_unit, "price": price_unit}
    if strike_unit != "plain":
        account.note("strikes are in thousandths")
        columns["strike"] = pc.divide(columns["strike"], 1000.0)
    if price_unit == "coin" and own is None and np.isnan(given):
        raise account.error(
            f"has premiums in coin, but not the coin's price. Give {setting('spot', 'PRICE')}."
        )
    for name in ("price", "bid", "ask") if price_unit != "plain" else ():
        account.note(f"premiums are in {price_unit}, and were converted")
        if name in columns and price_unit == "cents":
            columns[name] = pc.divide(columns[name], 100.0)
        elif name in columns:
            columns[name] = pc.multiply(columns[name], columns[own] if own else spot[0])
    return pa.table(columns)


def _strike_and_price_units(
    cells: Cells, day: pa.Table, spot: Floats, symbol_strike: Floats | None
) -> tuple[str, str]:
    """The units of strikes and prices, from the quotes of one day.

    The witnesses are the strike in the contract's symbol, the spot, and put-call parity, by which
    call minus put falls by about one for each unit of strike.
    """
    options, layout, error = cells.options, cells.table.layout, cells.account.error
    expiry, strike, price = (day[name].to_numpy() for name in ("expiry", "strike", "price"))
    is_call = np.asarray(pc.equal(day["kind"], "call").fill_null(False))
    slope, middle = _parity_slope(expiry, strike, price, is_call)
    over_spot = _median(strike / spot)
    strike_unit, price_unit = options.unit("strike"), options.unit("price")
    if strike_unit is None:
        if symbol_strike is not None and np.isfinite(ratio := _median(strike / symbol_strike)):
            thousandths = 500 < ratio < 2000
        elif np.isfinite(over_spot):
            thousandths = 200 < over_spot < 5000
        elif np.isfinite(slope):
            thousandths = 0.5 < 1000 * slope < 1.2 and not 0.5 < slope * middle < 2
        else:
            thousandths = layout.likely_units.get("strike") == "thousandths"
            dearest = np.nanmax(price, initial=0)
            thousandths &= bool((strike % 10 == 0).all()) and dearest < 0.002 * strike.max()
        strike_unit = "thousandths" if thousandths else "plain"
    if strike_unit == "thousandths":
        strike, slope, middle, over_spot = strike / 1e3, slope * 1e3, middle / 1e3, over_spot / 1e3
    elif options.unit("strike") is None and (over_spot > 30 or over_spot < 1 / 30):
        raise error(
            f"strikes are about {over_spot:.3g} times the spot. Check the spot and the decimal "
            f"mark, or confirm them with {setting('units.strike', 'plain')}."
        )
    if price_unit is not None:
        return strike_unit, price_unit
    if not np.isfinite(slope):
        intrinsic = np.where(is_call, spot - strike, strike - spot)
        deep = intrinsic > 0.1 * spot
        paid = _median(price[deep] / intrinsic[deep] * spot[deep])
        tiny = _median(price / strike) < 1e-4 and layout.likely_units.get("price") == "coin"
        in_coin = (0.5 < paid < 3 and _median(spot) > 10) or (tiny and not deep.any())
        return strike_unit, "coin" if in_coin else "plain"
    if slope < 0.2 and 0.5 < slope * middle < 2:
        return strike_unit, "coin"
    if not 0.05 < slope < 20:
        raise error(
            f"call minus put changes by {slope:.3g} for each unit of strike, where about 1 is "
            f"expected. Give {setting('units.price', 'cents')}, 'coin' or 'plain'."
        )
    return strike_unit, "plain"


def _median(values: Floats) -> float:
    known = values[np.isfinite(values) & (values > 0)]
    return float(np.median(known)) if known.size else np.nan


def _parity_slope(
    expiry: Stamps, strike: Floats, price: Floats, is_call: Flags
) -> tuple[float, float]:
    """The fall of call minus put per unit of strike, and the strike at which it crosses zero."""
    rows = np.flatnonzero(price > 0)
    rows = rows[np.lexsort((is_call[rows], strike[rows], expiry[rows]))]
    puts, calls = rows[:-1], rows[1:]
    paired = (expiry[puts] == expiry[calls]) & (strike[puts] == strike[calls])
    paired &= is_call[calls] & ~is_call[puts]
    puts, calls = puts[paired], calls[paired]
    gap, at = price[calls] - price[puts], strike[calls]
    steps = (expiry[calls][1:] == expiry[calls][:-1]) & (np.diff(at) > 0)
    if np.count_nonzero(steps) < 3:
        return np.nan, np.nan
    slope = _median(np.abs(np.diff(gap)[steps] / np.diff(at)[steps]))
    return slope, _median(at + gap / slope)
