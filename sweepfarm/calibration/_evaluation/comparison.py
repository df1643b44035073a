"""Which model prices which options best (Lin 2002, sections 6.2.5 and 7.3)."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sweepfarm._core import (
    Doubt,
    Floats,
    InputError,
    SweepfarmWarning,
    doubt_outputs,
    doubts_in,
    unknown_name,
)
from sweepfarm.calibration._evaluation.fitters import (
    FROM_HISTORY,
    compared_fitters,
    models_with_formula,
    searched_models,
    which_fit,
)
from sweepfarm.calibration._evaluation.held_surface import HeldSurface
from sweepfarm.calibration._search.calibrate import calibrate, check_search
from sweepfarm.calibration._search.space import SearchSpace
from sweepfarm.calibration._search.window import check_window
from sweepfarm.calibration._tables import Quotes, days_of, undated
from sweepfarm.calibration._targets import Targets, per_quote
from sweepfarm.inference._internal import check_classes, classify
from sweepfarm.models import Model, Options, model_class
from sweepfarm.models._internal import price_at_vol

Candidate = str | type[Model] | Model
Bounds = Mapping[str, tuple[float, float]]


class Fitting(NamedTuple):
    """The options of `calibrate` that a comparison gives to every fit."""

    loss: str = "vol"
    weights: str | None = None
    bounds: Bounds | None = None
    starts: int | None = None
    window: int | None = None
    robust: bool = False


_PLAINLY = Fitting()


@dataclass(frozen=True, eq=False, repr=False)
class ModelComparison:
    """Relative price errors, (model − market)/market. A negative one is underpricing.

    Attributes
    ----------
    errors
        For each quote and model, as decimals.
    mean_error, mean_absolute_error
        A row for each class, by maturity and moneyness, and a column for each model.
    quotes_used
        The number of quotes in each class.
    doubts
        Those of the quotes, then those of each fit, which name its model.
    """

    errors: pd.DataFrame
    mean_error: pd.DataFrame
    mean_absolute_error: pd.DataFrame
    quotes_used: pd.Series
    doubts: tuple[Doubt, ...] = ()

    @property
    def best(self) -> pd.Series:
        """The model with the least mean absolute error, or "" for an empty class."""
        return (
            self.mean_absolute_error.fillna(np.inf).idxmin(axis=1).where(self.quotes_used > 0, "")
        )

    def __repr__(self) -> str:
        table = (100 * self.mean_error).round(1).assign(quotes=self.quotes_used, best=self.best)
        lines = ["Mean relative price error, %", table[self.quotes_used > 0].to_string()]
        lines += [f"{words[0].upper()}{words[1:]}." for words in which_fit(self.errors.columns)]
        if self.doubts:
            lines.append(f"See `doubts`: {doubt_outputs(self.doubts)['doubts']}")
        return "\n".join(lines)


def compare_models(
    quotes: Quotes,
    models: Sequence[Candidate] | Mapping[str, Candidate | ArrayLike] | None = None,
    *,
    prices: pd.Series | None = None,
    loss: str = "vol",
    maturities: Sequence[float] = (90, 270),
    moneyness: Sequence[float] = (0.95, 1.05),
    weights: str | None = None,
    bounds: Bounds | None = None,
    starts: int | None = None,
    window: int | None = None,
    robust: bool = False,
) -> ModelComparison:
    """Compare models on one day or a panel, by class of option. This is in sample.

    Parameters
    ----------
    quotes
        One day or many, as `prepare_quotes` returns them.
    models
        A list, or a dict by label; by default every built-in model with a formula. A name or a
        class is calibrated to each day under `loss`, "two-scale" too; "two-step" is Gómez's
        regression for that model, and "slow-scale" the one for its slow factor. "surface", "svi"
        and "sabr" are the methods of `fit_surface`. A model is used as it is. In a dict, so is an
        array of prices, one a quote. The slower double and rough Heston take part only if named.
    prices
        The underlying's history, of which each day sees its past. It adds Black-Scholes at the
        "historical" volatility, and at the "garch" forecast over each option's life.
    loss
        Of each fit, as in `calibrate`.
    maturities, moneyness
        The edges of the classes, in calendar days and in spot/strike. A high spot/strike is a call
        in the money, or a put out of it.
    weights, bounds, starts, robust
        For each fit, as in `calibrate`. A bound holds in every calibrated model that has its
        parameter. The errors that are compared are not weighted.
    window
        Fit each date together with those before it, so many in all. Dates that have too few before
        them are not compared.

    Returns
    -------
    ModelComparison
        Each model's relative price errors, by quote and by class.
    """
    candidates = candidates_by_label(models, prices is not None)
    check_classes(loss, maturities, moneyness)
    fitting = Fitting(loss, weights, bounds, starts, window, robust)
    check_fitting(candidates, fitting)
    market = Targets.of(undated(quotes))
    table = pd.DataFrame(dict(quotes))
    dates, day = days_of(quotes)
    before = 0 if window is None else check_window(window, dates) - 1
    quoted = np.where(market.price > 0, market.price, np.nan)
    errors = pd.DataFrame(index=table.index)
    doubts = list(doubts_in(quotes))
    for label, model in candidates.items():
        if not isinstance(model, str | type | Model):
            priced = per_quote(f"the prices of {label}", model, market.options)
        else:
            priced = np.full(len(table), np.nan)
            for at in range(before, len(dates)):
                rows, seen = day == at, table[(day <= at) & (day >= at - before)]
                options = market.options.take(rows)
                priced[rows], own = _prices(model, table[rows], seen, options, prices, fitting)
                whose = label if len(dates) == before + 1 else f"{label} on {dates[at]}"
                doubts += [Doubt(each.code, f"{whose}: {each.message}") for each in own]
        errors[label] = priced / quoted - 1
    errors, market = errors[day >= before], market.take(day >= before)
    used = np.isfinite(errors.to_numpy()).all(axis=1)
    if not used.all():
        warnings.warn(
            f"{(~used).sum()} of {len(used)} quotes lack a positive market price, or some model's "
            "price, and are left out for every model.",
            SweepfarmWarning,
            stacklevel=2,
        )
    options = market.options
    lives, life = classify(np.rint(365 * options.tau), maturities, "{} days")
    ratios, ratio = classify(options.spot / options.strike, moneyness, "S/K {}")
    index = pd.MultiIndex.from_product([lives, ratios], names=["maturity", "moneyness"])
    which = (life * len(ratios) + ratio)[used]

    def means(values: pd.DataFrame) -> pd.DataFrame:
        return values[used].groupby(which).mean().reindex(range(len(index))).set_axis(index)

    counts = pd.Series(np.bincount(which, minlength=len(index)), index)
    return ModelComparison(errors, means(errors), means(errors.abs()), counts, tuple(doubts))


def candidates_by_label(models: object, has_history: bool) -> dict[str, Candidate | ArrayLike]:
    """The candidates by label, once each is known to be one."""
    if models is None:
        usual = [name for name in models_with_formula() if model_class(name)._compared_by_default]
        models = [*(FROM_HISTORY if has_history else ()), *usual]
    if isinstance(models, str) or not isinstance(models, Sequence | Mapping) or not models:
        raise InputError(f"models must be a list, such as ['heston', 'cev'], not {models!r}.")
    if not isinstance(models, Mapping):
        labels = [each if isinstance(each, str) else getattr(each, "name", None) for each in models]
        if None in labels or len(set(labels)) < len(labels):
            raise InputError("each model needs a name of its own; give a dict by label.")
        models = dict(zip(labels, models, strict=True))
    known = [*searched_models(), *compared_fitters(), *FROM_HISTORY]
    for each in models.values():
        if not isinstance(each, str) or ":" in each:
            if not (isinstance(each, Model) or np.ndim(each)):
                model_class(each)
        elif each not in known:
            raise unknown_name("model", each, known)
        elif each in FROM_HISTORY and not has_history:
            raise InputError(f"{each!r} needs `prices`, the underlying's history.")
    return dict(models)


def check_fitting(candidates: Mapping[str, Candidate | ArrayLike], fitting: Fitting) -> None:
    """Each bound must suit some calibrated model, and mean the same in all that take it.

    A surface must take every option that is meant for all the fits.
    """
    check_search(fitting.starts, fitting.robust)
    for each in candidates.values():
        fitter = compared_fitters().get(each) if isinstance(each, str) else None
        for name in ("loss", "weights", "window", "robust"):
            is_set = not np.array_equal(getattr(fitting, name), getattr(_PLAINLY, name))
            if is_set and fitter and fitter.surface_method and name not in fitter.options:
                raise InputError(
                    f"{fitter.name} does not take {name} (--{name}), so it would not be fitted as "
                    "the others are. Leave out the option, or the surface."
                )
    bounds = fitting.bounds
    if not isinstance(bounds, Mapping | None):
        raise InputError(f"bounds must be a dict by parameter name, not {bounds!r}.")
    not_searched = {*compared_fitters(), *FROM_HISTORY}
    named = (each for each in candidates.values() if isinstance(each, str | type))
    searched = [model_class(each) for each in named if each not in not_searched] if bounds else []
    for name, pair in (bounds or {}).items():
        owners = [each for each in searched if name in each.declared_parameters()]
        if not owners:
            valid = {key for each in searched for key in each.declared_parameters()}
            raise unknown_name("parameter of the calibrated models in bounds:", name, valid)
        if len({each.declared_parameters()[name].meaning for each in owners}) > 1:
            raise InputError(
                f"{name} does not mean the same in {', '.join(each.name for each in owners)}, so "
                "one bound cannot serve them all. Compare fewer models."
            )
        for each in owners:
            SearchSpace(each, {}, {name: pair}, feller=False)


def fit_candidate(
    model: Candidate, quotes: Quotes, fitting: Fitting = _PLAINLY
) -> tuple[Model, list[Doubt]]:
    """One that is not from the history, fitted; and the doubts that are not the data's."""
    if isinstance(model, Model):
        return model, []
    if isinstance(model, str) and (fitter := compared_fitters().get(model)):
        own = {**fitter.compared_as[model](fitting.loss)}
        own |= {name: value for name in ("weights", "robust") if (value := getattr(fitting, name))}
        fit = fitter.function(quotes, **own)
    else:
        declared = model_class(model).declared_parameters()
        bounds = {name: pair for name, pair in (fitting.bounds or {}).items() if name in declared}
        fit = calibrate(model, quotes, **fitting._replace(bounds=bounds)._asdict())
    if not fit.converged:
        name = fit.model.name if fit.model else model
        warnings.warn(f"{name} {fit.message}.", SweepfarmWarning, stacklevel=4)
    inherited = doubts_in(quotes)
    return fit.model or HeldSurface(fit), [each for each in fit.doubts if each not in inherited]


def _prices(
    model: Candidate,
    day: Quotes,
    seen: Quotes,
    options: Options,
    history: pd.Series,
    fitting: Fitting,
) -> tuple[Floats, list[Doubt]]:
    """Of a day's options, from a fit to the quotes `seen` up to then."""
    if isinstance(model, str) and model in FROM_HISTORY:
        return price_at_vol(options, np.asarray(FROM_HISTORY[model](history, day))), []
    fitted, doubts = fit_candidate(model, seen, fitting)
    return fitted.price_options(options), doubts
