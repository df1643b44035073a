"""Rough Bergomi beside exact simulation in NumPy, on one core; then the bias of each one's steps.

    python -m benchmarks.rough_bergomi

Exact simulation draws the variance and its Brownian motion at even times from their joint normal
law. Here it has every advantage: single precision, triangular products, one product for both paths
of an antithetic pair, McCrickerd and Pakkanen's estimator, and no charge for its Cholesky factor.
Its prices still have a bias, since they hold the variance over each step.
"""

from functools import partial

import numpy as np
from scipy.linalg.blas import strmm
from scipy.special import hyp2f1, ndtr

from benchmarks._timing import Comparison, best_time, one_core, race
from sweepfarm.models import RoughBergomi, simulate_prices
from sweepfarm.models._internal import vol_with_error

PAPER = RoughBergomi(0.235**2, 1.9, -0.9, 0.07)
TAU, STEPS, LOG_STRIKES = 0.25, 312, np.array([-0.1787, 0.0, 0.1041])
# Each model's maturities are priced together.
BIAS_CASES = [
    (PAPER, [0.25]),
    (PAPER, [1 / 365, 2.0]),
    (RoughBergomi(0.04, 1.9, -0.9, 0.01), [0.25]),
    (RoughBergomi(0.04, 3.0, -0.9, 0.05), [0.25]),
    (RoughBergomi(0.04, 2.0, -0.7, 0.3), [1.0]),
]


def covariance(hurst, times):
    """Of Y at these times."""
    early, late = np.minimum.outer(times, times), np.maximum.outer(times, times)
    alpha, ratio = hurst + 0.5, early / late
    series = np.tril(ratio, -1)
    series[series > 0] = hyp2f1(1, 1 - alpha, 1 + alpha, series[series > 0])
    off_diagonal = 2 * hurst / alpha * ratio**alpha * late ** (2 * hurst) * (series + series.T)
    return off_diagonal + np.diag(times ** (2 * hurst))


class Exact:
    def __init__(self, model, tau, steps):
        self.model, self.tau, self.steps = model, tau, steps
        hurst, alpha, times = model.hurst, model.hurst + 0.5, np.arange(1.0, steps + 1)
        lags = np.subtract.outer(times, times)
        by_z = (
            (np.fmax(lags + 1, 0) ** alpha - np.fmax(lags, 0) ** alpha) * (2 * hurst) ** 0.5 / alpha
        )
        rest = np.linalg.cholesky(covariance(hurst, times) - by_z @ by_z.T)
        scale = model.eta * (tau / steps) ** hurst / 2
        self.factors = [np.asfortranarray(scale * each, np.float32) for each in (by_z, rest)]
        self.drift = (-(scale**2) * times ** (2 * hurst)).astype(np.float32)

    def integrals(self, paths, strides, batch):
        """∫v dt and ∫√v dZ as [stride, which, side of the pair, pair], by every stride-th time."""
        rng, parts = np.random.Generator(np.random.SFC64(1)), []
        for _ in range(paths // 2 // batch):
            z, other = rng.standard_normal((2, batch, self.steps), np.float32)
            noise = strmm(1, self.factors[0], z.T, lower=1).T
            noise += strmm(1, self.factors[1], other.T, lower=1, overwrite_b=1).T
            part = np.empty((len(strides), 2, 2, batch))
            for side, add in enumerate([np.add, np.subtract]):
                vol = add(self.drift, noise)
                np.exp(vol, out=vol)
                for row, stride in zip(part, strides, strict=True):
                    held = vol[:, stride - 1 : -1 : stride]
                    moves = z.reshape(batch, -1, stride).sum(axis=2) if stride > 1 else z
                    row[0, side] = stride * (1 + np.einsum("ps,ps->p", held, held))
                    row[1, side] = add(0, moves[:, 0] + np.einsum("ps,ps->p", held, moves[:, 1:]))
            parts.append(part)
        step = self.model.variance * self.tau / self.steps
        return np.concatenate(parts, axis=-1) * np.array([step, step**0.5])[:, None, None]

    def vols(self, log_strikes, paths, strides=(1,), batch=250):
        """[stride, volatility or its error, strike], with the paper's timer option as control."""
        found, rho, k = [], self.model.rho, log_strikes[:, None, None]
        for variance, martingale in self.integrals(paths, strides, batch):
            shift, most = rho * martingale - rho**2 * variance / 2, 1.001 * variance.max()
            value = black(shift, (1 - rho**2) * variance, k).mean(axis=1)
            control = black(shift, rho**2 * (most - variance), k) - black(0.0, rho**2 * most, k)
            control = control.mean(axis=1)
            centred = control - control.mean(axis=1, keepdims=True)
            value -= control * ((centred * value).sum(axis=1) / (centred**2).sum(axis=1))[:, None]
            price, error = value.mean(axis=1), value.std(axis=1) / np.sqrt(value.shape[1])
            market = {"spot": 1.0, "kind": np.where(log_strikes < 0, "put", "call")}
            found.append(vol_with_error(price, error, np.exp(log_strikes), self.tau, **market))
        return np.array(found)


def black(log_forward, variance, k):
    """A put below the forward of 1, and a call from there up."""
    side, deviation = np.where(k < 0, -1, 1), np.sqrt(variance)
    d = (log_forward - k) / deviation + deviation / 2
    return side * (np.exp(log_forward) * ndtr(side * d) - np.exp(k) * ndtr(side * (d - deviation)))


def ours(model, log_strikes, tau, paths, **options):
    run = simulate_prices(model, np.exp(log_strikes), tau, spot=1, seed=1, paths=paths, **options)
    return np.array([run.implied_vol, run.implied_vol_se])


def compare(paths=40_000):
    """Our default has less bias than the peer's steps, and less noise on as many paths."""
    exact = Exact(PAPER, TAU, STEPS)
    batches = [partial(exact.vols, LOG_STRIKES, paths, batch=each) for each in (100, 250, 1000)]
    theirs = min(batches, key=lambda each: best_time(each, 1)[0])
    (vol, error), mine = theirs()[0], partial(ours, PAPER, LOG_STRIKES, TAU, paths)
    # The call is left out: at these steps the peer's is 0.25 points too high.
    scores = ((mine()[0] - vol) / np.hypot(mine()[1], error))[:2]
    assert abs(scores).max() < 4, scores
    ratios = mine()[1] / error
    yield Comparison(
        f"Rough Bergomi, {paths:,} paths, at our 64 steps and the peer's {STEPS}",
        "Exact simulation in NumPy",
        f"put and money within {abs(scores).max():.1f} standard errors; ours are "
        f"{ratios.min():.1f} to {ratios.max():.1f} of the peer's",
        race(mine, theirs),
    )


def ten_delta(model, tau):
    """The log strikes of a put and a call of about 10 delta, and of the forward between them."""
    vol = np.full(3, model.variance**0.5)
    for _ in range(4):
        log_strikes = np.array([-1.28, 0.0, 1.28]) * vol * tau**0.5 + [1, 0, 1] * vol**2 * tau / 2
        vol = ours(model, log_strikes, tau, 4000)[0]
    return log_strikes


def bias_table(steps=2048, paths=100_000):
    def shown(vols):
        return ", ".join(f"{100 * each:.2f}" for each in vols)

    print(f"eta, rho, H, years | default | {steps // 2} steps | exact at", end=" ")
    print(f"{steps // 16} | at {steps // 4} | at {steps} | errors: default; exact")
    for model, maturities in BIAS_CASES:
        strikes = np.array([ten_delta(model, tau) for tau in maturities])
        default = ours(model, strikes, np.array(maturities)[:, None], 4 * paths)
        for at, tau in enumerate(maturities):
            fine = ours(model, strikes[at], tau, 2 * paths, steps_per_year=steps / 2 / tau)
            exact = Exact(model, tau, steps).vols(strikes[at], paths, (16, 4, 1))
            vols = map(shown, [default[0, at], fine[0], *exact[:, 0]])
            errors = f"{shown(default[1, at])}; {shown(exact[-1, 1])}"
            label = f"{model.eta}, {model.rho}, {model.hurst}, {tau:.3g}"
            print(label, *vols, errors, sep=" | ", flush=True)


if __name__ == "__main__":
    with one_core():
        print(*compare(), sep="\n")
        bias_table()
