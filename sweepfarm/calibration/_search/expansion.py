"""The residuals near a fit as cubics in its coordinates, which foretell a resample's optimum.

The residuals are then C·m(x), with m the monomials, and a resample's loss is mᵀ(CᵀWC)m. Searching
that takes no prices. It only supplies a start: the search on the true residuals has the last word.
"""

import contextlib
from itertools import combinations_with_replacement

import numpy as np

from sweepfarm._core import Floats, Indices
from sweepfarm._numerics import Region, gram_of
from sweepfarm.calibration._search.problem import Problem
from sweepfarm.models import FourierModel

# A cubic in five coordinates has 56 terms, and takes the prices at 20 points.
_PRIMES = (2, 3, 5, 7, 11)
_SPREAD = 0.5  # On SPX, resamples of G expiries move the fit by about this/√G of its errors.
_MOST_STEPS, _LEAST_GAIN = 20, 1e-8

# A worker gets one fit's resamples in many blocks, and each would otherwise expand it again.
_latest: dict[tuple[object, ...], "Expansion | None"] = {}


def expansion_about(
    problem: Problem, point: Floats, rows: Floats, expiry: Indices
) -> "Expansion | None":
    """For one day's least squares, with few parameters and cheap prices; otherwise None.

    None too if resamples would reach a bound, or move a coordinate by 1. `rows` are the problem's
    at its optimum `point`, and `expiry` numbers each quote's.
    """
    model = problem.models(point)[-1]
    is_cheap = isinstance(model, FourierModel) and not model._finer()
    is_plain = len(problem.days) == 1 and problem.outlier_scale is None
    if not (is_cheap and is_plain and len(point) <= len(_PRIMES)):
        return None
    arrays = point, rows, expiry, problem.region.normals, problem.region.limits
    key = (type(model), problem.loss, *(each.tobytes() for each in arrays))
    try:
        return _latest[key]
    except KeyError:
        _latest.clear()
        found = _latest[key] = _expand(problem, point, rows, expiry)
        return found


def _expand(problem: Problem, point: Floats, rows: Floats, expiry: Indices) -> "Expansion | None":
    gram, size = gram_of(rows), len(point)
    if not (np.isfinite(gram).all() and gram[0, 0] > 1e6 * problem.negligible):
        return None
    curvatures, directions = np.linalg.eigh(gram[1:, 1:])
    reach = _SPREAD**2 * gram[0, 0] / (expiry.max() + 1)
    if not curvatures[0] > reach:
        return None
    axes = directions * np.sqrt(reach / curvatures)
    half = 1.5 * np.sin(np.outer(np.arange(1, 2 * size + 1) ** 2, np.sqrt(_PRIMES[:size])))
    places = np.vstack([np.zeros(size), half, -half])
    points = point + places[1:] @ axes.T
    if not all(problem.region.slack(each).all() for each in points):
        return None
    samples = np.array([rows, *map(problem.linearise, points)])
    if not np.isfinite(samples).all():
        return None
    return Expansion(problem.region, point, axes, places, samples, expiry)


class Expansion:
    """Its own coordinates z run along `axes`, from `centre`."""

    def __init__(
        self,
        region: Region,
        centre: Floats,
        axes: Floats,
        places: Floats,
        samples: Floats,
        expiry: Indices,
    ) -> None:
        """Fitted to `samples`, the problem's rows at these values of z."""
        self._region, self._centre, self._axes, size = region, centre, axes, len(axes)
        # A monomial is a product of three of 1, z₁, z₂…, so those of degree 0 and 1 come first.
        self._factors = np.array([*combinations_with_replacement(range(1 + size), 3)]).T
        self._slopes = np.eye(1 + size)[:, self._factors]
        self._slopes[0] = [[1.0], [0.0], [0.0]]

        design = np.vstack([self._monomials(each) for each in places])
        weights = np.einsum("ts,ks->tk", np.linalg.inv(gram_of(design.T)), design)
        weights = weights.reshape(len(weights), len(places), -1)
        weights[..., 1:] = np.einsum("tkz,xz->tkx", weights[..., 1:], axes)
        self._terms = np.einsum("tki,kin->tn", weights, samples)
        groups = [np.flatnonzero(expiry == each) for each in range(expiry.max() + 1)]
        self._firsts = np.array([each[0] for each in groups])
        self._grams = np.array([gram_of(self._terms.take(each, axis=1)) for each in groups])
        self._gram = self._grams.sum(axis=0)

    def optimum(
        self, counts: Floats | None, shift: Floats, by_quote: bool
    ) -> tuple[Floats, float] | None:
        """The point and loss, with each quote counted anew and `shift` taken from its residual.

        None if plain Gauss-Newton steps do not settle, or end out of bounds.
        """
        products, place = self._resampled(counts, shift, by_quote), np.zeros(len(self._axes))
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            for _ in range(_MOST_STEPS):
                rows = self._monomials(place)
                gram = rows @ products @ rows.T
                step = np.linalg.solve(gram[1:, 1:], gram[0, 1:])
                place -= step
                if step @ gram[0, 1:] <= _LEAST_GAIN * gram[0, 0]:
                    point = self._centre + self._axes @ place
                    return (point, gram[0, 0]) if (self._region.slack(point) > 0).all() else None
        return None

    def _resampled(self, counts: Floats | None, shift: Floats, by_quote: bool) -> Floats:
        """The products of the terms with each other, over a resample."""
        gram: Floats = self._gram.copy()
        if counts is not None and not by_quote:
            gram = np.einsum("g,gij->ij", counts[self._firsts], self._grams)
        elif counts is not None:
            # Quotes drawn one by one hardly change the products of two small terms.
            low = 1 + len(self._centre)
            gram[:low] = np.einsum("in,jn->ij", self._terms[:low] * counts, self._terms)
            gram[:, :low] = gram[:low].T
        if shift.any():
            counted = shift if counts is None else counts * shift
            products = np.einsum("in,n->i", self._terms, counted)
            gram[0] -= products
            gram[:, 0] -= products
            gram[0, 0] += np.einsum("n,n", counted, shift)
        return gram

    def _monomials(self, place: Floats) -> Floats:
        """Their values, then their derivatives by each z."""
        a, b, c = np.concatenate([[1.0], place])[self._factors]
        rows: Floats = np.einsum("ift,ft->it", self._slopes, [b * c, a * c, a * b])
        rows[0] *= a
        return rows
