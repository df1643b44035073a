"""Skewness and kurtosis of Heston's returns.

The generator maps polynomials in (return, variance) to polynomials of no higher degree, so the
moments are one matrix exponential. Unlike the closed forms, this loses no digits as κτ → 0.
"""

import math

import numpy as np
from scipy.linalg import expm

from sweepfarm._core import InputError

_POWERS = [(i, j) for i in range(5) for j in range(5 - i)]  # of the return and of the variance


def standardised_moments(
    diffusion: tuple[float, float, float, float, float], tau: float, conditional: bool, drift: bool
) -> tuple[float, float]:
    """(skewness, kurtosis) over `tau` years."""
    v0, kappa, theta, xi, rho = diffusion
    if np.ndim(tau) or not 0 < tau < math.inf:
        raise InputError(f"tau must be one positive number of years, not {tau!r}.")
    if not conditional and kappa == 0:
        raise InputError("with kappa = 0 the variance has no stationary law; use conditional=True.")
    memory = -math.expm1(-kappa * tau) / (kappa * tau) if kappa else 1.0
    level = theta + (v0 - theta) * memory if conditional else theta
    if level <= 0:
        raise InputError("the variance is always zero, so the return has no skewness or kurtosis.")

    # In units of the horizon, the mean variance and the return's deviation, about its mean.
    kappa, theta, xi = kappa * tau, theta / level, xi * math.sqrt(tau / level)
    pull = math.sqrt(level * tau) / 2 if drift else 0.0
    generator = np.zeros((len(_POWERS), len(_POWERS)))
    for row, (i, j) in enumerate(_POWERS):
        terms = {
            (i - 1, j): i * (pull + j * rho * xi),
            (i - 1, j + 1): -i * pull,
            (i - 2, j + 1): i * (i - 1) / 2,
            (i, j - 1): j * (kappa * theta + (j - 1) * xi**2 / 2),
            (i, j): -j * kappa,
        }
        for power, coefficient in terms.items():
            if min(power) >= 0:
                generator[row, _POWERS.index(power)] = coefficient

    if conditional:
        start = [(v0 / level) ** j for j in range(5)]
    else:  # the moments of a gamma law
        start = [math.prod(theta + n * xi**2 / (2 * kappa) for n in range(j)) for j in range(5)]
    moments = expm(generator)[:, :5] @ start
    second, third, fourth = (float(moments[_POWERS.index((i, 0))]) for i in (2, 3, 4))
    return third / second**1.5, fourth / second**2
