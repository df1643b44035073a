"""A model of the errors along each smile, for what too few expiries cannot show by themselves.

An error is size × σ × (white noise + √ratio × a wave). Each expiry has its own wave, whose
correlation falls exponentially with the share of the expiry's quotes that lie between two strikes.
A fit absorbs much of a wave, so no one ratio is trusted: each counts by its restricted likelihood.
"""

import numpy as np

from sweepfarm._core import Floats, Indices
from sweepfarm.calibration._errors.chain import Chain
from sweepfarm.calibration._errors.jackknife import TAIL
from sweepfarm.calibration._errors.linear import LinearFit, cross

_DECAY = 1.75  # from one end of a smile to the other, which leaves a correlation of 0.17
# A wave is constant over a run of neighbouring strikes.
_RUNS_IN_ALL, _RUNS_IN_EACH = 48, (3, 12)
# Times the number of quotes in a run. Each is as likely as the next beforehand.
_RATIOS = np.append(0.0, np.geomspace(0.03, 3000, 11))
_STRONG_EVIDENCE = 100.0  # the odds of a wave


class SmileErrors:
    """The model, fitted to the residuals of a fit with more quotes than directions."""

    def __init__(self, fit: LinearFit, chain: Chain) -> None:
        self._fit, self._sizes = fit, chain.sizes(fit.residuals)
        expiries = len(chain.counts)
        runs = int(np.clip(_RUNS_IN_ALL // expiries, *_RUNS_IN_EACH))
        self._run = chain.expiry * runs + (_places(chain) * runs).astype(np.intp)
        apart = np.abs(np.subtract.outer(np.arange(runs), np.arange(runs))) / runs
        root = np.linalg.cholesky(np.exp(-_DECAY * apart))
        self._wave = np.kron(np.eye(expiries), root).astype(np.float64)
        self._ratios = _RATIOS * len(np.unique(self._run)) / len(self._run)

        design = (fit.design / self._sizes).T
        even = LinearFit.of(design, design, fit.residuals / self._sizes)
        self._freedom = len(self._run) - len(even.step)
        absorbed = self._on_waves(even.design)
        counts = np.bincount(self._run, minlength=len(self._wave))
        left = cross(self._wave * counts[:, None], self._wave) - cross(absorbed, absorbed)
        values, vectors = np.linalg.eigh(left)
        factors = 1 + np.outer(self._ratios, np.maximum(values, 0.0))
        seen = (self._on_waves(even.residuals[None])[0] @ vectors) ** 2
        total = np.sum(even.residuals**2)
        squares = np.maximum(total - self._ratios * (seen / factors).sum(axis=1), 1e-12 * total)
        self._variances = (squares + 1e-200) / self._freedom
        logs = -(np.log(factors).sum(axis=1) + self._freedom * np.log(self._variances)) / 2
        likelihoods = np.exp(logs - logs.max())
        self._chances = likelihoods / likelihoods.sum()

    @property
    def is_correlated(self) -> bool:
        """Whether the residuals leave little doubt that there is a wave."""
        return bool(self._chances[1:].mean() > _STRONG_EVIDENCE * self._chances[0])

    def margins(self, loadings: Floats) -> Floats:
        """Half the 95% interval of each row of `loadings` times the fit's coordinates."""
        from scipy.special import stdtr, stdtrit

        influence = np.einsum("ei,in->en", loadings, self._fit.instruments) * self._sizes
        white, waved = ((each**2).sum(axis=1) for each in (influence, self._on_waves(influence)))
        scales = (
            np.sqrt(self._variances * (white[:, None] + np.outer(waved, self._ratios))) + 1e-150
        )
        # The estimate's error is a mixture of Student's laws, one for each ratio.
        ends = stdtrit(self._freedom, 1 - TAIL / 2) * scales
        trials = np.geomspace(ends.min(axis=1), ends.max(axis=1), 16, axis=1)
        inside = 1 - 2 * stdtr(self._freedom, -trials[..., None] / scales[:, None]) @ self._chances
        return np.array([np.interp(1 - TAIL, x, y) for x, y in zip(inside, trials, strict=True)])

    def draw(self, rng: np.random.Generator) -> Floats:
        """An error for each quote. The ratio and σ are drawn too, as they are uncertain."""
        index = np.searchsorted(self._chances[:-1].cumsum(), rng.random())
        sigma = np.sqrt(self._variances[index] * self._freedom / rng.chisquare(self._freedom))
        wave = np.einsum("ij,j->i", self._wave, rng.standard_normal(len(self._wave)))
        white = rng.standard_normal(len(self._run))
        errors: Floats = (
            sigma * self._sizes * (white + self._ratios[index] ** 0.5 * wave[self._run])
        )
        return errors

    def _on_waves(self, rows: Floats) -> Floats:
        """Each row's product with each of the waves' independent parts."""
        sums = [np.bincount(self._run, row, len(self._wave)) for row in rows]
        return cross(np.transpose(sums), self._wave)


def _places(chain: Chain) -> Floats:
    """Of each quote within its expiry, from 0 to 1."""
    ranks: Indices = np.argsort(np.lexsort((chain.log_moneyness, chain.expiry)))
    earlier = chain.counts.cumsum() - chain.counts
    places: Floats = (ranks - earlier[chain.expiry] + 0.5) / chain.counts[chain.expiry]
    return places
