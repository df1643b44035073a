"""The level and skew of a day's smiles, from which models derive their starting values."""

from dataclasses import dataclass

import numpy as np

from sweepfarm._core import Floats, Indices
from sweepfarm.models._pricing.options import Options


@dataclass(frozen=True)
class AtTheMoney:
    """For each expiry, ascending: the volatility at the forward, its slope in log(K/F), and the
    count of its quotes.
    """

    tau: Floats
    vol: Floats
    skew: Floats
    count: Indices

    @classmethod
    def of(cls, options: Options, vols: Floats) -> "AtTheMoney":
        """Fit a line to each smile, with weights that fall away from the money."""
        tau = np.unique(options.tau)
        expiry = tau.searchsorted(options.tau)
        k = options.log_moneyness
        variance = vols * vols * options.tau + 1e-12
        weight = 1 / (1 + k * k / variance) ** 2

        def mean(values: Floats) -> Floats:
            return np.bincount(expiry, weight * values) / total

        total = np.bincount(expiry, weight)
        centre, level = mean(k), mean(vols)
        offset = k - centre[expiry]
        # The second term leaves an expiry with a single strike flat.
        skew = mean(offset * vols) / (mean(offset * offset) + 1e-3 * mean(variance))
        return cls(tau, np.maximum(level - skew * centre, level / 2), skew, np.bincount(expiry))

    def leverage(self, kappa: float) -> float:
        """The ρξ that gives Heston's model this skew, to first order in ξ."""
        decay = kappa * self.tau
        response = (decay + np.expm1(-decay)) / (2 * self.vol * decay**2)
        return float(np.mean(self.skew) / np.mean(response))
