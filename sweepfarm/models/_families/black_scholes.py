"""Constant volatility."""

from dataclasses import dataclass

import numpy as np

from sweepfarm._core import Floats
from sweepfarm.models._base.model import Model
from sweepfarm.models._base.parameters import parameter
from sweepfarm.models._pricing.black import Greeks, price_at_vol
from sweepfarm.models._pricing.options import Options
from sweepfarm.models._simulation.scheme import Scheme, Setting, bind, fixed_start


@dataclass(frozen=True)
class BlackScholes(Model):
    """Constant volatility: dS = (r − q) S dt + σ S dW.

    Parameters
    ----------
    sigma
        σ, per √year.
    """

    sigma: float = parameter(
        "Volatility", "per √year", role="volatility", at_least=0, bounds=(1e-3, 5.0), start=0.2
    )

    @classmethod
    def guess(cls, options: Options, vols: Floats) -> dict[str, float]:
        return {"sigma": float(np.mean(vols))}

    def price_options(self, options: Options) -> Floats:
        return price_at_vol(options, self.sigma)

    def vol_options(self, options: Options) -> Floats:
        return np.where(options.tau > 0, self.sigma, np.nan)

    def _greeks(self, options: Options) -> Greeks:
        """Exact; their limits where `tau` or `sigma` is zero."""
        from scipy.special import ndtr

        if type(self).price_options is not BlackScholes.price_options:
            return super()._greeks(options)
        root_tau, sign = np.sqrt(options.tau), np.where(options.is_call, 1.0, -1.0)
        total_vol = self.sigma * root_tau
        with np.errstate(over="ignore"):
            d1 = _quotient(-options.log_moneyness, total_vol) + total_vol / 2
            density = np.exp(-d1 * d1 / 2) / np.sqrt(2 * np.pi)
        asset = options.discount * options.forward
        asset_leg = sign * asset * ndtr(sign * d1)
        cash_leg = sign * options.discount * options.strike * ndtr(sign * (d1 - total_vol))
        decay = _quotient(asset * density * self.sigma, 2 * root_tau)
        return Greeks(
            delta=options.reshape(asset_leg / options.spot),
            gamma=options.reshape(_quotient(asset * density, options.spot**2 * total_vol)),
            vega=options.reshape(asset * density * root_tau),
            theta=options.reshape(options.dividend * asset_leg - options.rate * cash_leg - decay),
            rho=options.reshape(options.tau * cash_leg),
        )

    def _scheme(self, setting: Setting) -> Scheme:
        from sweepfarm.models._families.hull_white_steps import advance

        return Scheme(fixed_start(self.sigma**2), bind(advance, 0.0, 0.0, 0.0), least_steps=0)


def _quotient(numerator: Floats, denominator: Floats) -> Floats:
    """Division in which 0/0 is 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(numerator == 0, 0.0, numerator / denominator)
