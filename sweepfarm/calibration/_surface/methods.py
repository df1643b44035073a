"""The ways to make a surface, by name."""

import inspect
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import InputError, unknown_name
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
        "mixture", of lognormals, is smooth, keeps inside the spread, and has no arbitrage. "svi"
        has five parameters for each expiry, and no arbitrage; it takes `weights`. "sabr" has three,
        and may have arbitrage; it takes `weights`, and `beta`, by default 1. "kahale" is
        `kahale_surface`.
    **options
        The method's own.

    Returns
    -------
    Surface
        Prices, volatilities, densities, local volatility, variance swaps and moments, with the
        fit's `rmse`, `inside_spread`, `quotes` and `doubts`.

    Examples
    --------
    >>> from sweepfarm.calibration import fit_surface
    >>> from sweepfarm.market import prepare_quotes, simulate_quotes
    >>> surface = fit_surface(prepare_quotes(simulate_quotes(days=1)))
    >>> print(f"{surface.atm_vol(30 / 365):.1f}")  # Today's variance is truly 0.04.
    0.2
    """
    known = surface_options(method)
    for name in options:
        if name not in known:
            raise unknown_name(f"option of the method {method!r},", name, known)
    return SURFACES[method].fit(quotes, **options)


def surface_options(method: object) -> list[str]:
    """The keywords that a method of `fit_surface` takes. An unknown method is refused."""
    return list(inspect.signature(_surface_class(method).fit).parameters)[1:]


def rebuild_surface(arrays: Mapping[str, ArrayLike], method: str | None = None) -> Surface:
    """The surface whose `to_arrays` gave these numbers.

    Parameters
    ----------
    arrays
        A dict, or one cell of a store.
    method
        The surface's. It may be left out where `arrays` has it as `surface_method`, as a store
        does.

    Returns
    -------
    Surface
        It has the same prices, but not the quotes, nor the `rmse` and `doubts` that they gave it.
    """
    stored = {str(each) for each in np.ravel(arrays.get("surface_method", ""))} - {""}
    if method is None and len(stored) != 1:
        raise InputError(
            "these arrays do not name one method. From a store, select one cell whose fit is done; "
            "otherwise give method=, as the surface's `method` was."
        )
    if method is not None and stored - {method}:
        raise InputError(
            f"these arrays are of the method {min(stored - {method})!r}, not {method!r}."
        )
    return _surface_class(stored.pop() if method is None else method)._from_arrays(arrays)


def _surface_class(method: object) -> type[Surface]:
    if not isinstance(method, str) or method not in SURFACES:
        raise unknown_name("surface method", method, SURFACES)
    return SURFACES[method]
