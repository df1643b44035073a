"""Kahalé's convex curve through one expiry's calls (Gómez 2010, algorithm A).

Each piece is c(k) = f N(d₁) − k N(d₂) + a·k + b. Dense strikes drive f and a beyond floating
point, so a piece is held as Σ and the d₂ at its ends, and the tails are computed in logarithms.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from sweepfarm._core import Floats
from sweepfarm.models._internal import normalised_vol

_LOG_ROOT_2PI = math.log(2 * math.pi) / 2
_UNDERFLOW = -600.0
_TAIL_STEPS = np.geomspace(1e-4, 10, 100)


class Local(NamedTuple):
    """The out-of-the-money price v at a strike: log v, v′/v and v″/v. At k = 1 it is the call."""

    log_value: Floats
    slope: Floats
    curvature: Floats


def normal_density(z: Floats) -> Floats:
    return np.exp(-z * z / 2 - _LOG_ROOT_2PI)


def mills(z: Floats) -> Floats:
    """N(−z)/n(z)."""
    ratio: Floats = math.sqrt(math.pi / 2) * scipy.special.erfcx(z / math.sqrt(2))
    return ratio


def mills_gap(z: Floats, width: Floats) -> Floats:
    """mills(z) − mills(z + width): an out-of-the-money Black price over k·n(d₂)."""
    far = np.maximum(z, 1e3)
    return np.where(z < 1e3, mills(z) - mills(z + width), width / (far * (far + width)))


def total_vol(x: Floats, log_value: Floats) -> Floats:
    """Black's σ√τ at x = log k, even where the price itself underflows."""
    log_price, s = log_value - x / 2, np.empty(len(x))
    capped = np.minimum(log_price, -np.abs(x) / 2 - 1e-15)
    normalised_vol(np.ascontiguousarray(x), np.exp(np.maximum(capped, _UNDERFLOW)), s)
    if (far := log_price < _UNDERFLOW).any():
        distance, guess = np.abs(x[far]), s[far]
        for _ in range(8):
            gap = mills_gap(distance / guess - guess / 2, guess)
            exponent = np.log(gap) - _LOG_ROOT_2PI - guess**2 / 8 - log_price[far]
            guess = distance / np.sqrt(2 * exponent)
        s[far] = guess
    return s


def _smile_slopes(k: Floats, call: Floats, chords: Floats) -> Floats:
    """From a parabola through each three implied volatilities, kept between the chords beside."""
    x = np.log(k)
    s = total_vol(x, np.log(call - np.maximum(1 - k, 0)))
    d2 = -x / s - s / 2
    slopes: Floats = normal_density(d2) * np.gradient(s, x, edge_order=2) - scipy.special.ndtr(d2)
    room = 0.01 * np.diff(chords)
    return np.asarray(np.clip(slopes, chords[:-1] + room, chords[1:] - room))


def _root(rising: Callable[[Floats], Floats], target: Floats) -> Floats:
    """Where in (−32, 32) each function meets its target, to the last bit.

    For a few functions numpy's overhead dominates, so each step then cuts the range in sixteen.
    """
    bits = 4 if len(target) < 16 else 1
    cuts = np.arange(1, 2**bits)[:, None]
    low, width = np.full(len(target), -32.0), 64.0
    for _ in range(56 // bits):
        width /= 2**bits
        low += width * (rising(low + width * cuts) < target).sum(axis=0)
    return low


def _shape(pieces: Floats) -> Floats:
    """Each piece's first d₂ and its Σ, from its strikes, its gain in slope and its rise."""
    start, end, mass, wanted = pieces
    log_rest, width = np.log1p(-mass), np.log(end / start)

    def ends(tilt: Floats) -> tuple[Floats, Floats, Floats]:
        """The piece holds `mass` of its lognormal law; `tilt` splits the rest between the sides."""
        odds = np.sinh(tilt)
        first = -scipy.special.ndtri_exp(log_rest + scipy.special.log_expit(odds))
        last = scipy.special.ndtri_exp(log_rest + scipy.special.log_expit(-odds))
        return first, last, width / np.maximum(first - last, 1e-100)

    def rise(tilt: Floats) -> Floats:
        first, last, sigma = ends(tilt)
        return _above_tangent(start, first, end, last, sigma)

    return np.array(ends(_root(rise, wanted))[::2])


def _put(d2: Floats, sigma: Floats) -> Floats:
    """Black's put over its strike."""
    d1 = d2 + sigma
    share = np.where(
        d1 > 0,
        normal_density(d2) * mills(np.maximum(d1, 0)),
        np.exp(np.minimum(sigma * (d2 + sigma / 2), 0)) * scipy.special.ndtr(-d1),
    )
    put: Floats = scipy.special.ndtr(-d2) - share
    return put


def _above_tangent(k0: Floats, d0: Floats, k: Floats, d2: Floats, sigma: Floats) -> Floats:
    """How far a piece has risen at k above its tangent at k0."""
    rise: Floats = k * _put(d2, sigma) - k0 * _put(d0, sigma) - scipy.special.ndtr(-d0) * (k - k0)
    return rise


class _Tail:
    """A Black put below the first strike (side −1), or a Black call above the last (side 1)."""

    def __init__(self, side: int, k: float, value: float, chance: float) -> None:
        self.side, self._k, self._z = side, k, -scipy.special.ndtri(np.array([chance]))
        gap = value / (k * normal_density(self._z))
        self._sigma = np.exp(_root(lambda log: self._gap(self._z, np.exp(log)), gap))

    def _gap(self, z: Floats, sigma: Floats) -> Floats:
        return mills_gap(z - sigma if self.side > 0 else z, sigma)

    def at(self, k: Floats) -> Floats:
        z = self._z + np.abs(np.log(k / self._k)) / self._sigma
        scale = k * self._gap(z, self._sigma)
        log_value = np.log(scale) - z * z / 2 - _LOG_ROOT_2PI
        local = np.array([log_value, -self.side * mills(z), 1 / (k * self._sigma)])
        local[1:] /= scale
        if (inside := (k >= 1) != (self.side > 0)).any():  # Every strike is on one side.
            value = np.exp(log_value[inside])
            slope, density = local[1:, inside] * value
            local[:, inside] = _local(value - np.abs(k[inside] - 1), slope + self.side, density)
        return local


def _local(value: Floats, slope: Floats, density: Floats) -> Floats:
    value = np.maximum(value, 1e-16)  # the rounding error of a call
    return np.array([np.log(value), slope / value, density / value])


class Curve:
    """Through strictly convex calls; its slope at a strike is the mean of the chords beside it."""

    def __init__(
        self, k: Floats, call: Floats, smooth: bool, like: "Curve | Floats | None" = None
    ) -> None:
        """`smooth` takes the smile's slopes instead.

        Pieces shared with `like` are reused. It may also be the shapes of all the pieces.
        """
        self.k, self.call, self.smooth = k, call, smooth
        self.chords = np.append(np.diff(call, prepend=1.0) / np.diff(k, prepend=0.0), 0.0)
        self.slopes = (self.chords[:-1] + self.chords[1:]) / 2
        if smooth and len(k) > 2:
            self.slopes = _smile_slopes(k, call, self.chords)
        self._tails = (
            _Tail(-1, k[0], call[0] - (1 - k[0]), 1 + self.slopes[0]),
            _Tail(1, k[-1], call[-1], -self.slopes[-1]),
        )
        rise = (self.chords[1:-1] - self.slopes[:-1]) * np.diff(k)
        self._pieces: Floats = np.array([k[:-1], k[1:], np.diff(self.slopes), rise])
        self._shapes: Floats = np.empty((2, len(rise)))
        if isinstance(like, np.ndarray):
            self._shapes = like
            return
        new = np.ones(len(rise), dtype=bool)
        if like is not None and len(like.k) > 1:
            match = np.minimum(np.searchsorted(like.k, k[:-1]), len(like.k) - 2)
            new = (like._pieces[:, match] != self._pieces).any(axis=0)
            self._shapes = like._shapes[:, match]
        self._shapes[:, new] = _shape(self._pieces[:, new])

    @property
    def coefficients(self) -> Floats:
        return np.concatenate([[self.smooth], self.k, self.call, *self._shapes])

    @classmethod
    def of(cls, coefficients: Floats) -> "Curve":
        knots = (len(coefficients) + 1) // 4
        k, call, shapes = np.split(coefficients[1:], [knots, 2 * knots])
        return cls(k, call, bool(coefficients[0]), shapes.reshape(2, -1))

    def at(self, k: Floats) -> Local:
        local = np.empty((3, len(k)))
        piece = np.searchsorted(self.k, k, side="right") - 1
        below, above = piece < 0, piece == len(self.k) - 1
        for tail, rows in zip(self._tails, (below, above), strict=True):
            if rows.any():
                local[:, rows] = tail.at(k[rows])
        rows = ~(below | above)
        k, piece = k[rows], piece[rows]
        k0, (d0, sigma) = self.k[piece], self._shapes[:, piece]
        d2 = d0 - np.log(k / k0) / sigma
        tangent = self.call[piece] + self.slopes[piece] * (k - k0)
        local[:, rows] = _local(
            tangent - np.maximum(1 - k, 0) + _above_tangent(k0, d0, k, d2, sigma),
            self.slopes[piece] + (k < 1) + scipy.special.ndtr(d0) - scipy.special.ndtr(d2),
            normal_density(d2) / (k * sigma),
        )
        return Local(*local)

    def calls(self, k: Floats) -> Floats:
        return np.exp(self.at(k).log_value) + np.maximum(1 - k, 0)

    def samples(self) -> Floats:
        """Strikes that show every piece, with both its ends, and both tails."""
        shares = np.linspace(0, 1 - 1e-6, 9)
        inner = self.k[:-1, None] + np.diff(self.k)[:, None] * shares
        tails = self.k[0] / np.exp(_TAIL_STEPS), self.k[-1] * np.exp(_TAIL_STEPS)
        return np.concatenate([inner.ravel(), self.k[-1:], *tails])
