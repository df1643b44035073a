"""Fit any model that has a price formula to one day's option quotes."""

import math
import warnings
from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm import _core
from sweepfarm._core import Doubt, Flags, Floats, InputError, SweepfarmWarning, unknown_name
from sweepfarm._numerics import Solution, levenberg_marquardt
from sweepfarm.calibration._search.losses import Residuals, check_loss, prices_and_vols
from sweepfarm.calibration._search.result import Calibration
from sweepfarm.calibration._search.space import FELLER, SearchSpace
from sweepfarm.calibration._tables import Quotes
from sweepfarm.calibration._targets import Targets
from sweepfarm.models import Model, _internal as model_tools, model_class

_FALLBACK_STARTS = 5
_REDUNDANT = 1e11  # a variance inflation factor
PERFECT_FIT = 1e-9  # in volatility, as is the next
QUOTE_PRECISION = 1e-3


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
) -> Calibration:
    """Fit a model to one day's quotes by bounded Levenberg-Marquardt.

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
        One factor for each quote's squared error, or the name of a column of them.
    bounds
        (lower, upper) by name, in place of the model's own.
    feller
        Whether to require 2κθ ≥ ξ², for each of the model's `feller_conditions`.
    start
        A model, or some parameters by name. By default the start is derived from the quotes.
    starts
        How many starts to try. By default one; and up to five if that does not converge, or,
        with no `start` given, ends on a bound or is not identified.
    """
    if starts is not None and not (isinstance(starts, int | np.integer) and starts >= 1):
        raise InputError(f"starts must be a whole number, at least 1, not {starts!r}.")
    for label, given in (("fixed", fixed), ("bounds", bounds)):
        if not isinstance(given, Mapping | None):
            raise InputError(f"{label} must be a dict by parameter name, not {given!r}.")
    model = model_class(model)
    if not model.has_formula():
        raise InputError(
            f"{model.name} has no price formula, so it cannot be fitted to quotes. Choose one "
            "that has, such as 'heston', or 'fast-scale' for exp-OU volatility."
        )
    everything, usable, used = select_quotes(quotes, weights, loss)
    targets = everything if used.all() else everything.take(used)
    given = _given_start(model, start)
    guessed = {} if given.keys() == model.declared_parameters().keys() else _guess(model, targets)
    spot = float(targets.options.spot.mean())
    space = SearchSpace(model, fixed or {}, bounds or {}, feller, starts=guessed | given, spot=spot)
    residuals = Residuals(space, targets, loss)
    search = _Search(space, targets, residuals)
    best = search.run(space.start(given, guessed), starts, start is not None)

    fitted = space.build(best.point)
    price, vol = prices_and_vols(fitted, everything.options)
    errors = residuals.of_values(price[used], vol[used])
    at_bounds, normals = space.binding(best)
    unidentified = search.unidentified(best)
    taken = sorted(space.fixed.keys() & guessed.keys() - given.keys() - (fixed or {}).keys())
    without_vol = np.isnan(vol[used & np.isfinite(everything.vol)]).sum()
    return Calibration(
        model=fitted,
        rmse=vol_rmse(everything, used, vol),
        converged=best.converged,
        identified=not unidentified,
        message=_message(best, at_bounds, unidentified, taken, (~usable).sum(), without_vol),
        loss=loss,
        sse=float(np.sum(errors**2)),
        standard_errors=_standard_errors(space, best, len(targets), at_bounds, normals),
        at_bounds=at_bounds,
        unidentified=unidentified,
        quotes_used=len(targets),
        evaluations=sum(each.evaluations for each in search.solutions),
        starts=len(search.solutions),
        market_price=everything.price,
        model_price=price,
        market_vol=everything.vol,
        model_vol=vol,
        doubts=(*_core.doubts_in(quotes), *_doubts(best, at_bounds, unidentified)),
    )


class _Search:
    """Local searches from one start or several."""

    def __init__(self, space: SearchSpace, targets: Targets, residuals: Residuals) -> None:
        self._space, self._targets, self._residuals = space, targets, residuals
        self._per_unit_vol = residuals.per_unit_vol()
        self._negligible = len(targets) * (PERFECT_FIT * self._per_unit_vol) ** 2
        self.solutions: list[Solution] = []

    def run(self, first: Floats, starts: int | None, start_was_given: bool) -> Solution:
        best = self._from(first)
        if starts is None and best.converged and (start_was_given or not self._is_doubtful(best)):
            return best
        agreeing = 1
        for point in self._space.scattered(first, (starts or _FALLBACK_STARTS) - 1):
            if starts is None and agreeing == 3:
                break
            found = self._from(point)
            if math.isclose(found.loss, best.loss, rel_tol=1e-4):
                agreeing += found.converged
                best = min(best, found, key=lambda each: (not each.converged, each.loss))
            elif found.loss < best.loss:
                best, agreeing = found, 1
        if not math.isfinite(best.loss):
            # If the model refused, let it say why.
            model = self._space.build(first)
            model.price_options(self._targets.options)
            raise InputError(
                f"{model} gives no finite prices for these quotes. Give another start or bounds."
            )
        return best

    def unidentified(self, solution: Solution) -> tuple[str, ...]:
        """The parameters that the quotes do not fix within a factor e, or half their range."""
        names = self._space.names
        noise = max(solution.loss / len(self._targets), (QUOTE_PRECISION * self._per_unit_vol) ** 2)
        loose = noise * _inverse_diagonal(solution.curvature) > 1
        # Exactly redundant parameters escape that test if their range is very wide.
        scale = np.sqrt(solution.curvature.diagonal()) + 1e-100
        correlations = solution.curvature / np.outer(scale, scale)
        loose |= _inverse_diagonal(correlations) > _REDUNDANT
        # One smile cannot tell today's variance from its long-run level, however many its strikes.
        term_structure = model_tools.term_structure(self._space.model).intersection(names)
        if len(term_structure) < 2 or np.ptp(self._targets.options.tau) > 0:
            term_structure = set()
        return tuple(
            n for n, is_loose in zip(names, loose, strict=True) if is_loose or n in term_structure
        )

    def _from(self, point: Floats) -> Solution:
        found = levenberg_marquardt(
            self._residuals.linearise, point, self._space.region, self._negligible
        )
        self.solutions.append(found)
        return found

    def _is_doubtful(self, solution: Solution) -> bool:
        if solution.loss <= 1e6 * self._negligible:
            return False
        on_bounds = self._space.binding(solution)[0].keys() - {FELLER}
        return bool(on_bounds or self.unidentified(solution))


def select_quotes(
    quotes: Quotes, weights: ArrayLike | str | None, loss: str
) -> tuple[Targets, Flags, Flags]:
    """Every quote; which of them the loss can use; and which of those have any weight."""
    check_loss(loss)
    everything = Targets.of(quotes, weights)
    usable = _usable(everything, loss)
    used = usable & (everything.weight > 0)
    if not used.any():
        raise InputError("every usable quote has a weight of zero.")
    return everything, usable, used


def vol_rmse(market: Targets, used: Flags, vol: Floats) -> float:
    """Over the used quotes that have a volatility. A model price with none counts as zero."""
    errors = (np.where(np.isnan(vol), 0.0, vol) - market.vol)[used & np.isfinite(market.vol)]
    return math.sqrt(np.mean(errors**2)) if len(errors) else math.nan


def _usable(targets: Targets, loss: str) -> Flags:
    if loss == "vol":
        usable, lack = np.isfinite(targets.vol), "implied volatility"
    else:
        priced = targets.price > 0 if loss == "relative" else targets.price >= 0
        usable = priced & np.isfinite(targets.price) & (targets.options.tau > 0)
        lack = "usable price or time to expiry"
    if not usable.any():
        raise InputError(
            f"none of the {len(targets)} quotes has any {lack}. Check the units of price, spot, "
            "tau (years) and rate (decimal)."
        )
    if not usable.all():
        warnings.warn(
            f"{(~usable).sum()} of {len(targets)} quotes have no {lack} and are left out of the "
            "fit. prepare_quotes removes such quotes, and gives the reasons.",
            SweepfarmWarning,
            stacklevel=4,
        )
    return usable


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


def _inverse_diagonal(curvature: Floats, mapping: Floats | None = None) -> Floats:
    """The diagonal of mapping · curvature⁻¹ · mappingᵀ; huge along flat directions."""
    eigenvalues, vectors = np.linalg.eigh(curvature)
    floor = 1e-15 * eigenvalues.max(initial=0.0) + 1e-100
    loadings = vectors if mapping is None else mapping @ vectors
    diagonal: Floats = (loadings**2 / np.maximum(eigenvalues, floor)).sum(axis=1)
    return diagonal


def _standard_errors(
    space: SearchSpace, best: Solution, count: int, at_bounds: Mapping[str, str], normals: Floats
) -> dict[str, float]:
    """s²(JᵀJ)⁻¹, with the constraints that bind held."""
    basis = np.linalg.svd(normals)[2][len(normals) :].T if at_bounds else np.eye(len(space.names))
    freedom = count - basis.shape[1]
    noise = best.loss / freedom if freedom > 0 else math.nan
    mapping = space.derivatives(best.point).T @ basis
    errors = np.sqrt(noise * _inverse_diagonal(basis.T @ best.curvature @ basis, mapping))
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


def _message(
    best: Solution,
    at_bounds: Mapping[str, str],
    unidentified: tuple[str, ...],
    taken: list[str],
    left_out: int,
    without_vol: int,
) -> str:
    parts = ["converged" if best.converged else "did not converge: fix a parameter or raise starts"]
    if on_bounds := [name for name in at_bounds if name != FELLER]:
        parts.append(f"on a bound: {', '.join(on_bounds)}")
    if len(best.walls):
        parts.append("the model's formula holds no further")
    if FELLER in at_bounds:
        parts.append("Feller's condition binds")
    if unidentified:
        parts.append(
            f"not identified: {', '.join(unidentified)} (add expiries or strikes, or fix some)"
        )
    if taken:
        parts.append(f"held at a value read from the quotes: {', '.join(taken)}")
    if left_out:
        parts.append(f"{left_out} unusable quotes left out")
    if without_vol:
        parts.append(
            f"{without_vol} model prices have no volatility, and count as zero in the RMSE"
        )
    return "; ".join(parts)
