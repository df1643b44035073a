"""Finding an estimator: a built-in one by its name, or the user's as "module:function"."""

from sweepfarm._core import InputError, import_reference, reference_to, unknown_name
from sweepfarm.estimators._declaration import Estimator, Fitter, estimator
from sweepfarm.estimators._exp_ou.fit import EXP_OU
from sweepfarm.estimators._exp_ou.two_scale import TWO_SCALE
from sweepfarm.estimators._garch.arch import ARCH
from sweepfarm.estimators._garch.fit import GARCH, GJR_GARCH, NAGARCH
from sweepfarm.estimators._garch.moving_averages import EWMA
from sweepfarm.estimators._indirect.heston import HESTON
from sweepfarm.estimators._multiscale.fit import MULTISCALE
from sweepfarm.estimators._realised.har import HAR

BUILT_IN = {
    each.name: each
    for each in (EXP_OU, TWO_SCALE, MULTISCALE, GARCH, GJR_GARCH, NAGARCH, ARCH, EWMA, HAR, HESTON)
}


def find_estimator(model: str | Fitter) -> Estimator:
    """A function that declares nothing gets the defaults of `estimator`."""
    found: object = model
    if isinstance(model, str):
        found = import_reference(model) if ":" in model else BUILT_IN.get(model)
    if isinstance(found, Estimator):
        return found
    if isinstance(found, type) or not callable(found):
        refusal = unknown_name("model to estimate:", model, BUILT_IN)
        raise InputError(f"{refusal} Name a function of your own as 'module:function'.")
    return next((e for e in BUILT_IN.values() if e.function is found), None) or estimator()(found)


def stored_name(model: str | Fitter) -> str:
    """The text by which a stored fit names its estimator."""
    if isinstance(model, str):
        return model
    found = find_estimator(model)
    return found.name if found in BUILT_IN.values() else reference_to(found.function)
