"""Prices that leap away and come straight back."""

from typing import NamedTuple

import numpy as np

from sweepfarm._core import Doubt, Floats, Integers
from sweepfarm.estimators._returns.calendar import DAY

_NEIGHBOURS = 20
# A tenth of the neighbours may be wild themselves. In a crash more are, and so it is not named.
_LARGE_MOVE = 0.9
# Both the leap and the way back must be this many large moves, and more if the price stays away.
_LEAPS = {1: 8.0, 2: 12.0, 3: 12.0}
_LEFT_OVER = 0.2
# A sweep through the order book is real, and comes back as fast.
_SMALLEST = 0.003


class BadTick(NamedTuple):
    """The prices at `rows` are off by `leap` in logarithm: `multiple` times a large move nearby."""

    rows: slice
    leap: float
    multiple: float

    def when(self, stamps: Integers) -> str:
        stamp = int(stamps[self.rows.start])
        text = str(np.datetime64(stamp, "ns"))
        return text[: 19 if stamp % DAY else 10].replace("T", " ")

    def doubt(self, stamps: Integers) -> Doubt:
        return Doubt(
            "bad-tick",
            f"The price of {self.when(stamps)} leaps by {np.expm1(self.leap):+.1%} and comes "
            f"straight back, {self.multiple:.0f} times the large moves around it. Correct it, or "
            'give bad_ticks="drop"; if it is real, give bad_ticks="keep".',
        )


def find_bad_ticks(prices: Floats) -> list[BadTick]:
    """Up to three prices in a row that lie far from calm neighbours which agree with each other."""
    moves = np.diff(np.log(prices))
    sizes = np.abs(moves)
    if len(moves) < _NEIGHBOURS or not sizes.any():
        return []
    # Among unchanged prices, a move of one tick is no leap.
    floor, found = float(np.median(sizes[sizes > 0])), list[BadTick]()
    for start in np.flatnonzero(sizes > max(_LEAPS[1] * floor, _SMALLEST)).tolist():
        if found and start < found[-1].rows.stop:
            continue
        for width, least in _LEAPS.items():
            if (back := start + width) >= len(moves):
                break
            leap = min(sizes[start], sizes[back])
            if abs(moves[start : back + 1].sum()) > _LEFT_OVER * leap:
                continue
            before, after = sizes[max(start - _NEIGHBOURS, 0) : start], sizes[back + 1 :]
            nearby = np.concatenate([before, after[:_NEIGHBOURS]])
            large = max(float(np.quantile(nearby, _LARGE_MOVE)), floor)
            if leap > least * large:
                found.append(BadTick(slice(start + 1, back + 1), moves[start], leap / large))
                break
    return found
