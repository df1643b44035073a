"""Greeks by differentiating under the Fourier integral."""

import warnings

import numpy as np

from sweepfarm._core import Floats, InputError, SweepfarmWarning
from sweepfarm.models._pricing.black import Greeks
from sweepfarm.models._pricing.filon import integrate
from sweepfarm.models._pricing.inversion import Characteristic
from sweepfarm.models._pricing.options import Options

_TIME_STEP = 1e-5  # relative
# At |ρ| = 1, or with no variance, the characteristic function hardly decays, and gamma's integral
# converges only if it is faded out. Fading at u blurs the law over about 4/u in the log price.
# The later ones are for jumps of one size, whose many frequencies no panels could follow so far.
_FADES = (2.0**28, 2.0**15, 2.0**11)
_ERROR_ALLOWED = 1e-6


def greeks(model: Characteristic, options: Options, per_vol: dict[str, float]) -> Greeks:
    """With s = 1/2 + iu, F∂/∂F multiplies the integrand by s, and F²∂²/∂F² by s(s − 1).

    `per_vol` gives the derivative by today's volatility of each parameter that moves with it.
    """
    if (options.tau == 0).any():
        raise InputError("Greeks need a positive tau: at expiry the payoff has a kink.")
    by, k = tuple(per_vol), options.log_moneyness
    rows, left = np.empty((4 + len(by), len(k))), np.arange(len(k))
    for fade in _FADES:
        rows[:, left], errors = _integrals(model, by, fade, options.tau[left], k[left])
        if not len(left := left[errors > _ERROR_ALLOWED]):
            break
    if fade != _FADES[0]:
        outcome = (
            "did not converge" if len(left) else f"are averages over {4 / fade:.2%} of the spot"
        )
        warnings.warn(
            "the distribution is nearly discrete, so the price has kinks, and some Greeks "
            f"{outcome}. Give the model some diffusion, or its jumps some spread.",
            SweepfarmWarning,
            stacklevel=4,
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


def _integrals(
    model: Characteristic, by: tuple[str, ...], fade: float, tau: Floats, k: Floats
) -> tuple[Floats, Floats]:
    """Rows for the price, each of `by`, F∂/∂F, F²∂²/∂F² and ∂/∂τ; and each option's error."""

    def exponent(nodes: Floats) -> Floats:
        p, u, tau = nodes
        later, earlier = (
            model._exponent(np.array([p, u, tau * (1 + step)]))[0]
            for step in (_TIME_STEP, -_TIME_STEP)
        )
        change = later - earlier
        change[1] -= 2 * np.pi * np.rint(change[1] / (2 * np.pi))
        factors = [[p, u], [p * (p - 1) - u * u, u * (2 * p - 1)], change / (2 * _TIME_STEP * tau)]
        rows = np.concatenate([model._exponent(nodes, by), np.array(factors)])
        rows[0, 0] -= (u / fade) ** 4
        return rows

    def envelope(nodes: Floats) -> Floats:
        bound: Floats = model._log_envelope(nodes) - (nodes[1] / fade) ** 4
        return bound

    return integrate(exponent, envelope, 4 + len(by), np.full(len(k), 0.5), tau, k, density=True)
