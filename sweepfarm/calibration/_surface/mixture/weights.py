"""The weights of all the expiries' atoms, from one convex programme.

Its unknowns are the out-of-the-money prices u of each discrete law, struck at its own atoms and
zero at the outermost two. The weights are then second differences, with mass 1 and mean 1 whatever
u is; a quote depends on a dozen neighbouring u; and convex order compares three. So the normal
matrix is banded, and no expiry is settled before another.
"""

from typing import NamedTuple

import numpy as np
import scipy

from sweepfarm._core import Flags, Floats, Indices
from sweepfarm.calibration._surface.calls import Calls
from sweepfarm.calibration._surface.curve import normal_density
from sweepfarm.calibration._surface.mixture.atoms import BLUR, Atoms
from sweepfarm.calibration._surface.mixture.solver import Losses, minimise
from sweepfarm.models._internal import black_price

# The loss is in units of each quote's half spread or, without one, of this many times the noise.
_NOISES = 5
_OUTSIDE_COST, _INSIDE = 1e3, 0.98  # for each unit beyond this share of the half spread
_LOST_PULL = 0.02  # of a quote that cannot be held, beside that of any other
_LEAST_UNIT = 0.1  # of the median, so that no one quote outweighs many
_LEAST_VEGA = 0.08  # a fifth of that at the money
_LEAST_NOISE, _USUAL_NOISE = 1e-4, 1e-3  # of the volatility
# On a weight's ratio to its guess: its distance from 1, and its first and second differences.
_ROUGHNESS_COSTS = 0.001, 0.03, 1.0
_TAIL_POWER = 0.5  # These costs fall as this power of the guess.
_LEAST_RATIO = 0.01  # so that the density has no hole, where local volatility would be unbounded
_NEAR = np.arange(-7, 8)  # atoms from a strike: beyond these, the blur has died away


class _Aims(NamedTuple):
    """For each live quote, in forward terms. `bid` and `ask` are NaN without a spread."""

    expiry: Indices
    k: Floats
    value: Floats
    bid: Floats
    ask: Floats
    unit: Floats


def fit_weights(calls: Calls, atoms: Atoms) -> tuple[list[Floats], bool]:
    """Each expiry's weights, and whether the search settled.

    The loss is Huber's around each price, a steep hinge beyond each bid and ask, and the roughness
    of the weights' ratio to their guess.
    """
    aims, expiry = _aims(calls, atoms), atoms.expiry
    is_inner = np.ones(len(expiry), dtype=bool)
    is_inner[atoms.starts[:-1]] = is_inner[atoms.starts[1:] - 1] = False
    slopes = _differences(expiry)
    bends = -slopes.T @ _scaled(slopes, 1 / (slopes @ atoms.place))
    at_forward = (atoms.place == 1).astype(float)
    start = np.concatenate(
        list(map(_prices, atoms.by_expiry(atoms.place), atoms.by_expiry(atoms.guess)))
    )

    ratios, unmoved = _scaled(bends.tocsr(), 1 / atoms.guess), at_forward / atoms.guess
    rough, level = _roughness(atoms)
    quoted, blurred = _quote_rows(atoms, aims)
    blocks = [_scaled(quoted, 1 / aims.unit), rough @ ratios, ratios, _order_rows(atoms, start)]
    matrix = scipy.sparse.vstack(blocks, format="csr")[:, np.flatnonzero(is_inner)]
    rows = np.split(np.arange(matrix.shape[0]), np.cumsum([each.shape[0] for each in blocks])[:-1])
    value, bid, ask = (np.array([aims.value, aims.bid, aims.ask]) - blurred) / aims.unit
    margin = (1 - _INSIDE) * (ask - bid) / 2

    def solved(is_lost: Flags) -> tuple[Floats, bool]:
        held, pull = np.isfinite(bid) & ~is_lost, np.where(is_lost, _LOST_PULL, 1.0)
        losses = Losses.of(
            (rows[0], value, -pull, pull, 1.0),
            (rows[0][held], (bid + margin)[held], -_OUTSIDE_COST, 0.0, 0.0),
            (rows[0][held], (ask - margin)[held], 0.0, _OUTSIDE_COST, 0.0),
            (rows[1], level - rough @ unmoved, -np.inf, np.inf, 1.0),
            (rows[2], _LEAST_RATIO - unmoved, -np.inf, 0.0, 0.0),
            (rows[3], 0.0, -np.inf, 0.0, 0.0),
        )
        return minimise(matrix, losses, start[is_inner])

    inner, converged = solved(np.zeros(len(bid), dtype=bool))
    # A quote far out of reach has dragged its neighbours to the edges of their spreads.
    fitted = (matrix @ inner)[rows[0]]
    if (is_lost := np.maximum(bid - fitted, fitted - ask) > 1).any():
        inner, converged = solved(is_lost)
    prices = np.zeros(len(expiry))
    prices[is_inner] = inner
    weights = bends @ prices + at_forward
    if not (weights.min() > 0 and (blocks[3] @ prices > -1e-12).all()):
        weights, converged = bends @ _made_safe(atoms, weights) + at_forward, False
    return atoms.by_expiry(np.maximum(weights, 0.0)), converged


def _made_safe(atoms: Atoms, weights: Floats) -> Floats:
    """Prices that meet the constraints, after a search that ended outside them."""
    weights, safe = np.fmin(np.fmax(weights, _LEAST_RATIO * atoms.guess), 1.0), list[Floats]()
    places = atoms.by_expiry(atoms.place)
    for index, weight in enumerate(atoms.by_expiry(weights)):
        floor = np.interp(places[index], places[index - 1], safe[-1]) if index else 0.0
        safe.append(np.maximum(_prices(places[index], weight / weight.sum()), floor))
    return np.concatenate(safe)


def _aims(calls: Calls, atoms: Atoms) -> _Aims:
    live = calls.node >= 0
    node, width = calls.node[live], np.sqrt(atoms.variance)[calls.expiry]
    value, bid, ask = (calls.in_forward_terms(each)[live] for each in calls.quoted)
    total = calls.targets.vol[calls.row] * np.sqrt(calls.terms.tau[calls.expiry])
    vega = normal_density(total / 2 - np.log(calls.k) / total)
    # How errors vary with the strike: as vega, but never nil, since prices are rounded.
    shape = width * np.hypot(np.nan_to_num(vega), _LEAST_VEGA)
    has_spread = (bid < ask) & (ask > 0)
    bid, ask = np.where(has_spread, [bid, ask], np.nan)
    unit = (ask - bid) / 2 / shape[node]
    if has_spread.any():
        unit = np.maximum(unit, max(_LEAST_UNIT * np.median(unit[has_spread]), _LEAST_NOISE))
    if not has_spread.all():
        noise = _noise(calls.expiry, np.log(calls.k), total, shape / np.maximum(vega, 1e-100))
        unit[~has_spread] = np.median(unit[has_spread]) if has_spread.any() else _NOISES * noise
    value = np.fmin(np.fmax(value, bid), ask)
    return _Aims(calls.expiry[node], calls.k[node], value, bid, ask, unit * shape[node])


def _noise(expiry: Indices, x: Floats, total: Floats, scale: Floats) -> float:
    """The typical error in σ√τ over `scale`: what a cubic leaves of five neighbouring quotes."""
    known = np.flatnonzero(np.isfinite(total))
    fives = known[np.arange(len(known) - 4)[:, None] + np.arange(5)]
    fives = fives[expiry[fives[:, 0]] == expiry[fives[:, -1]]]
    if not len(fives):
        return _USUAL_NOISE
    weight = 1 / (x[fives][:, :, None] - x[fives][:, None] + np.eye(5)).prod(axis=2)
    errors = (weight * total[fives]).sum(axis=1) / np.linalg.norm(weight * scale[fives], axis=1)
    return max(1.48 * float(np.median(np.abs(errors))), _LEAST_NOISE)


def _sparse(columns: Indices, values: Floats, width: int) -> "scipy.sparse.csr_array":
    """From as many entries in each row as in the next."""
    starts = np.arange(len(columns) + 1) * columns.shape[1]
    entries = np.broadcast_to(values, columns.shape).ravel(), columns.ravel(), starts
    return scipy.sparse.csr_array(entries, shape=(len(columns), width))


def _scaled(rows: "scipy.sparse.csr_array", by: Floats) -> "scipy.sparse.csr_array":
    return scipy.sparse.diags_array(by, format="csr") @ rows


def _differences(expiry: Indices) -> "scipy.sparse.csr_array":
    """Between neighbours of one expiry."""
    left = np.flatnonzero(np.diff(expiry) == 0)
    return _sparse(np.column_stack([left, left + 1]), np.array([-1.0, 1.0]), len(expiry))


def _prices(place: Floats, weight: Floats) -> Floats:
    """Out of the money, at the atoms. The dearer side is scaled down to make the mean 1."""
    gaps, centre = np.diff(place), np.searchsorted(place, 1.0)
    puts = np.append(0.0, np.cumsum(np.cumsum(weight[:-1]) * gaps))
    calls = np.append(np.cumsum(np.cumsum(weight[:0:-1]) * gaps[::-1])[::-1], 0.0)
    money = min(puts[centre], calls[centre])
    return np.append(money / puts[centre] * puts[:centre], money / calls[centre] * calls[centre:])


def _roughness(atoms: Atoms) -> tuple["scipy.sparse.csr_array", Floats]:
    """Rows over the ratios, and what they should come to. A thin tail may bend more."""
    expiry, size = atoms.expiry, (atoms.guess * np.maximum(atoms.place, 1) / 0.1) ** _TAIL_POWER
    blocks = [scipy.sparse.eye_array(len(expiry), format="csr")]
    for _ in range(2):
        blocks.append(_differences(expiry) @ blocks[-1])
        expiry = expiry[1:][np.diff(expiry) == 0]
    rough = scipy.sparse.vstack(
        [
            _scaled(each, np.sqrt(cost * (abs(each) @ size) / 2**order))
            for order, (each, cost) in enumerate(zip(blocks, _ROUGHNESS_COSTS, strict=True))
        ],
        format="csr",
    )
    return rough, rough @ np.ones(len(size))


def _quote_rows(atoms: Atoms, aims: _Aims) -> tuple["scipy.sparse.csr_array", Floats]:
    """A quote's value is its row times u, plus the price under the blur alone."""
    nearest = np.empty(len(aims.k), dtype=np.intp)
    for index, place in enumerate(atoms.by_expiry(atoms.place)):
        rows = aims.expiry == index
        nearest[rows] = np.rint(np.interp(aims.k[rows], place, np.arange(len(place))))
    begin, end = atoms.starts[aims.expiry, None], atoms.starts[aims.expiry + 1, None]
    near = np.clip(begin + nearest[:, None] + _NEAR, begin, end - 1)
    k, blur = aims.k[:, None], np.sqrt(BLUR * atoms.variance)[aims.expiry, None]
    place = atoms.place[near]
    gaps = np.diff(place)
    slopes = np.diff(black_price(place, k, blur, k >= 1)) / np.where(gaps > 0, gaps, np.inf)
    rows = _sparse(near[:, 1:-1], np.diff(slopes), len(atoms.place))
    return rows, black_price(1.0, k, blur, k >= 1)[:, 0]


def _order_rows(atoms: Atoms, scale: Floats) -> "scipy.sparse.csr_array":
    """At each atom within the last expiry's, how far its price exceeds that expiry's.

    Between its atoms the later price is linear and the earlier convex, so these points suffice.
    """
    columns, values = [np.empty((0, 3), dtype=np.intp)], [np.empty((0, 3))]
    for begin, middle, end in zip(*(atoms.starts[skip:] for skip in range(3)), strict=False):
        before, own = atoms.place[begin:middle], atoms.place[middle:end]
        within = np.flatnonzero((before[0] < own) & (own < before[-1]))
        right = np.searchsorted(before, own[within])
        share = (before[right] - own[within]) / (before[right] - before[right - 1])
        columns.append(np.array([begin + right - 1, begin + right, middle + within]).T)
        values.append(
            (np.array([-share, share - 1, np.ones(len(share))]) / scale[middle + within]).T
        )
    return _sparse(np.concatenate(columns), np.concatenate(values), len(scale))
