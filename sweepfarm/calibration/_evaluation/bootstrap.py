"""Bootstrap errors and intervals for a fit to option quotes."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sweepfarm._core import Floats, InputError, SweepfarmWarning, whole_number
from sweepfarm.calibration._evaluation.refits import LinearRefit, Refit, SearchRefit
from sweepfarm.calibration._evaluation.resampling import DEFAULT_INTERVAL, Resampler, check_scheme
from sweepfarm.calibration._scales.fit import FITS
from sweepfarm.calibration._scales.result import ScaleFit
from sweepfarm.calibration._search.calibrate import calibrate
from sweepfarm.calibration._search.result import Calibration
from sweepfarm.inference import BootstrapInterval
from sweepfarm.models import Model


@dataclass(frozen=True, eq=False, repr=False)
class BootstrapFit:
    """A fit, and its free parameters in each resample: NaN where the resample failed."""

    fit: Calibration | ScaleFit
    scheme: str
    values: dict[str, Floats]
    failures: int
    _errors: Floats = field(kw_only=True)
    _resampler: Resampler = field(kw_only=True)

    def intervals(
        self, method: str = DEFAULT_INTERVAL, *, level: float = 0.95
    ) -> dict[str, BootstrapInterval]:
        """By parameter. `method` is "t", "percentile", "bca" or "basic"."""
        values = np.column_stack(list(self.values.values()))
        return self._resampler.intervals(values, self._errors, method, level)

    def __repr__(self) -> str:
        lines = [
            f"{self.fit.model.name}: {len(self._errors):,} resamples ({self.scheme}), "
            f"{self.failures:,} failed; 95% bootstrap-t intervals"
        ]
        width = max(map(len, self.values))
        lines += [
            f"  {name:<{width}} {each.estimate:>12.6g}  ± {each.se:<8.2g}"
            f"[{each.lower:.5g}, {each.upper:.5g}]"
            for name, each in self.intervals().items()
        ]
        return "\n".join(lines)


def bootstrap_calibration(
    model: str | type[Model] | Callable[..., ScaleFit],
    quotes: Any,
    *,
    seed: int | np.random.Generator,
    replicates: int = 1000,
    scheme: str = "auto",
    **options: Any,
) -> BootstrapFit:
    """Fit the quotes, then fit each of `replicates` resamples of them.

    `model` is anything that `calibrate` takes, or one of the functions `fit_fast_scale`,
    `fit_slow_scale` and `fit_two_scale`. `options` go to that fit. The schemes are:

    - "pairs": draw quotes with replacement.
    - "residual": deal the residuals out again among the quotes.
    - "wild": give each residual a random sign.
    - "gaussian": draw each error from a normal law as wide as that quote's residual.
    - "expiries": draw whole expiries with replacement.
    - "wild-expiries": multiply all of an expiry's residuals by one random number.
    - "auto": "expiries" with eight expiries or more, "wild-expiries" with four, else "wild".

    Only the schemes by expiry allow for errors that are correlated along a smile.
    """
    check_scheme(scheme)
    replicates = whole_number("replicates", replicates, 2)
    if not isinstance(seed, np.random.Generator):
        seed = np.random.default_rng(whole_number("seed", seed, 0))
    fit: Calibration | ScaleFit
    refit: Refit
    if isinstance(model, str | type):
        fit = calibrate(model, quotes, **options)
        objective = {k: v for k, v in options.items() if k not in ("start", "starts")}
        refit = SearchRefit(fit.model, quotes, **objective)
    elif model in FITS.values():
        fit = model(quotes, **options)
        refit = LinearRefit(fit)
    else:
        raise InputError(
            "model must be a model's name or class, or a function such as fit_fast_scale, not a "
            f"{type(model).__name__}."
        )
    resampler = Resampler(refit, quotes, scheme)
    drawn, errors = resampler.draw([seed] * replicates)
    if failures := int(np.isnan(drawn).any(axis=1).sum()):
        warnings.warn(
            f"{failures:,} of {replicates:,} resamples did not fix the parameters or did not "
            "converge. They are NaN, and the intervals rest on the others.",
            SweepfarmWarning,
            stacklevel=2,
        )
    values = dict(zip(resampler.names, drawn.T, strict=True))
    return BootstrapFit(
        fit, resampler.scheme, values, failures, _errors=errors, _resampler=resampler
    )
