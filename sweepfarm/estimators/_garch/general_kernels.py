"""The likelihood of GJR or NAGARCH with normal or t shocks, with exact scores and Hessian.

`theta` is (μ, ω, α, β, a, ν). With `threshold`, α weighs a rise and a weighs a fall; otherwise a is
NAGARCH's γ. An infinite ν means normal shocks. `first` is as in `kernels`, which has the commonest
case in a form several times faster. The t's loss leaves out its constant, which depends on ν alone:

    loss = ½ Σ (log h + (ν + 1) log(1 + u²/((ν − 2) h)))
"""

import math

import numpy as np

from sweepfarm._core import Floats
from sweepfarm._numerics import inline, kernel

MU, OMEGA, ALPHA, BETA, ASYMMETRY, DEGREES = range(6)
SIZE = 6


@inline
def _first_variance(
    returns: Floats, theta: Floats, threshold: bool, slope: Floats, half: Floats
) -> float:
    """ω + persistence × mean(u²), with its gradient, and its Hessian as `half` + `half`ᵀ."""
    mean = square = 0.0
    for each in returns:
        mean += (each - theta[MU]) / len(returns)
        square += (each - theta[MU]) ** 2 / len(returns)
    alpha, a = theta[ALPHA], theta[ASYMMETRY]
    by_alpha, by_a = (0.5, 0.5) if threshold else (1.0 + a * a, 2.0 * alpha * a)
    persistence = theta[BETA] + (0.5 * (alpha + a) if threshold else alpha * by_alpha)
    slope[MU], slope[OMEGA], half[MU, MU] = -2.0 * mean * persistence, 1.0, persistence
    for i, by in ((ALPHA, by_alpha), (BETA, 1.0), (ASYMMETRY, by_a)):
        slope[i], half[MU, i] = by * square, -2.0 * mean * by
    if not threshold:
        half[ALPHA, ASYMMETRY], half[ASYMMETRY, ASYMMETRY] = 2.0 * a * square, alpha * square
    return float(theta[OMEGA] + persistence * square)


@kernel
def derivatives(
    returns: Floats,
    theta: Floats,
    threshold: bool,
    first: float,
    variance: Floats,
    gradients: Floats,
    hessian: Floats,
) -> float:
    """The loss. Fills `variance` (one more than `returns`), `gradients[t]` and `hessian`.

    The variance's `slope` and second derivatives are carried forward with it. Each symmetric matrix
    is built as a `half` that is then added to its transpose.
    """
    slope, half, total = np.zeros(SIZE), np.zeros((SIZE, SIZE)), np.zeros((SIZE, SIZE))
    mixed, loss = np.zeros(SIZE), 0.0
    nu, gamma = theta[DEGREES], 0.0 if threshold else theta[ASYMMETRY]
    h = first if first > 0.0 else _first_variance(returns, theta, threshold, slope, half)
    for t in range(len(returns)):
        variance[t], u = h, returns[t] - theta[MU]
        if nu == math.inf:
            ratio = u * u / h
            loss += 0.5 * (math.log(h) + ratio)
            by_h, by_hh = 0.5 * (1.0 - ratio) / h, (ratio - 0.5) / h**2
            by_u, by_uu, by_hu = u / h, 1.0 / h, -u / h**2
            by_nu = by_h_nu = 0.0
        else:
            k, up = nu - 2.0, nu + 1.0
            inverse, tail = 1.0 / (k * h + u * u), math.log1p(u * u / (k * h))
            loss += 0.5 * (math.log(h) + up * tail)
            by_h = 0.5 * (up * k * inverse - nu / h)
            by_hh = 0.5 * (nu / h**2 - up * (k * inverse) ** 2)
            by_u, by_hu = up * u * inverse, -up * k * u * inverse**2
            by_uu = up * inverse * (1.0 - 2.0 * u * u * inverse)
            gap = -u * u * inverse / k
            by_nu = 0.5 * (tail + up * gap)
            by_h_nu = 0.5 * u * u * inverse * (up * inverse - 1.0 / h)
            total[DEGREES, DEGREES] += 0.5 * gap * (1.0 - 0.5 * up * (h * inverse + 1.0 / k))
            total[MU, DEGREES] -= u * inverse * (1.0 - up * h * inverse)
        total[MU, MU] += 0.5 * by_uu
        for i in range(DEGREES):
            gradients[t, i] = by_h * slope[i]
            total[MU, i] -= by_hu * slope[i]
            total[DEGREES, i] += by_h_nu * slope[i]
            for j in range(DEGREES):
                total[i, j] += by_h * half[i, j] + 0.5 * by_hh * slope[i] * slope[j]
        gradients[t, MU] -= by_u
        gradients[t, DEGREES] = by_nu

        # h' = ω + weight × news² + β h
        used = ASYMMETRY if threshold and u < 0.0 else ALPHA
        weight, vol = theta[used], math.sqrt(h)
        news = u + gamma * vol
        carry, bend = theta[BETA] + weight * gamma * news / vol, -0.25 * weight * gamma * u / vol**3
        mixed[MU], mixed[ALPHA], mixed[BETA] = -weight * gamma / vol, gamma * news / vol, 1.0
        mixed[ASYMMETRY] = 0.0 if threshold else weight * (news / vol + gamma)
        for i in range(DEGREES):
            for j in range(DEGREES):
                half[i, j] = carry * half[i, j] + (mixed[i] + bend * slope[i]) * slope[j]
        for i in range(DEGREES):
            slope[i] *= carry
        slope[MU] -= 2.0 * weight * news
        slope[OMEGA] += 1.0
        slope[used] += news * news
        slope[BETA] += h
        half[MU, MU] += weight
        half[MU, used] -= 2.0 * news
        if not threshold:
            slope[ASYMMETRY] += 2.0 * weight * news * vol
            half[MU, ASYMMETRY] -= 2.0 * weight * vol
            half[ALPHA, ASYMMETRY] += 2.0 * news * vol
            half[ASYMMETRY, ASYMMETRY] += weight * h
        h = theta[OMEGA] + weight * news * news + theta[BETA] * h
    variance[len(returns)] = h
    for i in range(SIZE):
        for j in range(SIZE):
            hessian[i, j] = total[i, j] + total[j, i]
    return loss if loss < math.inf else math.inf
