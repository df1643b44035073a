"""Greeks by differentiating under the Fourier integral."""

import numpy as np

from sweepfarm._core import Floats, InputError
from sweepfarm.models._pricing.black import Greeks
from sweepfarm.models._pricing.filon import line_values
from sweepfarm.models._pricing.inversion import Characteristic
from sweepfarm.models._pricing.options import Options

_TIME_STEP = 1e-5  # relative


def greeks(model: Characteristic, options: Options, per_vol: dict[str, float]) -> Greeks:
    """With s = 1/2 + iu, F∂/∂F multiplies the integrand by s, and F²∂²/∂F² by s(s − 1).

    `per_vol` gives the derivative by today's volatility of each parameter that moves with it.
    """
    if (options.tau == 0).any():
        raise InputError("Greeks need a positive tau: at expiry the payoff has a kink.")
    by = tuple(per_vol)

    def exponent(nodes: Floats) -> Floats:
        p, u, tau = nodes
        later, earlier = (
            model._exponent(np.array([p, u, tau * (1 + step)]))[0]
            for step in (_TIME_STEP, -_TIME_STEP)
        )
        change = later - earlier
        change[1] -= 2 * np.pi * np.rint(change[1] / (2 * np.pi))
        factors = [[p, u], [p * (p - 1) - u * u, u * (2 * p - 1)], change / (2 * _TIME_STEP * tau)]
        return np.concatenate([model._exponent(nodes, by), np.array(factors)])

    k = options.log_moneyness
    rows = line_values(
        exponent, model._log_envelope, 4 + len(by), np.full(len(k), 0.5), options.tau, k
    )
    rows *= options.discount * np.sqrt(options.forward * options.strike)
    price = rows[0] + options.intrinsic
    asset_leg = rows[-3] + np.where(options.is_call, options.discount * options.forward, 0.0)
    parts = [row * slope for row, slope in zip(rows[1:-3], per_vol.values(), strict=True)]
    vega = np.sum(parts, axis=0) if by else np.full(len(k), np.nan)
    carry = (options.rate - options.dividend) * asset_leg
    return Greeks(
        delta=options.reshape(asset_leg / options.spot),
        gamma=options.reshape(rows[-2] / options.spot**2),
        vega=options.reshape(vega),
        theta=options.reshape(options.rate * price - carry - rows[-1]),
        rho=options.reshape(options.tau * (asset_leg - price)),
    )
