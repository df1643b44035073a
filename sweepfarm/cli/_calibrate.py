"""`sweepfarm calibrate`."""

import dataclasses
from dataclasses import dataclass
from typing import Annotated, Any

import typer

from sweepfarm._core import InputError, unknown_name
from sweepfarm.cli._app import command, pairs
from sweepfarm.cli._data_options import QuoteFlags
from sweepfarm.cli._execute import RunOptions, execute
from sweepfarm.cli._placement_options import PlacementOptions

_SCALES = ("fast-scale", "slow-scale", "two-scale")
_REGRESSION = {"loss", "method", "weights", "sigma_bar", "moneyness", "window", "prices", "history"}
_RESAMPLING = {"bootstrap", "scheme"}
_FLAGS_OF_STUDY = {
    "calibrate": {"loss", "hold", "weights", "feller"} | _RESAMPLING,
    "fast-scale": _REGRESSION | _RESAMPLING | {"alpha", "nu"},
    "slow-scale": _REGRESSION | _RESAMPLING,
    "two-scale": _REGRESSION | _RESAMPLING,
    "kahale": {"smooth"},
    "compare-models": {"loss", "prices", "history"},
}


def _flag(text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel="The fit")


@dataclass(frozen=True)
class FitFlags:
    loss: Annotated[str | None, _flag("What is squared: vol (default), price or relative.")] = None
    hold: Annotated[list[str] | None, _flag("Hold a parameter fixed.", metavar="NAME=VALUE")] = None
    weights: Annotated[str | None, _flag("A column that weights the quotes.")] = None
    feller: Annotated[bool, _flag("Require 2κθ ≥ ξ².", "--feller")] = False
    bootstrap: Annotated[int | None, _flag("Resamples of each day, for 95% intervals.")] = None
    scheme: Annotated[
        str | None,
        _flag("How to resample: auto, pairs, residual, wild, gaussian, expiries or wild-expiries."),
    ] = None
    method: Annotated[str | None, _flag("Scales: iv, ols or wrp; two-step for two-scale.")] = None
    sigma_bar: Annotated[
        float | None, _flag("Scales: the effective volatility, if not from --prices or the quotes.")
    ] = None
    moneyness: Annotated[float | None, _flag("Scales: use only |K/S − 1| up to this.")] = None
    window: Annotated[int | None, _flag("Scales: pool this many days of quotes.")] = None
    alpha: Annotated[float | None, _flag("Fast scale: exp-OU's α per year, for ρ and γ.")] = None
    nu: Annotated[float | None, _flag("Fast scale: exp-OU's ν, for ρ and γ.")] = None
    prices: Annotated[
        str | None, _flag("The underlying's history, for σ̄, historical or garch.", metavar="FILE")
    ] = None
    history: Annotated[
        int | None, _flag("Days of --prices that each date sees; all by default.")
    ] = None
    smooth: Annotated[bool, _flag("Kahalé: smooth within bid and ask.", "--smooth")] = False

    def given(self) -> dict[str, Any]:
        from sweepfarm.farm._internal import parse_setting

        held = dict(parse_setting(f"{name}={value}") for name, value in pairs("--hold", self.hold))
        values = dataclasses.asdict(self) | {"hold": held or None}
        return {key: each for key, each in values.items() if each is not None and each is not False}


@command
def calibrate(
    quotes: Annotated[
        list[str],
        typer.Argument(help="Files, folders or globs of option quotes.", show_default=False),
    ],
    options: RunOptions,
    where: PlacementOptions,
    fitting: FitFlags,
    reading: QuoteFlags,
    model: Annotated[
        str,
        typer.Option(
            help="A model with a formula (heston, bates, cev, …, or module:Class); fast-scale, "
            "slow-scale or two-scale; or kahale. Several with commas, or all, are compared."
        ),
    ] = "heston",
) -> None:
    """Calibrate a model to every day of an option panel, into a stage named fit."""
    given = fitting.given()
    data: dict[str, Any] = {"quotes": {"quotes": quotes, **reading.entry()}}
    if "prices" in given:
        data["prices"] = {"prices": given["prices"]}
    execute({"name": "calibration", "data": data, "stages": _stages(model, given)}, options, where)


def _study(model: str, given: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    if model == "all":
        return "compare-models", {}
    if "," in model:
        return "compare-models", {"models": [each.strip() for each in model.split(",") if each]}
    # Only the general search can hold a parameter.
    if model in ("kahale", "slow-scale") or (model in _SCALES and "hold" not in given):
        return model, {}
    _check_model(model)
    return "calibrate", {"model": model, "loss": "vol"}


def _check_model(model: str) -> None:
    """As `model_class` does, but the error also offers what only this command knows."""
    from sweepfarm.calibration._internal import models_with_formula
    from sweepfarm.models import model_class

    try:
        model_class(model)
    except InputError:
        if ":" in model:
            raise
        valid = {*models_with_formula(), *_SCALES, "kahale", "all"}
        raise unknown_name("model", model, valid) from None


def _stages(model: str, given: dict[str, Any]) -> dict[str, Any]:
    study, fixed = _study(model, given)
    if strays := sorted(given.keys() - _FLAGS_OF_STUDY[study]):
        flags = ", ".join(f"--{name.replace('_', '-')}" for name in strays)
        held = " with --hold" if study == "calibrate" and model in _SCALES else ""
        raise InputError(f"--model {model}{held} does not take {flags}.")
    for flag, needed in (("scheme", "bootstrap"), ("history", "prices")):
        if flag in given and needed not in given:
            raise InputError(f"--{flag} needs --{needed}.")
    for first, second in (("loss", "method"), ("sigma_bar", "prices")):
        if first in given and second in given:
            raise InputError(f"give --{first.replace('_', '-')} or --{second}, not both.")
    if "prices" not in given and {"historical", "garch"}.intersection(fixed.get("models", ())):
        raise InputError("historical and garch need --prices, the underlying's history.")
    fixed |= given
    window, history, prices, replicates, scheme = (
        fixed.pop(key, None) for key in ("window", "history", "prices", "bootstrap", "scheme")
    )
    if study in _SCALES and "loss" in fixed:
        fixed["method"] = _method(fixed.pop("loss"))
    quotes = {"quotes": "quotes" if window is None else {"from": "quotes", "window": window}}
    past = {"prices": {"from": "prices", "window": "all" if history is None else history}}
    inputs = quotes | past if prices else quotes
    stages = {"fit": _stage(study, model, inputs, fixed=fixed)}
    dates = {"from": "fit", "across": ["date"]}
    if study == "compare-models":
        stages["comparison"] = _stage("comparison-summary", "the best by class", {"days": dates})
    if window is not None:
        stages["stability"] = _stage("fit-stability", "how much the fit moves", {"fits": dates})
    if replicates is not None:
        inputs = {**quotes, "fit": "fit"}
        how = {"replicates": replicates, "fixed": {"scheme": scheme or "auto"}}
        stages["spread"] = _stage("bootstrap-calibration", "resampled fits", inputs, **how)
        gathered = {**inputs, "resamples": {"from": "spread", "across": ["replicate"]}}
        stages["intervals"] = _stage("bootstrap-intervals", "95% bootstrap-t intervals", gathered)
    return stages


def _stage(study: str, description: str, inputs: Any, **keys: Any) -> dict[str, Any]:
    return {"study": study, "description": description, "inputs": inputs, **keys}


def _method(loss: str) -> str:
    from sweepfarm.calibration._internal import METHOD_OF_LOSS

    if loss not in METHOD_OF_LOSS:
        raise unknown_name("loss", loss, METHOD_OF_LOSS)
    return METHOD_OF_LOSS[loss]
