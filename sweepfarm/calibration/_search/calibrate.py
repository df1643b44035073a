"""Fit any model that has a price formula to option quotes."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm import _core
from sweepfarm._core import Doubt, Flags, Floats, InputError, unknown_name
from sweepfarm._numerics import Solution
from sweepfarm.calibration._review import QUOTE_PRECISION as QUOTE_PRECISION, review
from sweepfarm.calibration._search.losses import Residuals, prices_and_vols
from sweepfarm.calibration._search.problem import Problem
from sweepfarm.calibration._search.result import Calibration
from sweepfarm.calibration._search.robust import DISCOUNTED
from sweepfarm.calibration._search.space import FELLER, SearchSpace
from sweepfarm.calibration._search.starts import Search, inverse_diagonal
from sweepfarm.calibration._search.window import Window, select_quotes as select_quotes
from sweepfarm.calibration._tables import Quotes
from sweepfarm.calibration._targets import Targets
from sweepfarm.models import Model, model_class


def calibrate(
    model: str | type[Model],
    quotes: Quotes,
    *,
    loss: str = "vol",
    fixed: Mapping[str, object] | None = None,
    weights: ArrayLike | str | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    feller: bool = False,
    start: Model | Mapping[str, float] | None = None,
    starts: int | None = None,
    window: int | None = None,
    robust: bool = False,
) -> Calibration:
    """Fit a model to one day's quotes, or a window of days, by bounded Levenberg-Marquardt.

    Parameters
    ----------
    model
        A name such as "heston" or "my_module:MyModel", or a model's class.
    quotes
        A DataFrame, or a mapping of arrays, with the columns strike, tau, kind, price and spot,
        and rate and dividend where they are not zero.
    loss
        What is squared and summed: errors in implied volatility ("vol"), in price ("price"), or
        in price over the market's ("relative").
    fixed
        Parameters to hold, by name.
    weights
        One factor for each quote's squared error, or the name of a column of them. "spread"
        divides each error by the quote's bid-ask spread. "vega" multiplies a squared error in
        volatility by the vega, and divides an error in price by it.
    bounds
        (lower, upper) by name, in place of the model's own.
    feller
        Whether to require 2κθ ≥ ξ², for each of the model's `feller_conditions`.
    start
        A model, or some parameters by name. By default the start is derived from the quotes.
    starts
        How many starts to try. By default the model's own guesses; and up to four more if they
        disagree, or the best does not converge, is on a bound, is not identified or fits poorly.
        With a `start`, only if that does not converge.
    window
        Fit the last so many dates of the quotes together. Each has its own state, such as
        Heston's v0, and they share the other parameters. The result is the last date's.
    robust
        Minimise Cauchy's loss, Σ c² log(1 + r²/c²), in which a gross error r has almost no say.
        c is 3.5 times the median error.
    """
    check_search(starts, robust)
    for label, given in (("fixed", fixed), ("bounds", bounds)):
        if not isinstance(given, Mapping | None):
            raise InputError(f"{label} must be a dict by parameter name, not {given!r}.")
    model = model_class(model)
    if not model.has_formula():
        raise InputError(
            f"{model.name} has no price formula, so it cannot be fitted to quotes. Choose one "
            "that has, such as 'heston', or 'fast-scale' for exp-OU volatility."
        )
    chosen = Window.of(quotes, window, weights, loss)
    targets, day = chosen.targets, chosen.day[chosen.used]
    given = _given_start(model, start)
    is_whole = given.keys() == model.declared_parameters().keys()
    days = [targets.take(day == at) for at in range(day.max() + 1)] if day.any() else [targets]
    *earlier, guessed = ({} if is_whole else _guess(model, each) for each in days)
    spot = float(targets.options.spot.mean())
    space = SearchSpace(model, fixed or {}, bounds or {}, feller, starts=guessed | given, spot=spot)
    problem = Problem(space, targets, loss, day)
    states = [space.start(given, each) for each in earlier]
    others = model.other_guesses(guessed) if start is None and guessed else []
    points = (problem.point([*states, space.start(given, guessed | e)]) for e in ({}, *others))
    declared = list({each.tobytes(): each for each in points}.values())

    search = Search(problem)
    best = search.run(declared, starts, is_given=start is not None, robust=robust)
    if not math.isfinite(best.loss):
        first = problem.models(declared[0])[-1]
        first.price_options(targets.options)  # If the model refused, let it say why.
        raise InputError(
            f"{first} gives no finite prices for these quotes. Give another start or bounds."
        )
    taken = sorted(space.fixed.keys() & guessed.keys() - given.keys() - (fixed or {}).keys())
    return _result(chosen, problem, search, best, taken)


def check_search(starts: object, robust: object) -> None:
    if starts is not None and not (isinstance(starts, int | np.integer) and starts >= 1):
        raise InputError(f"starts must be a whole number, at least 1, not {starts!r}.")
    if robust not in (True, False):
        raise InputError(f"robust must be true or false, not {robust!r}.")


def _result(
    chosen: Window, problem: Problem, search: Search, best: Solution, taken: list[str]
) -> Calibration:
    space, loss, everything, used = problem.space, problem.loss, chosen.everything, chosen.used
    models, latest = problem.models(best.point), problem.latest(best)
    price, vol = np.full((2, len(everything)), np.nan)
    for at, model in enumerate(models):
        rows = chosen.day == at
        options = everything.options if rows.all() else everything.options.take(rows)
        price[rows], vol[rows] = prices_and_vols(model, options)
    errors = Residuals(space, problem.targets, loss).of_values(price[used], vol[used])
    weights = problem.robust_weights(errors)
    root = np.sqrt(weights)
    design, residuals = problem.design(best.rows, weights) * root[:, None], errors * root
    scored = used & rows
    reviewed = review(
        chosen.quotes, everything, used, loss, price, design, residuals, scored=scored
    )
    at_bounds, normals = space.binding(latest)
    unidentified = search.unidentified(latest)

    remarks = list(_remarks(latest, at_bounds, unidentified, taken))
    if len(models) > 1 and not len(problem.state):
        remarks.append("no free parameter is a state, so the days share them all")
    counts = {
        "unusable quotes left out": ~chosen.usable,
        "quotes discounted as outliers": weights < DISCOUNTED,
        "model prices have no volatility, and count as zero in the RMSE": np.isnan(
            vol[scored & np.isfinite(everything.vol)]
        ),
    }
    remarks += [f"{which.sum()} {words}" for words, which in counts.items() if which.any()]
    return Calibration(
        model=models[-1],
        rmse=vol_rmse(everything, scored, vol),
        converged=best.converged,
        identified=not unidentified,
        message="; ".join(remarks),
        loss=loss,
        sse=problem.sum_of_losses(errors),
        standard_errors=_standard_errors(space, latest, len(errors), at_bounds, normals),
        at_bounds=at_bounds,
        unidentified=unidentified,
        quotes_used=len(errors),
        evaluations=sum(each.evaluations for each in search.solutions),
        starts=len(search.solutions),
        market_price=chosen.padded(everything.price),
        model_price=chosen.padded(price),
        market_vol=chosen.padded(everything.vol),
        model_vol=chosen.padded(vol),
        inside_spread=reviewed.inside_spread,
        models=dict(zip(chosen.dates, models, strict=True)),
        outlier_scale=problem.outlier_scale,
        doubts=(
            *reviewed.doubts,
            *_doubts(best, at_bounds, unidentified),
            *search.doubts(best, unidentified),
        ),
    )


def vol_rmse(market: Targets, used: Flags, vol: Floats) -> float:
    """Over the used quotes that have a volatility. A model price with none counts as zero."""
    errors = (np.where(np.isnan(vol), 0.0, vol) - market.vol)[used & np.isfinite(market.vol)]
    return math.sqrt(np.mean(errors**2)) if len(errors) else math.nan


def _given_start(model: type[Model], start: Model | Mapping[str, float] | None) -> dict[str, float]:
    declared = model.declared_parameters()
    if not isinstance(start, Model | Mapping | None):
        raise InputError(f"start must be a model or a dict by parameter name, not {start!r}.")
    values = start.parameters if isinstance(start, Model) else start or {}
    for name in values:
        if name not in declared:
            raise unknown_name(f"parameter of {model.name} in start:", name, declared)
    return {name: declared[name].check(f"the start for {name}", values[name]) for name in values}


def _guess(model: type[Model], targets: Targets) -> dict[str, float]:
    has_vol = np.isfinite(targets.vol)
    known = targets if has_vol.all() else targets.take(has_vol)
    return model.guess(known.options, known.vol) if len(known) else {}


def _standard_errors(
    space: SearchSpace, best: Solution, count: int, at_bounds: Mapping[str, str], normals: Floats
) -> dict[str, float]:
    """s²(JᵀJ)⁻¹, with the constraints that bind held."""
    basis = np.linalg.svd(normals)[2][len(normals) :].T if at_bounds else np.eye(len(space.names))
    freedom = count - basis.shape[1]
    noise = best.loss / freedom if freedom > 0 else math.nan
    mapping = space.derivatives(best.point).T @ basis
    errors = np.sqrt(noise * inverse_diagonal(basis.T @ best.curvature @ basis, mapping))
    pairs = zip(space.names, errors.tolist(), strict=True)
    return {name: math.nan if name in at_bounds else error for name, error in pairs}


def _doubts(
    best: Solution, at_bounds: Mapping[str, str], unidentified: tuple[str, ...]
) -> Iterator[Doubt]:
    if not best.converged:
        yield Doubt(_core.NOT_CONVERGED, "The search did not settle. Fix a value or raise starts.")
    # A Feller condition binds only because it was asked for.
    if ends := [f"{name} ({side})" for name, side in at_bounds.items() if name != FELLER]:
        remedy = "Widen the bounds, fix the value, or try another model."
        yield Doubt(_core.ON_BOUND, f"The best fit is on a bound of {', '.join(ends)}. {remedy}")
    if unidentified:
        cause = f"Very different values of {', '.join(unidentified)} would fit as well."
        yield Doubt(_core.NOT_IDENTIFIED, f"{cause} Add expiries or strikes, or fix some.")


def _remarks(
    best: Solution, at_bounds: Mapping[str, str], unidentified: tuple[str, ...], taken: list[str]
) -> Iterator[str]:
    yield "converged" if best.converged else "did not converge: fix a parameter or raise starts"
    if on_bounds := [name for name in at_bounds if name != FELLER]:
        yield f"on a bound: {', '.join(on_bounds)}"
    if len(best.walls):
        yield "the model's formula holds no further"
    if FELLER in at_bounds:
        yield "Feller's condition binds"
    if unidentified:
        yield f"not identified: {', '.join(unidentified)} (add expiries or strikes, or fix some)"
    if taken:
        yield f"held at a value read from the quotes: {', '.join(taken)}"
