"""The likelihood of GARCH, GJR or NAGARCH with normal or t shocks, with exact scores and Hessian.

A point is (μ, ω, α, β), then any asymmetry a, then 1/ν for `student` shocks. With `threshold`, α
weighs a rise and a weighs a fall; otherwise a is NAGARCH's γ. `first` and the method are as in
`kernels`, which has the Gaussian cases without a threshold. With t shocks,

    loss = ½ Σ (log h + (ν + 1) log(1 + u²/((ν − 2) h))) + count × student_constant(ν)
"""

import math

from sweepfarm._core import Floats
from sweepfarm._numerics import kernel, log_positive, select, summing_kernel

MU, OMEGA, ALPHA, BETA, ASYMMETRY = range(5)
# Rows of the work: h, √h (only under a shift) and ∂h'/∂h; the derivatives of each return's loss;
# that of all later losses by h'; a scratch row; and dh/dθ for each of five parameters.
VARIANCE, VOL, CARRY, BY_H, BY_HH, BY_HU, BY_U, BY_NU, BY_H_NU, LATER, MIXED, SLOPE = range(12)
WORK_ROWS = SLOPE + 5


@kernel
def student_constant(nu: float) -> tuple[float, float, float]:
    """log Γ(ν/2) − log Γ((ν + 1)/2) + ½ log(ν/2 − 1), and its first two derivatives."""
    x = nu / 2
    ratio, slope, bend = 1.0, 0.5 / (x - 1), -0.5 / (x - 1) ** 2
    while x < 30.0:  # Up to where the asymptotic series is good to 1e-13.
        ratio *= (x + 0.5) / x
        slope += 1 / (x + 0.5) - 1 / x
        bend += 1 / x**2 - 1 / (x + 0.5) ** 2
        x += 1.0
    y = 1 / x
    value = math.log(ratio * math.sqrt((nu / 2 - 1) * y)) + y / 8 - y**3 / 192 + y**5 / 640
    slope += -y / 2 - y**2 / 8 + y**4 / 64 - y**6 / 128
    bend += y**2 / 2 + y**3 / 4 - y**5 / 16 + 3 * y**7 / 64
    return value, slope / 2, bend / 4


@summing_kernel
def _losses(
    returns: Floats, mu: float, nu: float, work: Floats
) -> tuple[float, float, float, float, float, float]:
    """Fill the BY rows. Returns the loss, and its derivatives at fixed h by μ, μμ, ν, μν and νν."""
    variance, by_h, by_hh, by_hu = work[VARIANCE], work[BY_H], work[BY_HH], work[BY_HU]
    by_u, by_nu, by_h_nu = work[BY_U], work[BY_NU], work[BY_H_NU]
    count, loss, pull, precision = len(returns), 0.0, 0.0, 0.0
    # Short loops, as the compiler vectorises none with many arrays that might overlap.
    if nu == math.inf:
        for t in range(count):
            u, inverse = returns[t] - mu, 1.0 / variance[t]
            by_u[t], by_hu[t] = u * inverse, -u * inverse**2
            loss += log_positive(variance[t]) + u * u * inverse
            pull += u * inverse
            precision += inverse
        for t in range(count):
            inverse = 1.0 / variance[t]
            by_h[t] = 0.5 * (inverse - by_u[t] ** 2)
            by_hh[t] = (by_u[t] ** 2 - 0.5 * inverse) * inverse
        return 0.5 * loss, -pull, precision, 0.0, 0.0, 0.0
    k, up, per_k, inverses, wides = nu - 2.0, nu + 1.0, 1.0 / (nu - 2.0), work[LATER], work[MIXED]
    for t in range(count):
        inverses[t], wides[t] = 1.0 / variance[t], 1.0 / (k * variance[t] + (returns[t] - mu) ** 2)
    slope = twist = bend = 0.0
    for t in range(count):
        u, h, wide = returns[t] - mu, variance[t], wides[t]
        tail, gap = log_positive(1.0 + u * u * inverses[t] * per_k), -u * u * wide * per_k
        by_nu[t] = 0.5 * (tail + up * gap)
        loss += log_positive(h) + up * tail
        slope += 0.5 * (tail + up * gap)
        twist -= u * wide * (1.0 - up * h * wide)
        bend += gap * (1.0 - 0.5 * up * (h * wide + per_k))
    for t in range(count):
        u, wide = returns[t] - mu, wides[t]
        by_u[t], by_hu[t] = up * u * wide, -up * k * u * wide**2
        pull += up * u * wide
        precision += up * wide * (1.0 - 2.0 * u * u * wide)
    for t in range(count):
        inverse, wide = inverses[t], wides[t]
        by_h[t] = 0.5 * (up * k * wide - nu * inverse)
        by_hh[t] = 0.5 * (nu * inverse**2 - up * (k * wide) ** 2)
    for t in range(count):
        by_h_nu[t] = 0.5 * (returns[t] - mu) ** 2 * wides[t] * (up * wides[t] - inverses[t])
    return 0.5 * loss, -pull, precision, slope, twist, bend


@summing_kernel
def _dot(left: Floats, right: Floats, count: int) -> float:
    total = 0.0
    for t in range(count):
        total += left[t] * right[t]
    return total


@summing_kernel
def derivatives(
    returns: Floats,
    point: Floats,
    threshold: bool,
    student: bool,
    first: float,
    work: Floats,
    gradient: Floats,
    hessian: Floats,
) -> float:
    """The loss, with its gradient and Hessian. `work` is [WORK_ROWS, len(returns) + 1]."""
    count, size, nu = len(returns), len(point) - student, 1 / point[-1] if student else math.inf
    mu, omega, alpha, beta = point[MU], point[OMEGA], point[ALPHA], point[BETA]
    a, shift = point[ASYMMETRY] if size > ASYMMETRY else 0.0, size > ASYMMETRY and not threshold
    variance, vol, carry = work[VARIANCE], work[VOL], work[CARRY]
    mean = square = 0.0
    for t in range(0 if first > 0.0 else count):
        mean += returns[t] - mu
        square += (returns[t] - mu) ** 2
    mean, square, presample = mean / count, square / count, 0.0 if first > 0.0 else 1.0
    per_alpha, per_a = (0.5, 0.5) if threshold else (1.0 + a * a, 2.0 * alpha * a)
    persistence = beta + alpha * per_alpha + (0.5 * a if threshold else 0.0)
    h = first + presample * (omega + persistence * square)
    by_mu, by_omega, by_alpha = -2.0 * mean * persistence, presample, per_alpha * square
    by_beta, by_a = square, per_a * square
    for t in range(count):
        variance[t], work[SLOPE, t], work[SLOPE + 1, t] = h, by_mu, by_omega
        work[SLOPE + 2, t], work[SLOPE + 3, t], work[SLOPE + 4, t] = by_alpha, by_beta, by_a
        news, weight, kept = returns[t] - mu, alpha, beta
        if shift:
            vol[t] = math.sqrt(h)
            news += a * vol[t]
            kept += alpha * a * news / vol[t]
            of_alpha, of_a = news * news, 2.0 * alpha * news * vol[t]
        else:
            fall = threshold & (news < 0.0)
            weight, of_a = select(fall, a, alpha), select(fall, news * news, 0.0)
            of_alpha = news * news - of_a
        carry[t], by_mu, by_omega = kept, kept * by_mu - 2.0 * weight * news, kept * by_omega + 1.0
        by_alpha, by_beta, by_a = kept * by_alpha + of_alpha, kept * by_beta + h, kept * by_a + of_a
        h = omega + weight * news * news + beta * h
    variance[count] = h
    if not h < math.inf:
        return math.inf
    loss, pull, precision, by_nu, by_mu_nu, by_nu_nu = _losses(returns, mu, nu, work)
    by_h, by_hh, by_hu, later, mixed = (
        work[BY_H],
        work[BY_HH],
        work[BY_HU],
        work[LATER],
        work[MIXED],
    )
    total = 0.0
    for t in range(count - 1, -1, -1):
        later[t] = total
        total = by_h[t] + carry[t] * total
    if shift:  # From here `carry` holds later/√h.
        for t in range(count):
            carry[t] = later[t] / vol[t]
            by_hh[t] -= 0.5 * alpha * a * carry[t] * (returns[t] - mu) / variance[t]

    # The Hessian is built as A + Aᵀ: first the terms through h.
    for i in range(size):
        slope = work[SLOPE + i]
        for t in range(count):
            mixed[t] = 0.5 * by_hh[t] * slope[t]
        if i in (MU, BETA):
            sign, row = (-1.0, by_hu) if i == MU else (1.0, later)
            for t in range(count):
                mixed[t] += sign * row[t]
        if shift and i != OMEGA and i != BETA:
            level = 0.0 if i == MU else a * a if i == ALPHA else 2.0 * alpha * a
            tilt, base = (0.0, -alpha * a) if i == MU else (a if i == ALPHA else alpha, 0.0)
            for t in range(count):
                mixed[t] += level * later[t] + (base + tilt * (returns[t] - mu)) * carry[t]
        gradient[i] = _dot(by_h, slope, count)
        for j in range(size):
            hessian[i, j] = _dot(mixed, work[SLOPE + j], count)

    # Then those at fixed h, of the recursion and of the first variance.
    weights = rises = falls = 0.0
    for t in range(count):
        fall = threshold & (returns[t] < mu)
        weights += later[t] * select(fall, a, alpha)
        rises += later[t] * select(fall, 0.0, returns[t] - mu)
        falls += later[t] * select(fall, returns[t] - mu, 0.0)
    gradient[MU] += pull
    hessian[MU, MU] += 0.5 * precision + weights + total * presample * persistence
    hessian[MU, ALPHA] -= 2.0 * (rises + total * mean * per_alpha)
    hessian[MU, BETA] -= 2.0 * total * mean
    if size > ASYMMETRY:
        hessian[MU, ASYMMETRY] -= 2.0 * (falls + total * mean * per_a)
    if shift:
        vols = both = 0.0
        for t in range(count):
            vols += later[t] * vol[t]
            both += later[t] * vol[t] * (returns[t] - mu)
        variances = _dot(later, variance, count) + total * square
        hessian[MU, ALPHA] -= 2.0 * a * vols
        hessian[MU, ASYMMETRY] -= 2.0 * alpha * vols
        hessian[ALPHA, ASYMMETRY] += 2.0 * (both + a * variances)
        hessian[ASYMMETRY, ASYMMETRY] += alpha * variances
    if student:  # With the change from ν to 1/ν.
        constant, by_constant, bend = student_constant(nu)
        loss, by_nu = loss + count * constant, by_nu + count * by_constant
        for i in range(size):
            hessian[i, size] = -(nu**2) * _dot(work[BY_H_NU], work[SLOPE + i], count)
            hessian[size, i] = -(nu**2) * by_mu_nu if i == MU else 0.0
        gradient[size] = -(nu**2) * by_nu
        hessian[size, size] = 0.5 * nu**4 * (by_nu_nu + count * bend) + nu**3 * by_nu
    for i in range(len(point)):
        for j in range(i + 1):
            hessian[i, j] = hessian[j, i] = hessian[i, j] + hessian[j, i]
    return loss if loss < math.inf else math.inf
