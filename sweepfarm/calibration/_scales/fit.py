"""The fast, slow and two-scale models, fitted by linear regression."""

import dataclasses
import math
import warnings

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sweepfarm._core import (
    FINITE,
    NOT_IDENTIFIED,
    POSITIVE,
    Doubt,
    Flags,
    Floats,
    InputError,
    SweepfarmWarning,
    doubts_in,
    unknown_name,
    whole_number,
)
from sweepfarm.calibration._past_volatility import past_volatility
from sweepfarm.calibration._scales.regression import Regression, Smiles
from sweepfarm.calibration._scales.result import ScaleFit
from sweepfarm.calibration._tables import Quotes, undated
from sweepfarm.calibration._targets import Targets
from sweepfarm.models import FastScale, Model, TwoScale

_JOINT = ("iv", "ols", "wrp")
_ON_PRICES = ("ols", "wrp")
_ON_THE_EDGE = 1e-12
_REMEDY = "Add quotes, or widen the filters."


@dataclasses.dataclass(frozen=True)
class Scales:
    """Which group parameters of which model a regression frees, and by what methods."""

    name: str
    model: type[FastScale | TwoScale]
    free: tuple[str, ...]
    methods: tuple[str, ...]
    needs: str = "two strikes in each of two expiries"

    def check(self, **given: object) -> None:
        """Refuse any bad one of `method`, `moneyness` and `min_tau`."""
        if given.get("method", self.methods[0]) not in self.methods:
            raise unknown_name(f"method for {self.name}:", given["method"], self.methods)
        if given.get("moneyness") is not None:
            POSITIVE.check("moneyness", given["moneyness"])
        FINITE.check("min_tau", given.get("min_tau", 0.0))


FAST = Scales("fast-scale", FastScale, ("v2", "v3"), _JOINT, needs="two strikes")
SLOW = Scales("slow-scale", TwoScale, ("v0", "v1"), _JOINT)
TWO = Scales("two-scale", TwoScale, ("v2", "v3", "v0", "v1"), ("two-step", *_JOINT))


def fit_fast_scale(
    quotes: Quotes,
    *,
    sigma_bar: float | pd.Series | None,
    method: str = "iv",
    weights: ArrayLike | str | None = None,
    moneyness: float | None = None,
    min_tau: float = 0.0,
) -> ScaleFit:
    """Estimate V2 and V3 (Almeida and Dana 2005, section 1.3; Fouque et al. 2000, section 5).

    Parameters
    ----------
    quotes
        As for `calibrate`. Quotes of several days are pooled.
    sigma_bar
        The effective volatility: a number; a price history, whose daily volatility up to the
        quotes' last date is taken; or None for the quotes' mean at-the-money volatility.
    method
        "iv" fits the line I = slope·log(K/S)/τ + intercept to implied volatilities. "ols" fits
        P₀ + P₁ to prices, and "wrp" does so with each error divided by the market's price.
    weights
        One more factor for each quote's squared error, or the name of a column of them.
    moneyness, min_tau
        Use only strikes with |K/S − 1| ≤ `moneyness`, and lives of at least `min_tau` years.
        Fouque et al. take 0.03 or 0.05, and 21/365.
    """
    return _fit(FAST, quotes, sigma_bar, method, weights, moneyness, min_tau)


def fit_slow_scale(
    quotes: Quotes,
    *,
    sigma_bar: float | pd.Series | None = None,
    method: str = "iv",
    weights: ArrayLike | str | None = None,
    moneyness: float | None = None,
    min_tau: float = 0.0,
) -> ScaleFit:
    """Estimate V0 and V1 from I = σ̄ + b_delta·τ + a_delta·log(K/S) (Gómez 2010, 3.68).

    Without `sigma_bar`, it is this regression's intercept. The rest is as in `fit_fast_scale`.
    """
    return _fit(SLOW, quotes, sigma_bar, method, weights, moneyness, min_tau)


def fit_two_scale(
    quotes: Quotes,
    *,
    sigma_bar: float | pd.Series | None,
    method: str = "two-step",
    weights: ArrayLike | str | None = None,
    moneyness: float | None = None,
    min_tau: float = 0.0,
) -> ScaleFit:
    """Estimate V0 to V3 from I = σ̄ + b_eps + b_delta·τ + (a_eps + a_delta·τ) log(K/S)/τ.

    "two-step" fits a line to each smile, then regresses the slopes and the intercepts on τ, each
    expiry counting once (Gómez 2010, section 3.4). "iv", "ols" and "wrp" fit all four at once.
    The rest is as in `fit_fast_scale`.
    """
    return _fit(TWO, quotes, sigma_bar, method, weights, moneyness, min_tau)


def _fit(
    scales: Scales,
    quotes: Quotes,
    sigma_bar: float | pd.Series | None,
    method: str,
    weights: ArrayLike | str | None,
    max_strike_distance: float | None,
    min_tau: float,
) -> ScaleFit:
    scales.check(method=method, moneyness=max_strike_distance, min_tau=min_tau)
    everything = Targets.of(undated(quotes), weights)
    used, notes = _selection(everything, method, max_strike_distance, min_tau)
    targets = everything.take(used)
    regression = None
    if scales is SLOW and sigma_bar is None:
        regression = _identified(_slow_with_sigma_bar(targets), scales)
        sigma_bar = regression.coefficients[2]
        if not sigma_bar > 0:
            raise InputError(f"the fitted sigma_bar is {sigma_bar:.3g}; give a positive one.")
    elif sigma_bar is None:
        notes.append("sigma_bar is the mean at-the-money volatility")
    uncorrected = dict.fromkeys(scales.model.declared_parameters(), 0.0)
    base = scales.model(
        **uncorrected | {"sigma_bar": _effective_volatility(sigma_bar, quotes, targets)}
    )
    if regression is None or method != "iv":
        regression = _identified(_regression(base, scales.free, targets, method), scales)
    values = regression.parameters(regression.coefficients)[0].tolist()
    model = dataclasses.replace(base, **dict(zip(regression.names, values, strict=True)))

    options = everything.options
    on_prices = method in _ON_PRICES
    vol = Model.vol_options(model, options) if on_prices else model.vol_options(options)
    compared = used & np.isfinite(everything.vol)
    if lacking := np.isnan(vol[compared]).sum():
        notes.append(f"{lacking} model prices have no volatility, and count as zero in the RMSE")
    errors = np.nan_to_num(vol[compared]) - everything.vol[compared]
    carry = float(np.mean(targets.options.rate - targets.options.dividend))
    coefficients = _coefficients(scales, model, carry)
    standard_errors = _standard_errors(scales, model, regression, carry)
    coefficient_errors = {name: standard_errors[name] for name in coefficients}
    return ScaleFit(
        model=model,
        method=method,
        rmse=math.sqrt(np.mean(errors**2)) if len(errors) else math.nan,
        standard_errors=standard_errors,
        coefficients=coefficients,
        smiles=_lines(regression, base, carry),
        message="; ".join(notes),
        used=used,
        market_price=everything.price,
        model_price=model.price_options(options),
        market_vol=everything.vol,
        model_vol=vol,
        doubts=(*doubts_in(quotes), *_doubts(coefficient_errors, model.sigma_bar)),
        _regression=regression,
    )


def _selection(
    targets: Targets, method: str, max_strike_distance: float | None, min_tau: float
) -> tuple[Flags, list[str]]:
    options = targets.options
    wanted = (targets.weight > 0) & (options.tau >= min_tau - _ON_THE_EDGE)
    strike_distance = np.abs(options.strike / options.spot - 1)
    wanted &= strike_distance <= (max_strike_distance or np.inf) + _ON_THE_EDGE
    usable, lack = np.isfinite(targets.vol), "implied volatility"
    if method in _ON_PRICES:
        usable = (targets.price > 0) & (targets.price < np.inf) & (options.tau > 0)
        lack = "positive price or time to expiry"
    used = wanted & usable
    notes = [f"{(~wanted).sum()} quotes filtered out"] if not wanted.all() else []
    faults = [f"{count} quotes with no {lack} left out"] if (count := (wanted ^ used).sum()) else []
    if method == "two-step" and used.any():
        some = targets.take(used)
        smiles = _smiles(np.column_stack([np.ones(len(some)), some.options.log_moneyness]), some)
        has_line = smiles.has_line(np.ones(len(some)))[smiles.expiry]
        used[used] = has_line
        if not has_line.all():
            faults.append(f"{(~has_line).sum()} quotes left out, as their expiry has one strike")
    if not used.any():
        raise InputError(f"no quote is left to fit: {'; '.join(notes + faults)}.")
    if faults:
        warnings.warn(f"{'; '.join(faults)}.", SweepfarmWarning, stacklevel=4)
    return used, notes + faults


def _effective_volatility(
    given: float | pd.Series | None, quotes: Quotes, targets: Targets
) -> float:
    if given is None:
        known = targets.take(np.isfinite(targets.vol))
        if not len(known):
            raise InputError("no quote has an implied volatility; give sigma_bar.")
        return FastScale.guess(known.options, known.vol)["sigma_bar"]
    return past_volatility(given, quotes) if np.ndim(given) else POSITIVE.check("sigma_bar", given)


def _smiles(line: Floats, targets: Targets) -> Smiles:
    tau, expiry = np.unique(targets.options.tau, return_inverse=True)
    return Smiles(line, expiry, tau)


def _regression(
    base: FastScale | TwoScale, names: tuple[str, ...], targets: Targets, method: str
) -> Regression:
    """Both the price and the first-order volatility are linear in the group parameters."""
    on_prices = method in _ON_PRICES

    def values(model: Model) -> Floats:
        return (model.price_options if on_prices else model.vol_options)(targets.options)

    factor = np.sqrt(targets.weight) / (targets.price if method == "wrp" else 1.0)
    plain = values(base)
    columns = [values(type(base)(**base.parameters | {name: 1.0})) - plain for name in names]
    design = np.column_stack(columns) * factor[:, None]
    response = ((targets.price if on_prices else targets.vol) - plain) * factor
    smiles = _smiles(design[:, :2], targets) if method == "two-step" else None
    return Regression(design, response, names, smiles=smiles)


def _slow_with_sigma_bar(targets: Targets) -> Regression:
    targets = targets.take(np.isfinite(targets.vol))
    options, factor = targets.options, np.sqrt(targets.weight)
    design = np.column_stack([options.tau, options.log_moneyness, np.ones(len(targets))])
    names = ("v0", "v1", "sigma_bar")
    return Regression(design * factor[:, None], targets.vol * factor, names, _slow_parameters)


def _slow_parameters(coefficients: Floats) -> tuple[Floats, Floats]:
    """From I = b·τ + a·log(K/F) + σ."""
    b, a, sigma = coefficients.T
    sigma, zero = np.where(sigma > 0, sigma, np.nan), np.zeros_like(sigma)
    cube = sigma * sigma * sigma
    values = [a * cube / 2 - b * sigma, -a * cube, sigma]
    by_coefficient = [
        [-sigma, zero, zero],
        [cube / 2, -cube, zero],
        [1.5 * a * sigma * sigma - b, -3 * a * sigma * sigma, zero + 1],
    ]
    return np.array(values).T, np.array(by_coefficient).T


def _identified(regression: Regression, scales: Scales) -> Regression:
    if not regression.is_identified:
        raise InputError(
            f"these {len(regression.response)} quotes cannot fix {', '.join(regression.names)}: "
            f"that takes {scales.needs}, within reach of sigma_bar. {_REMEDY}"
        )
    return regression


def _coefficients(scales: Scales, model: FastScale | TwoScale, carry: float) -> dict[str, float]:
    if isinstance(model, FastScale):
        return dict(zip(("slope", "intercept"), model.line(rate=carry), strict=True))
    found = model.coefficients(rate=carry)
    return {k: v for k, v in found.items() if scales is TWO or k.endswith("delta")}


def _standard_errors(
    scales: Scales, model: FastScale | TwoScale, regression: Regression, carry: float
) -> dict[str, float]:
    def reported(name: str, step: float) -> Floats:
        moved = dataclasses.replace(model, **{name: getattr(model, name) + step})
        return np.array(list(_coefficients(scales, moved, carry).values()))

    step = 1e-5 * model.sigma_bar
    slopes = [
        (reported(name, step) - reported(name, -step)) / 2 / step for name in regression.names
    ]
    mapping = np.vstack([np.eye(len(slopes)), np.transpose(slopes)])
    variances = np.einsum("ij,jk,ik->i", mapping, regression.covariance(), mapping)
    names = [*regression.names, *_coefficients(scales, model, carry)]
    return dict(zip(names, np.sqrt(np.maximum(variances, 0)).tolist(), strict=True))


def _doubts(errors: dict[str, float], sigma_bar: float) -> list[Doubt]:
    """A coefficient's error is that of the volatility a year out, at |log(K/S)| = 1."""
    if any(map(math.isnan, errors.values())):
        cause = "No quote is left over to check the fit, or to give it standard errors"
    elif loose := [f"{name} (± {each:.2g})" for name, each in errors.items() if each > sigma_bar]:
        cause = f"The quotes do not fix {', '.join(loose)} to within sigma_bar"
    else:
        return []
    return [Doubt(NOT_IDENTIFIED, f"{cause}. {_REMEDY}")]


def _lines(regression: Regression, base: FastScale | TwoScale, carry: float) -> dict[str, Floats]:
    if (smiles := regression.smiles) is None:
        return {}
    weighted = regression.instruments[:, :2] * regression.response[:, None]
    v2, v3 = (np.bincount(smiles.expiry, each) for each in weighted.T)
    models = (FastScale(v2=a, v3=b, sigma_bar=base.sigma_bar) for a, b in zip(v2, v3, strict=True))
    slope, intercept = np.transpose([each.line(rate=carry) for each in models])
    return {"tau": smiles.tau, "slope": slope, "intercept": intercept}


def fast_scale_stability(
    quotes: pd.DataFrame,
    *,
    days: int = 30,
    moneyness: float | None = 0.05,
    min_tau: float = 21 / 365,
) -> pd.DataFrame:
    """The volatility line, pooled over each run of `days` dates (Fouque et al. 2000, figure 10).

    Returns a DataFrame with a row for each run: first, last, quotes_used, slope, intercept,
    slope_se, intercept_se and rmse. The last run may be shorter. None depends on σ̄.
    """
    if not isinstance(quotes, pd.DataFrame) or "date" not in quotes:
        raise InputError("quotes must be a DataFrame with a date column, as prepare_quotes gives.")
    runs = pd.factorize(quotes["date"], sort=True)[0] // whole_number("days", days, 1)
    rows = []
    for _, run in quotes.groupby(runs):
        fit = fit_fast_scale(run, sigma_bar=None, moneyness=moneyness, min_tau=min_tau)
        span = {"first": run["date"].min(), "last": run["date"].max()}
        errors = {f"{name}_se": fit.standard_errors[name] for name in fit.coefficients}
        rows.append(
            {**span, "quotes_used": fit.quotes_used, **fit.coefficients, **errors, "rmse": fit.rmse}
        )
    return pd.DataFrame(rows)
