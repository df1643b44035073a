"""The checks that every fit to quotes passes through, whatever found it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sweepfarm._core import Doubt, Flags, Floats, Indices, doubts_in
from sweepfarm.calibration._tables import Quotes, days_of
from sweepfarm.calibration._targets import Targets, bids_and_asks
from sweepfarm.models import Options
from sweepfarm.models._internal import AtTheMoney

QUOTE_PRECISION = 1e-3  # in volatility
POOR_FIT, _FEW_QUOTES = "poor-fit", "few-quotes-decide"

# Heston misses SPX by 2.5 to 5% of its volatility, and the median quote by 1 to 3 spreads.
LARGE_ERROR, _NOTABLE_ERROR, _MANY_SPREADS = 0.1, 0.01, 5.0
_WILD_ERROR = 0.5  # of the volatility, whatever the weights and the spreads
_ADVICE = (
    "This model does not describe these quotes: check the data, keep fewer strikes or expiries, or "
    "try another."
)
# The few are this share. Each adds this many times another's squared error; on SPX, up to 35.
_FEW, _GROSS = 0.03, 60.0
_NOTABLE_PULL = 0.1  # of the other quotes' error
_SOLE_LEVERAGE = 0.98
# An event lies within this many years, and raises the variance between two expiries this much.
_SHORT, _EVENT_RATIO = 0.25, 1.7
_EVENT_MOVE, _EVENT_SHARE = 0.025, 0.1  # of the price, and of the expiry's variance
_FEWEST_NEAR = 3  # quotes within a standard deviation of the money, to tell an expiry's level


class Review(NamedTuple):
    doubts: tuple[Doubt, ...]
    inside_spread: float


def review(
    quotes: Quotes,
    everything: Targets,
    used: Flags,
    loss: str,
    model_price: Floats,
    design: Floats,
    residuals: Floats,
    *,
    scored: Flags | None = None,
    rmse: float | None,
) -> Review:
    """The doubts that the data and the residuals raise, and the share of prices within the spread.

    `design`, as [used quote, free parameter], and `residuals` are weighted, and in the units of the
    `loss`. The share is of the `scored` quotes, by default those used, that have a bid and an ask.
    `rmse` is the fit's unweighted one; None for a robust fit, which is meant to miss some quotes.
    """
    targets = everything if used.all() else everything.take(used)
    bid, ask = bids_and_asks(quotes, everything.options)
    dates, day = days_of(quotes)
    spread, own = (ask - bid)[used], used[used] if scored is None else scored[used]
    poor = [*_poor_fit(targets, loss, residuals, spread)]
    if not own.all():  # The other days of a window must not hide this one's errors.
        poor += _poor_fit(targets.take(own), loss, residuals[own], spread[own])
    if not poor and rmse and rmse > _WILD_ERROR * (level := targets.level):
        size = f"The RMSE is {100 * rmse:.3g} volatility points, in a market at {100 * level:.3g}"
        poor = [Doubt(POOR_FIT, f"{size}, although the loss makes little of it. {_ADVICE}")]
    doubts = (
        *doubts_in(quotes),
        *poor[-1:],
        *_few_quotes(targets, design, residuals, QUOTE_PRECISION * targets.per_vol(loss)),
        *_event(targets, dates, day[used]),
    )
    counted = (used if scored is None else scored) & np.isfinite(bid)
    rounding = 1e-9 * everything.options.spot
    is_inside = (model_price >= bid - rounding) & (model_price <= ask + rounding)
    return Review(doubts, float(is_inside[counted].mean()) if counted.any() else math.nan)


def error_and_level(targets: Targets, loss: str, sse: float) -> tuple[float, float]:
    """The typical error in volatility, weighted as in the loss; and the mean volatility."""
    unit = targets.per_vol(loss)
    return math.sqrt(sse / len(targets)) / unit if unit > 0 else math.nan, targets.level


def _poor_fit(targets: Targets, loss: str, residuals: Floats, spread: Floats) -> Iterator[Doubt]:
    error, level = error_and_level(targets, loss, float(residuals @ residuals))
    spread = spread * targets.per_price(loss) * np.sqrt(targets.weight)
    quoted = spread > 0
    misses = np.abs(residuals[quoted]) / spread[quoted]
    if not error > _NOTABLE_ERROR * level or (quoted.all() and np.mean(misses**2) < 0.25):
        return
    if error > LARGE_ERROR * level:
        size = f"{error / level:.0%} of the market's {100 * level:.3g}"
    elif 2 * np.count_nonzero(misses > _MANY_SPREADS) > len(misses):
        size = f"{np.median(misses):.3g} times the spread of the median quote"
    else:
        return
    yield Doubt(
        POOR_FIT,
        f"The typical error is {100 * error:.3g} volatility points, or {size}. {_ADVICE}",
    )


def _few_quotes(
    targets: Targets, design: Floats, residuals: Floats, precision: float
) -> Iterator[Doubt]:
    """Leave out the quotes of greatest Cook's distance, and take one linear step."""
    basis = _orthonormal(design)
    count, size = basis.shape
    few = max(int(_FEW * count), 1)
    if not size or (freedom := count - size - few) < 1:
        return
    leverage = np.einsum("ni,ni->n", basis, basis)
    if leverage.max() > _SOLE_LEVERAGE:
        yield Doubt(
            _FEW_QUOTES,
            f"One quote alone, {_named(targets, int(leverage.argmax()))}, fixes a part of the fit, "
            "so no error in it would show. Add quotes near it, or fix a parameter.",
        )
        return
    # On a bound, the residuals are not orthogonal to the design.
    residuals = residuals - basis @ (residuals @ basis)
    distance = leverage * (residuals / (1 - leverage)) ** 2
    worst = np.argpartition(distance, -few)[-few:]
    own, total = basis[worst], residuals @ residuals
    pull = residuals[worst] @ own
    step = np.linalg.solve((1 + 1e-9) * np.eye(size) - own.T @ own, pull)
    gain = residuals[worst] @ residuals[worst] + pull @ step
    noise = max((total - gain) / freedom, precision**2)
    # With little freedom, the noise is itself uncertain.
    is_gross = gain / few > _GROSS * (1 + (8 / freedom) ** 2) * noise
    if is_gross and step @ step / count > _NOTABLE_PULL**2 * noise:
        yield Doubt(
            _FEW_QUOTES,
            f"{gain / total:.0%} of the squared error comes from {few} of the {count:,} quotes, "
            f"which pull the fit; the worst is {_named(targets, int(distance.argmax()))}. Check "
            "them, or fit with robust=True (--robust).",
        )


def _orthonormal(design: Floats) -> Floats:
    """A basis of the directions in which the parameters move the fit."""
    gram = design.T @ design
    if not np.isfinite(gram).all():
        return design[:, :0]
    scale = np.sqrt(gram.diagonal()) + 1e-150
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    kept = values > 1e-10
    basis: Floats = design @ (vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None])
    return basis


def _named(targets: Targets, row: int) -> str:
    options = targets.options
    kind = "call" if options.is_call[row] else "put"
    return f"the {365 * options.tau[row]:.0f}-day {kind} at {options.strike[row]:.6g}"


def _event(targets: Targets, dates: list[str], day: Indices) -> Iterator[Doubt]:
    """On the latest day that shows one."""
    options = targets.options
    is_near = np.abs(options.log_moneyness) < targets.vol * targets.root_tau
    for index in reversed(range(len(dates))):
        rows = np.flatnonzero(is_near & (day == index))
        if jump := _variance_jump(options.take(rows), targets.vol[rows]):
            days, move = 365 * jump[0], jump[1]
            yield Doubt(
                "event",
                f"{f'On {dates[index]}, the' if len(dates) > 1 else 'The'} expiry at {days:.0f} "
                f"days prices an extra move of {move:.1%}, as before earnings or in a panic. The "
                "model can follow that only by bending its parameters. Leave out the short "
                "expiries, with min_days (--min-days).",
            )
            return


def _variance_jump(near: Options, vols: Floats) -> tuple[float, float] | None:
    """The life of a short expiry whose forward variance stands out, and the move that it prices."""
    smiles = AtTheMoney.of(near, vols)
    is_known = smiles.count >= _FEWEST_NEAR
    tau, variance = smiles.tau[is_known], smiles.vol[is_known] ** 2
    total = variance * tau
    gaps = np.diff(tau, prepend=0.0)
    forward = (np.diff(total, prepend=0.0) / gaps).tolist()
    found = []
    for at in np.flatnonzero(tau[:-1] <= _SHORT).tolist():
        later = sorted(forward[at + 1 : at + 4])
        usual = later[len(later) // 2]
        if at:
            usual = max(usual, variance[at - 1])
        elif len(tau) < 3 or tau[1] > _SHORT:
            continue
        elif forward[0] - forward[1] < 5 * (forward[1] - forward[2]):
            continue  # A high variance that reverts goes on falling. After an event it is flat.
        extra = (forward[at] - usual) * gaps[at]
        is_large = extra > max(_EVENT_MOVE**2, _EVENT_SHARE * total[at])
        if is_large and forward[at] > _EVENT_RATIO * usual > 0:
            found.append((float(tau[at]), math.sqrt(extra)))
    return max(found, key=lambda each: each[1], default=None)
