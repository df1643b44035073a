"""Greeks of any price formula, by central differences."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sweepfarm._core import Floats, InputError
from sweepfarm.models._pricing.black import Greeks
from sweepfarm.models._pricing.options import Options

_STEP = 1e-4
_USUAL_VOL = 0.1


def difference_greeks(
    price: Callable[[Options], Floats],
    options: Options,
    price_at_scale: Callable[[float], Floats],
    vol: float,
) -> Greeks:
    """`price_at_scale` multiplies today's volatility `vol`; without one, vega is NaN."""
    if (options.tau == 0).any():
        raise InputError("Greeks need a positive tau: at expiry the payoff has a kink.")

    def either_side(name: str, step: Floats | float) -> tuple[Floats, Floats]:
        up, down = (
            price(replace(options, **{name: getattr(options, name) + each}))
            for each in (step, -step)
        )
        return up, down

    def slope(name: str, step: Floats | float) -> Floats:
        return options.reshape(np.subtract(*either_side(name, step)) / (2 * step))

    # A smile's width in the spot shrinks with the root of the life, and with the volatility.
    at_the_money = price(replace(options, strike=options.forward))
    level = at_the_money / (options.discount * options.forward) * np.sqrt(2 * np.pi / options.tau)
    narrowing = np.clip(np.nan_to_num(level / _USUAL_VOL, nan=1.0), 1e-3, 1.0)
    step = 10 * _STEP * narrowing * options.spot * np.sqrt(np.minimum(options.tau, 1.0))
    up, down = either_side("spot", step)
    vega = np.full(len(up), np.nan)
    if vol > 0:
        vega = (price_at_scale(1 + _STEP) - price_at_scale(1 - _STEP)) / (2 * _STEP * vol)
    return Greeks(
        delta=options.reshape((up - down) / (2 * step)),
        gamma=options.reshape((up - 2 * price(options) + down) / step**2),
        vega=options.reshape(vega),
        theta=-slope("tau", _STEP * options.tau),
        rho=slope("rate", _STEP * narrowing),
    )
