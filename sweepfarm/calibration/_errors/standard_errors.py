"""The standard errors that every fit to quotes reports."""

from typing import NamedTuple

import numpy as np

from sweepfarm._core import Doubt, Floats
from sweepfarm.calibration._errors.chain import Chain
from sweepfarm.calibration._errors.jackknife import jackknife_margins
from sweepfarm.calibration._errors.linear import LinearFit
from sweepfarm.calibration._errors.smile_errors import SmileErrors

_NORMAL_95 = 1.959963984540054
_NEGLIGIBLE = 1e-4  # in volatility. Exact quotes leave smooth residuals below this.
_ROUGH = "too few expiries to measure the errors' correlation, so the standard errors are rough"
_FEW_EXPIRIES = Doubt(
    "few-expiries",
    "The errors run together along each smile, and there are too few expiries to show how far they "
    "move the fit. The standard errors and intervals may be too small. Add expiries.",
)


class StandardErrors(NamedTuple):
    """An error for each estimate; and what the fit's message and doubts should say of them."""

    values: Floats
    notes: tuple[str, ...] = ()
    doubts: tuple[Doubt, ...] = ()


def standard_errors(
    chain: Chain,
    design: Floats,
    residuals: Floats,
    mapping: Floats,
    independent: Floats,
    *,
    instruments: Floats | None = None,
    normals: Floats | None = None,
) -> StandardErrors:
    """Errors such that each estimate ± 1.96 of them is its 95% interval.

    Quotes of one expiry may have errors of any size and correlation. Those of different expiries
    are taken to be independent. The uncertainty of the figure itself is included, so with few
    expiries it exceeds the estimate's standard deviation.

    Parameters
    ----------
    design, residuals
        The weighted residuals' derivatives, as [quote, coordinate], and those residuals.
    mapping
        The estimates' derivatives, as [estimate, coordinate]. It and `normals` may leave out the
        last coordinates, such as the states of a window's earlier days.
    independent
        The errors under independence. Where one is NaN, so is the result.
    instruments
        H, if the fit solves Hᵀ·residuals = 0 and is not least squares.
    normals
        Of the constraints that bind, as rows. One is held only if the quotes press against it by
        more than their noise, since the truth may otherwise lie just inside.
    """
    if np.isnan(independent).all() or not np.isfinite(design).all():
        return StandardErrors(independent)
    fit = LinearFit.of(design if instruments is None else instruments, design, residuals)
    mapping = mapping @ np.eye(mapping.shape[1], design.shape[1])
    if normals is not None and len(normals):
        normals = normals @ np.eye(normals.shape[1], design.shape[1])
        loadings = normals @ fit.basis
        is_loose = np.abs(loadings @ fit.step) < _margins(fit, chain, loadings)[0]
        if not is_loose.all():
            _, values, vectors = np.linalg.svd(normals[~is_loose])
            free = vectors[np.sum(values > 1e-9) :].T
            design, mapping = np.einsum("ni,ij->nj", design, free), mapping @ free
            fit = LinearFit.of(design, design, residuals)
    margins, model = _margins(fit, chain, mapping @ fit.basis)
    errors = np.where(np.isnan(independent), np.nan, margins / _NORMAL_95)
    if len(fit.step) < design.shape[1]:  # The directions that were dropped have huge errors.
        errors = np.maximum(errors, independent)
    if model is None:
        return StandardErrors(errors)
    is_notable = np.sum(residuals**2) > _NEGLIGIBLE**2 * np.sum(chain.per_vol**2)
    doubts = (_FEW_EXPIRIES,) if is_notable and model.is_correlated else ()
    return StandardErrors(errors, (_ROUGH,), doubts)


def _margins(fit: LinearFit, chain: Chain, loadings: Floats) -> tuple[Floats, SmileErrors | None]:
    if not 0 < len(fit.step) < len(fit.residuals):
        return np.zeros(len(loadings)), None
    if (margins := jackknife_margins(fit, chain, loadings)) is not None:
        return margins, None
    model = SmileErrors(fit, chain)
    return model.margins(loadings), model
