"""Bootstrap errors and intervals for a fit to option quotes."""

import warnings
from collections.abc import Callable

import numpy as np

from sweepfarm._core import InputError, SweepfarmWarning
from sweepfarm.calibration._evaluation.fitters import FITTERS, SEARCH
from sweepfarm.calibration._evaluation.resampling import QuoteResampler, check_scheme
from sweepfarm.calibration._evaluation.surface_resampling import (
    SurfaceResampler,
    check_surface_scheme,
)
from sweepfarm.calibration._scales.result import ScaleFit
from sweepfarm.calibration._search.result import Calibration
from sweepfarm.calibration._surface.base import Surface
from sweepfarm.calibration._tables import Quotes
from sweepfarm.inference._internal import (
    BootstrapFit as BootstrapFit,
    Resampler,
    replicate_streams,
    run_bootstrap,
)
from sweepfarm.models import Model


def bootstrap_calibration(
    model: str | type[Model] | Callable[..., ScaleFit],
    quotes: Quotes,
    *,
    seed: int | np.random.Generator,
    replicates: int = 1000,
    scheme: str = "auto",
    **options: object,
) -> BootstrapFit[Calibration | ScaleFit | Surface]:
    """Fit the quotes, then fit each of `replicates` resamples of them.

    The schemes are:

    - "pairs": draw quotes with replacement.
    - "residual": deal the residuals out again among the quotes.
    - "wild": give each residual a random sign.
    - "gaussian": draw each error from a normal law as wide as that quote's residual.
    - "expiries": draw whole expiries with replacement.
    - "wild-expiries": multiply all of an expiry's residuals by one random number.
    - "smiles": draw errors from a fitted model of their correlation along a smile.
    - "auto": "expiries" with eight expiries or more, else "smiles".

    Only the last four allow for errors that are correlated along a smile. In a window of days, an
    expiry is drawn with all its days.

    Parameters
    ----------
    model
        Anything that `calibrate` takes, or one of the functions `fit_fast_scale`, `fit_slow_scale`
        and `fit_two_scale`. Or "surface", "svi" or "sabr", for the 30-day level, skew and variance
        swap of `fit_surface`; their one scheme is "smiles".
    quotes
        As that fit takes them.
    seed
        An integer or a numpy Generator.
    replicates
        The number of resamples.
    scheme
        One of those above.
    **options
        Those of the fit.

    Returns
    -------
    BootstrapFit
        The fit, with the resamples' estimates and the intervals that they give. A warning counts
        the resamples that failed.

    Examples
    --------
    >>> from sweepfarm.calibration import bootstrap_calibration
    >>> from sweepfarm.market import prepare_quotes, simulate_quotes
    >>> day = prepare_quotes(simulate_quotes(days=1))  # The true rho is -0.7.
    >>> rho = bootstrap_calibration("heston", day, seed=0, replicates=99).intervals()["rho"]
    >>> print(rho.lower < -0.7 < rho.upper)
    True
    """
    check_scheme(scheme)
    streams = replicate_streams(seed, replicates)
    result = run_bootstrap(*_fitted(model, quotes, scheme, options), streams)
    if result.failures:
        warnings.warn(
            f"{result.failures:,} of {len(streams):,} resamples did not fix the parameters or did "
            "not converge. They are NaN, and the intervals rest on the others.",
            SweepfarmWarning,
            stacklevel=2,
        )
    return result


def _fitted(
    model: object, quotes: Quotes, scheme: str, options: dict[str, object]
) -> tuple[Calibration | ScaleFit | Surface, Resampler]:
    if isinstance(model, str) and model in FITTERS and FITTERS[model].surface_method:
        check_surface_scheme(scheme)
        surface = FITTERS[model].function(quotes, **options)
        options.pop("method", None)
        return surface, SurfaceResampler(surface, quotes, options, scheme)
    is_searched = isinstance(model, str | type)
    fitter = next((each for each in FITTERS.values() if each.function is model), SEARCH)
    if not fitter.refit or (fitter is SEARCH and not is_searched):
        raise InputError(
            "model must be a model's name or class, a surface's name such as 'svi', or a function "
            f"such as fit_fast_scale, not a {type(model).__name__}."
        )
    fit = fitter.function(*([model] if is_searched else []), quotes, **options)
    return fit, QuoteResampler(fitter.refit(fit, quotes, **options), scheme)
