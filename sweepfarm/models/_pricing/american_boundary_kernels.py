"""The early-exercise premium of a put with one exercise boundary, by its integral equation.

It is system B of Andersen, Lake and Offengenden (2016), solved by Newton's method. The strike and
the life are 1, so that r, q and s stand for rate × τ, yield × τ and σ√τ. With u left to run,

    B(u) = [e^(−ru) N(d₋(u, B(u))) + r ∫ e^(−rt) N(d₋(t, B(u)/B(u − t))) dt] / [the same in q, d₊],

and the premium at a spot S above B(1) is ∫ r e^(−rt) N(−d₋) − q S e^(−qt) N(−d₊) dt, with d± at
(t, S/B(1 − t)). The unknown is the depth log(B(0)/B(u)), whose square is a polynomial in √u.
"""

import functools
import math

import numpy as np

from sweepfarm._core import Floats
from sweepfarm._numerics import clamp, exp, kernel, polynomial, select
from sweepfarm.models._pricing.black_kernels import _MILLS, _PIVOT, _ROOT_TWO_PI

# The error in the premium, over s, that stopping the iteration may leave.
_TOLERANCE = 3e-7
_MOST_STEPS = 30
# Rows of the work array. The last three are pairs: for the strike's term, then the asset's.
_HEIGHT, _EARLIER, _WEIGHT, _MASS, _DENSITY = 0, 1, 2, 4, 6


@functools.cache
def quadrature(nodes: int, points: int, final_points: int) -> tuple[Floats, Floats]:
    """Tables for the boundary's integrals, and for the premium's.

    A column is a point. Its rows are √t, the weight, and each node's share in the polynomial at
    u − t. In the first table each node has a run of points, then the term outside its integral.
    """
    chebyshev = np.polynomial.chebyshev.chebvander
    knots = -np.cos(np.pi * np.arange(nodes + 1) / nodes)
    to_coefficients = np.linalg.inv(chebyshev(knots, nodes))[:, 1:]

    def integral(root_u: float, count: int) -> Floats:
        # t = u sin²(angle) removes the square roots at both ends.
        abscissas, weights = np.polynomial.legendre.leggauss(count)
        angle = np.pi / 4 * (1 + abscissas)
        weight = np.pi / 4 * weights * np.sin(2 * angle) * root_u**2
        shares = chebyshev(2 * root_u * np.cos(angle) - 1, nodes) @ to_coefficients
        return np.vstack([root_u * np.sin(angle), weight, shares.T])

    columns = []
    for root_u in (1 + knots[1:]) / 2:
        columns += [integral(root_u, points), root_u * np.eye(nodes + 2, 1)]
    return np.hstack(columns).copy(), integral(1.0, final_points).copy()


@kernel
def _weigh(table: Floats, r: float, q: float, work: Floats) -> None:
    """Each point's weight times r e^(−rt), and q e^(−qt); outside an integral, the discount."""
    for side in range(2):
        rate, out = q if side else r, work[_WEIGHT + side]
        for j in range(table.shape[1]):
            weight = select(table[1, j] > 0.0, rate * table[1, j], 1.0)
            out[j] = weight * exp(-rate * table[0, j] * table[0, j])


@kernel
def _integrands(
    table: Floats, depth: Floats, drift: float, s: float, sign: float, work: Floats
) -> None:
    """Given log(spot/B(0)) at each point, fill in the weighted N(sign × d∓) and n(d∓)."""
    size, earlier, height = table.shape[1], work[_EARLIER], work[_HEIGHT]
    for j in range(size):
        earlier[j] = 0.0
    for node in range(depth.size):
        square, share = depth[node] * depth[node], table[2 + node]
        for j in range(size):
            earlier[j] += square * share[j]
    for j in range(size):
        earlier[j] = math.sqrt(select(earlier[j] > 0.0, earlier[j], 0.0))
        height[j] = (height[j] + earlier[j] + drift * table[0, j] * table[0, j]) / (s * table[0, j])
    for side in range(2):
        weight, mass, density = work[_WEIGHT + side], work[_MASS + side], work[_DENSITY + side]
        for j in range(size):
            mass[j] = d = sign * (height[j] + side * s * table[0, j])
            density[j] = weight[j] * (1.0 / _ROOT_TWO_PI) * exp(-0.5 * d * d)
        for j in range(size):
            inverse = 1.0 / (abs(mass[j]) + _PIVOT)
            tail = density[j] * inverse * polynomial(1.0 - 2.0 * _PIVOT * inverse, _MILLS)
            mass[j] = select(mass[j] > 0.0, weight[j] - tail, tail)


@kernel
def _linearise(
    table: Floats, depth: Floats, top: float, s: float, work: Floats, out: Floats
) -> None:
    """Newton's system, transposed: a row for each depth, then the equation's misses."""
    nodes, size = depth.size, table.shape[1]
    run, slope = size // nodes, work[_HEIGHT]
    for node in range(nodes):
        first = np.uint64(node * run)
        above = below = 0.0
        for j in range(first, first + np.uint64(run)):
            above, below = above + work[_MASS, j], below + work[_MASS + 1, j]
        out[nodes, node] = top - math.log(above / below) - depth[node]
        above, below = 1.0 / above, 1.0 / below
        for j in range(first, first + np.uint64(run)):
            slope[j] = work[_DENSITY + 1, j] * below - work[_DENSITY, j] * above
    earlier = work[_EARLIER]
    for j in range(size):
        slope[j] /= s * table[0, j]
        earlier[j] = select(earlier[j] > 0.0, slope[j] / earlier[j], 0.0)
    for node in range(nodes):
        first = np.uint64(node * run)
        for other in range(nodes):
            total = 0.0
            for j in range(first, first + np.uint64(run)):
                total += earlier[j] * table[2 + other, j]
            out[other, node] = -total * depth[other]
        total = 1.0
        for j in range(first, first + np.uint64(run)):
            total += slope[j]
        out[node, node] += total


@kernel
def _eliminate(system: Floats) -> None:
    """Solve a transposed system, which is nearly triangular, into its last row."""
    size = system.shape[1]
    for pivot in range(size):
        scale = 1.0 / system[pivot, pivot]
        for column in range(pivot + 1, size + 1):
            factor = system[column, pivot] * scale
            for row in range(size):
                system[column, row] -= factor * system[pivot, row]
            system[column, pivot] = factor


@kernel
def _first_guess(root_u: float, r: float, q: float, s: float, top: float) -> float:
    """A depth that grows as it does near expiry, and levels off at the perpetual put's."""
    drift = r - q - 0.5 * s * s
    perpetual = top + math.log1p(s * s / (drift + math.sqrt(drift * drift + 2.0 * r * s * s)))
    spread = 0.1 * s / (root_u * (abs(r - q) + r * s * root_u))
    early = s * root_u * (0.64 if q > r else 0.5 + math.sqrt(2.0 * math.log(2.0 + spread)))
    return early * perpetual / math.sqrt(early * early + perpetual * perpetual)


@kernel
def boundary_premiums(terms: Floats, table: Floats, final: Floats, depths: Floats) -> Floats:
    """The premium, as a share of the strike, for each row (S, r, q, s) of `terms`, with r > 0.

    It is −∞ where the put is exercised at once, and NaN where the iteration fails. A row of
    `depths` holds depth/s at the nodes: a start, or zeros for none, and then the answer.
    """
    nodes = depths.shape[1]
    run = table.shape[1] // nodes
    out, depth, system = np.empty(len(terms)), np.empty(nodes), np.empty((nodes + 1, nodes))
    work = np.empty((8, max(table.shape[1], final.shape[1])))
    for i in range(len(terms)):
        spot, r, q, s = terms[i, 0], terms[i, 1], terms[i, 2], terms[i, 3]
        top, drift = math.log(r / q) if q > r else 0.0, r - q - 0.5 * s * s
        for node in range(nodes):
            depth[node] = s * depths[i, node]
            if not depth[node] > 0.0:
                depth[node] = _first_guess(table[0, (node + 1) * run - 1], r, q, s, top)
        _weigh(table, r, q, work)
        # The boundary matters less where the spot is much further from it than from the strike.
        height = math.log(spot) - top
        far, near = max(height - abs(drift), 0.0) / s, (abs(height + top) + abs(drift)) / s
        reach = math.exp(0.5 * min(near * near - far * far, 0.0))
        sensitivity, change = reach * (r - min(q, 0.0)) / (nodes * s * s), math.inf
        for _ in range(_MOST_STEPS):
            for node in range(nodes):
                for j in range(run):
                    work[_HEIGHT, node * run + j] = (top if j == run - 1 else 0.0) - depth[node]
            _integrands(table, depth, drift, s, 1.0, work)
            _linearise(table, depth, top, s, work, system)
            _eliminate(system)
            change = largest = 0.0
            for node in range(nodes):
                step = clamp(system[nodes, node], -0.3 * depth[node], 0.5 * depth[node])
                largest = max(largest, abs(system[nodes, node]) / depth[node])
                change += sensitivity * abs(system[nodes, node])
                depth[node] += step
            # What a Newton step leaves is of the second order.
            change *= min(1.0, 3.0 * largest)
            if not change > _TOLERANCE:
                break
        for node in range(nodes):
            depths[i, node] = depth[node] / s
        if not change <= _TOLERANCE:
            out[i] = math.nan
        elif height <= -depth[nodes - 1]:
            out[i] = -math.inf
        else:
            for j in range(final.shape[1]):
                work[_HEIGHT, j] = height
            _weigh(final, r, q, work)
            _integrands(final, depth, drift, s, -1.0, work)
            total = 0.0
            for j in range(final.shape[1]):
                total += work[_MASS, j] - spot * work[_MASS + 1, j]
            out[i] = max(total, 0.0)
    return out
