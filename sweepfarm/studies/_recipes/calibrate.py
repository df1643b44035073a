"""The job that `sweepfarm calibrate` runs."""

from collections.abc import Mapping

from sweepfarm import models
from sweepfarm._core import InputError, unknown_name
from sweepfarm.calibration import _internal as calibration_tools
from sweepfarm.market import _internal as readers

_EVERY_MODEL = "all"
_EACH_DATE = {"from": "fit", "across": ["date"]}


def calibration_job(
    quotes: Mapping[str, object], model: str, given: Mapping[str, object]
) -> dict[str, object]:
    """`quotes` is an entry of the job's data, and `given` has the other flags that were set."""
    data = {"quotes": quotes}
    if "prices" in given:
        chosen = quotes.get("underlying")
        is_many = readers.is_universe(chosen)  # Histories are matched by ticker.
        data["prices"] = {"prices": given["prices"], **({"underlying": chosen} if is_many else {})}
    is_comparison = model == _EVERY_MODEL or "," in model
    stages = (_comparison if is_comparison else _fit)(model, given)
    return {"name": "calibration", "data": data, "stages": stages}


def _comparison(model: str, given: Mapping[str, object]) -> dict[str, object]:
    _check_flags(
        model, given, {"loss", "prices", "weights", "bounds", "starts", "window", "robust"}
    )
    names = [each.strip() for each in model.split(",") if each]
    if "prices" not in given and calibration_tools.FROM_HISTORY.keys() & names:
        rivals = " and ".join(calibration_tools.FROM_HISTORY)
        raise InputError(f"{rivals} need --prices, the underlying's history.")
    fixed = ({} if model == _EVERY_MODEL else {"models": names}) | _settings(given)
    fixed |= {"window": given["window"]} if "window" in given else {}
    compared = calibration_tools.models_with_formula() if model == _EVERY_MODEL else names
    description = "; ".join([model, *calibration_tools.which_fit(compared)])
    return {
        "fit": _stage("compare-models", description, _inputs(given), fixed=fixed),
        "comparison": _stage("comparison-summary", "the best by class", {"days": _EACH_DATE}),
    }


def _fit(model: str, given: Mapping[str, object]) -> dict[str, object]:
    fitter = (calibration_tools.compared_fitters() | calibration_tools.FITTERS).get(model)
    fixed, asked, description = _settings(given), model, model
    # Only the general search can hold or bound a parameter.
    constraints = [name for name in ("hold", "bounds") if name in given]
    if fitter and constraints and model in calibration_tools.models_with_formula():
        fitter, asked = None, f"{model} with {_flag(constraints[0])}"
        description = f"{model}, by the least-squares search"
    elif fitter and fitter.words:
        alias = " or ".join(fitter.compared_as)
        description = f"{fitter.name}, by {fitter.words}, which a comparison calls {alias}"
    if fitter is None:
        _check_model(model)
        fitter, fixed = calibration_tools.SEARCH, {"model": model, "loss": "vol", **fixed}
    study, can_resample = fitter.name, fitter.restore or fitter.surface_method
    _check_flags(asked, given, {*fitter.options, *(["bootstrap"] if can_resample else [])})
    if fitter.surface_method:
        calibration_tools.check_surface_scheme(given.get("scheme", "auto"))
        study, fixed = "surface", {"model": fitter.surface_method, **fixed}
    if fitter.method_of_loss and "loss" in fixed:
        if (loss := str(fixed.pop("loss"))) not in fitter.method_of_loss:
            raise unknown_name("loss", loss, fitter.method_of_loss)
        fixed["method"] = fitter.method_of_loss[loss]
    inputs = _inputs(given)
    stages = {"fit": _stage(study, description, inputs, fixed=fixed)}
    if "window" in given:
        stages["stability"] = _stage(
            "fit-stability", "how much the fit moves", {"fits": _EACH_DATE}
        )
    if "bootstrap" in given:
        inputs = {"quotes": inputs["quotes"], "fit": "fit"}
        how = {"replicates": given["bootstrap"], "fixed": {"scheme": given.get("scheme") or "auto"}}
        stages["spread"] = _stage("bootstrap-calibration", "resampled fits", inputs, **how)
        gathered = {**inputs, "resamples": {"from": "spread", "across": ["replicate"]}}
        stages["intervals"] = _stage("bootstrap-intervals", "95% bootstrap-t intervals", gathered)
    return stages


def _check_model(model: str) -> None:
    """As `model_class` does, but the error also offers what only this command knows."""
    try:
        models.model_class(model)
    except InputError:
        if ":" in model:
            raise
        valid = {*calibration_tools.searched_models(), *calibration_tools.FITTERS, _EVERY_MODEL}
        raise unknown_name("model", model, valid) from None


def _check_flags(model: str, given: Mapping[str, object], taken: set[str]) -> None:
    needs = {"scheme": "bootstrap", "history": "prices"}
    if strays := sorted(name for name in given if needs.get(name, name) not in taken):
        raise InputError(f"--model {model} does not take {', '.join(map(_flag, strays))}.")
    for flag, needed in needs.items():
        if flag in given and needed not in given:
            raise InputError(f"--{flag} needs --{needed}.")
    for first, second in (("loss", "method"), ("sigma_bar", "prices")):
        if first in given and second in given:
            raise InputError(f"give {_flag(first)} or {_flag(second)}, not both.")


def _flag(option: str) -> str:
    return "--bound" if option == "bounds" else f"--{option.replace('_', '-')}"


def _settings(given: Mapping[str, object]) -> dict[str, object]:
    """The flags that go to the fit's study. The others shape the job."""
    shaping = ("window", "history", "prices", "bootstrap", "scheme")
    return {name: value for name, value in given.items() if name not in shaping}


def _inputs(given: Mapping[str, object]) -> dict[str, object]:
    quotes = {"from": "quotes", "window": given["window"]} if "window" in given else "quotes"
    past = {"from": "prices", "window": given.get("history", "all")}
    return {"quotes": quotes, "prices": past} if given.get("prices") else {"quotes": quotes}


def _stage(study: str, description: str, inputs: object, **keys: object) -> object:
    return {"study": study, "description": description, "inputs": inputs, **keys}
