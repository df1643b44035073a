"""The Gaussian likelihood of NAGARCH(1,1), with exact scores and Hessian. GARCH is γ = 0.

    u = r − μ,    h' = F(h) = ω + α (u + γ√h)² + β h,    loss = ½ Σ (log h + u²/h)

`theta` is (μ, ω, α, β) or (μ, ω, α, β, γ). `first` is the first return's variance; if it is 0, the
variance and the squared shock before the sample both equal mean(u²).
"""

import math

import numpy as np

from sweepfarm._core import Floats
from sweepfarm._numerics import boxed_step, kernel, log_positive, summing_kernel

MU, OMEGA, ALPHA, BETA, GAMMA = range(5)
WORK_ROWS = 14


@summing_kernel
def _dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for t in range(len(left)):
        total += left[t] * right[t]
    return total


@summing_kernel
def _shock_moments(returns: Floats, mu: float) -> tuple[float, float]:
    total = squares = 0.0
    for t in range(len(returns)):
        total += returns[t] - mu
        squares += (returns[t] - mu) ** 2
    return total / len(returns), squares / len(returns)


@summing_kernel
def _loss(returns: Floats, mu: float, variance: Floats) -> float:
    total = largest = 0.0
    for t in range(len(returns)):
        total += log_positive(variance[t]) + (returns[t] - mu) ** 2 / variance[t]
        largest += variance[t]
    return 0.5 * total if largest < math.inf else math.inf


@kernel
def filter_variance(returns: Floats, theta: Floats, first: float, variance: Floats) -> float:
    """Fill `variance`, which has one entry more than `returns`, and return the loss."""
    mu, omega, alpha, beta = theta[MU], theta[OMEGA], theta[ALPHA], theta[BETA]
    gamma = theta[GAMMA] if len(theta) > GAMMA else 0.0
    carry = beta + alpha * gamma**2
    h = first if first > 0.0 else omega + (alpha + carry) * _shock_moments(returns, mu)[1]
    variance[0] = h
    for t in range(len(returns)):
        u = returns[t] - mu
        if gamma == 0.0:
            h = (omega + alpha * u * u) + beta * h
        else:
            h = (omega + alpha * u * u + carry * h) + 2.0 * alpha * gamma * u * math.sqrt(h)
        variance[t + 1] = h
    return _loss(returns, mu, variance)


@kernel
def _sensitivities(returns: Floats, theta: Floats, first: float, work: Floats) -> None:
    """From h in row 0: √h in row 1, ∂F/∂h in row 2, and dh/dθ in rows 4 to 8."""
    count, mu, alpha, beta = len(returns), theta[MU], theta[ALPHA], theta[BETA]
    gamma = theta[GAMMA] if len(theta) > GAMMA else 0.0
    variance, vol, carry = work[0], work[1], work[2]
    for t in range(count):
        vol[t] = math.sqrt(variance[t])
        carry[t] = beta + alpha * gamma * (gamma + (returns[t] - mu) / vol[t])
    by_mu = by_omega = by_alpha = by_beta = by_gamma = 0.0
    if not first > 0.0:
        mean, square = _shock_moments(returns, mu)
        by_mu, by_omega = -2.0 * mean * (alpha * (1.0 + gamma**2) + beta), 1.0
        by_alpha, by_beta = (1.0 + gamma**2) * square, square
        by_gamma = 2.0 * alpha * gamma * square
    for t in range(count):
        work[4, t], work[5, t], work[6, t] = by_mu, by_omega, by_alpha
        work[7, t], work[8, t] = by_beta, by_gamma
        news, kept = returns[t] - mu + gamma * vol[t], carry[t]
        by_mu = kept * by_mu - 2.0 * alpha * news
        by_omega = kept * by_omega + 1.0
        by_alpha = kept * by_alpha + news * news
        by_beta = kept * by_beta + variance[t]
        by_gamma = kept * by_gamma + 2.0 * alpha * news * vol[t]


@kernel
def fill_scores(returns: Floats, theta: Floats, first: float, work: Floats, scores: Floats) -> None:
    """Each return's gradient of the log-likelihood, into `scores[parameter, t]`."""
    filter_variance(returns, theta, first, work[0])
    _sensitivities(returns, theta, first, work)
    variance, weight, mu = work[0], work[3], theta[MU]
    for t in range(len(returns)):
        weight[t] = 0.5 * ((returns[t] - mu) ** 2 / variance[t] - 1.0) / variance[t]
    for i in range(len(theta)):
        row, slope = scores[i], work[4 + i]
        for t in range(len(returns)):
            row[t] = weight[t] * slope[t]
    row = scores[MU]
    for t in range(len(returns)):
        row[t] += (returns[t] - mu) / variance[t]


@summing_kernel
def _direct_terms(
    returns: Floats, theta: Floats, vol: Floats, later: Floats, gradient: Floats, half: Floats
) -> None:
    """Add the derivatives of the loss and of F at fixed h."""
    mu, alpha = theta[MU], theta[ALPHA]
    gamma = theta[GAMMA] if len(theta) > GAMMA else 0.0
    pull = precision = total = by_news = by_vol = by_both = by_variance = 0.0
    for t in range(len(returns)):
        u, s, weight = returns[t] - mu, vol[t], later[t]
        inverse = 1.0 / (s * s)
        pull += u * inverse
        precision += inverse
        total += weight
        by_news += weight * (u + gamma * s)
        by_vol += weight * s
        by_both += weight * (u + gamma * s) * s
        by_variance += weight * s * s
    gradient[MU] -= pull
    half[MU, MU] += 0.5 * precision + alpha * total
    half[MU, ALPHA] -= 2.0 * by_news
    if len(theta) > GAMMA:
        half[MU, GAMMA] -= 2.0 * alpha * by_vol
        half[ALPHA, GAMMA] += 2.0 * by_both
        half[GAMMA, GAMMA] += alpha * by_variance


@kernel
def _presample_terms(returns: Floats, theta: Floats, weight: float, half: Floats) -> None:
    """Add the second derivatives of the first variance, ω + (α(1 + γ²) + β) mean(u²)."""
    alpha, gamma = theta[ALPHA], theta[GAMMA] if len(theta) > GAMMA else 0.0
    mean, square = _shock_moments(returns, theta[MU])
    half[MU, MU] += weight * (alpha * (1.0 + gamma**2) + theta[BETA])
    half[MU, ALPHA] -= 2.0 * weight * mean * (1.0 + gamma**2)
    half[MU, BETA] -= 2.0 * weight * mean
    if len(theta) > GAMMA:
        half[MU, GAMMA] -= 4.0 * weight * mean * alpha * gamma
        half[ALPHA, GAMMA] += 2.0 * weight * gamma * square
        half[GAMMA, GAMMA] += weight * alpha * square


@kernel
def derivatives(
    returns: Floats, theta: Floats, first: float, work: Floats, gradient: Floats, hessian: Floats
) -> float:
    """The loss, with its gradient and Hessian. `work` is [WORK_ROWS, len(returns) + 1].

    A backward pass gives the loss's total derivative by each h, which stands in for the recursion
    of every second derivative of h.
    """
    count, size, mu, alpha = len(returns), len(theta), theta[MU], theta[ALPHA]
    gamma = theta[GAMMA] if size > GAMMA else 0.0
    loss = filter_variance(returns, theta, first, work[0])
    _sensitivities(returns, theta, first, work)
    vol, carry, weight, later = work[1], work[2], work[3], work[9]
    bend, inverse, mixed, shock = work[10], work[11], work[12], work[13]
    for t in range(count):
        inverse[t] = 1.0 / vol[t]
    for t in range(count):
        shock[t] = (returns[t] - mu) * inverse[t]
        weight[t] = 0.5 * (1.0 - shock[t] ** 2) * inverse[t] ** 2
    total = 0.0
    for t in range(count - 1, -1, -1):
        later[t] = total
        total = weight[t] + carry[t] * total
    for t in range(count):
        own = (shock[t] ** 2 - 0.5) * inverse[t] ** 2
        bend[t] = 0.5 * (own - 0.5 * alpha * gamma * later[t] * shock[t]) * inverse[t] ** 2
    # The Hessian is built as A + Aᵀ.
    for i in range(size):
        slope = work[4 + i]
        for t in range(count):
            mixed[t] = bend[t] * slope[t]
        if i == MU:
            for t in range(count):
                mixed[t] += (shock[t] * inverse[t] ** 2 - alpha * gamma * later[t]) * inverse[t]
        elif i != OMEGA:
            level = gamma**2 if i == ALPHA else 1.0 if i == BETA else 2.0 * alpha * gamma
            tilt = gamma if i == ALPHA else 0.0 if i == BETA else alpha
            for t in range(count):
                mixed[t] += later[t] * (level + tilt * shock[t])
        gradient[i] = _dot(weight[:count], slope)
        for j in range(size):
            hessian[i, j] = _dot(mixed[:count], work[4 + j])
    _direct_terms(returns, theta, vol, later, gradient, hessian)
    if not first > 0.0:
        _presample_terms(returns, theta, total, hessian)
    for i in range(size):
        for j in range(i + 1):
            hessian[i, j] = hessian[j, i] = hessian[i, j] + hessian[j, i]
    return loss


@kernel
def descend(
    returns: Floats, point: Floats, first: float, box: Floats, tolerance: float, evaluations: int
) -> tuple[float, Floats, bool]:
    """Move `point` as `damped_newton` would, whose calls from Python add a third to the cost.

    `box` is (lower, upper). Returns the loss, its Hessian, and whether the search converged.
    """
    size, work = len(point), np.empty((WORK_ROWS, len(returns) + 1))
    trial, gradient, hessian = np.empty(size), np.empty(size), np.empty((size, size))
    new_gradient, new_hessian = np.empty(size), np.empty((size, size))
    for i in range(size):
        point[i] = min(max(point[i], box[0, i]), box[1, i])
    loss, damping = derivatives(returns, point, first, work, gradient, hessian), 0.0
    while evaluations and damping < 1e12:
        expected = boxed_step(point, gradient, hessian, box[0], box[1], damping, trial)
        if 0 <= expected < tolerance:
            return loss, hessian, damping < 1e3
        if expected > 0:
            evaluations -= 1
            found = derivatives(returns, trial, first, work, new_gradient, new_hessian)
            if found < loss:
                for i in range(size):
                    point[i] = trial[i]
                gradient, new_gradient = new_gradient, gradient
                hessian, new_hessian = new_hessian, hessian
                loss, damping = found, damping / 10 if damping > 1e-4 else 0.0
                continue
        damping = max(5 * damping, 1e-3)
    return loss, hessian, False
