"""The ways to make a surface, by name."""

import inspect
from collections.abc import Mapping

from numpy.typing import ArrayLike

from sweepfarm._core import unknown_name
from sweepfarm.calibration._surface.base import Surface
from sweepfarm.calibration._surface.kahale import KahaleSurface
from sweepfarm.calibration._surface.mixture.surface import MixtureSurface
from sweepfarm.calibration._surface.slices.sabr import SabrSurface
from sweepfarm.calibration._surface.slices.svi import SviSurface
from sweepfarm.calibration._tables import Quotes

_CLASSES: tuple[type[Surface], ...] = (MixtureSurface, KahaleSurface, SviSurface, SabrSurface)
SURFACES = {each.method: each for each in _CLASSES}


def fit_surface(quotes: Quotes, method: str = "mixture", **options: object) -> Surface:
    """Fit prices at every strike and time to one day's quotes.

    Parameters
    ----------
    quotes
        One day of what `prepare_quotes` returns, with or without bids and asks.
    method
        "mixture", of lognormals, is smooth, keeps inside the spread, and has no arbitrage.
        "svi" has five parameters for each expiry, and no arbitrage; it takes `weights`.
        "sabr" has three, and may have arbitrage; it takes `weights`, and `beta`, by default 1.
        "kahale" is `kahale_surface`.
    **options
        The method's own.

    Returns
    -------
    A `Surface`: prices, volatilities, densities, local volatility, variance swaps and moments,
    with the fit's `rmse`, `inside_spread`, `quotes` and `doubts`.
    """
    fit = _surface_class(method).fit
    known = list(inspect.signature(fit).parameters)[1:]
    for name in options:
        if name not in known:
            raise unknown_name(f"option of the method {method!r},", name, known)
    return fit(quotes, **options)


def rebuild_surface(arrays: Mapping[str, ArrayLike], method: str = "mixture") -> Surface:
    """The surface whose `to_arrays` gave these: a dict, or one cell of a store.

    It has the same prices, but not the quotes, nor the `rmse` and `doubts` that they gave it.
    """
    return _surface_class(method)._from_arrays(arrays)


def _surface_class(method: str) -> type[Surface]:
    if not isinstance(method, str) or method not in SURFACES:
        raise unknown_name("surface method", method, SURFACES)
    return SURFACES[method]
