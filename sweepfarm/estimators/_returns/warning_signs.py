"""What a history has that no model of volatility here allows for."""

import math

import numpy as np

from sweepfarm._core import Doubt, Flags, Floats, Integers
from sweepfarm.estimators._returns.calendar import DAY, weekday_of

# A little under the jump of a 3-for-2 split.
_SMALLEST_SPLIT = math.log(1.4)
_MOST_UNCHANGED = 0.5
_FEWEST_AT_LIMIT, _NEAR_LIMIT, _TICKS_IN_LIMIT = 8, 0.01, 10
_FEWEST_FILLED = 8


def splits(stamps: Integers, prices: Floats) -> tuple[Doubt, ...]:
    """The reader's check, for prices that did not pass through it."""
    if np.abs(np.diff(np.log(prices))).max() < _SMALLEST_SPLIT:
        return ()
    from sweepfarm.market._internal import FileAccount, flag_splits

    spans = flag_splits(stamps.view("datetime64[ns]"), prices, FileAccount("prices"))
    return tuple(doubt for _, _, doubt in spans)


def filled_weekends(stamps: Integers, prices: Floats) -> Flags:
    """The rows of the one or two weekdays on which, unlike the others, the price never moves."""
    weekday, moved = weekday_of(stamps // DAY), np.append(False, np.diff(prices) != 0)
    rows, moves = (np.bincount(weekday, each, minlength=7) for each in (None, moved))
    closed = (rows >= _FEWEST_FILLED) & (moves == 0)
    is_filled = rows.all() and closed.sum() <= 2 and (2 * moves > rows)[~closed].all()
    return np.asarray(closed[weekday] & is_filled)


def unchanged_prices(raw: Floats) -> tuple[Doubt, ...]:
    """With half of the returns zero, rounding adds about 40% to their variance."""
    if (share := np.mean(raw == 0)) <= _MOST_UNCHANGED:
        return ()
    text = (
        f"The price is unchanged over {share:.0%} of the steps, so the returns show its ticks or "
        "its lack of trades more than its volatility. Use a longer step."
    )
    return (Doubt("unchanged-prices", text),)


def price_limit(raw: Floats, resolution: Floats) -> tuple[Doubt, ...]:
    """Daily falls that pile up at nearly the largest. Two may be larger, as after a suspension."""
    if len(raw) < 5 * _FEWEST_AT_LIMIT:
        return ()
    limit = -float(np.partition(raw, 2)[2])
    at_limit = np.abs(raw + limit) < _NEAR_LIMIT * limit
    count = np.count_nonzero(at_limit & (_TICKS_IN_LIMIT * resolution < limit))
    if count < _FEWEST_AT_LIMIT:
        return ()
    text = (
        f"{count:,} falls stop at {-math.expm1(-limit):.1%}, like a daily price limit. The models "
        'have none, so a day\'s value at risk can lie beyond it. Use a step such as "5d".'
    )
    return (Doubt("price-limit", text),)
