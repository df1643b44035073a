"""The jackknife over expiries, with the critical value that its own distribution calls for.

The variance Σ (θ₋g − θ)², where θ₋g leaves out expiry g, assumes nothing of the errors within an
expiry. But it may rest on one or two of them, and then 1.96 is far too small. Under independent
normal errors the ratio of θ's error to its root has a law that depends on the design alone, and
correlation within expiries hardly changes that law. Its own 95% point is used, since Student's with
Satterthwaite's degrees of freedom covers up to 99%.
"""

import numpy as np

from sweepfarm._core import Floats
from sweepfarm.calibration._errors.chain import Chain
from sweepfarm.calibration._errors.linear import LinearFit

FEWEST_EXPIRIES = 3
TAIL = 0.05
_SINGULAR = 1e-8  # of the whole fit's matrix, which is the identity
_EXACTLY = 12  # expiries, those that move an estimate most; the rest are lumped together
_SINES = np.sin((np.arange(8) + 0.5) * np.pi / 16) ** 2
_RATIOS = np.geomspace(2, 2e4, 14)


def jackknife_margins(fit: LinearFit, chain: Chain, loadings: Floats) -> Floats | None:
    """Half the 95% interval of each row of `loadings` times the fit's coordinates.

    None with too few expiries, or if the fit cannot spare one of them.
    """
    if len(chain.counts) < FEWEST_EXPIRIES:
        return None
    matrices = _by_expiry(chain, fit.design, fit.instruments)
    size = len(fit.step)
    inverses = np.linalg.inv(matrices.sum(axis=0) - matrices + 1e-13 * np.eye(size))
    if np.abs(inverses).max() > 1 / _SINGULAR:
        return None
    # With s the expiries' scores, θ = t·Σs and θ₋g = f·(Σs − s_g): [estimate, expiry, direction].
    t = loadings[:, None, :]
    f = (inverses @ loadings.T).transpose(2, 0, 1)
    scores = _by_expiry(chain, fit.residuals[None], fit.instruments)[:, 0]
    shifts = (f * (scores.sum(axis=0) - scores)).sum(axis=2)

    sizes = chain.sizes(fit.residuals)
    noise = matrices
    if fit.instruments is not fit.design or np.ptp(sizes):
        noise = _by_expiry(chain, *[fit.instruments * sizes] * 2)
    margins: Floats = _critical_values(t, f, noise) * np.sqrt((shifts**2).sum(axis=1))
    return margins


def _by_expiry(chain: Chain, left: Floats, right: Floats) -> Floats:
    """Σ left·rightᵀ over each expiry's quotes, as [expiry, row of left, row of right]."""
    if (np.diff(chain.expiry) < 0).any():
        order = np.argsort(chain.expiry, kind="stable")
        left, right = left.take(order, axis=1), right.take(order, axis=1)
    starts = chain.counts.cumsum() - chain.counts
    sums = np.array([np.add.reduceat(row * right, starts, axis=1) for row in left])
    return sums.transpose(2, 0, 1)


def _critical_values(t: Floats, f: Floats, noise: Floats) -> Floats:
    """Of |θ|/√Σ(θ₋g − θ)², where `noise` is the covariance of each expiry's scores."""
    total = noise.sum(axis=0)
    scale = np.sqrt((t @ total * t).sum(axis=2, keepdims=True)) + 1e-150
    t, f = t / scale, f / scale
    moved = f - t
    own = np.einsum("egi,gij->egj", f, noise)
    # The covariance of each shift with Σs, and the variance that its own scores add.
    with_sum, added = moved @ total - own, (own * f).sum(axis=2)
    variances = ((with_sum - own) * moved).sum(axis=2) + added
    order = np.argsort(-variances, axis=1)
    row = np.arange(len(f))[:, None]
    main, rest = (row, order[:, :_EXACTLY]), np.maximum(variances[row, order[:, _EXACTLY:]], 0.0)
    covariance = with_sum[main] @ moved[main].mT - moved[main] @ own[main].mT
    values, vectors = np.linalg.eigh(covariance + added[main][:, None] * np.eye(len(covariance[0])))
    values = np.maximum(values, 1e-10 * values[:, -1:] + 1e-100)
    shares = (vectors.mT @ with_sum[main] @ t.mT)[..., 0] ** 2 / values
    # Satterthwaite's lump: the rest as so many equal terms.
    mass, squares = rest.sum(axis=1) + 1e-100, (rest**2).sum(axis=1) + 1e-200
    return _quantile(values, shares, squares / mass, mass**2 / squares)


def _quantile(values: Floats, shares: Floats, lump: Floats, terms: Floats) -> Floats:
    """For each row, the c at which Z² > c²(Σ λ·χ² + lump·χ²(terms)) has the chance `TAIL`.

    The λ are `values`. Each has one degree of freedom, and explains one of the `shares` a of the
    standard normal Z's variance. The difference of the two sides is a quadratic form with one
    positive eigenvalue μ. In terms of r = c²/μ, that is μ = 1 − Σa + Σ a/(1 + rλ). Craig's form of
    the normal tail then gives the chance as a mean, over angles, of a determinant to the power −½.
    """
    ratios = _RATIOS / (values.sum(axis=1) + lump * terms)[:, None]
    stretched = ratios[..., None] * values[:, None, :]
    parts = shares[:, None, :] / (1 + stretched)
    alone = np.maximum(1 - shares.sum(axis=1), 0.0)[:, None]
    positive = alone + parts.sum(axis=2)
    factors = 1 + stretched[..., None] / _SINES
    dependence = (alone[..., None] + (parts[..., None] / factors).sum(axis=2)) / positive[..., None]
    lumped = terms[:, None, None] * np.log1p((ratios * lump[:, None])[..., None] / _SINES)
    chances = np.exp(-(np.log(factors.prod(axis=2) * dependence) + lumped) / 2).mean(axis=2)
    # On these scales the curve is nearly straight.
    places, logs = np.log(-np.log(chances.clip(1e-300, 0.999))), np.log(ratios * positive) / 2
    wanted = np.log(-np.log(TAIL))
    return np.exp([np.interp(wanted, x, y) for x, y in zip(places, logs, strict=True)])
