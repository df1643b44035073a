"""The slower Fourier path: adaptive Filon quadrature along any line Re s = p.

With M(s) = E[(S/F)^s] and s = p + iu, the integral

    (exp((1 − p)k)/π) ∫₀^∞ Re[exp(−iuk) M(s) / (s(s − 1))] du

is the call over DF for p > 1, the put for p < 0, and the call less one in between. Panels double
in width, and each has its own oscillation taken out, so a characteristic function that hardly
decays costs a few dozen of them. The line through an option's saddle point has no cancellation,
which gives even a minute price its leading digits.
"""

import warnings
from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from sweepfarm._core import Floats, InputError, Integers, SweepfarmWarning
from sweepfarm.models._pricing.filon_kernels import TERMS, sum_panels

Exponent = Callable[[Floats], Floats]
"""From rows (p, u, tau) to log M and its derivatives, as [row, real or imaginary, node]."""
Envelope = Callable[[Floats], Floats]
"""From the same rows to a falling upper bound on log|M|."""

_POINTS, _WEIGHTS = legendre.leggauss(TERMS)
_TO_SERIES = legendre.legvander(_POINTS, TERMS - 1).T * _WEIGHTS * (np.arange(TERMS) + 0.5)[:, None]
_MOMENT_FACTORS = 2 * np.array([1, 1j, -1, -1j])[np.arange(TERMS) % 4]
_EDGES = np.concatenate([[0.0], 2.0 ** np.arange(-1, 46)])
_TOLERANCE = 1e-12
_WARN_ABOVE = 1e-8
_MOST_HALVINGS = 14
_MOST_PANELS = 4096
_LINES_AT_ONCE = 64


def line_values(
    exponent: Exponent, envelope: Envelope, rows: int, p: Floats, tau: Floats, k: Floats
) -> Floats:
    """Out-of-the-money prices over D√(FK) and their derivatives, each along its line p."""
    values, errors = integrate(exponent, envelope, rows, p, tau, k)
    errors[(p < 0) | (p > 1)] *= 1e-4  # These are relative to prices that are already minute.
    if errors.max(initial=0.0) > _WARN_ABOVE:
        warnings.warn(
            f"the Fourier integral at tau = {tau[errors.argmax()]:g} did not converge: prices "
            f"may be wrong by {errors.max():.0e} of the spot. Is the distribution discrete?",
            SweepfarmWarning,
            stacklevel=2,
        )
    return values


def integrate(
    exponent: Exponent,
    envelope: Envelope,
    rows: int,
    p: Floats,
    tau: Floats,
    k: Floats,
    *,
    density: bool = False,
) -> tuple[Floats, Floats]:
    """`line_values`, and an estimate of each option's error.

    With `density`, panels and errors are those for a row that multiplies the integrand by s².
    """
    lines, line_of = np.unique(p + 1j * tau, return_inverse=True)
    values, errors = np.empty((rows, len(k))), np.empty(len(lines))
    for first in range(0, len(lines), _LINES_AT_ONCE):
        batch = lines[first : first + _LINES_AT_ONCE]
        chosen = np.flatnonzero((line_of >= first) & (line_of < first + len(batch)))
        line = line_of[chosen] - first
        series, panels, ranges, log_peak, errors[first : first + len(batch)] = _expand(
            exponent, envelope, batch.real, batch.imag, density
        )
        scale = np.exp(log_peak[line] + (0.5 - p[chosen]) * k[chosen]) / np.pi
        values[:, chosen] = scale * sum_panels(series, panels, ranges[line], k[chosen])
    values[0] += np.where((p > 0) & (p < 1), np.exp(-np.abs(k) / 2), 0.0)
    return values, errors[line_of]


def saddle_lines(
    log_moment: Callable[[Floats, Floats], Floats], tau: Floats, k: Floats
) -> tuple[Floats, Floats]:
    """The p outside [0, 1] at which each option's integrand peaks lowest, and that peak's log."""
    tau, k = tau[:, None], k[:, None]
    each = np.arange(len(k))
    centre, reach = np.full_like(k, 3.5), 10.5
    for _ in range(3):
        log_distance = centre + reach * np.linspace(-1, 1, TERMS)
        distance = np.exp(log_distance)
        p = np.where(k >= 0, 1 + distance, -distance)
        height = log_moment(p, tau) + (0.5 - p) * k - np.log(p * (p - 1))
        best = np.argmin(height, axis=1)
        centre, reach = log_distance[each, best][:, None], reach * 2 / (TERMS - 1)
    return p[each, best], height[each, best]


def evaluate(exponent: Exponent, p: Floats, u: Floats, tau: Floats) -> NDArray[np.complex128]:
    """The exponent at broadcast nodes, as complex [row, ...]."""
    nodes = np.array(np.broadcast_arrays(p, u, tau))
    parts = exponent(nodes.reshape(3, -1))
    result = np.empty((len(parts), parts.shape[2]), dtype=np.complex128)
    result.real, result.imag = parts[:, 0], parts[:, 1]
    return result.reshape(len(parts), *nodes.shape[1:])


def _bound(envelope: Envelope, p: Floats, u: Floats, tau: Floats) -> Floats:
    nodes = np.array(np.broadcast_arrays(p, u, tau))
    return envelope(nodes.reshape(3, -1)).reshape(u.shape)


def _expand(
    exponent: Exponent, envelope: Envelope, p: Floats, tau: Floats, density: bool
) -> tuple[NDArray[np.complex128], Floats, Integers, Floats, Floats]:
    """Each line's integrand over M(p) as Legendre series on panels, halved until they converge."""
    to_pole = np.minimum(np.abs(p), np.abs(p - 1))
    edges = (to_pole / np.clip(to_pole, 1, 32))[:, None] * _EDGES
    log_modulus = _bound(envelope, p[:, None], edges, tau[:, None])
    log_peak = log_modulus[:, 0]
    s = p[:, None] + 1j * edges
    tails = np.exp(np.minimum(log_modulus - log_peak[:, None], 0)) * edges / np.abs((s - 1) * s)
    size = np.nanmax(tails, axis=1, initial=0.0)
    # Times s², a panel's error grows by u² but oscillates, which leaves a factor of u.
    matters = tails * np.maximum(density * edges, 1) > 0.1 * _TOLERANCE * size[:, None]
    matters[:, 0] = True
    line, edge = np.nonzero(np.logical_or.accumulate(matters[:, ::-1], axis=1)[:, :0:-1])
    half = (edges[line, edge + 1] - edges[line, edge]) / 2
    centre = edges[line, edge] + half

    kept = []
    errors = np.zeros(len(p))
    for halvings in range(_MOST_HALVINGS + 1):
        u = centre[:, None] + half[:, None] * _POINTS
        logs = evaluate(exponent, p[line, None], u, tau[line, None])
        if not np.isfinite(logs).all():
            raise InputError(
                "the characteristic function is not finite everywhere at "
                f"tau = {tau[line[~np.isfinite(logs).all(axis=(0, 2))][0]]:g}; check its formula."
            )
        # The median ignores a jump of 2π in the phase.
        turn = np.median(np.diff(logs[0].imag) / np.diff(_POINTS), axis=1)
        s = p[line, None] + 1j * u
        # Where the modulus swings far below its envelope, a peak may lie between the nodes.
        bound = _bound(envelope, p[line, None], u, tau[line, None])
        hidden = np.exp(bound[:, 0] - log_peak[line]) * half / np.abs((s - 1) * s)[:, 0]
        hidden *= np.abs(np.diff(bound - logs[0].real)).max(axis=1) > 4
        rounding = 1e-14 * np.abs(logs[0]).max(axis=1)
        logs[0] = np.exp(logs[0] - log_peak[line, None] - 1j * turn[:, None] * _POINTS)
        # The temporary comes first: numpy would swap large operands, and round differently.
        logs[0] *= half[:, None] / ((s - 1) * s)
        logs[1:] *= logs[0]
        # Not a matrix product, whose rounding would depend on the number of panels.
        series = np.einsum("rpj,nj->prn", logs, _TO_SERIES)
        error = (np.abs(series[:, 0, -2:]).sum(axis=1) + hidden) / size[line]
        growth = np.maximum(density * centre, 1)
        done = error <= _TOLERANCE / growth + rounding * np.abs(logs[0]).max(axis=1) / size[line]
        error *= np.where(done, 1.0, growth)
        done |= (np.bincount(line)[line] > _MOST_PANELS) | (halvings == _MOST_HALVINGS)
        errors += np.bincount(line[done], error[done], len(p))
        kept.append((line[done], series[done], np.column_stack([centre, half, turn])[done]))
        if done.all():
            break
        line, half = np.repeat(line[~done], 2), np.repeat(half[~done] / 2, 2)
        centre = np.repeat(centre[~done], 2) + half * np.tile([-1, 1], len(half) // 2)

    line, series, panels = (np.concatenate(part) for part in zip(*kept, strict=True))
    order = np.argsort(line, kind="stable")
    bounds = np.searchsorted(line[order], np.arange(len(p) + 1))
    ranges = np.column_stack([bounds[:-1], bounds[1:]])
    series = np.ascontiguousarray(series[order] * _MOMENT_FACTORS)
    return series, panels[order], ranges, log_peak, errors
