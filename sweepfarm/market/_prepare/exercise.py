"""Whether a day's options are American, by their labels and by the shape of put-call parity.

European calls less puts lie on a straight line in the strike, whatever the rate and the forward.
Early exercise bends it: down where puts are in the money, and up where calls are.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from sweepfarm._core import Flags, Floats
from sweepfarm.market._checks import SIMULATED, STYLE_FROM
from sweepfarm.market._prepare.early_exercise import Unwound, off_parity
from sweepfarm.market._prepare.forwards import Terms
from sweepfarm.market._prepare.parity import Pairs, median, medians

Style = Literal["european", "american"]

# By the calendar that a layout gives. India's options on shares were American until 2011.
_EUROPEAN_MARKETS = {
    "24/7": ("crypto exchanges", "2009-01-01"),
    "XBOM": ("India's exchanges", "2011-02-01"),
}
# Early exercise that would move no volatility by this much is not worth a doubt.
MATERIAL_VOL = 0.005
# In widths from the money, and in standard errors.
_NEAR, _SUGGESTIVE, _SIGNIFICANT = 2.0, 2.0, 3.0
# How many pairs are needed, beyond the two of each expiry that fix its line.
_FREEDOM_TO_LOOK, _FREEDOM_TO_TELL = 3, 5
# As rates a year: a bend that is only rounding, and the least share of the carry that would show.
_LEAST_BEND, _SHOWN = 2e-4, 0.25
# A rate and a yield that offset each other gain this share of what either would alone.
_BOTH = 0.3


@dataclass(frozen=True)
class Decision:
    """`style` is None if nothing tells, and the options are then taken as European."""

    style: Style | None
    reason: str
    basis: Literal["option", "label", "name", "quotes"]
    """A name, such as a root, only suggests the style."""
    contradicted: bool = False
    on_futures: bool = False
    misfit: float = 0.0
    """If nothing tells: how far the pairs are from European parity, as a volatility."""

    def __str__(self) -> str:
        return f"{self.style.title() if self.style else 'taken as European'}, since {self.reason}"


def by_labels(
    option: str, labels: Mapping[str, Sequence[str]], date: np.datetime64, removed: bool
) -> Decision | None:
    """`labels` has the values of the day's columns. None if they leave it to the quotes."""
    if removed:
        return Decision("european", "the premiums have been removed already", "label")
    if option != "auto":
        return Decision("american" if option == "american" else "european", "you say so", "option")
    if labels["style"]:
        style: Style = "american" if "american" in labels["style"] else "european"
        if not labels[STYLE_FROM]:
            some = " of some, and the rest are European" * (len(labels["style"]) > 1)
            return Decision(style, f"the column of styles says so{some}", "label")
        what = "a US share or fund" if style == "american" else "a US index or currency"
        return Decision(style, f"the {labels[STYLE_FROM][0]} is that of {what}", "name")
    if labels["settlement"]:
        return Decision("european", "the root or settlement is that of an index", "label")
    for calendar, (market, since) in _EUROPEAN_MARKETS.items():
        if calendar in labels["calendar"] and date >= np.datetime64(since):
            return Decision("european", f"{market} list no other kind", "name")
    if SIMULATED in labels["underlying"]:
        return Decision("european", "they are simulated as such", "name")
    if labels["forward_source"]:  # The pairs that showed it are gone, and any doubt stands.
        return Decision("european", "they were prepared as such before", "name")
    return None


def vol_at_stake(terms: Terms, kept: Flags, is_call: Flags, on_futures: bool) -> float:
    """About how far early exercise would raise the longest life's volatility at the money."""
    last = np.flatnonzero(kept)[-1]
    rate, paid = max(terms.rate[last], 0.0), max(terms.dividend[last], 0.0)
    paid, has_calls, has_puts = rate if on_futures else paid, is_call.any(), not is_call.all()
    gain = max((rate - paid) * has_puts, (paid - rate) * has_calls, 0.0) + _BOTH * min(rate, paid)
    return float(0.25 * gain * np.sqrt(terms.tau[last]))


def shape_of_parity(pairs: Pairs, terms: Terms) -> Literal["straight", "bent"] | None:
    """A quick look, which prices nothing. None if the pairs show no bend, but could hide one.

    The gaps are regressed on rough shapes of the puts' premium, the calls', and both, as they
    would be at a rate or yield of 1.
    """
    distance = pairs.distances(terms.forward)
    near = np.abs(distance) < _NEAR
    near &= np.bincount(pairs.term[near], minlength=len(terms.tau))[pairs.term] > 2
    pairs, distance = pairs.take(np.flatnonzero(near)), distance[near]
    if _freedom(pairs) < _FREEDOM_TO_LOOK:
        return None
    bent: Literal["bent"] | None = "bent" if _freedom(pairs) >= _FREEDOM_TO_TELL else None
    size = (terms.tau * terms.forward)[pairs.term]
    shapes = [-size * np.logaddexp(0, 3 * distance - 1), size * np.logaddexp(0, -3 * distance - 1)]
    noise = _noise(pairs)
    gap = _off_line(pairs, pairs.gap, noise)
    is_straight = may_bend = False
    rate, paid = terms.rate[pairs.term[-1]], terms.dividend[pairs.term[-1]]
    gains = rate - paid, paid - rate, _BOTH * min(rate, paid)
    for shape, gain in zip([*shapes, shapes[0] + shapes[1]], gains, strict=True):
        shape = _off_line(pairs, shape / 4, noise)
        if not (mass := shape @ shape) > 0:
            continue
        bend = shape @ gap / mass
        error = np.sqrt(np.sum((gap - bend * shape) ** 2) / (_freedom(pairs) - 1) / mass)
        if bend > _SIGNIFICANT * error + _LEAST_BEND:
            return bent
        is_straight |= bool(max(bend, 0) + 2 * error < _SHOWN * gain)
        may_bend |= bool(abs(bend) > _SUGGESTIVE * error)  # Either way, since shapes are rough.
    return "straight" if is_straight else bent if may_bend else None


def straighter_as(unwound: Unwound) -> Style | None:
    """The style under which parity's line is clearly the straighter."""
    if _freedom(unwound.quoted) < _FREEDOM_TO_TELL:
        return None
    noise = usual = _noise(unwound.quoted)
    for _ in range(4):  # A stale pair is off both lines, and gets less and less say.
        both = (unwound.quoted, unwound.european)
        misses = np.abs([_off_line(each, each.gap, noise) for each in both])
        least = misses.min(axis=0) * noise / usual
        noise = usual * np.hypot(1, least / (3 * median(misses.max(axis=0)) + 1e-9))
    as_quoted, as_american = misses.sum(axis=1) + 1e-9
    clearly = min(np.exp(-_SIGNIFICANT / np.sqrt(_freedom(unwound.quoted))), 0.75)
    if as_american < clearly * as_quoted:
        return "american"
    # The model's own error may overdo a small premium, so this asks for more.
    return "european" if as_quoted < 0.5 * clearly * as_american else None


def parity_misfit(pairs: Pairs, terms: Terms) -> Floats:
    """For each expiry, how far most pairs miss parity by more than their noise, as a volatility."""
    term, discount = pairs.term, np.exp(-terms.rate * terms.tau)
    miss = off_parity(pairs, pairs.gap, terms)
    # Stale prices scatter from strike to strike, where a wrong model's misses are smooth.
    rough = np.full(len(term), np.nan)
    rough[1:-1] = np.where(term[2:] == term[:-2], np.abs(np.diff(miss, 2)), np.nan)
    rough = medians(rough, pairs.edges)[term]
    noise = np.where(pairs.slack > 0, np.fmax(pairs.slack, rough / 2), 2 * rough)
    vega = 0.4 * discount * terms.forward * np.sqrt(terms.tau)
    misfit = medians(np.abs(miss) - noise, pairs.edges) / vega
    return np.where(np.diff(pairs.edges) >= _FREEDOM_TO_TELL, np.fmax(misfit, 0.0), 0.0)


def under_exercise_value(strike: Floats, is_call: Flags, ask: Floats, terms: Terms) -> bool:
    """Whether options are on offer for less than exercise would pay, as no American one is."""
    first = int(np.argmax(np.isfinite(terms.forward)))
    # Whichever of the two spots is the less favourable, since the file's may be mistimed.
    spots = terms.spot[first], terms.forward[first] * np.exp(-terms.rate * terms.tau)[first]
    value = np.where(is_call, np.min(spots) - strike, strike - np.max(spots))
    short = (value - ask)[(value > 0) & (ask > 0)]
    count = np.count_nonzero(short > 0.005 * spots[0])
    return bool(count >= max(3, 0.05 * len(short)))


def _noise(pairs: Pairs) -> Floats:
    """Without spreads, errors are taken to grow with the prices."""
    return pairs.noise if median(pairs.slack) > 0 else pairs.straddle


def _freedom(pairs: Pairs) -> int:
    return int(np.maximum(np.diff(pairs.edges) - 2, 0).sum())


def _off_line(pairs: Pairs, values: Floats, noise: Floats) -> Floats:
    """What each expiry's best line in the strike leaves of `values`, over the noise."""
    term, weight = pairs.term, noise**-2.0

    def mean(of: Floats) -> Floats:
        return np.asarray(np.bincount(term, weight * of)[term] / np.bincount(term, weight)[term])

    strike, values = pairs.strike - mean(pairs.strike), values - mean(values)
    slope = mean(strike * values) / np.maximum(mean(strike**2), 1e-300)
    return (values - slope * strike) / noise
