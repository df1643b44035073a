"""The models that can be estimated from a price history, by name."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from sweepfarm._core import InputError, unknown_name
from sweepfarm.estimators._exp_ou.fit import check_method, fit_exp_ou
from sweepfarm.estimators._exp_ou.two_scale import fit_two_scale_exp_ou
from sweepfarm.estimators._fit import Fit
from sweepfarm.estimators._garch.arch import fit_arch
from sweepfarm.estimators._garch.fit import fit_garch, fit_nagarch
from sweepfarm.estimators._indirect.heston import fit_heston

# Each takes prepared returns, and keyword options.
FITTERS: dict[str, Callable[..., Fit]] = {
    "exp-ou": fit_exp_ou,
    "two-scale-exp-ou": fit_two_scale_exp_ou,
    "garch": fit_garch,
    "nagarch": fit_nagarch,
    "arch": fit_arch,
    "heston": fit_heston,
}


def check_fitter(model: str, options: Mapping[str, Any]) -> None:
    """Refuse an unknown model, method or option without any data."""
    if not isinstance(model, str) or model not in FITTERS:
        raise unknown_name("model to estimate:", model, FITTERS)
    valid = set(list(inspect.signature(FITTERS[model]).parameters)[1:]) - {"dt"}
    for name in sorted(options.keys() - valid):
        raise InputError(f"{model} has no option {name!r}. It has: {', '.join(sorted(valid))}.")
    if model == "exp-ou":
        rest = {name: value for name, value in options.items() if name != "method"}
        check_method(options.get("method", "likelihood"), rest)
