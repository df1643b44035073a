"""Put-call parity, C - P = D (F - K), fitted so that a few bad quotes do not move it."""

from dataclasses import dataclass

import numpy as np

from sweepfarm.market._report import Floats

_TUKEY = 4.685
_MAD_TO_SD = 1.4826
_REWEIGHTINGS = 3


def median(values: Floats) -> float:
    """As np.median, whose overhead is ten times the work on arrays this short."""
    ordered = np.sort(values)
    return float(ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2


@dataclass(frozen=True)
class Pairs:
    """The strikes of one expiry that have both a call and a put, in ascending order."""

    strike: Floats
    gap: Floats
    """Call minus put."""
    noise: Floats
    """How uncertain each gap is, up to a common factor: the two spreads, where they are known."""

    def _weights(self, residual: Floats) -> tuple[Floats, float]:
        """Tukey's biweight over the noise, and the robust scale of residual over noise."""
        scaled = residual / self.noise
        floor = 1e-12 * self.strike[-1] / self.noise.min()
        scale = max(_MAD_TO_SD * median(np.abs(scaled)), floor)
        closeness = np.maximum(1 - (scaled / (_TUKEY * scale)) ** 2, 0)
        return (closeness / self.noise) ** 2, scale

    def discount(self) -> tuple[float, float]:
        """The discount factor and its standard error; NaN with fewer than three pairs."""
        strike, gap, count = self.strike, self.gap, len(self.strike)
        if count < 3:
            return np.nan, np.nan
        # Start from Siegel's repeated median, which survives nearly half the points being wrong.
        some = np.linspace(0, count - 1, min(count, 24)).astype(int)
        run = strike[some, None] - strike[some]
        np.fill_diagonal(run, np.nan)
        slopes = np.sort((gap[some, None] - gap[some]) / run, axis=1)
        slope = median(slopes[:, (len(some) - 2) // 2] + slopes[:, (len(some) - 1) // 2]) / 2
        residual = gap - slope * strike
        residual -= median(residual)
        for _ in range(_REWEIGHTINGS):
            weights, scale = self._weights(residual)
            centred = strike - (weights * strike).sum() / weights.sum()
            leverage = (weights * centred**2).sum()
            if np.count_nonzero(weights) < 3:
                return np.nan, np.nan
            step = (weights * centred * residual).sum() / leverage
            residual = residual - (weights * residual).sum() / weights.sum() - step * centred
            slope += step
        # The scale of a handful of residuals understates the noise.
        return -slope, scale / np.sqrt(leverage) * (1 + 12 / (count - 2) ** 2)

    def forward(self, discount: float) -> float:
        """The forward, from the dozen strikes nearest to it, where quotes are freshest."""
        implied = self.strike + self.gap / discount
        near = np.argsort(np.abs(self.strike - median(implied)), kind="stable")[:12]
        pairs = Pairs(self.strike[near], self.gap[near], self.noise[near])
        forward = median(implied[near])
        weights, _ = pairs._weights(implied[near] - forward)
        return forward + float((weights * (implied[near] - forward)).sum() / weights.sum())

    def bends(self) -> bool | None:
        """Whether puts in the money cost more than parity allows, as early exercise makes them.

        The line through the lower strikes is carried on to the highest. None if there are too few.
        """
        below = int(np.count_nonzero(self.gap > 0))
        above = len(self.gap) - below
        if min(below, above) < 4:
            return None
        lower = Pairs(self.strike[:below], self.gap[:below], self.noise[:below])
        discount, error = lower.discount()
        if not discount > 0:
            return None
        forward = median(lower.strike + lower.gap / discount)
        top = slice(-max(above // 3, 2), None)
        excess = discount * (forward - self.strike[top]) - self.gap[top]
        doubt = 3 * error * (self.strike[top] - median(lower.strike)) + 0.002 * forward
        return median(excess - doubt) > 0
