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
    unknown_name,
    whole_number,
)
from sweepfarm.calibration._errors.chain import Chain
from sweepfarm.calibration._past_volatility import past_volatility
from sweepfarm.calibration._review import review
from sweepfarm.calibration._scales.designs import (
    ON_PRICES,
    on_parameters,
    slow_with_sigma_bar,
    smiles_of,
)
from sweepfarm.calibration._scales.regression import Regression
from sweepfarm.calibration._scales.result import ScaleFit
from sweepfarm.calibration._search.robust import DISCOUNTED, doubts as robust_doubts
from sweepfarm.calibration._tables import Quotes, aligned, check_consecutive, days_of, undated
from sweepfarm.calibration._targets import Targets
from sweepfarm.models import FastScale, Model, TwoScale

_JOINT = ("iv", "ols", "wrp")
_LOSS_OF_METHOD = {"two-step": "vol", "iv": "vol", "ols": "price", "wrp": "relative"}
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
        """Refuse any bad one of `method`, `moneyness`, `min_tau` and `robust`."""
        if given.get("method", self.methods[0]) not in self.methods:
            raise unknown_name(f"method for {self.name}:", given["method"], self.methods)
        if given.get("moneyness") is not None:
            POSITIVE.check("moneyness", given["moneyness"])
        FINITE.check("min_tau", given.get("min_tau", 0.0))
        if given.get("robust", False) not in (True, False):
            raise InputError(f"robust must be true or false, not {given['robust']!r}.")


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
    robust: bool = False,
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
        "iv" fits the line I = slope·log(K/S)/τ + intercept to implied volatilities. "ols" fits P₀ +
        P₁ to prices, and "wrp" does so with each error divided by the market's price.
    weights
        One more factor for each quote's squared error, the name of a column of them, or "spread" or
        "vega" as in `calibrate`.
    moneyness, min_tau
        Use only strikes with |K/S − 1| ≤ `moneyness`, and lives of at least `min_tau` years. Fouque
        et al. take 0.03 or 0.05, and 21/365.
    robust
        Use Cauchy's loss, as in `calibrate`, in which a gross error has almost no say.

    Returns
    -------
    ScaleFit
        A `FastScale` model with its standard errors, and the line's slope and intercept.

    Examples
    --------
    >>> from sweepfarm.calibration import fit_fast_scale
    >>> from sweepfarm.models import FastScale
    >>> truth, strikes = FastScale(v2=0.002, v3=0.0005, sigma_bar=0.2), [90, 95, 100, 105, 110]
    >>> prices = truth.price(strikes, 0.5, spot=100)
    >>> quotes = {"strike": strikes, "tau": 0.5, "kind": "call", "price": prices, "spot": 100}
    >>> round(fit_fast_scale(quotes, sigma_bar=0.2, method="ols").model.v3, 6)
    0.0005
    """
    return _fit(FAST, quotes, sigma_bar, method, weights, moneyness, min_tau, robust)


def fit_slow_scale(
    quotes: Quotes,
    *,
    sigma_bar: float | pd.Series | None = None,
    method: str = "iv",
    weights: ArrayLike | str | None = None,
    moneyness: float | None = None,
    min_tau: float = 0.0,
    robust: bool = False,
) -> ScaleFit:
    """Estimate V0 and V1 from I = σ̄ + b_delta·τ + a_delta·log(K/S) (Gómez 2010, 3.68).

    Parameters
    ----------
    quotes, method, weights, moneyness, min_tau, robust
        As in `fit_fast_scale`.
    sigma_bar
        A number or a price history, as there. Without it, it is this regression's intercept.

    Returns
    -------
    ScaleFit
        A `TwoScale` model whose V2 and V3 are 0, with its standard errors.
    """
    return _fit(SLOW, quotes, sigma_bar, method, weights, moneyness, min_tau, robust)


def fit_two_scale(
    quotes: Quotes,
    *,
    sigma_bar: float | pd.Series | None,
    method: str = "two-step",
    weights: ArrayLike | str | None = None,
    moneyness: float | None = None,
    min_tau: float = 0.0,
    robust: bool = False,
) -> ScaleFit:
    """Estimate V0 to V3 from I = σ̄ + b_eps + b_delta·τ + (a_eps + a_delta·τ) log(K/S)/τ.

    Parameters
    ----------
    quotes, sigma_bar, weights, moneyness, min_tau, robust
        As in `fit_fast_scale`.
    method
        "two-step" fits a line to each smile, then regresses the slopes and the intercepts on τ,
        each expiry counting once (Gómez 2010, section 3.4). "iv", "ols" and "wrp" fit all four at
        once.

    Returns
    -------
    ScaleFit
        A `TwoScale` model with its standard errors, and those four coefficients.
    """
    return _fit(TWO, quotes, sigma_bar, method, weights, moneyness, min_tau, robust)


def _fit(
    scales: Scales,
    quotes: Quotes,
    sigma_bar: float | pd.Series | None,
    method: str,
    weights: ArrayLike | str | None,
    max_strike_distance: float | None,
    min_tau: float,
    robust: bool,
) -> ScaleFit:
    scales.check(method=method, moneyness=max_strike_distance, min_tau=min_tau, robust=robust)
    loss = _LOSS_OF_METHOD[method]
    everything = Targets.of(undated(quotes), aligned(weights, quotes), loss)
    used, notes = _selection(everything, method, max_strike_distance, min_tau)
    targets = everything.take(used)

    def solved(plain: Regression) -> Regression:
        _check_identified(plain, scales)
        return plain.made_robust(targets.per_vol(loss)) if robust else plain

    regression = None
    if scales is SLOW and sigma_bar is None:
        regression = solved(slow_with_sigma_bar(targets))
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
        regression = solved(on_parameters(base, scales.free, targets, method))
    values = regression.parameters(regression.coefficients)[0].tolist()
    model = dataclasses.replace(base, **dict(zip(regression.names, values, strict=True)))

    options = everything.options
    on_prices = method in ON_PRICES
    vol = Model.vol_options(model, options) if on_prices else model.vol_options(options)
    compared = used & np.isfinite(everything.vol)
    if lacking := np.isnan(vol[compared]).sum():
        notes.append(f"{lacking} model prices have no volatility, and count as zero in the RMSE")
    if discounted := np.sum(regression.robust_weights < DISCOUNTED):
        notes.append(f"{discounted} quotes discounted as outliers")
    errors = np.nan_to_num(vol[compared]) - everything.vol[compared]
    carry = float(np.mean(targets.options.rate - targets.options.dividend))
    coefficients = _coefficients(scales, model, carry)
    names, mapping = [*regression.names, *coefficients], _slopes(scales, model, regression, carry)
    chain = Chain.of(quotes, everything, used, loss)
    independent, found = regression.errors(mapping, chain)
    independent_errors = dict(zip(names, independent.tolist(), strict=True))
    coefficient_errors = {name: independent_errors[name] for name in coefficients}
    price = model.price_options(options)
    rmse = math.sqrt(np.mean(errors**2)) if len(errors) else math.nan
    linear = regression.design, regression.residuals
    reviewed = review(quotes, everything, used, loss, price, *linear, rmse=None if robust else rmse)
    return ScaleFit(
        model=model,
        method=method,
        rmse=rmse,
        standard_errors=dict(zip(names, found.values.tolist(), strict=True)),
        independent_errors=independent_errors,
        coefficients=coefficients,
        smiles=_lines(regression, base, carry),
        message="; ".join([*notes, *found.notes]),
        used=used,
        market_price=everything.price,
        model_price=price,
        market_vol=everything.vol,
        model_vol=vol,
        inside_spread=reviewed.inside_spread,
        doubts=(
            *reviewed.doubts,
            *robust_doubts(regression.robust_weights),
            *_doubts(coefficient_errors, model.sigma_bar),
            *found.doubts,
        ),
        _regression=regression,
        _chain=chain,
    )


def _selection(
    targets: Targets, method: str, max_strike_distance: float | None, min_tau: float
) -> tuple[Flags, list[str]]:
    options = targets.options
    wanted = (targets.weight > 0) & (options.tau >= min_tau - _ON_THE_EDGE)
    strike_distance = np.abs(options.strike / options.spot - 1)
    wanted &= strike_distance <= (max_strike_distance or np.inf) + _ON_THE_EDGE
    usable, lack = np.isfinite(targets.vol), "implied volatility"
    if method in ON_PRICES:
        usable = (targets.price > 0) & (targets.price < np.inf) & (options.tau > 0)
        lack = "positive price or time to expiry"
    used = wanted & usable
    notes = [f"{(~wanted).sum()} quotes filtered out"] if not wanted.all() else []
    faults = [f"{count} quotes with no {lack} left out"] if (count := (wanted ^ used).sum()) else []
    if method == "two-step" and used.any():
        some = targets.take(used)
        smiles = smiles_of(np.column_stack([np.ones(len(some)), some.options.log_moneyness]), some)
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


def _check_identified(regression: Regression, scales: Scales) -> None:
    if not regression.is_identified:
        raise InputError(
            f"these {len(regression.response)} quotes cannot fix {', '.join(regression.names)}: "
            f"that takes {scales.needs}, within reach of sigma_bar. {_REMEDY}"
        )


def _coefficients(scales: Scales, model: FastScale | TwoScale, carry: float) -> dict[str, float]:
    if isinstance(model, FastScale):
        return dict(zip(("slope", "intercept"), model.line(rate=carry), strict=True))
    found = model.coefficients(rate=carry)
    return {k: v for k, v in found.items() if scales is TWO or k.endswith("delta")}


def _slopes(
    scales: Scales, model: FastScale | TwoScale, regression: Regression, carry: float
) -> Floats:
    """Of the parameters and then the coefficients, by the parameters."""

    def reported(name: str, step: float) -> Floats:
        moved = dataclasses.replace(model, **{name: getattr(model, name) + step})
        return np.array(list(_coefficients(scales, moved, carry).values()))

    step = 1e-5 * model.sigma_bar
    slopes = [
        (reported(name, step) - reported(name, -step)) / 2 / step for name in regression.names
    ]
    return np.vstack([np.eye(len(slopes)), np.transpose(slopes)])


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

    Parameters
    ----------
    quotes
        Many days, as `prepare_quotes` returns them.
    days
        The dates in a run. The last run may be shorter.
    moneyness, min_tau
        As in `fit_fast_scale`.

    Returns
    -------
    DataFrame
        A row for each run: `first`, `last`, `quotes_used`, `slope`, `intercept`, `slope_se`,
        `intercept_se` and `rmse`. None depends on σ̄.
    """
    if not isinstance(quotes, pd.DataFrame) or "date" not in quotes:
        raise InputError("quotes must be a DataFrame with a date column, as prepare_quotes gives.")
    dates, day = days_of(quotes)
    check_consecutive(dates)
    runs = day // whole_number("days", days, 1)
    rows = []
    for _, run in quotes.groupby(runs):
        fit = fit_fast_scale(run, sigma_bar=None, moneyness=moneyness, min_tau=min_tau)
        span = {"first": run["date"].min(), "last": run["date"].max()}
        errors = {f"{name}_se": fit.standard_errors[name] for name in fit.coefficients}
        rows.append(
            {**span, "quotes_used": fit.quotes_used, **fit.coefficients, **errors, "rmse": fit.rmse}
        )
    return pd.DataFrame(rows)
