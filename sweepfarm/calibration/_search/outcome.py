"""From the best search to a `Calibration`: its prices, errors, message and doubts."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from sweepfarm import _core
from sweepfarm._core import Doubt, Flags, Floats
from sweepfarm._numerics import Solution
from sweepfarm.calibration._errors.chain import Chain
from sweepfarm.calibration._errors.standard_errors import standard_errors
from sweepfarm.calibration._review import review
from sweepfarm.calibration._search import robust
from sweepfarm.calibration._search.fresh_draws import with_simulation_error
from sweepfarm.calibration._search.losses import Residuals, prices_and_vols
from sweepfarm.calibration._search.problem import Problem
from sweepfarm.calibration._search.result import Calibration
from sweepfarm.calibration._search.space import FELLER, ORDER, SearchSpace
from sweepfarm.calibration._search.starts import Search, inverse_diagonal
from sweepfarm.calibration._search.window import Window
from sweepfarm.calibration._targets import Targets
from sweepfarm.models import FourierModel, Model

# A search's own prices may be off by this share of the fit's errors, or this much volatility.
_PRICING_SHARE, _PRICING_FLOOR = 0.01, 1e-4


def outcome(
    chosen: Window, problem: Problem, search: Search, best: Solution, taken: list[str]
) -> Calibration:
    """`taken` are the parameters that were held at a value read from the quotes."""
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
    scored = used & (chosen.day == len(models) - 1)
    rmse = vol_rmse(everything, scored, vol)
    plain = rmse if problem.outlier_scale is None else None
    reviewed = review(
        chosen.quotes, everything, used, loss, price, design, residuals, scored=scored, rmse=plain
    )
    at_bounds, normals = space.binding(latest)
    unidentified = search.unidentified(best)

    free = np.linalg.svd(normals)[2][len(normals) :].T if at_bounds else np.eye(len(space.names))
    derivatives = space.derivatives(latest.point).T
    mapping = derivatives @ free
    independent = _independent_errors(latest, len(errors), free, mapping)
    independent[[name in at_bounds for name in space.names]] = np.nan
    # One more column for the earlier days' states keeps the leverage that they give an expiry.
    columns = design
    if len(models) > 1:
        columns = np.hstack([design, (best.rows[1 + problem.state] * root * ~scored[used]).T])
    correlated = standard_errors(
        Chain.of(chosen.quotes, everything, used, loss),
        columns,
        residuals * robust.error_inflation(weights),
        derivatives,
        independent,
        normals=normals,
    )
    correlated = with_simulation_error(correlated, problem, models, errors, design @ free, mapping)

    remarks = [*_remarks(latest, at_bounds, unidentified, taken), *correlated.notes]
    if len(models) > 1 and not len(problem.state):
        remarks.append("no free parameter is a state, so the days share them all")
    counts = {
        "unusable quotes left out": ~chosen.usable,
        "quotes discounted as outliers": weights < robust.DISCOUNTED,
        "model prices have no volatility, and count as zero in the RMSE": np.isnan(
            vol[scored & np.isfinite(everything.vol)]
        ),
    }
    remarks += [f"{which.sum()} {words}" for words, which in counts.items() if which.any()]
    return Calibration(
        model=models[-1],
        rmse=rmse,
        converged=best.converged,
        identified=not unidentified,
        message="; ".join(remarks),
        loss=loss,
        sse=problem.sum_of_losses(errors),
        standard_errors=dict(zip(space.names, correlated.values.tolist(), strict=True)),
        at_bounds=at_bounds,
        unidentified=unidentified,
        quotes_used=len(errors),
        evaluations=sum(each.evaluations for each in search.solutions),
        starts=len(search.solutions),
        market_price=chosen.padded(everything.price),
        model_price=chosen.padded(price),
        market_vol=chosen.padded(everything.vol),
        model_vol=chosen.padded(vol),
        independent_errors=dict(zip(space.names, independent.tolist(), strict=True)),
        inside_spread=reviewed.inside_spread,
        models=dict(zip(chosen.dates, models, strict=True)),
        outlier_scale=problem.outlier_scale,
        doubts=(
            *reviewed.doubts,
            *robust.doubts(weights[scored[used]]),
            *_doubts(space, best, at_bounds, unidentified),
            *search.doubts(best),
            *_pricing_doubts(models[-1], best.rows[0], errors, problem.per_vol),
            *correlated.doubts,
        ),
    )


def vol_rmse(market: Targets, used: Flags, vol: Floats) -> float:
    """Over the used quotes that have a volatility. A model price with none counts as zero."""
    errors = (np.where(np.isnan(vol), 0.0, vol) - market.vol)[used & np.isfinite(market.vol)]
    return math.sqrt(np.mean(errors**2)) if len(errors) else math.nan


def _independent_errors(best: Solution, count: int, basis: Floats, mapping: Floats) -> Floats:
    """s²(JᵀJ)⁻¹ in the `basis` of the directions that no constraint holds, through `mapping`."""
    freedom = count - basis.shape[1]
    noise = best.loss / freedom if freedom > 0 else math.nan
    return np.sqrt(noise * inverse_diagonal(basis.T @ best.curvature @ basis, mapping))


def _doubts(
    space: SearchSpace, best: Solution, at_bounds: Mapping[str, str], unidentified: tuple[str, ...]
) -> Iterator[Doubt]:
    if not best.converged:
        yield Doubt(_core.NOT_CONVERGED, "The search did not settle. Fix a value or raise starts.")
    # A Feller condition binds only because it was asked for.
    if ends := [f"{name} ({side})" for name, side in at_bounds.items() if name in space.names]:
        remedy = "Widen the bounds, fix the value, or try another model."
        yield Doubt(_core.ON_BOUND, f"The best fit is on a bound of {', '.join(ends)}. {remedy}")
    if ORDER in at_bounds:
        larger, smaller = space.ordered
        cause = (
            f"The fit keeps {larger} at least as large as {smaller}, and is best where they meet."
        )
        remedy = "Part them with bounds (--bound), or try a model with one factor."
        yield Doubt(_core.ON_BOUND, f"{cause} {remedy}")
    if unidentified:
        cause = f"Very different values of {', '.join(unidentified)} would fit as well."
        yield Doubt(_core.NOT_IDENTIFIED, f"{cause} Add expiries or strikes, or fix some.")


def _pricing_doubts(
    model: Model, searched: Floats, refined: Floats, per_vol: float
) -> Iterator[Doubt]:
    """A search keeps to one mesh, and may have fitted that mesh's error. The result is refined."""
    if not (isinstance(model, FourierModel) and (finer := model._finer())):
        return
    gap, error = (math.sqrt(np.mean(each**2)) / per_vol for each in (searched - refined, refined))
    if gap > max(_PRICING_SHARE * error, _PRICING_FLOOR):
        flags = " ".join(f"--hold {name}={value}" for name, value in finer.items())
        yield Doubt(
            "pricing-error",
            f"The search's prices were off by {100 * gap:.2g} volatility points, beside errors of "
            f"{100 * error:.2g}, so it may have fitted its own mesh. Fit again with fixed={finer} "
            f"({flags}).",
        )


def _remarks(
    best: Solution, at_bounds: Mapping[str, str], unidentified: tuple[str, ...], taken: list[str]
) -> Iterator[str]:
    yield "converged" if best.converged else "did not converge: fix a parameter or raise starts"
    if on_bounds := [name for name in at_bounds if name not in (FELLER, ORDER)]:
        yield f"on a bound: {', '.join(on_bounds)}"
    if len(best.walls):
        yield "the model's formula holds no further"
    if FELLER in at_bounds:
        yield "Feller's condition binds"
    if ORDER in at_bounds:
        yield "the order of the factors binds"
    if unidentified:
        yield f"not identified: {', '.join(unidentified)} (add expiries or strikes, or fix some)"
    if taken:
        yield f"held at a value read from the quotes: {', '.join(taken)}"
